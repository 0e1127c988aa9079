"""The dynamic program over the stock: its tables, and what comes of it. The loops are in `rust/core/src/stock`."""

from dataclasses import dataclass, replace

import numpy as np

from fractile import _core
from fractile._levels import cell_widths
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import Safeguards
from fractile.planning.orders import Newsvendor, Priced
from fractile.planning.service import stock_for_service

# The lattice has about this many steps to a standard deviation of demand. Orders are not held to it, so its error
# goes with the step's square.
_STEPS_FOR_DEVIATION = 6
# A normal distribution has these levels a standard deviation to each side of its mean.
_SPREAD_LEVELS = (0.16, 0.84)
# It first reaches this factor above what the period would stock by itself, in at least this many steps.
_HEADROOM, _LEAST_STEPS = 1.5, 48
# Demand without noise would otherwise ask for steps of nothing. The core makes them coarser as it must.
_MOST_STEPS = 4096
# A leftover is worth less than its cost by at least this share of the price, or no order would be too large.
_LEAST_WASTE = 1e-6


def with_worth_of_leftovers(problem: Newsvendor, worth: Floats) -> Newsvendor:
    """One period's problem, in which a leftover fetches this worth, of shape (row, 1), less its holding cost."""
    costs, most = problem.costs, problem.costs.cost - _LEAST_WASTE * problem.prices.high[:, None]
    return replace(problem, costs=replace(costs, salvage=np.minimum(worth - costs.holding_cost, most)))


@dataclass(frozen=True)
class Lattice:
    """The stocks at which each row's values are held."""

    step: Floats
    top: Floats
    """A first guess, which the core doubles until it is enough."""


def lattice_for(alone: Priced, problem: Newsvendor) -> Lattice:
    """`alone` has each row at the price that it would take by itself."""
    orders = problem.orders
    low, high = (alone.demand.tails(np.full(alone.prices.shape, level)).quantile for level in _SPREAD_LEVELS)
    top = _HEADROOM * (np.maximum(np.maximum(alone.best.order, high), orders.least) + 2 * orders.pack_size)
    top = np.where(top > 0, top, 1)[:, 0]
    step = np.clip((high - low)[:, 0] / 2 / _STEPS_FOR_DEVIATION, top / _MOST_STEPS, top / _LEAST_STEPS)
    # With a power of two, whole numbers are nodes or nodes are whole numbers, as demand in counts needs.
    return Lattice(np.maximum(2 ** np.log2(step).round(), orders.is_counted), top)


@dataclass(frozen=True)
class Expected:
    """For each row, the means that `Expected` in the core describes."""

    price: Floats
    order: Floats
    demand: Floats
    profit: Floats
    in_stock: Floats
    closing_stock: Floats
    worth_of_unit: Floats


@dataclass(frozen=True)
class _Periods:
    """As `Period` in the core describes them, for each row; from `offsets` on, as `Chain` does, for each chain."""

    prices: Floats
    means: Floats
    bonuses: Floats
    floors: Floats
    levels: Floats
    quantiles: Floats
    cost: Floats
    shortage_cost: Floats
    holding_cost: Floats
    loses_sale: bool
    least: Floats
    most: Floats
    pack_size: Floats
    min_service: Floats
    is_counted: Mask
    step: Floats
    top: Floats
    offsets: Ints
    on_hand: Floats
    salvage: Floats


def _within_mean(priced: Priced) -> Floats:
    """The quantiles. Cutting a slow seller's off at zero raises their mean, which would sell more than is demanded."""
    paths, mean = priced.paths, np.maximum(priced.demand.mean, 0)
    of_paths = paths.quantiles @ cell_widths(paths.levels)
    is_too_high = priced.problem.nonnegative[:, None] & (of_paths > mean)
    if priced.problem.safeguards is Safeguards.ALL:
        # Where most periods have sales, the excess lies in a heavy upper tail, which must not shrink the order.
        median = paths.quantiles[..., np.searchsorted(paths.levels, 0.5)]
        is_too_high &= np.where(priced.problem.orders.is_counted[:, None], median.round(), median) == 0
    return paths.quantiles * np.divide(mean, of_paths, out=np.ones_like(mean), where=is_too_high)[..., None]


def best_policy(priced: Priced, starts: Ints, lattice: Lattice, bonuses: Floats) -> Expected:
    """Each row may take any of its prices, and takes the first of equals. `bonuses` sway the choice."""
    costs, orders, prices = priced.problem.costs, priced.problem.orders, priced.prices
    offsets = np.append(starts, len(prices))
    floors = stock_for_service(priced.demand, orders.min_service, orders.is_counted)
    is_repeat = np.any(np.tril(prices[:, :, None] == prices[:, None, :], -1), axis=2)
    periods = _Periods(
        prices=np.ascontiguousarray(prices),
        means=np.ascontiguousarray(np.maximum(priced.demand.mean, 0)),
        bonuses=np.ascontiguousarray(np.where(is_repeat, -np.inf, bonuses)),
        floors=np.ascontiguousarray(np.where(orders.is_counted[:, None], np.ceil(floors), floors)),
        levels=priced.paths.levels,
        quantiles=np.ascontiguousarray(_within_mean(priced)).reshape(len(prices), -1),
        cost=costs.cost.ravel(),
        shortage_cost=costs.shortage_cost.ravel(),
        holding_cost=costs.holding_cost.ravel(),
        loses_sale=costs.loses_sale,
        least=orders.least.ravel(),
        most=orders.most.ravel(),
        pack_size=orders.pack_size.ravel(),
        min_service=orders.min_service.ravel(),
        is_counted=orders.is_counted,
        offsets=offsets,
        on_hand=orders.on_hand[starts, 0],
        salvage=costs.salvage[offsets[1:] - 1, 0],
        step=lattice.step,
        top=lattice.top,
    )
    return Expected(*_core.plan_stock(periods).T)
