"""What a fit around a moving level produces. Demand here is `(sales + shift) / units`, so that it is about one."""

from dataclasses import dataclass

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.curves import CURVES, PriceEffect
from fractile.demand.fit.moving.constants import Constants
from fractile.demand.fit.parameters import Scaling
from fractile.demand.history.terms import PRICE


@dataclass(frozen=True)
class Effects:
    """How each fit's terms multiply its level."""

    scaling: Scaling
    """It takes the price to its ratio to the usual price, and standardises the drivers."""
    curve_index: Ints
    slopes: Floats
    """Shape (fit, column). The price's is the elasticity at the usual price."""
    shift: Floats
    """What is added to sales that are often negative, so that they can have a level."""

    def price_effect(self, ratio: Floats, fits: Ints) -> PriceEffect:
        """Return the log of the factor by which each price multiplies demand, and its derivative in the elasticity.

        `ratio`, of shape (row,) or (row, k), is price over usual price. Row i has the curve and slope of fit `fits[i]`.
        """
        elasticity = self.slopes[:, PRICE].take(fits).reshape(-1, *[1] * (ratio.ndim - 1))
        # The commonest curve is applied to every row, which is quicker than picking its rows out.
        commonest = np.bincount(self.curve_index, minlength=1).argmax()
        effect = CURVES[commonest].price_effect(ratio, elasticity)
        for index in set(self.curve_index.tolist()) - {commonest}:
            rows = np.flatnonzero((self.curve_index == index)[fits])
            part = CURVES[index].price_effect(ratio[rows], elasticity[rows])
            effect.log_factor[rows], effect.gradient[rows] = part.log_factor, part.gradient
        return effect

    def driver_effect(self, z: Floats, fits: Ints, columns: Mask) -> Floats:
        """Return the log factor on demand from these `columns` of standardised terms `z`; row i uses fit `fits[i]`."""
        if not columns.any():
            return np.zeros(len(z))
        return np.einsum("ij,ij->i", z[:, columns], self.slopes[:, columns][fits])


@dataclass(frozen=True)
class Smoothing:
    """How each fit's level follows its rows, by exponential smoothing with a half-life in periods."""

    half_life: Floats
    variance_power: Floats
    """A row's variance follows its effect to this power."""
    dispersion: Floats
    """The variance of a row whose level and effect are one."""
    ceiling: Floats
    """The demand, over its effect, that a lone high row counts as."""
    is_lumpy: Mask
    """Whether a few huge periods hold much of the volume, which `lumps.py` deals with."""
    constants: Constants

    def bounded(self, log_effect: Floats) -> Floats:
        """Clip the logarithm of a factor on demand to plus or minus `constants.largest_log_effect`."""
        return np.clip(log_effect, -self.constants.largest_log_effect, self.constants.largest_log_effect)

    @property
    def gain(self) -> Floats:
        """Return the smoothing constant: the share of a forecast error that enters the level."""
        return 1 - 0.5 ** (1 / self.half_life)

    def widening(self, horizon: Ints | int) -> Floats:
        """Return the standard deviation of errors `horizon` periods ahead over that one ahead, under a random walk."""
        return np.sqrt(1 + (horizon - 1) * self.gain**2)


@dataclass(frozen=True)
class Track:
    """The rows that the levels have seen, in order of group and time."""

    periods: Ints
    demand: Floats
    """With stock-outs and short pauses filled in, and lone extremes cut down."""
    log_effects: Floats
    log_offers: Floats
    """The log effects of the price and drivers, without the calendar's."""
    offsets: Ints
    """Where each group's rows start, and then where the last one's end."""

    @property
    def group_index(self) -> Ints:
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))


@dataclass(frozen=True)
class Blend:
    """For each pool: the weights of the signals in the forecast and in its scale."""

    mean_coefs: Floats
    """Shape (pool, horizon, signal)."""
    scale_coefs: Floats
    widening: Floats
    """Shape (pool, horizon): the factor on the scale."""


@dataclass(frozen=True)
class Noise:
    """Grids of quantiles ("paths") of a forecast's error over its scale."""

    pool_paths: Floats
    """Shape (pool, variation, level)."""
    beyond: Floats
    """Shape (pool, variation): the integral of what lies beyond the last quantile."""
    own_paths: Floats
    """Shape (fit, level): what a group's own errors add."""
    is_whole: Mask
    """For each fit, whether its sales are counts."""


@dataclass(frozen=True)
class Level:
    """Each fit's moving level. The fits after the track's groups are newcomers, which stay at their first level."""

    effects: Effects
    smoothing: Smoothing
    track: Track
    pool_index: Ints
    """For each fit, the groups that it learns with."""
    typical_error: Floats
    """For each fit, its pool's mean absolute error as a share of demand."""
    first_level: Floats
    """For each fit, the level where no earlier row is known: its average, or for a newcomer its pool's latest."""
    fitted_rows: Floats
    """For each fit, how many rows it had when it was fitted. The track may have grown since."""
    cycles: list[int]
    """The numbers of periods after which a surprise may come again."""

    @property
    def standard_errors(self) -> Floats:
        """Return the standard error of each fit's latest log level, whose variance is the gain times an error's."""
        return np.sqrt(self.smoothing.dispersion * np.maximum(self.smoothing.gain, 1 / self.fitted_rows))
