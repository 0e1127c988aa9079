"""What a fit produces. Each record has a row for each *fit*: the fitted groups, then each pool's newcomers."""

from dataclasses import dataclass

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.curves import by_curve
from fractile.demand.history.terms import PRICE
from fractile.solvers.location_scale import invert_link

QUANTILE, SUPERQUANTILE = 0, 1
"""The places of the two statistics on the axis *statistic*."""


@dataclass(frozen=True)
class Scaling:
    """How a fit standardises its terms: `z = (transformed terms - centres) * scales`."""

    curve_index: Ints
    """Each fit's place in `CURVES`."""
    units: Floats
    """Typical demand: the mean of its size."""
    centres: Floats
    scales: Floats
    """Zero for a column that takes no part in the fit."""

    def standardised(self, x: Floats, log_offset: Floats, columns: Mask | slice = slice(None)) -> Floats:
        """Return `z` for these columns. `x` has the shape (fit, k, column): k sets of terms for each fit."""
        z = np.empty_like(x)
        for curve, fits in by_curve(self.curve_index):
            z[fits] = curve.transformed(x[fits], log_offset[columns], self.units[fits, None])
        z -= self.centres[:, None, columns]
        z *= self.scales[:, None, columns]
        return z


@dataclass(frozen=True)
class Moments:
    """Demand is `mean + base * spread * noise`."""

    mean: Floats
    base: Floats
    spread: Floats


@dataclass(frozen=True)
class MeanAndSpread:
    """Two linear predictors, each as an intercept and then slopes on the standardised terms."""

    scaling: Scaling
    mean_coefs: Floats
    dispersion_coefs: Floats
    """The dispersion is the square of the spread."""
    dispersion_link: str
    least_spread: Floats
    most_spread: Floats
    intermittent: Mask
    converged: Mask

    def moments(self, mean_eta: Floats, dispersion_eta: Floats, rows_each: Ints | int = 1) -> Moments:
        """Turn linear predictors (row, k) into the mean, base and bounded spread. Each fit has `rows_each` rows."""
        ends = self.scaling.units, self.least_spread, self.most_spread
        (units, least, most), (mean, base) = (np.repeat(one, rows_each) for one in ends), np.empty((2, *mean_eta.shape))
        for curve, rows in by_curve(np.repeat(self.scaling.curve_index.astype(np.int8), rows_each)):
            mean[rows] = own_mean = curve.mean(mean_eta[rows], units[rows, None])
            base[rows] = curve.base(own_mean, units[rows, None])
        spread = np.sqrt(invert_link(self.dispersion_link, dispersion_eta))
        np.minimum(np.maximum(spread, least[:, None], out=spread), most[:, None], out=spread)
        return Moments(mean, base, spread)


@dataclass(frozen=True)
class CurvePosterior:
    """Each curve's probability and its elasticity at the usual price. Both have the shape (fit, curve)."""

    chances: Floats
    elasticities: Floats
    usual_price: Floats
    pivot_price: Floats
    """The price at which the level is best known, whatever the curve."""


@dataclass(frozen=True)
class Evidence:
    """How well the history pins the mean down."""

    too_few_rows: Mask
    """Whether the history was too short for the fit to have slopes."""
    price_error: Floats
    """The standard error of the price's slope."""
    price_score: Floats
    """How many standard errors the price's effect is from none, by a joint test of all the terms that follow it."""
    coefs_paid_for: Floats
    """The degrees of freedom that the mean took from the group's own rows, rather than from its pool."""
    borrowed: Floats
    """The share of the price's slope that rests on other groups; NaN if that is not known."""
    price_covariance: Floats | None = None
    """Shape (fit, column, column), of the slopes of the columns that follow the price."""
    curves: CurvePosterior | None = None
    """A saved model may lack this and `price_covariance`, and then says nothing of gains."""
    rose_with_price: Mask | None = None
    """Whether the price's slope was above zero, and so was set to zero.

    It is None where demand may rise with price: for a published method, and in models from commit b5601dd or earlier.
    """


@dataclass(frozen=True)
class Tails:
    """The quantile and superquantile of the noise at each level: `paths + level_slopes[slopes_index] . z`."""

    paths: Floats
    """A "path" is a grid of quantiles or superquantiles, one for each level. Shape (fit, statistic, level)."""
    slopes_index: Ints
    """The fit's row of `FixedFit.level_slopes`, or -1 if one noise distribution serves all its rows."""
    times_spread: tuple[bool, bool]
    """For each statistic, whether the noise is multiplied by the spread, or has it in its own slopes."""
    level_specific: Floats
    """The weight, from 0 to 1, that the level slopes were given."""
    mean_shift_coefs: Floats
    """For a mean from another estimator than the location-scale model: what to add, in units of the base."""
    converged: Mask


@dataclass(frozen=True)
class Coverage:
    """What each fit's history covers. The terms are as the user gave them, without logarithms."""

    lowest_terms: Floats
    highest_terms: Floats
    mean_terms: Floats
    tail_rows: Floats
    """How many rows are behind the tails, the pool's included."""
    visible_level: Floats
    """The highest probability level that stock-outs leave observable."""
    nonnegative: Mask
    """Whether demand was never negative, and so is never predicted to be."""
    has_outlier: Mask
    ordinary_prices: Floats | None = None
    """Shape (fit, 2): the lowest and the highest, but for isolated ones. A saved model may lack them."""

    @property
    def price_range(self) -> Floats:
        if self.ordinary_prices is None:
            return np.column_stack([self.lowest_terms[:, PRICE], self.highest_terms[:, PRICE]])
        return self.ordinary_prices
