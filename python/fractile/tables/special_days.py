"""Columns that are filled on special days alone, such as a fair's name or a 1 for each holiday."""

import polars as pl

from fractile.tables.columns import is_text, unnamed
from fractile.tables.labels import BLANK

# Numbers with more values than this are measurements, such as a rival's price, and a blank among them is unknown.
_MOST_VALUES = 10


def is_mostly_blank(column: pl.Series) -> bool:
    return 2 * _without_blanks(column).null_count() > len(column)


def marks_special_days(column: pl.Series) -> bool:
    """Whether a blank means an ordinary day: most cells are blank, or all the others hold one mark."""
    values = _without_blanks(column)
    if not 0 < values.count() < len(values) or not (is_text(values) or _holds_numbers(values)):
        return False
    kinds = values.drop_nulls().unique()
    if len(kinds) == 1 and (is_text(kinds) or kinds[0] == 1):
        return True
    return is_mostly_blank(column) and (is_text(kinds) or len(kinds) <= _MOST_VALUES)


def with_ordinary_days(column: pl.Series) -> pl.Series:
    """The column with 0, or a label of its own, for each blank."""
    values = _without_blanks(column)
    if is_text(values):
        return values.cast(pl.String).fill_null(BLANK).alias(column.name)
    return (
        values.cast(pl.Float64 if values.dtype == pl.Null else values.dtype)
        .fill_null(strategy="zero")
        .alias(column.name)
    )


def _holds_numbers(column: pl.Series) -> bool:
    return column.dtype.is_numeric() or column.dtype == pl.Boolean


def _without_blanks(column: pl.Series) -> pl.Series:
    values = unnamed(column)
    if values.dtype == pl.String:
        return values.replace("", None)
    return values.fill_nan(None) if values.dtype.is_float() else values
