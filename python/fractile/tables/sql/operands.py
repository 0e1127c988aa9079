"""The columns that an expression works on, and SQL for comparisons that take each operand's type into account."""

import datetime
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from fractile.files.cells import FLAG_WORDS
from fractile.files.date_words import in_plain_words
from fractile.files.dates import looks_like_date, parse_clocks, parse_dates
from fractile.tables.columns import is_text, non_numeric_mask, numbers, unnamed
from fractile.tables.labels import normalise_label
from fractile.tables.sql.tokens import ExpressionError, Token, name_in_sql, text_in_sql
from fractile.tables.times import times

_ISO_TIME = re.compile(r"\d{4}(-\d\d(-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?)?)?")
_SPAN_COMPARISONS = {
    "=": "({x} >= {start} and {x} < {end})",
    "<": "{x} < {start}",
    "<=": "{x} < {end}",
    ">": "{x} >= {end}",
    ">=": "{x} >= {start}",
}
"""For each operator, the SQL that compares a time `x` with a span such as a whole day."""


@dataclass
class Operands:
    """The input columns of an expression, with methods that write SQL to compare or convert its operands.

    Each operand is given as SQL text. Derived columns, such as labels in lower case, are added to `columns`.
    """

    columns: dict[str, pl.Series]
    _derived: dict[tuple[str, str], str] = field(default_factory=dict)
    _types: dict[str, pl.DataType] = field(default_factory=dict)

    def type_of(self, operand: str) -> pl.DataType:
        """Return an operand's dtype, or `pl.Null` if unknown, as when an expression is parsed only for its names."""
        if operand not in self._types:
            self._types[operand] = pl.Null()
            with suppress(KeyError, pl.exceptions.PolarsError):
                if self.columns:
                    self._types[operand] = self._values(operand, rows=0).dtype
        return self._types[operand]

    def holds_text(self, operand: str) -> bool:
        """Return whether the operand's dtype is String, Categorical or Enum."""
        return self.type_of(operand) in (pl.String, pl.Categorical, pl.Enum)

    def _values(self, operand: str, rows: int | None = None) -> pl.Series:
        """Evaluate an operand on the first `rows` rows of the columns, or by default on all of them."""
        expression = pl.sql_expr(operand)
        inputs = [self.columns[name].slice(0, rows) for name in dict.fromkeys(expression.meta.root_names())]
        if expression.meta.is_column():
            return inputs[0]
        frame = pl.DataFrame([one.cast(pl.String) if is_text(one) else one for one in inputs])
        return frame.with_columns(expression.alias(operand))[operand]

    def _derive(self, operand: str, convert: Callable[[pl.Series], pl.Series]) -> str:
        """Add a column of the operand's values passed through `convert`, unless it exists, and return its SQL name."""
        if (key := (operand, convert.__name__)) not in self._derived:
            name = f"__derived{len(self._derived)}"
            self.columns[name] = unnamed(convert(self._values(operand))).alias(name)
            self._derived[key] = name_in_sql(name)
        return self._derived[key]

    def as_number(self, operand: str) -> str:
        """Return SQL for the operand as numbers, parsing it if it is text, such as a key that is used in arithmetic."""
        return self._derive(operand, _numbers_or_raise) if self.holds_text(operand) else operand

    def compare(self, left: str, operator: str, right: str) -> str:
        """Return SQL for `left operator right`, where both sides are SQL text and `right` is not a plain literal.

        Two labels are equal regardless of case and spacing, and text that is compared with a number is parsed as
        numbers. Raise an `ExpressionError` if a date is compared with a number.
        """
        if operator in ("=", "!=") and self.holds_text(left) and self.holds_text(right):
            left, right = (self._derive(one, _normalised_categories) for one in (left, right))
        elif self.type_of(left).is_numeric() or self.type_of(right).is_numeric():
            if self.type_of(left).is_temporal() or self.type_of(right).is_temporal():
                raise _date_against_number_error()
            left, right = self.as_number(left), self.as_number(right)
        return f"{self._without_nan(left)} {operator} {self._without_nan(right)}"

    def compare_with_values(self, operand: str, operator: str, values: Sequence[Token]) -> str:
        """Return SQL that compares an operand with literal `values`, each read to suit the operand's type.

        With `=` any of several values may match, and with `!=` none may. The other operators take one value. Labels
        match regardless of case and spacing, a written date stands for its whole day, month or year, a time such as
        14:05 is compared with the time of day, and a number counts days if the operand is a duration.
        """
        if operator == "!=":
            return f"(not {self.compare_with_values(operand, '=', values)})"
        if len({value.kind for value in values}) > 1:
            kinds = [[value for value in values if value.kind == kind] for kind in ("number", "text")]
            return join_balanced([self.compare_with_values(operand, operator, own) for own in kinds], "or")
        kind, texts = self.type_of(operand), pl.Series([value.value for value in values])
        are_words = values[0].kind == "text"
        # In `shift = '06:00'` on a column of text, the value is a label and not a time.
        are_labels = operator == "=" and all(value.is_quoted for value in values) and self.holds_text(operand)
        may_be_times = are_words and not are_labels
        if kind == pl.Null:
            return _comparison_sql(operand, operator, [_literal_sql(value) for value in values])
        if may_be_times and (clocks := parse_clocks(texts)).count() == len(values):
            written = clocks.cast(pl.Int64).cast(pl.String).to_list()
            return _comparison_sql(self._derive(operand, _microseconds_of_day), operator, written)
        if kind in (pl.Date, pl.Datetime):
            if not are_words:
                raise _date_against_number_error()
            return _time_comparison_sql(operand, operator, texts)
        if kind == pl.Duration and not are_words:
            return _comparison_sql(self._derive(operand, _durations_in_days), operator, texts.to_list())
        # A long code has more digits than a number keeps, and a column without any value is of any type.
        is_code = operator == "=" and texts.str.contains(r"^\d{16}\d*$").any()
        if is_code or (are_words and kind.is_numeric() and not self._values(operand).count()):
            return self._compare_as_labels(operand, operator, texts)
        if may_be_times and looks_like_date(texts).all():
            return _time_comparison_sql(self._derive(operand, _parse_date_column), operator, texts)
        if not self.holds_text(operand):
            return _comparison_sql(
                self._without_nan(operand), operator, [_numeric_literal(value, operand) for value in values]
            )
        if operator != "=":
            return _comparison_sql(
                operand if are_words else self.as_number(operand), operator, [_literal_sql(values[0])]
            )
        if are_words:
            return self._compare_as_labels(operand, operator, texts)
        return f"coalesce({_comparison_sql(self._derive(operand, _numbers_or_null), operator, texts.to_list())}, false)"

    def _compare_as_labels(self, operand: str, operator: str, texts: pl.Series) -> str:
        """Return SQL that compares an operand with `texts` as labels, ignoring letter case and spacing."""
        labels = [text_in_sql(normalise_label(text)) for text in texts]
        return _comparison_sql(self._derive(operand, _normalised_categories), operator, labels)

    def _without_nan(self, operand: str) -> str:
        """Return SQL for the operand with null for NaN, which polars orders above all numbers.

        The input columns have no NaN, but 0 / 0 makes one.
        """
        is_column = re.fullmatch(r'\w+|"[^"]*"', operand)
        return operand if is_column or not self.type_of(operand).is_float() else f"nullif({operand}, 'NaN'::double)"


def _literal_sql(value: Token) -> str:
    """Return a number or text token as a SQL literal."""
    return text_in_sql(value.value) if value.kind == "text" else value.value


def _comparison_sql(operand: str, operator: str, values: list[str]) -> str:
    """Return the SQL `operand operator value` for one value, or `operand in (...)` for several."""
    return f"({operand} {operator} {values[0]})" if len(values) == 1 else f"({operand} in ({', '.join(values)}))"


def _numeric_literal(value: Token, operand: str) -> str:
    """Return a literal as a SQL number, to compare with a numeric operand, or raise if it is other text.

    Words such as yes and no become 1 and 0, as they do when a file is read.
    """
    if value.kind == "number":
        return value.value
    if (word := value.value.strip().lower()) in FLAG_WORDS:
        return str(FLAG_WORDS[word])
    if not re.fullmatch(r"-?\d+(\.\d+)?", word):
        raise ExpressionError(
            f"compares {operand}, which holds numbers, with the text '{value.value}'. Write a number."
        )
    return word


def _date_against_number_error() -> ExpressionError:
    """Return the error for an expression that compares a date with a number."""
    return ExpressionError(
        "compares a date with a number. Write the date in quotes, as '2025-03-01', '2025-03' or '2025'."
    )


def _time_comparison_sql(operand: str, operator: str, texts: pl.Series) -> str:
    """Return SQL that compares times with written dates at their precision: `<= '2025-03-01'` keeps all that day."""
    starts = [_parse_time_literal(text) for text in texts]
    if len(starts) > 1 and all(start.dtype == np.dtype("datetime64[D]") for start in starts):
        return _comparison_sql(f"cast({operand} as date)", operator, [f"date '{start}'" for start in starts])
    spans = [[f"timestamp '{edge.astype('datetime64[us]')}'" for edge in (start, start + 1)] for start in starts]
    return join_balanced(
        [_SPAN_COMPARISONS[operator].format(x=operand, start=start, end=end) for start, end in spans], "or"
    )


def date_in_sql(text: str) -> str:
    """Return a SQL date or timestamp literal for a date that takes part in arithmetic, as in `day - 2025-03-01`."""
    start = _parse_time_literal(text)
    return f"timestamp '{start.astype('datetime64[us]')}'" if ":" in text else f"date '{start}'"


def _parse_time_literal(text: str) -> np.datetime64:
    """Parse a written date or time to a datetime64 whose unit is the finest written. Raise if it is ambiguous."""
    with suppress(ValueError):
        if _ISO_TIME.fullmatch(text := text.strip()):
            return np.datetime64(text)
        if (dates := parse_dates(pl.Series([text]), None, "")) is not None:
            if isinstance(dates[0], datetime.datetime):
                return np.datetime64(dates[0], "s" if text.count(":") > 1 else "m")
            has_day = len(re.findall(r"\w+", in_plain_words([text])[0] or "")) > 2
            return np.datetime64(dates[0], "D" if has_day else "M")
    raise ExpressionError(
        f"has '{text}', which is not a date with one reading. Write the year first, as in '2025-03-01'."
    )


def join_balanced(parts: Sequence[str], operator: str) -> str:
    """Join SQL parts with `operator` as a balanced tree of brackets, since polars parses a long chain in cubic time."""
    if len(parts) == 1:
        return f"({parts[0]})"
    half = len(parts) // 2
    return f"({join_balanced(parts[:half], operator)} {operator} {join_balanced(parts[half:], operator)})"


def _map_distinct(labels: pl.Series, convert: Callable[[pl.Series], pl.Series]) -> pl.Series:
    """Return the converted value of every label, applying `convert` only to the distinct ones."""
    labels = unnamed(labels)
    distinct = labels.unique()
    values = convert(distinct.cast(pl.String))
    return labels.replace_strict(distinct, values, return_dtype=values.dtype) if len(labels) else values


def _normalised_categories(labels: pl.Series) -> pl.Series:
    """Return the labels as a Categorical with case and spacing normalised, and with empty text for null."""
    return _map_distinct(
        labels, lambda cells: pl.Series([normalise_label(cell or "") for cell in cells], dtype=pl.Categorical)
    )


def _numbers_or_null(labels: pl.Series) -> pl.Series:
    """Parse labels as floats, with 1 and 0 for yes and no, and null for any label that is not a number."""
    digits = {word: str(number) for word, number in FLAG_WORDS.items()}
    return _map_distinct(
        labels,
        lambda cells: cells.str.strip_chars().str.to_lowercase().replace(digits).cast(pl.Float64, strict=False),
    ).fill_nan(None)


def _numbers_or_raise(labels: pl.Series) -> pl.Series:
    """Parse labels as floats, with 1 and 0 for yes and no, and null for other words.

    Raise a `ValueError` if there are only such other words, or if a number is in an unreadable format such as "1,5".
    """
    values = _numbers_or_null(labels)
    unread = unnamed(labels).filter(values.is_null()).drop_nulls()
    return numbers(labels) if len(unread) and not (values.count() and non_numeric_mask(unread).all()) else values


def _parse_date_column(column: pl.Series) -> pl.Series:
    """Parse a column as dates or datetimes, and raise if it holds plain numbers."""
    if not (dates := times(column)).dtype.is_temporal():
        raise ExpressionError(f'compares a date with "{column.name}", which holds numbers.')
    return dates


def _durations_in_days(durations: pl.Series) -> pl.Series:
    """Convert durations to fractional numbers of days."""
    return unnamed(durations).dt.total_seconds() / datetime.timedelta(days=1).total_seconds()


def _microseconds_of_day(column: pl.Series) -> pl.Series:
    """Convert times, durations or text such as 14:05 to microseconds since midnight. Raise for any other column."""
    name, column = column.name, unnamed(column)
    column = column.dt.time() if column.dtype == pl.Datetime else column
    if column.dtype in (pl.Time, pl.Duration):
        return column.cast(pl.Duration("us")).cast(pl.Int64)
    if not is_text(column) or (clocks := parse_clocks(column)).count() < column.count():
        raise ExpressionError(f'compares a time of day with "{name}", which holds something else.')
    return clocks.cast(pl.Int64)
