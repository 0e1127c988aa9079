"""Covariances of coefficients that stay valid under heteroskedasticity.

Each is an array of shape (term, level, level): terms are reported and tested one at a time.
Whole-number weights count as repeated rows, and others as sampling weights.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from fractile._tasks import run_tasks
from fractile._types import Floats
from fractile.solvers import exact
from fractile.solvers.problem import Data, Settings
from fractile.solvers.sandwiches import columns_of
from fractile.solvers.sparse import SparseData


def effective_rows(data: Data) -> float:
    weights = data.row_weights
    return float(weights.sum() if data.has_counts else weights.sum() ** 2 / np.sum(weights**2))


def quantile_sandwich(data: Data, levels: Sequence[float]) -> Floats | None:
    """Hendricks and Koenker's sandwich, with Hall and Sheather's bandwidth.

    None when ties leave too many rows without a density.
    """
    a = np.asarray(levels)
    z = special.ndtri(a)
    shape = 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1)
    widths = (special.ndtri(0.975) ** 2 * shape / effective_rows(data)) ** (1 / 3)
    densities = []
    for level, width in zip(a, widths, strict=True):
        while not width < level < 1 - width:
            width /= 2
        low, high = exact.quantiles(data, [level - width, level + width], Settings()).coefs[0]
        rises = data.linear((high - low)[None])
        usable = rises > 1e-9 * np.abs(data.y - np.median(data.y)).mean()
        if usable.mean() < 0.75:
            return None
        # Where the two fits nearly cross, one row's density would outweigh all the others.
        densities.append(usable * 2 * width / np.maximum(rises, 0.02 * np.median(rises)))
    return columns_of(data).covariance(densities) * (np.minimum.outer(a, a) - np.outer(a, a))


def sandwich(data: Data, scores: Floats, curvatures: Floats | float = 1.0) -> Floats:
    """MacKinnon and White's HC3, for equations `sum x * scores[:, level] = 0` with these derivatives."""
    return columns_of(data).hc3(scores, curvatures)


def bootstrap(data: Data, refit: Callable[[Data], Floats], resamples: int, seed: int, most_rows: int) -> Floats:
    """The covariance of `refit`'s (level, term) coefficients over paired resamples, drawn as weights.

    Beyond `most_rows` rows it resamples a random subset, and scales the covariance down to match.
    A sparse table keeps all its rows, under the weights of Rubin's Bayesian bootstrap, so that no label drops out.
    """
    generator = np.random.default_rng(seed)
    share = min(1.0, most_rows / len(data.y))
    if isinstance(data, SparseData):
        share = 1.0
    elif share < 1:
        rows = np.sort(generator.choice(len(data.y), most_rows, replace=False))
        data = Data(data.x[rows], data.y[rows], None if data.weights is None else data.weights[rows])
    weights = data.row_weights
    counts, factors = (weights, 1.0) if data.has_counts else (1.0 * (weights > 0), weights)

    def resample() -> Floats:
        if isinstance(data, SparseData):
            return refit(replace(data, weights=factors * generator.gamma(counts)))
        draw = generator.multinomial(int(counts.sum()), counts / counts.sum())
        return refit(replace(data, weights=factors * draw.astype(float)))

    coefs = np.array(run_tasks("Resampling", resample, [()] * resamples, None))
    coefs -= coefs.mean(axis=0)
    return share * np.einsum("rkj,rlj->jkl", coefs, coefs) / (resamples - 1)


def same_slope_p_value(estimates: Floats, covariance: Floats) -> float:
    """Wald's test that one term's estimates at several levels are equal; NaN if they cannot differ."""
    contrasts = np.diff(np.eye(len(estimates)), axis=0)
    spread, differences = contrasts @ covariance @ contrasts.T, contrasts @ estimates
    rank = np.linalg.matrix_rank(spread, tol=1e-10 * np.trace(covariance), hermitian=True)
    if rank == 0:
        return np.nan
    return float(special.chdtrc(rank, differences @ np.linalg.pinv(spread, rtol=1e-10) @ differences))
