"""Penalties chosen by cross-validation."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fractile._tasks import run_tasks
from fractile._types import Mask
from fractile.demand.fit.choice import fit_mean_and_spread
from fractile.demand.fit.recipe import Penalties, Recipe
from fractile.demand.fit.residuals import residuals_of
from fractile.solvers.problem import Data

_FOLDS = 5
# The loss is averaged over these levels, so that it judges the spread as well as the mean.
_SCORED_LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
# From no penalty to one that all but removes every standardised driver.
_CANDIDATES = {
    "l1": [0.0, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64, 1.28],
    "l2": [0.0, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0],
}


@dataclass(frozen=True)
class _Fold:
    training: Mask
    test: Mask


def choose_penalties(data: Data, recipe: Recipe, names: list[str], *, in_time: bool) -> Penalties:
    """The recipe's penalties, with the best candidate for each of `names` in turn. All groups share them."""
    penalties = recipe.penalties
    for name in names:
        candidates = [replace(penalties, **{name: value}) for value in _CANDIDATES[name]]
        tasks = [(data, replace(recipe, penalties=one, executor=None), in_time) for one in candidates]
        penalties = candidates[int(np.argmin(run_tasks(f"Choosing {name}", _held_out_loss, tasks, recipe.executor)))]
    return penalties


def _folds(data: Data, in_time: bool) -> Iterator[_Fold]:
    """In time order, each group's later half is tested in stretches, each after a fit to the rows before it."""
    places, sizes = np.arange(len(data.y)) - data.per_row(data.offsets[:-1]), data.per_row(data.sizes)
    if in_time:
        fold_index = places * 2 * _FOLDS // sizes - _FOLDS
        return (_Fold(fold_index < fold, fold_index == fold) for fold in range(_FOLDS))
    # A group's only row is never tested, or it would have none to be fitted to.
    fold_index = np.where(sizes > 1, places % _FOLDS, -1)
    return (_Fold(fold_index != fold, fold_index == fold) for fold in range(_FOLDS))


def _held_out_loss(data: Data, recipe: Recipe, in_time: bool) -> float:
    """The check loss of the location-scale fit on the test rows, in units of each group's typical demand."""
    typical_demand, total = data.mean(np.abs(data.y)), 0.0
    units = data.per_row(np.where(typical_demand > 0, typical_demand, 1))
    for fold in _folds(data, in_time):
        training = replace(data, weights=1.0 * fold.training)
        residuals = residuals_of(fit_mean_and_spread(training, recipe).mean_and_spread, training, recipe.roles)
        quantiles, _ = training.tails(residuals.noise, _SCORED_LEVELS)
        errors = ((residuals.noise[:, None] - data.per_row(quantiles)) * (residuals.scale / units)[:, None])[fold.test]
        total += float(np.sum(errors * (_SCORED_LEVELS - (errors < 0))))
    return total
