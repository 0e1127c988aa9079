"""A history's calendar: its length of period, each group's rule for their dates, and whether the rows keep to it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from fractile._types import Floats, Ints, Mask
from fractile.demand.history.date_rules import (
    DAYS_IN_MONTH,
    DateRule,
    DayCycle,
    MonthCycle,
    are_off,
    days_after,
    find_rule,
    is_on_one_day_of_month,
    months_of,
)
from fractile.demand.history.periods import DAY, Timeline, duration_name, period_name
from fractile.tables.stray_dates import about_a_late_end
from fractile.tables.times import DAYS_IN_WEEK, on_the_clock_of, on_the_local_clock

# Gaps within this share of each other are of one length of period, as those of 28 and 31 days or of 4 and 5 weeks are.
_ALIKE = 0.26
# A group has a period of its own if so many gaps, and this share of all that it has, are of that length.
# Sparse sales hardly do that by chance.
_LEAST_GAPS, _REGULAR_SHARE = 5, 0.9
# So many gaps do for a monthly group, if all its rows are on one day of the month.
_LEAST_MONTHS = 2
# A daily group that closes for the weekend still has this share of one-day gaps. Below it, periods are uneven.
_EVEN_SHARE = 0.7
# A reading may be late by this share of its period, or by this many hours, whichever is less.
_LATE_SHARE, _LATE_HOURS = 0.1, 3


@dataclass(frozen=True)
class Schedule:
    """The rules for the dates of periods of a week or more. Shorter ones follow from `Timeline` and `Opening`."""

    rules: list[DateRule | None]
    """The first is that of the whole history, and so of a new group."""
    rule_index: Ints
    """For each group."""

    def periods_between_rows(self, timeline: Timeline) -> Floats:
        """For each group, how many of the history's periods one of its own is."""
        periods = [rule.period_days / timeline.step_days if rule else 1 for rule in self.rules]
        return np.array(periods)[self.rule_index]

    def having_seen(self, last_times: pl.Series, times: pl.Series, group_index: Ints) -> "Schedule":
        """The schedule after these later rows, in order of group and time.

        A group whose last two rows are both off its rule gets a new one.
        """
        dated, last_days = DatedRows.of(times, group_index), _local_days(last_times)
        rules, rule_index = {rule: k for k, rule in enumerate(self.rules)}, self.rule_index.copy()
        for k, rule in enumerate(self.rules):
            is_own = self.rule_index[dated.group_index] == k
            days = np.floor(dated.days[is_own]).astype(np.int64)
            if rule is None or not len(days):
                continue
            for group in np.unique(dated.group_index[is_own][are_off(rule, days)]):
                own = np.append(np.nan_to_num(last_days[group]).astype(np.int64), dated.own_days(group))
                if are_off(rule, own[-2:]).all():
                    found = find_rule(own[are_off(rule, own)])
                    if found and abs(found.period_days / rule.period_days - 1) < _ALIKE:
                        rule_index[group] = rules.setdefault(found, len(rules))
        return Schedule(list(rules), rule_index)

    def following(self, times: pl.Series, group_index: Ints, last_times: pl.Series) -> pl.Series:
        """For each row, its group's first period after its time; null without a rule. `last_times` are by group."""
        days, last_days = (np.nan_to_num(_local_days(one), nan=-np.inf) for one in (times, last_times))
        rule_index, steps = np.append(self.rule_index, 0)[group_index], np.full(len(days), np.nan)
        for k in np.unique(rule_index):
            if rule := self.rules[k]:
                own = np.floor(days[rows := (rule_index == k) & np.isfinite(days)])
                # A holiday may have moved the last row a little ahead of its rule's date, which is then not the next.
                last = np.floor(last_days[self.rule_index == k].max(initial=-np.inf))
                after = np.where(own >= last, np.maximum(own, last + rule.period_days // 3), own)
                steps[rows] = days_after(rule, after.astype(np.int64)) - own if rows.any() else 0
        later = on_the_local_clock(times.alias("time")) + pl.Series(steps * DAY, nan_to_null=True).cast(pl.Duration)
        return on_the_clock_of(later, times.dtype).alias(times.name)


def _local_days(times: pl.Series) -> Floats:
    return on_the_local_clock(times.alias("time")).dt.epoch("us").to_numpy() / DAY


@dataclass(frozen=True)
class DatedRows:
    """Each group's distinct times, in order of group and time."""

    days: Floats
    """Since 1970, on the local clock."""
    group_index: Ints
    rows: Ints
    """The first row that has each."""
    groups: int

    @classmethod
    def of(cls, times: pl.Series, group_index: Ints) -> Self:
        days = _local_days(times)
        is_new = (np.diff(days, prepend=np.nan) != 0) | (np.diff(group_index, prepend=-1) != 0)
        rows = np.flatnonzero(is_new & ~np.isnan(days))
        return cls(days[rows], group_index[rows], rows, int(group_index[-1]) + 1)

    @cached_property
    def offsets(self) -> Ints:
        return np.searchsorted(self.group_index, np.arange(self.groups + 1))

    def own_days(self, group: int) -> Ints:
        return np.unique(np.floor(self.days[self.offsets[group] : self.offsets[group + 1]]).astype(np.int64))

    @cached_property
    def gaps(self) -> pl.DataFrame:
        """The `group` and `gap` in days of each two successive times."""
        is_within = np.diff(self.group_index) == 0
        return pl.DataFrame({"group": self.group_index[1:][is_within], "gap": np.diff(self.days)[is_within]})

    @cached_property
    def by_group(self) -> pl.DataFrame:
        """For each `group` with a gap: their `count`, the `usual` one, and the `share` that are about as long."""
        usual = pl.col("gap").quantile(0.5, "lower")
        found = self.gaps.with_columns(usual=usual.over("group")).group_by("group", maintain_order=True)
        return found.agg(pl.first("usual"), count=pl.len(), share=are_alike(pl.col("gap"), pl.col("usual")).mean())


def are_alike(gap: pl.Expr | float, other: pl.Expr | float) -> pl.Expr:
    """Whether two gaps are of one length of period."""
    return (pl.lit(1.0) * gap / other).log().abs() < np.log1p(_ALIKE)


@dataclass(frozen=True)
class Calendar:
    """What a history's times show. The `remarks` are warnings of periods that differ or are uneven."""

    timeline: Timeline
    schedule: Schedule | None
    remarks: list[str]


def read_calendar(
    times: pl.Series, group_index: Ints, *, per: str | None, has_lags: bool, name_group: Callable[[int], str]
) -> Calendar:
    """Find the calendar of rows in order of group and time. `per` is the period that they were totalled by, if any."""
    if times.dtype.is_numeric() or per == "month":
        return Calendar(Timeline.measured(times, group_index, "months" if per else "number"), None, [])
    timeline = Timeline.measured(
        times, group_index, "microseconds", {"hour": DAY / 24, "week": DAYS_IN_WEEK * DAY}.get(per or "", DAY)
    )
    dated = DatedRows.of(times, group_index)
    if dated.gaps.is_empty():
        return Calendar(timeline, None, [])
    days = _shortest_period(dated, timeline.step / DAY)
    rule = _shared_rule(dated, days) if days >= DAYS_IN_WEEK else None
    is_stall = _keeps_to_weekdays(dated, days)
    if isinstance(rule, MonthCycle) and len(rule.days) == 1:
        timeline = Timeline.measured(times, group_index, "months", step=rule.length)
    elif rule is None and _has_a_row_a_month(dated, days):
        timeline = Timeline.measured(times, group_index, "months", step=1)
    elif rule:
        cycle = len(rule.offsets) if isinstance(rule, DayCycle) else 1
        timeline = Timeline("microseconds", rule.period_days * DAY, timeline.origin, cycle)
    elif is_stall:
        # Its other days are closed. A lag counts periods, and so still needs those from one opening to the next.
        days = float(dated.gaps["gap"].quantile(1 - _REGULAR_SHARE, "lower") or 1) if has_lags else 1
        timeline = Timeline("microseconds", days * DAY, timeline.origin)
    elif days != timeline.step / DAY:
        timeline = Timeline("microseconds", float(round(days * DAY)), timeline.origin)
    days = rule.period_days if rule else days
    longer = _longer_periods(dated, days)
    schedule, remarks = _schedule(dated, rule, days, set(longer)), _about_longer_periods(longer, days, name_group)
    if rule is None and not is_stall:
        remarks += _about_uneven_periods(dated, timeline, days, times.name)
    return Calendar(timeline, schedule, about_a_late_end(times) + ([] if per else remarks))


def _shortest_period(dated: DatedRows, commonest_gap: float) -> float:
    """In days. Where groups differ, periods are counted in the shortest, so that no two of a group's rows share one."""
    even = dated.by_group.filter(pl.col("count") >= 2 * _LEAST_GAPS, pl.col("share") >= _EVEN_SHARE)
    shorter = even.filter(2 * pl.col("usual") <= commonest_gap)["usual"]
    return round(shorter.sort()[0] * DAY, -6) / DAY if len(shorter) else commonest_gap


def _shared_rule(dated: DatedRows, days: float) -> DateRule | None:
    """That of the longest of the groups whose period is the history's."""
    ranked = dated.by_group.sort(are_alike(pl.col("usual"), days), "count")
    group, usual = ranked["group"][-1], ranked["usual"][-1]
    rule = find_rule(dated.own_days(group))
    # A group that sells in few periods shows their dates, but not their length.
    is_even = np.mean(np.abs(dated.gaps["gap"].to_numpy() / days % 1) == 0) >= _EVEN_SHARE and days % 1 == 0
    if (rule is None or rule.period_days > (1 + _ALIKE) * days) and is_even and usual > days:
        return DayCycle(int(days), (int(dated.own_days(group)[-1] % days),))
    return rule


def _has_a_row_a_month(dated: DatedRows, days: float) -> bool:
    months = np.diff(months_of(np.floor(dated.days).astype(np.int64)))[np.diff(dated.group_index) == 0]
    return bool(abs(days / DAYS_IN_MONTH - 1) < _ALIKE and np.mean(months == 1) >= _REGULAR_SHARE)


def _keeps_to_weekdays(dated: DatedRows, days: float) -> bool:
    """As a stall does that opens on Tuesdays and Saturdays, and a reading on every second day does not."""
    gaps = dated.gaps["gap"].to_numpy()
    if not (1 < days < DAYS_IN_WEEK and days % 1 == 0 and np.mean(gaps % days == 0) < _REGULAR_SHARE):
        return False
    week_later = dated.group_index * (span := np.ptp(dated.days) + 2 * DAYS_IN_WEEK) + dated.days + DAYS_IN_WEEK
    return bool(np.isin(week_later, dated.group_index * span + dated.days).mean() >= 0.5)


def _longer_periods(dated: DatedRows, days: float) -> dict[int, float]:
    """The groups whose periods are longer than the history's, with their length. A few days are an opening pattern."""
    usual, count = pl.col("usual"), pl.col("count")
    groups = dated.by_group.filter(usual > (1 + 2 * _ALIKE) * days, (usual >= DAYS_IN_WEEK) | (days < 1))
    is_regular = (count >= _LEAST_GAPS) & (pl.col("share") >= _REGULAR_SHARE)
    longer = dict(groups.filter(is_regular).select("group", "usual").iter_rows())
    # A few rows on one day of the month are no chance either, even with some months missing.
    may_be_monthly = ~is_regular & (count >= _LEAST_MONTHS) & are_alike(usual, DAYS_IN_MONTH)
    for group in groups.filter(may_be_monthly)["group"]:
        if is_on_one_day_of_month(dated.own_days(group)):
            longer[group] = DAYS_IN_MONTH
    return longer


def _schedule(dated: DatedRows, shared: DateRule | None, days: float, longer: set[int]) -> Schedule | None:
    """A group has a rule of its own if its periods are longer than the history's, or are dated on other days."""
    elsewhere: Mask = np.zeros(dated.groups, dtype=bool)
    if shared:
        last = np.floor(dated.days[dated.offsets[1:] - 1]).astype(np.int64)
        elsewhere = are_off(shared, last)
    rules, rule_index = {shared: 0}, np.zeros(dated.groups, dtype=np.int64)
    found: dict[bytes, DateRule | None] = {}
    for group in sorted(longer.union(np.flatnonzero(elsewhere).tolist())):
        if (key := (own := dated.own_days(group)).tobytes()) not in found:
            found[key] = find_rule(own)
        rule = found[key]
        if rule and rule.period_days < DAYS_IN_WEEK:
            continue
        if group not in longer and not (rule and abs(rule.period_days / days - 1) < _ALIKE):
            # Too few rows show no rule, but those of weeks still show their weekday.
            is_weekly = isinstance(shared, DayCycle) and len(shared.offsets) == 1 and len(own)
            rule = DayCycle(int(days), (int(own[-1] % days),)) if is_weekly else shared
        rule_index[group] = rules.setdefault(rule or shared, len(rules))
    return Schedule(list(rules), rule_index) if any(rules) else None


def _about_longer_periods(longer: dict[int, float], days: float, name_group: Callable[[int], str]) -> list[str]:
    if not longer:
        return []
    first = min(longer)
    return [
        f"The groups have different periods: {len(longer):,} of them, such as {name_group(first)}, have "
        f"a row for each {period_name(longer[first])}, and others for each {period_name(days)}. Each row is "
        "taken for the whole of its own period. If the periods differ in length, plan such groups apart (--where)."
    ]


def _about_uneven_periods(dated: DatedRows, timeline: Timeline, days: float, name: str) -> list[str]:
    gaps = dated.gaps["gap"].to_numpy()
    is_even = np.abs(gaps - days * np.rint(gaps / days)) <= min(_LATE_SHARE * days, _LATE_HOURS / 24)
    if timeline.unit != "months" and is_even.mean() >= _EVEN_SHARE:
        return []
    low, high = (duration_name(float(np.quantile(gaps, level, method="nearest"))) for level in (0.1, 0.9))
    step = "a month" if timeline.unit == "months" else duration_name(days)
    return [
        f'The periods in "{name}" are uneven: from one row to the next is {low} to {high}, by no rule that is known. '
        f"Each row is taken for a whole period, and the next to come {step} later. Total the rows by week or "
        "month (--per), or give the dates to plan (--for)."
    ]
