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

# A direction this faint is rounding error. Those that a fit keeps are a thousand times as strong.
_NULL = 1e-13


def _are_counts(data: Data) -> bool:
    return data.weights is None or bool(np.all(data.weights == np.round(data.weights)))


def effective_rows(data: Data) -> float:
    weights = data.row_weights
    return float(weights.sum() if _are_counts(data) else weights.sum() ** 2 / np.sum(weights**2))


class _Whitened:
    """The intercept and the columns as orthonormal ones, so that their Gram matrices invert well."""

    def __init__(self, data: Data) -> None:
        self.weights = data.row_weights
        self.meat_weights = self.weights if _are_counts(data) else self.weights**2
        centre = np.average(data.x, axis=0, weights=data.weights)
        columns = np.column_stack([np.ones(len(data.y)), data.x - centre])
        triangle = np.linalg.qr(columns * np.sqrt(self.weights / self.weights.sum())[:, None], mode="r")
        sizes = np.linalg.norm(triangle, axis=0)
        sizes[sizes == 0] = 1
        _, lengths, directions = np.linalg.svd(triangle / sizes, full_matrices=False)
        self.to_original = directions[lengths > _NULL].T / lengths[lengths > _NULL] / sizes[:, None]
        self.x = columns @ self.to_original
        self.to_original[0] -= centre @ self.to_original[1:]

    def inverse(self, curvatures: Floats | float) -> Floats:
        return np.linalg.pinv(self.x.T @ (self.x * (self.weights * curvatures)[:, None]), hermitian=True, rtol=1e-13)


def quantile_sandwich(data: Data, levels: Sequence[float]) -> Floats | None:
    """Hendricks and Koenker's sandwich, with Hall and Sheather's bandwidth.

    None when ties leave too many rows without a density.
    """
    columns, a = _Whitened(data), np.asarray(levels)
    z = special.ndtri(a)
    shape = 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1)
    widths = (special.ndtri(0.975) ** 2 * shape / effective_rows(data)) ** (1 / 3)
    breads = []
    for level, width in zip(a, widths, strict=True):
        while not width < level < 1 - width:
            width /= 2
        low, high = exact.quantiles(data, [level - width, level + width], Settings()).coefs[0]
        rises = data.linear((high - low)[None])
        usable = rises > 1e-9 * np.abs(data.y - np.median(data.y)).mean()
        if usable.mean() < 0.75:
            return None
        # Where the two fits nearly cross, one row's density would outweigh all the others.
        densities = usable * 2 * width / np.maximum(rises, 0.02 * np.median(rises))
        breads.append(columns.to_original @ columns.inverse(densities))
    meat = columns.x.T @ (columns.x * columns.meat_weights[:, None])
    stacked = np.array(breads)
    return np.einsum("kja,lja->jkl", stacked @ meat, stacked) * (np.minimum.outer(a, a) - np.outer(a, a))


def sandwich(data: Data, scores: Floats, curvatures: Floats | float = 1.0) -> Floats:
    """MacKinnon and White's HC3, for equations `sum x * scores[:, level] = 0` with these derivatives."""
    columns = _Whitened(data)
    influence = columns.x @ columns.inverse(curvatures)
    leverages = np.einsum("ij,ij->i", influence, columns.x) * curvatures
    leverages *= 1 if _are_counts(data) else columns.weights
    scores = scores * (np.sqrt(columns.meat_weights) / (1 - np.minimum(leverages, 0.99)))[:, None]
    parts = (term[:, None] * scores for term in (influence @ columns.to_original.T).T)
    return np.array([part.T @ part for part in parts])


def bootstrap(data: Data, refit: Callable[[Data], Floats], resamples: int, seed: int, most_rows: int) -> Floats:
    """The covariance of `refit`'s (level, term) coefficients over paired resamples, drawn as weights.

    Beyond `most_rows` rows it resamples a random subset, and scales the covariance down to match.
    """
    generator = np.random.default_rng(seed)
    share = min(1.0, most_rows / len(data.y))
    if share < 1:
        rows = np.sort(generator.choice(len(data.y), most_rows, replace=False))
        data = Data(data.x[rows], data.y[rows], None if data.weights is None else data.weights[rows])
    weights = data.row_weights
    counts, factors = (weights, 1.0) if _are_counts(data) else (1.0 * (weights > 0), weights)

    def resample() -> Floats:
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
