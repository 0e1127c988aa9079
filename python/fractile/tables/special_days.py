"""Detection and filling of columns that have a value only on special days, such as a fair's name or a holiday's 1."""

import polars as pl

from fractile.tables.columns import holds_numbers, is_text, unnamed
from fractile.tables.labels import BLANK

# Numbers with more values than this may be measurements, among which a blank is unknown. They mark special days only
# if under this share of rows have them, in short runs and at uneven distances, as discounts do. A rival's price that
# is noted each week does not, nor does the weather of the last months.
_MOST_VALUES, _RARE_SHARE, _LONGEST_RUN = 10, 0.25, 14


def is_mostly_blank(column: pl.Series) -> bool:
    """Return whether more than half of the cells are null, NaN or empty text."""
    return 2 * _blanks_as_null(column).null_count() > len(column)


def marks_special_days(column: pl.Series) -> bool:
    """Return whether a blank in this column means an ordinary day, and not a missing value.

    It does if all filled cells hold the same label or the number 1, or if most cells are blank. Numbers with many
    distinct values must also be rare, in short runs and unevenly spaced.
    """
    values = _blanks_as_null(column)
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
    """Return the mean length of the runs of consecutive non-blank cells."""
    is_filled = _blanks_as_null(column).is_not_null()
    return int(is_filled.sum()) / max(int((is_filled & ~is_filled.shift(fill_value=False)).sum()), 1)


def fill_ordinary_days(column: pl.Series) -> pl.Series:
    """Return the column with its blanks filled: with 0 for numbers, and with the label `BLANK` for text."""
    values = _blanks_as_null(column)
    if is_text(values):
        return values.cast(pl.String).fill_null(BLANK).alias(column.name)
    values = values.cast(pl.Float64) if values.dtype == pl.Null else values
    return values.fill_null(strategy="zero").alias(column.name)


def _blanks_as_null(column: pl.Series) -> pl.Series:
    """Return the column without its name, and with null for empty text and NaN."""
    values = unnamed(column)
    if values.dtype == pl.String:
        return values.replace("", None)
    return values.fill_nan(None) if values.dtype.is_float() else values
