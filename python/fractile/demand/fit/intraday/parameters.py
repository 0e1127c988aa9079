"""What a fit of the daily shape produces, and the constants that it forecasts by, which are saved with it."""

from dataclasses import dataclass
from typing import NamedTuple

from fractile._types import Floats, Ints
from fractile.demand.fit.intraday.grid import Window

LARGEST_CHANGE = 4.0
"""No correction changes a forecast by more than this, in logarithms."""
WAVES = 5
"""A driver's slope follows a constant, and the sines and cosines of the whole day and of half a day."""
OWN, NEAR, DAY = 0.0, 1.5, 24.0
"""The widths of windows, in hours: the period alone, its neighbours too, and the whole day."""
_LAST = 0.4
"""A half-life under which a sum is nearly all its last day."""


def windows_of(days: str, widths: tuple[float, ...], half_lives: tuple[float, ...]) -> tuple[Window, ...]:
    """Return a window of these days for each width and half-life."""
    return tuple(Window(days, hours, half_life) for hours in widths for half_life in half_lives)


class Windows(NamedTuple):
    """Which earlier rows each signal sums. They are a coarse ladder, among whose rungs a regression interpolates."""

    level: Window = Window("all", DAY, 5)
    """The level that all others are drawn towards, and are measured against."""
    days: tuple[Window, ...] = (
        *windows_of("all", (OWN, NEAR, DAY), (_LAST, 3, 20)),
        *windows_of("type", (NEAR,), (_LAST,)),
    )
    pool_level: Window = Window("all", OWN, 14)
    pool_days: tuple[Window, ...] = windows_of("all", (NEAR,), (_LAST, 3))
    """Of the pool's other groups, whose demand is set against their levels in `pool_level`."""
    drivers: tuple[Window, ...] = windows_of("all", (OWN, DAY), (_LAST, 3))
    """Of the drivers' earlier effect, since a building is still warm the day after a hot one."""
    latest_hours: tuple[float, ...] = (0.15, 1.5, 6)
    """The half-lives of the latest errors, in hours."""
    error_level: Window = Window("all", DAY, 30)
    errors: tuple[Window, ...] = (
        Window("all", NEAR, 30),
        Window("type", NEAR, 15),
        Window("all", DAY, 3),
        Window("all", OWN, 14),
    )
    horizon_hours: tuple[float, ...] = (0.5, 1.5, 4, 10, 24, 60, 168)
    """Beside one period, the horizons that have weights of their own. Those between are interpolated."""
    damping_share: float = 10.0
    least_damping: float = 0.01
    """A ratio has this share of a row's variance, and this constant, added to both its sums."""
    sparse_count: float = 0.5
    """Below this mean, the scale of a count's error follows the root of the mean."""
    false_effect: float = 0.5
    """A past row's drivers are not believed if they take its expectation this much further from its demand, in logs."""
    last_day: Window = Window("all", NEAR, 0.1)
    margin: float = 0.03
    margin_errors: float = 2.0
    """A forecast's level stays within this, and this many typical errors, of those of the last two days at its time."""

    def damping(self, dispersion: Floats) -> Floats:
        """Return the expected demand that a ratio needs before it is half believed, for rows of this variance."""
        return self.damping_share * dispersion + self.least_damping


@dataclass(frozen=True)
class DayTrack:
    """What the daily shape knows of each row of the level's track."""

    clock: Ints
    log_effects: Floats
    """Those of the track, with the weekday's own shape, and with the drivers' part corrected for the time of day."""
    log_drivers: Floats
    """The drivers' part."""


@dataclass(frozen=True)
class DayWeights:
    """Each fit's weights of the signals."""

    drivers: Floats
    """Shape (fit, column, wave): what the waves of the day add to each standardised column's slope."""
    weekdays: Floats
    """Shape (fit, period of the week): the logarithm of the weekday's own shape."""
    days: Floats
    """Those of the forecast from midnight, against which the latest errors are measured."""
    means: Floats
    scales: Floats
    """These two have the shape (fit, horizon, signal)."""


@dataclass(frozen=True)
class DailyShape:
    """What a fit for periods shorter than a day has besides its level."""

    slots: int
    """How many periods a day has."""
    windows: Windows
    track: DayTrack
    weights: DayWeights
