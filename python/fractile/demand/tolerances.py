"""The small numbers that guard the demand model's arithmetic. Most apply to demand scaled to be about one."""

# A relative difference below these is rounding error: after a fit, and after only a few operations.
ROUNDING, FINE_ROUNDING = 1e-9, 1e-12
# Stand-ins for zero in a divisor or a logarithm: for a count or a weight, for a spread, and for a price or a mean.
TINY, TINY_SPREAD, NEAR_UNDERFLOW = 1e-9, 1e-12, 1e-300
# An exact fit is taken to have this much error.
LEAST_ERROR = 1e-6
# A ridge of this size makes a Gram matrix invertible, where columns are redundant or unused.
JITTER = 1e-9
# Relative steps for derivatives: a forward difference (six digits), and each half of a central one (eight digits).
FORWARD_STEP, CENTRAL_STEP = 1e-6, 1e-4
