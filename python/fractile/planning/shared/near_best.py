"""Where packs or price points leave a gap, a mixed-integer program picks among each row's near-best candidates."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fractile._records import concatenate, take
from fractile._types import Floats, Ints, Mask
from fractile.planning.decisions import Decisions, in_chunks
from fractile.planning.prices.families import over_families
from fractile.planning.shared.candidates import Candidates
from fractile.planning.shared.sharing import Sharing
from fractile.solvers.highs import solve_integers

PRICES = 21
"""How many each row tries. A second look tries as many between the neighbours of the one that was picked."""
# HiGHS takes up to a second or so for this many candidates. Those that lose most are left out.
_MOST_CANDIDATES = 2_500
# It stops within this share of the block's profits, or after this many nodes: a limit on time would make plans
# depend on the machine.
_CLOSE_ENOUGH, _MOST_NODES = 2e-4, 200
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
    all_room, parts = limits.spare(np.zeros(len(sharing))), []
    most = np.divide(all_room[limits.circle_index], limits.uses, out=np.inf + limits.uses, where=limits.uses > 0).min(
        axis=1
    )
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
        block = _Block(own, stance.family_index[rows], charged.orders.pack_size[rows, 0] > 0, gap)
        circles, circle_index = np.unique(limits.circle_index[rows], return_inverse=True)
        room = _Room(circle_index, limits.uses[rows], all_room[circles], shadow_prices[circles])
        pick = block.solve(room, _CLOSE_ENOUGH * np.abs(so_far.value[rows]).sum())
        if np.all(charged.prices.count[rows] <= np.sum(np.diff(prices[rows]) > 0, axis=1) + 1) and not is_second_look:
            picked.bound[rows] -= min(pick.least_loss, own.least_untried_loss.min()) / len(rows)
        if pick.slots is not None and pick.orders is not None:
            chosen = np.arange(len(rows)), pick.slots
            picked.price[rows], picked.order[rows] = own.prices[chosen], pick.orders
            picked.worth_of_doubt[rows] = own.worth_of_doubt[chosen] - doubt_before[rows]
    return picked


@dataclass(frozen=True)
class _Room:
    """As in `SharedLimits`, for one block."""

    circle_index: Ints
    uses: Floats
    room: Floats
    shadow_prices: Floats


@dataclass(frozen=True)
class _Pick:
    least_loss: float
    """No plan made of the candidates loses less."""
    slots: Ints | None = None
    """Each row's price, by its place."""
    orders: Floats | None = None


@dataclass(frozen=True)
class _Block:
    """A plan's value is the bound, less its candidates' losses, less the worth of the room that it leaves."""

    candidates: Candidates
    family_index: Ints
    is_packed: Mask
    gap: float
    """What the plan so far loses."""

    def solve(self, room: _Room, tolerance: float) -> _Pick:
        """Each family picks a price. At it a row picks one order in packs, or any mix of its orders in fractions."""
        own, (count, width) = self.candidates, self.candidates.prices.shape
        is_lone = over_families(np.add, np.ones(count), self.family_index) == 1
        places = own.undominated(is_lone & self.is_packed)
        losses = own.total_losses[places]
        most_loss = np.sort(losses)[_MOST_CANDIDATES + count :].min(initial=self.gap)
        # An order in fractions can go part of the way to a candidate that loses too much.
        price_losses = own.price_losses[places[:2]]
        kept = np.where(self.is_packed[places[0]] | (most_loss < self.gap), losses, price_losses) <= most_loss
        rows, slots, steps = (place[kept] for place in places)
        if len(np.unique(rows)) < count:
            return _Pick(most_loss)
        orders = own.orders[rows, slots, steps]

        _, firsts, families = np.unique(self.family_index, return_index=True, return_inverse=True)
        offers = np.unique(families[rows] * width + slots)
        offer_family, offer_slot = np.divmod(offers, width)
        # Each row takes as much of its candidates at a price as its family takes of that price.
        members = _marks(families, len(firsts)).T @ _marks(offer_family, len(firsts))
        member_rows, member_offers = members.nonzero()
        links = member_rows * width + offer_slot[member_offers]
        by_link = np.argsort(links)
        of_candidates = _marks(by_link[np.searchsorted(links[by_link], rows * width + slots)], len(links))
        of_offers = _marks(member_offers, len(offers)).T

        is_limit = np.isfinite(room.room)
        scale = np.where(is_limit & (room.room > 0), room.room, 1)
        circles = room.circle_index[rows]
        used = sparse.vstack(
            [
                _marks(circles, len(scale), orders * room.uses[rows, kind] / scale[circles, kind])[
                    np.flatnonzero(is_limit[:, kind])
                ]
                for kind in range(scale.shape[1])
            ]
        )
        matrix = sparse.block_array(
            [
                [of_candidates, -of_offers, None],
                [None, _marks(offer_family, len(firsts)), None],
                [used, None, sparse.eye_array(used.shape[0])],
            ]
        )
        targets = np.concatenate([np.zeros(len(links)), np.ones(len(firsts)), (room.room / scale).T[is_limit.T]])
        costs = np.concatenate(
            [
                own.losses[rows, slots, steps],
                own.price_losses[firsts[offer_family], offer_slot],
                (room.shadow_prices * scale).T[is_limit.T],
            ]
        )
        is_whole = np.concatenate([self.is_packed[rows], np.ones(len(offers), bool), np.zeros(used.shape[0], bool)])
        solved = solve_integers(costs / self.gap, matrix, targets, is_whole, tolerance / self.gap, _MOST_NODES)
        pick = _Pick(min(max(solved.bound, 0) * self.gap, most_loss))
        if solved.values is None:
            return pick
        is_offered = solved.values[len(rows) : len(rows) + len(offers)] > 0
        mixed = np.bincount(rows, solved.values[: len(rows)] * orders, count).astype(float)
        return replace(pick, slots=offer_slot[is_offered][families], orders=mixed)


def _marks(index: Ints, count: int, values: Floats | None = None) -> sparse.csr_array:
    """A matrix of `count` rows, whose column j has one entry, in the row `index[j]`."""
    entries = np.ones(len(index)) if values is None else values
    return sparse.csr_array((entries, (index, np.arange(len(index)))), shape=(count, len(index)))
