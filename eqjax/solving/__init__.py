"""Runs the core on one data set or on a batch of replicates, giving more effort to those that need it."""
