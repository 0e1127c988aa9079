"""Users' SQL expressions, which may only combine the columns of one row."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import polars as pl

from fractile._checks import plain_name, unknown_column
from fractile.tables.columns import is_text, unnamed
from fractile.tables.frames import pick, require_columns

_QUOTED = re.compile(r"""'[^']*'|"[^"]*\"""")
_QUERY = re.compile(r"select\b|\b(table|values)\b|\bread_\w+\s*\(|--|/\*|[;`$\\]", re.IGNORECASE)
_FILE = re.compile(r"select\b.*\bfrom\b|read_\w+\W*\(", re.IGNORECASE | re.DOTALL)
_ACROSS_ROWS = re.compile(r"\bover\b|\b(avg|sum|min|max|count|first|last|median|std\w*|var\w*)\s*\(", re.IGNORECASE)
# A column to the power of a number, as `price^2` or `price**2`, which SQL lacks. Quoted text is passed over.
_POWER = re.compile(r"""(?<![\w.])([^\W\d]\w*|"[^"]*")\s*(?:\^|\*\*)\s*(-?\d+(?:\.\d+)?)(?![\w.])|""" + _QUOTED.pattern)
_HINTS = {
    r"(?i)\blog\s*\(": "For a logarithm write ln(x), log10(x) or log(x, base).",
    r"\^|\*\*": "For a power write pow(x, 2).",
    r"\d%(?!\s*\w)": "For a share write 0.4 * price, not 40%.",
}
"""For spellings from other languages."""
# An expression is tried on this many rows alone, and on those with its least and greatest value.
_TRIED_ROWS = 6
# Vectorised and scalar code may round a function differently.
_ROUNDING = 1e-9


def parse(text: str) -> pl.Expr:
    # polars would run a subquery, and a subquery can name any file.
    if _QUERY.search(_QUOTED.sub(" ", text)) or _FILE.search(text):
        raise ValueError(f'The term "{text}" is not a plain expression. A term may only combine columns of its row.')
    return pl.sql_expr(_POWER.sub(lambda match: f"pow({match[1]}, {match[2]})" if match[1] else match[0], text))


def columns_in(text: str) -> list[str]:
    return list(dict.fromkeys(parse(text).meta.root_names()))


def mentioned_columns(texts: list[str]) -> list[str]:
    """The names that terms may refer to: each as it stands, and those within it as SQL."""
    names = list(texts)
    for text in texts:
        with suppress(ValueError, pl.exceptions.PolarsError):
            names += [] if text.isidentifier() else columns_in(text)
    return names


def columns_behind(values: Sequence[str], columns: Sequence[str]) -> list[str]:
    """Those of the columns that these names or expressions need, as they spell them. A name is tried first."""
    known = set(map(plain_name, columns))
    needed = [name for text in values for name in ([text] if plain_name(text) in known else mentioned_columns([text]))]
    return list(dict.fromkeys(name for name in needed if plain_name(name) in known))


def check_expression(text: str, frame: pl.DataFrame) -> None:
    """Refuse text that is a misspelt name, is not SQL, names unknown columns or looks beyond its row."""
    if re.fullmatch(r"[\w ]*", text) and not re.search(r"(?i) (and|or|is|when|between|like) |^not ", text):
        raise unknown_column(text, frame.columns)
    try:
        columns = columns_in(text)
    except pl.exceptions.PolarsError:
        if hints := [hint for pattern, hint in _HINTS.items() if re.search(pattern, text)]:
            raise ValueError(f'The term "{text}" is not a column or a SQL expression. {" ".join(hints)}') from None
        spaced = [name for name in frame.columns if not name.isidentifier() and name in _QUOTED.sub(" ", text)]
        quoting = f', in which the name "{spaced[0]}" needs double quotes' if spaced else ""
        raise ValueError(f"{unknown_column(text, frame.columns)} Nor is it a SQL expression{quoting}.") from None
    require_columns(frame, columns, f' for the term "{text}"')
    if not columns or _ACROSS_ROWS.search(_QUOTED.sub(" ", text)) or not _is_by_row(text, frame):
        raise ValueError(f'The term "{text}" depends on other rows, or on none. Add it as a column, or use lags.')


def _is_by_row(text: str, frame: pl.DataFrame) -> bool:
    """Whether rows have the same value alone as among the others. SQL has more aggregates than a list could catch."""
    values = unnamed(evaluate(text, frame, as_fractions=True))
    if len(values) != len(frame):
        return False
    rows = set(range(0, len(frame), len(frame) // _TRIED_ROWS + 1))
    if values.dtype.is_numeric() or values.dtype == pl.Boolean or is_text(values):
        rows |= {row for row in (values.arg_min(), values.arg_max()) if row is not None}
    tried = sorted(rows)
    alone = [unnamed(evaluate(text, frame[row], as_fractions=True)) for row in tried]
    if values.dtype.is_float():
        expected, found = values[tried].to_numpy(), pl.concat(alone).to_numpy()
        return np.allclose(found, expected, rtol=_ROUNDING, atol=0, equal_nan=True)
    return values[tried].equals(pl.concat(alone))


def evaluate(text: str, frame: pl.DataFrame, *, as_fractions: bool) -> pl.Series:
    """The expression's value in each row. With `as_fractions`, whole numbers divide with their remainder."""
    inputs = pick(frame, columns_in(text))
    whole = [column.name for column in inputs if column.dtype.is_integer() and as_fractions]
    flags = [column.name for column in inputs if column.dtype == pl.Boolean]
    # A flag must be a number to multiply, but not to go with AND; some functions want whole numbers.
    for widened in (whole, whole + flags, []):
        try:
            return inputs.cast(dict.fromkeys(widened, pl.Float64)).select(parse(text)).to_series().alias(text)
        except pl.exceptions.PolarsError as error:
            reason = str(error).splitlines()[0]
    if "'date/datetime/time' to a string" in reason:
        reason = "write a date as date '2025-03-01'."
    raise ValueError(f'The term "{text}" cannot be computed: {reason}')
