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
from fractile.planning.problem.default_bounds import DefaultBounds, in_price_units
from fractile.planning.problem.history_range import HistoryRange, nearest_to_current
from fractile.planning.problem.limits import MAX_PRICE_POINTS, TIES, Limits
from fractile.planning.problem.price_groups import any_in_price_group, find_price_groups, over_price_groups
from fractile.planning.problem.prices import AllowedPrices, either, without_rounding_error
from fractile.planning.problem.service import ServiceablePrices
from fractile.planning.problem.values import RowValues
from fractile.tables.columns import amounts, is_text

# An ending of this many times the highest current price was meant in cents.
_ENDING_IN_CENTS = 3


@dataclass(frozen=True)
class PriceRules:
    """The prices that each row may take, and why some rows may take no new one."""

    hard: AllowedPrices
    """What the user's limits allow; the current price alone where they conflict."""
    searched: AllowedPrices
    """The prices in `hard` that the default bounds allow and the history can judge."""
    unbounded: AllowedPrices
    """The searched prices without the default bounds, for a limit that those must give way to."""
    price_group: Ints
    """Rows with one number get one price."""
    least_change: Floats
    """The allowed price nearest to the current one; NaN without that."""
    is_kept: Mask
    """Whether the price stays, by `keep_price` or because the limits allow no other."""
    has_conflict: Mask
    """Whether the price stays because the limits allow none at all."""
    is_not_shared: Mask
    """Whether kept prices make it impossible for the row to share its price group's."""
    conflicts: dict[int, str]
    """For each row that its limits leave no price, a sentence that names the fewest that do so."""

    @classmethod
    def of(
        cls,
        limits: Limits,
        upcoming: UpcomingRows,
        cost: Floats,
        takes_part: Mask,
        served: ServiceablePrices | None = None,
    ) -> Self:
        """Work out each row's allowed prices. Only rows that `takes_part` marks are tied to others.

        `cost` is per unit, and `served` holds the prices at which `max_order` lets `min_service` be met.
        """
        rows = RowValues(upcoming.frame, upcoming.price_column)
        named, is_kept = _hard_limits(limits, rows, upcoming.current_price, cost), rows.of(limits.keep_price, 0) != 0
        current = AllowedPrices.only(upcoming.current_price)
        if served:
            named["min_service under max_order"], current = served.prices, current & served.prices
        if_alone = either(is_kept, current, _intersection(list(named.values()), len(rows)))
        hard, price_group, is_not_shared = if_alone, np.arange(len(rows)), np.zeros_like(is_kept)
        if ties := " and ".join(name for name in TIES if getattr(limits, name)):
            # A kept price holds its price group's too, unless that leaves them none.
            with_kept = find_price_groups(limits, upcoming, takes_part & if_alone.valid)
            price_group = find_price_groups(limits, upcoming, takes_part & if_alone.valid & ~is_kept)
            shared_with_kept = if_alone.common_to(with_kept)
            hard = either(shared_with_kept.valid, shared_with_kept, if_alone.common_to(price_group))
            is_not_shared = hard.valid & ~shared_with_kept.valid & any_in_price_group(~is_kept, with_kept)

        conflicts = _for_rows(is_kept & ~if_alone.valid, "keep_price needs a current price.")
        conflicts |= _conflicts(named, np.flatnonzero(~if_alone.valid & ~is_kept), None)
        conflicts |= _conflicts(named, np.flatnonzero(if_alone.valid & ~hard.valid), price_group, ties)
        has_conflict = ~hard.valid & current.valid
        hard, price_group = either(has_conflict, current, hard), np.where(hard.valid, price_group, np.arange(len(rows)))
        is_kept |= (hard.low == upcoming.current_price) & (hard.high == upcoming.current_price)

        unbounded, bounded = _within_defaults(hard, limits, upcoming, cost, price_group)
        searched = either(is_kept, current, bounded.searched)
        conflicts |= _for_rows(hard.valid & ~searched.valid, "It needs max_price, or max_change and a current price.")
        conflicts |= served.conflicts() if served else {}
        return cls(
            hard=hard,
            searched=searched,
            unbounded=either(is_kept, current, unbounded.searched),
            price_group=price_group,
            least_change=bounded.least_change,
            is_kept=is_kept,
            has_conflict=has_conflict,
            is_not_shared=is_not_shared,
            conflicts=conflicts,
        )

    @classmethod
    def given(cls, prices: Floats, upcoming: UpcomingRows) -> Self:
        """Allow each row only its price in `prices`."""
        only, every, never = AllowedPrices.only(prices), AllowedPrices.every(len(prices)), np.zeros(len(prices), bool)
        conflicts, is_kept = _for_rows(~only.valid, "It needs a price."), prices == upcoming.current_price
        return cls(every, only, only, np.arange(len(prices)), prices, is_kept, never, never, conflicts)


def _within_defaults(
    hard: AllowedPrices, limits: Limits, upcoming: UpcomingRows, cost: Floats, price_group: Ints
) -> tuple[HistoryRange, HistoryRange]:
    """Narrow `hard` to prices that the history can judge, by default in cents: without, then with, `DefaultBounds`."""
    rows, current = RowValues(upcoming.frame, upcoming.price_column), upcoming.current_price
    given_ends = ~np.isnan([rows.of(limits.min_price), rows.of(limits.max_price)]) | hard.has_points
    lowest_current = over_price_groups(np.minimum, current, price_group)
    is_shared = lowest_current == over_price_groups(np.maximum, current, price_group)
    may_stay = hard.contains(current[:, None])[:, 0] & is_shared
    in_units = in_price_units(hard, upcoming, (hard.step == 0) & ~hard.has_points, price_group)
    least_change = np.where(may_stay, current, nearest_to_current(in_units, upcoming, cost, price_group))
    bounded = DefaultBounds.of(limits, upcoming, hard.has_points).narrowed(in_units, least_change, cost, price_group)
    return (
        HistoryRange.of(in_units, may_stay, given_ends, upcoming, cost, price_group),
        HistoryRange.of(bounded, may_stay, given_ends, upcoming, cost, price_group),
    )


def _for_rows(rows: Mask, sentence: str) -> dict[int, str]:
    """Map each marked row's number to this sentence."""
    return dict.fromkeys(np.flatnonzero(rows).tolist(), sentence)


def _hard_limits(limits: Limits, rows: RowValues, current: Floats, cost: Floats) -> dict[str, AllowedPrices]:
    """Return, by the name of each price limit that the user set, the prices which that limit alone allows."""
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
        "max_change": AllowedPrices.between(
            without_rounding_error(np.maximum(current * (1 - change), 0)),
            without_rounding_error(current * (1 + change)),
        ),
        "min_margin": AllowedPrices.between(without_rounding_error(with_margin), none),
        "price_step": AllowedPrices.on_grid(step, np.where(follows_step, ending, np.nan)),
        "price_ending": AllowedPrices.on_grid(np.where(follows_step, step, cycle), ending),
    }
    return {name: prices for name, prices in allowed.items() if getattr(limits, name) is not None}


def _check_units(change: Floats, ending: Floats, current: Floats) -> None:
    """Raise if max_change looks like a percentage, or price_ending like a number of cents."""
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


def _intersection(sets: list[AllowedPrices], rows: int) -> AllowedPrices:
    return reduce(operator.and_, sets, AllowedPrices.every(rows))


def _conflicts(named: dict[str, AllowedPrices], rows: Ints, price_group: Ints | None, ties: str = "") -> dict[int, str]:
    """Return by row a sentence that names the fewest limits which together allow no price.

    With `price_group`, the rows are those that have a price of their own, but none in common with the others that
    the options `ties` join them to.
    """
    found: dict[int, str] = {}
    for names in (names for count in range(len(named)) for names in combinations(named, count + 1)):
        if not len(rows):
            break
        allowed = _intersection([take(named[name], rows) for name in names], len(rows))
        is_valid = (allowed if price_group is None else allowed.common_to(price_group[rows])).valid
        *others, last = names if price_group is None else [*names, ties]
        sentence = f"No price meets {', '.join(others)} and {last} together." if others else f"No price meets {last}."
        found |= dict.fromkeys(rows[~is_valid].tolist(), sentence)
        rows = rows[is_valid]
    return found


def _price_points(points: Sequence[float] | str | None, rows: RowValues) -> Floats:
    """Return each row's price points, padded with NaN. A column holds numbers, lists, or text like "1.99 2.49"."""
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
