"""What the methods share in fitting tails: the noise's own distribution, and regressions at each level."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fractile._types import Floats, Mask
from fractile.demand.fit.parameters import Tails
from fractile.demand.fit.recipe import Recipe, TailFit
from fractile.demand.fit.slabs import by_slabs
from fractile.demand.tolerances import ROUNDING, TINY_SPREAD
from fractile.solvers import exact
from fractile.solvers.problem import Data, Settings

# A pool's noise counts as much as this many of a group's own rows: about what it takes to see a tail of a tenth.
_POOL_ROWS = 60
# Far finer than the sampling error of a tail, and quicker to prove than the solvers' default.
_TOLERANCE = 1e-7


@dataclass(frozen=True)
class LevelFits:
    """Regression coefficients, of shape (group, level, 1 + column), and whether each group's converged."""

    coefs: Floats
    converged: Mask


LevelEstimator = Callable[[Data, Floats, Mask, Settings], LevelFits]
"""Takes the rows, the levels, the columns whose slope should not depend on the level, and the solver's settings."""


def quantile_regression(data: Data, levels: Floats, _: Mask, settings: Settings) -> LevelFits:
    fits = exact.quantiles(data, levels.tolist(), settings)
    return LevelFits(fits.coefs, np.all(fits.converged, axis=1))


def fit_levels(estimator: LevelEstimator, noise: Data, levels: Floats, recipe: Recipe) -> LevelFits:
    """Regress each group's noise on its terms at each level, under the user's penalties."""
    # On noise of unit size, a penalty means the same for every group.
    sizes = np.maximum(noise.mean(np.abs(noise.y)), TINY_SPREAD)
    units, is_penalised = noise.y / noise.per_row(sizes), recipe.roles.is_penalised
    # A row that the mean fits exactly, such as a label's only row, leaves rounding error. Where most rows are so,
    # a solver would take that for the scale, and the true noise for wild values.
    scaled = replace(noise, y=np.where(np.abs(units) < ROUNDING, 0.0, units))
    settings = Settings(is_penalised * recipe.penalties.l1, is_penalised * recipe.penalties.l2, tol=_TOLERANCE)

    def arguments(groups: Mask) -> tuple[object, ...]:
        return scaled.groups(groups), levels, ~recipe.roles.in_spread, settings

    fits = by_slabs("Fitting tails", estimator, noise, arguments, recipe.executor)
    return replace(fits, coefs=fits.coefs * sizes[:, None, None])


def sample_paths(noise: Data, levels: Floats) -> Floats:
    """Return grids of the quantiles and superquantiles of each group's noise, of shape (group, statistic, level)."""
    return np.stack(noise.tails(noise.y, levels), axis=1)


def borrowed_paths(noise: Data, pool_paths: Floats, levels: Floats, recipe: Recipe) -> Floats:
    """Return each group's quantile and superquantile grids: its pool's `pool_paths`, mixed with its own if pooled."""
    paths = pool_paths[recipe.pools.index]
    if not recipe.pooled:
        return paths
    own_share = (noise.masses / (noise.masses + _POOL_ROWS))[:, None, None]
    return own_share * sample_paths(noise, levels) + (1 - own_share) * paths


@dataclass(frozen=True)
class LevelSpecific:
    """What regressions at each probability level add to each pool's grids of quantiles and superquantiles."""

    weight: Floats
    """For each pool; zero if it has no such regressions."""
    coefs: Floats
    """Shape (pool with a weight, statistic, level, 1 + column), with the weight applied."""
    converged: Mask


def assemble_tails(paths: Floats, added: LevelSpecific, times_spread: tuple[bool, bool], recipe: Recipe) -> TailFit:
    """Build tails from the noise's grids (`paths`) plus the `added` regressions. `times_spread` is as in `Tails`."""
    pool_index, has_slopes = recipe.pools.index, added.weight > 0
    slopes_index = np.where(has_slopes, np.cumsum(has_slopes) - 1, -1)[pool_index]
    paths = paths.copy()
    paths[slopes_index >= 0] += added.coefs[slopes_index[slopes_index >= 0], :, :, 0]
    tails = Tails(
        paths=paths,
        slopes_index=slopes_index,
        times_spread=times_spread,
        level_specific=added.weight[pool_index],
        mean_shift_coefs=np.zeros((len(paths), added.coefs.shape[-1])),
        converged=added.converged[pool_index],
    )
    return TailFit(tails, np.ascontiguousarray(added.coefs[..., 1:]))
