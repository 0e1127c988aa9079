"""One block's mixed-integer program. Each price group picks a price, and at it each row picks an order.

A plan's value is the bound, less its candidates' losses, less the worth of the room that it leaves. So the variables
are the candidates, the *offers* (a price group's prices), and the share of each limit that is left.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fractile._types import Floats, Ints, Mask
from fractile.planning.problem.price_groups import shares_price
from fractile.planning.search.shared.candidates import Candidates
from fractile.solvers.highs import solve_integers

# HiGHS takes up to a second or so for this many candidates, beyond one for each row. Those that lose most are left out.
_MOST_CANDIDATES = 2_500
# It stops after this many nodes: a limit on time would make plans depend on the machine.
_MOST_NODES = 200


@dataclass(frozen=True)
class Pick:
    """The plan that the program picked, and the bound that it proved."""

    least_loss: float
    """No plan made of the candidates loses less."""
    slots: Ints | None = None
    """Each row's price, by its place among the candidates'. None if no plan was found."""
    orders: Floats | None = None


@dataclass(frozen=True)
class _Shortlist:
    """The candidates that enter the program."""

    row: Ints
    slot: Ints
    order: Floats
    loss: Floats
    """Against the best order at its price."""
    least_left_out: float
    """No plan with any other candidate loses less."""


@dataclass(frozen=True)
class Block:
    """The candidates and limits of one block. Price groups and limit groups count from zero."""

    candidates: Candidates
    price_group: Ints
    is_packed: Mask
    """Any other row may mix its orders at one price."""
    limit_group: Ints
    uses: Floats
    room: Floats
    shadow_prices: Floats
    """These four are as in `SharedLimits`."""

    def pick(self, gap: float, tolerance: float) -> Pick:
        """Solve the program to within `tolerance`. `gap` is what the best plan so far loses against the dual bound."""
        listed, count = self._shortlist(gap), len(self.is_packed)
        if len(np.unique(listed.row)) < count:
            return Pick(listed.least_left_out)
        offers = np.unique(np.column_stack([self.price_group[listed.row], listed.slot]), axis=0)
        offer_group, offer_slot = offers.T
        one_price_each = _incidence(offer_group, int(self.price_group.max()) + 1)
        of_candidates, of_offers = self._links(listed, one_price_each, offer_slot)
        used, room, worth_of_room = self._limits(listed)
        matrix = sparse.block_array(
            [[of_candidates, -of_offers, None], [None, one_price_each, None], [used, None, sparse.eye_array(len(room))]]
        )
        targets = np.concatenate([np.zeros(of_offers.shape[0]), np.ones(one_price_each.shape[0]), room])
        price_losses = self.candidates.price_losses[np.searchsorted(self.price_group, offer_group), offer_slot]
        costs = np.concatenate([listed.loss, price_losses, worth_of_room])
        is_whole = np.concatenate([self.is_packed[listed.row], np.ones(len(offers), bool), np.zeros(len(room), bool)])

        solved = solve_integers(costs / gap, matrix, targets, is_whole, tolerance / gap, _MOST_NODES)
        least_loss = min(max(solved.bound, 0) * gap, listed.least_left_out)
        if solved.values is None:
            return Pick(least_loss)
        shares, is_offered, _ = np.split(solved.values, np.cumsum([len(listed.row), len(offers)]))
        orders = np.bincount(listed.row, shares * listed.order, count).astype(float)
        return Pick(least_loss, offer_slot[is_offered > 0][self.price_group], orders)

    def _shortlist(self, gap: float) -> _Shortlist:
        """Keep the candidates that lose less than `gap`, since no other can be in a better plan."""
        own, count = self.candidates, len(self.is_packed)
        row, slot, step = own.undominated(~shares_price(self.price_group) & self.is_packed)
        losses = own.total_losses[row, slot, step]
        most_loss = float(np.sort(losses)[_MOST_CANDIDATES + count :].min(initial=gap))
        # An order in fractions can go part of the way to a candidate that loses too much.
        kept = np.where(self.is_packed[row] | (most_loss < gap), losses, own.price_losses[row, slot]) <= most_loss
        places = row[kept], slot[kept], step[kept]
        return _Shortlist(row[kept], slot[kept], own.orders[places], own.losses[places], most_loss)

    def _links(
        self, listed: _Shortlist, offers_of_groups: sparse.csr_array, offer_slot: Ints
    ) -> tuple[sparse.sparray, sparse.sparray]:
        """Return the candidates' and the offers' matrices in: a row's candidate shares at a price sum to its offer."""
        rows, offers = offers_of_groups[self.price_group].nonzero()
        width = self.candidates.prices.shape[1]
        keys = rows * width + offer_slot[offers]
        by_key = np.argsort(keys)
        equations = by_key[np.searchsorted(keys[by_key], listed.row * width + listed.slot)]
        return _incidence(equations, len(keys)), _incidence(offers, len(offer_slot)).T

    def _limits(self, listed: _Shortlist) -> tuple[sparse.sparray, Floats, Floats]:
        """Return what the candidates take of each limit that is set, its room, and its worth, in units of the room."""
        is_set, groups = np.isfinite(self.room), self.limit_group[listed.row]
        scale = np.where(is_set & (self.room > 0), self.room, 1)
        shares = listed.order[:, None] * self.uses[listed.row] / scale[groups]
        used = sparse.vstack([_incidence(groups, len(scale), of_kind) for of_kind in shares.T], format="csr")
        room, worth = ((values.T)[is_set.T] for values in (self.room / scale, self.shadow_prices * scale))
        return used[np.flatnonzero(is_set.T)], room, worth


def _incidence(index: Ints, count: int, values: Floats | None = None) -> sparse.csr_array:
    """Return a matrix of `count` rows whose column j has one entry, in the row `index[j]`."""
    entries = np.ones(len(index)) if values is None else values
    return sparse.csr_array((entries, (index, np.arange(len(index)))), shape=(count, len(index)))
