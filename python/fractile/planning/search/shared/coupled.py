"""The rows that share limits, as one problem."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from fractile._types import Floats, Ints, Mask
from fractile.planning.problem.prices import AllowedPrices
from fractile.planning.problem.shared_limits import SharedLimits
from fractile.planning.search.problem import Problem, in_chunks


@dataclass(frozen=True)
class CoupledProblem:
    """Rows that share limits, in order of `Problem.linked`.

    Limit groups that shared or linked prices tie together are a *block*, and each block can be solved by itself.
    """

    problem: Problem
    limits: SharedLimits
    block_of_group: Ints

    @classmethod
    def of(cls, problem: Problem, limits: SharedLimits) -> Self:
        """Find the blocks, as the connected components of limit groups that share a price."""
        groups, linked, count = limits.limit_group, problem.linked, len(limits.limits)
        group_of_first = groups[np.searchsorted(linked, linked)]
        ties = sparse.csr_matrix((np.ones(len(groups)), (groups, group_of_first)), shape=(count, count))
        return cls(problem, limits, csgraph.connected_components(ties, directed=False)[1])

    def take(self, rows: Ints) -> Self:
        """Select these rows. Limit groups and blocks keep their numbers."""
        return type(self)(self.problem.take(rows), self.limits.take(rows), self.block_of_group)

    def within(self, prices: AllowedPrices) -> Self:
        """Replace the allowed prices, and find the blocks again: a price group with one price ties no limits."""
        is_new = ~prices.has_choice | (np.diff(self.problem.pricing.price_group, prepend=-1) != 0)
        pricing = replace(self.problem.pricing, price_group=np.cumsum(is_new))
        return self.of(replace(self.problem, prices=prices, pricing=pricing), self.limits)

    def charged(self, shadow_prices: Floats) -> Problem:
        """Return the rows' problem with each unit charged for the limits at these shadow prices."""
        return self.problem.charged(self.limits.charges(shadow_prices))

    def chunks(self) -> list[Ints]:
        """Split the rows, in order, into runs of whole price groups that bound the memory."""
        return in_chunks(self.problem.linked)

    @property
    def block_of_row(self) -> Ints:
        return self.block_of_group[self.limits.limit_group]

    @property
    def block_sizes(self) -> Floats:
        return self.sum_by_block(np.ones(len(self.problem)))

    def rows_in(self, blocks: Mask) -> Ints:
        """Return the indices of the rows that belong to the marked blocks."""
        return np.flatnonzero(blocks[self.block_of_row])

    def sum_by_block(self, by_row: Floats) -> Floats:
        return np.bincount(self.block_of_row, by_row, self.block_of_group.max() + 1).astype(float)

    def holds_in_block(self, by_limit: Mask) -> Mask:
        """Tell for each block whether `by_limit` is all true. Its shape is (limit group, 2): budget, capacity."""
        return np.bincount(self.block_of_group, np.sum(~by_limit, axis=1)) == 0

    def dual_bound(self, net_values: Floats, shadow_prices: Floats) -> Floats:
        """Return a weak-duality bound on each block's value: its rows' best `net_values`, plus its room's worth."""
        room_values = np.bincount(self.block_of_group, self.limits.value_of_room(shadow_prices))
        return self.sum_by_block(net_values) + room_values

    def has_room_for(self, orders: Floats) -> Mask:
        """Tell for each block whether these orders fit all its limits."""
        return self.holds_in_block(self.limits.spare(orders) >= 0)
