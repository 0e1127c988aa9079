"""Rows to predict or plan, given their groups, their terms and a forecast."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from fractile._checks import plain_name
from fractile._types import Ints, Mask
from fractile.demand.fit.protocol import FittedForecast
from fractile.demand.fit.row_terms import PriceTerms, RowTerms
from fractile.demand.fitted import FittedModel
from fractile.demand.history import lags
from fractile.demand.history.price_units import CENT, price_units
from fractile.demand.history.sources import TimedRows, computed_columns, with_blank_control
from fractile.demand.history.terms import PRICE
from fractile.demand.predict import flags as model_flags
from fractile.demand.predict.carried import with_carried_values, with_costs_of_latest_sales
from fractile.demand.predict.events import DatedRows, upcoming_dates
from fractile.demand.predict.falling import forecast_for, never_rising
from fractile.demand.predict.markets import Markets, Scene, among_rivals, without_rivals
from fractile.demand.predict.next_periods import check_periods, latest_without_outcomes, next_times, over_periods
from fractile.demand.protocol import Safeguards, UpcomingRows
from fractile.tables.clean import CleanTable
from fractile.tables.expressions import columns_behind
from fractile.tables.frames import pick, require_columns, respelt
from fractile.tables.labels import first_match
from fractile.tables.terms import Terms
from fractile.tables.totals.lists import NOT_IN_LIST

_WHERE = " in the upcoming rows"


@dataclass(frozen=True)
class UpcomingInGroups(UpcomingRows):
    """The upcoming rows of a fitted model."""

    forecast: FittedForecast
    terms: RowTerms
    dated: DatedRows | None
    """None unless the model has anything that goes by the date."""
    scene: Scene | None
    markets: Markets | None
    """Both are None unless the model has rivals."""

    def reasons(self) -> dict[int, str]:
        return self.dated.reasons(self.flags) if self.dated else {}

    @property
    def warnings(self) -> list[str]:
        return self.dated.warnings() if self.dated else []

    @property
    def is_shut(self) -> Mask:
        """Mark the rows of days on which the shop has always sold nothing, which say nothing of the level."""
        return self.dated.dates.is_shut if self.dated else np.zeros_like(self.has_forecast)


def upcoming_rows(
    model: FittedModel, table: CleanTable | None, values: Sequence[str] = (), periods: int = 1, ages: Ints | int = 1
) -> UpcomingInGroups:
    """Return the table's rows with their forecasts, or without a table each group's next open `periods`.

    The price, and the columns behind the `values` of costs and limits, carry over from the latest rows
    if the table lacks them. Each row is forecast from the periods that lie at least its `ages` before its own.
    """
    spec, coverage = model.spec, model.fit.coverage
    check_periods(model, table.frame if table else None, periods)
    frame = latest_without_outcomes(model) if table is None else table.frame
    model = with_costs_of_latest_sales(model, values, [] if table is None else table.frame.columns)
    other_columns = columns_behind(values, [*frame.columns, *model.digest.latest_rows.columns])
    own = set(map(plain_name, [*spec.named_columns, *model.driver_columns]))
    other_columns = [name for name in other_columns if plain_name(name) not in own]
    frame = respelt(frame, other_columns)
    require_columns(frame, spec.by, _WHERE)
    group_index = model.group_index(frame)
    if spec.time and (table is None or periods > 1):
        frame, group_index = over_periods(model, frame, group_index, periods), np.repeat(group_index, periods)
    given = [] if table is None else frame.columns
    frame, unsteady = with_carried_values(model, frame, group_index, [spec.price, *other_columns], given)
    require_columns(frame, model.driver_columns, _WHERE)
    fit_index = _fit_index(model, frame, group_index)
    times = _times(model, frame, group_index)
    timeline, series_index = model.digest.timeline, _series_index(model, frame, group_index)
    row_periods = clock = np.zeros(len(frame), dtype=np.int64)
    dates = None
    if timeline and times is not None:
        dates = upcoming_dates(model, frame, times, group_index) if model.goes_by_date else None
        timed = TimedRows(frame, series_index, times, timeline, model.digest.lag_sources)
        frame = frame.with_columns(computed_columns(timed, spec))
        frame = lags.without_unknown(frame, ages, [spec.price, *model.driver_columns], spec)
        row_periods, clock = timeline.periods(times).fill_null(0).to_numpy(), timeline.clock(times)

    # A row without a fit borrows the first, so that arrays keep their shape. `has_forecast` tells it apart.
    has_forecast, fit_index = fit_index >= 0, np.maximum(fit_index, 0)
    prices = frame[spec.price].to_numpy()
    prices_or_mean = np.where(prices > 0, prices, coverage.mean_terms[fit_index, PRICE])
    priced = with_blank_control(frame.with_columns(pl.Series(spec.price, prices_or_mean)), spec)
    x = model.digest.terms.matrix(priced)
    flags = model_flags.term_flags(model, x, fit_index)
    x = model_flags.without_unseen_categories(model, x, fit_index)
    terms = RowTerms(
        fit_index, x, model.digest.roles, _price_terms(model, priced), row_periods, row_periods - ages, clock, dates
    )
    recent, dated = _recent_sales(model, frame, group_index), None
    if dates:
        dated = DatedRows(model, frame, group_index, terms, dates)
        date_flags, recent["has_stopped"] = dated.flags(recent["has_stopped"])
        flags |= date_flags
        terms = dated.resumed(flags["season_returning"])
    forecast = model.fit.forecast(terms)
    flags |= model_flags.fit_flags(model, forecast, fit_index, group_index)
    flags = {"no_history": ~has_forecast} | {code: rows & has_forecast for code, rows in flags.items()}
    if model.digest.totalling and NOT_IN_LIST in frame.columns:
        flags[NOT_IN_LIST] = frame[NOT_IN_LIST].fill_null(False).to_numpy()
    shown = [name for name in (*spec.by, spec.time, *model.driver_columns) if name and name in frame.columns]
    current_price, period_index = np.where(prices > 0, prices, np.nan), _period_index(model, frame, group_index)
    scene = markets = None
    if model.rivals:
        groups = np.where(flags["no_history"] | flags["new_group"], -1, fit_index)
        absences = recent["has_stopped"], _dropped_groups(model), _missing_groups(model)
        scene = Scene(terms, groups, period_index, current_price, *absences)
        markets = Markets.of(model.rivals, scene)
    return UpcomingInGroups(
        frame=frame,
        shown_columns=list(dict.fromkeys(shown)),
        forecast=among_rivals(never_rising(forecast, model.fit, terms), markets),
        scene=scene,
        markets=markets,
        terms=terms,
        has_forecast=has_forecast,
        price_column=spec.price,
        current_price=current_price,
        lowest_price_seen=coverage.price_range[fit_index, 0],
        highest_price_seen=coverage.price_range[fit_index, 1],
        has_uncertainty=(has_uncertainty := model.fit.evidence.curves is not None),
        averages_over_uncertainty=has_uncertainty and spec.method == "auto",
        safeguards=_safeguards(model),
        peers=model.peers[fit_index],
        price_effect_unknown=~model.fit.can_price[fit_index],
        nonnegative=coverage.nonnegative[fit_index],
        visible_level=coverage.visible_level[fit_index],
        tail_rows=coverage.tail_rows[fit_index],
        **recent,
        dated=dated,
        period_index=period_index,
        is_later_period=np.arange(len(frame)) % periods > 0,
        flags=flags,
        unsteady_columns=unsteady,
        group_index=group_index,
        series_index=series_index,
        has_sets=spec.compete_within is not None,
        rests_on_weak_instruments=model_flags.rest_on_weak_instruments(model, fit_index, group_index),
        candidate_instruments=model.digest.candidate_instruments,
    )


def as_they_happen(
    model: FittedModel, later: CleanTable, sold_out: Mask, usable: Mask, ordered: Mask, ages: Ints
) -> tuple[UpcomingInGroups, Ints]:
    """Forecast the `ordered` ones of some held-out rows, each from the sales at least its `ages` periods before it.

    Only `usable` rows of known groups update the level. No group counts as stopped, since each row was on sale. Also
    return each held-out row's fit if it updated the level, and else -1.
    """
    rows = upcoming_rows(model, later)
    sales = without_rivals(later.frame[model.spec.demand].to_numpy(), rows.markets)
    is_seen = usable & rows.has_forecast & ~rows.flags["new_group"] & ~rows.is_shut
    fit = model.fit.updated(rows.terms.take(np.flatnonzero(is_seen)), sales[is_seen], sold_out[is_seen], adapts=False)
    fits = np.where(is_seen, rows.terms.fit_index, -1)
    if not ordered.all():
        # Lags of the first ordered rows may reach back into the others.
        model = with_lag_sources(model, later.frame.filter(~ordered), rows.group_index[~ordered])
    if np.any(ages > 1) or not ordered.all():
        rows = upcoming_rows(model, later.filter(ordered), ages=ages[ordered])
    forecast = forecast_for(fit, replace(rows.terms, as_of=rows.terms.periods - ages[ordered]))
    return replace(
        rows, forecast=among_rivals(forecast, rows.markets), has_stopped=np.zeros_like(rows.has_stopped)
    ), fits


def with_lag_sources(model: FittedModel, frame: pl.DataFrame, group_index: Ints) -> FittedModel:
    """Return the model with these later rows among those that its lags can refer to."""
    spec, digest = model.spec, model.digest
    if not (spec.lags and spec.time and digest.timeline):
        return model
    later = lags.lag_sources(frame, group_index, digest.timeline.periods(frame[spec.time]), spec)
    sources = lags.still_needed(pl.concat([digest.lag_sources, later], how="diagonal_relaxed"), spec)
    return replace(model, digest=replace(digest, lag_sources=sources))


def _recent_sales(model: FittedModel, frame: pl.DataFrame, group_index: Ints) -> dict[str, Any]:
    """Return the fields of `UpcomingRows` that describe each row's group's recent sales."""
    activity, timeline, time, is_known = model.digest.activity, model.digest.timeline, model.spec.time, group_index >= 0
    found: dict[str, Any] = {"has_stopped": np.zeros(len(frame), bool), "counts_whole": np.zeros(len(frame), bool)}
    for name in ("recent_demand", "recent_price", "quiet_demand", "median_price", "price_unit"):
        found[name] = np.where(is_known, getattr(activity, name)[group_index] if activity else np.nan, np.nan)
    found["time_of_day_factor"] = np.ones(len(frame))
    if activity:
        # A new group counts whole units if all the others do.
        found["counts_whole"] = np.where(is_known, activity.counts_whole[group_index], activity.counts_whole.all())
    if activity and timeline:
        periods = None
        if time and time in frame.columns and frame[time].dtype.is_temporal() == timeline.has_dates:
            periods = timeline.periods(frame[time]).fill_null(np.iinfo(np.int64).max).to_numpy()
            if timeline.divides_a_day:
                found["time_of_day_factor"] = activity.time_of_day_factors(group_index, periods, timeline.cycles[0])
        found["has_stopped"] = is_known & activity.has_stopped(timeline, group_index, periods)
        found["recent_demand"][found["has_stopped"] & np.isnan(found["recent_demand"])] = 0
    # A row whose group has no recent sale takes the unit of its current price.
    prices, lacks_unit = frame[model.spec.price].to_numpy(), np.isnan(found["price_unit"])
    rows = np.flatnonzero(lacks_unit & (prices > 0))
    found["price_unit"][lacks_unit] = np.nan_to_num(price_units(rows, prices[rows], len(prices)), nan=CENT)[lacks_unit]
    return found


def _dropped_groups(model: FittedModel) -> Mask:
    """Mark the fitted groups that had stopped selling by the history's end."""
    digest = model.digest
    assert digest.activity is not None
    assert digest.timeline is not None
    return digest.activity.has_stopped(digest.timeline, np.flatnonzero(digest.is_fitted), None)


def _missing_groups(model: FittedModel) -> Mask:
    """Mark the fitted groups whose last row is older than that of one of their rivals."""
    digest = model.digest
    assert digest.timeline is not None
    assert model.rivals is not None
    last, sets = digest.timeline.periods(digest.latest_rows[model.spec.time or ""]), model.rivals.sets.index + 1
    periods = last.to_numpy()[digest.is_fitted]
    latest = np.full(sets.max() + 1, periods.min())
    np.maximum.at(latest, sets, periods)
    return periods < latest[sets]


def _safeguards(model: FittedModel) -> Safeguards:
    """Return which safeguards a plan applies: none unless the method is "auto", and basic ones for an older fit."""
    if model.spec.method != "auto":
        return Safeguards.NONE
    return Safeguards.BASIC if model.fit.evidence.rose_with_price is None else Safeguards.ALL


def _fit_index(model: FittedModel, frame: pl.DataFrame, group_index: Ints) -> Ints:
    """Return each row's index into the parameters: its group's, or if new its pool's for new groups, or else -1."""
    fit_index, pool = np.where(group_index >= 0, model.fit_index[group_index], -1), model.spec.pool
    if pool is None or (group_index >= 0).all():
        return fit_index
    require_columns(frame, pool, f"{_WHERE}, which a new group needs to find its pool")
    sibling = first_match(frame, model.digest.latest_rows, pool)
    return np.where((group_index < 0) & (sibling >= 0), model.newcomer_fit_index[sibling], fit_index)


def _times(model: FittedModel, frame: pl.DataFrame, group_index: Ints) -> pl.Series | None:
    """Return each row's time, if the model depends on it. A row without one is of its group's next period."""
    spec, timeline, moves = model.spec, model.digest.timeline, model.fit.level is not None
    if timeline is None or spec.time is None or not (spec.lags or spec.calendar or model.goes_by_date or moves):
        return None
    has_times = spec.time in frame.columns and frame[spec.time].count() > 0
    if has_times and frame[spec.time].dtype.is_numeric() == timeline.has_dates:
        raise ValueError(f'Column "{spec.time}" holds dates in one of history and upcoming, and numbers in the other.')
    if spec.time in frame.columns and not (moves and frame[spec.time].has_nulls()):
        return frame[spec.time]
    following = next_times(model, group_index, together=False).alias("time")
    if not has_times:
        return following.alias(spec.time)
    given = frame[spec.time].alias("time")
    return given.fill_null(following.cast(given.dtype)).alias(spec.time)


def _series_index(model: FittedModel, frame: pl.DataFrame, group_index: Ints) -> Ints:
    """Return each row's group number, with a distinct negative number for each group that the history lacks."""
    if (group_index >= 0).all():
        return group_index
    return np.where(group_index < 0, -2 - first_match(frame, frame, model.spec.by), group_index)


def _period_index(model: FittedModel, frame: pl.DataFrame, group_index: Ints) -> Ints:
    """Rank the rows' periods. A row without a time is of the next period; if no row has one, all are zero."""
    timeline, time = model.digest.timeline, model.spec.time
    if timeline is None or time not in frame.columns or not frame[time].count():
        return np.zeros(len(frame), dtype=np.int64)
    is_like_history = frame[time].dtype.is_temporal() == timeline.has_dates
    periods = timeline.periods(frame[time]) if is_like_history else frame[time]
    if is_like_history and periods.has_nulls():
        following = timeline.periods(next_times(model, group_index, together=True))
        periods = periods.alias("period").fill_null(following.alias("period"))
    return periods.alias("period").rank("dense").fill_null(0).to_numpy().astype(np.int64)


def _price_terms(model: FittedModel, frame: pl.DataFrame) -> PriceTerms | None:
    """Return the terms computed from the price, with their inputs, or None if the price itself is the only one."""
    terms = Terms([term for term in model.digest.terms.terms if model.spec.price in term.sources])
    return PriceTerms(terms, pick(frame, terms.sources)) if len(terms.terms) > 1 else None
