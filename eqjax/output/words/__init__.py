"""Findings and fits in sentences and tables. Nothing here computes a statistic."""
