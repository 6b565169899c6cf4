"""Inference on the mean of a REML fit: tests of its terms, marginal means, and their differences."""
