"""The rows that share limits, as one problem."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from fractile._records import take
from fractile._types import Floats, Ints, Mask
from fractile.planning.decisions import in_chunks
from fractile.planning.orders import Newsvendor
from fractile.planning.prices.allowed import AllowedPrices
from fractile.planning.prices.choice import Stance
from fractile.planning.shared.limits import SharedLimits


@dataclass(frozen=True)
class Sharing:
    """Rows that all have a plan, in order of family.

    Circles that a shared price ties together are a *block*, and each block can be solved by itself.
    """

    problem: Newsvendor
    stance: Stance
    limits: SharedLimits
    block_of_circle: Ints

    @classmethod
    def of(cls, problem: Newsvendor, stance: Stance, limits: SharedLimits) -> Self:
        circles, families, count = limits.circle_index, stance.family_index, len(limits.limits)
        circle_of_first = circles[np.searchsorted(families, families)]
        ties = sparse.csr_matrix((np.ones(len(circles)), (circles, circle_of_first)), shape=(count, count))
        return cls(problem, stance, limits, csgraph.connected_components(ties, directed=False)[1])

    def __len__(self) -> int:
        return len(self.limits.circle_index)

    def take(self, rows: Ints) -> Self:
        """Circles and blocks keep their numbers."""
        return type(self)(
            self.problem.take(rows), take(self.stance, rows), self.limits.take(rows), self.block_of_circle
        )

    def within(self, prices: AllowedPrices) -> Self:
        """With these prices allowed. A family that has no choice left ties nothing, so there may be more blocks."""
        is_new = ~prices.has_choice | (np.diff(self.stance.family_index, prepend=-1) != 0)
        return self.of(
            replace(self.problem, prices=prices), replace(self.stance, family_index=np.cumsum(is_new)), self.limits
        )

    def charged(self, shadow_prices: Floats) -> Newsvendor:
        return self.problem.charged(self.limits.charges(shadow_prices))

    def chunks(self) -> list[Ints]:
        """All the rows in order, in runs of whole families that bound the memory."""
        return in_chunks(np.arange(len(self)), self.stance.family_index)

    @property
    def blocks(self) -> int:
        return int(self.block_of_circle.max()) + 1

    @property
    def block_index(self) -> Ints:
        """For each row."""
        return self.block_of_circle[self.limits.circle_index]

    @property
    def sizes(self) -> Floats:
        """Each block's number of rows."""
        return self.total(np.ones(len(self)))

    def rows_of(self, blocks: Mask) -> Ints:
        return np.flatnonzero(blocks[self.block_index])

    def total(self, by_row: Floats) -> Floats:
        """For each block."""
        return np.bincount(self.block_index, by_row, self.blocks).astype(float)

    def total_of_circles(self, by_circle: Floats) -> Floats:
        return np.bincount(self.block_of_circle, by_circle, self.blocks).astype(float)

    def throughout(self, by_limit: Mask) -> Mask:
        """For each block, whether it holds for every limit. `by_limit` has the shape (circle, 2)."""
        return self.total_of_circles(np.sum(~by_limit, axis=1, dtype=float)) == 0

    def bound(self, net_values: Floats, shadow_prices: Floats) -> Floats:
        """For each block, by weak duality, from each row's best value net of its charge."""
        return self.total(net_values) + self.total_of_circles(self.limits.worth_of_room(shadow_prices))

    def has_room_for(self, orders: Floats) -> Mask:
        """For each block."""
        return self.throughout(self.limits.spare(orders) >= 0)
