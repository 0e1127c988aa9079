"""The numbers that a moving level forecasts and updates by. Each model saves its own, so these can be tuned."""

from typing import NamedTuple

from fractile._levels import LEVELS

_HALF_LIVES = (*(2**power for power in range(-2, 7)), 256)


class Constants(NamedTuple):
    """The defaults are those of a new fit. Demand is in units of a group's typical demand, and time in periods."""

    # The grids: of probability levels, of horizons that are fitted, and of the ratios of scale to mean.
    levels: tuple[float, ...] = tuple(LEVELS.tolist())
    horizons: tuple[int, ...] = (1, 4, 16, 64)
    variations: tuple[float, ...] = (0, 0.5, 1, 2, 4, 8)
    # The half-lives that a level may take: from nearly the last row, to nearly the mean of all.
    half_lives: tuple[float, ...] = _HALF_LIVES
    # Those of the other levels that serve as signals, beside the mean of all.
    signal_half_lives: tuple[float, ...] = (0.5, 2, 8, 32)
    # A level starts at one with the weight of this share of a row, so that zeros never forecast exactly nothing.
    anchor_rows: float = 0.005
    # A level never falls below the first, even through returns. Demand is never divided by less than the second.
    least_level: float = 1e-3
    least_deflator: float = 0.02
    # No term multiplies demand by more than e to this power, so that no one row can swamp a level.
    largest_log_effect: float = 8
    # A surprise is looked up one cycle back, and as the mean of this many cycles before that.
    earlier_cycles: int = 4
    # Ratios of small counts are noisy, so both sides get this share of the dispersion added, and a little more.
    damping_share: float = 0.5
    least_damping: float = 0.02
    # A history's age spans this range as a signal. A wider one would let a few common shocks pass for a trend.
    maturity_range: float = 0.5
    # The signals move a forecast or its scale by at most e to this power, and the horizon its scale by this factor.
    largest_change: float = 3
    largest_widening: float = 5
    # A corrected level leaves the range of the smoothed ones by at most this, in logarithms, so one jump is no trend.
    overshoot: float = 0.15
    # A log effect is weighed again only up to this size. A weight learnt on mild ones says nothing of a closed day.
    largest_reweighed: float = 1
    # Where fewer rows than this share have any demand, the mean absolute error understates the standard deviation.
    sparse_share: float = 0.25
    # A quantile of counts is rounded up to here, beyond which that would gain nothing.
    small_count: float = 9.5
    # A lone row counts as at most this many times a high sale: the ninth decile, or in a lumpy group the median.
    ceiling_factor: float = 3
    # A sale within this factor of the median of so many sales before it is part of a run, and no lump.
    run_factor: float = 1.5
    neighbours: int = 9
    # A zero is a regular closing, such as a Sunday, if its terms bring demand below this share of the usual.
    closed_effect: float = 0.3
    # After so many rows, none under this share of their mean, a few zeros are a pause and not the new level.
    steady_rows: int = 14
    steady_share: float = 1 / 3
    pause_rows: int = 2
    # Each round of an update carries a filled-in row's news one period further through a run of stock-outs.
    update_rounds: int = 10
    # An update shortens a half-life for this gain in log-likelihood, which is seldom chance among hundreds of groups.
    clear_gain: float = 5
