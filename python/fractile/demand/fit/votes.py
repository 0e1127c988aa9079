"""A choice that each group makes with the help of the others."""

import numpy as np

from fractile._types import Floats
from fractile.demand.fit.pools import Pools

# Where each group says little, the shares move by a few percent a round.
_ROUNDS = 100


def chances(log_likelihoods: Floats, imagined_votes: Floats, pools: Pools) -> Floats:
    """Each group's posterior chance of each option, of shape (group, option).

    Its prior is the share of the pool's other groups that take the option, beside the `imagined_votes`,
    which alone guide a lone group.
    """
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True))
    posterior = np.zeros_like(likelihoods)
    for _ in range(_ROUNDS if pools.sizes.max() > 1 else 1):
        posterior = likelihoods * (pools.sums(posterior) - posterior + imagined_votes)
        posterior /= posterior.sum(axis=1, keepdims=True)
    return posterior
