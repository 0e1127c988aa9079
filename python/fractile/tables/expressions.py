"""The one checker between a user's expression and polars: for filters, drivers, costs, limits and a line's figures.

An expression combines the columns of one row. It means what its writer meant, or is refused with the spelling to use.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache

import numpy as np
import polars as pl

from fractile._checks import plain_name, unknown_column
from fractile.tables.columns import amounts, is_text, unnamed
from fractile.tables.frames import pick, respelt
from fractile.tables.sql.operands import Operands
from fractile.tables.sql.tokens import QUOTED, Unclear, name_in_sql, refuse_queries, tokenize
from fractile.tables.sql.translate import translate
from fractile.tables.times import on_the_local_clock

_ACROSS_ROWS = re.compile(r"\bover\b|\b(avg|sum|min|max|count|first|last|median|std\w*|var\w*)\s*\(", re.IGNORECASE)
_HINTS = {
    r"(?i)\blog\s*\(": "For a logarithm write ln(x), log10(x) or log(x, base).",
    r"(?i)\b(max|min)\s*\(": "For the larger or smaller of two values write greatest(a, b) or least(a, b).",
    r"=[<>]": "Write >= or <=, with the equals sign last.",
    r"(?<![\w.])[\d.]+ ?(?!(?i:and|or|then|else|end|when|as|for)\b)[^\W\d]": "To multiply write 2 * x.",
}
"""For spellings from other languages."""
# An expression is tried on this many rows alone, and on those with its least and greatest value.
_TRIED_ROWS = 6
# Vectorised and scalar code may round a function differently.
_ROUNDING = 1e-9
# An expression is computed for this many rows at a time, since their labels are spelt out for it.
_SLICE_ROWS = 1_000_000
_SHOWN_CHARACTERS = 200
# A column to the power of a number, as `price^2` or `price**2`, which SQL lacks. Quoted text is passed over.
_POWER = re.compile(r"""(?<![\w.])([^\W\d]\w*|"[^"]*")\s*(?:\^|\*\*)\s*(-?\d+(?:\.\d+)?)(?![\w.])|""" + QUOTED.pattern)


def _shown(text: str) -> str:
    return f'"{text}"' if len(text) <= _SHOWN_CHARACTERS else f'"{text[:_SHOWN_CHARACTERS]} ..."'


@contextmanager
def _naming(text: str) -> Iterator[None]:
    try:
        yield
    except Unclear as error:
        raise ValueError(f"The expression {_shown(text)} {error}") from None
    except RecursionError:
        raise ValueError(f"The expression {_shown(text)} is nested too deeply. Use fewer brackets.") from None


@lru_cache(maxsize=256)
def columns_in(text: str) -> tuple[str, ...]:
    """The names that an expression refers to, as it spells them."""
    with _naming(text):
        return tuple(dict.fromkeys(pl.sql_expr(translate(tokenize(text), Operands({}))).meta.root_names()))


def mentioned_columns(texts: Sequence[str]) -> list[str]:
    """The names that terms may refer to: each as it stands, and those within it as an expression."""
    names = list(texts)
    for text in texts:
        with suppress(ValueError, pl.exceptions.PolarsError):
            names += [] if text.isidentifier() else [name for name in columns_in(text) if name != text]
    return names


def columns_behind(values: Sequence[str], columns: Sequence[str]) -> list[str]:
    """Those of the columns that these names or expressions need, as they spell them. A name is tried first."""
    known = set(map(plain_name, columns))
    needed = [name for text in values for name in ([text] if plain_name(text) in known else mentioned_columns([text]))]
    return list(dict.fromkeys(name for name in needed if plain_name(name) in known))


def written_name(name: str) -> str:
    """A column's name as it is written in an expression: in double quotes only if it needs them."""
    name = " ".join(name.split())
    with suppress(ValueError, pl.exceptions.PolarsError):
        if columns_in(f"{name} = 0") == (name,):
            return name
    return name_in_sql(name)


def evaluate(text: str, frame: pl.DataFrame, *, as_fractions: bool = True, check: bool = True) -> pl.Series:
    """Compute an expression for each row. With `as_fractions`, whole numbers are widened, so as not to overflow.

    Unless `check` is off, as for a term that has been fitted, one that looks beyond its row is refused.
    """
    operands = Operands({column.name: column for column in _inputs(text, frame)})
    if check and _ACROSS_ROWS.search(QUOTED.sub(" ", text)):
        raise _looks_beyond_its_row(text)
    with _naming(text):
        expression = pl.sql_expr(translate(tokenize(text), operands))
    inputs = pl.DataFrame([operands.columns[name] for name in dict.fromkeys(expression.meta.root_names())])
    parts = [_computed(text, expression, part, as_fractions) for part in inputs.iter_slices(_SLICE_ROWS)]
    values = pl.concat(parts or [_computed(text, expression, inputs, as_fractions)])
    if check and (len(values) != len(frame) or not _is_by_row(text, expression, inputs, values, as_fractions)):
        raise _looks_beyond_its_row(text)
    return values.alias(text)


def rows_where(condition: str, frame: pl.DataFrame) -> pl.Series:
    """For each row, whether the condition is true; null if that rests on an empty number or date."""
    spelt = respelt(frame, [condition])
    values = unnamed(spelt[condition] if condition in spelt.columns else evaluate(condition, frame))
    if values.dtype != pl.Boolean and not (
        values.dtype.is_numeric() and values.drop_nulls().cast(pl.Float64).is_in([0.0, 1.0]).all()
    ):
        raise ValueError(f'{_shown(condition)} is not true or false for each row. Write a condition, such as "x > 0".')
    return values.cast(pl.Boolean)


def _looks_beyond_its_row(text: str) -> ValueError:
    return ValueError(f"The term {_shown(text)} depends on other rows, or on none. Add it as a column, or use lags.")


def _inputs(text: str, frame: pl.DataFrame) -> list[pl.Series]:
    """The columns that the text names, without NaN, and with times on the shop's own clock."""
    try:
        names = columns_in(text)
    except (ValueError, pl.exceptions.PolarsError) as error:
        raise _unreadable(text, frame.columns, error) from None
    if not names:
        raise _looks_beyond_its_row(text)
    inputs = []
    for name in names:
        if name not in (spelt := respelt(frame, [name])).columns:
            raise _lacking(name, text, frame.columns)
        column = unnamed(spelt[name])
        column = column if re.search(r"(?i)at\s+time\s+zone", text) else on_the_local_clock(column)
        column = amounts(column) if column.dtype == pl.Float32 else column
        inputs.append((column.fill_nan(None) if column.dtype.is_float() else column).alias(name))
    return inputs


def _about_quotes(text: str, columns: Sequence[str]) -> str:
    bare = plain_name(QUOTED.sub(" ", text))
    odd = [name for name in columns if plain_name(name) in bare and written_name(name).startswith('"')]
    return f" The name {written_name(max(odd, key=len))} needs its double quotes." if odd else ""


def _unreadable(text: str, columns: Sequence[str], error: Exception) -> ValueError:
    hints = "".join(f" {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, QUOTED.sub(" ", text)))
    if isinstance(error, ValueError):
        return ValueError(f"{error}{_about_quotes(text, columns)}")
    if hints := _about_quotes(text, columns) or hints:
        return ValueError(f"The term {_shown(text)} is not a column or a SQL expression.{hints}")
    return ValueError(f"{unknown_column(_shown(text)[1:-1], columns)} Nor is it a SQL expression.")


def _lacking(name: str, text: str, columns: Sequence[str]) -> ValueError:
    if plain_name(name) == plain_name(text):
        return unknown_column(text, columns)
    hint = _about_quotes(text, columns)
    if not hint and re.search(rf'(=|<>|,|\bin\s*\(|\blike)\s*"?{re.escape(name)}', text, re.IGNORECASE):
        hint = f" If it is a label, write it in single quotes: '{name}'."
    elif not hint and " " in name and plain_name(name.split()[0]) in map(plain_name, columns):
        hint = f' A word seems to be left over after "{name.split()[0]}".'
    return ValueError(f"{unknown_column(name, columns, f' for the term {_shown(text)}')}{hint}")


def _computed(text: str, expression: pl.Expr, inputs: pl.DataFrame, as_fractions: bool) -> pl.Series:
    """A condition on an empty label is decided as if the label were text of no length."""
    inputs = inputs.with_columns(*(one.cast(pl.String) for one in inputs if is_text(one)))
    values = _selected(text, expression, inputs, as_fractions)
    blanks = [unnamed(one).fill_null("").alias(one.name) for one in inputs if is_text(one) and one.has_nulls()]
    if values.dtype == pl.Boolean and blanks and values.has_nulls():
        return values.fill_null(_selected(text, expression, inputs.with_columns(*blanks), as_fractions))
    return values


def _selected(text: str, expression: pl.Expr, inputs: pl.DataFrame, as_fractions: bool) -> pl.Series:
    whole = [column.name for column in inputs if column.dtype.is_integer() and as_fractions]
    flags = [column.name for column in inputs if column.dtype == pl.Boolean]
    # A flag must be a number to multiply, but not to go with AND; some functions want whole numbers.
    for widened in (whole, whole + flags, []):
        try:
            return unnamed(inputs.cast(dict.fromkeys(widened, pl.Float64)).select(expression).to_series())
        except pl.exceptions.PolarsError as error:
            reason = str(error).splitlines()[0]
    raise ValueError(f"The term {_shown(text)} cannot be computed: {reason}")


def _is_by_row(text: str, expression: pl.Expr, inputs: pl.DataFrame, values: pl.Series, as_fractions: bool) -> bool:
    """Whether rows have the same value alone as among the others. SQL has more aggregates than a list could catch."""
    if not re.search(r'(?<![\w"])(?!(?i:in|and|or|not|when|then|else)\b)[\w"]+\s*\(', text) or not len(values):
        return True  # Only a function can look at other rows.
    rows = set(range(0, len(inputs), len(inputs) // _TRIED_ROWS + 1))
    if values.dtype.is_numeric() or values.dtype == pl.Boolean or is_text(values):
        rows |= {row for row in (values.arg_min(), values.arg_max()) if row is not None}
    tried = sorted(rows)
    alone = [_computed(text, expression, inputs[row], as_fractions) for row in tried]
    if values.dtype.is_float():
        expected, found = values[tried].to_numpy(), pl.concat(alone).to_numpy()
        return np.allclose(found, expected, rtol=_ROUNDING, atol=0, equal_nan=True)
    return values[tried].equals(pl.concat(alone))


def plain_sql(text: str) -> pl.Expr:
    """The text as polars alone reads it, but for powers. Older saved models were fitted to their terms so."""
    with _naming(text):
        refuse_queries(text)
    return pl.sql_expr(_POWER.sub(lambda match: f"pow({match[1]}, {match[2]})" if match[1] else match[0], text))


def evaluate_plain_sql(text: str, frame: pl.DataFrame, *, as_fractions: bool) -> pl.Series:
    """Compute `plain_sql` for each row."""
    expression = plain_sql(text)
    return _selected(text, expression, pick(frame, expression.meta.root_names()), as_fractions).alias(text)
