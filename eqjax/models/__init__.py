"""Covariance structures, models and hypotheses: what a user writes down."""
