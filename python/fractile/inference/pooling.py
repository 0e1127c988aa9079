"""From each row's influence on some terms to that of independent units, with the jackknife's correction.

A fit moves towards each unit, and so hides a part of that unit's score. The more a term rests on the unit, the more.
"""

from dataclasses import dataclass, replace

import numpy as np

from fractile import _core
from fractile._types import Floats, Ints
from fractile.inference.columns import Columns, blocks
from fractile.inference.dependence import Clusters, Dependence, Independent, Lags
from fractile.inference.equations import Equations, Influences
from fractile.inference.uncertainty import Support

# The effects that are worked on at once, in 32 MB; and the sparse terms, which each take a column of an inverse.
_BLOCK_CELLS, _MOST_SPARSE_BLOCK = 4_000_000, 64
# A unit with more leverage counts as having this much, so that its corrected effect stays finite.
_MOST_LEVERAGE = 0.9
# Loadings below this share of their usual size do not count as a term's own rows. The other columns give a small
# category very many such.
_SLIGHT = 0.3
# A direction of the terms' correlations that is this faint is rounding error, and is left out of the joint correction.
_NULL = 1e-12


@dataclass(frozen=True)
class Scores:
    """Influences and the rows' values, as the core reads them."""

    steps: Floats
    shifts: Floats
    offsets: Floats
    slight: Floats
    bins: Ints | None
    are_counts: bool
    scores: Floats
    pulls: Floats
    slacks: Floats

    @classmethod
    def of(cls, equations: Equations, influences: Influences, dependence: Dependence) -> "Scores":
        steps, shifts, offsets = map(np.ascontiguousarray, (influences.steps, influences.shifts, influences.offsets))
        pulls = equations.pulls(is_dependent=not isinstance(dependence, Independent))
        slacks = np.zeros(len(pulls)) if equations.ties is None else equations.ties.slacks
        are_counts = equations.columns.sample.are_counts
        slight = _SLIGHT * np.sqrt(np.abs(influences.bread.diagonal()) / equations.total_curvature)
        return cls(steps, shifts, offsets, slight, influences.bins, are_counts, equations.scores, pulls, slacks)


@dataclass(frozen=True)
class Tally:
    """Weighted sums for each term. The first three are for each unit too."""

    effects: Floats
    squares: Floats
    """Of the squared loadings."""
    pulled: Floats
    """Of those times the pulls."""
    rising: Floats
    """Of the positive loadings that are not slight; then of such negative ones' sizes; then each side's variance."""
    falling: Floats
    rising_variance: Floats
    falling_variance: Floats
    slack: Floats
    """Of the loadings' sizes times the slacks."""

    @property
    def rows(self) -> Floats:
        """A term compares two sides, and rests on the rows of the one that carries its variance: a category's own."""
        sides = (self.rising_variance, self.rising), (self.falling_variance, self.falling)
        variance_of_a_row = sum(np.where(variance > 0, (variance / size) ** 2, 0) for variance, size in sides)
        return (self.rising_variance + self.falling_variance) / variance_of_a_row


@dataclass(frozen=True)
class Pooled:
    """For some terms, an entry or a row of each array."""

    effects: Floats
    """Each unit's. Their squares sum to the variance."""
    linear_effects: Floats
    """Those without the correction that is each term's own, so that a sum of terms has the sum of their effects."""
    support: Support
    freedoms: Floats
    """Satterthwaite's degrees of freedom, which are few when a few units make up the variance."""
    unit_errors: Floats
    """The errors that independent scores of size one would give."""
    squares: Floats
    """The weighted sum of the squared loadings."""
    steps: Floats
    """How far the term would move if the scores on kinks ran through their ranges."""


def term_blocks(columns: Columns, dependence: Dependence) -> list[slice]:
    """The terms that are worked on together: all dense ones where they fit, and the sparse ones a few at a time."""
    units = dependence.count if isinstance(dependence, Clusters) else len(columns.sample.weights)
    size = max(_BLOCK_CELLS // units, 1)
    of_sparse = blocks(len(columns.terms), min(size, _MOST_SPARSE_BLOCK), start=columns.dense_terms)
    return [*blocks(columns.dense_terms, size), *of_sparse]


def tallied(equations: Equations, influences: Influences, dependence: Dependence) -> Tally:
    columns, scores = equations.columns, Scores.of(equations, influences, dependence)
    clusters = (dependence.codes, dependence.count) if isinstance(dependence, Clusters) else None
    tally = Tally(*_core.tally(columns.arrays, scores, clusters))
    if influences.direct_effects is not None:
        direct = columns.sample.weighted(influences.direct_effects)
        tally.effects[0] += direct if clusters is None else np.bincount(clusters[0], direct, clusters[1])
    if not isinstance(dependence, Lags):
        return tally
    effects, squares, pulled = map(dependence.window_sums, (tally.effects, tally.squares, tally.pulled))
    return replace(tally, effects=effects, squares=squares, pulled=pulled)


def pooled(equations: Equations, influences: Influences, dependence: Dependence, block: slice) -> Pooled:
    sample, tally = equations.columns.sample, tallied(equations, influences, dependence)
    is_independent = isinstance(dependence, Independent)
    copies = sample.data.weights if is_independent and sample.are_counts and sample.data.weights is not None else 1.0
    span, worth = (dependence.span, dependence.worth) if isinstance(dependence, Lags) else (1, 1.0)

    leverages = np.minimum(tally.pulled / (influences.bread.diagonal()[:, None] * copies), _MOST_LEVERAGE)
    effects = tally.effects / (1 - leverages)
    linear = tally.effects
    if isinstance(dependence, Clusters) and block.start < equations.columns.dense_terms:
        hidden = _hidden_by_all(equations, influences, dependence, tally.effects)
        effects += hidden - leverages * tally.effects
        linear += hidden
    effects /= np.sqrt(copies * span)
    linear /= np.sqrt(copies * span)

    count = sample.copies.sum() if is_independent else effects.shape[1]
    freedoms = 2 * worth / np.maximum(_concentration(effects**2, copies) - 1 / count, 0)
    units = np.full(len(effects), np.inf) if is_independent else worth / _concentration(tally.squares, 1.0)
    return Pooled(
        effects=effects,
        linear_effects=linear,
        support=Support(tally.rows * equations.tail_share, units),
        freedoms=freedoms,
        unit_errors=np.sqrt(tally.rising_variance + tally.falling_variance),
        squares=tally.squares.sum(axis=1) / span,
        steps=tally.slack,
    )


def _concentration(parts: Floats, copies: Floats | float) -> Floats:
    """For each row, the sum of the squared shares of its parts: one over their number, if they are equal."""
    shares = parts / parts.sum(axis=1)[:, None]
    return np.einsum("ji,ji->j", shares, shares / copies if np.ndim(copies) else shares)


def _hidden_by_all(equations: Equations, influences: Influences, clusters: Clusters, effects: Floats) -> Floats:
    """To first order, what each cluster's effects would gain had the fit of all these terms not seen it."""
    sizes = np.sqrt(np.where(influences.bread.diagonal() > 0, influences.bread.diagonal(), 1))[:, None]
    inverse = np.linalg.pinv(influences.bread / sizes / sizes.T, hermitian=True, rtol=_NULL)
    moves = np.ascontiguousarray((inverse @ (effects / sizes) / sizes).T)
    scores = Scores.of(equations, influences, clusters)
    return _core.hidden_effects(equations.columns.arrays, scores, clusters.codes, moves)
