"""Terms, which are columns or SQL expressions, as the columns of a matrix."""

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from fractile._checks import unknown_column
from fractile._types import Flags, Floats
from fractile.files.columns import as_text, is_text, numbers, require_columns, stray_text

MAX_COLUMNS = 1_000
MAX_CELLS = 500_000_000

_QUOTED = re.compile(r"""'[^']*'|"[^"]*\"""")
_QUERY = re.compile(r"select\b|\b(table|values)\b|\bread_\w+\s*\(|--|/\*|[;`$\\]", re.IGNORECASE)
_FILE = re.compile(r"select\b.*\bfrom\b|read_\w+\W*\(", re.IGNORECASE | re.DOTALL)
_ACROSS_ROWS = re.compile(r"\bover\b|\b(avg|sum|min|max|count|first|last|median|std\w*|var\w*)\s*\(", re.IGNORECASE)


def _sql(text: str) -> pl.Expr:
    # polars would run a subquery, and a subquery can name any file.
    if _QUERY.search(_QUOTED.sub(" ", text)) or _FILE.search(text):
        raise ValueError(f'The term "{text}" is not a plain expression. A term may only combine columns of its row.')
    return pl.sql_expr(text)


def mentioned_columns(texts: list[str]) -> list[str]:
    """The names that terms may refer to: each as it stands, and those within it as SQL."""
    names = list(texts)
    for text in texts:
        with suppress(ValueError, pl.exceptions.PolarsError):
            names += [] if text.isidentifier() else _sql(text).meta.root_names()
    return names


@dataclass(frozen=True)
class Term:
    text: str
    is_sql: bool
    categories: list[str] | None
    in_mean: bool
    in_spread: bool
    log_offset: float | None = None
    """In the multiplicative form the term is `ln(value + log_offset * typical demand)`; None keeps it as it is."""

    @cached_property
    def expression(self) -> pl.Expr:
        return _sql(self.text) if self.is_sql else pl.col(self.text)

    @cached_property
    def sources(self) -> list[str]:
        return list(dict.fromkeys(self.expression.meta.root_names())) if self.is_sql else [self.text]

    @property
    def names(self) -> list[str]:
        return [self.text] if self.categories is None else [f"{self.text}={label}" for label in self.categories]

    def values(self, frame: pl.DataFrame) -> pl.Series:
        if not self.is_sql:
            return frame[self.text]
        # Whole numbers would divide without a remainder, and a flag would not multiply.
        kinds = {name: frame.schema[name] for name in self.sources}
        widened = [name for name, kind in kinds.items() if kind.is_integer() and self.categories is None]
        for attempt in (
            widened,
            [*widened, *(name for name, kind in kinds.items() if kind == pl.Boolean)],
            [],
        ):
            try:
                return (
                    frame.cast(dict.fromkeys(attempt, pl.Float64)).select(self.expression.alias(self.text)).to_series()
                )
            except pl.exceptions.PolarsError as error:
                reason = str(error).splitlines()[0]
        raise ValueError(f'The term "{self.text}" cannot be computed: {reason}')

    def matrix(self, frame: pl.DataFrame) -> Floats:
        """NaN where the value is missing. A category that the history lacks has no indicator set."""
        values = self.values(frame)
        if self.categories is None:
            return numbers(values).to_numpy()[:, None]
        labels = as_text(values)
        codes = labels.replace_strict(self.categories, list(range(len(self.categories))), default=-1).fill_null(-1)
        indicators = codes.to_numpy()[:, None] == np.arange(len(self.categories))
        return np.where(labels.is_null().to_numpy()[:, None], np.nan, indicators)

    @classmethod
    def read(
        cls,
        text: str,
        frame: pl.DataFrame,
        *,
        categorical: bool,
        in_mean: bool = True,
        in_spread: bool = False,
    ) -> Self:
        """Check a term against the rows that will be fitted, and list its categories."""
        term = cls(text, text not in frame.columns, [] if categorical else None, in_mean, in_spread)
        if term.is_sql:
            if re.fullmatch(r"[\w ]*", text) and not re.search(r"(?i) (and|or|is|when|between|like) ", text):
                raise unknown_column(text, frame.columns)
            try:
                sources = term.sources
            except pl.exceptions.PolarsError:
                raise ValueError(f"{unknown_column(text, frame.columns)} Nor is it a SQL expression.") from None
            require_columns(frame, sources, f' for the term "{text}"')
        values = term.values(frame)
        if term.is_sql and (len(values) != len(frame) or _ACROSS_ROWS.search(_QUOTED.sub(" ", text))):
            raise ValueError(f'The term "{text}" depends on other rows, or on none. Add it as a column, or use lags.')
        if not categorical and not is_text(values):
            return term
        if not categorical and 0 < stray_text(values).sum() < 0.1 * values.count():
            numbers(values)  # Nearly all numbers: the rest are mistakes, and this names the first.
        return cls(text, term.is_sql, as_text(values).drop_nulls().unique().sort().to_list(), in_mean, in_spread)


@dataclass(frozen=True)
class Terms:
    """The terms of a model; a demand model's first is the price."""

    terms: list[Term]

    def check_size(self, rows: int) -> None:
        width = len(self.names)
        if width > MAX_COLUMNS or rows * width > MAX_CELLS:
            widest = max(self.terms, key=lambda term: len(term.names))
            raise ValueError(
                f"The terms expand to {width:,} columns of {rows:,} rows; the limits are {MAX_COLUMNS:,} columns and "
                f'{MAX_CELLS:,} cells. "{widest.text}" has {len(widest.names):,}. Leave it out, or group by it.'
            )

    @cached_property
    def names(self) -> list[str]:
        return [name for term in self.terms for name in term.names]

    @cached_property
    def sources(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.terms for name in term.sources))

    @cached_property
    def spans(self) -> list[slice]:
        ends = np.cumsum([len(term.names) for term in self.terms]).tolist()
        return [slice(end - len(term.names), end) for term, end in zip(self.terms, ends, strict=True)]

    def by_column(self, values: list[bool]) -> Flags:
        return np.repeat(np.array(values, dtype=bool), [len(term.names) for term in self.terms])

    @cached_property
    def in_mean(self) -> Flags:
        return self.by_column([term.in_mean for term in self.terms])

    @cached_property
    def in_spread(self) -> Flags:
        return self.by_column([term.in_spread for term in self.terms])

    def matrix(self, frame: pl.DataFrame) -> Floats:
        out = np.empty((len(frame), len(self.names)))
        for term, span in zip(self.terms, self.spans, strict=True):
            out[:, span] = term.matrix(frame)
        return out

    def in_form(self, x: Floats, multiplicative: Flags, units: Floats) -> Floats:
        """`x`, with logarithms in the rows of the multiplicative form."""
        out = x.copy()
        for term, span in zip(self.terms, self.spans, strict=True):
            if term.log_offset is not None:
                values = x[:, span.start]
                logs = np.log(np.maximum(np.maximum(values, 0) + term.log_offset * units, 1e-300))
                out[:, span.start] = np.where(multiplicative, logs, values)
        return out
