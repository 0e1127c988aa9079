"""The forecast that goes with each kind of parameters."""

from fractile._types import Floats
from fractile.demand.fit.moving.parameters import AnyParameters, DeflatedParameters, MovingParameters
from fractile.demand.predict.deflated import DeflatedForecast
from fractile.demand.predict.falling import FallingForecast
from fractile.demand.predict.forecast import FittedForecast
from fractile.demand.predict.moving import MovingForecast
from fractile.demand.predict.terms import RowTerms

AnyForecast = FittedForecast | MovingForecast | DeflatedForecast | FallingForecast


def forecast_for(parameters: AnyParameters, terms: RowTerms, level_errors: Floats | None = None) -> AnyForecast:
    """`level_errors` are added to the logarithms of the fits' levels, if these move."""
    fitted: AnyForecast
    if isinstance(parameters, MovingParameters):
        fitted = MovingForecast.of(parameters, terms, level_errors)
    elif isinstance(parameters, DeflatedParameters):
        fitted = DeflatedForecast.of(parameters, terms, level_errors)
    else:
        fitted = FittedForecast(parameters, terms)
    evidence, fits = parameters.evidence, terms.fit_index
    if evidence.rose_with_price is None or evidence.rivals is None or not terms.roles.has_price_terms:
        return fitted
    return FallingForecast.of(fitted, parameters.coverage.price_range[fits], evidence.rivals.pivot_price[fits])
