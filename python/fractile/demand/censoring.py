"""Sales on sold-out rows are lower bounds on demand: Buckley and James' iteration fills in the rest."""

from dataclasses import replace

import numpy as np
from scipy import special

from fractile import _core
from fractile._types import Flags, Floats
from fractile.demand.fitting import fit_shapes
from fractile.demand.levels import LEVELS, between, bracket
from fractile.demand.pooling import pool_sums
from fractile.demand.shapes import Setting, Shapes, evaluate
from fractile.solvers.problem import Data

# One value for a sold-out row would restore the mean but not the spread, so it becomes several rows.
_SLICES = 4
_OPEN_ROUNDS, _MAX_ROUNDS = 3, 50
_SETTLED = 5e-4
_GRID = np.concatenate([[0], LEVELS, [1]])


def _tail_integrals(estimate: Data, noise: Floats, reach: Floats) -> Floats:
    """The integral of each group's quantiles from each level of the grid to 1.

    Beyond the reach nothing is known. The quantiles go on there as a normal distribution's would,
    at the slope that they had just below it, which is a better guess than that demand stops.
    """
    quantiles, superquantiles = estimate.tails(noise, _GRID[:-1])
    edge = special.ndtri(np.clip(reach, 0.05, 1 - 1e-9))[:, None]
    below = between(quantiles[:, None], *bracket(_GRID[:-1], special.ndtr(edge - [1.0, 0.2])))
    scores = np.maximum(special.ndtri(_GRID[:-1]), edge)
    beyond = np.diff(below) / 0.8 * (np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi) - edge * special.ndtr(-scores))
    return np.column_stack([superquantiles * (1 - _GRID[:-1]) + beyond, np.zeros(len(reach))])


def _impute(data: Data, sold_out: Flags, shapes: Shapes, setting: Setting) -> tuple[Floats, Floats]:
    """The mean demand in equal slices of what lies above each sold-out row's sales, and each group's reach.

    The reach is the highest level that rows which did not sell out tell anything of.
    """
    fitted = evaluate(shapes, data, setting)
    noise, pools, pooled = fitted.noise(data.y), setting.pool_numbers, setting.by_pool(data)
    masses, below = _core.product_limit(noise, data.row_weights, sold_out, pooled.offsets)
    reach = np.add.reduceat(masses * ~sold_out, pooled.offsets[:-1])
    integrals = _tail_integrals(replace(pooled, weights=masses), noise, reach)[data.per_row(pools)[sold_out], None]
    start = np.minimum(below[sold_out], 1 - 1e-6)[:, None]
    edges = start + (1 - start) * np.linspace(0, 1, _SLICES + 1)
    slices = -np.diff(between(integrals, *bracket(_GRID, edges))) / np.diff(edges)
    demand = fitted.mean[sold_out, None] + (fitted.base * fitted.spread)[sold_out, None] * slices
    return np.maximum(demand, data.y[sold_out, None]), reach[pools]


def complete(data: Data, sold_out: Flags, setting: Setting) -> tuple[Data, Shapes, Floats]:
    """The rows with demand in place of sales, their shapes, and each group's reach."""
    copies = np.where(sold_out, _SLICES, 1)
    rows = np.repeat(np.arange(len(copies)), copies)
    bounds = np.concatenate([[0], np.cumsum(copies)])[data.offsets]
    full, imputed = (
        Data(data.x[rows], data.y[rows], (data.row_weights / copies)[rows], bounds),
        sold_out[rows],
    )
    reach = np.ones(len(data.sizes))

    def step(groups: Flags, form: str, damping: float) -> tuple[Shapes, Floats]:
        """Move these groups' imputed demand. Returns their shapes before, and how far they moved."""
        own = replace(setting, spec=replace(setting.spec, form=form), pools=setting.pools[groups])
        part = full.groups(groups)
        shapes, change = fit_shapes(part, own), np.zeros(len(part.y))
        demand, reach[groups] = _impute(data.groups(groups), sold_out[data.rows_of(groups)], shapes, own)
        filled = imputed[full.rows_of(groups)]
        change[filled] = (demand.ravel() - part.y[filled]) / damping
        full.y[full.rows_of(groups)] += change
        return shapes, part.mean(np.abs(change)) / shapes.units

    moving = np.ones(len(reach), dtype=bool)
    for _ in range(_OPEN_ROUNDS):
        forms = step(moving, setting.spec.form, 1)[0].multiplicative
    # The forms now stay as they are. The iteration ends in a small cycle, so later rounds are damped.
    for round_ in range(_OPEN_ROUNDS, _MAX_ROUNDS):
        for form, groups in (("multiplicative", moving & forms), ("additive", moving & ~forms)):
            if groups.any():
                distances = step(groups, form, max(1, (round_ - 8) / 4))[1]
                pools = setting.pools[groups]
                moving[groups] = pool_sums(distances - _SETTLED, pools) > 0
    shapes = fit_shapes(full, setting)
    # A pool tells of the noise, but not of the level of a group that nearly always sells out.
    return full, replace(shapes, converged=shapes.converged & ~moving), reach * (data.mean(sold_out) < 0.9)
