"""Columns that are filled on special days alone, such as a fair's name or a 1 for each holiday."""

import polars as pl

from fractile.tables.columns import holds_numbers, is_text, unnamed
from fractile.tables.labels import BLANK

# Numbers with more values than this may be measurements, among which a blank is unknown. They mark special days only
# if under this share of rows have them, in short runs and at uneven distances, as discounts do. A rival's price that
# is noted each week does not, nor does the weather of the last months.
_MOST_VALUES, _RARE_SHARE, _LONGEST_RUN = 10, 0.25, 14


def is_mostly_blank(column: pl.Series) -> bool:
    return 2 * _without_blanks(column).null_count() > len(column)


def marks_special_days(column: pl.Series) -> bool:
    """Whether a blank means an ordinary day: most cells are blank, or all the others hold one mark."""
    values = _without_blanks(column)
    if not 0 < values.count() < len(values) or not (is_text(values) or holds_numbers(values)):
        return False
    kinds = values.drop_nulls().unique()
    if len(kinds) == 1 and (is_text(kinds) or kinds[0] == 1):
        return True
    if is_text(kinds) or len(kinds) <= _MOST_VALUES:
        return is_mostly_blank(column)
    steps = values.is_not_null().arg_true().diff().drop_nulls()
    is_even = 2 * (steps == steps.mode()[0]).sum() > len(steps) and steps.mode()[0] > 1
    return values.count() < _RARE_SHARE * len(values) and mean_run(values) <= _LONGEST_RUN and not is_even


def mean_run(column: pl.Series) -> float:
    """For how many successive rows the column is filled, on average."""
    is_filled = _without_blanks(column).is_not_null()
    return int(is_filled.sum()) / max(int((is_filled & ~is_filled.shift(fill_value=False)).sum()), 1)


def with_ordinary_days(column: pl.Series) -> pl.Series:
    """The column with 0, or a label of its own, for each blank."""
    values = _without_blanks(column)
    if is_text(values):
        return values.cast(pl.String).fill_null(BLANK).alias(column.name)
    values = values.cast(pl.Float64) if values.dtype == pl.Null else values
    return values.fill_null(strategy="zero").alias(column.name)


def _without_blanks(column: pl.Series) -> pl.Series:
    values = unnamed(column)
    if values.dtype == pl.String:
        return values.replace("", None)
    return values.fill_nan(None) if values.dtype.is_float() else values
