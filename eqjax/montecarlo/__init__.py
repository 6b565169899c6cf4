"""Replicates: drawing them, analysing them on every device, and calibrating a p-value by them."""
