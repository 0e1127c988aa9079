"""Columns of a frame as the types that a model needs, with messages that locate what is wrong."""

import polars as pl

# Enough of a cell to recognise it in a message.
_SHOWN_CHARACTERS = 40
# Single precision holds about this many digits.
_SINGLE_DIGITS = 7


def unnamed(column: pl.Series) -> pl.Series:
    """polars fails on a series whose name is a pattern, such as ^x$, so work on a user's column starts here."""
    return column.alias("")


def is_text(column: pl.Series) -> bool:
    return column.dtype in (pl.String, pl.Categorical, pl.Enum)


def holds_numbers(column: pl.Series) -> bool:
    """Whether the column's type is a number's, or true and false."""
    return column.dtype.is_numeric() or column.dtype == pl.Boolean


def as_text(objects: pl.Series) -> pl.Series:
    """Python objects, such as UUIDs, can be neither compared as labels nor saved."""
    return pl.Series(objects.name, [None if cell is None else str(cell) for cell in objects], dtype=pl.String)


def stray_text(column: pl.Series) -> pl.Series:
    """Which cells of a text column are not numbers. Marks and currency signs do not make a cell text."""
    return ~unnamed(column).cast(pl.String).str.contains(
        r"^[\s\p{Sc}(+\-]*[\d.,' ]*\d[\d.,]*([eE][+\-]?\d+)?[\s\p{Sc}%)]*$"
    )


def text_error(name: str, column: pl.Series, wrong: pl.Series) -> ValueError:
    """For the first cell that is `wrong`."""
    row = wrong.fill_null(False).arg_true()[0]
    shown = column[row][:_SHOWN_CHARACTERS]
    return ValueError(f'Column "{name}" has text in row {row + 1} ("{shown}"). Correct it, or leave the cell empty.')


def amounts(column: pl.Series) -> pl.Series:
    """As `numbers`, but 1.99 in single precision is 1.99 again, and so meets a limit that it was meant to."""
    values = numbers(column)
    if column.dtype != pl.Float32:
        return values
    written = unnamed(values).round_sig_figs(_SINGLE_DIGITS)
    is_same = (written.cast(pl.Float32) == unnamed(column)).fill_null(False)
    return written.zip_with(is_same, unnamed(values)).alias(column.name)


def numbers(column: pl.Series) -> pl.Series:
    """Float64, with null for NaN and infinity."""
    name, column = column.name, unnamed(column)
    if is_text(column):
        text = column.cast(pl.String).str.strip_chars().replace("", None)
        values = text.cast(pl.Float64, strict=False)
        failed = values.is_null() & text.is_not_null()
        if failed.any():
            raise text_error(name, text, stray_text(text) if stray_text(text).any() else failed)
    elif column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null):
        values = column.cast(pl.Float64)
    else:
        raise ValueError(f'Column "{name}" must hold numbers, but it holds {column.dtype}.')
    return (values if values.is_finite().all() else values.set(~values.is_finite().fill_null(True), None)).alias(name)
