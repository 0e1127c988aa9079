"""Standard errors and covariances of a fit's coefficients, given its rows and how they were sampled."""
