"""Costs and limits, each of which is a number, the name of a column, or an expression of the row."""

from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from fractile._checks import plain_name
from fractile._types import Floats
from fractile.tables.columns import amounts
from fractile.tables.expressions import evaluate, mentioned_columns
from fractile.tables.frames import respelt

Value = float | str


def check_value(value: Any, name: str, *, signed: bool = False, positive: bool = False) -> None:
    """Raise unless the value is text or a finite number: at least zero unless `signed`, and above it if `positive`."""
    if isinstance(value, str):
        return
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ValueError(f"{name} must be a number, the name of a column or an expression, not {value!r}.")
    if (float(value) < 0 and not signed) or (value == 0 and positive):
        raise ValueError(f"{name} must be {'above' if positive else 'at least'} 0, but it is {float(value):g}.")


def check_below(record: object, low: str, high: str, reason: str, *, equal: bool = False) -> None:
    """Raise unless the record's field `low` is below its field `high`. Only numbers are compared."""
    first, second = getattr(record, low), getattr(record, high)
    if isinstance(first, Real) and isinstance(second, Real) and (second < first or (second == first and not equal)):
        relation = "must not be above" if equal else "must be below"
        raise ValueError(f"{low} ({float(first):g}) {relation} {high} ({float(second):g}){reason}.")


def texts_in(*records: Any) -> list[str]:
    """Return the column names and expressions among the fields of these costs and limits."""
    values = (getattr(record, field.name) for record in records for field in fields(record))
    return [one for value in values for one in (value if isinstance(value, tuple) else [value]) if isinstance(one, str)]


@dataclass(frozen=True)
class RowValues:
    """The rows that costs and limits are read from."""

    frame: pl.DataFrame
    price_column: str
    """It holds the current price, which `price` stands for too unless another column has that name."""

    def __len__(self) -> int:
        return len(self.frame)

    def column(self, text: str) -> pl.Series:
        """Return the column of that name, or else the value of the text as an expression."""
        frame, names = self.frame, mentioned_columns([text])
        if self.price_column in frame.columns and "price" not in map(plain_name, frame.columns):
            frame = frame.with_columns(frame[self.price_column].alias("price"))
        if text in (frame := respelt(frame, names)).columns:
            return frame[text]
        return evaluate(text, frame)

    def of(self, value: Value | None, default: float = np.nan) -> Floats:
        """Return a cost or a limit as a number for each row, with `default` for None and for empty cells."""
        if not isinstance(value, str):
            return np.full(len(self), default if value is None else value, dtype=float)
        values = amounts(self.column(value)).to_numpy()
        return np.where(np.isnan(values), default, values)
