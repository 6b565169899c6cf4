"""What follows from one model at its maximum: estimates, standard errors, coefficients and residuals."""
