"""The optional members of format 2. A file without one opens with that feature off.

- `activity/`: recent sales and prices, the silence since each group's last sale, and whether it counts whole units.
  Without it, orders are fractions and `recent_demand` is null.
- `opening/`: the history's last period, and the periods of the week in which each group is closed. Without it, each
  group is planned for the period after its own last row.
- `schedule` in `model.json`, and `schedule/`: the rules for the dates of periods of a week or more, and each group's.
- `pricing/`: the covariance of the price's slopes, each curve's chance and elasticity, and the range without isolated
  prices. Without it, gains are null, and prices are chosen by the best fit alone.
- `pricing/rose_with_price`: where the price's slope was stopped at zero. Without it, a model of the default method
  keeps its earlier rules for prices and for profit.
- `level.constants` in `model.json`: the numbers that a moving level forecasts and updates by. Without it, they are
  those of `format_2_constants.json`.
- `level/lumpy`: which groups have lumpy demand.
- `groups/unsteady`: which columns often change in each group (Parquet).
- `continues_patterns` in `model.json`, and `groups/repeating`: the latest weeks of the columns that repeat each day or
  week (Parquet).
- `groups/recent_drivers`: the drivers of each group's recent rows (Parquet). Without it, the periods that a plan looks
  ahead to have those of its last planned row.
- `curves` among the options of `model.json`: the knots of each driver with a curved effect.
- `instruments` among those options, and `groups/instrument_f`: the instruments, and their strength in each group.
- `candidate_instruments` in `model.json`: the unused columns that would change the elasticity as instruments.
- In the terms of `model.json`: their columns of special days, which of those last, and whether their expressions were
  checked. Without that, terms keep the reading that they were fitted to.
- `totals` in `model.json`, and `totals/`: how the lines were totalled, the joined lists, and the groups that `--where`
  left out (Parquet).
"""

from dataclasses import asdict, replace

import numpy as np
import polars as pl

from fractile.demand.history.activity import Activity, SalesRows
from fractile.demand.history.date_rules import rule_from
from fractile.demand.history.digest import HistoryDigest
from fractile.demand.history.opening import Opening
from fractile.demand.history.schedule import Schedule
from fractile.demand.saved.archive import Archive
from fractile.demand.saved.members import Member, arrays_of, check_arrays, fields_of
from fractile.demand.spec import Spec
from fractile.tables.times import DAYS_IN_WEEK
from fractile.tables.totals.rules import SideList, Totalling

_ACTIVITY = {
    "activity/recent_groups": Member("i", "recent", "recent.group_index"),
    "activity/recent_periods": Member("i", "recent", "recent.periods"),
    "activity/recent_sales": Member("f", "recent", "recent.sales"),
    "activity/recent_prices": Member("f", "recent", "recent.prices"),
    "activity/whole": Member("b", "group", "counts_whole"),
    "activity/last_sale": Member("i", "group", "last_sale"),
    "activity/silence": Member("i", "group", "silence"),
    "activity/zeros": Member("i", "group", "zeros"),
    "activity/longest_silence": Member("f", "group", "longest_silence"),
}
_OPENING = {
    "opening/closed": Member("b", "pattern slot", "closed"),
    "opening/pattern": Member("i", "group", "pattern_index"),
}
_SCHEDULE = {"schedule/rule": Member("i", "group", "rule_index")}
_INSTRUMENTS = {"groups/instrument_f": Member("f", "group", "instrument_f")}
_LAST_TIME = "opening/last_time"
_UNSTEADY = "groups/unsteady"
_REPEATING = "groups/repeating"
_RECENT_DRIVERS = "groups/recent_drivers"
_LEFT_OUT = "totals/left_out"
_RULES = ("per", "time", "by", "demand", "price", "revenue", "shop", "week_start", "where", "averaged", "sold_out")
"""The options that `Totalling` holds under the same name, and that need no conversion for JSON."""


def add_extras(archive: Archive, digest: HistoryDigest) -> None:
    archive.header["receipt_lines"] = digest.has_receipt_lines
    archive.header["lasting_marks"] = digest.lasting_marks
    archive.header["continues_patterns"] = digest.continues_patterns
    if digest.candidate_instruments:
        archive.header["candidate_instruments"] = digest.candidate_instruments
    if digest.instrument_f is not None:
        archive.arrays.update(arrays_of(digest, _INSTRUMENTS))
    if digest.activity:
        archive.arrays.update(arrays_of(digest.activity, _ACTIVITY))
    if digest.unsteady_columns:
        archive.tables[_UNSTEADY] = pl.DataFrame(digest.unsteady_columns)
    if digest.repeating is not None:
        archive.tables[_REPEATING] = digest.repeating
    if digest.recent_drivers is not None:
        archive.tables[_RECENT_DRIVERS] = digest.recent_drivers
    if digest.opening:
        archive.arrays.update(arrays_of(digest.opening, _OPENING))
        archive.tables[_LAST_TIME] = digest.opening.last_time.to_frame("time")
    if digest.schedule:
        archive.header["schedule"] = [rule and asdict(rule) for rule in digest.schedule.rules]
        archive.arrays.update(arrays_of(digest.schedule, _SCHEDULE))
    if rules := digest.totalling:
        lists = [{"name": side.name, "keys": side.keys} for side in rules.lists]
        archive.header["totals"] = {name: getattr(rules, name) for name in _RULES} | {
            "lists": lists,
            "closed_weekdays": rules.closed_weekdays,
            "day_start": rules.day_start,
            "computed": rules.computed,
        }
        archive.tables.update({f"totals/list{k}": side.frame for k, side in enumerate(rules.lists)})
        if rules.groups_left_out is not None:
            archive.tables[_LEFT_OUT] = rules.groups_left_out


def with_extras(digest: HistoryDigest, archive: Archive, spec: Spec) -> HistoryDigest:
    """Return the digest with the optional parts that the archive holds, after checking their shapes."""
    arrays = archive.arrays
    digest = replace(digest, has_receipt_lines=bool(archive.header.get("receipt_lines")))
    digest = replace(digest, lasting_marks=list(archive.header.get("lasting_marks", [])))
    continues = bool(archive.header.get("continues_patterns"))
    digest = replace(digest, repeating=archive.tables.get(_REPEATING), continues_patterns=continues)
    digest = replace(digest, recent_drivers=archive.tables.get(_RECENT_DRIVERS))
    telling = archive.header.get("candidate_instruments", {}).items()
    digest = replace(digest, candidate_instruments={name: [float(plain), float(new)] for name, (plain, new) in telling})
    if spec.instruments:
        check_arrays(arrays, _INSTRUMENTS, digest, spec)
        digest = replace(digest, **fields_of("", _INSTRUMENTS, arrays))
    if not arrays.keys().isdisjoint(_ACTIVITY):
        check_arrays(arrays, _ACTIVITY, digest, spec)
        recent = SalesRows(**fields_of("recent", _ACTIVITY, arrays))
        digest = replace(digest, activity=Activity(recent=recent, **fields_of("", _ACTIVITY, arrays)))
    if (unsteady := archive.tables.get(_UNSTEADY)) is not None:
        if len(unsteady) != len(digest.latest_rows):
            raise ValueError("The table of unsteady columns does not have a row for each group.")
        digest = replace(digest, unsteady_columns={column.name: column.to_numpy() > 0 for column in unsteady})
    if _LAST_TIME in archive.tables:
        check_arrays(arrays, _OPENING, digest, spec)
        if np.any(arrays["opening/closed"].all(axis=1)):
            raise ValueError("A group is never open.")
        digest = replace(digest, opening=Opening(archive.tables[_LAST_TIME]["time"], **fields_of("", _OPENING, arrays)))
    if saved := archive.header.get("schedule"):
        check_arrays(arrays, _SCHEDULE, digest, spec)
        schedule = Schedule([fields and rule_from(fields) for fields in saved], **fields_of("", _SCHEDULE, arrays))
        if not np.isin(schedule.rule_index, np.arange(len(saved))).all():
            raise ValueError("A group has a rule for its periods that is not saved.")
        digest = replace(digest, schedule=schedule)
    if entry := archive.header.get("totals"):
        lists = [
            SideList(side["name"], archive.tables[f"totals/list{k}"], side["keys"])
            for k, side in enumerate(entry["lists"])
        ]
        closed = [int(weekday) % DAYS_IN_WEEK for weekday in entry.get("closed_weekdays", [])]
        later = {"day_start": entry.get("day_start"), "computed": dict(entry.get("computed", {}))}
        rules = Totalling(lists=lists, closed_weekdays=closed, **later, **{name: entry[name] for name in _RULES})
        digest = replace(digest, totalling=replace(rules, groups_left_out=archive.tables.get(_LEFT_OUT)))
    return digest
