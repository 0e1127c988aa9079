"""From the user's limits to each row's allowed prices. A new limit on price is one more entry in `_hard_limits`."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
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
from fractile.planning.prices.allowed import AllowedPrices, either, tidy
from fractile.planning.prices.defaults import DefaultBounds, in_price_units
from fractile.planning.prices.families import any_in_family, family_index, over_families
from fractile.planning.prices.history_range import HistoryRange, nearest_to_current
from fractile.planning.service import ServedPrices
from fractile.planning.values import RowValues
from fractile.tables.columns import amounts, is_text

# An ending of this many times the highest current price was meant in cents.
_ENDING_IN_CENTS = 3


@dataclass(frozen=True)
class PriceRules:
    """An entry for each row."""

    hard: AllowedPrices
    """What the user's limits allow; the current price alone where they conflict."""
    searched: AllowedPrices
    """Those of them that the default bounds allow and the history can judge."""
    unbounded: AllowedPrices
    """The same without the default bounds, for a limit that they must give way to."""
    family_index: Ints
    """Rows with one number get one price."""
    least_change: Floats
    """The allowed price nearest to the current one; NaN without that."""
    is_kept: Mask
    """By `keep_price`, or because its limits allow no other price."""
    has_conflict: Mask
    """Whether it is kept because its limits allow no price at all."""
    is_parted: Mask
    """Whether kept prices make its `same_price` impossible."""
    conflicts: dict[int, str]
    """For each row that its limits leave no price, a sentence that names the fewest that do so."""

    @classmethod
    def of(
        cls, limits: Limits, upcoming: UpcomingRows, cost: Floats, takes_part: Mask, served: ServedPrices | None = None
    ) -> Self:
        """A row that has no plan for another reason `takes_part` in no family."""
        rows = RowValues(upcoming.frame, upcoming.price_column)
        named, is_kept = _hard_limits(limits, rows, upcoming.current_price, cost), rows.of(limits.keep_price, 0) != 0
        current = AllowedPrices.only(upcoming.current_price)
        if served:
            named["min_service under max_order"], current = served.prices, current & served.prices
        if_alone = either(is_kept, current, _all_of(list(named.values()), len(rows)))
        hard, families, is_parted = if_alone, np.arange(len(rows)), np.zeros_like(is_kept)
        if limits.same_price:
            # A kept price holds its family's too, unless that leaves them none.
            with_kept = family_index(limits.same_price, upcoming, takes_part & if_alone.valid)
            families = family_index(limits.same_price, upcoming, takes_part & if_alone.valid & ~is_kept)
            shared_with_kept = if_alone.common_to(with_kept)
            hard = either(shared_with_kept.valid, shared_with_kept, if_alone.common_to(families))
            is_parted = hard.valid & ~shared_with_kept.valid & any_in_family(~is_kept, with_kept)

        conflicts = _for_rows(is_kept & ~if_alone.valid, "keep_price needs a current price.")
        conflicts |= _conflicts(named, np.flatnonzero(~if_alone.valid & ~is_kept), None)
        conflicts |= _conflicts(named, np.flatnonzero(if_alone.valid & ~hard.valid), families)
        has_conflict = ~hard.valid & current.valid
        hard, families = either(has_conflict, current, hard), np.where(hard.valid, families, np.arange(len(rows)))
        is_kept |= (hard.low == upcoming.current_price) & (hard.high == upcoming.current_price)

        unbounded, bounded = _within_defaults(hard, limits, upcoming, cost, families)
        searched = either(is_kept, current, bounded.searched)
        conflicts |= _for_rows(hard.valid & ~searched.valid, "It needs max_price, or max_change and a current price.")
        conflicts |= served.conflicts() if served else {}
        return cls(
            hard=hard,
            searched=searched,
            unbounded=either(is_kept, current, unbounded.searched),
            family_index=families,
            least_change=bounded.least_change,
            is_kept=is_kept,
            has_conflict=has_conflict,
            is_parted=is_parted,
            conflicts=conflicts,
        )


def _within_defaults(
    hard: AllowedPrices, limits: Limits, upcoming: UpcomingRows, cost: Floats, families: Ints
) -> tuple[HistoryRange, HistoryRange]:
    """The prices to search, in whole cents where that is the default: without the default bounds, and with them."""
    rows, current = RowValues(upcoming.frame, upcoming.price_column), upcoming.current_price
    given_ends = ~np.isnan([rows.of(limits.min_price), rows.of(limits.max_price)]) | hard.has_points
    is_shared = over_families(np.minimum, current, families) == over_families(np.maximum, current, families)
    may_stay = hard.contains(current[:, None])[:, 0] & is_shared
    in_units = in_price_units(hard, upcoming, (hard.step == 0) & ~hard.has_points, families)
    least_change = np.where(may_stay, current, nearest_to_current(in_units, upcoming, cost, families))
    bounded = DefaultBounds.of(limits, upcoming, hard.has_points).narrowed(in_units, least_change, cost, families)
    return (
        HistoryRange.of(in_units, may_stay, given_ends, upcoming, cost, families),
        HistoryRange.of(bounded, may_stay, given_ends, upcoming, cost, families),
    )


def _for_rows(rows: Mask, sentence: str) -> dict[int, str]:
    return dict.fromkeys(np.flatnonzero(rows).tolist(), sentence)


def _hard_limits(limits: Limits, rows: RowValues, current: Floats, cost: Floats) -> dict[str, AllowedPrices]:
    """What each limit that was given allows by itself."""
    none = np.full(len(rows), np.nan)
    change, margin, ending = (rows.of(limit) for limit in (limits.max_change, limits.min_margin, limits.price_ending))
    _check_units(change, ending, current)
    points = _price_points(limits.price_points, rows)
    listed = AllowedPrices.among(np.where(points > 0, points, np.nan))
    with np.errstate(divide="ignore", invalid="ignore"):
        with_margin = np.where(margin >= 1, np.inf, np.maximum(cost, 0) / (1 - margin))
        # An ending such as 0.99 comes again at each whole price, and one such as 9 at each ten.
        cycle = 10 ** np.maximum(np.floor(np.log10(ending)) + 1, 0)
    # An ending below the step is added to each multiple of that: 0.1 and 0.09 allow 1.09, 1.19 and so on.
    step = rows.of(limits.price_step)
    follows_step = (ending > 0) & (ending < step)
    allowed = {
        "min_price": AllowedPrices.between(rows.of(limits.min_price), none),
        "max_price": AllowedPrices.between(none, rows.of(limits.max_price)),
        "price_points": either(np.isnan(points).sum(axis=1) == points.shape[1], AllowedPrices.every(len(rows)), listed),
        "max_change": AllowedPrices.between(tidy(np.maximum(current * (1 - change), 0)), tidy(current * (1 + change))),
        "min_margin": AllowedPrices.between(tidy(with_margin), none),
        "price_step": AllowedPrices.on_grid(step, np.where(follows_step, ending, np.nan)),
        "price_ending": AllowedPrices.on_grid(np.where(follows_step, step, cycle), ending),
    }
    return {name: prices for name, prices in allowed.items() if getattr(limits, name) is not None}


def _check_units(change: Floats, ending: Floats, current: Floats) -> None:
    """A percentage given for a share would be no limit at all, and cents given for an ending a ruinous one."""
    if np.any(change > 1):
        raise ValueError(
            f"max_change is a share of at most 1, such as 0.1 for 10%, but it is {np.nanmax(change):g}. "
            "For larger rises, give max_price."
        )
    if (least := np.fmin.reduce(ending)) >= 1 and least > _ENDING_IN_CENTS * np.fmax.reduce(current):
        raise ValueError(
            f"price_ending allows no price under {least:g}, which is far above all the current ones. "
            "For prices such as 1.99, give 0.99."
        )


def _all_of(sets: list[AllowedPrices], rows: int) -> AllowedPrices:
    return reduce(operator.and_, sets, AllowedPrices.every(rows))


def _conflicts(named: dict[str, AllowedPrices], rows: Ints, families: Ints | None) -> dict[int, str]:
    """With `families`, for rows that have a price of their own, but none in common with the others."""
    found: dict[int, str] = {}
    for names in (names for count in range(len(named)) for names in combinations(named, count + 1)):
        if not len(rows):
            break
        allowed = _all_of([take(named[name], rows) for name in names], len(rows))
        is_valid = (allowed if families is None else allowed.common_to(families[rows])).valid
        *others, last = names if families is None else [*names, "same_price"]
        sentence = f"No price meets {', '.join(others)} and {last} together." if others else f"No price meets {last}."
        found |= dict.fromkeys(rows[~is_valid].tolist(), sentence)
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
        return amounts(lists).to_numpy()[:, None]
    longest = lists.list.len().fill_null(0).to_numpy().max(initial=1)
    check_count(longest, "The number of price_points", most=MAX_PRICE_POINTS)
    return np.column_stack([amounts(lists.list.get(k, null_on_oob=True)).to_numpy() for k in range(longest)])
