"""A user's condition on rows, with labels compared as a person would compare them."""

import re

import polars as pl

from fractile._checks import plain_name
from fractile.tables.columns import is_text, unnamed
from fractile.tables.expressions import check_expression, evaluate, mentioned_columns
from fractile.tables.frames import pick, respelt

# A condition is tested on this many rows at a time, since their labels are spelt out for it.
_SLICE_ROWS = 1_000_000
_ISO_TIME = r"\d{4}-\d\d(?:-\d\d(?: \d\d:\d\d(?::\d\d)?)?)?"
_COMPARISON = r"[=<>!]+|(?:not\s+)?(?:between|in\s*\()"
# Quoted text is passed over.
_LIKE = re.compile(r"""(?i)\b(like)\b|'[^']*'|"[^"]*\"""")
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
    frame = frame.with_columns(_as_compared(column, condition) for column in labels)
    for column in named:
        condition = _with_times_as_text(condition, column.name) if column.dtype in (pl.Date, pl.Datetime) else condition
    condition = _LIKE.sub(lambda match: "ilike" if match[1] else match[0], condition)
    check_expression(condition, frame)
    values = unnamed(evaluate(condition, frame, as_fractions=True))
    blanks = [frame[column.name] for column in labels if column.has_nulls() and is_text(frame[column.name])]
    if not (blanks and values.has_nulls()):
        return values
    frame = frame.with_columns(unnamed(column).fill_null("").alias(column.name) for column in blanks)
    return values.fill_null(unnamed(evaluate(condition, frame, as_fractions=True)))


def _mention(name: str) -> str:
    """A pattern for a column's name, quoted or not."""
    return rf'''(?:"{re.escape(name)}"|(?<![\w"]){re.escape(name)}(?![\w"]))'''


def _as_compared(labels: pl.Series, condition: str) -> pl.Series:
    """For `store = 7`, where the key was kept as text."""
    digits = unnamed(labels).cast(pl.Float64, strict=False)
    meets_number = re.search(
        rf"(?i){_mention(labels.name)}\s*({_COMPARISON}|[-+*/%])\s*[-\d.]|\d\s*[=<>!]+\s*{_mention(labels.name)}",
        condition,
    )
    return digits.alias(labels.name) if meets_number and digits.count() == labels.count() else labels


def _with_times_as_text(condition: str, name: str) -> str:
    """A time is compared as finely as the other side is written, so `time <= '2025-03-01'` keeps all that day."""
    pattern = rf"(?i)({_mention(name)})(?=\s*(?:{_COMPARISON})\s*'({_ISO_TIME})')"
    return re.sub(pattern, lambda match: f"left(strftime({match[1]}::timestamp, '%F %T'), {len(match[2])})", condition)


def _spelt_as(column: pl.Series, literals: list[str]) -> pl.Series:
    labels, spellings = unnamed(column).cast(pl.String), {plain_name(literal): literal for literal in literals}
    strange = [label for label in (labels.drop_nulls().unique() if literals else []) if label not in literals]
    renames = {label: spellings[plain_name(label)] for label in strange if plain_name(label) in spellings}
    return (labels.replace(renames) if renames else labels).alias(column.name)
