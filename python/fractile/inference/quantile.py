"""The estimating equations of quantile regression. A row's curvature is its response's density at the quantile."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from fractile._types import Floats, Mask
from fractile.inference import curvatures
from fractile.inference.columns import DesignMatrix, index_blocks
from fractile.inference.equations import Equations
from fractile.inference.sample import Sample, spaced_rows
from fractile.inference.ties import Ties, tie_tolerance
from fractile.solvers.losses import quantile_of
from fractile.solvers.problem import Solution
from fractile.solvers.sparse import SparseTable

# This many of a term's rows near the fit estimate its density to within a fifth.
_AMPLE_ROWS = 25
# With fewer of a category's rows between two quantile fits, the distance between the fits there is mostly noise.
_LEAST_ROWS_BETWEEN = 5
# Two fits give densities if they are apart in this share of the rows. Among ties they coincide.
_LEAST_USABLE = 0.75
# Where two fits nearly cross, one row's density would outweigh all others. So their distance is raised to at least this
# share of its median.
_LEAST_RISE = 0.02
# Rows that are compared at once, so that they stay in the cache.
_CHUNK_ROWS = 8192


def bandwidth(level: float, observations: float) -> float:
    """Return Hall and Sheather's bandwidth `h` for estimating the density at a quantile from levels `level +/- h`.

    It is in units of probability, and is halved until `h < level < 1 - h`, as in R's quantreg.
    """
    z = special.ndtri(level)
    shape = 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1)
    width = (special.ndtri(0.975) ** 2 * shape / observations) ** (1 / 3)
    while not width < level < 1 - width:
        width /= 2
    return float(width)


def tail_share(level: float) -> float:
    """Return the share of the rows on the thinner side of the quantile at `level`."""
    return min(level, 1 - level)


class KernelEquations(Equations):
    """Equations with the observed scores and kernel densities."""

    # Each level's densities have noise of their own, which adds more to a difference than leverage takes from it.
    paired_jackknife_share = 0.0


@dataclass(frozen=True, kw_only=True)
class IndependentEquations(Equations):
    """Equations for independent rows and a correct model, where each score has variance `level * (1 - level)`."""

    level: float
    has_known_variance = True

    def known_correlation(self, other: Equations) -> float:
        """Return the correlation of the indicators that a row lies below its quantiles at this level and `other`'s."""
        assert isinstance(other, IndependentEquations)
        low, high = sorted([self.level, other.level])
        return float(np.sqrt(low * (1 - high) / (high * (1 - low))))

    def leverage_factors(self, *, is_dependent: bool) -> Floats:
        """Return zeros, because scores of known variance need no leverage correction."""
        return np.zeros(len(self.scores))


def equations(columns: DesignMatrix, coef: Floats, level: float) -> Equations:
    """Return the estimating equations of the quantile fit `coef`, with observed scores and kernel densities.

    Neither needs the true quantile to be linear in the columns.
    """
    sample = columns.sample
    residuals = sample.residuals(coef)
    sizes, window = np.abs(residuals), _kernel_share(columns, level)
    is_tied = sizes <= tie_tolerance(sizes, sample.data.y)
    row_scales = curvatures.noise_scales(columns, sizes, is_tied)
    rough = _kernel_densities(sizes / row_scales, is_tied, sample, window)
    rough /= row_scales
    ties, scores = _ties(columns, is_tied, rough), level - (residuals < 0)
    scores[is_tied] = 0
    scores = ties.balance_scores(columns, scores)
    if (trusts := curvatures.reliability_weights(columns, window)) is None:
        return KernelEquations(columns, scores, rough, tail_share(level), ties)
    steady = curvatures.smooth_curvatures(rough * ~is_tied, trusts, row_scales, sample.weights)
    ample = _AMPLE_ROWS * tail_share(level) / window
    return KernelEquations(
        columns, scores, steady, tail_share(level), ties, raw_curvatures=rough, ample_tail_rows=ample
    )


def independent_equations(
    columns: DesignMatrix, coef: Floats, level: float, refit: Callable[[list[float]], list[Solution]]
) -> IndependentEquations:
    """Return the estimating equations for independent rows, by the method `nid` of R's quantreg.

    The densities are Hendricks and Koenker's, for which `refit` fits nearby levels. If those cannot be estimated,
    kernel densities are used.
    """
    deviations = np.full(len(columns.sample.weights), np.sqrt(level * (1 - level)))
    densities = _densities_between_fits(columns, level, refit)
    if densities is None:
        kernel = equations(columns, coef, level)
        return IndependentEquations(
            columns,
            scores=deviations,
            curvatures=kernel.curvatures,
            tail_share=kernel.tail_share,
            ties=kernel.ties,
            raw_curvatures=kernel.raw_curvatures,
            ample_tail_rows=kernel.ample_tail_rows,
            level=level,
        )
    sizes = np.abs(columns.sample.residuals(coef))
    is_tied = sizes <= tie_tolerance(sizes, columns.sample.data.y)
    ties = _ties(columns, is_tied, _kernel_densities(sizes, is_tied, columns.sample, _kernel_share(columns, level)))
    # The rows between the two fits are all that show the density.
    share = min(tail_share(level), 2 * bandwidth(level, columns.sample.effective_size))
    return IndependentEquations(columns, deviations, densities, share, ties, level=level)


def _kernel_share(columns: DesignMatrix, level: float) -> float:
    """Return the share of the rows, nearest to the fit, that the kernel density estimate uses."""
    # A fit passes through or between a row or two for each term, and the window must reach beyond those.
    beyond = min(2 * columns.rank / columns.sample.effective_size, 2 * tail_share(level))
    return max(2 * bandwidth(level, columns.sample.effective_size), beyond)


def _ties(columns: DesignMatrix, is_tied: Mask, densities: Floats) -> Ties:
    """Return the ties of a quantile fit, which passes through the rows that `is_tied` marks.

    The rows with positive `densities` are those near the fit.
    """
    return Ties.of(columns, np.flatnonzero(is_tied), 1.0, np.flatnonzero((densities > 0) & ~is_tied))


def _densities_between_fits(
    columns: DesignMatrix, level: float, refit: Callable[[list[float]], list[Solution]]
) -> Floats | None:
    """Return each row's density as the difference of two nearby levels over the difference of their fitted values.

    Return None if too few rows lie between the two fits, or if they coincide in too many rows.
    """
    data, width = columns.sample.data, bandwidth(level, columns.sample.effective_size)
    if 2 * width * _smallest_category_size(columns) < _LEAST_ROWS_BETWEEN:
        return None
    low, high = refit([level - width, level + width])
    residuals = columns.sample.residuals(low.coef)
    rises = residuals - columns.sample.residuals(high.coef)
    is_usable = rises > tie_tolerance(residuals, data.y)
    if np.average(is_usable, weights=data.weights) < _LEAST_USABLE:
        return None
    return is_usable * 2 * width / np.maximum(rises, _LEAST_RISE * quantile_of(rises, data.weights, 0.5))


def _smallest_category_size(columns: DesignMatrix) -> float:
    """Return the weighted number of rows in the smallest category, including a baseline that has no indicator.

    For each column, the rows that differ from its median count as a category, so a mostly constant one is small too.
    """
    sample = columns.sample
    x, dense = sample.data.x, sample.dense_columns
    low, middle, high = np.quantile(spaced_rows(dense), [0, 0.5, 1], axis=0, method="lower")
    counts, is_indicator = (
        np.zeros(dense.shape[1]),
        np.all((spaced_rows(dense) == low) | (spaced_rows(dense) == high), axis=0),
    )
    for rows in index_blocks(len(dense), _CHUNK_ROWS):
        counts += sample.weights[rows] @ (dense[rows] != middle)
    if isinstance(x, SparseTable):
        counts = np.append(counts, (x.sparse != 0).T @ sample.weights)
        is_indicator = np.append(is_indicator, np.ones(x.sparse.shape[1], dtype=bool))[np.argsort(x.places)]
    fewest = float(counts[counts > 0].min(initial=sample.total_weight))
    if not (is_indicator & columns.is_free[1:]).any():
        return fewest
    return min(
        fewest, 1 / DesignMatrix(sample, columns.is_free & np.append(True, is_indicator)).least_squares_leverages.max()
    )


def _kernel_densities(sizes: Floats, is_tied: Mask, sample: Sample, share: float) -> Floats:
    """Return each row's density at the fit by Powell's uniform kernel, from the absolute residuals `sizes`.

    The kernel is wide enough to hold this `share` of the rows that the fit does not pass through. The entries of
    `sizes` that `is_tied` marks are set to zero in place.
    """
    densities, tied_share = np.zeros(len(sizes)), sample.weights[is_tied].sum() / sample.total_weight
    if is_tied.all():
        return densities
    sizes[is_tied] = 0
    reach = quantile_of(sizes, sample.data.weights, tied_share + share * (1 - tied_share))
    inside = np.flatnonzero(sizes <= reach)
    # Rows on the edge count half, which is right for a response that moves in steps.
    densities[inside] = np.where(sizes[inside] < reach, 0.5, 0.25) / reach
    return densities
