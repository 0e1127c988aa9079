"""The estimating equations of superquantile regression, whose slopes are a rank estimator.

A row at rank `u` has the weight `a(u) = max(0, log((1 - level) / (1 - u))) / (1 - level)`, and the score `a - 1`. The
ranks are estimated too. To allow for that, the tail is cut into bins of ranks, each with an intercept of its own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fractile import _core
from fractile._types import Floats, Ints
from fractile.inference import curvatures
from fractile.inference.columns import DesignMatrix, Solve
from fractile.inference.equations import Equations, Influences
from fractile.inference.sample import Sample
from fractile.inference.ties import Ties, tie_tolerance
from fractile.solvers.losses import quantile_of, rank_integral

# A bin's curvature is estimated from the gaps between its residuals, and this many rows give it to about a fifth. More
# bins of equal weight than the limit change nothing.
_BIN_ROWS = 20
_MOST_BINS = 32
# A tail's rows all show its curvature, so few are enough.
_AMPLE_TAIL_ROWS = 10
# The fit draws about this many top residuals together for each term, as it makes those of small categories equal. With
# fewer tail rows per term, that is most of the tail.
_MIN_TAIL_ROWS_PER_TERM = 1.9
# Residuals that the fit has made equal have an infinite hazard rate, so each bin's hazard is capped at a multiple of
# that of the lowest `_LOW_SHARE` of the tail. The multiple is at least `_LEAST_HAZARD_CAP`.
_LEAST_HAZARD_CAP, _LOW_SHARE = 10.0, 1 / 3
# An eigenvalue of the bins' own system that is this small against the largest is rounding error.
_RANK_TOLERANCE = 1e-11


@dataclass(frozen=True)
class Tail:
    """The rows at or above the residuals' quantile, from the lowest up, grouped into runs of tied residuals."""

    rows: Ints
    runs: Ints
    """The index of the run that each of `rows` belongs to."""
    residuals: Floats
    """The residual of each run."""
    above: Floats
    """The weight of each run and all higher ones, as a share of the tail's weight, followed by a zero."""
    tolerance: float
    """The distance within which residuals count as tied."""

    @classmethod
    def of(cls, residuals: Floats, sample: Sample, level: float) -> "Tail":
        """Return the rows whose residuals are at or above their quantile at `level`, sorted and grouped by ties."""
        tolerance = tie_tolerance(residuals, sample.data.y)
        rows = np.flatnonzero(residuals >= quantile_of(residuals, sample.data.weights, level) - tolerance)
        rows = rows[np.argsort(residuals[rows])]
        values = residuals[rows]
        is_first = np.append(True, np.diff(values) > tolerance)
        runs = np.cumsum(is_first) - 1
        masses = np.bincount(runs, sample.weights[rows]) / (sample.total_weight * (1 - level))
        return cls(rows, runs, values[is_first], np.append(np.cumsum(masses[::-1])[::-1], 0), tolerance)

    @cached_property
    def rank_weights(self) -> Floats:
        """Each run's mean rank weight `a(u)`, times `1 - level`."""
        return np.diff(rank_integral(self.above)) / np.minimum(np.diff(self.above), -np.finfo(float).tiny)


@dataclass(frozen=True)
class Bins:
    """A division of the tail into bins of ranks. Bin 0 holds the rows below the tail."""

    of_rows: Ints
    """Each row's bin."""
    floors: Floats
    """The rank weight `a(u)` at which each bin starts."""
    shares: Floats
    """How much of the mean rank weight, which is one, accrues in each bin."""


@dataclass(frozen=True, kw_only=True)
class RankEquations(Equations):
    """The estimating equations of superquantile regression, with an extra intercept for each bin of ranks."""

    bins: Bins
    tail_mean: Floats
    """The mean of each working column over the rows in the tail."""
    intercept_loading: float
    """How far a unit of score moves the intercept, which is the residuals' superquantile, in an exponential tail."""
    intercept_effects: Floats
    """Each row's further effect on the intercept, from its actual excess over the quantile."""

    min_tail_rows_per_term = _MIN_TAIL_ROWS_PER_TERM

    def solver(self, curvatures: Floats) -> Solve:
        """Return a function that multiplies by the inverse of the equations' derivative under these row curvatures.

        The unknowns are the working columns' coefficients, followed by an intercept for each bin of residual ranks. The
        bins are eliminated through their Schur complement.
        """
        columns, count = self.columns, len(self.bins.floors)
        factors = columns.sample.weighted(curvatures)
        solve, mixed = columns.solver(factors), _core.column_sums(columns.arrays, factors, (self.bins.of_rows, count))
        masses = mixed[:, 0].copy()
        # The rows below the tail have no intercept to measure. Its place goes to the condition that the columns'
        # part of the loadings has a mean of zero, scaled to the size of the bins' equations.
        total = masses.sum() or 1.0
        mixed[0], masses[0] = columns.column_totals * total / columns.sample.total_weight, 0
        through, sizes = solve(mixed.T), np.sqrt(np.where(masses > 0, masses, total))
        scaling = 1 / np.outer(sizes, sizes)
        inverse = scaling * np.linalg.pinv(
            scaling * (np.diag(masses) - mixed @ through), hermitian=True, rtol=_RANK_TOLERANCE
        )

        def solve_with_bins(sums: Floats) -> Floats:
            of_bins = inverse @ (sums[-count:] - through.T @ sums[:-count])
            return np.vstack([solve(sums[:-count]) - through @ of_bins, np.zeros(sums.shape[1]), of_bins[1:]])

        return solve_with_bins

    def contrasts(self, block: slice) -> Floats:
        """Return the columns that map the unknowns to `block`'s coefficients, with zeros for the bins' intercepts."""
        contrasts = self.columns.contrasts(block)
        if block.start == 0:
            # The intercept follows the slopes, so that the fit at the tail's mean row stays.
            contrasts[:, 0] -= self.tail_mean
        return np.pad(contrasts, [(0, len(self.bins.floors)), (0, 0)])

    def bread(self, block: slice, steps: Floats) -> Floats:
        """Return the sandwich's bread for `block`, with an extra term for the intercept, which is a superquantile."""
        bread = super().bread(block, steps)
        if block.start == 0:
            bread[0, 0] += self.intercept_loading**2 * self.total_curvature
        return bread

    def influences(self, block: slice) -> Influences:
        """Return the factors that give how far each row moves the coefficients of `columns.terms[block]`.

        They allow for the residuals' ranks being estimated, and for the intercept being the residuals' superquantile.
        """
        steps, bins = self.solve(self.contrasts(block)), self.bins
        bread, (of_columns, shifts) = self.bread(block, steps), np.split(steps, [-len(bins.floors)])
        # A row's `a` accrues in its own bin and all lower ones, and each part moves that bin's intercept.
        accrued = np.cumsum(shifts[:-1] * np.diff(bins.floors)[:, None], axis=0)
        offsets = shifts * (1 - bins.floors)[:, None] + np.pad(accrued, [(1, 0), (0, 0)]) - bins.shares @ shifts
        if block.start > 0:
            return Influences(bread, of_columns, shifts, offsets, bins.of_rows)
        shifts[:, 0] += self.intercept_loading
        return Influences(bread, of_columns, shifts, offsets, bins.of_rows, self.intercept_effects)


def equations(columns: DesignMatrix, coef: Floats, level: float) -> RankEquations:
    """Return the estimating equations of the superquantile fit `coef` at `level`."""
    sample, share = columns.sample, 1 - level
    residuals = sample.residuals(coef)
    tail = Tail.of(residuals, sample, level)

    def by_row(of_runs: np.ndarray) -> np.ndarray:
        """Spread a value for each run of the tail over its rows, with zero for the rows below the tail."""
        values = np.zeros(len(residuals), dtype=of_runs.dtype)
        values[tail.rows] = of_runs[tail.runs]
        return values

    tail_rows = sample.effective_size * share
    flattened_share = _MIN_TAIL_ROWS_PER_TERM * columns.rank / tail_rows
    firsts = _bin_starts(tail, tail_rows, flattened_share)
    of_runs = np.searchsorted(firsts, np.arange(len(tail.residuals)), side="right")
    edges = np.minimum(tail.above[firsts], 1)
    bins = Bins(by_row(of_runs), np.append(0, -np.log(edges) / share), np.append(0, -np.diff(edges, append=0)))
    # The lowest run may straddle the quantile.
    in_tail = np.diff(-np.minimum(tail.above, 1)) / np.maximum(np.diff(-tail.above), np.finfo(float).tiny)
    rough = by_row(_hazards(tail, firsts, flattened_share)[of_runs - 1] * in_tail / share)
    ties = _ties(tail, columns, share)
    scores = ties.balance_scores(columns, by_row(tail.rank_weights / share) - 1)

    steady, trusts = rough, curvatures.reliability_weights(columns, share)
    if trusts is not None:
        sizes = np.abs(residuals - tail.residuals[0])
        row_scales = curvatures.noise_scales(columns, sizes, sizes <= tail.tolerance)
        steady = curvatures.smooth_curvatures(rough, trusts, row_scales, sample.weights)
    effects = by_row((tail.residuals - tail.residuals[0]) / (share * sample.total_weight))
    loading = float(sample.weighted(effects).sum() / sample.total_weight)
    effects -= loading * (1 + scores)
    return RankEquations(
        columns,
        scores=scores,
        curvatures=steady,
        tail_share=share,
        ties=ties,
        raw_curvatures=None if trusts is None else rough,
        ample_tail_rows=_AMPLE_TAIL_ROWS,
        bins=bins,
        tail_mean=columns.sums(sample.weighted(by_row(in_tail))) / (sample.total_weight * share),
        intercept_loading=loading,
        intercept_effects=effects,
    )


def _bin_starts(tail: Tail, observations: float, flattened_share: float) -> Ints:
    """Split the tail into bins of ranks, and return the index of the first run of tied residuals in each.

    `observations` is the effective number of rows in the tail, which sets the number of bins of about equal weight.
    Noise with an upper limit has much of its curvature in its very highest ranks, so the top bin is then halved again
    and again, down to a few rows or to the `flattened_share` of the tail that the fit draws together.
    """
    count = int(np.clip(observations // _BIN_ROWS, 1, _MOST_BINS))
    least_share = max(_AMPLE_TAIL_ROWS / observations, flattened_share)
    halvings = int(np.log2(max(1 / (count * least_share), 1)))
    shares_above = np.append(np.arange(count, 0, -1), 0.5 ** np.arange(1, halvings + 1)) / count
    # A tiny offset keeps rounding from deciding an edge that falls between two rows.
    firsts = np.searchsorted(-tail.above, 1e-9 - shares_above) - 1
    return np.unique(np.append(0, np.maximum(firsts, 0)))


def _hazards(tail: Tail, firsts: Ints, flattened_share: float) -> Floats:
    """Estimate the residuals' hazard rate, or density over survival probability, in each bin of the tail.

    `firsts` holds the index of the first run of tied residuals in each bin. Rates are capped at about that which
    uniform noise has where the top `flattened_share` of the tail begins, since a higher one is the work of the fit.
    They are all zero if the residuals in the lowest third of the tail have no spread.
    """
    lengths = np.add.reduceat(np.append(np.diff(tail.residuals) * tail.above[1:-1], 0), firsts)
    starts = np.minimum(tail.above[firsts], 1)
    masses, is_low = -np.diff(starts, append=0), starts > 1 - _LOW_SHARE
    if not lengths[is_low].any():
        return np.zeros(len(firsts))
    most = max(_LEAST_HAZARD_CAP, 1 / flattened_share) * masses[is_low].sum() / lengths[is_low].sum()
    return masses / np.maximum(lengths, masses / most)


def _ties(tail: Tail, columns: DesignMatrix, share: float) -> Ties:
    """Return the ties of a superquantile fit: tail rows with equal residuals, which can swap their rank weights.

    `share` is `1 - level`. Tied rows whose columns are all equal too are left out, since swapping them changes nothing.
    """
    is_shared = np.bincount(tail.runs)[tail.runs] > 1
    rows, runs = tail.rows[is_shared], tail.runs[is_shared]
    marks = columns.row_hashes(rows)
    differs = (np.diff(runs) == 0) & ~np.isclose(marks[1:], marks[:-1], rtol=1e-12, atol=0)
    kinks = np.unique(runs[1:][differs])
    on_kink = np.isin(runs, kinks)
    # The range of `a` over a run. In the top run it is unbounded, and twice its mean stands in.
    lowest = -np.log(np.minimum(tail.above[runs[on_kink]], 1))
    slacks = np.maximum(2 * (tail.rank_weights[runs[on_kink]] - lowest) / share, 0)
    return Ties.of(columns, rows[on_kink], slacks, tail.rows, free_values=len(kinks))
