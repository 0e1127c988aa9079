"""The search for shadow prices at which the rows' own best decisions just fill their limits."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fractile._records import concatenate, map_arrays, put, take
from fractile._tasks import run_tasks
from fractile._types import Floats, Ints, Mask
from fractile.planning.decisions import in_chunks
from fractile.planning.orders import Newsvendor
from fractile.planning.prices.choice import PriceChoice, Stance, choose_prices
from fractile.planning.shared.responses import Responses, deterring_charge
from fractile.planning.shared.sharing import Sharing

# The first guess tries this many prices at each of these shares of the charge that deters any order. An order falls
# off a cliff just short of that, and beyond it only `min_service` still responds, by a higher price.
_ROUGH_PRICES = 7
_ROUGH_SHARES = np.array([0, 0.15, 0.5, 0.9, 0.998, 1, 1000])
# It then tries them this often at the shadow prices that it points to, each time for a tenth of a trial's cost.
_ROUGH_TRIALS = 3
# A limit counts as filled within this share for each row, between these bounds. Orders then make up the difference,
# which loses about its square. Each trial costs as much as a whole plan, so a large block settles for less.
_MISS_FOR_ROW, _LEAST_MISS, _MOST_MISS = 1e-5, 1e-4, 5e-3
# A miss above a limit counts only this much: orders can always be cut, but may have no use for more room.
_OVER_WEIGHT = 0.5
# Packs and price points make orders jump, and interpolation creeps towards a jump. So after a few trials every other
# one halves the interval, until the shadow prices move by less than this share.
_SMOOTH_TRIALS, _STEEPNESS, _SETTLED = 3, 8.0, 3e-3
_MOST_TRIALS = 25


@dataclass(frozen=True)
class Answers:
    """Each row's own best decision under its charge."""

    choice: PriceChoice
    order: Floats
    least_order: Floats
    """That is allowed at its price."""

    @classmethod
    def none(cls, rows: int) -> Self:
        return cls(PriceChoice.none(rows), order=np.full(rows, np.nan), least_order=np.full(rows, np.nan))


@dataclass(frozen=True)
class Trials:
    """For each block, the last of the trials that were of some kind."""

    answers: Answers
    exists: Mask
    """For each block."""

    @classmethod
    def none(cls, sharing: Sharing) -> Self:
        return cls(Answers.none(len(sharing)), np.zeros(sharing.blocks, dtype=bool))

    def enter(self, sharing: Sharing, blocks: Mask, answers: Answers) -> None:
        rows = sharing.rows_of(blocks)
        put(self.answers, rows, take(answers, rows))
        self.exists[blocks] = True


@dataclass(frozen=True)
class Found:
    shadow_prices: Floats
    """Shape (circle, 2)."""
    latest: Answers
    """The answers to those."""
    over: Trials
    under: Trials
    """The limits, on the whole. Where the orders jump past a limit, either side's prices may be the better."""
    fitting: Trials
    """At whose prices the least allowed orders fit."""

    def enter_latest(self, sharing: Sharing, blocks: Mask) -> None:
        """As the other kinds, where it is one of them."""
        limits, answers, is_priced = sharing.limits, self.latest, self.shadow_prices > 0
        spare = limits.spare(answers.order)
        is_over = sharing.total_of_circles(np.sum(self.shadow_prices * np.where(is_priced, spare, 0), axis=1)) < 0
        is_over |= ~sharing.throughout(is_priced | (spare >= 0))
        self.over.enter(sharing, blocks & is_over, answers)
        self.under.enter(sharing, blocks & ~is_over, answers)
        self.fitting.enter(sharing, blocks & sharing.has_room_for(answers.least_order), answers)


def search(sharing: Sharing, least_orders: Floats, executor: Executor | None) -> Found:
    """Each trial plans the rows at the shadow prices that the earlier ones point to."""
    limits, sizes = sharing.limits, sharing.sizes
    room, least_room = limits.room_with_rounding, limits.used_by(least_orders)
    allowed_miss = np.clip(_MISS_FOR_ROW * sizes, _LEAST_MISS, _MOST_MISS)[sharing.block_of_circle, None] * room
    found = Found(np.zeros_like(room), Answers.none(len(sharing)), *(Trials.none(sharing) for _ in range(3)))
    shadow_prices, answers = found.shadow_prices, found.latest
    responses = rough = _rough_responses(sharing, least_orders, room)
    is_open, margin, tried = sizes > 0, np.zeros_like(room), list[Responses]()
    for trial in range(_MOST_TRIALS):
        halves = trial >= _SMOOTH_TRIALS and (_MOST_TRIALS - trial) % 2 == 0
        rows, circles, before = sharing.rows_of(is_open), is_open[sharing.block_of_circle], shadow_prices.copy()
        guide = replace(take(responses, rows), steepness=_STEEPNESS if halves else 1.0)
        shadow_prices[circles] = guide.shadow_prices(limits.take(rows), np.maximum(room - margin, least_room))[circles]
        put(answers, rows, answers_to(sharing.charged(shadow_prices), sharing.stance, rows, executor))
        found.enter_latest(sharing, is_open)

        spare, spare_at_least = limits.spare(answers.order), limits.spare(answers.least_order)
        miss = np.maximum(spare, -_OVER_WEIGHT * spare)
        is_filled = np.where(shadow_prices > 0, miss <= allowed_miss + 2 * margin, spare >= 0)
        is_still = halves & (np.abs(shadow_prices - before) <= _SETTLED * before)
        has_settled = sharing.throughout(is_filled | is_still) & found.fitting.exists
        is_open &= ~np.where(sharing.throughout(is_filled), sharing.throughout(spare_at_least >= 0), has_settled)
        if not is_open.any():
            break
        # Orders cannot make up the difference where they are at their floors, so the next trial aims lower.
        margin = np.where(is_filled & (spare_at_least < 0), 2 * margin - spare_at_least, margin)
        tried.append(Responses(limits.charges(shadow_prices)[:, None], answers.order[:, None].copy()))
        known = map_arrays(lambda *columns: np.hstack(columns), *tried)
        responses = rough.through(known, keeps_shape=trial < _SMOOTH_TRIALS)
    return found


def answers_to(charged: Newsvendor, stance: Stance, rows: Ints, executor: Executor | None) -> Answers:
    tasks = [(charged.take(chunk), take(stance, chunk)) for chunk in in_chunks(rows, stance.family_index)]
    return concatenate(run_tasks("Sharing the limits", _answer_chunk, tasks, executor))


def _answer_chunk(charged: Newsvendor, stance: Stance) -> Answers:
    choice = choose_prices(charged, stance)
    priced = charged.at(choice.price[:, None])
    return Answers(choice, priced.best.order[:, 0], priced.allowed.least[:, 0])


def _rough_responses(sharing: Sharing, least_orders: Floats, room: Floats) -> Responses:
    """From a few prices, with no packs, no doubt, no returns and no families. They end at the least orders."""
    orders = sharing.problem.orders.without_packs()
    problem = replace(sharing.problem, orders=orders, nonnegative=np.ones(len(sharing), dtype=bool))
    prices, chunks = problem.prices.spread(_ROUGH_PRICES), sharing.chunks()

    def at(charges: Floats) -> Responses:
        found = concatenate([Responses.among(problem.take(rows), prices[rows], charges[rows]) for rows in chunks])
        return replace(found, orders=np.maximum(found.orders, least_orders[:, None]))

    rough = at(deterring_charge(problem, prices) * _ROUGH_SHARES)
    rough.orders[:, -1] = least_orders
    for _ in range(_ROUGH_TRIALS):
        charges = sharing.limits.charges(rough.shadow_prices(sharing.limits, room))
        rough = rough.through(at(charges[:, None]), keeps_shape=True)
    return rough
