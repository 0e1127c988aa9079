"""A fitted model: the options, what is kept of the history, and the parameters."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import polars as pl

from fractile._levels import LEVELS
from fractile._records import take
from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.dated import DatedFit
from fractile.demand.fit.moving.rows import scale_rows
from fractile.demand.fit.moving.steps import fit_dates, fit_deflated, fit_moving, keep_rows
from fractile.demand.fit.protocol import Fit
from fractile.demand.fit.recipe import Penalties, Recipe
from fractile.demand.fit.rivals.effects import RivalEffects
from fractile.demand.fit.rivals.learning import learn_rivals
from fractile.demand.fit.steps import fit_parameters, tuned_recipe
from fractile.demand.history.arrays import History, clean_table
from fractile.demand.history.calendar import cycles_of
from fractile.demand.history.dates import RowDates
from fractile.demand.history.digest import HistoryDigest
from fractile.demand.history.periods import DAY
from fractile.demand.history.rivals import RivalLabels
from fractile.demand.history.sources import given_drivers
from fractile.demand.spec import Spec
from fractile.solvers.problem import Data
from fractile.tables.clean import CleanTable
from fractile.tables.frames import require_columns
from fractile.tables.labels import first_match
from fractile.tables.times import without_clock_change


@dataclass(frozen=True)
class FittedModel:
    spec: Spec
    penalties: Penalties
    """The penalties that were used, so with a number where `spec` has `"cv"`."""
    digest: HistoryDigest
    fit: Fit
    """With rivals, it is of the demand while those make their usual offers."""
    rivals: RivalEffects | None = None

    @cached_property
    def newcomer_fit_index(self) -> Ints:
        """Return, for each group, the parameter row that a new group in the same pool would use, or -1 if none."""
        pool_index, is_fitted = self.digest.pool_index, self.digest.is_fitted
        fitted_pools = np.unique(pool_index[is_fitted])
        has_newcomer_fit = np.isin(pool_index, fitted_pools) & (self.spec.pool is not None)
        return np.where(has_newcomer_fit, is_fitted.sum() + np.searchsorted(fitted_pools, pool_index), -1)

    @cached_property
    def fit_index(self) -> Ints:
        """Return each group's row of the parameters, or -1. A group without usable rows counts as new to its pool."""
        is_fitted = self.digest.is_fitted
        return np.where(is_fitted, np.cumsum(is_fitted) - 1, self.newcomer_fit_index)

    @cached_property
    def peers(self) -> Ints:
        """Return, for each row of the parameters, how many other groups its slopes were estimated together with."""
        _, pool_index, sizes = np.unique(
            self.digest.pool_index[self.digest.is_fitted], return_inverse=True, return_counts=True
        )
        if self.spec.pool is None:
            return np.full(len(pool_index), (len(pool_index) - 1) * self.spec.borrows_unasked)
        return np.append(sizes[pool_index] - 1, sizes)

    @cached_property
    def driver_columns(self) -> list[str]:
        """Return the columns that the terms need from a user, besides the price."""
        return given_drivers(self.digest.terms, self.spec)

    @property
    def goes_by_date(self) -> bool:
        """Return whether the model has a learnt season, holidays, events or seasonal products."""
        return bool(self.fit.dates or self.digest.events or self.digest.spells)

    def clean(self, table: Any, what: str, values: Sequence[str] = ()) -> CleanTable:
        """Clean a table as `clean_table` does, reading its time column as the history's was read."""
        time, timeline = self.spec.time, self.digest.timeline
        if time is None or timeline is None:
            return clean_table(table, self.spec, what, values)
        latest = self.digest.latest_rows[time]
        if timeline.unit == "microseconds" and timeline.step < DAY:
            # The zone is not passed on: among hourly times, one that is a local midnight in UTC is no sign of UTC.
            frame = clean_table(table, self.spec, what, values, known_times=pl.Datetime()).frame
            zone, own_zone = (getattr(kind, "time_zone", None) for kind in (latest.dtype, frame.schema.get(time)))
            # The daily shape is on the history's clock.
            return CleanTable(
                frame.with_columns(frame[time].dt.convert_time_zone(zone)) if zone and own_zone else frame
            )
        cleaned = clean_table(table, self.spec, what, values, known_times=latest.dtype)
        if timeline.unit != "microseconds" or time not in cleaned.frame.columns:
            return cleaned
        return CleanTable(cleaned.frame.with_columns(without_clock_change(cleaned.frame[time], latest)))

    def group_index(self, rows: pl.DataFrame) -> Ints:
        """Return each row's group, or -1 if the history lacks it."""
        require_columns(rows, self.spec.by)
        return first_match(rows, self.digest.latest_rows, self.spec.by)


@dataclass(frozen=True)
class Sales:
    """The part of a `History` that parameters are fitted to. It holds no frame, so any worker can take it."""

    data: Data
    sold_out: Mask
    periods: Ints | None
    clock: Ints | None
    dates: RowDates | None
    cycles: list[int]
    has_fixed_options: bool
    """Whether it asks for options that only a fixed-level fit has, which is then fitted to demand over the level."""
    is_whole: Mask
    """For each group, whether its sales are counts."""
    rivals: RivalLabels | None
    rival_periods: Ints | None

    @classmethod
    def of(cls, history: History) -> Self:
        spec, timeline = history.spec, history.digest.timeline
        cycles = cycles_of(timeline) if timeline and spec.automatic_calendar else []
        has_fixed_options = spec.method != "auto" or spec.spread is not None
        data = history.data
        return cls(
            data=data,
            sold_out=history.sold_out,
            periods=history.periods,
            clock=history.clock,
            dates=history.dates,
            cycles=cycles,
            has_fixed_options=has_fixed_options,
            is_whole=data.total(data.y != data.y.round()) == 0,
            rivals=history.rivals,
            rival_periods=history.rival_periods,
        )

    def while_open(self) -> Self:
        """Return the sales without the rows of special days on which the shop was shut. A group keeps some row."""
        if self.dates is None or not self.dates.is_shut.any():
            return self
        every = replace(self.data, weights=None)
        keep = ~self.dates.is_shut | every.per_row(every.total(~self.dates.is_shut) == 0)
        times = self.periods, self.clock, self.rival_periods
        periods, clock, rival_periods = (None if one is None else one[keep] for one in times)
        dates = replace(take(self.dates, keep), is_shut=np.zeros(keep.sum(), dtype=bool))
        data, sold_out = keep_rows(self.data, keep), self.sold_out[keep]
        return replace(
            self, data=data, sold_out=sold_out, periods=periods, clock=clock, dates=dates, rival_periods=rival_periods
        )


def fit_with_rivals(sales: Sales, recipe: Recipe, levels: Floats = LEVELS) -> tuple[Fit, RivalEffects | None]:
    """Learn the effects of any rivals, and fit the demand that is left when those are divided out."""
    sales = sales.while_open()
    if sales.rivals and sales.rival_periods is not None:
        rows = scale_rows(sales.data, sales.rival_periods, sales.sold_out, sales.dates, recipe)
        if learnt := learn_rivals(sales.data, rows, sales.rivals, recipe):
            alone = replace(sales.data, y=sales.data.y / np.exp(learnt[1]))
            return fit_any(replace(sales, data=alone), recipe, levels), learnt[0]
    return fit_any(sales, recipe, levels), None


def fit_any(sales: Sales, recipe: Recipe, levels: Floats = LEVELS) -> Fit:
    """Fit a constant or a time-varying baseline of demand, as `sales` asks. `levels` are the tails' probabilities."""
    if (dates := sales.dates) and (sales.periods is None or sales.has_fixed_options):
        periods = dates.days // dates.period_days if sales.periods is None else sales.periods
        data, effects, dispersion = fit_dates(sales.data, periods, sales.sold_out, recipe, dates)
        return DatedFit(fit_any(replace(sales, data=data, dates=None), recipe, levels), effects, dispersion)
    if sales.periods is None:
        return fit_parameters(sales.data, sales.sold_out, recipe, levels)
    if sales.has_fixed_options:
        return fit_deflated(sales.data, sales.periods, sales.sold_out, recipe, levels)
    return fit_moving(
        sales.data, sales.periods, sales.sold_out, recipe, sales.cycles, sales.clock, sales.dates, sales.is_whole
    )


def fit_model(history: History, executor: Executor | None = None) -> FittedModel:
    recipe = tuned_recipe(history, executor)
    return FittedModel(history.spec, recipe.penalties, history.digest, *fit_with_rivals(Sales.of(history), recipe))
