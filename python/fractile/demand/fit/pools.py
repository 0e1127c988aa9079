"""Which groups form a pool."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.solvers.problem import Data

# Where each group says little, the shares of a vote move by a few percent a round.
_VOTING_ROUNDS = 100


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
        """Return each group's pool, counted from 0 without gaps."""
        return np.cumsum(np.diff(self.labels, prepend=self.labels[0]) > 0)

    def sums(self, values: Floats) -> Floats:
        """Return, for each group, the sum of a value over the groups of its pool."""
        return np.add.reduceat(values, self.first_groups)[self.index]

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.index)

    def as_groups(self, data: Data) -> Data:
        """Return the rows of `data` with each pool as one group."""
        return replace(data, bounds=np.append(data.offsets[self.first_groups], len(data.y)))

    def among(self, groups: Mask) -> "Pools":
        return Pools(self.labels[groups])

    def posterior(self, log_likelihoods: Floats, imagined_votes: Floats) -> Floats:
        """Return each group's posterior over some options, from its `log_likelihoods` of shape (group, option).

        Its prior is the sum of its pool's other groups' posteriors, plus `imagined_votes`, a pseudo-count per option.
        """
        likelihoods = np.exp(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True))
        posterior = np.zeros_like(likelihoods)
        for _ in range(_VOTING_ROUNDS if self.sizes.max() > 1 else 1):
            posterior = likelihoods * (self.sums(posterior) - posterior + imagined_votes)
            posterior /= posterior.sum(axis=1, keepdims=True)
        return posterior
