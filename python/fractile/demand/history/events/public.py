"""A country's public holidays, from the `holidays` package, and the days without time off that move sales as much."""

import datetime as dt
import difflib
import re
import warnings
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from fractile._checks import plain_name, quoted

_YEARS_AHEAD = 20
_DAY = dt.timedelta(days=1)
_THURSDAY, _SUNDAY = 3, 6
# Such a day has the effect of a long weekend, whichever holiday it stands in for.
_DAY_IN_LIEU = re.compile(r"\((observed|substituted)", re.IGNORECASE)
_ESTIMATED = re.compile(r" \(estimated\)|, estimated")
# A country gets a warning if most of its regions add this share to its own holidays.
_REGIONAL_SHARE = 0.25


class Source(IntEnum):
    """Where a special day comes from. Those of one source share their effects, as far as they are alike."""

    HOLIDAY = 0
    OBSERVANCE = 1
    """A day such as Christmas Eve, which is no public holiday."""
    EVENT = 2


@dataclass(frozen=True)
class PublicDay:
    date: dt.date
    text: str
    """What the day is called in a plan."""
    name: str
    """The days of one name have one effect."""
    source: Source


@dataclass(frozen=True)
class PublicDays:
    days: list[PublicDay]
    known_until: dt.date
    rest_day: int
    """The weekday on which most people are off work, with 0 for Monday."""
    remarks: list[str]


def check_country(code: object) -> str:
    """Return a code such as "de-sh" as the `holidays` package spells it, or raise and suggest the nearest ones."""
    if not isinstance(code, str):
        raise ValueError(f'holidays must be the code of a country, such as "FR" or "DE-SH", not {code!r}.')
    import holidays
    from holidays.registry import COUNTRIES

    asked, _, region = code.strip().replace("_", "-").partition("-")
    codes = {spelling: entry[1] for entry in COUNTRIES.values() for spelling in entry[1:]}
    if (country := codes.get(asked.upper())) is None:
        by_name = {name.replace("_", " "): entry[1] for name, entry in COUNTRIES.items()}
        known = {f"{short} ({name.title()})": [short, name] for name, short in by_name.items()}
        raise ValueError(
            f'holidays has the unknown country "{asked}". The nearest codes are {_nearest(asked, known)}. '
            'Give an ISO code, with any region after a dash, as in "DE-SH".'
        )
    if not region:
        return country
    calendar = holidays.country_holidays(country)
    spellings = calendar.get_subdivision_aliases()
    for short in calendar.subdivisions:
        if plain_name(region) in map(plain_name, [short, *spellings[short]]):
            return f"{country}-{short}"
    if not spellings:
        raise ValueError(f'holidays has the region "{region}", but none is known for this country. Give "{country}".')
    known = {
        f"{country}-{short}{f' ({names[-1]})' if names else ''}": [short, *names] for short, names in spellings.items()
    }
    raise ValueError(f'holidays has the unknown region "{region}". The nearest codes are {_nearest(region, known)}.')


def _nearest(asked: str, known: dict[str, list[str]], count: int = 5) -> str:
    """List the entries of `known` that have a spelling most like `asked`."""
    asked = plain_name(asked)

    def likeness(spelling: str) -> float:
        spelling = plain_name(spelling)
        return difflib.SequenceMatcher(None, asked, spelling).ratio() + (asked[:1] == spelling[:1]) / 4

    return ", ".join(sorted(known, key=lambda entry: -max(map(likeness, known[entry])))[:count])


def public_days(code: str, first: dt.date, last: dt.date, *, daily: bool) -> PublicDays:
    """Return the special days of a checked `code`, for a history from `first` to `last` and for years after it.

    Unless periods are `daily` or shorter, eves and days in lieu are left out, since they go with their holiday.
    """
    years = range(first.year - 1, min(last.year + _YEARS_AHEAD, dt.MAXYEAR) + 1)
    calendar = _calendar(code, years)
    found = {date: _holiday(date, calendar) for date in sorted(calendar)}
    for date, name in _observances(calendar, years, daily=daily):
        found.setdefault(date, PublicDay(date, name, name, Source.OBSERVANCE))
    remarks = [] if "-" in code else _regional_warnings(calendar, last.year)
    if first.year < calendar.start_year or last.year > calendar.end_year:
        remarks.append(
            f'The holidays of "{code}" are known only from {calendar.start_year} to {calendar.end_year}. '
            "List any others as events."
        )
    return PublicDays(
        days=[day for day in found.values() if daily or not _DAY_IN_LIEU.search(day.text)],
        known_until=dt.date(min(years[-1], calendar.end_year), 12, 31),
        rest_day=max(calendar.weekend, default=_SUNDAY),
        remarks=remarks,
    )


def _calendar(code: str, years: range, **options: Any) -> Any:
    """Return the package's holidays under their English names, which would otherwise follow the locale."""
    import holidays

    country, _, region = code.partition("-")
    with warnings.catch_warnings(action="ignore"):  # Some countries warn of lunar feasts that are decades away.
        return holidays.country_holidays(country, region or None, years, expand=False, language="en_US", **options)


def _holiday(date: dt.date, calendar: Any) -> PublicDay:
    """Name a date's holiday. Each day of a feast that lasts for several has a name of its own."""

    def texts(day: dt.date) -> list[str]:
        return [_ESTIMATED.sub("", text) for text in calendar.get_list(day)]

    text, place = min(texts(date), key=lambda text: (bool(_DAY_IN_LIEU.search(text)), text)), 1
    if _DAY_IN_LIEU.search(text):
        return PublicDay(date, text, "day in lieu", Source.HOLIDAY)
    while text in texts(date - place * _DAY):
        place += 1
    text += f" (day {place})" if place > 1 else ""
    return PublicDay(date, text, text, Source.HOLIDAY)


def _observances(calendar: Any, years: range, *, daily: bool) -> list[tuple[dt.date, str]]:
    """Return the days that move sales where Easter or Christmas is kept, and any that the package calls unofficial."""
    from dateutil.easter import EASTER_ORTHODOX, EASTER_WESTERN, easter

    def in_most_years(dates: list[dt.date], shifts: tuple[int, ...] = (0,)) -> bool:
        return 2 * sum(any(date + shift * _DAY in calendar for shift in shifts) for date in dates) > len(dates)

    def each_year(month: int, day: int) -> list[dt.date]:
        return [dt.date(year, month, day) for year in years]

    has_christmas, found = in_most_years(each_year(12, 25)), {}
    western, orthodox = ([easter(year, method) for year in years] for method in (EASTER_WESTERN, EASTER_ORTHODOX))
    if in_most_years(sorted(set(orthodox) - set(western)), (-2, 0, 1)):
        found["Easter Sunday"] = orthodox
    elif has_christmas or in_most_years(western, (-2, 0, 1)):
        found["Easter Sunday"] = western
    if has_christmas:
        # The day after the fourth Thursday of November.
        found["Black Friday"] = [day + ((_THURSDAY - day.weekday()) % 7 + 1) * _DAY for day in each_year(11, 22)]
        found["Valentine's Day"] = each_year(2, 14)
    if daily and has_christmas:
        found["Christmas Eve"] = each_year(12, 24)
    if daily and in_most_years(each_year(1, 1)):
        found["New Year's Eve"] = each_year(12, 31)
    days = [(date, name) for name, dates in found.items() for date in dates]
    if "unofficial" in calendar.supported_categories:
        code = "-".join(filter(None, [calendar.country, calendar.subdiv]))
        unofficial = _calendar(code, years, categories="unofficial")
        days += [(date, name) for date, name in unofficial.items() if daily or not name.endswith(" Eve")]
    return days


def _regional_warnings(calendar: Any, year: int) -> list[str]:
    """Return a warning if the country's own list lacks many holidays that its regions keep, as Switzerland's does."""
    country, years = calendar.country, range(year, year + 1)
    national, regions = (
        set(_calendar(country, years, observed=False)),
        [f"{country}-{region}" for region in calendar.subdivisions],
    )
    extra = [len(set(_calendar(region, years, observed=False)) - national) for region in regions]
    if 2 * sum(count >= _REGIONAL_SHARE * len(national) for count in extra) <= len(extra):
        return []
    return [
        f'"{country}" has only the holidays of the whole country. For the rest, name a region: {quoted(regions, 30)}.'
    ]
