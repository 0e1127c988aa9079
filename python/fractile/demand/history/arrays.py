"""Prepare a sales history for fitting: sort it into groups, build its terms and leave out unusable rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from fractile._checks import plain_name
from fractile._types import Floats, Ints, Mask
from fractile.demand.history import calendar, curves, instruments, lags, remarks
from fractile.demand.history.activity import Activity, SalesRows
from fractile.demand.history.dates import RowDates, first_days, history_dates, period_days
from fractile.demand.history.digest import NO_SHELF_PRICE, HistoryDigest
from fractile.demand.history.misdated import MisdatedRows
from fractile.demand.history.opening import Opening
from fractile.demand.history.ordered import OrderedRows, blank_misdated, calendar_from_rows, sort_into_groups
from fractile.demand.history.periods import Timeline, periods_in_day
from fractile.demand.history.repeating import repeating_columns
from fractile.demand.history.returning import Spells
from fractile.demand.history.rivals import RivalLabels
from fractile.demand.history.sources import TimedRows, computed_columns, given_drivers, with_blank_control
from fractile.demand.history.terms import PRICE, ColumnRoles, read_terms
from fractile.demand.history.unit_costs import with_unit_costs
from fractile.demand.history.unsteady import unsteady_columns
from fractile.demand.history.usual_drivers import recent_drivers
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
# With fewer periods than this in every group, there are too few errors to tell how fast the baseline moves.
_MIN_MOVING_PERIODS = 10
# A special-day marker that lasts more periods than this on average is likelier to continue than to end.
_MAX_TRANSIENT_PERIODS = 3
# A daily shape is held on a grid of all days, groups and times of day. If that would be both large and nearly empty, as
# for thousands of groups that each last a few days, one fixed shape serves.
_SMALL_GRID, _MOST_CELLS_PER_ROW = 10_000_000, 20


@dataclass(frozen=True)
class History:
    """A sales history ready to fit: its usable rows, in order of pool, group and time, without empty groups."""

    spec: Spec
    digest: HistoryDigest
    data: Data
    """The terms as `x`, and the sales as `y`."""
    sold_out: Mask
    periods: Ints | None
    """Each row's period, or None if the baseline of demand is fixed."""
    clock: Ints | None
    """Each row's period on the local clock, or None unless the daily shape of demand is to be followed."""
    dates: RowDates | None
    """None unless a season, holidays or events are to be learnt."""
    rivals: RivalLabels | None
    rival_periods: Ints | None
    """Each row's period, even if the baseline is fixed. This and `rivals` are None without `compete_within`."""
    has_season: bool
    source_rows: Ints
    """Each row's index in the table that it came from."""
    left_out: dict[str, int]
    """How many rows were left out, by reason."""
    learnable: Mask
    """Shape (group, column): whether the group's rows can show that column's effect."""
    remarks: list[str]
    """Warnings to show to the user."""


@dataclass(frozen=True)
class _Usability:
    """Nested masks of rows: those with no missing value, also with a positive price, and also with every lag."""

    complete: Mask
    priced: Mask
    usable: Mask


def clean_table(
    table: Any, spec: Spec, what: str, values: Sequence[str] = (), *, known_times: pl.DataType | None = None
) -> CleanTable:
    """Return a user's history or upcoming rows with the column names and types that `spec` needs.

    `what` names the table in messages. `values` are the names or expressions of costs and limits.
    `known_times` is the type of a fitted model's times.
    """
    names = [*spec.named_columns, *mentioned_columns([*spec.given_terms, *spec.instruments])]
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
    """Turn a clean sales table into the arrays that a fit needs. Pass `totals` if the table was made by totalling."""
    frame = table.frame
    require_columns(frame, spec.named_columns)
    if frame.is_empty():
        raise ValueError("The history has no rows.")
    # Error messages give a row's number in the file, so these checks come before any reordering.
    sold_out = numbers(frame[spec.sold_out]).to_numpy() if spec.sold_out else np.zeros(len(frame))
    for name in [*spec.given_terms, *spec.lags, *spec.instruments]:
        if name in frame.columns and name not in spec.categorical:
            refuse_text_among_numbers(frame[name])

    per = totals.rules.per if totals else None
    rows, misdated = blank_misdated(sort_into_groups(frame, spec), frame, spec, per)
    inferred = calendar_from_rows(rows, spec, per)
    timeline, schedule = (inferred.timeline, inferred.schedule) if inferred else (None, None)
    periods = _moving_baseline_periods(rows, timeline, spec)
    has_season = _has_season(rows.frame, periods, timeline, spec)
    if spec.automatic_calendar:
        suited = [] if periods is None else _automatic_calendar(rows.frame, timeline, spec)
        # The learnt season takes the place of the harmonics, unless a term of the user's is made from those.
        needs_harmonics = not has_season or set(mentioned_columns(spec.given_terms)) & {*calendar.season_names(spec)}
        spec = replace(spec, calendar=[term for term in suited if term != "season" or needs_harmonics])
    spec = replace(spec, curves={})
    time_columns, lag_sources = _time_terms(rows, timeline, spec)
    with_time_terms = with_blank_control(rows.frame.with_columns(time_columns), spec)
    terms, roles = read_terms(with_time_terms, spec)
    terms.check_groups(len(rows.pool_of_group))
    x, y, sold_out = terms.matrix(with_time_terms), rows.frame[spec.demand].to_numpy(), sold_out[rows.source_rows]

    has_outcome = ~np.isnan(y + sold_out)
    if spec.time:
        has_outcome &= rows.frame[spec.time].alias("time").is_not_null().to_numpy()
    usability = _classify_usable_rows(x, has_outcome, roles)
    left_out, usable = _count_left_out(usability, len(frame), misdated), usability.usable
    if not usable.any():
        raise ValueError(f"No row can be used: {describe_left_out(left_out)}.")

    sizes = np.bincount(rows.group_index)
    rows_used = np.bincount(rows.group_index[usable], minlength=len(sizes))
    group_offsets = np.concatenate([[0], np.cumsum(rows_used[rows_used > 0])])
    data = Data(x if usable.all() else x[usable], y[usable], None, group_offsets)
    _raise_on_huge_values(data, [*terms.names, spec.demand])
    clock = _daily_clock(rows, usable, timeline, spec)
    if periods is not None and (knots := _curved_drivers(data, terms, clock, timeline, with_time_terms.columns, spec)):
        spec = replace(spec, curves=knots)
        with_time_terms = with_time_terms.with_columns(curves.curve_columns(with_time_terms, spec))
        terms, roles = read_terms(with_time_terms, spec)
        data = replace(data, x=terms.matrix(with_time_terms)[usable])
    latest_rows = _latest_rows(rows.frame, sizes, usability.priced, spec)
    check = remarks.check_whole_periods(rows.frame, rows.group_index, timeline, spec)
    shops = [as_labels(key).rank("dense").to_numpy().astype(np.int64) - 1 for key in pick(latest_rows, spec.by)]
    dates, events, about_events = None, None, list[str]()
    if spec.time and timeline and (has_season or spec.has_events):
        used = pick(rows.frame, [spec.time, spec.demand]).filter(usable), rows.group_index[usable]
        dates, events, about_events = history_dates(*used, latest_rows, shops, timeline, spec)
        # A day on which the shop was shut is no sign that a product has stopped selling.
        has_outcome = has_outcome.copy()
        has_outcome[np.flatnonzero(usable)[dates.is_shut]] = False
    sold = _sales_rows(rows, has_outcome, timeline, spec)
    digest = HistoryDigest(
        terms=terms,
        roles=roles,
        timeline=timeline,
        latest_rows=latest_rows,
        lag_sources=lag_sources,
        pool_index=rows.pool_of_group,
        rows_used=rows_used,
        rows_left_out=sizes - rows_used,
        activity=Activity.of(sold, sold_out[has_outcome] > 0, len(sizes), timeline, schedule),
        opening=_opening_times(rows, shops, timeline, spec),
        events=events,
        spells=_spells(rows, sold, has_outcome, timeline, spec),
        schedule=schedule,
        lasting_marks=[name for name in terms.special_days if mean_run(with_time_terms[name]) > _MAX_TRANSIENT_PERIODS],
        has_receipt_lines=check.are_receipt_lines,
        unsteady_columns=unsteady_columns(rows.frame, has_outcome, sold, len(sizes), timeline),
        continues_patterns=True,
        repeating=_repeating_columns(rows, usability.priced, timeline, spec),
        recent_drivers=_recent_drivers(rows, usable, terms, timeline, spec),
    )
    periods = None if periods is None else periods[usable]
    data, digest, about_instruments = _with_first_stage(data, digest, with_time_terms, usable, periods, spec)
    learnable = np.ones((len(data.sizes), data.width), dtype=bool)
    # Receipt lines also look like uneven periods, so the warning about them replaces the calendar's.
    notes = remarks.spelling_warnings(digest, spec) + (check.remarks or (inferred.remarks if inferred else []))
    notes += [one.remark for one in misdated] + remarks.blank_special_day_warnings(terms) + about_events
    notes += about_instruments
    rivals = rival_periods = None
    if spec.compete_within is not None and spec.time and timeline:
        rivals, about_rivals = RivalLabels.of(rows.frame, rows.group_index, digest.is_fitted, spec)
        rival_periods, notes = timeline.periods(rows.frame[spec.time]).filter(usable).to_numpy(), notes + about_rivals
    if spec.time and "season" in spec.calendar:
        times = rows.frame[spec.time].alias("time").filter(usable)
        is_short = calendar.too_short_for_season(times, rows.pool_of_group[rows.group_index[usable]])
        lacks_season = is_short[data.offsets[:-1]]
        learnable[np.ix_(lacks_season, np.isin(terms.names, calendar.season_names(spec)))] = False
        notes += [] if spec.automatic_calendar else remarks.short_season_warnings(lacks_season)
    if spec.time and timeline and spec.automatic_calendar and spec.strictly_alone:
        learnable &= _learnable_calendar(rows.frame[spec.time].filter(usable), data.offsets, terms, timeline, spec)
    return History(
        spec=spec,
        digest=_with_totalling(digest, totals, rows.source_rows[np.cumsum(sizes) - 1]) if totals else digest,
        data=data,
        sold_out=sold_out[usable] > 0,
        periods=periods,
        clock=clock,
        dates=dates,
        rivals=rivals,
        rival_periods=rival_periods,
        has_season=has_season,
        source_rows=rows.source_rows[usable],
        left_out=left_out,
        learnable=learnable,
        remarks=notes,
    )


def describe_left_out(left_out: dict[str, int]) -> str:
    """Return the counts of left-out rows as text, such as "3 with a missing value, 1 with a stray date"."""
    return ", ".join(f"{count:,} with {reason}" for reason, count in left_out.items())


def _moving_baseline_periods(rows: OrderedRows, timeline: Timeline | None, spec: Spec) -> Ints | None:
    """Return each row's period if the baseline of demand is to move over time, or None if it is to be fixed."""
    is_default = spec.baseline == "auto" and spec.method == "auto"
    if timeline is None or spec.time is None or not (is_default or spec.baseline == "moving"):
        return None
    periods = timeline.periods(rows.frame[spec.time]).fill_null(0).to_numpy()
    starts_period = np.append(True, (np.diff(periods) != 0) | (np.diff(rows.group_index) != 0))
    is_short = np.bincount(rows.group_index[starts_period]).max() < _MIN_MOVING_PERIODS
    return None if is_default and is_short else periods


def _has_season(frame: pl.DataFrame, periods: Ints | None, timeline: Timeline | None, spec: Spec) -> bool:
    """Return whether to learn a season from last year. That is for the default model, from days to quarters."""
    if periods is None or timeline is None or spec.time is None or not (spec.automatic_calendar and timeline.has_dates):
        return False
    dated = periods[frame[spec.time].alias("time").is_not_null().to_numpy()]
    is_long = len(dated) > 0 and (int(np.ptp(dated)) + 1) * timeline.step_days >= calendar.LEARNT_SEASON_DAYS
    return is_long and 1 <= timeline.step_days < 100 and spec.method == "auto" and spec.spread is None


def _automatic_calendar(frame: pl.DataFrame, timeline: Timeline | None, spec: Spec) -> list[str]:
    """Return the calendar terms that suit the history, except those whose names the user's columns already have."""
    if timeline is None or spec.time is None or not frame[spec.time].count():
        return []
    terms, taken = calendar.suitable_calendar(frame[spec.time], timeline), set(frame.columns)
    return [term for term in terms if taken.isdisjoint(calendar.calendar_names(replace(spec, calendar=[term])))]


def _daily_clock(rows: OrderedRows, usable: Mask, timeline: Timeline | None, spec: Spec) -> Ints | None:
    """Return the usable rows' periods on the local clock, if the model is to follow their daily shape."""
    if not (spec.time and timeline and timeline.divides_a_day and spec.automatic_calendar and "hour" in spec.calendar):
        return None
    clock, slots = timeline.clock(rows.frame[spec.time])[usable], periods_in_day(timeline)
    cells = np.count_nonzero(np.bincount(clock // slots - clock.min() // slots)) * slots * len(rows.pool_of_group)
    return clock if cells <= max(_SMALL_GRID, _MOST_CELLS_PER_ROW * len(clock)) else None


def _curved_drivers(
    data: Data, terms: Terms, clock: Ints | None, timeline: Timeline | None, taken: list[str], spec: Spec
) -> dict[str, list[float]]:
    """Return the knots of the drivers that get a curve. A published method, or a choice among columns, gets none."""
    if spec.method != "auto" or spec.l1 or spec.max_features is not None:
        return {}
    candidates = {
        term.text: span.start
        for term, span in zip(terms.terms, terms.spans, strict=True)
        if term.text in spec.drivers
        and term.text != spec.price
        and not term.is_sql
        and term.categories is None
        and not term.special_days
        and not any(name.startswith(f"{term.text}_curve") for name in taken)
    }
    slots = np.zeros(len(data.y), dtype=np.int64) if clock is None else clock % periods_in_day(timeline)
    return curves.helpful_curves(data, candidates, slots)


def _with_first_stage(
    data: Data, digest: HistoryDigest, frame: pl.DataFrame, usable: Mask, periods: Ints | None, spec: Spec
) -> tuple[Data, HistoryDigest, list[str]]:
    """Fill in the control, and record the instruments' strength. Without any, look for columns that would do."""
    roles, is_fitted = digest.roles, digest.is_fitted
    if not spec.instruments:
        used = {*spec.named_columns, *digest.terms.sources}
        unused = [column for column in frame if column.name not in used]
        found = instruments.candidate_instruments(unused, np.flatnonzero(usable), data, roles, periods)
        return data, replace(digest, candidate_instruments=found), []
    stage = instruments.FirstStage.of(data, instruments.instrument_values(frame, spec)[usable], roles, periods)
    control = stage.usable_control(data, digest.pool_index[is_fitted] * (not spec.borrows_unasked))
    f_statistic = np.zeros(len(is_fitted))
    f_statistic[is_fitted] = stage.f_statistic
    data = replace(data, x=np.where(roles.is_control, control[:, None], data.x))
    return (
        data,
        replace(digest, instrument_f=f_statistic),
        instruments.weak_instrument_warnings(stage.f_statistic, spec),
    )


def _repeating_columns(rows: OrderedRows, is_valid: Mask, timeline: Timeline | None, spec: Spec) -> pl.DataFrame | None:
    """Return the latest weeks of the columns, other than outcomes and keys, that repeat each day or week."""
    if not (spec.time and timeline and timeline.cycles):
        return None
    frame = rows.frame if is_valid.all() else rows.frame.filter(is_valid)
    names = [name for name in frame.columns if name not in spec.never_continued]
    return repeating_columns(pick(frame, names), rows.group_index[is_valid], timeline.clock(frame[spec.time]), timeline)


def _recent_drivers(
    rows: OrderedRows, usable: Mask, terms: Terms, timeline: Timeline | None, spec: Spec
) -> pl.DataFrame | None:
    """Return the drivers of each group's recent rows, or None without drivers or a time column."""
    if not (spec.time and timeline and (names := given_drivers(terms, spec))):
        return None
    periods = timeline.periods(rows.frame[spec.time]).fill_null(0).to_numpy()[usable]
    return recent_drivers(pick(rows.frame, names).filter(usable), rows.group_index[usable], periods, timeline)


def _learnable_calendar(times: pl.Series, offsets: Ints, terms: Terms, timeline: Timeline, spec: Spec) -> Mask:
    """Mark the (group, column) pairs that can be fitted: all but calendar terms whose cycle the group lacks twice."""
    has_term = np.ones((len(offsets) - 1, len(terms.names)), dtype=bool)
    for term in spec.calendar:
        stamps, names = times.dt.epoch("us").to_numpy(), calendar.calendar_names(replace(spec, calendar=[term]))
        is_short = ~calendar.spans_enough_cycles(term, stamps[offsets[1:] - 1] - stamps[offsets[:-1]], timeline)
        has_term[np.ix_(is_short, terms.by_column([known.text in names for known in terms.terms]))] = False
    return has_term


def _time_terms(rows: OrderedRows, timeline: Timeline | None, spec: Spec) -> tuple[list[pl.Series], pl.DataFrame]:
    """Return the calendar and lag columns, and the last rows, kept for future lags. Lags refuse a repeated period."""
    if timeline is None or spec.time is None:
        return [], pl.DataFrame()
    times = rows.frame[spec.time]
    columns = computed_columns(TimedRows(rows.frame, rows.group_index, times, timeline, pl.DataFrame()), spec)
    if not spec.lags:
        return columns, pl.DataFrame()
    sources = lags.lag_sources(rows.frame, rows.group_index, timeline.periods(times), spec)
    shares_period = sources.select(lags.GROUP, lags.PERIOD).is_duplicated() & sources[lags.PERIOD].is_not_null()
    if shares_period.any():
        raise ValueError(
            f"Lags need one row for each group and period, but row {rows.source_rows[shares_period.arg_true()[0]] + 1} "
            f'shares its "{spec.time}" with another. Add the column that tells them apart to by= (--by).'
        )
    return columns, lags.still_needed(sources, spec)


def _sales_rows(rows: OrderedRows, known: Mask, timeline: Timeline | None, spec: Spec) -> SalesRows:
    """Return the sales, prices and periods of the rows that `known` marks, even those that a fit cannot use."""
    group_index = rows.group_index[known]
    if timeline and spec.time:
        periods = timeline.periods(rows.frame[spec.time]).fill_null(0).to_numpy()[known]
    else:
        periods = np.arange(1, len(group_index) + 1) - np.cumsum(np.bincount(group_index))[group_index]
    sales, prices = (rows.frame[name].to_numpy()[known] for name in (spec.demand, spec.price))
    return SalesRows(group_index, periods, sales, np.nan_to_num(prices))


def _spells(rows: OrderedRows, sold: SalesRows, known: Mask, timeline: Timeline | None, spec: Spec) -> Spells | None:
    """Return the spells of seasonal products, if there are any. `sold` has the rows that are `known`."""
    if not (spec.time and timeline and timeline.has_dates):
        return None
    spells = Spells.of(
        sold.group_index, first_days(rows.frame[spec.time], timeline)[known], sold.sales, period_days(timeline)
    )
    return spells if len(spells.group_index) else None


def _opening_times(rows: OrderedRows, shops: list[Ints], timeline: Timeline | None, spec: Spec) -> Opening | None:
    if timeline is None or spec.time is None:
        return None
    times = rows.frame[spec.time].alias("time")
    group_index = rows.group_index[times.is_not_null().to_numpy()]
    return Opening.of(times.drop_nulls(), group_index, shops, len(rows.pool_of_group), timeline)


def _with_totalling(digest: HistoryDigest, totals: Totals, last_rows: Ints) -> HistoryDigest:
    """Add the totalling rules, the file's last period and sold-by-weight marks. `last_rows` has each group's last."""
    if digest.opening and totals.last_period is not None:
        digest = replace(digest, opening=replace(digest.opening, last_time=totals.last_period))
    if totals.is_weighed is not None and totals.is_weighed.any():
        marks = totals.is_weighed.gather(last_rows).alias(NO_SHELF_PRICE)
        digest = replace(digest, latest_rows=digest.latest_rows.with_columns(marks))
    return replace(digest, totalling=totals.rules)


def _classify_usable_rows(x: Floats, has_outcome: Mask, roles: ColumnRoles) -> _Usability:
    """Mark the rows of the term matrix `x` that a fit can use. `has_outcome` marks known sales, time and sold-out."""
    is_free = x[:, PRICE] <= 0
    lacks_driver: Any = np.False_
    lacks_lag: Any = np.False_
    if (missing := np.isnan(x)).any():
        lacks_driver, lacks_lag = missing[:, ~roles.is_lagged].any(axis=1), missing[:, roles.is_lagged].any(axis=1)
    # A term such as ln(price) is missing where the price is zero or less, so such a row is counted under that reason.
    complete = has_outcome & (is_free | ~lacks_driver)
    return _Usability(complete, complete & ~is_free, complete & ~is_free & ~lacks_lag)


def _count_left_out(usability: _Usability, total_rows: int, misdated: list[MisdatedRows]) -> dict[str, int]:
    counts = {one.left_out_reason: one.rows.sum() for one in misdated}
    counts |= {
        "a missing value": total_rows - usability.complete.sum() - sum(counts.values()),
        "a price of zero or less": usability.complete.sum() - usability.priced.sum(),
        "no earlier row for a lag": usability.priced.sum() - usability.usable.sum(),
    }
    return {reason: int(count) for reason, count in counts.items() if count}


def _raise_on_huge_values(data: Data, names: list[str]) -> None:
    if max(data.x.max(), -data.x.min(), np.abs(data.y).max()) > _LARGEST_VALUE:
        name = names[np.abs(np.column_stack([data.x, data.y])).max(axis=0).argmax()]
        raise ValueError(f'"{name}" has a value above {_LARGEST_VALUE:g} in size, which cannot be right. Correct it.')


def _latest_rows(frame: pl.DataFrame, group_sizes: Ints, is_valid: Mask, spec: Spec) -> pl.DataFrame:
    """Return each group's last row that `is_valid` marks, or else its last row, dated with the group's last time."""
    last = np.cumsum(group_sizes) - 1
    last_valid = np.maximum.reduceat(np.where(is_valid, np.arange(len(frame)), -1), last + 1 - group_sizes)
    latest = frame[np.where(last_valid < 0, last, last_valid)]
    return latest.with_columns(frame[last][spec.time]) if spec.time else latest
