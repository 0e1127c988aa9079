"""Conversion of a frame's columns to the types that a model needs, with errors that name the offending cell."""

import polars as pl

# Enough of a cell to recognise it in a message.
_SHOWN_CHARACTERS = 40
# Single precision holds about this many digits.
_FLOAT32_DIGITS = 7


def unnamed(column: pl.Series) -> pl.Series:
    """Return the column with an empty name, since polars fails on a series whose name is a pattern such as ^x$."""
    return column.alias("")


def is_text(column: pl.Series) -> bool:
    """Return whether the column's dtype is String, Categorical or Enum."""
    return column.dtype in (pl.String, pl.Categorical, pl.Enum)


def holds_numbers(column: pl.Series) -> bool:
    """Return whether the column's dtype is numeric or Boolean."""
    return column.dtype.is_numeric() or column.dtype == pl.Boolean


def objects_as_text(objects: pl.Series) -> pl.Series:
    """Convert a column of Python objects, such as UUIDs, to strings, so that they can be compared and saved."""
    return pl.Series(objects.name, [None if cell is None else str(cell) for cell in objects], dtype=pl.String)


def non_numeric_mask(column: pl.Series) -> pl.Series:
    """Return a mask of the text cells that do not look like numbers. Separators, currency signs and % are allowed."""
    return ~unnamed(column).cast(pl.String).str.contains(
        r"^[\s\p{Sc}(+\-]*[\d.,' ]*\d[\d.,]*([eE][+\-]?\d+)?[\s\p{Sc}%)]*$"
    )


def unexpected_text_error(name: str, column: pl.Series, wrong: pl.Series) -> ValueError:
    """Return the error that reports unexpected text in the first row of `column` where the mask `wrong` is true."""
    row = wrong.fill_null(False).arg_true()[0]
    shown = column[row][:_SHOWN_CHARACTERS]
    return ValueError(f'Column "{name}" has text in row {row + 1} ("{shown}"). Correct it, or leave the cell empty.')


def amounts(column: pl.Series) -> pl.Series:
    """Convert a column to Float64 as `numbers` does, restoring the decimal values that Float32 has rounded.

    A single-precision 1.99 becomes 1.99 again, and so meets a limit that it was meant to.
    """
    values = numbers(column)
    if column.dtype != pl.Float32:
        return values
    written = unnamed(values).round_sig_figs(_FLOAT32_DIGITS)
    is_same = (written.cast(pl.Float32) == unnamed(column)).fill_null(False)
    return written.zip_with(is_same, unnamed(values)).alias(column.name)


def numbers(column: pl.Series) -> pl.Series:
    """Convert a column to Float64, with null for NaN and infinity. Raise if a cell cannot be read as a number."""
    name, column = column.name, unnamed(column)
    if is_text(column):
        text = column.cast(pl.String).str.strip_chars().replace("", None)
        values = text.cast(pl.Float64, strict=False)
        failed = values.is_null() & text.is_not_null()
        if failed.any():
            raise unexpected_text_error(name, text, non_numeric_mask(text) if non_numeric_mask(text).any() else failed)
    elif column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null):
        values = column.cast(pl.Float64)
    else:
        raise ValueError(f'Column "{name}" must hold numbers, but it holds {column.dtype}.')
    return (values if values.is_finite().all() else values.set(~values.is_finite().fill_null(True), None)).alias(name)
