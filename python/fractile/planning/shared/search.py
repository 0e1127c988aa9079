"""The search for shadow prices at which the rows' own best decisions just fill their limits."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fractile._records import concatenate, map_arrays, put, take
from fractile._types import Floats, Mask
from fractile.planning.decisions import Decisions, decide
from fractile.planning.prices.families import over_families
from fractile.planning.shared.responses import Responses, deterring_charge
from fractile.planning.shared.sharing import Sharing

# The first guess tries this many prices at each of these shares of the charge that deters any order.
# An order falls off a cliff just short of that, and beyond it only `min_service` still responds, by a higher price.
_ROUGH_PRICES = 7
_ROUGH_SHARES = np.array([0, 0.06, 0.2, 0.4, 0.7, 0.95, 0.998, 1, 1000])
# A limit counts as filled within this share for each row, between these bounds. Orders then make up the difference,
# which loses about its square. Each trial costs as much as a whole plan, so a large block settles for less.
_MISS_FOR_ROW, _LEAST_MISS, _MOST_MISS = 1e-5, 1e-4, 5e-3
# Packs and price points make orders jump, and interpolation creeps towards a jump. So after a few trials every other
# one halves the interval, until the shadow prices move by less than this share.
_SMOOTH_TRIALS, _STEEPNESS, _SETTLED = 3, 8.0, 3e-3
_MOST_TRIALS = 25
# A family's earlier orders came with its other rows' earlier charges, so only this many are remembered.
_FAMILY_MEMORY = 4


@dataclass(frozen=True)
class Trials:
    """For each block, the last of the trials that were of some kind."""

    decisions: Decisions
    exists: Mask
    """For each block."""

    @classmethod
    def none(cls, sharing: Sharing) -> Self:
        return cls(Decisions.none(len(sharing)), np.zeros(sharing.blocks, dtype=bool))

    def enter(self, sharing: Sharing, blocks: Mask, decisions: Decisions) -> None:
        rows = sharing.rows_of(blocks)
        put(self.decisions, rows, take(decisions, rows))
        self.exists[blocks] = True


@dataclass(frozen=True)
class Found:
    shadow_prices: Floats
    """Shape (circle, 2)."""
    latest: Trials
    """Each row's own best at those."""
    over: Trials
    under: Trials
    """The limits, on the whole. Where the orders jump past a limit, either side's prices may be the better."""
    fitting: Trials
    """At whose prices the least allowed orders fit."""


def search(sharing: Sharing, least_orders: Floats, executor: Executor | None) -> Found:
    """Each trial plans the rows at the shadow prices that the earlier ones point to."""
    limits, rough = sharing.limits, _rough_responses(sharing, least_orders)
    found = Found(np.zeros_like(limits.room), *(Trials.none(sharing) for _ in range(4)))
    sizes = sharing.total(np.ones(len(sharing)))
    allowed_miss = np.clip(_MISS_FOR_ROW * sizes, _LEAST_MISS, _MOST_MISS)[sharing.block_of_circle, None] * limits.room
    is_open, margin, responses, tried = sizes > 0, np.zeros_like(limits.room), rough, list[Responses]()
    for trial in range(_MOST_TRIALS):
        halves = trial >= _SMOOTH_TRIALS and (_MOST_TRIALS - trial) % 2 == 0
        rows, circles, before = sharing.rows_of(is_open), is_open[sharing.block_of_circle], found.shadow_prices.copy()
        guide = replace(take(responses, rows), steepness=_STEEPNESS if halves else 1.0)
        aim = np.maximum(limits.spare(np.zeros(len(sharing))) - margin, limits.used_by(least_orders))
        found.shadow_prices[circles] = guide.shadow_prices(limits.take(rows), aim)[circles]
        charged = sharing.charged(found.shadow_prices)
        found.latest.enter(sharing, is_open, decide(charged, sharing.stance, is_open[sharing.block_index], executor))

        decisions = found.latest.decisions
        spare, spare_at_least = limits.spare(decisions.order), limits.spare(_least_at(sharing, decisions.price))
        is_over = sharing.total_of_circles(_worth(found.shadow_prices, spare)) < 0
        is_over |= ~sharing.throughout((spare >= 0) | (found.shadow_prices > 0))
        fits = sharing.throughout(spare_at_least >= 0)
        for kind, blocks in ((found.over, is_over), (found.under, ~is_over), (found.fitting, fits)):
            kind.enter(sharing, is_open & blocks, decisions)

        is_filled = np.where(found.shadow_prices > 0, np.abs(spare) <= allowed_miss + 2 * margin, spare >= 0)
        is_still = halves & (np.abs(found.shadow_prices - before) <= _SETTLED * before)
        is_near, has_settled = sharing.throughout(is_filled), sharing.throughout(is_filled | is_still)
        is_open &= ~np.where(is_near, fits, has_settled & found.fitting.exists)
        if not is_open.any():
            break
        # Orders cannot make up the difference where they are at their floors, so the next trial aims lower.
        margin = np.where(is_filled & (spare_at_least < 0), 2 * margin - spare_at_least, margin)
        tried.append(Responses(charged.costs.charge, decisions.order[:, None].copy()))
        responses = rough.through(_remembered(sharing, tried), keeps_shape=trial < _SMOOTH_TRIALS)
    return found


def _worth(shadow_prices: Floats, spare: Floats) -> Floats:
    return np.sum(shadow_prices * np.where(shadow_prices > 0, spare, 0), axis=1)


def _least_at(sharing: Sharing, prices: Floats) -> Floats:
    return sharing.problem.at(prices[:, None]).allowed.least[:, 0]


def _rough_responses(sharing: Sharing, least_orders: Floats) -> Responses:
    """From a few prices, with no packs, no doubt, no returns and no families. They end at the least orders."""
    parts = []
    for rows in sharing.chunks():
        problem = sharing.problem.take(rows)
        in_fractions = replace(problem.orders, pack_size=0 * problem.orders.pack_size)
        problem = replace(problem, orders=in_fractions, nonnegative=np.ones(len(rows), dtype=bool))
        prices = problem.prices.spread(_ROUGH_PRICES)
        parts.append(Responses.among(problem, prices, deterring_charge(problem, prices) * _ROUGH_SHARES))
    rough = concatenate(parts)
    rough.orders[:, -1] = least_orders
    return replace(rough, orders=np.maximum(rough.orders, least_orders[:, None]))


def _remembered(sharing: Sharing, tried: list[Responses]) -> Responses:
    known = map_arrays(lambda *columns: np.hstack(columns), *tried)
    circles, families = 1.0 * sharing.limits.circle_index, sharing.stance.family_index
    spans_circles = over_families(np.minimum, circles, families) < over_families(np.maximum, circles, families)
    for knots in (known.charges, known.orders):
        knots[spans_circles, :-_FAMILY_MEMORY] = knots[spans_circles, -1:]
    return known
