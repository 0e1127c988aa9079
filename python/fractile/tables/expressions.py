"""Checking and evaluation of a user's SQL expressions: filters, drivers, costs, limits, quantities and prices.

Every such expression reaches polars through this module. An expression combines the columns of one row. It is computed
as its writer meant it, or refused with a message that gives the spelling to use.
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
from fractile.tables.sql.tokens import QUOTED, ExpressionError, name_in_sql, refuse_queries, tokenize
from fractile.tables.sql.translate import translate
from fractile.tables.times import on_the_local_clock

_ACROSS_ROWS = re.compile(r"\bover\b|\b(avg|sum|min|max|count|first|last|median|std\w*|var\w*)\s*\(", re.IGNORECASE)
_HINTS = {
    r"(?i)\blog\s*\(": "For a logarithm write ln(x), log10(x) or log(x, base).",
    r"(?i)\b(max|min)\s*\(": "For the larger or smaller of two values write greatest(a, b) or least(a, b).",
    r"=[<>]": "Write >= or <=, with the equals sign last.",
    r"(?<![\w.])[\d.]+ ?(?!(?i:and|or|then|else|end|when|as|for)\b)[^\W\d]": "To multiply write 2 * x.",
}
"""Advice for error messages, by the pattern of a spelling that comes from another programming language."""
# To check that it is row-wise, an expression is recomputed on this many single rows, and on those with its extremes.
_SPOT_CHECK_ROWS = 6
# Vectorised and scalar code may round a function differently.
_RELATIVE_TOLERANCE = 1e-9
# An expression is computed for this many rows at a time, since categorical inputs are expanded to strings for it.
_SLICE_ROWS = 1_000_000
_SHOWN_CHARACTERS = 200
# A column to the power of a number, as `price^2` or `price**2`, which SQL lacks. Quoted text is passed over.
_POWER = re.compile(r"""(?<![\w.])([^\W\d]\w*|"[^"]*")\s*(?:\^|\*\*)\s*(-?\d+(?:\.\d+)?)(?![\w.])|""" + QUOTED.pattern)


def _excerpt(text: str) -> str:
    """Return the text in double quotes for a message, truncated if it is long."""
    return f'"{text}"' if len(text) <= _SHOWN_CHARACTERS else f'"{text[:_SHOWN_CHARACTERS]} ..."'


@contextmanager
def _reporting_errors_in(text: str) -> Iterator[None]:
    """Turn an `ExpressionError` or `RecursionError` in the block into a ValueError that quotes the expression."""
    try:
        yield
    except ExpressionError as error:
        raise ValueError(f"The expression {_excerpt(text)} {error}") from None
    except RecursionError:
        raise ValueError(f"The expression {_excerpt(text)} is nested too deeply. Use fewer brackets.") from None


@lru_cache(maxsize=256)
def columns_in(text: str) -> tuple[str, ...]:
    """Return the column names that an expression refers to, as the expression spells them."""
    with _reporting_errors_in(text):
        return tuple(dict.fromkeys(pl.sql_expr(translate(tokenize(text), Operands({}))).meta.root_names()))


def mentioned_columns(texts: Sequence[str]) -> list[str]:
    """Return every column name that the texts may refer to: each text itself, then the names in it as an expression."""
    names = list(texts)
    for text in texts:
        with suppress(ValueError, pl.exceptions.PolarsError):
            names += [] if text.isidentifier() else [name for name in columns_in(text) if name != text]
    return names


def columns_behind(values: Sequence[str], columns: Sequence[str]) -> list[str]:
    """Return the names of those `columns` that are needed to compute `values`, spelt as they are in `values`.

    Each of `values` is a column's name or, failing that, a SQL expression. Names match regardless of case and spacing.
    """
    known = set(map(plain_name, columns))
    needed = [name for text in values for name in ([text] if plain_name(text) in known else mentioned_columns([text]))]
    return list(dict.fromkeys(name for name in needed if plain_name(name) in known))


def written_name(name: str) -> str:
    """Return a column's name as it is written in an expression, in double quotes only if it needs them."""
    name = " ".join(name.split())
    with suppress(ValueError, pl.exceptions.PolarsError):
        if columns_in(f"{name} = 0") == (name,):
            return name
    return name_in_sql(name)


def evaluate(text: str, frame: pl.DataFrame, *, as_fractions: bool = True, check: bool = True) -> pl.Series:
    """Compute the SQL expression `text` for each row of `frame`, and return a series that is named by that text.

    With `as_fractions`, integer columns are cast to floats first, so that they cannot overflow. With `check`, an
    expression that depends on other rows, such as `avg(x)`, raises a `ValueError`. Turn `check` off only for an
    expression that has passed it before, such as a term of a fitted model.
    """
    operands = Operands({column.name: column for column in _input_columns(text, frame)})
    if check and _ACROSS_ROWS.search(QUOTED.sub(" ", text)):
        raise _not_row_wise_error(text)
    with _reporting_errors_in(text):
        expression = pl.sql_expr(translate(tokenize(text), operands))
    inputs = pl.DataFrame([operands.columns[name] for name in dict.fromkeys(expression.meta.root_names())])
    parts = [
        _evaluate_with_blank_labels(text, expression, part, as_fractions) for part in inputs.iter_slices(_SLICE_ROWS)
    ]
    values = pl.concat(parts or [_evaluate_with_blank_labels(text, expression, inputs, as_fractions)])
    if check and (len(values) != len(frame) or not _is_row_wise(text, expression, inputs, values, as_fractions)):
        raise _not_row_wise_error(text)
    return values.alias(text)


def rows_where(condition: str, frame: pl.DataFrame) -> pl.Series:
    """Evaluate a condition to a Boolean for each row, with null where it depends on a missing number or date."""
    spelt = respelt(frame, [condition])
    values = unnamed(spelt[condition] if condition in spelt.columns else evaluate(condition, frame))
    if values.dtype != pl.Boolean and not (
        values.dtype.is_numeric() and values.drop_nulls().cast(pl.Float64).is_in([0.0, 1.0]).all()
    ):
        raise ValueError(
            f'{_excerpt(condition)} is not true or false for each row. Write a condition, such as "x > 0".'
        )
    return values.cast(pl.Boolean)


def _not_row_wise_error(text: str) -> ValueError:
    """Return the error for an expression that depends on other rows, or on no column at all."""
    return ValueError(f"The term {_excerpt(text)} depends on other rows, or on none. Add it as a column, or use lags.")


def _input_columns(text: str, frame: pl.DataFrame) -> list[pl.Series]:
    """Return the columns that an expression refers to, with null for NaN and with times in local wall-clock time."""
    try:
        names = columns_in(text)
    except (ValueError, pl.exceptions.PolarsError) as error:
        raise _syntax_error(text, frame.columns, error) from None
    if not names:
        raise _not_row_wise_error(text)
    inputs = []
    for name in names:
        if name not in (spelt := respelt(frame, [name])).columns:
            raise _unknown_column_error(name, text, frame.columns)
        column = unnamed(spelt[name])
        column = column if re.search(r"(?i)at\s+time\s+zone", text) else on_the_local_clock(column)
        column = amounts(column) if column.dtype == pl.Float32 else column
        inputs.append((column.fill_nan(None) if column.dtype.is_float() else column).alias(name))
    return inputs


def _quoting_hint(text: str, columns: Sequence[str]) -> str:
    """Return a hint if the expression has a column name without the double quotes that it needs, else ""."""
    bare = plain_name(QUOTED.sub(" ", text))
    odd = [name for name in columns if plain_name(name) in bare and written_name(name).startswith('"')]
    return f" The name {written_name(max(odd, key=len))} needs its double quotes." if odd else ""


def _syntax_error(text: str, columns: Sequence[str], error: Exception) -> ValueError:
    """Return the error for an expression that could not be parsed, with any hints on how to write it."""
    hints = "".join(f" {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, QUOTED.sub(" ", text)))
    if isinstance(error, ValueError):
        return ValueError(f"{error}{_quoting_hint(text, columns)}")
    if hints := _quoting_hint(text, columns) or hints:
        return ValueError(f"The term {_excerpt(text)} is not a column or a SQL expression.{hints}")
    return ValueError(f"{unknown_column(_excerpt(text)[1:-1], columns)} Nor is it a SQL expression.")


def _unknown_column_error(name: str, text: str, columns: Sequence[str]) -> ValueError:
    """Return the error for a `name` in the expression `text` that is not a column, with any hint at the cause."""
    if plain_name(name) == plain_name(text):
        return unknown_column(text, columns)
    hint = _quoting_hint(text, columns)
    if not hint and re.search(rf'(=|<>|,|\bin\s*\(|\blike)\s*"?{re.escape(name)}', text, re.IGNORECASE):
        hint = f" If it is a label, write it in single quotes: '{name}'."
    elif not hint and " " in name and plain_name(name.split()[0]) in map(plain_name, columns):
        hint = f' A word seems to be left over after "{name.split()[0]}".'
    return ValueError(f"{unknown_column(name, columns, f' for the term {_excerpt(text)}')}{hint}")


def _evaluate_with_blank_labels(text: str, expression: pl.Expr, inputs: pl.DataFrame, as_fractions: bool) -> pl.Series:
    """Evaluate `expression`, the parsed form of `text`, on the columns in `inputs`.

    Where a condition comes out null because a text cell is missing, it is evaluated again with '' in that cell. So
    `kind != 'void'` is true for a row without a kind. With `as_fractions`, integer columns are cast to floats.
    """
    inputs = inputs.with_columns(*(one.cast(pl.String) for one in inputs if is_text(one)))
    values = _evaluate_with_casts(text, expression, inputs, as_fractions)
    blanks = [unnamed(one).fill_null("").alias(one.name) for one in inputs if is_text(one) and one.has_nulls()]
    if values.dtype == pl.Boolean and blanks and values.has_nulls():
        return values.fill_null(_evaluate_with_casts(text, expression, inputs.with_columns(*blanks), as_fractions))
    return values


def _evaluate_with_casts(text: str, expression: pl.Expr, inputs: pl.DataFrame, as_fractions: bool) -> pl.Series:
    """Evaluate a parsed expression, retrying with other casts of integer and Boolean inputs. Raise if all fail."""
    whole = [column.name for column in inputs if column.dtype.is_integer() and as_fractions]
    flags = [column.name for column in inputs if column.dtype == pl.Boolean]
    # A flag must be a number to multiply, but not to go with AND; some functions want whole numbers.
    for widened in (whole, whole + flags, []):
        try:
            return unnamed(inputs.cast(dict.fromkeys(widened, pl.Float64)).select(expression).to_series())
        except pl.exceptions.PolarsError as error:
            reason = str(error).splitlines()[0]
    raise ValueError(f"The term {_excerpt(text)} cannot be computed: {reason}")


def _is_row_wise(text: str, expression: pl.Expr, inputs: pl.DataFrame, values: pl.Series, as_fractions: bool) -> bool:
    """Return whether a few sample rows, each evaluated alone, give the same `values` as within the whole frame.

    This detects aggregate functions, of which SQL has more than a list could catch.
    """
    if not re.search(r'(?<![\w"])(?!(?i:in|and|or|not|when|then|else)\b)[\w"]+\s*\(', text) or not len(values):
        return True  # Only a function can look at other rows.
    rows = set(range(0, len(inputs), len(inputs) // _SPOT_CHECK_ROWS + 1))
    if values.dtype.is_numeric() or values.dtype == pl.Boolean or is_text(values):
        rows |= {row for row in (values.arg_min(), values.arg_max()) if row is not None}
    tried = sorted(rows)
    alone = [_evaluate_with_blank_labels(text, expression, inputs[row], as_fractions) for row in tried]
    if values.dtype.is_float():
        expected, found = values[tried].to_numpy(), pl.concat(alone).to_numpy()
        return np.allclose(found, expected, rtol=_RELATIVE_TOLERANCE, atol=0, equal_nan=True)
    return values[tried].equals(pl.concat(alone))


def parse_legacy_sql(text: str) -> pl.Expr:
    """Parse an expression with polars alone, adding only powers. Older saved models were fitted with this reading."""
    with _reporting_errors_in(text):
        refuse_queries(text)
    return pl.sql_expr(_POWER.sub(lambda match: f"pow({match[1]}, {match[2]})" if match[1] else match[0], text))


def evaluate_legacy_sql(text: str, frame: pl.DataFrame, *, as_fractions: bool) -> pl.Series:
    """Compute an expression of an older saved model for each row, as `parse_legacy_sql` reads it."""
    expression = parse_legacy_sql(text)
    return _evaluate_with_casts(text, expression, pick(frame, expression.meta.root_names()), as_fractions).alias(text)
