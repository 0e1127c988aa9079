"""Joint paths of demand, as each path's rank in each period. So every period keeps its own forecast's distribution.

The ranks are those of a Gaussian process in which a shock counts `lasting + (1 - lasting) * fading^k` in the error k
periods later. All products, prices and orders share the same shocks, so a plan repeats exactly.
"""

import itertools

import numpy as np
from numpy.typing import NDArray
from scipy import special

from fractile._types import Floats, Ints

PATHS = 768
"""As in the Rust core. It is one less than a prime."""
# The lasting shares are close together near zero, since one of 0.03 already adds a tenth to a steady seller's waste.
_LASTING = (0, 0.01, 0.02, 0.035, 0.05, 0.08, 0.12, 0.16, 0.2, 0.3, 0.4, 0.5, 0.75)
PERSISTENCES = np.array(list(itertools.product(_LASTING, (0, 0.15, 0.3, 0.5, 0.7, 0.85))))
"""The pairs of `lasting` and `fading` that a group can have."""
# The shocks of so many periods are the points of a Korobov lattice with this multiplier, which fill the unit cube more
# evenly than random ones. Each later stretch takes the same points in another order.
_LATTICE_PERIODS, _MULTIPLIER = 24, 221
# The shocks are made exactly uncorrelated within stretches of this many periods.
_UNCORRELATED_PERIODS = 4 * _LATTICE_PERIODS


def _weights(persistence: Floats, periods: int) -> Floats:
    """Return what a shock counts in the errors of its own period and the later ones, of shape (pair, period)."""
    lasting, fading = persistence.T[..., None]
    return lasting + (1 - lasting) * fading ** np.arange(periods)


def nearest_persistence(correlations: Floats) -> Ints:
    """Return the row of `PERSISTENCES` whose first error correlates most nearly as given with the later ones."""
    weights = _weights(PERSISTENCES, correlations.shape[1] + 1)
    implied = (weights / np.sqrt(np.cumsum(weights**2, axis=1)))[:, 1:]
    return np.argmin(np.sum(implied**2, axis=1) - 2 * np.einsum("gk,pk->gp", correlations, implied), axis=1)


def _shocks(periods: int) -> Floats:
    """Return standard normal shocks of shape (period, path). Those of a period do not depend on how many follow."""
    powers = np.array([pow(_MULTIPLIER, k, PATHS + 1) for k in range(_LATTICE_PERIODS)])
    lattice = special.ndtri((powers[:, None] * np.arange(1, PATHS + 1) % (PATHS + 1) - 0.5) / PATHS)
    orders = [np.random.default_rng(k).permutation(PATHS) for k in range(periods // _LATTICE_PERIODS + 1)]
    shocks = np.vstack([lattice[:, order] for order in orders])[:periods]
    for period, own in enumerate(shocks):
        earlier = shocks[period - period % _UNCORRELATED_PERIODS : period]
        own -= np.einsum("t,tp->p", np.einsum("tp,p->t", earlier, own) / PATHS, earlier)
        own /= own.std()
    return shocks


def path_ranks(persistence: Floats, periods: int) -> NDArray[np.uint16]:
    """Return, for each pair of `lasting` and `fading`, the rank of each path in each period, in one row."""
    lasting, fading = persistence.T[..., None]
    total, faded = np.zeros((2, len(persistence), PATHS))
    ranks = np.empty((len(persistence), periods, PATHS), dtype=np.uint16)
    for period, shocks in enumerate(_shocks(periods)):
        total, faded = total + shocks, fading * faded + shocks
        ranks[:, period] = np.argsort(np.argsort(lasting * total + (1 - lasting) * faded, kind="stable"))
    return ranks.reshape(len(persistence), -1)
