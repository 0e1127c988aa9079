"""Which groups form a pool."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.solvers.problem import Data


@dataclass(frozen=True)
class Pools:
    """Runs of consecutive groups. Without pooling, each group is a pool of its own."""

    labels: Ints
    """For each group, a number that rises from one pool to the next."""

    @cached_property
    def first_groups(self) -> Ints:
        return np.flatnonzero(np.diff(self.labels, prepend=-1))

    @cached_property
    def index(self) -> Ints:
        """Each group's pool, counted from 0 without gaps."""
        return np.cumsum(np.diff(self.labels, prepend=self.labels[0]) > 0)

    def sums(self, values: Floats) -> Floats:
        """For each group, the sum of a value over the groups of its pool."""
        return np.add.reduceat(values, self.first_groups)[self.index]

    @cached_property
    def sizes(self) -> Ints:
        """How many groups each pool has."""
        return np.bincount(self.index)

    def as_groups(self, data: Data) -> Data:
        """The same rows, with each pool as one group."""
        return replace(data, bounds=np.append(data.offsets[self.first_groups], len(data.y)))

    def among(self, groups: Mask) -> "Pools":
        return Pools(self.labels[groups])
