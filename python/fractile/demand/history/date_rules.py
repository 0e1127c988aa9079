"""Rules for the dates of periods that last several days, such as "every Thursday" or "the last day of each month".

A day is a count of days since 1970.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.tables.times import DAYS_IN_WEEK

MONTHS_IN_YEAR, DAYS_IN_YEAR = 12, 365.25
DAYS_IN_MONTH = DAYS_IN_YEAR / MONTHS_IN_YEAR
# A rule is found from this many of the latest dates, and must match this share of them. Holidays may move the others.
_LATEST_DATES, _MIN_MATCHED_SHARE = 25, 0.7
# Retail quarters have three months of whole weeks. Such a cycle must occur twice to be recognised.
_RETAIL_DAYS = [28, 28, 35]
_RETAIL_MONTHS = len(_RETAIL_DAYS)
# A month is cut into halves or into thirds of ten days, and no finer.
_MAX_PERIODS_IN_MONTH = 3
WEEKDAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
_WEEKDAY_OF_1970 = 3
_DATE = np.dtype("datetime64[D]")
_ORDINALS = ["first", "second", "third", "fourth"]


@dataclass(frozen=True)
class DayCycle:
    """A rule that gives the days whose remainder on division by `length` is one of the `offsets`."""

    length: int
    offsets: tuple[int, ...]

    @property
    def period_days(self) -> float:
        return self.length / len(self.offsets)

    def days_around(self, first: int, last: int) -> Ints:
        """Return the rule's days in order, from before `first` to after `last`."""
        cycles = np.arange(first // self.length - 1, last // self.length + 2)
        return (cycles[:, None] * self.length + np.sort(self.offsets)).ravel()


@dataclass(frozen=True)
class MonthCycle:
    """A rule for `days` such as "15", "last day" or "first Mon" of each month with `month % length == offset`."""

    length: int
    offset: int
    days: tuple[str, ...]

    @property
    def period_days(self) -> float:
        return self.length * DAYS_IN_MONTH / len(self.days)

    def days_around(self, first: int, last: int) -> Ints:
        """Return the rule's days in order, from before `first` to after `last`."""
        start, end = months_since_1970(np.array([first, last])) // self.length
        months = np.arange(start - 1, end + 2) * self.length + self.offset
        return np.unique([_named_day(months, name) for name in self.days])


DateRule = DayCycle | MonthCycle


def rule_from(fields: dict[str, Any]) -> DateRule:
    """Rebuild a date rule from its saved dataclass fields. Raise ValueError if the rule generates no date."""
    if "days" in fields:
        rule: DateRule = MonthCycle(int(fields["length"]), int(fields["offset"]), tuple(fields["days"]))
    else:
        rule = DayCycle(int(fields["length"]), tuple(map(int, fields["offsets"])))
    if rule.length < 1 or not len(rule.days_around(0, 0)):
        raise ValueError("A rule for the periods gives no date.")
    return rule


def next_rule_days(rule: DateRule, days: Ints) -> Ints:
    """Return, for each day, the first later day that the rule gives."""
    own = rule.days_around(days.min(), days.max())
    return own[np.searchsorted(own, days, "right")]


def are_off_rule(rule: DateRule, days: Ints) -> Mask:
    return next_rule_days(rule, days - 1) != days


def months_since_1970(days: Ints) -> Ints:
    return days.astype(_DATE).astype("datetime64[M]").astype(np.int64)


def _first_days_of_months(months: Ints) -> Ints:
    """Return the first day of each month as days since 1970-01-01, given `months` as months since January 1970."""
    return months.astype("datetime64[M]").astype(_DATE).astype(np.int64)


def _named_day(months: Ints, name: str) -> Ints:
    """Return the day that `name` ("15", "last day", "first Mon") picks in each month. Both count from 1970."""
    first, last = _first_days_of_months(months), _first_days_of_months(months + 1) - 1
    if name.isdecimal():
        return np.minimum(first + int(name) - 1, last)
    which, kind = name.split(maxsplit=1)
    open_days = {"day": "1111111", "business day": "1111100"}.get(kind, kind)
    if which == "last":
        return np.busday_offset(last.astype(_DATE), 0, "backward", open_days).astype(np.int64)
    return np.busday_offset(first.astype(_DATE), _ORDINALS.index(which), "forward", open_days).astype(np.int64)


def share_a_day_of_month(days: Ints) -> bool:
    """Return whether the days all have the same day number in their months, or are all the last of their months."""
    months = months_since_1970(days)
    return bool(np.ptp(days - _first_days_of_months(months)) == 0 or np.all(days == _named_day(months, "last day")))


def commonest(values: Ints | Floats) -> Any:
    """Return the most frequent value, or the smallest of those that tie."""
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts.argmax()].item()


def find_rule(days: Ints) -> DateRule | None:
    """Return the rule that best matches the latest of these sorted, distinct days, or None if none matches enough."""
    if len(days) < 2:
        return None
    days = days[-_LATEST_DATES:]
    # The more usual rules are listed first, so that they win ties.
    dated = ["last day", *map(str, np.unique(days - _first_days_of_months(months_since_1970(days)) + 1)[::-1])]
    weekday = WEEKDAYS[commonest((days + _WEEKDAY_OF_1970) % DAYS_IN_WEEK)]
    moving = ["first business day", "last business day", *(f"{which} {weekday}" for which in [*_ORDINALS, "last"])]
    fits = [*_month_cycles(days, dated), *_day_cycles(days), *_month_cycles(days, dated + moving)]
    rule, share = max(fits, key=lambda fit: fit[1])
    return rule if share >= _MIN_MATCHED_SHARE else None


def _month_cycles(days: Ints, names: list[str]) -> Iterator[tuple[DateRule, float]]:
    """Yield at most one monthly rule, built from the best of `names` such as "15", and the share of `days` on it."""
    months, gap = months_since_1970(days), np.median(np.diff(days))
    if (parts := max(round(DAYS_IN_MONTH / gap), 1)) > _MAX_PERIODS_IN_MONTH or len(days) < 2 * parts:
        return
    length = max(commonest(np.diff(months)), 1) if parts == 1 else 1
    matches = np.array([_named_day(months, name) == days for name in names]) & ((months - months[-1]) % length == 0)
    chosen, is_matched = [], np.zeros(len(days), dtype=bool)
    for _ in range(parts):
        chosen.append(best := (matches & ~is_matched).sum(axis=1).argmax())
        is_matched |= matches[best]
    rule = MonthCycle(length, int(months[-1] % length), tuple(sorted({names[k] for k in chosen})))
    yield rule, float(is_matched.mean())


def _day_cycles(days: Ints) -> Iterator[tuple[DateRule, float]]:
    """Yield the best fixed-length rule and any 4-4-5 retail rule, each with the share of the gaps that it matches."""
    # Gaps are matched, not dates, since a new first day of the week, or a 53rd week, shifts all later dates.
    gaps = np.diff(days)
    length = commonest(gaps)
    offset = days[-1] % length if gaps[-1] % length == 0 else commonest(days % length)
    yield DayCycle(length, (int(offset),)), float(np.mean(gaps % length == 0))
    if len(gaps) >= 2 * _RETAIL_MONTHS and not np.any(gaps % DAYS_IN_WEEK):
        # The pattern of month lengths is counted back from the last date.
        pattern = np.array([commonest(gaps[::-1][k::_RETAIL_MONTHS]) for k in range(_RETAIL_MONTHS)])
        offsets = tuple(sorted(((days[-1] - np.cumsum(pattern)) % pattern.sum()).tolist()))
        if sorted(pattern) == _RETAIL_DAYS:
            yield DayCycle(int(pattern.sum()), offsets), float(np.mean(gaps[::-1] == np.resize(pattern, len(gaps))))
