"""A sales history made ready to fit: ordered into groups, with its terms and without unusable rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from fractile._checks import plain_name
from fractile._types import Floats, Ints, Mask
from fractile.demand.history import lags
from fractile.demand.history.activity import Activity, SalesRows
from fractile.demand.history.calendar import (
    calendar_columns,
    calendar_names,
    comes_round,
    season_names,
    suitable_calendar,
    too_short_for_season,
)
from fractile.demand.history.digest import NO_SHELF_PRICE, HistoryDigest
from fractile.demand.history.misdated import Misdated
from fractile.demand.history.opening import Opening
from fractile.demand.history.ordered import OrderedRows, calendar_of, in_order, without_misdated
from fractile.demand.history.periods import Timeline
from fractile.demand.history.remarks import about_ordinary_days, about_short_seasons, about_spellings, shared_periods
from fractile.demand.history.terms import PRICE, ColumnRoles, read_terms
from fractile.demand.history.unit_costs import with_unit_costs
from fractile.demand.history.unsteady import unsteady_columns
from fractile.demand.spec import Spec
from fractile.solvers.problem import Data
from fractile.tables.clean import CleanTable, clean
from fractile.tables.columns import numbers
from fractile.tables.expressions import columns_behind, mentioned_columns
from fractile.tables.frames import as_frame, pick, require_columns
from fractile.tables.labels import as_labels
from fractile.tables.special_days import mean_run
from fractile.tables.terms import Terms, refuse_text_among_numbers
from fractile.tables.totals.steps import Totals

# Fits take fourth powers, which overflow not far above this.
_LARGEST_VALUE = 1e50
# With fewer periods than this in every group, there are too few errors to tell how fast a level moves.
_LEAST_MOVING_PERIODS = 10
# Marks that stay for more periods than this on average are likelier to go on than to end.
_PASSING_PERIODS = 3


@dataclass(frozen=True)
class History:
    """The usable rows of the groups that have any, in order of pool, group and time."""

    spec: Spec
    digest: HistoryDigest
    data: Data
    """The terms as `x`, and the sales as `y`."""
    sold_out: Mask
    periods: Ints | None
    """Each row's period, if the level is to move."""
    source_rows: Ints
    """Each row's place in the table that it came from."""
    left_out: dict[str, int]
    """How many rows were left out, by reason."""
    learnable: Mask
    """Shape (group, column): whether the group's rows can show that column's effect."""
    remarks: list[str]
    """For the user, as warnings."""


@dataclass(frozen=True)
class _TimeTerms:
    columns: list[pl.Series]
    lag_sources: pl.DataFrame


@dataclass(frozen=True)
class _Usability:
    """Three tests of each row; each includes the one before."""

    complete: Mask
    priced: Mask
    usable: Mask


def clean_table(
    table: Any, spec: Spec, what: str, values: Sequence[str] = (), *, known_times: pl.DataType | None = None
) -> CleanTable:
    """A user's history or upcoming rows, with the names and types that `spec` needs. `what` names it in messages.

    `values` are the names or expressions of costs and limits. `known_times` is the type of a fitted model's times.
    """
    names = [*spec.named_columns, *mentioned_columns(spec.given_terms)]
    frame = as_frame(table, what)
    own = set(map(plain_name, names))
    cleaned = clean(
        frame,
        names=names + [name for name in columns_behind(values, frame.columns) if plain_name(name) not in own],
        numeric=[spec.demand, spec.price],
        time=spec.time,
        known_times=known_times,
    )
    return CleanTable(with_unit_costs(cleaned.frame, values, spec)) if what == "history" else cleaned


def build_history(table: CleanTable, spec: Spec, totals: Totals | None = None) -> History:
    """`totals` are what the table was made from, if it was."""
    frame = table.frame
    require_columns(frame, spec.named_columns)
    if frame.is_empty():
        raise ValueError("The history has no rows.")
    # Messages name a row by its place in the file, so these come before any reordering.
    sold_out = numbers(frame[spec.sold_out]).to_numpy() if spec.sold_out else np.zeros(len(frame))
    for name in [*spec.given_terms, *spec.lags]:
        if name in frame.columns and name not in spec.categorical:
            refuse_text_among_numbers(frame[name])

    per = totals.rules.per if totals else None
    rows, misdated = without_misdated(in_order(frame, spec), frame, spec, per)
    calendar = calendar_of(rows, spec, per)
    timeline, schedule = (calendar.timeline, calendar.schedule) if calendar else (None, None)
    periods = _moving_periods(rows, timeline, spec)
    if spec.automatic_calendar:
        spec = replace(spec, calendar=[] if periods is None else _automatic_calendar(rows.frame, timeline, spec))
    time_terms = _time_terms(rows, timeline, spec)
    with_time_terms = rows.frame.with_columns(time_terms.columns)
    terms, roles = read_terms(with_time_terms, spec)
    terms.check_groups(len(rows.pool_index))
    x, y, sold_out = terms.matrix(with_time_terms), rows.frame[spec.demand].to_numpy(), sold_out[rows.source_rows]

    has_outcome = ~np.isnan(y + sold_out)
    if spec.time:
        has_outcome &= rows.frame[spec.time].alias("time").is_not_null().to_numpy()
    tests = _test_rows(x, has_outcome, roles)
    left_out, usable = _count_left_out(tests, len(frame), misdated), tests.usable
    if not usable.any():
        raise ValueError(f"No row can be used: {describe_left_out(left_out)}.")

    sizes = np.bincount(rows.group_index)
    rows_used = np.bincount(rows.group_index[usable], minlength=len(sizes))
    data = Data(x[usable], y[usable], None, np.concatenate([[0], np.cumsum(rows_used[rows_used > 0])]))
    _refuse_huge_values(data, [*terms.names, spec.demand])
    latest_rows = _latest_rows(rows.frame, sizes, tests.priced, spec)
    shared = shared_periods(rows.frame, rows.group_index, timeline, spec)
    sold = _sales_rows(rows, has_outcome, timeline, spec)
    digest = HistoryDigest(
        terms=terms,
        roles=roles,
        timeline=timeline,
        latest_rows=latest_rows,
        lag_sources=time_terms.lag_sources,
        pool_index=rows.pool_index,
        rows_used=rows_used,
        rows_left_out=sizes - rows_used,
        activity=Activity.of(sold, sold_out[has_outcome] > 0, len(sizes), timeline, schedule),
        opening=_opening(rows, latest_rows, timeline, spec),
        schedule=schedule,
        lasting_marks=[name for name in terms.special_days if mean_run(with_time_terms[name]) > _PASSING_PERIODS],
        has_receipt_lines=shared.are_receipt_lines,
        unsteady_columns=unsteady_columns(rows.frame, has_outcome, sold, len(sizes), timeline),
    )
    learnable = np.ones((len(data.sizes), data.width), dtype=bool)
    # Receipt lines have no even periods either, and are told of as what they are.
    remarks = about_spellings(digest, spec) + (shared.remarks or (calendar.remarks if calendar else []))
    remarks += [one.remark for one in misdated] + about_ordinary_days(terms)
    if spec.time and "season" in spec.calendar:
        pool_index = rows.pool_index[rows.group_index[usable]]
        lacks_season = too_short_for_season(rows.frame[spec.time].alias("time").filter(usable), pool_index)[
            data.offsets[:-1]
        ]
        learnable[np.ix_(lacks_season, np.isin(terms.names, season_names(spec)))] = False
        remarks += [] if spec.automatic_calendar else about_short_seasons(lacks_season)
    if spec.time and timeline and spec.automatic_calendar and spec.strictly_alone:
        learnable &= _own_calendars(rows.frame[spec.time].filter(usable), data.offsets, terms, timeline, spec)
    return History(
        spec=spec,
        digest=_made_by(digest, totals, rows.source_rows[np.cumsum(sizes) - 1]) if totals else digest,
        data=data,
        sold_out=sold_out[usable] > 0,
        periods=None if periods is None else periods[usable],
        source_rows=rows.source_rows[usable],
        left_out=left_out,
        learnable=learnable,
        remarks=remarks,
    )


def describe_left_out(left_out: dict[str, int]) -> str:
    return ", ".join(f"{count:,} with {reason}" for reason, count in left_out.items())


def _moving_periods(rows: OrderedRows, timeline: Timeline | None, spec: Spec) -> Ints | None:
    """Each row's period, or None if the level is to be fixed."""
    is_default = spec.baseline == "auto" and spec.method == "auto"
    if timeline is None or spec.time is None or not (is_default or spec.baseline == "moving"):
        return None
    periods = timeline.periods(rows.frame[spec.time]).fill_null(0).to_numpy()
    starts_period = np.append(True, (np.diff(periods) != 0) | (np.diff(rows.group_index) != 0))
    is_short = np.bincount(rows.group_index[starts_period]).max() < _LEAST_MOVING_PERIODS
    return None if is_default and is_short else periods


def _automatic_calendar(frame: pl.DataFrame, timeline: Timeline | None, spec: Spec) -> list[str]:
    """A term is not added if one of the user's columns has its name."""
    if timeline is None or spec.time is None or not frame[spec.time].count():
        return []
    terms = suitable_calendar(frame[spec.time], timeline)
    return [term for term in terms if set(frame.columns).isdisjoint(calendar_names(replace(spec, calendar=[term])))]


def _own_calendars(times: pl.Series, offsets: Ints, terms: Terms, timeline: Timeline, spec: Spec) -> Mask:
    """Shape (group, column): false for the calendar's terms that only a longer group's history has brought in."""
    has_term = np.ones((len(offsets) - 1, len(terms.names)), dtype=bool)
    for term in spec.calendar:
        stamps, names = times.dt.epoch("us").to_numpy(), calendar_names(replace(spec, calendar=[term]))
        is_short = ~comes_round(term, stamps[offsets[1:] - 1] - stamps[offsets[:-1]], timeline)
        has_term[np.ix_(is_short, terms.by_column([known.text in names for known in terms.terms]))] = False
    return has_term


def _time_terms(rows: OrderedRows, timeline: Timeline | None, spec: Spec) -> _TimeTerms:
    if timeline is None or spec.time is None:
        return _TimeTerms([], pl.DataFrame())
    times = rows.frame[spec.time]
    calendar = calendar_columns(times, timeline, spec)
    if not spec.lags:
        return _TimeTerms(calendar, pl.DataFrame())
    sources = lags.lag_sources(rows.frame, rows.group_index, timeline.periods(times), spec)
    shares_period = sources.select(lags.GROUP, lags.PERIOD).is_duplicated() & sources[lags.PERIOD].is_not_null()
    if shares_period.any():
        raise ValueError(
            f"Lags need one row for each group and period, but row {rows.source_rows[shares_period.arg_true()[0]] + 1} "
            f'shares its "{spec.time}" with another. Add the column that tells them apart to by= (--by).'
        )
    return _TimeTerms(calendar + lags.lag_columns(sources, sources, spec), lags.still_needed(sources, spec))


def _sales_rows(rows: OrderedRows, known: Mask, timeline: Timeline | None, spec: Spec) -> SalesRows:
    """The rows whose sales are `known`, even those that a fit cannot use."""
    group_index = rows.group_index[known]
    if timeline and spec.time:
        periods = timeline.periods(rows.frame[spec.time]).fill_null(0).to_numpy()[known]
    else:
        periods = np.arange(1, len(group_index) + 1) - np.cumsum(np.bincount(group_index))[group_index]
    sales, prices = (rows.frame[name].to_numpy()[known] for name in (spec.demand, spec.price))
    return SalesRows(group_index, periods, sales, np.nan_to_num(prices))


def _opening(rows: OrderedRows, latest_rows: pl.DataFrame, timeline: Timeline | None, spec: Spec) -> Opening | None:
    if timeline is None or spec.time is None:
        return None
    times = rows.frame[spec.time].alias("time")
    labels = [as_labels(key).rank("dense").to_numpy().astype(np.int64) - 1 for key in pick(latest_rows, spec.by)]
    group_index = rows.group_index[times.is_not_null().to_numpy()]
    return Opening.of(times.drop_nulls(), group_index, labels, len(latest_rows), timeline)


def _made_by(digest: HistoryDigest, totals: Totals, last_rows: Ints) -> HistoryDigest:
    """It remembers how the history was totalled, and where the file behind it ends."""
    if digest.opening and totals.last_period is not None:
        digest = replace(digest, opening=replace(digest.opening, last_time=totals.last_period))
    if totals.is_weighed is not None and totals.is_weighed.any():
        marks = totals.is_weighed.gather(last_rows).alias(NO_SHELF_PRICE)
        digest = replace(digest, latest_rows=digest.latest_rows.with_columns(marks))
    return replace(digest, totalling=totals.rules)


def _test_rows(x: Floats, has_outcome: Mask, roles: ColumnRoles) -> _Usability:
    missing, is_free = np.isnan(x), x[:, PRICE] <= 0
    # A term such as ln(price) is missing because the row is free, and is counted under that reason.
    complete = has_outcome & (is_free | ~missing[:, ~roles.is_lagged].any(axis=1))
    priced = complete & ~is_free
    return _Usability(complete, priced, priced & ~missing[:, roles.is_lagged].any(axis=1))


def _count_left_out(tests: _Usability, total_rows: int, misdated: list[Misdated]) -> dict[str, int]:
    counts = {one.reason: one.rows.sum() for one in misdated}
    counts |= {
        "a missing value": total_rows - tests.complete.sum() - sum(counts.values()),
        "a price of zero or less": tests.complete.sum() - tests.priced.sum(),
        "no earlier row for a lag": tests.priced.sum() - tests.usable.sum(),
    }
    return {reason: int(count) for reason, count in counts.items() if count}


def _refuse_huge_values(data: Data, names: list[str]) -> None:
    if max(np.abs(data.x).max(), np.abs(data.y).max()) > _LARGEST_VALUE:
        name = names[np.abs(np.column_stack([data.x, data.y])).max(axis=0).argmax()]
        raise ValueError(f'"{name}" has a value above {_LARGEST_VALUE:g} in size, which cannot be right. Correct it.')


def _latest_rows(frame: pl.DataFrame, group_sizes: Ints, is_sound: Mask, spec: Spec) -> pl.DataFrame:
    """Each group's last sound row, or its last of all if it has none, with the time of its last of all."""
    last = np.cumsum(group_sizes) - 1
    last_sound = np.maximum.reduceat(np.where(is_sound, np.arange(len(frame)), -1), last + 1 - group_sizes)
    latest = frame[np.where(last_sound < 0, last, last_sound)]
    return latest.with_columns(frame[last][spec.time]) if spec.time else latest
