"""The same upcoming rows, forecast from a fit to the same history under other weights."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fractile._types import Floats, Mask
from fractile.demand.fit.protocol import FittedForecast
from fractile.demand.fit.recipe import Recipe
from fractile.demand.fit.row_terms import RowTerms
from fractile.demand.fit.steps import recipe_for
from fractile.demand.fitted import FittedModel, Sales, fit_with_rivals
from fractile.demand.history.arrays import History
from fractile.demand.predict.falling import forecast_for
from fractile.demand.predict.markets import Markets, Scene, among_rivals
from fractile.demand.predict.upcoming import UpcomingInGroups
from fractile.solvers.problem import Data


@dataclass(frozen=True)
class Refit:
    """A refitted forecast, and for each upcoming row whether its fit converged."""

    forecast: FittedForecast
    converged: Mask


@dataclass(frozen=True)
class Refitter:
    """Refits a history under new row weights, with the penalties that were chosen for the whole history."""

    sales: Sales
    recipe: Recipe
    terms: RowTerms
    scene: Scene | None

    @classmethod
    def of(cls, history: History, model: FittedModel, rows: UpcomingInGroups) -> Self:
        return cls(Sales.of(history), recipe_for(history, model.penalties), rows.terms, rows.scene)

    @property
    def data(self) -> Data:
        return self.sales.data

    @property
    def needs_all_levels(self) -> bool:
        """Return whether the method's tail at one probability level depends on others, so a refit cannot skip any."""
        return self.recipe.method.mixes_levels

    @property
    def own_history_rows(self) -> Floats:
        """Return the number of history rows in each upcoming row's group, or infinity for a group that is new."""
        sizes = np.append(self.data.sizes, np.inf)
        return sizes[np.minimum(self.terms.fit_index, len(sizes) - 1)]

    def refit(self, weights: Floats, levels: Floats, generator: np.random.Generator) -> Refit:
        """Refit with a weight per history row, at probability `levels`. A moving baseline gets a random error too."""
        sales = replace(self.sales, data=replace(self.data, weights=weights))
        parameters, rivals = fit_with_rivals(sales, self.recipe, levels)
        markets = Markets.of(rivals, self.scene) if rivals and self.scene else None
        level_errors = None
        if parameters.level:
            level_errors = generator.normal(0, np.minimum(parameters.level.standard_errors, 1))
        forecast = among_rivals(forecast_for(parameters, self.terms, level_errors), markets)
        return Refit(forecast, parameters.converged[self.terms.fit_index])
