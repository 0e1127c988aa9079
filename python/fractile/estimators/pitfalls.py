"""Warnings for fits that are optimal, and yet do not estimate what their user is likely to think."""

from collections.abc import Mapping, Sequence

import numpy as np

from fractile._types import Floats
from fractile.inference.sample import spaced_rows
from fractile.inference.ties import residual_rounding_error
from fractile.inference.uncertainty import LEAST_TAIL_ROWS
from fractile.solvers.partitions import DaskPartitions
from fractile.solvers.problem import Data, Settings
from fractile.solvers.sparse import SparseTable
from fractile.solvers.wild_responses import robust_spread

# Slopes count as zero if together they move the fit by less than this share of the response's spread. A proven fit
# is that precise.
_ZERO_SLOPE_TOLERANCE = 1e-6
# If a ridge keeps the slopes near zero, the penalty is proportional to the range of the fitted values. If the penalty
# is a smaller share of that range than this, ties in the response are the cause instead.
_INACTIVE_RIDGE_SHARE = 1e-4
# This many rows are checked first, so that an ordinary fit needs no pass over all the rows.
_QUICK_CHECK_ROWS = 64
# Of a Dask array whose slopes may all be zero, this many rows are fetched to look for ties.
_SAMPLED_ROWS = 10_000
# With N labels that each have m rows in the tail, a slope that varies with the level has a bias that falls as 1 / m,
# and is about 0.13 * sqrt(N / m) standard errors. From this ratio N / m on, that is over half a standard error.
_MANY_LABELS_PER_TAIL_ROW = 20
# From this many rows for each label, with a few in the tail, the bias is about 5% of the slope's change with the level.
_AMPLE_ROWS = 30
# The fitted shortfall crosses the fitted quantile at outlying rows, and at some rows if the true relation is curved. A
# warning needs crossings in most rows and in more than a few; if the tail has few rows, either is enough.
_MOST_ROWS, _FEW_ROWS_SHARE, _FEW_ROWS = 0.5, 0.05, 10


def stored_index_warnings(columns: Sequence[str]) -> list[str]:
    """Return a warning for each column in which Arrow or Parquet stored a pandas index that had no name."""
    return [
        f'Column "{name}" holds the index of a pandas frame, and was fitted like any other column. Leave it out, or '
        "convert the frame with preserve_index=False."
        for name in columns
        if name.startswith("__index_level_")
    ]


def tied_response_warnings(
    rows: Data | DaskPartitions, slopes: Mapping[float, Floats], settings: Settings
) -> list[str]:
    """Return a warning if ties in the response make all slopes zero. `slopes` is keyed by the user's levels."""
    if isinstance(rows, DaskPartitions):
        column_sizes, response_size = rows.lengths()
        if all(np.abs(of_level) @ column_sizes > _ZERO_SLOPE_TOLERANCE * response_size for of_level in slopes.values()):
            return []
        rows = rows.sample(_SAMPLED_ROWS)[0]
    # A few rows show that an ordinary fit is not flat, unless their responses are all the same.
    tolerance, few = (
        _ZERO_SLOPE_TOLERANCE * robust_spread(rows.y) or np.inf,
        rows.x[:: len(rows.y) // _QUICK_CHECK_ROWS + 1],
    )
    levels = [level for level, of_level in slopes.items() if np.ptp(few @ of_level) <= tolerance]
    if not levels:
        return []
    is_live = slice(None) if rows.weights is None else rows.weights > 0
    values, counts = np.unique(rows.y[is_live], return_counts=True)
    moves = {level: np.ptp((rows.x @ slopes[level])[is_live]) if slopes[level].any() else 0.0 for level in levels}
    levels = [
        level
        for level, move in moves.items()
        if move <= _ZERO_SLOPE_TOLERANCE * robust_spread(values)
        and settings.penalty(slopes[level]) <= _INACTIVE_RIDGE_SHARE * move
    ]
    # Any fit passes through a row for each term, so it takes more tied rows than that to hold it.
    if not levels or len(values) == 1 or counts.max() <= rows.width + 1:
        return []
    return [
        f"All slopes are zero at level {', '.join(f'{level:g}' for level in levels)}, because so many responses are "
        f"equal: {counts.max() / counts.sum():.0%} of them have one value. This fit is the optimum, but it does not "
        "show that the columns have no effect. ShortfallRegressor suits a response with few values, unless those in "
        "its tail are all the same."
    ]


def short_panel_warnings(rows: Data | DaskPartitions, label_counts: Mapping[str, int], tail_share: float) -> list[str]:
    """Return a warning if categories have so few rows each that estimating their effects biases the other slopes.

    This is Neyman and Scott's problem of incidental parameters. `label_counts` maps each column's name to its number of
    categories, or zero. The indicators of a sparse matrix count as the categories of one column.
    """
    if not isinstance(rows, Data) or len(label_counts) < 2:
        return []
    name, count = max(label_counts.items(), key=lambda item: item[1])
    description, x, labels_per_row = f'labels of "{name}"', rows.x, 1.0
    if not count and isinstance(x, SparseTable) and x.dense.size and np.all(spaced_rows(x.sparse.data) == 1):
        description, count = "sparse indicators", x.sparse.shape[1]
        # A row may have several indicators, from several columns of labels or from the words of a text.
        labels_per_row = x.sparse.nnz / len(x)
    if not count:
        return []
    rows_per_label = rows.count_weighted() * labels_per_row / count
    tail_rows = rows_per_label * tail_share
    is_ample = rows_per_label >= _AMPLE_ROWS and tail_rows >= LEAST_TAIL_ROWS
    if is_ample or count < _MANY_LABELS_PER_TAIL_ROW * max(tail_rows, 1):
        return []
    return [
        f"The {count:,} {description} have only {rows_per_label:.3g} rows each on average, as in a short panel. Where "
        "the effect of another column changes with the level, its estimate is then biased towards the effect at "
        "central levels (the incidental parameter bias), and the intervals do not allow for that. Use fewer labels "
        "with more rows each, or a less extreme level."
    ]


def crossing_warnings(shortfalls: Floats, quantiles: Floats, *, has_thin_tail: bool) -> list[str]:
    """Return a warning if many predicted shortfalls do not exceed the quantile. Both arrays are (row, level).

    `has_thin_tail` says that the fit had too few tail rows for its terms. Fewer crossings then bring the warning, and
    it names that cause.
    """
    # If no row lay beyond the quantile, the two lines differ only by the precision of their fits.
    tolerance = _ZERO_SLOPE_TOLERANCE * robust_spread(shortfalls[:, 0]) + residual_rounding_error(shortfalls)
    share = np.mean(shortfalls - quantiles <= tolerance, axis=0).max()
    is_most, is_more_than_few = share > _MOST_ROWS, share >= max(_FEW_ROWS_SHARE, _FEW_ROWS / len(quantiles))
    if not ((is_most or is_more_than_few) if has_thin_tail else (is_most and is_more_than_few)):
        return []
    cause = (
        "The fit had too few rows in its tail: use more rows, fewer columns or a less extreme level, or "
        "LocationScaleRegressor, which learns the tail from all rows"
        if has_thin_tail
        else "These rows may be unlike those of the fit, the true relation may be curved, or the tail may be all ties"
    )
    return [
        f"For {share:.0%} of these rows the fitted tail mean is not beyond the fitted quantile. The quantile is "
        f"predicted for them, which may well understate the shortfall. {cause}."
    ]
