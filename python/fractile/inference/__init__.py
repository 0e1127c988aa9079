"""Standard errors: a fit's rows and how they were drawn go in, and covariances come out."""
