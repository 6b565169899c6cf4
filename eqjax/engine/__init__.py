"""The likelihood, its fits and its test statistics: pure, jitted and float64."""
