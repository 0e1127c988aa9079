"""Where a model's terms come from, and the role that each plays. A new kind of term is one more entry in `SOURCES`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import IntEnum, auto

import polars as pl

from fractile._types import Ints
from fractile.demand.history import calendar, curves, lags
from fractile.demand.history.periods import Timeline
from fractile.demand.spec import Spec
from fractile.tables.terms import Terms


class Role(IntEnum):
    """What a term stands for, which decides how a fit treats it."""

    OFFER = auto()
    """The price, or a driver that the user gives."""
    LAG = auto()
    CALENDAR = auto()
    CURVE = auto()
    """A part of a numeric driver's curved effect."""
    CONTROL = auto()
    """The part of a past price that its instruments do not explain. It is zero for a price that a plan chooses."""


CONTROL = "unexplained price"
"""The name of the control's term."""


@dataclass(frozen=True)
class TimedRows:
    """Past or upcoming rows whose computed terms are wanted."""

    frame: pl.DataFrame
    group_index: Ints
    times: pl.Series
    timeline: Timeline
    earlier: pl.DataFrame
    """The rows before these that lags may refer to, from `lags.lag_sources`."""


@dataclass(frozen=True)
class TermSource:
    """One kind of term: the names that a model's options ask for, and their columns if those go by the time."""

    role: Role
    names: Callable[[Spec], Iterable[str]]
    columns: Callable[[TimedRows, Spec], list[pl.Series]] | None = None


def _lag_columns(rows: TimedRows, spec: Spec) -> list[pl.Series]:
    own = lags.lag_sources(rows.frame, rows.group_index, rows.timeline.periods(rows.times), spec)
    return lags.lag_columns(own, pl.concat([own, rows.earlier], how="diagonal_relaxed"), spec)


SOURCES = (
    TermSource(Role.OFFER, lambda spec: [spec.price, *spec.drivers, *spec.categorical]),
    TermSource(Role.LAG, lags.lags_by_name, _lag_columns),
    TermSource(
        Role.CALENDAR,
        calendar.calendar_names,
        lambda rows, spec: calendar.calendar_columns(rows.times, rows.timeline, spec),
    ),
    TermSource(Role.CURVE, curves.curve_names, lambda rows, spec: curves.curve_columns(rows.frame, spec)),
    TermSource(Role.CONTROL, lambda spec: [CONTROL] if spec.instruments else []),
)


def computed_names(spec: Spec) -> dict[str, Role]:
    """Return the role of each term that the model computes for itself."""
    return {name: source.role for source in SOURCES if source.role != Role.OFFER for name in source.names(spec)}


def computed_columns(rows: TimedRows, spec: Spec) -> list[pl.Series]:
    """Return the lag, calendar and curve columns that `spec` asks for, computed for these rows."""
    return [column for one in SOURCES if one.columns and one.names(spec) for column in one.columns(rows, spec)]


def with_blank_control(frame: pl.DataFrame, spec: Spec) -> pl.DataFrame:
    """Add the control's column, as zeros, if the model has instruments."""
    return frame.with_columns(pl.lit(0.0).alias(CONTROL)) if spec.instruments else frame


def given_drivers(terms: Terms, spec: Spec) -> list[str]:
    """Return the columns that the terms need from a user, besides the price."""
    return [name for name in terms.sources if name not in (spec.price, *computed_names(spec))]
