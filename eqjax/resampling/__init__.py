"""Replicates: drawing them, and calibrating a p-value by them."""
