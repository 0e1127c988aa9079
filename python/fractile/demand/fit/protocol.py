"""What the rest of the package may ask of a fit, whether its level is fixed, moving, or only divided out."""

from dataclasses import dataclass
from typing import Any, Protocol, Self

from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.dates.parameters import DateEffects
from fractile.demand.fit.moving.parameters import Level
from fractile.demand.fit.parameters import Coverage, Evidence
from fractile.demand.fit.row_terms import RowTerms
from fractile.demand.protocol import DemandAtPrices, Forecast


class FittedAtPrices(DemandAtPrices, Protocol):
    @property
    def unclipped_mean(self) -> Floats:
        """Return the mean, even where a straight line has taken it below zero."""

    def times(self, factors: Floats) -> "FittedAtPrices":
        """Return the demand with its mean multiplied by these factors, of shape (row, k)."""


class FittedForecast(Forecast, Protocol):
    def at(self, prices: Floats) -> FittedAtPrices: ...


@dataclass(frozen=True)
class FitSummary:
    """What a model's summary shows of each fit."""

    slopes: Floats
    curve_index: Ints
    units: Floats
    level_specific: Floats | None
    """The weight of slopes that differ by quantile level; None for a fit to one-step errors, which has none."""


class Fit(Protocol):
    """Fitted parameters. Arrays have an entry for each fitted group, and then for each pool's new groups."""

    @property
    def evidence(self) -> Evidence: ...

    @property
    def coverage(self) -> Coverage: ...

    @property
    def levels(self) -> Floats:
        """Return the probability levels at which the tails are known."""

    @property
    def level(self) -> Level | None:
        """Return the moving level of demand, or None if that is fixed."""

    @property
    def dates(self) -> DateEffects | None:
        """Return the effects of the season, holidays and events, or None if there are none."""

    @property
    def can_price(self) -> Mask:
        """Mark the fits whose history says enough of other prices to choose one."""

    @property
    def converged(self) -> Mask: ...

    def forecast(self, terms: RowTerms, level_errors: Floats | None = None) -> FittedForecast:
        """Forecast these rows. Any `level_errors`, one for each fit, are added to the logs of the moving levels."""

    def updated(self, terms: RowTerms, sales: Floats, sold_out: Mask, *, adapts: bool) -> Self:
        """Return the fit after its level has seen these later rows. If it `adapts`, a half-life may also shorten."""

    def summary(self) -> FitSummary: ...

    def saved_parts(self) -> dict[str, Any]:
        """Return the records that a saved model holds, by the names `level`, `fixed`, `moving` and `intraday`."""
