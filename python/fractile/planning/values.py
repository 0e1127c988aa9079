"""Costs and limits, each of which is a number or the name of a column."""

from dataclasses import fields
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from fractile._types import Floats
from fractile.tables.columns import numbers
from fractile.tables.frames import require_columns

Value = float | str


def check_value(value: Any, name: str, *, signed: bool = False, positive: bool = False) -> None:
    """A column's name, or a finite number: of any sign if `signed`, above zero if `positive`, else at least zero."""
    if isinstance(value, str):
        return
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ValueError(f"{name} must be a number or the name of a column, not {value!r}.")
    if (float(value) < 0 and not signed) or (value == 0 and positive):
        raise ValueError(f"{name} must be {'above' if positive else 'at least'} 0, but it is {float(value):g}.")


def check_below(record: object, low: str, high: str, reason: str, *, equal: bool = False) -> None:
    """Where both are numbers, the field `low` must be below the field `high`."""
    first, second = getattr(record, low), getattr(record, high)
    if isinstance(first, Real) and isinstance(second, Real) and (second < first or (second == first and not equal)):
        relation = "must not be above" if equal else "must be below"
        raise ValueError(f"{low} ({float(first):g}) {relation} {high} ({float(second):g}){reason}.")


def named_columns(*records: Any) -> list[str]:
    """The columns that these costs and limits name."""
    values = (getattr(record, field.name) for record in records for field in fields(record))
    return [value for value in values if isinstance(value, str)]


def by_row(value: Value | None, rows: pl.DataFrame, default: float = np.nan) -> Floats:
    """The value for each row; `default` for None and for an empty cell."""
    if not isinstance(value, str):
        return np.full(len(rows), default if value is None else value, dtype=float)
    require_columns(rows, [value])
    values = numbers(rows[value]).to_numpy()
    return np.where(np.isnan(values), default, values)
