"""Rules for the dates of periods that last several days, such as "every Thursday" or "the last day of each month".

A day is a count of days since 1970.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fractile._types import Floats, Ints, Mask

DAYS_IN_MONTH = 365.25 / 12
# A rule is found from so many of the latest dates, and must give this share of them. Holidays move the others.
_LATEST_DATES, _LEAST_SHARE = 25, 0.7
# Retail quarters have three months of whole weeks. Such a cycle must come round twice to be seen.
_RETAIL_DAYS, _RETAIL_MONTHS = [28, 28, 35], 3
# A month is cut into halves or into thirds of ten days, and no finer.
_MOST_PARTS = 3
_WEEKDAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
_WEEKDAY_OF_1970 = 3
_ORDINALS = ["first", "second", "third", "fourth"]


@dataclass(frozen=True)
class DayCycle:
    """The days whose remainder by `length` is one of the `offsets`."""

    length: int
    offsets: tuple[int, ...]

    @property
    def period_days(self) -> float:
        return self.length / len(self.offsets)

    def days_around(self, first: int, last: int) -> Ints:
        """In order, from before `first` to after `last`."""
        cycles = np.arange(first // self.length - 1, last // self.length + 2)
        return (cycles[:, None] * self.length + np.sort(self.offsets)).ravel()


@dataclass(frozen=True)
class MonthCycle:
    """Some `days` of the months whose remainder by `length` is `offset`: "15", "last day" or "first Mon", say."""

    length: int
    offset: int
    days: tuple[str, ...]

    @property
    def period_days(self) -> float:
        return self.length * DAYS_IN_MONTH / len(self.days)

    def days_around(self, first: int, last: int) -> Ints:
        """In order, from before `first` to after `last`."""
        start, end = months_of(np.array([first, last])) // self.length
        months = np.arange(start - 1, end + 2) * self.length + self.offset
        return np.unique([_day_in(months, name) for name in self.days])


DateRule = DayCycle | MonthCycle


def rule_from(fields: dict[str, Any]) -> DateRule:
    """The rule whose fields were saved so."""
    if "days" in fields:
        rule: DateRule = MonthCycle(int(fields["length"]), int(fields["offset"]), tuple(fields["days"]))
    else:
        rule = DayCycle(int(fields["length"]), tuple(map(int, fields["offsets"])))
    if rule.length < 1 or not len(rule.days_around(0, 0)):
        raise ValueError("A rule for the periods gives no date.")
    return rule


def days_after(rule: DateRule, days: Ints) -> Ints:
    """For each day, the rule's first that is later."""
    own = rule.days_around(days.min(), days.max())
    return own[np.searchsorted(own, days, "right")]


def are_off(rule: DateRule, days: Ints) -> Mask:
    """Which of these days are not among the rule's."""
    return days_after(rule, days - 1) != days


def months_of(days: Ints) -> Ints:
    return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def _first_days(months: Ints) -> Ints:
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def _day_in(months: Ints, name: str) -> Ints:
    first, last = _first_days(months), _first_days(months + 1) - 1
    if name.isdecimal():
        return np.minimum(first + int(name) - 1, last)
    which, kind = name.split(maxsplit=1)
    open_days = {"day": "1111111", "business day": "1111100"}.get(kind, kind)
    if which == "last":
        return np.busday_offset(last.astype("datetime64[D]"), 0, "backward", open_days).astype(np.int64)
    return np.busday_offset(first.astype("datetime64[D]"), _ORDINALS.index(which), "forward", open_days).astype(
        np.int64
    )


def is_on_one_day_of_month(days: Ints) -> bool:
    months = months_of(days)
    return bool(np.ptp(days - _first_days(months)) == 0 or np.all(days == _day_in(months, "last day")))


def commonest(values: Ints | Floats) -> Any:
    """The least of those that come most often."""
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts.argmax()].item()


def find_rule(days: Ints) -> DateRule | None:
    """The rule that gives most of the latest of these distinct days, which are in order; None if none fits."""
    if len(days) < 2:
        return None
    days = days[-_LATEST_DATES:]
    # Of rules that fit equally well, the first is the more usual.
    dated = ["last day", *map(str, np.unique(days - _first_days(months_of(days)) + 1)[::-1])]
    weekday = _WEEKDAYS[commonest((days + _WEEKDAY_OF_1970) % len(_WEEKDAYS))]
    moving = ["first business day", "last business day", *(f"{which} {weekday}" for which in [*_ORDINALS, "last"])]
    fits = [*_month_cycles(days, dated), *_day_cycles(days), *_month_cycles(days, dated + moving)]
    rule, share = max(fits, key=lambda fit: fit[1])
    return rule if share >= _LEAST_SHARE else None


def _month_cycles(days: Ints, names: list[str]) -> Iterator[tuple[DateRule, float]]:
    """The best rule of these days of the month, with the share of the days that it gives."""
    months, gap = months_of(days), np.median(np.diff(days))
    if (parts := max(round(DAYS_IN_MONTH / gap), 1)) > _MOST_PARTS or len(days) < 2 * parts:
        return
    length = max(commonest(np.diff(months)), 1) if parts == 1 else 1
    matches = np.array([_day_in(months, name) == days for name in names]) & ((months - months[-1]) % length == 0)
    chosen, is_given = [], np.zeros(len(days), dtype=bool)
    for _ in range(parts):
        chosen.append(best := (matches & ~is_given).sum(axis=1).argmax())
        is_given |= matches[best]
    yield (
        MonthCycle(length, int(months[-1] % length), tuple(sorted({names[k] for k in chosen}))),
        float(is_given.mean()),
    )


def _day_cycles(days: Ints) -> Iterator[tuple[DateRule, float]]:
    """These are judged by their gaps, since a new first day of the week, or a 53rd week, shifts all later dates."""
    gaps = np.diff(days)
    length = commonest(gaps)
    offset = days[-1] % length if gaps[-1] % length == 0 else commonest(days % length)
    yield DayCycle(length, (int(offset),)), float(np.mean(gaps % length == 0))
    if len(gaps) >= 2 * _RETAIL_MONTHS and not np.any(gaps % len(_WEEKDAYS)):
        # Counted back from the last date.
        pattern = np.array([commonest(gaps[::-1][k::_RETAIL_MONTHS]) for k in range(_RETAIL_MONTHS)])
        offsets = tuple(sorted(((days[-1] - np.cumsum(pattern)) % pattern.sum()).tolist()))
        if sorted(pattern) == _RETAIL_DAYS:
            yield DayCycle(int(pattern.sum()), offsets), float(np.mean(gaps[::-1] == np.resize(pattern, len(gaps))))
