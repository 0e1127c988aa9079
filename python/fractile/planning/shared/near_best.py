"""Where packs or price points leave a gap, a mixed-integer program picks among each row's near-best candidates."""

from dataclasses import dataclass

import numpy as np

from fractile._records import concatenate, take
from fractile._types import Floats
from fractile.planning.decisions import Decisions, in_chunks
from fractile.planning.shared.candidates import Candidates
from fractile.planning.shared.program import Block
from fractile.planning.shared.sharing import Sharing

PRICES = 21
"""How many each row tries. A second look tries as many between the neighbours of the one that was picked."""
# The program stops within this share of the block's profits.
_CLOSE_ENOUGH = 2e-4
# The candidates of this many rows take some tens of megabytes.
_CHUNK_ROWS = 200


@dataclass(frozen=True)
class Picked:
    """An entry for each row."""

    price: Floats
    order: Floats
    worth_of_doubt: Floats
    """As in `Candidates`: of the picked price, less that of the price before."""
    bound: Floats
    """No plan of a block has a higher value than the sum of these, given the worth of doubt at the prices before."""


def pick_near_best(
    sharing: Sharing, shadow_prices: Floats, so_far: Decisions, prices: Floats, *, is_second_look: bool
) -> Picked:
    """`prices` has the shape (row, k), rises, and has those `so_far`. A block without a better pick keeps its plan."""
    charged, stance, limits = sharing.charged(shadow_prices), sharing.stance, sharing.limits
    all_room, parts, uses = limits.room_with_rounding, [], limits.uses
    fitting = np.divide(all_room[limits.circle_index], uses, out=np.full_like(uses, np.inf), where=uses > 0)
    most = fitting.min(axis=1)
    for rows in in_chunks(np.arange(len(sharing)), stance.family_index, _CHUNK_ROWS):
        around = so_far.order[rows] if is_second_look else None
        parts.append(Candidates.of(charged.take(rows), take(stance, rows), prices[rows], around, most[rows]))
    candidates = concatenate(parts)
    doubt_before = candidates.worth_of_doubt[
        np.arange(len(sharing)), np.argmax(prices == so_far.price[:, None], axis=1)
    ]
    bounds = sharing.bound(candidates.best_value - doubt_before, shadow_prices)
    gaps = bounds - sharing.total(so_far.value)
    shares = bounds[sharing.block_index] / sharing.sizes[sharing.block_index]
    picked = Picked(so_far.price.copy(), so_far.order.copy(), np.zeros(len(sharing)), shares)
    for rows in in_chunks(np.arange(len(sharing)), sharing.block_index, 1):
        if (gap := gaps[sharing.block_index[rows[0]]]) <= 0:
            continue
        own = take(candidates, rows)
        circles, circle_index = np.unique(limits.circle_index[rows], return_inverse=True)
        block = Block(
            candidates=own,
            family_index=np.unique(stance.family_index[rows], return_inverse=True)[1],
            is_packed=charged.orders.pack_size[rows, 0] > 0,
            circle_index=circle_index,
            uses=limits.uses[rows],
            room=all_room[circles],
            shadow_prices=shadow_prices[circles],
        )
        pick = block.pick(gap, _CLOSE_ENOUGH * np.abs(so_far.value[rows]).sum())
        # Only where every allowed price was tried does the program's bound hold for all plans.
        if np.all(charged.prices.count[rows] <= np.sum(np.diff(prices[rows]) > 0, axis=1) + 1) and not is_second_look:
            picked.bound[rows] -= min(pick.least_loss, own.least_untried_loss.min()) / len(rows)
        if pick.slots is not None and pick.orders is not None:
            chosen = np.arange(len(rows)), pick.slots
            picked.price[rows], picked.order[rows] = own.prices[chosen], pick.orders
            picked.worth_of_doubt[rows] = own.worth_of_doubt[chosen] - doubt_before[rows]
    return picked
