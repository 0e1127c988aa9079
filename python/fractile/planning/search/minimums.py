"""Orders that a supplier would accept: nothing, or at least `moq` units and `min_order_value` in money.

The rows are first decided without the minimums. Each basket that falls short is then settled by a small integer
program, which tops it up with what loses least or puts it off. Its orders are fixed, and the rest is decided again.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self

import numpy as np
from scipy import sparse

from fractile._records import concatenate, put, take
from fractile._types import Floats, Ints, Mask
from fractile.planning.problem.numerics import ROUNDING, TINY
from fractile.planning.problem.orders import down_to_packs, up_to_packs
from fractile.planning.problem.price_groups import any_in_price_group, shares_price
from fractile.planning.problem.prices import GRID_PRICES
from fractile.planning.problem.shared_limits import SharedLimits
from fractile.planning.problem.suppliers import Suppliers
from fractile.planning.search.decisions import Decisions
from fractile.planning.search.problem import Problem, in_chunks
from fractile.solvers.highs import solve_integers

Decide = Callable[[Problem], tuple[Decisions, dict[str, Floats]]]

# Orders are tried at this many steps to each side of the best so far. The last spans all useful orders, and each before
# it is this factor shorter, though never less than one more pack. Each further round is finer by the third number.
_STEPS, _STEP_FACTOR, _ZOOM, _ROUNDS = 12, 1.6, 8, 3
# Up to this many rows under a budget or a capacity are settled in one program. Among more, each basket pays the
# limits' shadow prices instead.
_JOINT_ROWS = 40
# The candidates of this many rows take some tens of megabytes.
_CHUNK_ROWS = 200
# A program has at most this many larger orders, and stops after this many nodes or within this share of the losses.
_MOST_CANDIDATES, _MOST_NODES, _CLOSE_ENOUGH = 2_500, 500, 1e-7
# Orders in fractions stay this share inside a minimum or a limit, which is more than the solver's tolerance.
_INSIDE = 1e-8


class Settlement(IntEnum):
    """What `min_order_value` did to a row's basket."""

    NONE, TOPPED_UP, PUT_OFF, NOT_MET = range(4)


def decide_with_minimums(
    problem: Problem, suppliers: Suppliers, shared: SharedLimits | None, decide: Decide
) -> tuple[Decisions, dict[str, Floats]]:
    """Return what `decide` does, with orders that meet the minimums. Under `shared` limits it always gets all rows."""
    moq = problem.orders.moq[:, 0]
    # A row by itself keeps to its `moq`, but shadow prices need orders that fall without jumps.
    relaxed = replace(problem, orders=replace(problem.orders, moq=0 * problem.orders.moq)) if shared else problem
    decided, columns = decide(relaxed)
    wanted, settled, was_short = decided.order.copy(), np.full(len(problem), np.nan), np.zeros(len(problem), dtype=bool)
    while True:
        is_short = suppliers.fall_short(decided.order) & np.isnan(settled)
        is_small = (decided.order > 0) & (decided.order < moq) & np.isnan(settled)
        if not np.any(is_open := is_short | (suppliers.total(is_small) > 0)):
            break
        is_joint = shared is not None and len(problem) <= _JOINT_ROWS
        rows, was_short = np.flatnonzero(is_open | is_joint), was_short | is_short
        charged = problem.charged(decided.charge * (not is_joint))
        room = None
        if shared:
            floors = np.where(np.isnan(settled), problem.least_orders(decided.price[:, None])[:, 0], settled)
            floors[rows] = 0
            room = _Room(shared.take(rows), shared.spare(floors))
        settled[rows] = _settle(charged.take(rows), take(decided, rows), take(suppliers, rows), room, is_joint=is_joint)
        relaxed = replace(relaxed, orders=relaxed.orders.fixed_at(settled[:, None]))
        rows = np.flatnonzero(any_in_price_group(is_open, problem.pricing.price_group) | (shared is not None))
        put(decided, rows, decide(relaxed.take(rows))[0])
        columns |= {"profit_gap": np.nan * columns["profit_gap"]} if shared else {}
    is_put_off = (suppliers.minimum > 0) & (suppliers.total(decided.order) == 0) & (suppliers.total(wanted) > 0)
    outcomes = [suppliers.fall_short(decided.order), is_put_off, was_short]
    settlement = np.select(outcomes, [Settlement.NOT_MET, Settlement.PUT_OFF, Settlement.TOPPED_UP])
    return replace(decided, settlement=1.0 * settlement, wanted_order=wanted), columns


@dataclass(frozen=True)
class _Room:
    """The shared limits of the rows to settle, and what the other rows leave of each, of shape (limit group, 2)."""

    limits: SharedLimits
    spare: Floats


@dataclass(frozen=True)
class _Candidates:
    """Rising orders for each row, of which the first is nothing. A loss is infinite for a repeat, or if not allowed."""

    orders: Floats
    losses: Floats

    @classmethod
    def around(cls, problem: Problem, price: Floats, centre: Floats, top: Floats, zoom: float) -> Self:
        """Value orders around `centre` and up to `top`. A price that nothing else holds is the best for each order."""
        allowed, pricing, prices = problem.orders, problem.pricing, price[:, None]
        is_free = problem.prices.has_choice & (pricing.min_confidence == 0) & ~shares_price(pricing.price_group)
        if is_free.any():
            prices = np.hstack([prices, np.where(is_free[:, None], problem.prices.grid(GRID_PRICES // 2 + 1), prices)])
        least = problem.least_orders(prices)
        low = np.minimum(np.maximum(least.min(axis=1, keepdims=True), np.maximum(allowed.moq, allowed.pack_size)), top)
        steps = np.arange(1, _STEPS + 1)
        reach = down_to_packs((top - low) / zoom * _STEP_FACTOR ** (steps - _STEPS), allowed.pack_size)
        reach = np.maximum(steps * allowed.pack_size, reach)
        near = np.clip(centre, low, top) + np.hstack([-reach[:, ::-1], 0 * low, reach])
        near = np.clip(down_to_packs(near, allowed.pack_size), low, top)
        orders = np.hstack([0 * low, low, near, top])
        tried = orders.T[..., None] + 0 * prices
        values = problem.valuation.outcomes(prices, tried, problem.charge).value
        values = np.where(tried >= least * (1 - ROUNDING), values, -np.inf).max(axis=2).T
        losses = values.max(axis=1, keepdims=True) - values
        losses[:, 1:][np.diff(orders) == 0] = np.inf
        return cls(orders, losses)


def _settle(problem: Problem, so_far: Decisions, suppliers: Suppliers, room: _Room | None, *, is_joint: bool) -> Floats:
    """Return the orders of whole baskets that lose least, among those that meet the minimums and fit the `room`."""
    allowed, prices = problem.orders, so_far.price[:, None]
    least, is_packed = problem.least_orders(prices), allowed.pack_size[:, 0] > 0
    alone = np.divide(suppliers.minimum, suppliers.cost, out=np.zeros(len(problem)), where=suppliers.cost > 0)
    top = np.maximum(
        up_to_packs(alone[:, None] * (1 + 2 * _INSIDE * ~is_packed[:, None]), allowed.pack_size), allowed.moq
    )
    top = np.minimum(np.maximum(top, problem.best_orders(prices).order), allowed.most)
    # Rows with only a `moq` are tied by nothing but the room, so many are settled at a time.
    labels = np.where(suppliers.minimum > 0, suppliers.basket, -1 - np.arange(len(problem)) // _CHUNK_ROWS)
    parts, orders = in_chunks(labels * (not is_joint), 1), so_far.order.copy()
    # Each program may use what the ones before it have left, but not what those after it need.
    taken = least[:, 0].copy()
    for round_number in range(_ROUNDS):
        rows = np.concatenate(parts)
        chunks = [rows[chunk] for chunk in in_chunks(np.arange(len(rows)), _CHUNK_ROWS)]
        found = [
            _Candidates.around(problem.take(own), so_far.price[own], orders[own, None], top[own], _ZOOM**round_number)
            for own in chunks
        ]
        candidates, places, unfinished = concatenate(found), np.empty(len(problem), dtype=np.int64), []
        places[rows] = np.arange(len(rows))
        for own in parts:
            taken[own] = 0
            own_room = room and _Room(room.limits.take(own), room.spare - room.limits.used_by(taken))
            listed, basket = take(candidates, places[own]), take(suppliers, own)
            # Where the user's other limits rule a minimum out, the orders stay short of it, and are flagged.
            for minimum in (basket.minimum, 0 * basket.minimum):
                picked = _pick(listed, replace(basket, minimum=minimum), is_packed[own], own_room)
                if picked is not None:
                    break
            orders[own] = taken[own] = least[own, 0] if picked is None else picked
            has_gaps = np.diff(listed.orders[:, 1:]).max(axis=1) > allowed.pack_size[own, 0] * (1 + ROUNDING)
            if np.any(has_gaps & (basket.minimum > 0) | has_gaps & is_joint) and (orders[own].any() or is_joint):
                unfinished.append(own)
        if not (parts := unfinished):
            break
    return orders


def _pick(candidates: _Candidates, suppliers: Suppliers, is_packed: Mask, room: _Room | None) -> Floats | None:
    """Solve the program, in which each basket is ordered or not and each of its rows then picks an order.

    A row without packs may mix its orders, unless that would fall short of its `moq`. Return None if nothing fits.
    """
    firsts, basket = np.unique(suppliers.basket, return_index=True, return_inverse=True)[1:]
    count, minimum, put_off = (
        len(basket),
        suppliers.minimum[firsts],
        np.bincount(basket, candidates.losses[:, 0] + suppliers.delay_cost).astype(float),
    )
    row, slot = _shortlist(candidates, suppliers, None if room else put_off[basket])
    orders, losses = candidates.orders[row, slot], candidates.losses[row, slot]
    margin, columns = _INSIDE * (not is_packed.all()) - ROUNDING / 10, np.arange(len(row))

    def summed(index: Ints, values: Floats, size: int) -> sparse.csr_array:
        return sparse.csr_array((values, (index, np.arange(len(index)))), shape=(size, len(index)))

    # The variables are the candidates, the baskets, each basket's surplus, and what is left of each limit.
    shares = orders * suppliers.cost[row] / np.where(minimum > 0, minimum, np.inf)[basket[row]]
    # Whole packs may meet a minimum exactly, even beside fractions.
    shares *= 1 + _INSIDE * (is_packed[row] & ~is_packed.all())
    must = sparse.eye_array(len(firsts), format="csr")[np.flatnonzero(np.isinf(put_off))]
    blocks = [
        [summed(row, np.ones(len(row)), count), -summed(basket, np.ones(count), len(firsts)).T, None],
        [
            summed(basket[row], shares, len(firsts)),
            sparse.diags_array(-(1 + margin) * (minimum > 0)),
            sparse.diags_array(-np.bincount(basket[row], shares, len(firsts)).astype(float)),
        ],
        [None, must, None],
    ]
    targets = [np.zeros(count + len(firsts)), np.ones(must.shape[0])]
    if room:
        groups, group = np.unique(room.limits.limit_group, return_inverse=True)
        spare = np.maximum(room.spare[groups].T.ravel(), 0)
        scale, limited = np.where(np.isfinite(spare) & (spare > 0), spare, 1), np.flatnonzero(np.isfinite(spare))
        used = sparse.vstack([summed(group[row], orders * use[row], len(groups)) for use in room.limits.uses.T])
        used = sparse.csr_array(sparse.diags_array(1 / scale) @ used)[limited]
        blocks = [*([*block, None] for block in blocks), [used, None, None, sparse.eye_array(len(limited))]]
        targets.append((spare / scale)[limited] * (1 - max(margin, 0)))
    matrix = sparse.block_array(blocks)
    costs, is_whole = np.zeros(matrix.shape[1]), np.zeros(matrix.shape[1], dtype=bool)
    costs[columns], costs[len(row) :][: len(firsts)] = losses, -np.nan_to_num(put_off, posinf=0)
    is_whole[columns], is_whole[len(row) :][: len(firsts)] = is_packed[row] | (slot == 0), True
    size = max(np.abs(costs[len(row) :]).max(), np.median(losses), TINY)
    solved = solve_integers(costs / size, matrix, np.concatenate(targets), is_whole, _CLOSE_ENOUGH, _MOST_NODES)
    if solved.values is None:
        return None
    mixed = np.bincount(row, solved.values[columns] * orders, count).astype(float)
    is_nothing = np.bincount(row, solved.values[columns] * (slot > 0), count) < 0.5
    return np.where(is_nothing, 0, np.clip(mixed, candidates.orders[:, 1], candidates.orders[:, -1]))


def _shortlist(candidates: _Candidates, suppliers: Suppliers, most_loss: Floats | None) -> tuple[Ints, Ints]:
    """Return the rows and slots of the candidates that enter a program.

    With no room to make, an order below a row's best is of no use, and nor is one that loses more than `most_loss`.
    """
    orders, losses = candidates.orders, candidates.losses
    added = orders - np.take_along_axis(orders, losses.argmin(axis=1)[:, None], axis=1)
    is_kept = np.isfinite(losses)
    if most_loss is not None:
        # An order in fractions can go part of the way to the first candidate that loses too much.
        before = np.maximum.accumulate(np.where(is_kept & (added > 0), losses, 0), axis=1)
        is_kept &= (added >= 0) & (np.minimum(np.roll(before, 1, axis=1) * (added > 0), losses) <= most_loss[:, None])
    is_larger = is_kept & (added > 0) & (orders < orders[:, -1:])
    loss_for_money = np.where(is_larger, losses, 0) / np.maximum(added * suppliers.cost[:, None], ROUNDING)
    is_kept &= loss_for_money <= np.sort(loss_for_money[is_larger])[_MOST_CANDIDATES:].min(initial=np.inf)
    row, slot = np.nonzero(is_kept)
    return row, slot
