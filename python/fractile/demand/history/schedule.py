"""Infer a history's calendar: its length of period, each group's rule for dates, and whether the rows follow it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from fractile._types import Floats, Ints
from fractile.demand.history import date_rules
from fractile.demand.history.date_rules import DAYS_IN_MONTH, DateRule, DayCycle, MonthCycle, are_off_rule, find_rule
from fractile.demand.history.periods import DAY, WEEK, Timeline, duration_name, period_name
from fractile.tables.stray_dates import about_a_late_end
from fractile.tables.times import DAYS_IN_WEEK, on_the_clock_of, on_the_local_clock
from fractile.tables.totals.periods import HOURS_IN_DAY

# Gaps within this share of each other are of one length of period, as those of 28 and 31 days or of 4 and 5 weeks are.
_LENGTH_TOLERANCE = 0.26
# A group has a period of its own if this many of its gaps, and this share of them all, are of that length.
# Sparse sales rarely do that by chance.
_MIN_GAPS, _REGULAR_SHARE = 5, 0.9
# This many gaps suffice for a monthly group, if all its rows are on one day of the month.
_MIN_MONTHLY_GAPS = 2
# A daily group that closes for the weekend still has this share of one-day gaps. Below it, periods are uneven.
_EVEN_SHARE = 0.7
# A reading may be late by this share of its period, or by this many hours, whichever is less.
_LATE_SHARE, _LATE_HOURS = 0.1, 3


@dataclass(frozen=True)
class Schedule:
    """The rules for the dates of periods of a week or more. Shorter ones follow from `Timeline` and `Opening`."""

    rules: list[DateRule | None]
    """Rule 0 is the whole history's, which a new group also follows. `rule_index` gives each group's rule."""
    rule_index: Ints

    def periods_between_rows(self, timeline: Timeline) -> Floats:
        """Return the length of each group's own period, measured in the history's periods."""
        periods = [rule.period_days / timeline.step_days if rule else 1 for rule in self.rules]
        return np.array(periods)[self.rule_index]

    def having_seen(self, last_times: pl.Series, times: pl.Series, group_index: Ints) -> "Schedule":
        """Return the schedule updated with later rows, which are in order of group and time.

        A group whose last two rows both break its rule gets a new one, if one with a similar period fits.
        """
        dated, last_days = DistinctTimes.of(times, group_index), _local_epoch_days(last_times)
        rules, rule_index = {rule: k for k, rule in enumerate(self.rules)}, self.rule_index.copy()
        for k, rule in enumerate(self.rules):
            is_own = self.rule_index[dated.group_index] == k
            days = dated.whole_days[is_own]
            if rule is None or not len(days):
                continue
            for group in np.unique(dated.group_index[is_own][are_off_rule(rule, days)]):
                own = np.append(np.nan_to_num(last_days[group]).astype(np.int64), dated.distinct_days_of(group))
                if are_off_rule(rule, own[-2:]).all():
                    found = find_rule(own[are_off_rule(rule, own)])
                    if found and abs(found.period_days / rule.period_days - 1) < _LENGTH_TOLERANCE:
                        rule_index[group] = rules.setdefault(found, len(rules))
        return Schedule(list(rules), rule_index)

    def following(self, times: pl.Series, group_index: Ints, last_times: pl.Series) -> pl.Series:
        """Return each time's next date by its group's rule, or null if none. `last_times` has each group's last."""
        days, last_days = (np.nan_to_num(_local_epoch_days(one), nan=-np.inf) for one in (times, last_times))
        rule_index, steps = np.append(self.rule_index, 0)[group_index], np.full(len(days), np.nan)
        for k in np.unique(rule_index):
            if rule := self.rules[k]:
                own = np.floor(days[rows := (rule_index == k) & np.isfinite(days)])
                # A holiday may have moved the last row a little ahead of its rule's date, which is then not the next.
                last = np.floor(last_days[self.rule_index == k].max(initial=-np.inf))
                after = np.where(own >= last, np.maximum(own, last + rule.period_days // 3), own)
                steps[rows] = date_rules.next_rule_days(rule, after.astype(np.int64)) - own if rows.any() else 0
        later = on_the_local_clock(times.alias("time")) + pl.Series(steps * DAY, nan_to_null=True).cast(pl.Duration)
        return on_the_clock_of(later, times.dtype).alias(times.name)


def _local_epoch_days(times: pl.Series) -> Floats:
    return on_the_local_clock(times.alias("time")).dt.epoch("us").to_numpy() / DAY


@dataclass(frozen=True)
class DistinctTimes:
    """Each group's distinct times, in order, as days since 1970 on the local clock, with the first row of each."""

    local_days: Floats
    whole_days: Ints
    group_index: Ints
    first_rows: Ints
    groups: int

    @classmethod
    def of(cls, times: pl.Series, group_index: Ints) -> Self:
        days = _local_epoch_days(times)
        is_new = (np.diff(days, prepend=np.nan) != 0) | (np.diff(group_index, prepend=-1) != 0)
        rows = np.flatnonzero(is_new & ~np.isnan(days))
        return cls(days[rows], np.floor(days[rows]).astype(np.int64), group_index[rows], rows, int(group_index[-1]) + 1)

    @cached_property
    def offsets(self) -> Ints:
        """Return where each group's entries start, followed by the total number of entries."""
        return np.searchsorted(self.group_index, np.arange(self.groups + 1))

    def distinct_days_of(self, group: int) -> Ints:
        return np.unique(self.whole_days[self.offsets[group] : self.offsets[group + 1]])

    @cached_property
    def gaps(self) -> pl.DataFrame:
        """Return a table of the `group` and the `gap` in days for each two successive times of a group."""
        is_within = np.diff(self.group_index) == 0
        return pl.DataFrame({"group": self.group_index[1:][is_within], "gap": np.diff(self.local_days)[is_within]})

    @cached_property
    def gap_summary(self) -> pl.DataFrame:
        """Return per `group` the `count` of gaps, the median gap in days (`usual`), and the `share` of gaps near it."""
        usual = pl.col("gap").quantile(0.5, "lower")
        found = self.gaps.with_columns(usual=usual.over("group")).group_by("group", maintain_order=True)
        return found.agg(pl.first("usual"), count=pl.len(), share=gaps_match(pl.col("gap"), pl.col("usual")).mean())


def gaps_match(gap: pl.Expr | float, other: pl.Expr | float) -> pl.Expr:
    """Return whether two gaps are close enough to count as the same length of period, as 28 and 31 days are."""
    return (pl.lit(1.0) * gap / other).log().abs() < np.log1p(_LENGTH_TOLERANCE)


@dataclass(frozen=True)
class Calendar:
    """The periods inferred from a history's times. `remarks` warn of uneven or differing periods, or a late end."""

    timeline: Timeline
    schedule: Schedule | None
    remarks: list[str]


def infer_calendar(
    times: pl.Series, group_index: Ints, *, per: str | None, has_lags: bool, name_group: Callable[[int], str]
) -> Calendar:
    """Infer the calendar of rows in order of group and time. `per` is the period they were totalled by, if any."""
    if times.dtype.is_numeric() or per == "month":
        return Calendar(Timeline.measured(times, group_index, "months" if per else "number"), None, [])
    usual_step = {"hour": DAY / HOURS_IN_DAY, "week": WEEK}.get(per or "", DAY)
    timeline = Timeline.measured(times, group_index, "microseconds", usual_step)
    dated = DistinctTimes.of(times, group_index)
    if dated.gaps.is_empty():
        return Calendar(timeline, None, [])
    days = _shortest_period(dated, timeline.step / DAY)
    rule = _shared_rule(dated, days) if days >= DAYS_IN_WEEK else None
    has_fixed_weekdays = _opens_on_fixed_weekdays(dated, days)
    if isinstance(rule, MonthCycle) and len(rule.days) == 1:
        timeline = Timeline.measured(times, group_index, "months", step=rule.length)
    elif rule is None and _has_one_row_per_month(dated, days):
        timeline = Timeline.measured(times, group_index, "months", step=1)
    elif rule:
        cycle = len(rule.offsets) if isinstance(rule, DayCycle) else 1
        timeline = Timeline("microseconds", rule.period_days * DAY, timeline.origin, cycle)
    elif has_fixed_weekdays:
        # The other weekdays count as closed days. But a lag counts periods, so it needs one period per opening.
        days = float(dated.gaps["gap"].quantile(1 - _REGULAR_SHARE, "lower") or 1) if has_lags else 1
        timeline = Timeline("microseconds", days * DAY, timeline.origin)
    elif days != timeline.step / DAY:
        timeline = Timeline("microseconds", float(round(days * DAY)), timeline.origin)
    days = rule.period_days if rule else days
    longer = _longer_periods(dated, days)
    schedule, remarks = _assign_rules(dated, rule, days, set(longer)), _longer_period_warnings(longer, days, name_group)
    if rule is None and not has_fixed_weekdays:
        remarks += _uneven_period_warnings(dated, timeline, days, times.name)
    return Calendar(timeline, schedule, about_a_late_end(times) + ([] if per else remarks))


def _shortest_period(dated: DistinctTimes, commonest_gap: float) -> float:
    """Return the period in days: `commonest_gap`, or the shortest regular gap of a group if at most half of that."""
    even = dated.gap_summary.filter(pl.col("count") >= 2 * _MIN_GAPS, pl.col("share") >= _EVEN_SHARE)
    shorter = even.filter(2 * pl.col("usual") <= commonest_gap)["usual"]
    return round(shorter.sort()[0] * DAY, -6) / DAY if len(shorter) else commonest_gap


def _shared_rule(dated: DistinctTimes, days: float) -> DateRule | None:
    """Return the history's date rule, taken from the group with most rows of those whose period is about `days`."""
    ranked = dated.gap_summary.sort(gaps_match(pl.col("usual"), days), "count")
    group, usual = ranked["group"][-1], ranked["usual"][-1]
    rule = find_rule(dated.distinct_days_of(group))
    # A group that sells in few periods shows their dates, but not their length.
    is_even = np.mean(np.abs(dated.gaps["gap"].to_numpy() / days % 1) == 0) >= _EVEN_SHARE and days % 1 == 0
    if (rule is None or rule.period_days > (1 + _LENGTH_TOLERANCE) * days) and is_even and usual > days:
        return DayCycle(int(days), (int(dated.distinct_days_of(group)[-1] % days),))
    return rule


def _has_one_row_per_month(dated: DistinctTimes, days: float) -> bool:
    months = np.diff(date_rules.months_since_1970(dated.whole_days))[np.diff(dated.group_index) == 0]
    return bool(abs(days / DAYS_IN_MONTH - 1) < _LENGTH_TOLERANCE and np.mean(months == 1) >= _REGULAR_SHARE)


def _opens_on_fixed_weekdays(dated: DistinctTimes, days: float) -> bool:
    """Return whether rows, usually `days` days apart, keep to fixed weekdays rather than to a fixed interval."""
    gaps = dated.gaps["gap"].to_numpy()
    if not (1 < days < DAYS_IN_WEEK and days % 1 == 0 and np.mean(gaps % days == 0) < _REGULAR_SHARE):
        return False
    group_days = dated.group_index * (np.ptp(dated.local_days) + 2 * DAYS_IN_WEEK) + dated.local_days
    return bool(np.isin(group_days + DAYS_IN_WEEK, group_days).mean() >= 0.5)


def _longer_periods(dated: DistinctTimes, days: float) -> dict[int, float]:
    """Return the period length in days of each group whose period is longer than the history's `days`."""
    # Gaps of a few days are a pattern of opening, and not a longer period.
    usual, count = pl.col("usual"), pl.col("count")
    groups = dated.gap_summary.filter(usual > (1 + 2 * _LENGTH_TOLERANCE) * days, (usual >= DAYS_IN_WEEK) | (days < 1))
    is_regular = (count >= _MIN_GAPS) & (pl.col("share") >= _REGULAR_SHARE)
    longer = dict(groups.filter(is_regular).select("group", "usual").iter_rows())
    # A few rows on the same day of the month are unlikely to be chance, even with some months missing.
    may_be_monthly = ~is_regular & (count >= _MIN_MONTHLY_GAPS) & gaps_match(usual, DAYS_IN_MONTH)
    for group in groups.filter(may_be_monthly)["group"]:
        if date_rules.share_a_day_of_month(dated.distinct_days_of(group)):
            longer[group] = DAYS_IN_MONTH
    return longer


def _assign_rules(dated: DistinctTimes, shared: DateRule | None, days: float, longer: set[int]) -> Schedule | None:
    """Give each group the `shared` rule (of `days` days), or its own if in `longer` or last dated off that rule."""
    off_rule = np.flatnonzero(are_off_rule(shared, dated.whole_days[dated.offsets[1:] - 1])).tolist() if shared else []
    rules, rule_index = {shared: 0}, np.zeros(dated.groups, dtype=np.int64)
    found: dict[bytes, DateRule | None] = {}
    for group in sorted(longer.union(off_rule)):
        if (key := (own := dated.distinct_days_of(group)).tobytes()) not in found:
            found[key] = find_rule(own)
        rule = found[key]
        if rule and rule.period_days < DAYS_IN_WEEK:
            continue
        if group not in longer and not (rule and abs(rule.period_days / days - 1) < _LENGTH_TOLERANCE):
            # Too few rows show no rule, but weekly rows still show their weekday.
            is_weekly = isinstance(shared, DayCycle) and len(shared.offsets) == 1 and len(own)
            rule = DayCycle(int(days), (int(own[-1] % days),)) if is_weekly else shared
        rule_index[group] = rules.setdefault(rule or shared, len(rules))
    return Schedule(list(rules), rule_index) if any(rules) else None


def _longer_period_warnings(longer: dict[int, float], days: float, name_group: Callable[[int], str]) -> list[str]:
    if not longer:
        return []
    first = min(longer)
    return [
        f"The groups have different periods: {len(longer):,} of them, such as {name_group(first)}, have "
        f"a row for each {period_name(longer[first])}, and others for each {period_name(days)}. Each row is "
        "taken for the whole of its own period. If the periods differ in length, plan such groups apart (--where)."
    ]


def _uneven_period_warnings(dated: DistinctTimes, timeline: Timeline, days: float, name: str) -> list[str]:
    gaps = dated.gaps["gap"].to_numpy()
    is_even = np.abs(gaps - days * np.rint(gaps / days)) <= min(_LATE_SHARE * days, _LATE_HOURS / HOURS_IN_DAY)
    if timeline.unit != "months" and is_even.mean() >= _EVEN_SHARE:
        return []
    low, high = (duration_name(float(np.quantile(gaps, level, method="nearest"))) for level in (0.1, 0.9))
    step = "a month" if timeline.unit == "months" else duration_name(days)
    return [
        f'The periods in "{name}" are uneven: from one row to the next is {low} to {high}, by no rule that is known. '
        f"Each row is taken for a whole period, and the next to come {step} later. Total the rows by week or "
        "month (--per), or give the dates to plan (--for)."
    ]
