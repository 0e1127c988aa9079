"""Sales on sold-out rows are lower bounds on demand: Buckley and James' iteration fills in the rest."""

from dataclasses import replace

import numpy as np

from fractile import _core
from fractile._types import Flags, Floats
from fractile.demand.levels import LEVELS, between, bracket
from fractile.demand.fitting import fit_shapes
from fractile.demand.shapes import Setting, Shapes, evaluate
from fractile.solvers.problem import Data

# One value for a sold-out row would restore the mean but not the spread, so it becomes several rows.
_SLICES = 4
_MAX_ROUNDS = 60


def _impute(data: Data, sold_out: Flags, shapes: Shapes, setting: Setting) -> tuple[Floats, Floats]:
    """The mean demand in equal slices of what lies above each sold-out row's sales, and each group's reach.

    The reach is the highest level that rows which did not sell out tell anything of.
    """
    fitted = evaluate(shapes, data, setting)
    noise, pools, pooled = fitted.noise(data.y), setting.pool_numbers, setting.by_pool(data)
    masses, below = _core.product_limit(noise, data.row_weights, sold_out, pooled.offsets)
    grid = np.concatenate([[0], LEVELS, [1]])
    integrals = replace(pooled, weights=masses).tails(noise, grid[:-1])[1] * (1 - grid[:-1])
    integrals = np.column_stack([integrals, np.zeros(len(integrals))])[data.per_row(pools)[sold_out], None]
    start = np.minimum(below[sold_out], 1 - 1e-6)[:, None]
    edges = start + (1 - start) * np.linspace(0, 1, _SLICES + 1)
    slices = -np.diff(between(integrals, *bracket(grid, edges))) / np.diff(edges)
    demand = fitted.mean[sold_out, None] + (fitted.base * fitted.spread)[sold_out, None] * slices
    reach = np.add.reduceat(masses * ~sold_out, pooled.offsets[:-1])[pools]
    return np.maximum(demand, data.y[sold_out, None]), reach


def complete(data: Data, sold_out: Flags, setting: Setting) -> tuple[Data, Shapes, Floats]:
    """The rows with demand in place of sales, their shapes, and each group's reach."""
    copies = np.where(sold_out, _SLICES, 1)
    rows = np.repeat(np.arange(len(copies)), copies)
    bounds = np.concatenate([[0], np.cumsum(copies)])[data.offsets]
    full = Data(data.x[rows], data.y[rows], (data.row_weights / copies)[rows], bounds)
    shapes, moving = fit_shapes(data, setting), np.ones(len(data.sizes), dtype=bool)
    for round_ in range(_MAX_ROUNDS):
        demand, reach = _impute(data, sold_out, shapes, setting)
        y = full.y.copy()
        # The iteration ends in a small cycle rather than at a point, so later rounds are damped.
        y[sold_out[rows]] += (demand.ravel() - y[sold_out[rows]]) / max(1, (round_ - 6) / 4)
        moving &= full.mean(np.abs(y - full.y)) > 2e-4 * shapes.units
        full = replace(full, y=np.where(full.per_row(moving), y, full.y))
        if not moving.any():
            break
        shapes = fit_shapes(full, setting)
    return full, replace(shapes, converged=shapes.converged & ~moving), reach
