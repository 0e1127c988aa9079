"""Penalties chosen by cross-validation."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fractile._tasks import run_tasks
from fractile._types import Mask
from fractile.demand.fit.choice import fit_mean_and_spread
from fractile.demand.fit.likeness import JUDGED_LEVELS
from fractile.demand.fit.recipe import Penalties, Recipe
from fractile.demand.fit.residuals import residuals_of
from fractile.solvers.problem import Data

_FOLDS = 5
# From no penalty to one that all but removes every standardised driver.
_CANDIDATES = {
    "l1": [0.0, *(0.01 * 2**doublings for doublings in range(8))],
    "l2": [0.0, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0],
}


def choose_penalties(data: Data, recipe: Recipe, names: list[str], *, in_time: bool) -> Penalties:
    """Cross-validate each penalty in `names` ("l1", "l2") in turn, for all groups at once; `in_time` tests forwards."""
    penalties = recipe.penalties
    for name in names:
        candidates = [replace(penalties, **{name: value}) for value in _CANDIDATES[name]]
        tasks = [(data, replace(recipe, penalties=one, executor=None), in_time) for one in candidates]
        penalties = candidates[int(np.argmin(run_tasks(f"Choosing {name}", _held_out_loss, tasks, recipe.executor)))]
    return penalties


def _folds(data: Data, in_time: bool) -> Iterator[tuple[Mask, Mask]]:
    """Yield five pairs of training and test masks. If `in_time`, each tests a tenth of the rows on all earlier ones."""
    places, sizes = np.arange(len(data.y)) - data.per_row(data.offsets[:-1]), data.per_row(data.sizes)
    if in_time:
        fold_index = places * 2 * _FOLDS // sizes - _FOLDS
        return ((fold_index < fold, fold_index == fold) for fold in range(_FOLDS))
    # A group's only row is never tested, or it would have none to be fitted to.
    fold_index = np.where(sizes > 1, places % _FOLDS, -1)
    return ((fold_index != fold, fold_index == fold) for fold in range(_FOLDS))


def _held_out_loss(data: Data, recipe: Recipe, in_time: bool) -> float:
    """Return the location-scale fit's check loss on the test rows, in units of each group's typical demand."""
    typical_demand, total = data.mean(np.abs(data.y)), 0.0
    units = data.per_row(np.where(typical_demand > 0, typical_demand, 1))
    for is_training, is_test in _folds(data, in_time):
        training = replace(data, weights=1.0 * is_training)
        residuals = residuals_of(fit_mean_and_spread(training, recipe).mean_and_spread, training, recipe.roles)
        # The loss is summed over several levels, so that it judges the spread as well as the mean.
        quantiles, _ = training.tails(residuals.noise, JUDGED_LEVELS)
        errors = ((residuals.noise[:, None] - data.per_row(quantiles)) * (residuals.scale / units)[:, None])[is_test]
        total += float(np.sum(errors * (JUDGED_LEVELS - (errors < 0))))
    return total
