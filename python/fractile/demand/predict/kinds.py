"""The forecast that goes with each kind of parameters."""

from fractile._types import Floats
from fractile.demand.fit.moving.parameters import AnyParameters, DeflatedParameters, MovingParameters
from fractile.demand.predict.deflated import DeflatedForecast
from fractile.demand.predict.forecast import FittedForecast
from fractile.demand.predict.moving import MovingForecast
from fractile.demand.predict.terms import RowTerms

AnyForecast = FittedForecast | MovingForecast | DeflatedForecast


def forecast_for(parameters: AnyParameters, terms: RowTerms, level_errors: Floats | None = None) -> AnyForecast:
    """`level_errors` are added to the logarithms of the fits' levels, if these move."""
    if isinstance(parameters, MovingParameters):
        return MovingForecast.of(parameters, terms, level_errors)
    if isinstance(parameters, DeflatedParameters):
        return DeflatedForecast.of(parameters, terms, level_errors)
    return FittedForecast(parameters, terms)
