"""Prices and orders under shared limits. docs/explanations/maths.md has the method.

1. Search for shadow prices at which the rows, each planning for itself, nearly fill the limits.
2. At the prices so chosen, fit the orders to the limits.
3. Where that leaves a gap to the bound that the shadow prices prove, pick among near-best candidates.

A published method's mean and superquantiles are not quite those of its quantiles, and the bound is only as exact as the
two agree. The *charge* of a unit is each shadow price times what the unit takes of that limit. A *block* is a set of
limit groups that shared prices tie together.
"""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from fractile._records import put, take, where
from fractile._types import Floats, Ints, Mask
from fractile.planning.problem.numerics import ROUNDING
from fractile.planning.problem.price_groups import over_price_groups
from fractile.planning.problem.prices import GRID_PRICES, AllowedPrices, either
from fractile.planning.problem.shared_limits import SharedLimits
from fractile.planning.search.decisions import Decisions
from fractile.planning.search.joint.choice import choose_all_prices
from fractile.planning.search.price_choice import PriceChoice
from fractile.planning.search.problem import Problem
from fractile.planning.search.shared.coupled import CoupledProblem
from fractile.planning.search.shared.filling import fill_limits
from fractile.planning.search.shared.near_best import pick_near_best
from fractile.planning.search.shared.shadow_prices import DualSearchResult, find_shadow_prices

SHADOW_COLUMNS = ("shadow_price", "capacity_shadow_price")
# In a larger block no one price matters much, and the candidates keep the price that they have.
_MOST_REPRICED_ROWS = 300
# A gap below this share of a block's profits is far less than their sampling error, and is left.
_SMALL_GAP = 5e-4


@dataclass(frozen=True)
class _Incumbent:
    """The best plan so far, with each block's value and upper bound. The value is minus infinity until a plan fits."""

    decisions: Decisions
    value: Floats
    bound: Floats

    def has_gap(self, coupled: CoupledProblem, share: float) -> Mask:
        """Tell for each block whether its bound is above its value by more than this share of its profits."""
        profits = coupled.sum_by_block(np.abs(np.nan_to_num(self.decisions.value)))
        return (coupled.block_sizes > 0) & (self.bound - self.value > share * profits)

    def keep_if_better(
        self, part: CoupledProblem, rows: Ints, decisions: Decisions, adjustment: Floats | float = 0
    ) -> None:
        """Adopt `decisions` for `rows` in each block where they fit and their value plus `adjustment` is higher."""
        value, bonus = part.sum_by_block(decisions.value), part.sum_by_block(adjustment + np.zeros(len(rows)))
        wins = (part.block_sizes > 0) & part.has_room_for(decisions.order) & (value + bonus > self.value)
        put(self.decisions, rows[part.rows_in(wins)], take(decisions, part.rows_in(wins)))
        self.value[wins] = value[wins]
        # The bound is on value plus adjustment, and is kept in terms of the best plan's value alone.
        self.bound[wins] -= bonus[wins]


def shadow_columns(
    limits: SharedLimits, shadow_prices: Floats | float = 0, gaps: Floats | float = 0
) -> dict[str, Floats]:
    """Return a plan's columns of shadow prices and `profit_gap`, from their values for each limit group."""
    by_group = {SHADOW_COLUMNS[kind]: (shadow_prices + np.zeros_like(limits.room))[:, kind] for kind in limits.given}
    by_group["profit_gap"] = gaps + np.zeros(len(limits.room))
    return {name: values[limits.limit_group] for name, values in by_group.items()}


def _search(
    problem: Problem, limits: SharedLimits, executor: Executor | None
) -> tuple[CoupledProblem, DualSearchResult, Floats]:
    """Search for the shadow prices of rows in order of `Problem.linked`, and for the prices that need least room."""
    coupled = CoupledProblem.of(problem, limits)
    thrifty_prices, least_orders = _prices_with_smallest_orders(coupled)
    coupled.limits.check_room_for(least_orders)
    found = find_shadow_prices(coupled, least_orders, executor)
    if coupled.problem.pricing.min_confidence[lacks_room := np.isnan(found.latest_feasible.price)].any():
        # A hard limit overrules the confidence.
        pricing = coupled.problem.pricing.without_min_confidence(lacks_room)
        coupled = replace(coupled, problem=replace(coupled.problem, pricing=pricing))
        found = find_shadow_prices(coupled, least_orders, executor)
    return coupled, found, thrifty_prices


def prices_under_shared_limits(
    problem: Problem, limits: SharedLimits, rows: Ints, executor: Executor | None
) -> PriceChoice:
    """Choose the prices alone, at which some orders fit the budget and capacity. `rows` index `limits`."""
    in_order = np.argsort(problem.linked, kind="stable")
    coupled, found, thrifty_prices = _search(problem.take(in_order), limits.take(rows[in_order]), executor)
    choice = found.latest_feasible
    if (lacks_room := np.isnan(choice.price)).any():
        choice = where(lacks_room, _with_gains(coupled, found.shadow_prices, thrifty_prices), choice)
        if links := coupled.problem.links:
            # A cap on the mean price does not give way. The search for the orders then says how much room they lack.
            choice = where(lacks_room & links.breaks_a_cap(choice.price), found.latest, choice)
    return take(choice, np.argsort(in_order))


def decide_under_shared_limits(
    problem: Problem, limits: SharedLimits, rows: Ints, executor: Executor | None
) -> tuple[Decisions, dict[str, Floats]]:
    """Choose prices and orders within the budget and capacity; also return `shadow_columns`. `rows` index `limits`."""
    in_order = np.argsort(problem.linked, kind="stable")
    coupled, found, thrifty_prices = _search(problem.take(in_order), limits.take(rows[in_order]), executor)
    decisions, bound = fill_limits(coupled, found.latest, found.shadow_prices)
    best = _Incumbent(Decisions.none(len(rows)), np.full_like(bound, -np.inf), bound)
    best.keep_if_better(coupled, np.arange(len(rows)), decisions)
    if len(unfit := coupled.rows_in(np.isinf(best.value))):
        part, choice = coupled.take(unfit), take(found.latest_feasible, unfit)
        choice = where(np.isnan(choice.price), _with_gains(part, found.shadow_prices, thrifty_prices[unfit]), choice)
        best.keep_if_better(part, unfit, fill_limits(part, choice, found.shadow_prices)[0])
    if len(open_rows := coupled.rows_in(best.has_gap(coupled, _SMALL_GAP))):
        _try_near_best(coupled.take(open_rows), open_rows, best, found.shadow_prices)
    gaps = np.where(best.has_gap(coupled, ROUNDING), best.bound - best.value, 0)[coupled.block_of_group]
    assert np.isfinite(gaps).all(), "the least orders fit, so every block has a plan"
    return take(best.decisions, np.argsort(in_order)), shadow_columns(limits, found.shadow_prices, gaps)


def _prices_with_smallest_orders(coupled: CoupledProblem) -> tuple[Floats, Floats]:
    """Return the prices at which `min_service` needs the smallest orders, and those orders."""
    prices, orders = coupled.problem.prices.high.copy(), coupled.problem.orders.least[:, 0].copy()
    for rows in coupled.chunks() if coupled.problem.orders.min_service.any() else ():
        problem = coupled.problem.take(rows)
        tried = problem.prices.grid()[:, ::-1]
        least = problem.least_orders(tried)
        needed = np.where(problem.service_orders(tried) <= problem.orders.most, least, np.inf)
        best = np.arange(len(rows)), over_price_groups(np.add, needed, problem.pricing.price_group).argmin(axis=1)
        prices[rows], orders[rows] = tried[best], least[best]
    return prices, orders


def _with_gains(part: CoupledProblem, shadow_prices: Floats, prices: Floats) -> PriceChoice:
    """Return `prices` as a choice, with their gains over the current ones net of charges, ignoring `min_confidence`."""
    charged = part.charged(shadow_prices)
    return choose_all_prices(replace(charged, pricing=charged.pricing.without_min_confidence()), None, prices)


def _try_near_best(part: CoupledProblem, rows: Ints, best: _Incumbent, shadow_prices: Floats) -> None:
    """Improve these `rows` of `best` in place by an integer program. Rows with a `min_confidence` keep their price."""
    so_far, orders = take(best.decisions, rows), part.problem.orders
    allowed = either(part.problem.pricing.min_confidence == 0, part.problem.prices, AllowedPrices.only(so_far.price))
    prices, is_small = so_far.price[:, None], (part.block_sizes <= _MOST_REPRICED_ROWS)[part.block_of_row]
    if np.any(allowed.has_choice & is_small):
        prices = np.sort(np.hstack([prices, np.where(is_small[:, None], allowed.grid(GRID_PRICES // 2 + 1), prices)]))
    picked = pick_near_best(part.within(allowed), shadow_prices, so_far, prices)
    best.bound[part.block_of_row] = part.sum_by_block(picked.bound)[part.block_of_row]

    choice = so_far.choice
    if np.any(is_new := picked.price != so_far.price):
        choice = where(is_new, _with_gains(part, shadow_prices, picked.price), choice)
    # The orders in fractions are worked out again, around those in packs.
    in_packs = np.where(orders.pack_size > 0, np.clip(picked.order[:, None], orders.least, orders.most), np.nan)
    packed = replace(orders.fixed_at(in_packs), pack_size=orders.pack_size)
    part = replace(part, problem=replace(part.problem, orders=packed))
    best.keep_if_better(part, rows, fill_limits(part, choice, shadow_prices)[0], picked.uncertainty_adjustment)
