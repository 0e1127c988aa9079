"""Standard errors from refits, where no formula is sound. Rows, clusters or blocks are drawn as weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fractile._tasks import run_tasks
from fractile._types import Floats
from fractile.inference.dependence import Clusters, Dependence, Independent, Lags, usual_freedom
from fractile.inference.sample import Sample
from fractile.inference.uncertainty import Reason, Support, Uncertainty, unit_length
from fractile.solvers.problem import Data
from fractile.solvers.sparse import SparseData, SparseTable

# Of more independent rows, a subset is resampled: this many, or as many as put so many in the tail for each term.
_MOST_ROWS, _TAIL_ROWS_A_TERM = 50_000, 50
# A term is held if half of its draws move the fit by less than this share of the response's spread, as rounding may.
_HELD = 1e-7


@dataclass(frozen=True)
class Resampling:
    refit: Callable[[Data], Floats]
    """Gives the coefficients, by level and term."""
    tail_shares: Sequence[float]
    resamples: int
    seed: int


def uncertainty(sample: Sample, dependence: Dependence, share: float, resampling: Resampling) -> Uncertainty:
    """The rows are this `share` of all."""
    generator, width = np.random.default_rng(resampling.seed), sample.data.width
    usual = usual_freedom(dependence, sample.observations / share, 0 if sample.observations <= width + 1 else width + 1)
    most_rows = max(_MOST_ROWS, int(_TAIL_ROWS_A_TERM * (width + 1) / min(resampling.tail_shares)))
    if isinstance(dependence, Independent) and not isinstance(sample.data, SparseData):
        sample, kept = _subset(sample, most_rows, generator)
        share *= kept

    def refit() -> Floats:
        return resampling.refit(replace(sample.data, weights=_drawn_weights(sample, dependence, generator)))

    draws = np.moveaxis(np.array(run_tasks("Resampling", refit, [()] * resampling.resamples, None)), 0, -1)
    columns = _centred_columns(sample)
    rows, units, sizes = _supports(columns, sample, dependence)
    support = Support(np.outer(resampling.tail_shares, rows), np.tile(units, (len(draws), 1)))
    reasons = support.reasons()
    usual_moves = np.median(np.abs(draws - np.median(draws, axis=-1, keepdims=True)), axis=-1)
    reasons[(reasons == Reason.NONE) & ~(usual_moves * sizes > _HELD * _spread(sample.data.y))] = Reason.HELD

    # A mean of so many units varies by less around its own mean than around the truth.
    count = usual + 1 if not isinstance(dependence, Independent) else np.inf
    errors = np.sqrt(share / (1 - 1 / count)) * draws.std(axis=-1, ddof=1)
    draws = unit_length(draws - draws.mean(axis=-1, keepdims=True))
    return Uncertainty(
        np.where(reasons == Reason.NONE, errors, np.nan),
        support.freedoms(usual),
        reasons,
        support.units,
        np.einsum("kjr,ljr->jkl", draws, draws),
        lambda level: draws[level] @ draws[level].T,
    )


def lags_for(sample: Sample, residuals: Floats) -> Lags:
    """From the scores of a mean, with ranks for residuals so that no outlier hides their persistence."""
    x = sample.dense_columns
    _, places, counts = np.unique(residuals, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[places] / len(places) - 0.5
    return Lags.chosen_for(np.vstack([ranks, (x - x.mean(axis=0)).T * ranks]))


def _subset(sample: Sample, most_rows: int, generator: np.random.Generator) -> tuple[Sample, float]:
    """At most so many rows, and their share."""
    data, count = sample.data, len(sample.weights)
    if count <= most_rows:
        return sample, 1.0
    rows = np.sort(generator.choice(count, most_rows, replace=False))
    weights = None if data.weights is None else data.weights[rows]
    return replace(sample, data=Data(data.x[rows], data.y[rows], weights)), most_rows / count


def _drawn_weights(sample: Sample, dependence: Dependence, generator: np.random.Generator) -> Floats:
    def draw(expected: Floats) -> Floats:
        """A sparse table takes the weights of Rubin's Bayesian bootstrap, so that no label drops out."""
        if isinstance(sample.data, SparseData):
            return generator.gamma(expected)
        return generator.multinomial(max(1, round(expected.sum())), expected / expected.sum()).astype(float)

    rows = len(sample.weights)
    if isinstance(dependence, Clusters):
        return sample.weights * draw(np.ones(dependence.count))[dependence.codes]
    if isinstance(dependence, Lags):
        # Blocks wrap around the end, so that every row is as likely (Politis and Romano).
        starts = draw(np.full(rows, 1 / dependence.span))
        covering = dependence.window_sums(np.append(starts[rows - dependence.lags :], starts))
        return sample.weights * np.maximum(covering[dependence.lags : dependence.lags + rows], 0)
    return sample.weights / sample.copies * draw(sample.copies)


def _centred_columns(sample: Sample) -> sparse.csc_array:
    """The intercept's and the terms' columns, less their medians, so that an indicator is zero on its commoner side."""
    x, dense, ones = sample.data.x, sample.dense_columns, np.ones((len(sample.weights), 1))
    columns = sparse.csc_array(np.hstack([ones, dense - np.median(dense, axis=0)]))
    if not isinstance(x, SparseTable):
        return columns
    return sparse.csc_array(sparse.hstack([columns, x.sparse], format="csc"))[:, np.append(0, 1 + np.argsort(x.places))]


def _supports(columns: sparse.csc_array, sample: Sample, dependence: Dependence) -> tuple[Floats, Floats, Floats]:
    """Each column's own rows, units and size."""
    weights, squares = sample.weights, columns.power(2)
    with np.errstate(all="ignore"):
        sizes = (abs(columns).T @ weights) ** 2 / (squares.T @ (weights**2 / sample.copies))
        units = np.full(len(sizes), np.inf)
        if not isinstance(dependence, Independent):
            codes = dependence.codes if isinstance(dependence, Clusters) else np.arange(len(weights)) // dependence.span
            shares = sparse.csc_array((weights, codes, np.arange(len(weights) + 1))) @ squares
            units = shares.sum(axis=0) ** 2 / shares.power(2).sum(axis=0)
    return sizes, units, np.sqrt(squares.T @ weights / sample.mass)


def _spread(y: Floats) -> float:
    distances = np.abs(y - np.median(y))
    return float(np.median(distances[distances > 0])) if distances.any() else np.inf
