"""Earlier values of a column as terms. They are looked up by group and period, so that a gap gives a null."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile._types import Ints
from fractile.demand.spec import Spec

GROUP, PERIOD = "__group", "__period"  # Saved models hold these names.


@dataclass(frozen=True)
class Lag:
    column: str
    periods: int


def lags_by_name(spec: Spec) -> dict[str, Lag]:
    """Return the lags by their terms' names, such as `{"units_lag7": Lag("units", 7)}`."""
    return {f"{column}_lag{step}": Lag(column, step) for column, steps in spec.lags.items() for step in steps}


def lag_sources(frame: pl.DataFrame, group_index: Ints, periods: pl.Series, spec: Spec) -> pl.DataFrame:
    """Return a table of `GROUP`, `PERIOD` and the columns that have lags. A price of zero or less is missing."""
    columns = {name: frame[name] for name in spec.lags if name in frame.columns}
    if spec.price in columns:
        prices = columns[spec.price].alias("price")
        columns[spec.price] = prices.set((prices <= 0).fill_null(False), None)
    return pl.DataFrame({GROUP: group_index, PERIOD: periods, **columns})


def lag_columns(rows: pl.DataFrame, sources: pl.DataFrame, spec: Spec) -> list[pl.Series]:
    """Return a column per lag for `rows`, looked up in `sources` by group and period. Both are `lag_sources` tables."""
    keys, columns = [GROUP, PERIOD], []
    for name, lag in lags_by_name(spec).items():
        earlier = sources.select(GROUP, pl.col(PERIOD) + lag.periods, value=sources[lag.column]).drop_nulls()
        earlier = earlier.unique(keys, keep="last", maintain_order=True)
        columns.append(rows.select(keys).join(earlier, on=keys, how="left", maintain_order="left")["value"].alias(name))
    return columns


def still_needed(sources: pl.DataFrame, spec: Spec) -> pl.DataFrame:
    """Return the rows that lags of periods after each group's last can refer to."""
    longest = max(lag.periods for lag in lags_by_name(spec).values())
    return sources.filter(pl.col(PERIOD) > pl.col(PERIOD).max().over(GROUP) - longest)


def without_unknown(frame: pl.DataFrame, ages: Ints | int, known_ahead: list[str], spec: Spec) -> pl.DataFrame:
    """Blank each lag that is shorter than its row's `ages`, unless its column is among those `known_ahead`."""
    is_hidden = {
        name: np.broadcast_to(lag.periods < ages, len(frame))
        for name, lag in lags_by_name(spec).items()
        if lag.column not in known_ahead
    }
    return frame.with_columns(
        *(pl.when(pl.Series(~rows)).then(frame[name]).alias(name) for name, rows in is_hidden.items())
    )
