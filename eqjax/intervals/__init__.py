"""Confidence intervals: from an F pivot where there is one, and otherwise from the profile's r*."""
