"""Each group's rows on a common scale, with the columns that its history can support."""

from dataclasses import replace

import numpy as np

from fractile.demand.pooling import pool_sums
from fractile.demand.shapes import Setting, Shapes
from fractile.solvers.problem import Data, Settings
from fractile.solvers.subset import DEFAULT_TIME_LIMIT, best_subset, squared_error

_LEAST_ROWS, _SPARE_ROWS = 10, 6
_SPARSE_ZEROS = 0.1


def standardise(data: Data, setting: Setting, multiplicative: bool) -> tuple[Data, Shapes]:
    """The scaled rows, and shapes that record the scaling but have no coefficients yet."""
    groups, spec = len(data.sizes), setting.spec
    units = data.mean(np.abs(data.y))
    units[units == 0] = 1
    x = setting.terms.in_form(data.x, np.array(multiplicative), data.per_row(units))
    centres = data.mean(x)
    x -= data.per_row(centres)
    variances = data.mean(x * x)
    varies, rows = variances > (1e-12 * centres) ** 2, pool_sums(data.masses, setting.pools)
    if setting.pooled:
        # Siblings share one scale, so that their coefficients can be compared.
        x *= data.per_row(varies)
        variances = pool_sums(variances * varies * data.masses[:, None], setting.pools) / rows[:, None]
        varies = variances > 0
    terms = 1 if spec.l1 or spec.l2 else np.minimum(varies.sum(axis=1), spec.max_features or data.width)
    too_few_rows = rows < np.maximum(_LEAST_ROWS, terms + _SPARE_ROWS)
    varies &= ~too_few_rows[:, None]
    scales = varies / np.sqrt(np.where(varies, variances, 1))
    x *= data.per_row(scales)
    sparse = (data.mean(data.y == 0) > _SPARSE_ZEROS) | ((data.total(data.y < 0) > 0) & multiplicative)
    empty, form, converged = (
        np.empty((groups, 0)),
        np.full(groups, multiplicative),
        np.ones(groups, dtype=bool),
    )
    shapes = Shapes(form, units, centres, scales, empty, empty, empty, converged, too_few_rows, sparse, empty, empty)
    return _select(replace(data, x=x, y=data.y / data.per_row(units)), shapes, setting)


def _select(data: Data, shapes: Shapes, setting: Setting) -> tuple[Data, Shapes]:
    """Keep each group's best `max_features` columns of the mean by least squares, the price among them."""
    in_mean, size = setting.terms.in_mean, setting.spec.max_features
    if size is None or size >= in_mean.sum():
        return data, shapes
    y = np.arcsinh(5 * data.y) if shapes.multiplicative[0] else data.y
    rows, keep = replace(data, y=y).columns(in_mean), np.ones(shapes.scales.shape, dtype=bool)
    settings, price = (
        Settings(time_limit=max(1.0, DEFAULT_TIME_LIMIT / len(keep))),
        np.arange(rows.width) == 0,
    )
    proven = np.ones(len(keep), dtype=bool)
    for group in range(len(keep)):
        best = best_subset(squared_error, rows.groups(np.arange(len(keep)) == group), settings, size, price)
        keep[group, in_mean], proven[group] = (best.coef[1:] != 0) | price, best.converged
    return replace(data, x=data.x * data.per_row(keep)), replace(shapes, scales=shapes.scales * keep, converged=proven)
