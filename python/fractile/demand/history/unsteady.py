"""Find the columns that change so often that a group's latest value is a poor guess at its next."""

import numpy as np
import polars as pl

from fractile._types import Mask
from fractile.demand.history.activity import SalesRows
from fractile.demand.history.periods import Timeline, recent_periods

# A lasting new price or cost is one change, and a single promotion is two. So a column is unsteady only after three
# changes, within twice the number of periods that count as recent.
_MIN_CHANGES, _RECENT_SPANS = 3, 2
# A relative change smaller than this is taken for rounding in a mean price from receipts.
_CHANGE_TOLERANCE = 0.01


def unsteady_columns(
    frame: pl.DataFrame, has_sales: Mask, rows_with_sales: SalesRows, groups: int, timeline: Timeline | None
) -> dict[str, Mask]:
    """Map numeric columns to a mask of the groups in which they recently changed by over 1% three times or more.

    `has_sales` marks the rows of `frame` with known sales, which are `rows_with_sales`. `groups` counts the groups.
    """
    is_recent = rows_with_sales.periods > rows_with_sales.periods.max() - _RECENT_SPANS * recent_periods(timeline)
    is_recent_in_frame, recent_groups = has_sales.copy(), rows_with_sales.group_index[is_recent]
    is_recent_in_frame[has_sales] = is_recent
    found = {}
    for column in (column for column in frame if column.dtype.is_numeric()):
        values = column.filter(is_recent_in_frame).cast(pl.Float64).to_numpy()
        is_known = np.isfinite(values)
        values, owners = values[is_known], recent_groups[is_known]
        has_changed = (np.abs(np.diff(values)) > _CHANGE_TOLERANCE * np.abs(values[1:])) & (np.diff(owners) == 0)
        if (is_unsteady := np.bincount(owners[1:], has_changed, groups) >= _MIN_CHANGES).any():
            found[column.name] = is_unsteady
    return found
