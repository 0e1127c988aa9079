"""Columns of a frame as the types that a model needs, with messages that locate what is wrong."""

import polars as pl

from fractile.files.dates import looks_like_date, parse_dates


def is_text(column: pl.Series) -> bool:
    return column.dtype in (pl.String, pl.Categorical, pl.Enum)


def stray_text(column: pl.Series) -> pl.Series:
    """Which cells of a text column are not numbers. Marks and currency signs do not make a cell text."""
    return ~column.cast(pl.String).str.contains(r"^[\s\p{Sc}(+\-]*[\d.,' ]*\d[\d.,]*([eE][+\-]?\d+)?[\s\p{Sc}%)]*$")


def _text_error(column: pl.Series, wrong: pl.Series) -> ValueError:
    row = wrong.fill_null(False).arg_true()[0]
    return ValueError(
        f'Column "{column.name}" has text in row {row + 1} ("{column[row][:40]}"). Correct it, or leave the cell empty.'
    )


def numbers(column: pl.Series) -> pl.Series:
    """Float64, with null for NaN and infinity."""
    if is_text(column):
        text = column.cast(pl.String).str.strip_chars().replace("", None)
        values = text.cast(pl.Float64, strict=False)
        failed = values.is_null() & text.is_not_null()
        if failed.any():
            raise _text_error(text, stray_text(text) if stray_text(text).any() else failed)
    elif column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null):
        values = column.cast(pl.Float64)
    else:
        raise ValueError(f'Column "{column.name}" must hold numbers, but it holds {column.dtype}.')
    return values if values.is_finite().all() else values.set(~values.is_finite().fill_null(True), None)


def times(column: pl.Series) -> pl.Series:
    """Dates, times, or numbers that count periods. 20240131 and 2024-W05 are dates too."""
    if is_text(column) or column.dtype.is_integer():
        text = column.cast(pl.String) if is_text(column) or (column > 10**7).all() else pl.Series([""])
        for pattern, suffix, layout in ((r"^(19|20)\d{6}$", "", "%Y%m%d"), (r"^\d{4}-W\d\d$", "-1", "%G-W%V-%u")):
            if text.str.contains(pattern).all():
                compact = (text + suffix).str.to_date(layout, strict=False)
                if compact.null_count() == text.null_count():
                    return compact.alias(column.name)
    if is_text(column):
        dates = parse_dates(column.cast(pl.String), None)
        if dates is None and (dated := looks_like_date(column.cast(pl.String))).any():
            if dated.all():
                raise ValueError(
                    f'Column "{column.name}" has a date that does not exist, or mixes orders of day and month.'
                )
            raise _text_error(column, ~dated)
        return numbers(column) if dates is None else dates
    return column if column.dtype in (pl.Date, pl.Datetime) or column.dtype.is_integer() else numbers(column)
