"""The optional members of format 2 that go by the date. A file without one opens with that feature off.

- `holidays` among the options of `model.json`, and `options/events`: the country, and the user's table (Parquet).
- `events` in `model.json`, and `events/`: the model's own calendar (Parquet), and the days on which shops are closed.
  Forecasts use these dates and names, and never those of the installed `holidays` package.
- `dates/`: the season, and the effects of the calendar's labels and kinds. With `dates/dispersion`, they multiply the
  forecasts of a fixed fit; otherwise they are part of the moving level's effects.
- `spells/`: when each seasonal product was on sale.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from fractile.demand.fit.dated import DatedFit
from fractile.demand.fit.dates.parameters import DateEffects, EventEffects, NestedEffects, Season
from fractile.demand.fitted import FittedModel
from fractile.demand.history.events.calendar import EventCalendar
from fractile.demand.history.returning import Spells
from fractile.demand.saved.archive import Archive
from fractile.demand.saved.members import Member, arrays_of, check_arrays, fields_of

GIVEN_EVENTS = "options/events"
_ENTRIES, _KEYS = "events/entries", "events/keys"
_SETTINGS = ("period_days", "rest_day", "known_until", "has_past_event")
_CLOSURES = {
    "events/closed": Member("i", "closure", "closed"),
    "events/closed_with_zeros": Member("i", "closure_with_zeros", "closed_with_zeros"),
}
_SPELLS = {
    "spells/group": Member("i", "spell", "group_index"),
    "spells/first_day": Member("i", "spell", "first_day"),
    "spells/last_day": Member("i", "spell", "last_day"),
    "spells/mean_sales": Member("f", "spell", "mean_sales"),
}
_POOLS = {"dates/pool": Member("i", "fit", "pool_index")}
_SEASON = {
    "dates/season/common": Member("f", "pool time_of_year", "season.common"),
    "dates/season/own": Member("f", "fitted time_of_year", "season.own"),
}
_OWNERS = {"common": "pool", "rest_shares": "pool", "own": "fitted"}
_EVENTS = {"dates/rest_gaps": Member("f", "fitted weekday", "events.rest_gaps")} | {
    f"dates/{part}/{field}": Member(kind, axes, f"events.{part}.{field}")
    for part, owner in _OWNERS.items()
    for field, kind, axes in (
        ("keys", "i", part),
        ("means", "f", part),
        ("variances", "f", part),
        ("kind_means", "f", f"{owner} kind"),
        ("kind_variances", "f", f"{owner} kind"),
    )
}
DIVIDED_OUT = {"dates/dispersion": Member("f", "fit", "dispersion")}


def add_dates(archive: Archive, model: FittedModel) -> None:
    if calendar := model.digest.events:
        archive.header["events"] = {name: getattr(calendar, name) for name in _SETTINGS}
        archive.tables.update({_ENTRIES: calendar.entries} | ({_KEYS: calendar.keys} if calendar.keys.width else {}))
        archive.arrays.update(arrays_of(calendar, _CLOSURES))
    if model.digest.spells:
        archive.arrays.update(arrays_of(model.digest.spells, _SPELLS))
    if dates := model.fit.dates:
        archive.arrays.update(
            arrays_of(dates, _POOLS | (_SEASON if dates.season else {}) | (_EVENTS if dates.events else {}))
        )


def with_dates(model: FittedModel, archive: Archive) -> FittedModel:
    """Return the model with the parts that the archive holds, after checking their shapes."""
    arrays, digest = archive.arrays, model.digest
    parts = [
        part for part in (_CLOSURES, _SPELLS, _POOLS, _SEASON, _EVENTS, DIVIDED_OUT) if part.keys() & arrays.keys()
    ]
    members = {name: member for part in parts for name, member in part.items()}
    check_arrays(arrays, members, digest, model.spec, fitted=int(np.sum(digest.is_fitted)))
    if entry := archive.header.get("events"):
        settings = {name: entry[name] for name in _SETTINGS} | fields_of("", _CLOSURES, arrays)
        calendar = EventCalendar(archive.tables[_ENTRIES], archive.tables.get(_KEYS, pl.DataFrame()), **settings)
        digest = replace(digest, events=calendar)
    if _SPELLS in parts:
        digest = replace(digest, spells=Spells(**fields_of("", _SPELLS, arrays)))
    fit: Any = model.fit
    if _POOLS in parts:
        fields, events = partial(fields_of, members=members, arrays=arrays), None
        if _EVENTS in parts:
            nested: dict[str, Any] = {part: NestedEffects(**fields(f"events.{part}")) for part in _OWNERS}
            events = EventEffects(**nested, **fields("events"))
        dates = DateEffects(arrays["dates/pool"], Season(**fields("season")) if _SEASON in parts else None, events)
        fit = DatedFit(fit, dates, arrays["dates/dispersion"]) if DIVIDED_OUT in parts else replace(fit, dates=dates)
    return replace(model, digest=digest, fit=fit)
