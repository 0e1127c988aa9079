"""Standard errors and covariances of a fit's coefficients, given its rows and how they were sampled.

A fit solves `sum_i w_i x_i s_i = 0` for the *scores* `s`, which are the slopes of the loss in the residuals. A row's
*curvature* `c` is how fast its score falls, on average, as its fitted value rises. With `H = sum_i w_i c_i x_i x_i'`,
whose inverse is the *bread*, row `i` has the *loading* `z_i = (H^-1 x_i)_j` on term `j`, and moves it by `w_i z_i s_i`.
These effects are added up by *unit*: a row, a cluster, or each window of `lags + 1` rows over the root of that length,
which gives Newey and West's weights. The sum of their products is the covariance.

- A quantile has the score `level - (r < 0)`, and on the fit whatever makes the equations hold. Its curvature is a
  uniform kernel of `r` over its fitted scale, as wide as holds twice Hall and Sheather's bandwidth of the rows.
- A superquantile has the score `a - 1` for its rank weight `a`, and the curvature of the residuals' hazard over `1 -
  level`. Its intercept has the influence of the residuals' superquantile, less that of the slopes at the tail's mean
  row.
- A shortfall has its second step's residual for a score, and a curvature of 1.

A fit moves towards each unit and hides a part of its score. So a unit's effect is divided by `1 - L`, where `L` is its
share of `sum_i w_i c_i z_i^2`. For clusters, what the other dense terms hide is added to first order. Together these
approximate the jackknife. A shortfall's first step hides a part too, so there `c` is replaced by `(y > q) / (1 -
level)`.

A term's degrees of freedom are the least of: Satterthwaite's, from the spread of the units' squared effects; its
effective units less one, from their shares of `sum_i w_i z_i^2`; and its tail rows less one, if those are few. The test
of one slope at all levels is Hotelling's.
"""
