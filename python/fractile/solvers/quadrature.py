"""Quadrature rules that approximate a superquantile by a weighted mean of the quantiles above its level."""

import numpy as np

from fractile.solvers.task import Nodes

RULES = ("midpoint", "gauss-legendre")
MAX_NODES = 1_000


def nodes(level: float, rule: str = "midpoint", count: int | None = None) -> Nodes:
    """Return `count` pairs of a level above `level` and a weight, with weights that sum to one.

    By default the levels are about 0.01 apart.
    """
    count = count or max(1, round((1 - level) / 0.01))
    if rule == "midpoint":
        places, weights = (np.arange(count) + 0.5) / count, np.full(count, 1 / count)
    else:
        roots, lengths = np.polynomial.legendre.leggauss(count)
        places, weights = (roots + 1) / 2, lengths / 2
    # Rounding must not take a node to one, where there is no quantile.
    levels = np.minimum(level + (1 - level) * places, np.nextafter(1, 0))
    return list(zip(levels.tolist(), weights.tolist(), strict=True))
