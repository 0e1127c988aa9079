"""The learnt effects of dates, and what they give for any rows. Effects are logarithms of factors on demand."""

from dataclasses import dataclass

import numpy as np

from fractile._types import Floats, Ints
from fractile.demand.history.dates import RowDates
from fractile.demand.history.events.calendar import DISTANCES
from fractile.demand.history.events.public import Source
from fractile.tables.times import DAYS_IN_WEEK

YEAR = 365.25
DAY_OFF = Source.HOLIDAY * len(DISTANCES)
"""The kind of a public holiday itself."""
# 1 January 1970 was a Thursday.
_FIRST_WEEKDAY = 3
# A shop that is shut sells e to this power of what it would have.
_SHUT_EFFECT = -30.0
# Errors on special days have tails as heavy as Student's, with these degrees of freedom.
TAIL_FREEDOM = 3
_FAR_DEVIATIONS = 4
# Tempering turns a zero into a sliver of a sale, which misleads all that tells zeros from sales. So it is left out
# where an ordinary day has this relative variance, as those of slow sellers do.
_MOST_TEMPERED_NOISE = 0.5
# Beyond a factor of 30, an effect says only that ordinary days sell next to nothing.
LARGEST_EFFECT = np.log(30)
# A level up to this many times its long-run mean may be growth, which the season multiplies in full.
_ORDINARY_LEAP = 1.3


def weekdays(days: Ints) -> Ints:
    """Return the weekday of each day since 1970, with 0 for Monday."""
    return (days + _FIRST_WEEKDAY) % DAYS_IN_WEEK


@dataclass(frozen=True)
class NestedEffects:
    """The effect of each label that an owner (a pool or a group) has seen, and that of each kind for the others."""

    keys: Ints
    """`owner * labels + label`, in order."""
    means: Floats
    variances: Floats
    """The variance of the next such day's effect around that mean."""
    kind_means: Floats
    kind_variances: Floats
    """This and `kind_means` have the shape (owner, kind)."""

    def at(self, owners: Ints, labels: Ints, kinds: Ints) -> tuple[Floats, Floats, Ints]:
        """Return the mean and variance of each owner's effect for a label, and its place in `keys`, or -1 if unseen."""
        keys = owners * len(kinds) + labels
        places = np.searchsorted(self.keys, keys)
        places = np.where(np.append(self.keys, -1)[places] == keys, places, -1)
        means, variances = (
            np.where(places >= 0, np.append(seen, 0)[places], unseen[owners, kinds[labels]])
            for seen, unseen in ((self.means, self.kind_means), (self.variances, self.kind_variances))
        )
        return means, variances, places


@dataclass(frozen=True)
class EventEffects:
    """A mark's effect is its pool's for that label, plus a share of its group's gap to a day of rest, plus its own."""

    common: NestedEffects
    rest_shares: NestedEffects
    """By pool, how far a public holiday is like the weekly day of rest."""
    own: NestedEffects
    rest_gaps: Floats
    """Shape (group, weekday): the effect of the day of rest, less that of this weekday."""

    def of_marks(self, groups: Ints, pools: Ints, labels: Ints, days: Ints, kinds: Ints) -> tuple[Floats, Floats]:
        """Return the mean and variance of each mark's effect. A group beyond those fitted has its pool's alone."""
        is_known, groups = groups < len(self.rest_gaps), np.minimum(groups, len(self.rest_gaps) - 1)
        gaps = self.rest_gaps[groups, weekdays(days)] * (kinds[labels] == DAY_OFF) * is_known
        common, share, own = (
            part.at(owners, labels, kinds)
            for part, owners in ((self.common, pools), (self.rest_shares, pools), (self.own, groups))
        )
        return common[0] + gaps * share[0] + is_known * own[0], common[1] + gaps**2 * share[1] + is_known * own[1]


@dataclass(frozen=True)
class Season:
    """Effects at evenly spaced times of the year, of which the first is New Year. A fit has its pool's and its own."""

    common: Floats
    """Shape (pool, time of year)."""
    own: Floats
    """Shape (group, time of year)."""

    def at(self, groups: Ints, pools: Ints, days: Floats) -> Floats:
        """Return the effect on each day since 1970. A group beyond those fitted has its pool's alone."""
        count = self.common.shape[1]
        place = days % YEAR * (count / YEAR)
        below, known = place.astype(np.int64), np.minimum(groups, len(self.own) - 1)
        low, high = (
            self.common[pools, step % count] + (groups == known) * self.own[known, step % count]
            for step in (below, below + 1)
        )
        return low + (place - below) * (high - low)


@dataclass(frozen=True)
class RowEffects:
    season: Floats
    events: Floats
    variance: Floats
    """How unsure the events' effect is."""

    @property
    def total(self) -> Floats:
        return self.season + self.events


@dataclass(frozen=True)
class DateEffects:
    """All that a fit has learnt of dates."""

    pool_index: Ints
    """Each fit's pool."""
    season: Season | None
    events: EventEffects | None

    def of(self, fits: Ints, dates: RowDates) -> RowEffects:
        """Return the effects on rows of these fits."""
        season: Floats = np.zeros(len(fits))
        events = variance = season
        if self.season:
            season = self.season.at(fits, self.pool_index[fits], dates.days + (dates.period_days - 1) / 2)
        if self.events:
            rows, places = np.nonzero(dates.labels >= 0)
            marks = fits[rows], self.pool_index[fits[rows]], dates.labels[rows, places], dates.days[rows]
            found = self.events.of_marks(*marks, np.array(dates.kinds, dtype=np.int64))
            events, variance = (1.0 * np.bincount(rows, one, len(fits)) for one in found)
        return RowEffects(season, np.where(dates.is_shut, _SHUT_EFFECT, np.minimum(events, LARGEST_EFFECT)), variance)

    def early_season(self, fits: Ints, dates: RowDates, horizon: Ints, leap: Floats) -> Floats:
        """Return what to take from the log forecasts of rows `horizon` periods ahead, lest a rise count twice.

        A level may `leap` far above its long-run mean, in logarithms, because the season has come early. The rise that
        the season has in the next half-year then adds to that level, and does not multiply it.
        """
        assert self.season is not None
        days, pools = dates.days + (dates.period_days - 1) / 2, self.pool_index[fits]
        rise = self.season.at(fits, pools, days) - self.season.at(fits, pools, days - horizon * dates.period_days)
        rise = np.where(horizon * dates.period_days < YEAR / 2, np.maximum(rise, 0), 0)
        present_share, excess = np.exp(-rise), np.maximum(leap - np.log(_ORDINARY_LEAP), 0)
        return -np.log(present_share + (1 - present_share) * np.exp(-excess))


def tempered(demand: Floats, mean: Floats, noise: Floats, variance: Floats) -> Floats:
    """Return special days' demand, with each error shrunk to the size of an ordinary day's so that it moves no more.

    `noise` is an ordinary day's variance, and `variance` what the special day adds, both over the square of `mean`.
    """
    share, squares = variance / (noise + variance), (demand / mean - 1) ** 2 / (noise + variance)
    # An error far beyond both variances is the special day's doing, and says next to nothing of the level.
    surprise = share * np.maximum(squares - _FAR_DEVIATIONS**2, 0) / (TAIL_FREEDOM + 1)
    kept = np.sqrt(1 - share) / (1 + surprise)
    return np.where(noise < _MOST_TEMPERED_NOISE, mean + (demand - mean) * kept, demand)
