"""The holidays, events and season of upcoming rows: their dates, their flags, and their reasons in words."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.dates.parameters import LARGEST_EFFECT, weekdays
from fractile.demand.fit.row_terms import RowTerms
from fractile.demand.fitted import FittedModel
from fractile.demand.history.dates import NO_EVENT_MATCHES, RowDates, first_days, row_dates
from fractile.demand.history.events.calendar import DISTANCES, is_own_day
from fractile.demand.history.events.public import Source
from fractile.demand.history.periods import period_name
from fractile.demand.history.terms import PRICE
from fractile.demand.protocol import UpcomingRows
from fractile.tables.totals.rules import WEEKDAYS

# A day near a special one is named if it moves demand by the first factor, and the season if it does by the second.
_NOTABLE_NEAR, _NOTABLE_SEASON = 1.1, 1.25
# The season is compared with that of this many days at the end of the history.
_RECENT_DAYS = 28
_DISTANCE_WORDS = {0: "{text}", -1: "the {period} before {text}", 1: "the {period} after {text}"}
_DISTANCE_WORDS[-2] = "two {period}s before {text}"


def upcoming_dates(model: FittedModel, frame: pl.DataFrame, times: pl.Series, group_index: Ints) -> RowDates:
    """Return the dates of the rows of `frame`, which are of these `times` and groups."""
    timeline, calendar = model.digest.timeline, model.digest.events
    assert timeline is not None
    dates = row_dates(calendar, first_days(times, timeline), frame, np.arange(len(frame)), timeline)
    return replace(dates, is_shut=calendar.is_closed(dates.days, group_index, with_zeros=True)) if calendar else dates


def last_day(model: FittedModel) -> int:
    """Return the day on which the history's last period starts."""
    assert model.spec.time is not None
    assert model.digest.timeline is not None
    return int(
        first_days(model.digest.latest_rows[model.spec.time].alias("time").drop_nulls(), model.digest.timeline).max()
    )


@dataclass(frozen=True)
class DatedRows:
    """Upcoming rows, for what their dates mean to a plan."""

    model: FittedModel
    frame: pl.DataFrame
    group_index: Ints
    terms: RowTerms
    dates: RowDates

    def flags(self, has_stopped: Mask) -> tuple[dict[str, Mask], Mask]:
        """Return the flags that go by the date, and which rows are not on sale, given those that have stopped."""
        calendar, effects, days = self.model.digest.events, self.model.fit.dates, self.dates.days
        last_year, came_twice = self._returning
        flags = {
            "season_returning": has_stopped & came_twice,
            "season_may_return": has_stopped & ~came_twice & (last_year > 0),
        }
        has_stopped = has_stopped & ~came_twice
        if calendar:
            flags["closed"] = calendar.is_closed(days, self.group_index)
            flags["holidays_unknown"] = days > (np.inf if calendar.known_until is None else calendar.known_until)
            has_stopped |= flags["closed"]
        if effects and effects.events:
            rows, places = np.nonzero(self.dates.labels >= 0)
            labels, kinds = self.dates.labels[rows, places], np.array(self.dates.kinds)
            is_new = effects.events.common.at(effects.pool_index[self.terms.fit_index[rows]], labels, kinds)[2] < 0
            source, distance = np.divmod(kinds[labels], len(DISTANCES))
            is_new &= (distance == 0) & (source != Source.OBSERVANCE)
            flags["new_event"] = np.bincount(rows, is_new, len(days)) > 0
            flags["event_only"] = self.terms.date_effects(effects).events >= LARGEST_EFFECT
        return flags, has_stopped

    @property
    def _returning(self) -> tuple[Floats, Mask]:
        if (spells := self.model.digest.spells) is None:
            return np.full(len(self.frame), np.nan), np.zeros(len(self.frame), dtype=bool)
        return spells.returning(self.group_index, self.dates.days + self.dates.period_days // 2, last_day(self.model))

    def resumed(self, is_returning: Mask) -> RowTerms:
        """Return the terms with returning products at the mean of their last season, and not at the zeros since."""
        fit, activity, terms = self.model.fit, self.model.digest.activity, self.terms
        if activity is None or not len(rows := np.flatnonzero(is_returning)):
            return terms
        last_sale, correction = np.minimum(activity.last_sale[self.group_index], terms.as_of), np.zeros(len(terms.x))
        terms = replace(terms, as_of=np.where(is_returning, last_sale, terms.as_of))
        usual_price = fit.coverage.mean_terms[terms.fit_index[rows], PRICE, None]
        means = fit.forecast(terms.take(rows)).at_average_terms().at(usual_price).mean[:, 0]
        correction[rows] = np.log(np.divide(self._returning[0][rows], means, out=np.ones(len(rows)), where=means > 0))
        return replace(terms, log_correction=correction)

    def warnings(self) -> list[str]:
        calendar = self.model.digest.events
        return [NO_EVENT_MATCHES] if calendar and not (calendar.has_past_event or self.dates.has_event.any()) else []

    def reasons(self, flags: dict[str, Mask]) -> dict[int, str]:
        """Return, by row, sentences on why its demand is unusual for its date."""
        found = self._special_days(flags.get("closed"))
        is_returning, last_year = flags["season_returning"] | flags["season_may_return"], self._returning[0]
        for row, sentence in self._seasons(~is_returning).items():
            found[row] = f"{found.get(row, '')} {sentence}".strip()
        for row in np.flatnonzero(is_returning).tolist():
            size = np.format_float_positional(last_year[row], 2, fractional=False, trim="-")
            found[row] = (
                f"In its season last year it sold about {size} each {self._period}. {found.get(row, '')}".strip()
            )
        return found

    @property
    def _period(self) -> str:
        timeline = self.model.digest.timeline
        return period_name(timeline.step_days) if timeline and timeline.has_dates else "period"

    def _special_days(self, is_closed: Mask | None) -> dict[int, str]:
        """Return sentences such as "The day before Easter Sunday: 1.8 times a usual Saturday."."""
        calendar, timeline = self.model.digest.events, self.model.digest.timeline
        if calendar is None or timeline is None or is_closed is None:
            return {}
        marks = calendar.marks(self.dates.days, self.frame, np.arange(len(self.frame)))
        effects, texts = self.terms.date_effects(self.model.fit.dates).events, calendar.entries["text"].to_list()
        is_day = timeline.has_dates and calendar.period_days == 1
        period, found = "day" if is_day else self._period, {}
        for row in np.flatnonzero(is_own_day(marks) | (np.abs(effects) > np.log(_NOTABLE_NEAR))).tolist():
            own = [divmod(mark, len(DISTANCES)) for mark in marks[row].tolist() if mark >= 0]
            what = ", and ".join(
                _DISTANCE_WORDS[DISTANCES[k]].format(text=texts[entry], period=period) for entry, k in own
            )
            usual = WEEKDAYS[weekdays(self.dates.days[row])].capitalize() if is_day else period
            factor = _factor_text(effects[row])
            size = f"like a usual {usual}" if factor == "1.0" else f"{factor} times a usual {usual}"
            found[row] = f"{what[:1].upper()}{what[1:]}{'' if is_closed[row] else f': {size}'}."
        return found

    def _seasons(self, among: Mask) -> dict[int, str]:
        """Return a sentence for each of these rows whose season is far from that of the history's last weeks."""
        effects = self.model.fit.dates
        if effects is None or effects.season is None:
            return {}
        fits, length = self.terms.fit_index, self.dates.period_days
        recent_days = last_day(self.model) + length - 1 - np.linspace(0, max(_RECENT_DAYS, length) - 1, 8)
        recent = np.exp(effects.season.at(fits[:, None], effects.pool_index[fits, None], recent_days)).mean(axis=1)
        changes = self.terms.date_effects(effects).season - np.log(recent)
        rows = np.flatnonzero(among & (np.abs(changes) > np.log(_NOTABLE_SEASON)))
        return {
            row: f"The season: {_factor_text(changes[row])} times that of the latest weeks." for row in rows.tolist()
        }


def _factor_text(log_factor: float) -> str:
    factor = np.exp(log_factor)
    return f"{factor:.1f}" if factor > 0.2 else f"{factor:.2f}"


def special_days(model: FittedModel, upcoming: UpcomingRows, rows: Ints, past_days: Floats) -> pl.DataFrame:
    """Return the `first` day, `last` day and `text` of the holidays and events around upcoming rows and `past_days`.

    `groups` lists the places, among these upcoming `rows`, of those that an event is for. It is null if it is for all.
    """
    calendar, timeline, days = model.digest.events, model.digest.timeline, np.append(past_days, last_day(model))
    assert calendar is not None
    assert timeline is not None
    if model.spec.time and model.spec.time in upcoming.frame.columns:
        days = np.append(days, first_days(upcoming.frame[model.spec.time].alias("time").drop_nulls(), timeline))
    is_within = (pl.col("last") >= np.floor(days.min())) & (pl.col("first") < days.max() + 2 * calendar.period_days)
    entries, frame = calendar.entries.with_row_index("entry").filter(is_within), upcoming.frame[rows]
    keys = [(column.is_null().to_numpy(), *calendar.key_codes(frame, column.name)) for column in calendar.keys]
    groups = []
    for entry in entries["entry"]:
        matches = [of_rows == of_entries[entry] for is_null, of_entries, of_rows in keys if not is_null[entry]]
        groups.append(np.flatnonzero(np.all(matches, axis=0)).tolist() if matches else None)
    return entries.select("first", "last", "text", groups=pl.Series(groups, dtype=pl.List(pl.Int64)))


def skipped_days(model: FittedModel, planned: pl.Series) -> list[str]:
    """Name the special days, up to the last of the `planned` times, that were passed over since some shop is closed."""
    calendar, timeline = model.digest.events, model.digest.timeline
    if calendar is None or timeline is None:
        return []
    closed = calendar.closures_within(np.array([last_day(model) + 1, first_days(planned, timeline).max()]))
    return closed.sort("first")["text"].unique(maintain_order=True).to_list()
