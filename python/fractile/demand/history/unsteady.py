"""Which columns change so often that a group's latest value is a poor guess at its next."""

import numpy as np
import polars as pl

from fractile._types import Mask
from fractile.demand.history.activity import SalesRows
from fractile.demand.history.periods import Timeline, recent_periods

# One new price or cost is a change for good, and one offer is two changes. So it takes three, within twice the periods
# that count as recent.
_LEAST_CHANGES, _RECENT_SPANS = 3, 2
# A smaller share than this is the rounding of a till's mean price, and no change.
_LEAST_CHANGE = 0.01


def unsteady_columns(
    frame: pl.DataFrame, has_sales: Mask, rows: SalesRows, groups: int, timeline: Timeline | None
) -> dict[str, Mask]:
    """By numeric column, the groups in which it often changes. `rows` are those of `frame` that `has_sales` marks."""
    is_recent = rows.periods > rows.periods.max() - _RECENT_SPANS * recent_periods(timeline)
    is_recent_in_frame, recent_groups = has_sales.copy(), rows.group_index[is_recent]
    is_recent_in_frame[has_sales] = is_recent
    found = {}
    for column in (column for column in frame if column.dtype.is_numeric()):
        values = column.filter(is_recent_in_frame).cast(pl.Float64).to_numpy()
        is_known = np.isfinite(values)
        values, owners = values[is_known], recent_groups[is_known]
        has_changed = (np.abs(np.diff(values)) > _LEAST_CHANGE * np.abs(values[1:])) & (np.diff(owners) == 0)
        if (is_unsteady := np.bincount(owners[1:], has_changed, groups) >= _LEAST_CHANGES).any():
            found[column.name] = is_unsteady
    return found
