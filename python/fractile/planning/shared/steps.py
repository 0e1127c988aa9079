"""Prices and orders under shared limits. docs/maths.md has the method.

1. Search for shadow prices at which the rows, each planning for itself, nearly fill the limits.
2. At the prices so chosen, fit the orders to the limits.
3. Where that leaves a gap to the bound that the shadow prices prove, pick among near-best candidates.
"""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from fractile._records import put, take, where
from fractile._types import Floats, Ints, Mask
from fractile.planning.decisions import Decisions
from fractile.planning.orders import Newsvendor
from fractile.planning.prices.choice import PriceChoice, Stance, choose_prices
from fractile.planning.prices.families import over_families
from fractile.planning.shared.filling import fill
from fractile.planning.shared.limits import SharedLimits
from fractile.planning.shared.near_best import PRICES, pick_near_best, prices_near
from fractile.planning.shared.search import Found, search
from fractile.planning.shared.sharing import Sharing

SHADOW_COLUMNS = ("shadow_price", "capacity_shadow_price")
# A gap below this share of a block's profits is far less than their sampling error, and is left.
_SMALL_GAP = 3e-4
# In a larger block no one price matters to the gap, and the candidates differ in their orders alone.
_MOST_REPRICED_ROWS = 300
# The least orders under `min_service` are sought among this many prices.
_THRIFTY_PRICES = 41


@dataclass(frozen=True)
class SharedPlan:
    decisions: Decisions
    charge: Floats
    """On a unit of each row's order."""
    columns: dict[str, Floats]
    """The shadow prices and `profit_gap`, for each row."""


@dataclass(frozen=True)
class _Best:
    """The best plan so far."""

    decisions: Decisions
    value: Floats
    """For each block; minus infinity until it has a plan that fits."""
    bound: Floats

    def is_open(self, sharing: Sharing) -> Mask:
        """For each block, whether its gap is worth more work."""
        profits = sharing.total(np.abs(np.nan_to_num(self.decisions.value)))
        return self.bound - self.value > _SMALL_GAP * profits

    def offer(self, part: Sharing, rows: Ints, decisions: Decisions, handicap: Floats | float = 0.0) -> None:
        """Take over the blocks among these rows in which `decisions` fit, and are better by more than the handicap."""
        value = part.total(decisions.value)
        wins = (
            part.has_room_for(decisions.order) & (value - handicap > self.value) & (part.total(np.ones(len(rows))) > 0)
        )
        put(self.decisions, rows[part.rows_of(wins)], take(decisions, part.rows_of(wins)))
        self.value[wins] = value[wins]
        self.bound[wins] += (handicap + np.zeros_like(value))[wins]


def decide_under_shared_limits(
    problem: Newsvendor, stance: Stance, plannable: Mask, limits: SharedLimits, executor: Executor | None
) -> SharedPlan:
    rows = np.flatnonzero(plannable)
    rows = rows[np.argsort(stance.family_index[rows], kind="stable")]
    decisions, shadow_prices, gaps = (
        Decisions.none(len(plannable)),
        np.zeros_like(limits.room),
        np.zeros(len(limits.room)),
    )
    if len(rows):
        sharing = Sharing.of(problem.take(rows), take(stance, rows), limits.take(rows))
        best, shadow_prices = _solve(sharing, executor)
        put(decisions, rows, best.decisions)
        gaps = np.maximum(best.bound - best.value, 0)[sharing.block_of_circle]
    else:
        limits.take(rows).check_room_for(np.zeros(0))
    by_circle = {SHADOW_COLUMNS[kind]: shadow_prices[:, kind] for kind in limits.given} | {"profit_gap": gaps}
    columns = {name: values[limits.circle_index] for name, values in by_circle.items()}
    return SharedPlan(decisions, np.nan_to_num(limits.charges(shadow_prices)), columns)


def _solve(sharing: Sharing, executor: Executor | None) -> tuple[_Best, Floats]:
    """The plan, and the shadow prices."""
    thrifty_prices, least_orders = _thriftiest(sharing)
    sharing.limits.check_room_for(least_orders)
    found = search(sharing, least_orders, executor)
    lacks_room = ~found.fitting.exists[sharing.block_index]
    if sharing.stance.min_confidence[lacks_room].any():
        # A hard limit overrules the confidence.
        sharing = replace(sharing, stance=sharing.stance.unsure_in(lacks_room))
        found = search(sharing, least_orders, executor)

    best = _where_nothing_binds(sharing, found)
    for trials in (found.latest, found.over, found.under, found.fitting):
        is_new = trials is found.latest or sharing.total(1.0 * (trials.decisions.price != best.decisions.price)) > 0
        if len(rows := sharing.rows_of(best.is_open(sharing) & trials.exists & is_new)):
            part = sharing.take(rows)
            best.offer(part, rows, fill(part, take(trials.decisions.choice, rows), found.shadow_prices))
    if len(rows := sharing.rows_of(np.isinf(best.value))):
        part = sharing.take(rows)
        choice = _judged(part, found.shadow_prices, thrifty_prices[rows])
        best.offer(part, rows, fill(part, choice, found.shadow_prices))
    for is_second_look in (False, True):
        if len(rows := sharing.rows_of(best.is_open(sharing))):
            _look_near(sharing.take(rows), rows, best, found, is_second_look=is_second_look)
    return best, found.shadow_prices


def _thriftiest(sharing: Sharing) -> tuple[Floats, Floats]:
    """The prices at which the allowed orders are least, and those orders."""
    prices, orders = sharing.problem.prices.high.copy(), sharing.problem.orders.least[:, 0].copy()
    for rows in sharing.chunks() if sharing.problem.orders.min_service.any() else ():
        problem = sharing.problem.take(rows)
        priced = problem.at(problem.prices.spread(_THRIFTY_PRICES)[:, ::-1])
        needed = np.where(priced.can_serve, priced.allowed.least, np.inf)
        least = np.arange(len(rows)), over_families(np.add, needed, sharing.stance.family_index[rows]).argmin(axis=1)
        prices[rows], orders[rows] = priced.prices[least], priced.allowed.least[least]
    return prices, orders


def _where_nothing_binds(sharing: Sharing, found: Found) -> _Best:
    """Those blocks keep the plan that they would have without limits. All get their bound, by weak duality."""
    latest, limits, shadow_prices = found.latest.decisions, sharing.limits, found.shadow_prices
    bound = sharing.total(latest.value - limits.charges(shadow_prices) * latest.order)
    bound += sharing.total_of_circles(limits.worth_of_room(shadow_prices))
    is_free = sharing.throughout(shadow_prices == 0) & sharing.has_room_for(latest.order)
    decisions = where(is_free[sharing.block_index], latest, Decisions.none(len(sharing)))
    return _Best(decisions, np.where(is_free, bound, -np.inf), bound)


def _judged(part: Sharing, shadow_prices: Floats, prices: Floats) -> PriceChoice:
    """These prices with their gains, however unsure."""
    return choose_prices(part.charged(shadow_prices), part.stance.unsure_in(np.ones(len(part), dtype=bool)), prices)


def _look_near(part: Sharing, rows: Ints, best: _Best, found: Found, *, is_second_look: bool) -> None:
    """A price that has met `min_confidence`, or was held by it, stays."""
    so_far, allowed = take(best.decisions, rows), part.problem.prices
    is_small = part.total(np.ones(len(part))) <= _MOST_REPRICED_ROWS
    is_free = (part.stance.min_confidence == 0) & is_small[part.block_index]
    prices = so_far.price[:, None]
    if np.any(is_free & allowed.has_choice):
        spread = (prices_near(allowed, so_far.price) if is_second_look else allowed).spread(PRICES)
        others = np.column_stack([so_far.price, found.latest.decisions.price[rows], spread])
        prices = np.sort(np.where(is_free[:, None], others, prices))
    picked = pick_near_best(part, found.shadow_prices, so_far, prices, is_second_look=is_second_look)
    if not is_second_look:
        # A bound at prices that stay says nothing of others, unless those are barred.
        covers = part.total(1.0 * (~is_free & (part.stance.min_confidence == 0) & allowed.has_choice)) == 0
        best.bound[part.block_index[covers[part.block_index]]] = picked.bound[covers[part.block_index]]

    choice, orders = so_far.choice, part.problem.orders
    if np.any(is_new := picked.price != so_far.price):
        choice = where(is_new, _judged(part, found.shadow_prices, picked.price), choice)
    # The orders in fractions are worked out again, around those in packs.
    packed = where(orders.pack_size[:, 0] > 0, orders.fixed_at(picked.order[:, None]), orders)
    part = replace(part, problem=replace(part.problem, orders=replace(packed, pack_size=orders.pack_size)))
    best.offer(part, rows, fill(part, choice, found.shadow_prices), -part.total(picked.worth_of_doubt))
