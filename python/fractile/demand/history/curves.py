"""Curved effects of numeric drivers, such as temperature: which drivers need one, and the columns that give it.

A curve is a natural cubic spline, which goes on straight for a way beyond its outer knots. The driver's own term is the
line through those two knots, and each inner knot has a column for the curve's distance from that line.
"""

import numpy as np
import polars as pl

from fractile._types import Floats, Ints
from fractile.demand.spec import Spec
from fractile.demand.tolerances import TINY
from fractile.solvers.filters import running_sums
from fractile.solvers.problem import Data
from fractile.tables.columns import numbers

# The knots are these quantiles of the driver. Three inner ones allow a lopsided U.
_KNOT_LEVELS = [0.02, 0.25, 0.5, 0.75, 0.98]
# Beyond its outer knots, a curve goes on for this share of their range. After that only the driver's own line does.
_REACH = 0.3
# A driver with fewer values is a marker or a score, and a group with fewer rows cannot show a curve.
_LEAST_VALUES, _LEAST_ROWS = 10, 30
# Demand and terms are measured from their means over about this many earlier rows, as a moving level would be.
_HALF_LIFE = 8.0
# The history is cut into this many stretches of time. Each is forecast from the slopes of the others.
_STRETCHES = 5
# A curve must cut the squared errors by this share, and do better in all stretches but one.
_LEAST_GAIN = 0.01
# Slopes are drawn towards those of all groups together, with the weight of this many rows.
_LENT_ROWS = 30.0
# The choice is made on whole groups that have about this many rows together.
_SAMPLE_ROWS = 100_000


def curve_names(spec: Spec) -> list[str]:
    return [f"{name}_curve{k}" for name, knots in spec.curves.items() for k in range(1, len(knots) - 1)]


def curve_columns(frame: pl.DataFrame, spec: Spec) -> list[pl.Series]:
    """Return the columns of `spec.curves` for these rows. They are null where their driver is."""
    bases = [_basis(numbers(frame[name]).to_numpy(), knots) for name, knots in spec.curves.items()]
    return [
        pl.Series(name, values, nan_to_null=True)
        for name, values in zip(curve_names(spec), np.hstack(bases).T, strict=True)
    ]


def _basis(values: Floats, knots: list[float]) -> Floats:
    """Return, for each inner knot, the natural spline that is one there and zero at the others."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, np.eye(len(knots))[:, 1:-1], bc_type="natural")
    inside = np.clip(values, knots[0], knots[-1])
    reach = _REACH * (knots[-1] - knots[0])
    return spline(inside) + spline(inside, 1) * np.clip(values - inside, -reach, reach)[:, None]


def helpful_curves(data: Data, candidates: dict[str, int], slots: Ints) -> dict[str, list[float]]:
    """Return the knots of each candidate driver whose curve forecasts the history's other periods better than a line.

    `data` has the terms and sales in order of group and time, and `candidates` each driver's column. Rows are compared
    only with earlier ones of the same one of `slots`, which are the periods of the day.
    """
    step = -(-len(data.y) // _SAMPLE_ROWS)
    is_long = (data.sizes >= _LEAST_ROWS) & (data.total(np.abs(data.y)) > 0)
    is_drawn = is_long & (np.cumsum(is_long) % step == 1 % step)
    if not candidates or not is_drawn.any():
        return {}
    sample, found = data.groups(is_drawn), {}
    for name, column in candidates.items():
        values, distinct = sample.x[:, column], np.unique(sample.x[:, column])
        if len(distinct) >= _LEAST_VALUES:
            # A driver that often has one value, as rain is often zero, gets its knots from its distinct values.
            knots = np.quantile(values, _KNOT_LEVELS)
            knots = (knots if np.all(np.diff(knots) > 0) else np.quantile(distinct, [0, *_KNOT_LEVELS[1:]])).tolist()
            curved = Data(np.hstack([sample.x, _basis(values, knots)]), sample.y, None, sample.offsets)
            curved.x[:, column] = np.clip(values, 2 * knots[0] - knots[-1], 2 * knots[-1] - knots[0])
            line, curve = _held_out_errors(curved, slots[data.rows_of(is_drawn)], sample.width)
            if curve.sum() < (1 - _LEAST_GAIN) * line.sum() and np.sum(curve > line) <= 1:
                found[name], sample = knots, curved
    return found


def _held_out_errors(data: Data, slots: Ints, narrow: int) -> Floats:
    """Return the squared errors in each stretch of time, of a fit to the first `narrow` columns and of one to all."""
    group_index = data.per_row(np.arange(len(data.sizes)))
    # This is the logarithm, but for values near zero or below it.
    response = np.arcsinh(data.y / data.per_row(data.mean(np.abs(data.y - data.per_row(data.mean(data.y)))) + TINY))
    changes = _changes(np.column_stack([data.x, response]), group_index * (slots.max() + 1) + slots)
    changes /= np.maximum(changes.std(axis=0), TINY)
    stretch = (np.arange(len(data.y)) - data.per_row(data.offsets[:-1])) * _STRETCHES // data.per_row(data.sizes)
    bounds = np.append(0, np.cumsum(np.bincount(group_index * _STRETCHES + stretch)))
    grams = Data(changes[:, :-1].copy(), changes[:, -1].copy(), None, bounds).grams()[:, 1:, 1:]
    grams = grams.reshape(len(data.sizes), _STRETCHES, *grams.shape[1:])
    others, errors = grams.sum(axis=1, keepdims=True) - grams, []
    others += others.sum(axis=0) * _LENT_ROWS / len(data.y) + np.eye(others.shape[-1]) / _LENT_ROWS
    for width in (narrow, data.width):
        slopes = np.linalg.solve(others[..., :width, :width], others[..., :width, -1:])[..., 0]
        fitted = np.einsum("gsi,gsij,gsj->gs", slopes, grams[..., :width, :width], slopes)
        errors.append(
            np.sum(grams[..., -1, -1] - 2 * np.sum(slopes * grams[..., :width, -1], axis=-1) + fitted, axis=0)
        )
    return np.array(errors)


def _changes(columns: Floats, series: Ints) -> Floats:
    """Return each row less the discounted mean of the earlier rows of its series. A series' first row has zeros."""
    order, rows = np.argsort(series, kind="stable"), np.arange(len(series))
    offsets = np.append(np.flatnonzero(np.diff(series[order], prepend=-1)), len(series))
    sums = running_sums(np.column_stack([np.ones(len(rows)), columns[order]]), rows, offsets, [_HALF_LIFE], rows)[:, 0]
    changes = columns[order] - np.roll(sums[:, 1:] / sums[:, :1], 1, axis=0)
    changes[offsets[:-1]] = 0
    return changes[np.argsort(order)]
