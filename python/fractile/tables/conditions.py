"""A user's condition on rows, with labels compared as a person would compare them."""

import re

import polars as pl

from fractile._checks import plain_name
from fractile.tables.columns import is_text, unnamed
from fractile.tables.expressions import check_expression, evaluate, mentioned_columns
from fractile.tables.frames import pick, respelt

# A condition is tested on this many rows at a time, since their labels are spelt out for it.
_SLICE_ROWS = 1_000_000
_ISO_TIME = re.compile(r"\d{4}-\d\d(-\d\d( \d\d:\d\d(:\d\d)?)?)?")
_LITERAL = re.compile(r"'((?:[^']|'')*)'")


def rows_where(condition: str, frame: pl.DataFrame) -> pl.Series:
    """For each row, whether the condition is true; null if that rests on an empty number or date.

    A label equals a quoted one in any letter case, and an empty label differs from all.
    """
    frame = respelt(frame, mentioned_columns([condition]))
    return pl.concat([_truth(condition, part) for part in frame.iter_slices(_SLICE_ROWS)])


def _truth(condition: str, frame: pl.DataFrame) -> pl.Series:
    values = unnamed(frame[condition]) if condition in frame.columns else _computed(condition, frame)
    if values.dtype != pl.Boolean and not (
        values.dtype.is_numeric() and values.drop_nulls().cast(pl.Float64).is_in([0.0, 1.0]).all()
    ):
        raise ValueError(f'"{condition}" is not true or false for each row. Write a condition, such as "quantity > 0".')
    return values.cast(pl.Boolean)


def _computed(condition: str, frame: pl.DataFrame) -> pl.Series:
    literals = [literal.replace("''", "'") for literal in _LITERAL.findall(condition)]
    named = pick(frame, [name for name in frame.columns if name in mentioned_columns([condition])])
    labels = [_spelt_as(column, literals) for column in named if is_text(column)]
    frame = frame.with_columns(labels)
    try:
        check_expression(condition, frame)
    except ValueError:
        frame = frame.with_columns(_as_compared(frame[name], literals) for name in named.columns)
        check_expression(condition, frame)
    values = unnamed(evaluate(condition, frame, as_fractions=True))
    blanks = [frame[column.name] for column in labels if column.has_nulls() and is_text(frame[column.name])]
    if not (blanks and values.has_nulls()):
        return values
    frame = frame.with_columns(unnamed(column).fill_null("").alias(column.name) for column in blanks)
    return values.fill_null(unnamed(evaluate(condition, frame, as_fractions=True)))


def _as_compared(column: pl.Series, literals: list[str]) -> pl.Series:
    """For `store = 7`, where the key was kept as text, and for `time >= '2025-03-01'`, which SQL wants typed."""
    values, times = unnamed(column), [literal for literal in literals if _ISO_TIME.fullmatch(literal)]
    if len(set(map(len, times))) == 1 and values.dtype in (pl.Date, pl.Datetime):
        values = values.cast(pl.Datetime) if values.dtype == pl.Date else values
        values = values.dt.strftime("%F %T").str.slice(0, len(times[0]))
    elif is_text(values) and (digits := values.cast(pl.Float64, strict=False)).count() == values.count():
        values = digits
    return values.alias(column.name)


def _spelt_as(column: pl.Series, literals: list[str]) -> pl.Series:
    labels, spellings = unnamed(column).cast(pl.String), {plain_name(literal): literal for literal in literals}
    strange = [label for label in (labels.drop_nulls().unique() if literals else []) if label not in literals]
    renames = {label: spellings[plain_name(label)] for label in strange if plain_name(label) in spellings}
    return (labels.replace(renames) if renames else labels).alias(column.name)
