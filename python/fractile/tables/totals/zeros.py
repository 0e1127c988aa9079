"""A row for every open period from each group's first sale on, with zero demand where it sold nothing."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile._types import Ints
from fractile.tables.gaps import Gaps
from fractile.tables.totals.account import Account, counted
from fractile.tables.totals.periods import Periods

# Some gigabytes, and far more than a fit could use.
MAX_ROWS = 50_000_000
# A gap is out of season only from this many days and periods on. A shorter one is a lull or an empty shelf.
_SEASON_DAYS, _SEASON_PERIODS = 28, 3


@dataclass(frozen=True)
class Earlier:
    """Groups that were on sale before the lines start, with their last values under the sums' names."""

    group_index: Ints
    values: pl.DataFrame


def with_zeros(
    sums: pl.DataFrame,
    opened: pl.DataFrame,
    shop_index: Ints,
    earlier: Earlier | None,
    periods: Periods,
    account: Account,
) -> pl.DataFrame:
    """`opened` has each shop's open periods, and `shop_index` each group's shop. Other columns are null at a zero."""
    opened = opened.with_row_index("place")
    sums = sums.with_columns(shop=pl.Series(shop_index[sums["group"]]).cast(opened["shop"].dtype))
    # A group that sold in a partial first period was on sale from the start.
    sold_before: Ints | list[int] = (
        sums.filter(pl.col("period") < opened["period"].min())["group"].to_numpy() if len(opened) else []
    )
    sums = sums.join(opened, on=["shop", "period"], maintain_order="left")
    groups, places = (sums[name].to_numpy().astype(np.int64) for name in ("group", "place"))
    shop_starts, ends = (np.searchsorted(opened["shop"], shop_index, side) for side in ("left", "right"))
    firsts = ends.copy()
    np.minimum.at(firsts, groups, places)
    firsts[sold_before] = shop_starts[sold_before]
    if earlier:
        firsts[earlier.group_index] = shop_starts[earlier.group_index]

    # Each sale's row is followed by zeros up to the group's next sale, unless that gap is out of season.
    gaps, all_periods = Gaps.between(groups, places), opened["period"].to_numpy()
    elapsed = all_periods[places[gaps.later_sale]] - all_periods[places[gaps.later_sale - 1]] - 1
    is_off = gaps.are_long() & (gaps.lengths >= _SEASON_PERIODS) & (elapsed * periods.days >= _SEASON_DAYS)
    run_groups = np.append(np.arange(len(firsts)), gaps.group_index[is_off])
    run_starts = np.append(firsts, places[gaps.later_sale[is_off]])
    run_ends = np.append(ends, places[gaps.later_sale[is_off] - 1] + 1)
    run_starts, run_ends = (bounds[np.lexsort((bounds, run_groups))] for bounds in (run_starts, run_ends))
    lengths = run_ends - run_starts
    if lengths.sum() > MAX_ROWS:
        raise ValueError(
            f"The totals would have {lengths.sum():,} rows with their zeros, and the limit is {MAX_ROWS:,}. "
            "Use longer periods or fewer groups."
        )
    if is_off.any():
        account.remarks.append(
            f"Took {counted(is_off.sum(), 'long gap')} in a group's sales "
            f"({counted(gaps.lengths[is_off].sum(), periods.per)}) for out of season, and not for zero demand."
        )

    all_places = np.arange(lengths.sum()) + np.repeat(run_starts - (np.cumsum(lengths) - lengths), lengths)
    all_groups = np.repeat(np.sort(run_groups), lengths)
    source = np.full(len(all_places), -1)
    source[np.searchsorted(all_groups * len(opened) + all_places, groups * len(opened) + places)] = np.arange(len(sums))
    rows = sums.drop("place")[pl.Series(source).replace(-1, None)]
    return rows.with_columns(
        pl.col("units", "revenue").fill_null(0),
        group=all_groups,
        shop=shop_index[all_groups],
        period=all_periods[all_places],
    )


def filled(rows: pl.DataFrame, name: str, earlier: Earlier | None) -> pl.Series:
    """A column with each null as the group's last value, or as its first if it has had none yet."""
    if not rows[name].has_nulls():
        return rows[name]
    values = pl.col(name).forward_fill().over("group")
    if earlier and name in earlier.values.columns:
        known = earlier.values[name].cast(rows[name].dtype, strict=False)
        place = rows["group"].replace_strict(earlier.group_index, np.arange(len(known)), default=None)
        values = values.fill_null(known.gather(place))
    return rows.select("group", values).select(pl.col(name).backward_fill().over("group")).to_series()


def from_the_shop(rows: pl.DataFrame, name: str) -> pl.Series:
    """A column with its nulls from the shop's other groups, if it belongs to the period, as the weather does."""
    if not rows[name].has_nulls():
        return rows[name]
    value, is_number = pl.col(name), rows[name].dtype.is_numeric()

    def change(*keys: str) -> pl.Expr:
        before = value.shift().over(*keys)
        return ((value.cast(pl.Float64) - before).abs() if is_number else value != before).mean()

    changes = rows.drop_nulls(name).select(in_period=change("shop", "period"), in_group=change("group"))
    if not changes.select(pl.col("in_period") < pl.col("in_group")).item():
        return rows[name]
    shared = value.mean() if rows[name].dtype.is_float() else value.drop_nulls().first()
    return rows.select(value.fill_null(shared.over("shop", "period"))).to_series()
