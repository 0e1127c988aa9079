"""Standard errors from refits, where no formula is sound. Rows, clusters or blocks are drawn as weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fractile._tasks import run_tasks
from fractile._types import Floats, Mask
from fractile.inference.columns import Columns
from fractile.inference.dependence import Clusters, Dependence, Independent, Lags, usual_freedom
from fractile.inference.equations import Equations
from fractile.inference.pooling import pooled, term_blocks
from fractile.inference.sample import Sample
from fractile.inference.uncertainty import Reason, Support, Uncertainty, unit_length
from fractile.solvers.problem import Data
from fractile.solvers.sparse import SparseData, SparseTable

# Of more independent rows, a subset is resampled: this many, or as many as put so many in the tail for each term.
_MOST_ROWS, _TAIL_ROWS_A_TERM = 50_000, 50
# A term is held if half of its draws move the fit by less than this share of the response's spread, as rounding may.
_HELD = 1e-7
# More cannot be counted exactly.
_MOST_DRAWS = 2**53


@dataclass(frozen=True)
class Resampling:
    refit: Callable[[Data], Floats]
    """Gives the coefficients, by level and term."""
    tail_shares: Sequence[float]
    resamples: int
    seed: int
    is_distinct: Mask
    """The terms that were fitted, but for those that others determine."""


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
    rows, units, sizes = _supports(sample, dependence, resampling.is_distinct)
    support = Support(np.outer(resampling.tail_shares, rows), np.tile(units, (len(draws), 1)))
    reasons = support.reasons()
    usual_moves = np.median(np.abs(draws - np.median(draws, axis=-1, keepdims=True)), axis=-1)
    reasons[(reasons == Reason.NONE) & ~(usual_moves * sizes > _HELD * _spread(sample.data.y))] = Reason.HELD

    # A mean of so many units varies by less around its own mean than around the truth.
    correction = 1.0 if isinstance(dependence, Independent) else 1 + 1 / max(usual, 1)
    # As shares of the largest, since squares could overflow or vanish.
    draws -= draws.mean(axis=-1, keepdims=True)
    largest = np.maximum(np.abs(draws).max(axis=-1), np.finfo(float).tiny)
    draws /= largest[..., None]
    errors, draws = np.sqrt(share * correction) * largest * draws.std(axis=-1, ddof=1), unit_length(draws)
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
        if isinstance(sample.data, SparseData) or expected.sum() > _MOST_DRAWS:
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


def _supports(sample: Sample, dependence: Dependence, is_distinct: Mask) -> tuple[Floats, Floats, Floats]:
    """Each term's own rows, units and size: the least of its column's, and of what it compares in least squares."""
    with np.errstate(all="ignore"):
        rows, units, sizes = _column_supports(sample, dependence)
        columns, ones = Columns(sample, is_distinct), np.ones(len(sample.weights))
        equations = Equations(columns, ones, ones)
        for block in term_blocks(columns, dependence):
            terms = columns.terms[block]
            compared = pooled(equations, equations.influences(block), dependence, block).support
            rows[terms], units[terms] = np.fmin(rows[terms], compared.tail_rows), np.fmin(units[terms], compared.units)
    return rows, units, sizes


def _column_supports(sample: Sample, dependence: Dependence) -> tuple[Floats, Floats, Floats]:
    columns, weights = abs(_centred_columns(sample)), sample.weights
    largest = np.ravel(columns.max(axis=0).toarray())
    columns = columns @ sparse.diags_array(1 / np.where(largest > 0, largest, 1))
    squares = columns.power(2)
    rows = (columns.T @ weights) ** 2 / (squares.T @ (weights**2 / sample.copies))
    units = np.full(len(rows), np.inf)
    if not isinstance(dependence, Independent):
        codes = dependence.codes if isinstance(dependence, Clusters) else np.arange(len(weights)) // dependence.span
        shares = sparse.csc_array((weights, codes, np.arange(len(weights) + 1))) @ squares
        units = shares.sum(axis=0) ** 2 / shares.power(2).sum(axis=0)
    return rows, units, largest * np.sqrt(squares.T @ weights / sample.mass)


def _spread(y: Floats) -> float:
    distances = np.abs(y - np.median(y))
    return float(np.median(distances[distances > 0])) if distances.any() else np.inf
