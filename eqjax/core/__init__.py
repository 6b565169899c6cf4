"""From sufficient statistics to test statistics, as pure JAX functions of one data set."""
