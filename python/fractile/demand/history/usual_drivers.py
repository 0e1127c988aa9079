"""Each group's recent drivers, which tell what to assume of periods that nobody has described."""

import polars as pl

from fractile._types import Ints
from fractile.demand.history.lags import GROUP, PERIOD
from fractile.demand.history.periods import Timeline, recent_periods
from fractile.tables.frames import rows_at


def recent_drivers(
    drivers: pl.DataFrame, group_index: Ints, periods: Ints, timeline: Timeline, earlier: pl.DataFrame | None = None
) -> pl.DataFrame:
    """Return those of the `drivers`' rows, and of the `earlier` result's, that are recent in their group."""
    rows = pl.DataFrame({GROUP: group_index, PERIOD: periods}).hstack(drivers)
    rows = rows if earlier is None else pl.concat([earlier, rows], how="diagonal_relaxed")
    return rows.filter(pl.col(PERIOD) > pl.col(PERIOD).max().over(GROUP) - recent_periods(timeline))


def usual_values(recent: pl.DataFrame, name: str, group_index: Ints) -> pl.Series:
    """Return a driver's usual recent value in each of these groups, which is null for one without recent rows.

    That is the value of most rows if there is one, even a blank, and otherwise the middle one in sorted order.
    """
    middle = pl.col("value").sort().get((pl.len() - 1) // 2)
    found = pl.DataFrame({"group": recent[GROUP], "value": recent[name]}).group_by("group").agg(middle)
    places = pl.Series(group_index).replace_strict(found["group"], range(len(found)), default=-1)
    return rows_at(found, places.to_numpy())["value"].alias(name)
