"""Sums of the rows' influences over independent units (rows, clusters or windows), with a jackknife correction.

A fit moves towards each unit, and so hides a part of that unit's score. It hides more where the unit has more leverage
on a term. See `equations.Influences` for the terms *loading* and *effect*.
"""

from dataclasses import dataclass, replace

import numpy as np

from fractile import _core
from fractile._types import Floats, Ints
from fractile.inference.columns import DesignMatrix, index_blocks
from fractile.inference.dependence import Clusters, Dependence, Independent, Lags
from fractile.inference.equations import Equations, Influences
from fractile.inference.uncertainty import EffectiveSize

# A block of terms has at most this many effects (32 MB), and at most this many sparse terms, each of which takes a
# column of an inverse.
_BLOCK_CELLS, _MOST_SPARSE_BLOCK = 4_000_000, 64
# A unit with more leverage counts as having this much, so that its corrected effect stays finite.
_MOST_LEVERAGE = 0.9
# A row whose loading is below this share of the typical one does not count among a term's effective rows. The other
# columns give a small category very many such loadings.
_NEGLIGIBLE_LOADING = 0.3
# An eigenvalue of the terms' correlations below this share of the largest is rounding error, and is left out of the
# joint correction.
_RANK_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Scores:
    """The factors of an `Influences` and the per-row values of the equations, in the form that the Rust core reads."""

    steps: Floats
    shifts: Floats
    offsets: Floats
    slight: Floats
    """For each term, the size below which a loading is negligible."""
    bins: Ints | None
    are_counts: bool
    scores: Floats
    pulls: Floats
    """Each row's value of `Equations.leverage_factors`."""
    slacks: Floats
    """The width of the range that each row's score can take, which is zero unless it lies on a kink of the loss."""

    @classmethod
    def of(cls, equations: Equations, influences: Influences, dependence: Dependence) -> "Scores":
        """Pack the rows' scores and the factors of their influences for the Rust core, which sums them by unit."""
        steps, shifts, offsets = map(np.ascontiguousarray, (influences.steps, influences.shifts, influences.offsets))
        pulls = equations.leverage_factors(is_dependent=not isinstance(dependence, Independent))
        slacks = np.zeros(len(pulls)) if equations.ties is None else equations.ties.slacks
        are_counts = equations.columns.sample.are_counts
        slight = _NEGLIGIBLE_LOADING * np.sqrt(np.abs(influences.bread.diagonal()) / equations.total_curvature)
        return cls(steps, shifts, offsets, slight, influences.bins, are_counts, equations.scores, pulls, slacks)


@dataclass(frozen=True)
class Tally:
    """Weighted sums over rows. The first three fields have the shape (term, unit), and the rest a value per term."""

    effects: Floats
    """The sum of the rows' effects."""
    squares: Floats
    """The sum of the squared loadings."""
    leverage_sums: Floats
    """The sum of the squared loadings times the rows' leverage factors."""
    positive_loadings: Floats
    """The sum of the positive loadings that are not negligible."""
    negative_loadings: Floats
    """The sum of the sizes of the negative loadings that are not negligible."""
    positive_variance: Floats
    """The variance that the positive loadings carry, for scores of size one."""
    negative_variance: Floats
    """The variance that the negative loadings carry, for scores of size one."""
    slack: Floats
    """The sum of the absolute loadings times the widths of the scores' ranges at kinks."""

    @property
    def rows(self) -> Floats:
        """The effective number of rows that determine each term's coefficient.

        A coefficient contrasts the rows that raise it with those that lower it, and the count mostly reflects the side
        that carries more of its variance. For a small category, it is about the category's own number of rows.
        """
        sides = (self.positive_variance, self.positive_loadings), (self.negative_variance, self.negative_loadings)
        variance_of_a_row = sum(np.where(variance > 0, (variance / size) ** 2, 0) for variance, size in sides)
        return (self.positive_variance + self.negative_variance) / variance_of_a_row


@dataclass(frozen=True)
class UnitEffects:
    """The independent units' effects on a block of terms. Each array has an entry or a row for each term."""

    effects: Floats
    """Each unit's jackknife-corrected effect. Their squares sum to the term's variance."""
    linear_effects: Floats
    """The effects without each term's own correction, so that a sum of terms has the sum of their effects."""
    paired_effects: Floats | None
    """The effects by which a term is compared between levels, where those are not `effects`. They are linear too."""
    support: EffectiveSize
    degrees_of_freedom: Floats
    """Satterthwaite's degrees of freedom, which are few when a few units make up the variance."""
    unit_errors: Floats
    """The standard errors that independent scores of size one would give."""
    squares: Floats
    """The weighted sum of the squared loadings."""
    steps: Floats
    """How far each term would move if the scores on kinks of the loss ran through their ranges."""

    def paired_per_error(self) -> Floats:
        """Return the effects by which each term is compared between levels, in units of its standard error."""
        lengths = np.linalg.norm(self.effects, axis=1, keepdims=True)
        return (self.effects if self.paired_effects is None else self.paired_effects) / np.where(
            lengths > 0, lengths, 1
        )


def term_blocks(columns: DesignMatrix, dependence: Dependence) -> list[slice]:
    """Split `columns.terms` into slices that are small enough to process at once, with the dense terms first.

    No slice mixes dense with sparse terms. `dependence` sets the number of clusters or rows, and so the memory that
    each term needs.
    """
    units = dependence.count if isinstance(dependence, Clusters) else len(columns.sample.weights)
    size = max(_BLOCK_CELLS // units, 1)
    of_sparse = index_blocks(len(columns.terms), min(size, _MOST_SPARSE_BLOCK), start=columns.dense_terms)
    return [*index_blocks(columns.dense_terms, size), *of_sparse]


def tally_by_unit(equations: Equations, influences: Influences, dependence: Dependence) -> Tally:
    """Sum the rows' influence on a block of coefficients within each independent unit, before any correction.

    A unit is a row, a cluster or an overlapping window of time, as `dependence` says. The result also has the sums from
    which the units' leverages and the terms' effective numbers of rows are found.
    """
    columns, scores = equations.columns, Scores.of(equations, influences, dependence)
    clusters = (dependence.codes, dependence.count) if isinstance(dependence, Clusters) else None
    tally = Tally(*_core.tally(columns.arrays, scores, clusters))
    if influences.direct_effects is not None:
        direct = columns.sample.weighted(influences.direct_effects)
        tally.effects[0] += direct if clusters is None else np.bincount(clusters[0], direct, clusters[1])
    if not isinstance(dependence, Lags):
        return tally
    effects, squares, leverage_sums = map(dependence.window_sums, (tally.effects, tally.squares, tally.leverage_sums))
    return replace(tally, effects=effects, squares=squares, leverage_sums=leverage_sums)


def jackknife_effects(
    equations: Equations, influences: Influences, dependence: Dependence, block: slice
) -> UnitEffects:
    """Return how far each independent unit moves each coefficient in `block`, with effective sample sizes.

    A unit is a row, a cluster or a window of time. Its influence is divided by one minus its leverage, which
    approximates leaving it out of the fit. The squares of the resulting `effects` sum to the coefficient's variance.
    `block` is the slice of `columns.terms` that `influences` describes.
    """
    sample, tally = equations.columns.sample, tally_by_unit(equations, influences, dependence)
    is_independent = isinstance(dependence, Independent)
    copies = sample.data.weights if is_independent and sample.are_counts and sample.data.weights is not None else 1.0
    span, worth = (dependence.window_length, dependence.units_per_window) if isinstance(dependence, Lags) else (1, 1.0)

    leverages = np.minimum(tally.leverage_sums / (influences.bread.diagonal()[:, None] * copies), _MOST_LEVERAGE)
    effects = tally.effects / (1 - leverages)
    linear, paired = tally.effects, None
    if isinstance(dependence, Clusters) and block.start < equations.columns.dense_terms:
        hidden = _joint_jackknife_correction(equations, influences, dependence, tally.effects)
        effects += hidden - leverages * tally.effects
        paired = linear + equations.paired_jackknife_share * hidden
        linear += hidden
    effects /= np.sqrt(copies * span)
    linear /= np.sqrt(copies * span)

    count = sample.copies.sum() if is_independent else effects.shape[1]
    degrees_of_freedom = 2 * worth / np.maximum(_concentration(effects**2, copies) - 1 / count, 0)
    units = np.full(len(effects), np.inf) if is_independent else worth / _concentration(tally.squares, 1.0)
    return UnitEffects(
        effects=effects,
        linear_effects=linear,
        paired_effects=paired,
        support=EffectiveSize(tally.rows * equations.tail_share, units),
        degrees_of_freedom=degrees_of_freedom,
        unit_errors=np.sqrt(tally.positive_variance + tally.negative_variance),
        squares=tally.squares.sum(axis=1) / span,
        steps=tally.slack,
    )


def _concentration(parts: Floats, copies: Floats | float) -> Floats:
    """Return the sum of the squared shares in each row of `parts`, which is `1 / n` for `n` equal parts.

    A part that stands for several `copies` counts as that many equal ones.
    """
    shares = parts / parts.sum(axis=1)[:, None]
    return np.einsum("ji,ji->j", shares, shares / copies if np.ndim(copies) else shares)


def _joint_jackknife_correction(
    equations: Equations, influences: Influences, clusters: Clusters, effects: Floats
) -> Floats:
    """Return what to add to `effects` to approximate leaving each cluster out of the fit, to first order.

    `effects` holds each cluster's uncorrected influence on each coefficient, of shape (term, cluster). Unlike a
    correction term by term, this one allows for all these coefficients moving together.
    """
    sizes = np.sqrt(np.where(influences.bread.diagonal() > 0, influences.bread.diagonal(), 1))[:, None]
    inverse = np.linalg.pinv(influences.bread / sizes / sizes.T, hermitian=True, rtol=_RANK_TOLERANCE)
    moves = np.ascontiguousarray((inverse @ (effects / sizes) / sizes).T)
    scores = Scores.of(equations, influences, clusters)
    return _core.hidden_effects(equations.columns.arrays, scores, clusters.codes, moves)
