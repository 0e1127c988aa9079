"""Bootstrap standard errors, for fits that have no valid formula. Resamples are expressed as row weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fractile._tasks import run_tasks
from fractile._types import Floats, Mask
from fractile.inference.columns import DesignMatrix
from fractile.inference.dependence import Clusters, Dependence, Independent, Lags, nominal_degrees_of_freedom
from fractile.inference.equations import Equations
from fractile.inference.pooling import jackknife_effects, term_blocks
from fractile.inference.sample import Sample
from fractile.inference.uncertainty import EffectiveSize, Reason, Uncertainty, unit_length
from fractile.solvers.problem import Data
from fractile.solvers.sparse import SparseData, SparseTable

# With more independent rows than this, only a subset is resampled: this many, or if it is more, enough to put
# `_TAIL_ROWS_PER_TERM` rows in the tail for each term.
_MOST_ROWS, _TAIL_ROWS_PER_TERM = 50_000, 50
# A term counts as constant if half of its draws move the fit by less than this share of the response's spread, as
# rounding may.
_CONSTANT_DRAWS_TOLERANCE = 1e-7
# A float64 cannot count more draws than this exactly.
_MOST_DRAWS = 2**53


@dataclass(frozen=True)
class Resampling:
    """What the bootstrap needs to know: how to refit, how many times, and from which seed."""

    refit: Callable[[Data], Floats]
    """Fits a resample and returns its coefficients, of shape (level, term)."""
    tail_shares: Sequence[float]
    """For each level, the share of the rows that carry information about the fit."""
    resamples: int
    seed: int
    is_distinct: Mask
    """Marks the terms that were fitted and are not linear combinations of others."""


def uncertainty(sample: Sample, dependence: Dependence, share: float, resampling: Resampling) -> Uncertainty:
    """Return bootstrap standard errors and correlations, by resampling rows, clusters or blocks of time.

    `sample` is the fraction `share` of the training rows, and the errors are scaled to all of them.
    """
    generator, width = np.random.default_rng(resampling.seed), sample.data.width
    usual = nominal_degrees_of_freedom(
        dependence, sample.effective_size / share, 0 if sample.effective_size <= width + 1 else width + 1
    )
    most_rows = max(_MOST_ROWS, int(_TAIL_ROWS_PER_TERM * (width + 1) / min(resampling.tail_shares)))
    if isinstance(dependence, Independent) and not isinstance(sample.data, SparseData):
        sample, kept = _random_subset(sample, most_rows, generator)
        share *= kept

    def refit() -> Floats:
        return resampling.refit(replace(sample.data, weights=_resample_weights(sample, dependence, generator)))

    draws = np.moveaxis(np.array(run_tasks("Resampling", refit, [()] * resampling.resamples, None)), 0, -1)
    rows, units, sizes = _effective_sizes(sample, dependence, resampling.is_distinct)
    support = EffectiveSize(np.outer(resampling.tail_shares, rows), np.tile(units, (len(draws), 1)))
    reasons = support.reasons()
    usual_moves = np.median(np.abs(draws - np.median(draws, axis=-1, keepdims=True)), axis=-1)
    reasons[
        (reasons == Reason.NONE) & ~(usual_moves * sizes > _CONSTANT_DRAWS_TOLERANCE * _median_deviation(sample.data.y))
    ] = Reason.CONSTANT

    # With few independent units, resamples vary less around the estimate than it does around the truth.
    correction = 1.0 if isinstance(dependence, Independent) else 1 + 1 / max(usual, 1)
    # Divide the draws by the largest, since their squares could overflow or underflow.
    draws -= draws.mean(axis=-1, keepdims=True)
    largest = np.maximum(np.abs(draws).max(axis=-1), np.finfo(float).tiny)
    draws /= largest[..., None]
    errors, draws = np.sqrt(share * correction) * largest * draws.std(axis=-1, ddof=1), unit_length(draws)
    return Uncertainty(
        np.where(reasons == Reason.NONE, errors, np.nan),
        support.degrees_of_freedom(usual),
        reasons,
        support.units,
        np.einsum("kjr,ljr->jkl", draws, draws),
        lambda level: draws[level] @ draws[level].T,
        lambda terms: (chosen := np.concatenate(draws[:, terms])) @ chosen.T,
    )


def choose_lags(sample: Sample, residuals: Floats) -> Lags:
    """Choose the lags of the block bootstrap from the autocorrelation of least-squares scores.

    The residuals are replaced by their ranks, so that no outlier hides their persistence.
    """
    x = sample.dense_columns
    _, places, counts = np.unique(residuals, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[places] / len(places) - 0.5
    return Lags.chosen_for(np.vstack([ranks, (x - x.mean(axis=0)).T * ranks]))


def _random_subset(sample: Sample, most_rows: int, generator: np.random.Generator) -> tuple[Sample, float]:
    """Return a random subset of at most `most_rows` rows, and its share of the sample."""
    data, count = sample.data, len(sample.weights)
    if count <= most_rows:
        return sample, 1.0
    rows = np.sort(generator.choice(count, most_rows, replace=False))
    weights = None if data.weights is None else data.weights[rows]
    return replace(sample, data=Data(data.x[rows], data.y[rows], weights)), most_rows / count


def _resample_weights(sample: Sample, dependence: Dependence, generator: np.random.Generator) -> Floats:
    """Return the row weights of one bootstrap resample of the rows, the clusters or circular blocks of rows."""

    def draw(expected: Floats) -> Floats:
        """Return random counts with these expected values, from a multinomial distribution.

        A sparse table takes the gamma weights of Rubin's Bayesian bootstrap instead, so that no category drops out. So
        does a total that is too large to count exactly.
        """
        if isinstance(sample.data, SparseData) or expected.sum() > _MOST_DRAWS:
            return generator.gamma(expected)
        return generator.multinomial(max(1, round(expected.sum())), expected / expected.sum()).astype(float)

    rows = len(sample.weights)
    if isinstance(dependence, Clusters):
        return sample.weights * draw(np.ones(dependence.count))[dependence.codes]
    if isinstance(dependence, Lags):
        # Blocks wrap around the end, so that every row is as likely (Politis and Romano).
        starts = draw(np.full(rows, 1 / dependence.window_length))
        covering = dependence.window_sums(np.append(starts[rows - dependence.lags :], starts))
        return sample.weights * np.maximum(covering[dependence.lags : dependence.lags + rows], 0)
    return sample.weights / sample.copies * draw(sample.copies)


def _centred_columns(sample: Sample) -> sparse.csc_array:
    """Return a column of ones and the terms' columns, with each dense column less its median.

    An indicator is then zero in its more common state.
    """
    x, dense, ones = sample.data.x, sample.dense_columns, np.ones((len(sample.weights), 1))
    columns = sparse.csc_array(np.hstack([ones, dense - np.median(dense, axis=0)]))
    if not isinstance(x, SparseTable):
        return columns
    return sparse.csc_array(sparse.hstack([columns, x.sparse], format="csc"))[:, np.append(0, 1 + np.argsort(x.places))]


def _effective_sizes(sample: Sample, dependence: Dependence, is_distinct: Mask) -> tuple[Floats, Floats, Floats]:
    """Return each term's effective number of rows and of units, and its centred column's root mean square.

    Units are clusters or windows of time, and are infinite for independent rows. Each count is the lesser of two
    estimates: from the term's column alone, and from the rows' influence on it in least squares. `is_distinct` marks
    the terms that were fitted and are not redundant.
    """
    with np.errstate(all="ignore"):
        rows, units, sizes = _column_effective_sizes(sample, dependence)
        columns, ones = DesignMatrix(sample, is_distinct), np.ones(len(sample.weights))
        equations = Equations(columns, ones, ones)
        for block in term_blocks(columns, dependence):
            terms = columns.terms[block]
            compared = jackknife_effects(equations, equations.influences(block), dependence, block).support
            rows[terms], units[terms] = np.fmin(rows[terms], compared.tail_rows), np.fmin(units[terms], compared.units)
    return rows, units, sizes


def _column_effective_sizes(sample: Sample, dependence: Dependence) -> tuple[Floats, Floats, Floats]:
    """Return each centred column's effective number of rows and of independent units, and its root mean square."""
    columns, weights = abs(_centred_columns(sample)), sample.weights
    largest = np.ravel(columns.max(axis=0).toarray())
    columns = columns @ sparse.diags_array(1 / np.where(largest > 0, largest, 1))
    squares = columns.power(2)
    rows = (columns.T @ weights) ** 2 / (squares.T @ (weights**2 / sample.copies))
    units = np.full(len(rows), np.inf)
    if not isinstance(dependence, Independent):
        codes = (
            dependence.codes
            if isinstance(dependence, Clusters)
            else np.arange(len(weights)) // dependence.window_length
        )
        shares = sparse.csc_array((weights, codes, np.arange(len(weights) + 1))) @ squares
        units = shares.sum(axis=0) ** 2 / shares.power(2).sum(axis=0)
    return rows, units, largest * np.sqrt(squares.T @ weights / sample.total_weight)


def _median_deviation(y: Floats) -> float:
    """Return the median of the non-zero absolute deviations from the median, or infinity if `y` is constant."""
    distances = np.abs(y - np.median(y))
    return float(np.median(distances[distances > 0])) if distances.any() else np.inf
