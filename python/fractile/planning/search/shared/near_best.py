"""Where packs or price points leave a gap, a mixed-integer program picks among each row's near-best candidates."""

from dataclasses import dataclass

import numpy as np

from fractile._records import concatenate, take
from fractile._types import Floats
from fractile.planning.search.decisions import Decisions
from fractile.planning.search.problem import in_chunks
from fractile.planning.search.shared.candidates import Candidates
from fractile.planning.search.shared.coupled import CoupledProblem
from fractile.planning.search.shared.program import Block

# The program stops within this share of the block's profits.
_CLOSE_ENOUGH = 2e-4
# The candidates of this many rows take some tens of megabytes.
_CHUNK_ROWS = 200


@dataclass(frozen=True)
class Picked:
    """Each row's price and order from the program."""

    price: Floats
    order: Floats
    uncertainty_adjustment: Floats
    """The adjustment of the picked price, less that of the price before."""
    bound: Floats
    """No plan of a block has a higher value than the sum of these, with the adjustments of the prices before."""


def pick_near_best(coupled: CoupledProblem, shadow_prices: Floats, so_far: Decisions, prices: Floats) -> Picked:
    """Try to beat each block's plan `so_far`, by an integer program over `prices` (row, k) and near-best orders."""
    charged, limits, pricing = coupled.charged(shadow_prices), coupled.limits, coupled.problem.pricing
    all_room, uses = limits.room_with_rounding, limits.uses
    most = np.divide(all_room[limits.limit_group], uses, out=np.full_like(uses, np.inf), where=uses > 0).min(axis=1)
    chunks = in_chunks(pricing.price_group, _CHUNK_ROWS)
    candidates = concatenate([Candidates.of(charged.take(rows), prices[rows], most[rows]) for rows in chunks])
    slots_so_far = np.argmax(prices == so_far.price[:, None], axis=1)
    before = candidates.uncertainty_adjustment[np.arange(len(prices)), slots_so_far]
    bounds = coupled.dual_bound(candidates.best_value - before, shadow_prices)
    gaps = bounds - coupled.sum_by_block(so_far.value)
    shares = bounds[coupled.block_of_row] / coupled.block_sizes[coupled.block_of_row]
    picked = Picked(so_far.price.copy(), so_far.order.copy(), np.zeros(len(prices)), shares)
    for rows in in_chunks(coupled.block_of_row, 1):
        if (gap := gaps[coupled.block_of_row[rows[0]]]) <= 0:
            continue
        own = take(candidates, rows)
        groups, limit_group = np.unique(limits.limit_group[rows], return_inverse=True)
        block = Block(
            candidates=own,
            price_group=np.unique(pricing.price_group[rows], return_inverse=True)[1],
            is_packed=charged.orders.pack_size[rows, 0] > 0,
            limit_group=limit_group,
            uses=limits.uses[rows],
            room=all_room[groups],
            shadow_prices=shadow_prices[groups],
        )
        pick = block.pick(gap, _CLOSE_ENOUGH * np.abs(so_far.value[rows]).sum())
        # Only where every allowed price was tried does the program's bound hold for all plans.
        if np.all(charged.prices.count[rows] <= np.sum(np.diff(prices[rows]) > 0, axis=1) + 1):
            picked.bound[rows] -= min(pick.least_loss, own.least_untried_loss.min()) / len(rows)
        if pick.slots is not None and pick.orders is not None:
            chosen = np.arange(len(rows)), pick.slots
            picked.price[rows], picked.order[rows] = own.prices[chosen], pick.orders
            picked.uncertainty_adjustment[rows] = own.uncertainty_adjustment[chosen] - before[rows]
    return picked
