"""The columns that an expression works on, and its comparisons as a person would make them."""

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
from fractile.tables.columns import is_text, numbers, stray_text, unnamed
from fractile.tables.labels import plain_label
from fractile.tables.sql.tokens import Token, Unclear, name_in_sql, text_in_sql
from fractile.tables.times import times

_ISO_TIME = re.compile(r"\d{4}(-\d\d(-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?)?)?")
_OF_SPAN = {
    "=": "({x} >= {start} and {x} < {end})",
    "<": "{x} < {start}",
    "<=": "{x} < {end}",
    ">": "{x} >= {end}",
    ">=": "{x} >= {start}",
}
"""How a time compares with a span such as a whole day."""


@dataclass
class Operands:
    """An operand is given as SQL. `columns` grows by those that are derived, such as labels in small letters."""

    columns: dict[str, pl.Series]
    _derived: dict[tuple[str, str], str] = field(default_factory=dict)
    _types: dict[str, pl.DataType] = field(default_factory=dict)

    def type_of(self, operand: str) -> pl.DataType:
        """`pl.Null` if it is not known, as when the expression is only searched for its columns' names."""
        if operand not in self._types:
            self._types[operand] = pl.Null()
            with suppress(KeyError, pl.exceptions.PolarsError):
                if self.columns:
                    self._types[operand] = self._values(operand, rows=0).dtype
        return self._types[operand]

    def holds_text(self, operand: str) -> bool:
        return self.type_of(operand) in (pl.String, pl.Categorical, pl.Enum)

    def _values(self, operand: str, rows: int | None = None) -> pl.Series:
        expression = pl.sql_expr(operand)
        inputs = [self.columns[name].slice(0, rows) for name in dict.fromkeys(expression.meta.root_names())]
        if expression.meta.is_column():
            return inputs[0]
        frame = pl.DataFrame([one.cast(pl.String) if is_text(one) else one for one in inputs])
        return frame.with_columns(expression.alias(operand))[operand]

    def _derive(self, operand: str, convert: Callable[[pl.Series], pl.Series]) -> str:
        """The SQL for a new column with the operand's values, converted."""
        if (key := (operand, convert.__name__)) not in self._derived:
            name = f"__derived{len(self._derived)}"
            self.columns[name] = unnamed(convert(self._values(operand))).alias(name)
            self._derived[key] = name_in_sql(name)
        return self._derived[key]

    def as_number(self, operand: str) -> str:
        """For arithmetic on a key that was kept as text."""
        return self._derive(operand, _numbers_in) if self.holds_text(operand) else operand

    def compare(self, left: str, operator: str, right: str) -> str:
        """Compare two operands that both vary from row to row."""
        if operator in ("=", "!=") and self.holds_text(left) and self.holds_text(right):
            left, right = (self._derive(one, _plain_labels) for one in (left, right))
        elif self.type_of(left).is_numeric() or self.type_of(right).is_numeric():
            if self.type_of(left).is_temporal() or self.type_of(right).is_temporal():
                raise _date_against_number()
            left, right = self.as_number(left), self.as_number(right)
        return f"{self._without_nan(left)} {operator} {self._without_nan(right)}"

    def compare_with_values(self, operand: str, operator: str, values: Sequence[Token]) -> str:
        """Compare an operand with a written value. With the operator `=` there may be several, and any may match."""
        if operator == "!=":
            return f"(not {self.compare_with_values(operand, '=', values)})"
        if len({value.kind for value in values}) > 1:
            kinds = [[value for value in values if value.kind == kind] for kind in ("number", "text")]
            return balanced([self.compare_with_values(operand, operator, own) for own in kinds], "or")
        kind, texts = self.type_of(operand), pl.Series([value.value for value in values])
        are_words = values[0].kind == "text"
        # In `shift = '06:00'` on a column of text, the value is a label and not a time.
        are_labels = operator == "=" and all(value.is_quoted for value in values) and self.holds_text(operand)
        may_be_times = are_words and not are_labels
        if kind == pl.Null:
            return _listed(operand, operator, [_in_sql(value) for value in values])
        if may_be_times and (clocks := parse_clocks(texts)).count() == len(values):
            written = clocks.cast(pl.Int64).cast(pl.String).to_list()
            return _listed(self._derive(operand, _microseconds_of_day), operator, written)
        if kind in (pl.Date, pl.Datetime):
            if not are_words:
                raise _date_against_number()
            return _compared_in_time(operand, operator, texts)
        if kind == pl.Duration and not are_words:
            return _listed(self._derive(operand, _days_in), operator, texts.to_list())
        # A long code has more digits than a number keeps, and a column without any value is of any type.
        is_code = operator == "=" and texts.str.contains(r"^\d{16}\d*$").any()
        if is_code or (are_words and kind.is_numeric() and not self._values(operand).count()):
            return self._compare_as_labels(operand, operator, texts)
        if may_be_times and looks_like_date(texts).all():
            return _compared_in_time(self._derive(operand, _dates_in), operator, texts)
        if not self.holds_text(operand):
            return _listed(self._without_nan(operand), operator, [_as_number(value, operand) for value in values])
        if operator != "=":
            return _listed(operand if are_words else self.as_number(operand), operator, [_in_sql(values[0])])
        if are_words:
            return self._compare_as_labels(operand, operator, texts)
        return f"coalesce({_listed(self._derive(operand, _any_numbers_in), operator, texts.to_list())}, false)"

    def _compare_as_labels(self, operand: str, operator: str, texts: pl.Series) -> str:
        labels = [text_in_sql(plain_label(text)) for text in texts]
        return _listed(self._derive(operand, _plain_labels), operator, labels)

    def _without_nan(self, operand: str) -> str:
        """polars orders NaN above all numbers. The columns have none, but 0 / 0 makes one."""
        is_column = re.fullmatch(r'\w+|"[^"]*"', operand)
        return operand if is_column or not self.type_of(operand).is_float() else f"nullif({operand}, 'NaN'::double)"


def _in_sql(value: Token) -> str:
    return text_in_sql(value.value) if value.kind == "text" else value.value


def _listed(operand: str, operator: str, values: list[str]) -> str:
    return f"({operand} {operator} {values[0]})" if len(values) == 1 else f"({operand} in ({', '.join(values)}))"


def _as_number(value: Token, operand: str) -> str:
    """The reader has turned a file's yes and no into 1 and 0."""
    if value.kind == "number":
        return value.value
    if (word := value.value.strip().lower()) in FLAG_WORDS:
        return str(FLAG_WORDS[word])
    if not re.fullmatch(r"-?\d+(\.\d+)?", word):
        raise Unclear(f"compares {operand}, which holds numbers, with the text '{value.value}'. Write a number.")
    return word


def _date_against_number() -> Unclear:
    return Unclear("compares a date with a number. Write the date in quotes, as '2025-03-01', '2025-03' or '2025'.")


def _compared_in_time(operand: str, operator: str, texts: pl.Series) -> str:
    """A time is compared as finely as the other side is written, so `time <= '2025-03-01'` keeps all that day."""
    starts = [_start_of(text) for text in texts]
    if len(starts) > 1 and all(start.dtype == np.dtype("datetime64[D]") for start in starts):
        return _listed(f"cast({operand} as date)", operator, [f"date '{start}'" for start in starts])
    spans = [[f"timestamp '{edge.astype('datetime64[us]')}'" for edge in (start, start + 1)] for start in starts]
    return balanced([_OF_SPAN[operator].format(x=operand, start=start, end=end) for start, end in spans], "or")


def date_in_sql(text: str) -> str:
    """For a date that takes part in arithmetic, as in `day - 2025-03-01`."""
    start = _start_of(text)
    return f"timestamp '{start.astype('datetime64[us]')}'" if ":" in text else f"date '{start}'"


def _start_of(text: str) -> np.datetime64:
    """Its unit is the finest that is written."""
    with suppress(ValueError):
        if _ISO_TIME.fullmatch(text := text.strip()):
            return np.datetime64(text)
        if (dates := parse_dates(pl.Series([text]), None, "")) is not None:
            if isinstance(dates[0], datetime.datetime):
                return np.datetime64(dates[0], "s" if text.count(":") > 1 else "m")
            has_day = len(re.findall(r"\w+", in_plain_words([text])[0] or "")) > 2
            return np.datetime64(dates[0], "D" if has_day else "M")
    raise Unclear(f"has '{text}', which is not a date with one reading. Write the year first, as in '2025-03-01'.")


def balanced(parts: Sequence[str], operator: str) -> str:
    """The parts joined in halves, since polars takes cubic time to read a long chain."""
    if len(parts) == 1:
        return f"({parts[0]})"
    half = len(parts) // 2
    return f"({balanced(parts[:half], operator)} {operator} {balanced(parts[half:], operator)})"


def _by_label(labels: pl.Series, convert: Callable[[pl.Series], pl.Series]) -> pl.Series:
    """Convert each distinct label once."""
    labels = unnamed(labels)
    distinct = labels.unique()
    values = convert(distinct.cast(pl.String))
    return labels.replace_strict(distinct, values, return_dtype=values.dtype) if len(labels) else values


def _plain_labels(labels: pl.Series) -> pl.Series:
    return _by_label(labels, lambda cells: pl.Series([plain_label(cell or "") for cell in cells], dtype=pl.Categorical))


def _any_numbers_in(labels: pl.Series) -> pl.Series:
    """Null for a label that is neither a number nor a yes or no."""
    digits = {word: str(number) for word, number in FLAG_WORDS.items()}
    return _by_label(
        labels,
        lambda cells: cells.str.strip_chars().str.to_lowercase().replace(digits).cast(pl.Float64, strict=False),
    ).fill_nan(None)


def _numbers_in(labels: pl.Series) -> pl.Series:
    """As `_any_numbers_in`, but labels without any number, or with numbers in another spelling, are refused."""
    values = _any_numbers_in(labels)
    unread = unnamed(labels).filter(values.is_null()).drop_nulls()
    return numbers(labels) if len(unread) and not (values.count() and stray_text(unread).all()) else values


def _dates_in(column: pl.Series) -> pl.Series:
    if not (dates := times(column)).dtype.is_temporal():
        raise Unclear(f'compares a date with "{column.name}", which holds numbers.')
    return dates


def _days_in(durations: pl.Series) -> pl.Series:
    return unnamed(durations).dt.total_seconds() / datetime.timedelta(days=1).total_seconds()


def _microseconds_of_day(column: pl.Series) -> pl.Series:
    name, column = column.name, unnamed(column)
    column = column.dt.time() if column.dtype == pl.Datetime else column
    if column.dtype in (pl.Time, pl.Duration):
        return column.cast(pl.Duration("us")).cast(pl.Int64)
    if not is_text(column) or (clocks := parse_clocks(column)).count() < column.count():
        raise Unclear(f'compares a time of day with "{name}", which holds something else.')
    return clocks.cast(pl.Int64)
