"""Answers about a design: size, power and sample size."""
