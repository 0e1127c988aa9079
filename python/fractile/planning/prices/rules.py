"""From the user's limits to each row's allowed prices. A new limit on price is one more entry in `_hard_limits`."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations
from typing import Self

import numpy as np
import polars as pl

from fractile._checks import check_count
from fractile._records import take
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import UpcomingRows
from fractile.planning.limits import MAX_PRICE_POINTS, Limits
from fractile.planning.prices.allowed import AllowedPrices, either
from fractile.planning.prices.families import family_index, over_families
from fractile.planning.values import RowValues
from fractile.tables.columns import is_text, numbers

# A price of zero has no logarithm, so a range starts no lower than this share of its top.
_LEAST_PRICE_SHARE = 1e-6
# A limit that is computed is rounded to this many digits, so that 10% above 2.00 reads as 2.2.
_DIGITS = 12


@dataclass(frozen=True)
class PriceRules:
    """An entry for each row."""

    hard: AllowedPrices
    """What the user's limits allow."""
    searched: AllowedPrices
    """Those of them that the history can judge."""
    family_index: Ints
    """Rows with one number get one price."""
    is_kept: Mask
    """By `keep_price`."""
    conflicts: dict[int, list[str]]
    """For each row without a price, the fewest limits that leave it none."""

    @classmethod
    def of(cls, limits: Limits, upcoming: UpcomingRows, cost: Floats, takes_part: Mask) -> Self:
        """A row that has no plan for another reason `takes_part` in no family."""
        rows = RowValues(upcoming.frame, upcoming.price_column)
        named, is_kept = _hard_limits(limits, rows, upcoming.current_price, cost), rows.of(limits.keep_price, 0) != 0
        current = AllowedPrices.only(upcoming.current_price)
        own = either(is_kept, current, _all_of(list(named.values()), len(rows)))
        hard, families = own, np.arange(len(rows))
        if limits.same_price:
            # A kept price holds its family's too, unless that leaves them none.
            with_kept = family_index(limits.same_price, upcoming, takes_part & own.valid)
            families = family_index(limits.same_price, upcoming, takes_part & own.valid & ~is_kept)
            pinned = own.common_to(with_kept)
            hard = either(pinned.valid, pinned, own.common_to(families))
        searched = _searched(hard, limits, rows, upcoming, families)
        conflicts = {int(row): ["keep_price"] for row in np.flatnonzero(is_kept & ~own.valid)}
        conflicts |= _conflicts(named, np.flatnonzero(~own.valid & ~is_kept), None)
        conflicts |= _conflicts(named, np.flatnonzero(own.valid & ~hard.valid), families)
        return cls(hard, either(is_kept, current, searched), families, is_kept, conflicts)


def _hard_limits(limits: Limits, rows: RowValues, current: Floats, cost: Floats) -> dict[str, AllowedPrices]:
    """What each limit that was given allows by itself."""
    none = np.full(len(rows), np.nan)
    change, margin, ending = (rows.of(limit) for limit in (limits.max_change, limits.min_margin, limits.price_ending))
    points = _price_points(limits.price_points, rows)
    listed = AllowedPrices.among(np.where(points > 0, points, np.nan))
    with np.errstate(divide="ignore", invalid="ignore"):
        with_margin = np.where(margin >= 1, np.inf, np.maximum(cost, 0) / (1 - margin))
        # An ending such as 0.99 comes again at each whole price, and one such as 9 at each ten.
        cycle = 10 ** np.maximum(np.floor(np.log10(ending)) + 1, 0)
    allowed = {
        "min_price": AllowedPrices.between(rows.of(limits.min_price), none),
        "max_price": AllowedPrices.between(none, rows.of(limits.max_price)),
        "price_points": either(np.isnan(points).sum(axis=1) == points.shape[1], AllowedPrices.every(len(rows)), listed),
        "max_change": AllowedPrices.between(
            _tidy(np.maximum(current * (1 - change), 0)), _tidy(current * (1 + change))
        ),
        "min_margin": AllowedPrices.between(_tidy(with_margin), none),
        "price_step": AllowedPrices.on_grid(rows.of(limits.price_step), none),
        "price_ending": AllowedPrices.on_grid(cycle, ending),
    }
    return {name: prices for name, prices in allowed.items() if getattr(limits, name) is not None}


def _tidy(prices: Floats) -> Floats:
    return pl.Series(prices).round_sig_figs(_DIGITS).to_numpy() if np.isfinite(prices).any() else prices


def _all_of(sets: list[AllowedPrices], rows: int) -> AllowedPrices:
    return reduce(operator.and_, sets, AllowedPrices.every(rows))


def _searched(
    hard: AllowedPrices, limits: Limits, rows: RowValues, upcoming: UpcomingRows, families: Ints
) -> AllowedPrices:
    """An end that is not given is the history's. It gives way, as little as it must, to the limits that are."""
    is_known = ~upcoming.price_effect_unknown
    low = np.where(hard.has_points | ~np.isnan(rows.of(limits.min_price)), 0, upcoming.lowest_price_seen)
    high = np.where(hard.has_points | ~np.isnan(rows.of(limits.max_price)), np.inf, upcoming.highest_price_seen)
    low = over_families(np.fmin, np.where(is_known, low, np.nan), families)
    high = over_families(np.fmax, np.where(is_known, high, np.nan), families)
    within = hard & AllowedPrices.between(low, high)
    outer_low, outer_high = hard.rounded(low[:, None], -1)[:, 0], hard.rounded(high[:, None], 1)[:, 0]
    within = either(within.valid, within, hard & AllowedPrices.between(np.maximum(outer_low, 0), outer_high))
    within = either(within.valid, within, AllowedPrices.only(hard.nearest(np.where(low > hard.high, low, high))))
    within = replace(within, low=np.where(within.low == 0, _LEAST_PRICE_SHARE * within.high, within.low))
    # A user's own model has no history, and so a row may be left without an end.
    within = either(np.isinf(within.high), AllowedPrices.only(np.full(len(rows), np.nan)), within)

    # Where the history cannot tell prices apart, take the allowed price nearest to the current one.
    anchor = np.where(np.isnan(upcoming.current_price), upcoming.highest_price_seen, upcoming.current_price)
    if limits.same_price:
        middle = pl.col("price").quantile(0.5, "lower").over("family")
        anchor = pl.DataFrame({"price": anchor, "family": families}).select(middle).to_series().to_numpy()
    can_choose = over_families(np.maximum, 1.0 * is_known, families) > 0
    return either(can_choose, within, AllowedPrices.only(hard.nearest(anchor)))


def _conflicts(named: dict[str, AllowedPrices], rows: Ints, families: Ints | None) -> dict[int, list[str]]:
    """With `families`, for rows that have a price of their own, but none in common with the others."""
    found: dict[int, list[str]] = {}
    for names in (names for count in range(len(named)) for names in combinations(named, count + 1)):
        if not len(rows):
            break
        allowed = _all_of([take(named[name], rows) for name in names], len(rows))
        is_valid = (allowed if families is None else allowed.common_to(families[rows])).valid
        found |= {int(row): [*names, *([] if families is None else ["same_price"])] for row in rows[~is_valid]}
        rows = rows[is_valid]
    return found


def _price_points(points: Sequence[float] | str | None, rows: RowValues) -> Floats:
    """Each row's price points, padded with NaN. A column holds numbers, lists, or text such as "1.99 2.49"."""
    if not isinstance(points, str):
        shared = np.array(points or [np.nan])
        return np.broadcast_to(shared, (len(rows), len(shared)))
    lists = rows.column(points)
    if is_text(lists):
        with_points = lists.cast(pl.String).str.replace_all(r"(\d),(\d\d?)\b", "${1}.${2}")
        lists = with_points.str.replace_all(", ", " ").str.extract_all(r"[^\s;|\p{Sc}]+")
    elif lists.dtype != pl.List:
        return numbers(lists).to_numpy()[:, None]
    longest = lists.list.len().fill_null(0).to_numpy().max(initial=1)
    check_count(longest, "The number of price_points", most=MAX_PRICE_POINTS)
    return np.column_stack([numbers(lists.list.get(k, null_on_oob=True)).to_numpy() for k in range(longest)])
