"""Sales on sold-out rows are lower bounds on demand: Buckley and James' iteration fills in the rest.

Each round fits the mean and spread, estimates the noise's distribution by Kaplan and Meier's method,
and replaces each sold-out row's sales by what that distribution expects above them.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fractile import _core
from fractile._levels import LEVELS, bracket
from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.choice import fit_mean_and_spread
from fractile.demand.fit.curves import CURVES
from fractile.demand.fit.pools import Pools
from fractile.demand.fit.recipe import MeanFit, Recipe
from fractile.demand.fit.residuals import residuals_of
from fractile.demand.tolerances import TINY
from fractile.solvers.problem import Data

# One value for a sold-out row would restore the mean but not the spread, so it becomes this many lighter rows.
_SLICES = 4
# Groups may change their curve in the first rounds only, or they could swap for ever.
_OPEN_ROUNDS = 3
_MAX_ROUNDS = 50
# After the first full steps, a step is 4 / (rounds beyond 8) of the way.
_DAMPING_START, _DAMPING_ROUNDS = 8, 4
# A group has settled when its rows move by less than this share of typical demand, on average.
_SETTLED = 5e-4
# A pool tells of the noise, but not of the level of a group that sells out this often.
_NEARLY_ALWAYS = 0.9
# The hidden tail continues at the slope between these two distances below its start, in normal scores.
_SLOPE_FROM, _SLOPE_TO = 1.0, 0.2
# Levels are kept within these, where normal scores are finite and a slope can still be measured.
_VISIBLE_RANGE = (0.05, 1 - TINY)
_HIGHEST_START = 1 - 1e-6
_GRID = np.concatenate([[0], LEVELS, [1]])


@dataclass(frozen=True)
class Imputed:
    demand: Floats
    """Shape (sold-out row, slice): the mean demand in equally likely slices of what lies above the sales."""
    visible_level: Floats


def step_damping(round_: int, start: int = _DAMPING_START) -> float:
    """Return the divisor of an imputation's step: 1 until round `start + 4`, then growing, so that cycles die out."""
    return max(1, (round_ - start) / _DAMPING_ROUNDS)


def fit_demand(sales: Data, sold_out: Mask, recipe: Recipe) -> tuple[Data, MeanFit, Floats]:
    """Impute sold-out demand. Return the completed rows, their fit, and each group's highest uncensored probability."""
    if not sold_out.any():
        return sales, fit_mean_and_spread(sales, recipe), np.ones(len(sales.sizes))

    iteration, moving = _Iteration(sales, sold_out), np.ones(len(sales.sizes), dtype=bool)
    for _round in range(_OPEN_ROUNDS):
        curve_index, _ = iteration.step(moving, recipe, damping=1)
    for round_ in range(_OPEN_ROUNDS, _MAX_ROUNDS):
        for index, curve in enumerate(CURVES):
            if (groups := moving & (curve_index == index)).any():
                _, distance = iteration.step(groups, replace(recipe, curve=curve), step_damping(round_))
                moving[groups] = recipe.pools.among(groups).sums(distance - _SETTLED) > 0

    fit = fit_mean_and_spread(iteration.demand, recipe)
    settled = replace(fit.mean_and_spread, converged=fit.mean_and_spread.converged & ~moving)
    return iteration.demand, replace(fit, mean_and_spread=settled), iteration.visible_level


class _Iteration:
    """The current guess at demand, which starts as the sales."""

    def __init__(self, sales: Data, sold_out: Mask) -> None:
        self.sales, self.sold_out = sales, sold_out
        copies = np.where(sold_out, _SLICES, 1)
        source = np.repeat(np.arange(len(copies)), copies)
        bounds = np.concatenate([[0], np.cumsum(copies)])[sales.offsets]
        self.demand = Data(sales.x[source], sales.y[source], (sales.row_weights / copies)[source], bounds)
        self.is_slice = sold_out[source]
        self.visible_level = np.ones(len(sales.sizes))

    def step(self, groups: Mask, recipe: Recipe, damping: float) -> tuple[Ints, Floats]:
        """Fit these groups, and move their slices `1 / damping` of the way to what that fit expects.

        Return their curves, and how far their rows moved on average, as a share of typical demand.
        """
        recipe, demand, rows = recipe.among(groups), self.demand.groups(groups), self.demand.rows_of(groups)
        fit = fit_mean_and_spread(demand, recipe).mean_and_spread
        sales, sold_out = self.sales.groups(groups), self.sold_out[self.sales.rows_of(groups)]
        residuals = residuals_of(fit, sales, recipe.roles)
        imputed = impute(sales, sold_out, residuals.mean, residuals.scale, recipe.pools)
        change, is_slice = np.zeros(len(demand.y)), self.is_slice[rows]
        change[is_slice] = (imputed.demand.ravel() - demand.y[is_slice]) / damping
        self.demand.y[rows] += change
        self.visible_level[groups] = imputed.visible_level
        return fit.scaling.curve_index, demand.mean(np.abs(change)) / fit.scaling.units


def impute(sales: Data, sold_out: Mask, mean: Floats, scale: Floats, pools: Pools) -> Imputed:
    """Impute sold-out rows' demand as `mean + scale * noise` above their sales, by each pool's Kaplan-Meier noise."""
    noise, pool_index = pools.as_groups(replace(sales, y=(sales.y - mean) / scale)), pools.index
    masses, level_of_sales = _core.product_limit(noise.y, sales.row_weights, sold_out, noise.offsets)
    visible_level = np.add.reduceat(masses * ~sold_out, noise.offsets[:-1])
    integrals = _tail_integrals(replace(noise, weights=masses), visible_level)[sales.per_row(pool_index)[sold_out]]

    start = np.minimum(level_of_sales[sold_out], _HIGHEST_START)[:, None]
    edges = start + (1 - start) * np.linspace(0, 1, _SLICES + 1)
    slice_noise = -np.diff(bracket(_GRID, edges).interpolate(integrals[:, None])) / np.diff(edges)
    demand = mean[sold_out, None] + scale[sold_out, None] * slice_noise
    visible_level = np.where(sales.mean(sold_out) < _NEARLY_ALWAYS, visible_level[pool_index], 0)
    return Imputed(np.maximum(demand, sales.y[sold_out, None]), visible_level)


def _tail_integrals(noise: Data, visible_level: Floats) -> Floats:
    """Return the integral of each pool's quantiles from each level of the grid to 1.

    Beyond the visible level nothing is known. The quantiles go on there as a normal distribution's
    would, at the slope that they had just below it, which is a better guess than that demand stops.
    """
    levels = _GRID[:-1]
    quantiles, superquantiles = noise.tails(noise.y, levels)
    edge = special.ndtri(np.clip(visible_level, *_VISIBLE_RANGE))[:, None]
    below_edge = bracket(levels, special.ndtr(edge - [_SLOPE_FROM, _SLOPE_TO])).interpolate(quantiles[:, None])
    slope = np.diff(below_edge) / (_SLOPE_FROM - _SLOPE_TO)
    # For a normal score s, the integral of (s - edge) from `scores` on is density(scores) - edge * P(s > scores).
    scores = np.maximum(special.ndtri(levels), edge)
    hidden = slope * (np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi) - edge * special.ndtr(-scores))
    return np.column_stack([superquantiles * (1 - levels) + hidden, np.zeros(len(visible_level))])
