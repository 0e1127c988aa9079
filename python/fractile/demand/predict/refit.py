"""The same upcoming rows, forecast from a fit to the same history under other weights."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fractile._types import Floats, Mask
from fractile.demand.fit.recipe import Recipe
from fractile.demand.fit.steps import fit_parameters, recipe_for
from fractile.demand.fitted import FittedModel
from fractile.demand.history.arrays import History
from fractile.demand.predict.forecast import FittedForecast
from fractile.solvers.problem import Data


@dataclass(frozen=True)
class Refit:
    forecast: FittedForecast
    converged: Mask
    """For each upcoming row."""


@dataclass(frozen=True)
class Refitter:
    """It keeps the penalties that were chosen for the whole history."""

    data: Data
    sold_out: Mask
    recipe: Recipe
    forecast: FittedForecast

    @classmethod
    def of(cls, history: History, model: FittedModel, forecast: FittedForecast) -> Self:
        return cls(history.data, history.sold_out, recipe_for(history, model.penalties), forecast)

    @property
    def needs_all_levels(self) -> bool:
        """If not, a refit to some of the levels gives the same tails there, and is quicker."""
        return self.recipe.method.mixes_levels

    @property
    def own_history_rows(self) -> Floats:
        """For each upcoming row, how many rows its group has; infinite for a newcomer, which has its whole pool's."""
        sizes, fit_index = np.append(self.data.sizes, np.inf), self.forecast.fit_index
        return sizes[np.minimum(fit_index, len(sizes) - 1)]

    def refit(self, weights: Floats, levels: Floats) -> Refit:
        parameters = fit_parameters(replace(self.data, weights=weights), self.sold_out, self.recipe, levels)
        return Refit(replace(self.forecast, parameters=parameters), parameters.converged[self.forecast.fit_index])
