"""A fit from start to end: the recipe, the mean and spread of demand, and then its tails."""

from concurrent.futures import Executor
from dataclasses import replace

from fractile._levels import LEVELS
from fractile._types import Floats, Mask
from fractile.demand.fit.control import with_control_as_noise
from fractile.demand.fit.coverage import coverage_of
from fractile.demand.fit.curves import curve_for
from fractile.demand.fit.fixed import FixedFit
from fractile.demand.fit.methods import method_for
from fractile.demand.fit.newcomers import with_newcomers
from fractile.demand.fit.penalties import choose_penalties
from fractile.demand.fit.pools import Pools
from fractile.demand.fit.recipe import Penalties, Recipe
from fractile.demand.fit.residuals import residuals_of
from fractile.demand.fit.stock_outs import fit_demand
from fractile.demand.history.arrays import History
from fractile.demand.history.periods import periods_in_day
from fractile.solvers.problem import Data


def recipe_for(history: History, penalties: Penalties, executor: Executor | None = None) -> Recipe:
    spec, digest = history.spec, history.digest
    return Recipe(
        method=method_for(spec.method),
        curve=curve_for(spec.form),
        roles=digest.roles,
        penalties=penalties,
        max_features=spec.max_features,
        pools=Pools(digest.pool_index[digest.is_fitted]),
        pooled=spec.pool is not None,
        groups_vote=not spec.strictly_alone,
        borrows=spec.borrows_unasked,
        learnable=history.learnable,
        periods_in_day=periods_in_day(digest.timeline),
        has_season=history.has_season,
        executor=executor,
    )


def tuned_recipe(history: History, executor: Executor | None) -> Recipe:
    """Return a history's recipe, with each penalty as it was given, or cross-validated if it was `"cv"`."""
    asked = {"l1": history.spec.l1, "l2": history.spec.l2}
    given = {name: float(size) for name, size in asked.items() if size != "cv"}
    recipe, to_choose = recipe_for(history, Penalties(**given), executor), [name for name in asked if name not in given]
    penalties = choose_penalties(history.data, recipe, to_choose, in_time=history.spec.time is not None)
    return replace(recipe, penalties=penalties)


def fit_parameters(sales: Data, sold_out: Mask, recipe: Recipe, levels: Floats = LEVELS) -> FixedFit:
    """Fit fixed-level demand, imputing it where `sold_out`: mean, spread, tails at `levels`, and pools' new groups."""
    demand, fit, visible_level = fit_demand(sales, sold_out, recipe)
    residuals = residuals_of(fit.mean_and_spread, demand, recipe.roles)
    tail_fit = recipe.method.fit_tails(demand, fit, residuals, recipe, levels)
    coverage = coverage_of(sales, visible_level, recipe.pools, recipe.periods_in_day)
    parameters = FixedFit(fit.mean_and_spread, fit.evidence, tail_fit.tails, coverage, levels, tail_fit.level_slopes)
    if recipe.roles.is_control.any():
        parameters = with_control_as_noise(parameters, residuals, demand, recipe.roles)
    return with_newcomers(parameters, recipe.pools) if recipe.pooled else parameters
