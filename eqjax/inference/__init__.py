"""Answers about one data set: tests, estimates, intervals and checks of assumptions."""
