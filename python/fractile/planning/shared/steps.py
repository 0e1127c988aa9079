"""Prices and orders under shared limits. docs/maths.md has the method.

1. Search for shadow prices at which the rows, each planning for itself, nearly fill the limits.
2. At the prices so chosen, fit the orders to the limits.
3. Where that leaves a gap to the bound that the shadow prices prove, try the other prices that the search met, balance
   the circles that share prices, and pick among near-best candidates.

The glossary has the words circle, block and family.
"""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from fractile._records import put, take, where
from fractile._types import Floats, Ints, Mask
from fractile.planning.decisions import Decisions
from fractile.planning.orders import Newsvendor
from fractile.planning.prices.allowed import AllowedPrices, either
from fractile.planning.prices.choice import PriceChoice, Stance, choose_prices
from fractile.planning.prices.families import over_families
from fractile.planning.shared.balancing import balance_circles
from fractile.planning.shared.best import Best
from fractile.planning.shared.filling import fill
from fractile.planning.shared.limits import SharedLimits
from fractile.planning.shared.near_best import PRICES, pick_near_best
from fractile.planning.shared.search import Found, search
from fractile.planning.shared.sharing import Sharing

SHADOW_COLUMNS = ("shadow_price", "capacity_shadow_price")
# In a larger block no one price matters much, and the candidates take only those that the search has tried.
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


def decide_under_shared_limits(
    problem: Newsvendor, stance: Stance, plannable: Mask, limits: SharedLimits, executor: Executor | None
) -> SharedPlan:
    rows = np.flatnonzero(plannable)
    rows = rows[np.argsort(stance.family_index[rows], kind="stable")]
    decisions = Decisions.none(len(plannable))
    shadow_prices, gaps = np.zeros_like(limits.room), np.zeros_like(limits.room[:, 0])
    if len(rows):
        sharing = Sharing.of(problem.take(rows), take(stance, rows), limits.take(rows))
        best, shadow_prices = _solve(sharing, executor)
        put(decisions, rows, best.decisions)
        gaps = best.gap(sharing)[sharing.block_of_circle]
        assert np.isfinite(gaps).all(), "the least orders fit, so every block has a plan"
    else:
        limits.take(rows).check_room_for(np.zeros(0))
    by_circle = {SHADOW_COLUMNS[kind]: shadow_prices[:, kind] for kind in limits.given} | {"profit_gap": gaps}
    columns = {name: values[limits.circle_index] for name, values in by_circle.items()}
    return SharedPlan(decisions, np.nan_to_num(limits.charges(shadow_prices)), columns)


def _solve(sharing: Sharing, executor: Executor | None) -> tuple[Best, Floats]:
    """The plan, and the shadow prices."""
    thrifty_prices, least_orders = _thriftiest(sharing)
    sharing.limits.check_room_for(least_orders)
    found = search(sharing, least_orders, executor)
    lacks_room = ~found.fitting.exists[sharing.block_index]
    if sharing.stance.min_confidence[lacks_room].any():
        # A hard limit overrules the confidence.
        sharing = replace(sharing, stance=sharing.stance.unsure_in(lacks_room))
        found = search(sharing, least_orders, executor)

    filled = fill(sharing, found.latest.choice, found.shadow_prices)
    best = Best.none(sharing, filled.bound)
    best.offer(sharing, np.arange(len(sharing)), filled.decisions)
    for trials in (found.over, found.under, found.fitting):
        is_new = sharing.total(1.0 * (trials.answers.choice.price != best.decisions.price)) > 0
        if len(rows := sharing.rows_of(best.is_open(sharing) & trials.exists & is_new)):
            part = sharing.take(rows)
            best.offer(part, rows, fill(part, take(trials.answers.choice, rows), found.shadow_prices).decisions)
    if len(rows := sharing.rows_of(np.isinf(best.value))):
        part = sharing.take(rows)
        choice = _judged(part, found.shadow_prices, thrifty_prices[rows])
        best.offer(part, rows, fill(part, choice, found.shadow_prices).decisions)
    balance_circles(sharing, best, found, executor)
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


def _judged(part: Sharing, shadow_prices: Floats, prices: Floats) -> PriceChoice:
    """These prices with their gains, however unsure."""
    return choose_prices(part.charged(shadow_prices), part.stance.unsure_in(), prices)


def _look_near(part: Sharing, rows: Ints, best: Best, found: Found, *, is_second_look: bool) -> None:
    """Offer `best` a pick among near-best candidates: of all the prices first, and then of those near its own.

    A price that has met `min_confidence`, or was held by it, stays.
    """
    so_far, is_free = take(best.decisions, rows), part.stance.min_confidence == 0
    allowed = either(is_free, part.problem.prices, AllowedPrices.only(so_far.price))
    prices = so_far.price[:, None]
    if allowed.has_choice.any():
        of_trials = [answers.choice.price[rows] for answers in (found.latest, found.over.answers, found.under.answers)]
        others = np.column_stack([so_far.price, *of_trials])
        if np.any(is_small := (part.sizes <= _MOST_REPRICED_ROWS)[part.block_index]):
            spread = (allowed.near(so_far.price, PRICES) if is_second_look else allowed).spread(PRICES)
            others = np.hstack([others, np.where(is_small[:, None], spread, prices)])
        prices = np.sort(np.where(is_free[:, None] & ~np.isnan(others), others, prices))
    picked = pick_near_best(part.within(allowed), found.shadow_prices, so_far, prices, is_second_look=is_second_look)
    if not is_second_look:
        best.bound[part.block_index] = part.total(picked.bound)[part.block_index]

    choice, orders = so_far.choice, part.problem.orders
    if np.any(is_new := picked.price != so_far.price):
        choice = where(is_new, _judged(part, found.shadow_prices, picked.price), choice)
    # The orders in fractions are worked out again, around those in packs.
    packed = where(orders.pack_size[:, 0] > 0, orders.fixed_at(picked.order[:, None]), orders)
    part = replace(part, problem=replace(part.problem, orders=replace(packed, pack_size=orders.pack_size)))
    best.offer(part, rows, fill(part, choice, found.shadow_prices).decisions, picked.worth_of_doubt)
