"""Completion of a history with zero demand in each open period, from a group's first sale on, that had no sale.

A place is a row of the table of each shop's open periods, so one shop's successive periods have successive places.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile._types import Ints
from fractile.tables.frames import rows_at
from fractile.tables.gaps import Gaps
from fractile.tables.totals.account import Account, counted
from fractile.tables.totals.other_columns import EarlierGroups
from fractile.tables.totals.periods import Periods

# Some gigabytes, and far more than a fit could use.
MAX_ROWS = 50_000_000
# A gap is out of season only from this many days and periods on. A shorter one is a lull or an empty shelf.
_SEASON_DAYS, _SEASON_PERIODS = 28, 3


@dataclass(frozen=True)
class _Spans:
    """Half-open ranges of places (rows of the table of open periods), each of which belongs to one group."""

    group_index: Ints
    starts: Ints
    ends: Ints
    """One past the last place."""

    def without(self, holes: "_Spans") -> "_Spans":
        """Return these ranges with the ranges in `holes` cut out, sorted by group and place.

        Each hole must lie within a range of the same group.
        """
        groups = np.append(self.group_index, holes.group_index)
        starts, ends = np.append(self.starts, holes.ends), np.append(self.ends, holes.starts)
        return _Spans(np.sort(groups), starts[np.lexsort((starts, groups))], ends[np.lexsort((ends, groups))])

    @property
    def lengths(self) -> Ints:
        return self.ends - self.starts

    def places(self) -> Ints:
        """Return every place in the ranges, concatenated range by range."""
        rows_before = np.cumsum(self.lengths) - self.lengths
        return np.arange(self.lengths.sum()) + np.repeat(self.starts - rows_before, self.lengths)


def add_zero_periods(
    sums: pl.DataFrame,
    opened: pl.DataFrame,
    shop_index: Ints,
    earlier: EarlierGroups | None,
    periods: Periods,
    account: Account,
) -> pl.DataFrame:
    """Return the sums with a row of zero demand for each open period in which a group was on sale but sold nothing.

    A group is on sale from its first sale on, or from the start if it is in `earlier`, except in gaps so long that they
    are taken for out of season and reported in `account`. `opened` has each shop's open periods, and sums of other
    periods are dropped. `shop_index` gives each group's shop. Columns other than units, revenue and the keys are null
    in the added rows.
    """
    opened = opened.with_row_index("place")
    sums = sums.with_columns(shop=pl.Series(shop_index[sums["group"]]).cast(opened["shop"].dtype))
    on_sale = _on_sale_spans(sums, opened, shop_index, earlier)
    sums = sums.join(opened, on=["shop", "period"], maintain_order="left")
    sold_groups, sold_places = (sums[name].to_numpy().astype(np.int64) for name in ("group", "place"))
    period_at = opened["period"].to_numpy()
    spans = on_sale.without(_out_of_season_spans(sold_groups, sold_places, period_at, periods, account))
    if spans.lengths.sum() > MAX_ROWS:
        raise ValueError(
            f"The totals would have {spans.lengths.sum():,} rows with their zeros, and the limit is {MAX_ROWS:,}. "
            "Use longer periods or fewer groups."
        )

    groups, places = np.repeat(spans.group_index, spans.lengths), spans.places()
    rows_of_sums = np.searchsorted(groups * len(opened) + places, sold_groups * len(opened) + sold_places)
    source = np.full(len(places), -1)
    source[rows_of_sums] = np.arange(len(sums))
    rows = rows_at(sums.drop("place"), source)
    return rows.with_columns(
        pl.col("units", "revenue").fill_null(0), group=groups, shop=shop_index[groups], period=period_at[places]
    )


def _on_sale_spans(sums: pl.DataFrame, opened: pl.DataFrame, shop_index: Ints, earlier: EarlierGroups | None) -> _Spans:
    """Return each group's range of open periods, from its first sale to its shop's last period.

    A group that first sold in a partial period starts at the next, and one in `earlier` at its shop's first period.
    """
    shop_starts, ends = (np.searchsorted(opened["shop"], shop_index, side) for side in ("left", "right"))
    first_sales = sums.group_by("group", "shop").agg(pl.min("period")).sort("period")
    firsts = first_sales.join_asof(opened, on="period", by="shop", strategy="forward", check_sortedness=False)
    firsts, starts = firsts.drop_nulls("place"), ends.copy()
    starts[firsts["group"]] = firsts["place"]
    if earlier:
        starts[earlier.group_index] = shop_starts[earlier.group_index]
    return _Spans(np.arange(len(starts)), starts, ends)


def _out_of_season_spans(groups: Ints, places: Ints, period_at: Ints, periods: Periods, account: Account) -> _Spans:
    """Return the gaps between sales that are long enough to be out of season, and report them in `account`.

    `groups` and `places` give the group and the row in the table of open periods for each period with a sale, in that
    order. `period_at` gives the period number of each row of that table.
    """
    gaps = Gaps.between(groups, places)
    before, after = places[gaps.later_sale - 1], places[gaps.later_sale]
    days = (period_at[after] - period_at[before] - 1) * periods.days
    is_off = gaps.are_long() & (gaps.lengths >= _SEASON_PERIODS) & (days >= _SEASON_DAYS)
    if is_off.any():
        account.remarks.append(
            f"Took {counted(is_off.sum(), 'long gap')} in a group's sales "
            f"({counted(gaps.lengths[is_off].sum(), periods.per)}) for out of season, and not for zero demand."
        )
    return _Spans(gaps.group_index[is_off], before[is_off] + 1, after[is_off])
