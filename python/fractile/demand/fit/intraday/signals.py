"""What earlier rows say about a period of the day: ratios of their demand to its expectation, in logarithms."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fractile._types import Floats, Ints
from fractile.demand.fit.intraday.grid import DayGrid, Targets, Window
from fractile.demand.fit.intraday.parameters import DayTrack, Windows
from fractile.demand.fit.moving.parameters import Level
from fractile.solvers.filters import running_sums
from fractile.tables.totals.periods import HOURS_IN_DAY


@dataclass(frozen=True)
class PastDays:
    """A track on its grid of days. Each method gives signals for some targets, from the rows up to their origins."""

    level: Level
    grid: DayGrid
    track: DayTrack
    windows: Windows

    @classmethod
    def of(cls, level: Level, track: DayTrack, slots: int, windows: Windows) -> "PastDays":
        grid = DayGrid(level.track.group_index, track.clock, slots, len(level.pool_index))
        return cls(level, grid, track, windows)

    @cached_property
    def demand(self) -> Floats:
        return np.maximum(self.level.track.demand, 0)

    @cached_property
    def effect(self) -> Floats:
        return np.exp(self.track.log_effects)

    @cached_property
    def damping(self) -> Floats:
        return self.windows.damping(self.level.smoothing.dispersion)

    @cached_property
    def each_row(self) -> Targets:
        """Return the track's rows as targets, each forecast at the midnight before it."""
        clock = self.track.clock
        return Targets(self.grid.group_index, clock, clock - clock % self.grid.slots - 1)

    def _ratios(self, values: Floats, windows: tuple[Window, ...], targets: Targets, prior: Floats | float) -> Floats:
        """Return the first of two gridded columns over the second, of shape (window, target), drawn to a `prior`."""
        sums, damping = self.grid.sums(values, windows, targets), self.damping[targets.groups]
        return np.maximum(
            (sums[..., 0] + damping * prior) / (sums[..., 1] + damping), self.level.smoothing.constants.least_level
        )

    def levels(self, expected: Floats, windows: tuple[Window, ...], targets: Targets) -> tuple[Floats, Floats]:
        """Return the recent level of demand over `expected` in whole days, and the levels in `windows` over that."""
        values = self.grid.spread_out(self.demand, expected)
        (whole,) = self._ratios(values, (self.windows.level,), targets, self.level.first_level[targets.groups])
        return whole, self._ratios(values, windows, targets, whole) / whole

    def slot_levels(self, window: Window) -> Floats:
        """Return the demand that is expected of each row of the track from its effect and the level in a window."""
        whole, (relative,) = self.levels(self.effect, (window,), self.each_row)
        return self.effect * whole * relative

    @cached_property
    def has_pools(self) -> bool:
        """Return whether any groups learn from each other."""
        return bool(np.bincount(self.level.pool_index[: self.grid.group_index[-1] + 1]).max() > 1)

    def of_other_groups(self, values: Floats) -> Floats:
        """Sum gridded values over each group's fellows in its pool. One with less noise has more weight."""
        pools, damping = self.level.pool_index, self.damping[:, None, None]
        weighted = values / damping
        sums = np.zeros((pools.max() + 1, *np.delete(weighted.shape, 1)))
        for group, pool in enumerate(pools.tolist()):
            sums[pool] += weighted[:, group]
        return np.maximum(np.moveaxis(sums, 0, 1)[:, pools] - weighted, 0) * damping

    @cached_property
    def _others_days(self) -> Floats:
        """Return the other groups' demand, on the grid, beside what their levels before each day expected."""
        return self.of_other_groups(self.grid.spread_out(self.demand, self.slot_levels(self.windows.pool_level)))

    def past_means(self, columns: Floats, windows: tuple[Window, ...], targets: Targets) -> Floats:
        """Return the means of some columns of the track in each window, of shape (window, target, column)."""
        sums = self.grid.sums(self.grid.spread_out(np.ones(len(columns)), *columns.T), windows, targets)
        return sums[..., 1:] / np.maximum(sums[..., :1], self.windows.least_damping)

    def day_signals(self, targets: Targets, drivers: Floats) -> tuple[Floats, Floats]:
        """Return each target's recent level, and the signals of the latest days. `drivers` are its log effects."""
        whole, relative = self.levels(self.effect, self.windows.days, targets)
        earlier: Floats = np.zeros((len(self.windows.drivers), len(whole)))
        if self.track.log_drivers.any():
            earlier = self.past_means(self.track.log_drivers[:, None], self.windows.drivers, targets)[..., 0]
        shared: Floats = np.zeros((len(self.windows.pool_days), len(whole)))
        if self.has_pools:
            shared = np.log(self._ratios(self._others_days, self.windows.pool_days, targets, 1.0))
        return whole, np.column_stack([*np.log(relative), *(drivers - earlier), *shared, np.ones(len(whole))])

    def correction_range(self, targets: Targets, latest: Floats) -> Floats:
        """Return bounds on what the signals add to each target's log level, of shape (target, 2).

        Weights from a steady history expect a return to the old level, and would take weeks to follow a step. So a
        forecast stays near the levels of the last two days, as far as the `latest` errors do not lead elsewhere.
        """
        window, day_before = (self.windows.last_day,), replace(targets, origin=targets.origin - self.grid.slots)
        (level, last), (earlier_level, earlier) = (
            self.levels(self.effect, window, one) for one in (targets, day_before)
        )
        ends = np.log([last[0], earlier[0] * earlier_level / level])
        margin = self.windows.margin + self.windows.margin_errors * self.level.typical_error[targets.groups]
        lowest, highest = (
            ends.min(axis=0) + latest.min(axis=1, initial=0),
            ends.max(axis=0) + latest.max(axis=1, initial=0),
        )
        return np.column_stack([lowest - margin, highest + margin])

    def latest_ratios(
        self, values: Floats, expected: Floats, groups: Ints, last_rows: Ints, prior: Floats | float = 1.0
    ) -> Floats:
        """Return the log ratios of `values` to `expected` over the hours up to `last_rows`, which are -1 for none."""
        track, half_lives = self.level.track, np.array(self.windows.latest_hours) * self.grid.slots / HOURS_IN_DAY
        columns = np.column_stack([values, expected])
        sums = running_sums(columns, track.periods, track.offsets, half_lives.tolist(), np.maximum(last_rows, 0))
        damping, prior = self.damping[groups, None], np.reshape(prior, (-1, 1))
        return np.log((sums[..., 0] / prior + damping) / (sums[..., 1] + damping)) * (last_rows >= 0)[:, None]

    def error_signals(self, expected: Floats, targets: Targets, last_rows: Ints) -> tuple[Floats, Floats]:
        """Return each target's mean past error as a share of demand, and how those of late and at its hour compare."""
        errors = np.abs(self.demand - expected)
        values, typical = self.grid.spread_out(errors, expected), self.level.typical_error[targets.groups]
        (whole,) = self._ratios(values, (self.windows.error_level,), targets, typical)
        relative = np.log(self._ratios(values, self.windows.errors, targets, whole) / whole).T
        return whole, np.column_stack(
            [relative, self.latest_ratios(errors, expected, targets.groups, last_rows, whole)]
        )
