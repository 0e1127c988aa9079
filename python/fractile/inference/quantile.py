"""The equations of quantile regression. A row's curvature is the density of its response at the fitted quantile."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from fractile._types import Floats, Mask
from fractile.inference import curvatures
from fractile.inference.columns import Columns, blocks
from fractile.inference.equations import Equations
from fractile.inference.sample import Sample, probe
from fractile.inference.ties import Ties, tie_tolerance
from fractile.solvers.losses import quantile_of
from fractile.solvers.problem import Solution
from fractile.solvers.sparse import SparseTable

# This many of a term's rows near the fit measure its density to a fifth.
_AMPLE_ROWS = 25
# With fewer of a category's rows between two fits, their distance there is left to chance.
_LEAST_ROWS_BETWEEN = 5
# Two fits give densities if they are apart in this share of the rows. Among ties they coincide.
_LEAST_USABLE = 0.75
# Where they nearly cross, one row's density would outweigh all others. So they are taken to be this share of their
# usual distance apart.
_LEAST_RISE = 0.02
# Rows that are compared at once, so that they stay in the cache.
_CHUNK_ROWS = 8192


def bandwidth(level: float, observations: float) -> float:
    """Hall and Sheather's distance between levels, halved until it fits on both sides, as in R's quantreg."""
    z = special.ndtri(level)
    shape = 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1)
    width = (special.ndtri(0.975) ** 2 * shape / observations) ** (1 / 3)
    while not width < level < 1 - width:
        width /= 2
    return float(width)


def tail_share(level: float) -> float:
    return min(level, 1 - level)


@dataclass(frozen=True, kw_only=True)
class IndependentEquations(Equations):
    """If rows are independent and the line is right, each score has the variance `level * (1 - level)`."""

    level: float
    has_known_variance = True

    def known_correlation(self, other: Equations) -> float:
        assert isinstance(other, IndependentEquations)
        low, high = sorted([self.level, other.level])
        return float(np.sqrt(low * (1 - high) / (high * (1 - low))))

    def pulls(self, *, is_dependent: bool) -> Floats:
        return np.zeros(len(self.scores))


def equations(columns: Columns, coef: Floats, level: float) -> Equations:
    """With each row's own score, and densities from the residuals near zero. Neither needs the line to be right."""
    sample = columns.sample
    residuals = sample.residuals(coef)
    sizes, window = np.abs(residuals), _window(columns, level)
    is_tied = sizes <= tie_tolerance(sizes, sample.data.y)
    row_scales = curvatures.scales(columns, sizes, is_tied)
    rough = _kernel_densities(sizes / row_scales, is_tied, sample, window)
    rough /= row_scales
    ties, scores = _ties(columns, is_tied, rough), level - (residuals < 0)
    scores[is_tied] = 0
    scores = ties.balanced(columns, scores)
    if (trusts := curvatures.trusts(columns, window)) is None:
        return Equations(columns, scores, rough, tail_share(level), ties)
    steady = curvatures.steadied(rough * ~is_tied, trusts, row_scales, sample.weights)
    ample = _AMPLE_ROWS * tail_share(level) / window
    return Equations(columns, scores, steady, tail_share(level), ties, rough_curvatures=rough, ample_tail_rows=ample)


def independent_equations(
    columns: Columns, coef: Floats, level: float, refit: Callable[[list[float]], list[Solution]]
) -> IndependentEquations:
    """With Hendricks and Koenker's densities where they can be had: this is `nid` in R's quantreg."""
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
            rough_curvatures=kernel.rough_curvatures,
            ample_tail_rows=kernel.ample_tail_rows,
            level=level,
        )
    sizes = np.abs(columns.sample.residuals(coef))
    is_tied = sizes <= tie_tolerance(sizes, columns.sample.data.y)
    ties = _ties(columns, is_tied, _kernel_densities(sizes, is_tied, columns.sample, _window(columns, level)))
    # The rows between the two fits are all that show the density.
    share = min(tail_share(level), 2 * bandwidth(level, columns.sample.observations))
    return IndependentEquations(columns, deviations, densities, share, ties, level=level)


def _window(columns: Columns, level: float) -> float:
    """The share of the rows that count as near the fit."""
    # A fit passes through or between a row or two for each term, and the window must reach beyond those.
    beyond = min(2 * columns.rank / columns.sample.observations, 2 * tail_share(level))
    return max(2 * bandwidth(level, columns.sample.observations), beyond)


def _ties(columns: Columns, is_tied: Mask, densities: Floats) -> Ties:
    """`is_tied` marks the rows that the fit passes through, and the rows near it have `densities`."""
    return Ties.of(columns, np.flatnonzero(is_tied), 1.0, np.flatnonzero((densities > 0) & ~is_tied))


def _densities_between_fits(
    columns: Columns, level: float, refit: Callable[[list[float]], list[Solution]]
) -> Floats | None:
    """The distance between two nearby levels over that between their fits; None if too few rows lie between those."""
    data, width = columns.sample.data, bandwidth(level, columns.sample.observations)
    if 2 * width * _rarest_category(columns) < _LEAST_ROWS_BETWEEN:
        return None
    low, high = refit([level - width, level + width])
    residuals = columns.sample.residuals(low.coef)
    rises = residuals - columns.sample.residuals(high.coef)
    is_usable = rises > tie_tolerance(residuals, data.y)
    if np.average(is_usable, weights=data.weights) < _LEAST_USABLE:
        return None
    return is_usable * 2 * width / np.maximum(rises, _LEAST_RISE * quantile_of(rises, data.weights, 0.5))


def _rarest_category(columns: Columns) -> float:
    """The fewest rows in which a column is off its middle value, or that indicators single out, such as a baseline."""
    sample = columns.sample
    x, dense = sample.data.x, sample.dense_columns
    low, middle, high = np.quantile(probe(dense), [0, 0.5, 1], axis=0, method="lower")
    counts, is_indicator = np.zeros(dense.shape[1]), np.all((probe(dense) == low) | (probe(dense) == high), axis=0)
    for rows in blocks(len(dense), _CHUNK_ROWS):
        counts += sample.weights[rows] @ (dense[rows] != middle)
    if isinstance(x, SparseTable):
        counts = np.append(counts, (x.sparse != 0).T @ sample.weights)
        is_indicator = np.append(is_indicator, np.ones(x.sparse.shape[1], dtype=bool))[np.argsort(x.places)]
    fewest = float(counts[counts > 0].min(initial=sample.mass))
    if not (is_indicator & columns.is_free[1:]).any():
        return fewest
    return min(fewest, 1 / Columns(sample, columns.is_free & np.append(True, is_indicator)).plain_leverages.max())


def _kernel_densities(sizes: Floats, is_tied: Mask, sample: Sample, share: float) -> Floats:
    """Powell's uniform kernel, as wide as holds this share of the rows that the fit does not pass through."""
    densities, tied_share = np.zeros(len(sizes)), sample.weights[is_tied].sum() / sample.mass
    if is_tied.all():
        return densities
    sizes[is_tied] = 0
    reach = quantile_of(sizes, sample.data.weights, tied_share + share * (1 - tied_share))
    inside = np.flatnonzero(sizes <= reach)
    # Rows on the edge count half, which is right for a response that moves in steps.
    densities[inside] = np.where(sizes[inside] < reach, 0.5, 0.25) / reach
    return densities
