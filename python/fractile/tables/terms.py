"""Terms, which are columns or SQL expressions, as the columns of a matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import polars as pl

from fractile._checks import MAX_EXPANDED_CELLS, MAX_EXPANDED_COLUMNS, MISTAKEN_SHARE
from fractile._types import Floats
from fractile.tables import expressions
from fractile.tables.columns import is_text, numbers, stray_text, unnamed
from fractile.tables.labels import as_labels, spelt_as


@dataclass(frozen=True)
class Term:
    """A number for each row, or a category, which takes one indicator column for each of its labels."""

    text: str
    is_sql: bool
    categories: list[str] | None

    @classmethod
    def read(cls, text: str, frame: pl.DataFrame, *, categorical: bool) -> Self:
        """Check a term against the rows that will be fitted, and list its categories."""
        term = cls(text, text not in frame.columns, [] if categorical else None)
        if term.is_sql:
            expressions.check_expression(text, frame)
        values = term.values(frame)
        if not categorical:
            if not is_text(values):
                return term
            if _is_nearly_all_numbers(values):
                # The odd cells are either refused, or are such as "inf", which counts as missing.
                numbers(values)
                return term
        return replace(term, categories=as_labels(values).drop_nulls().unique().sort().to_list())

    @cached_property
    def sources(self) -> list[str]:
        """The frame's columns that it is made from."""
        return expressions.columns_in(self.text) if self.is_sql else [self.text]

    @property
    def names(self) -> list[str]:
        """Of its columns in the matrix."""
        return [self.text] if self.categories is None else [f"{self.text}={label}" for label in self.categories]

    def values(self, frame: pl.DataFrame) -> pl.Series:
        if self.is_sql:
            return expressions.evaluate(self.text, frame, as_fractions=self.categories is None)
        return frame[self.text]

    def column(self, frame: pl.DataFrame) -> pl.Series:
        """For the rows that it was read from: numbers, or codes in the order of the categories. It has no name."""
        values = self.values(frame)
        return unnamed(numbers(values)) if self.categories is None else as_labels(values).cast(pl.Enum(self.categories))

    def matrix(self, frame: pl.DataFrame) -> Floats:
        """NaN where the value is missing. A label that is not among the categories has no indicator set."""
        values = self.values(frame)
        if self.categories is None:
            return numbers(values).to_numpy()[:, None]
        labels = spelt_as(as_labels(values), pl.Series(self.categories, dtype=pl.String))
        codes = labels.replace_strict(self.categories, list(range(len(self.categories))), default=-1).fill_null(-1)
        indicators = codes.to_numpy()[:, None] == np.arange(len(self.categories))
        return np.where(labels.is_null().to_numpy()[:, None], np.nan, indicators)


def refuse_text_among_numbers(column: pl.Series) -> None:
    """If a column of text is nearly all numbers, name the first cell that is not."""
    if _is_nearly_all_numbers(column):
        numbers(column)


def _is_nearly_all_numbers(column: pl.Series) -> bool:
    return is_text(column) and 0 < stray_text(column).sum() < MISTAKEN_SHARE * (len(column) - column.null_count())


@dataclass(frozen=True)
class Terms:
    """Several terms, side by side in one matrix."""

    terms: list[Term]

    @cached_property
    def names(self) -> list[str]:
        return [name for term in self.terms for name in term.names]

    @cached_property
    def sources(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.terms for name in term.sources))

    @cached_property
    def spans(self) -> list[slice]:
        """Each term's columns."""
        ends = np.cumsum([len(term.names) for term in self.terms]).tolist()
        return [slice(end - len(term.names), end) for term, end in zip(self.terms, ends, strict=True)]

    def by_column(self, values: Sequence[Any]) -> Any:
        """A value for each term, repeated over its columns."""
        return np.repeat(values, [len(term.names) for term in self.terms])

    def check_size(self, rows: int) -> None:
        width = len(self.names)
        if width > MAX_EXPANDED_COLUMNS or rows * width > MAX_EXPANDED_CELLS:
            widest = max(self.terms, key=lambda term: len(term.names))
            raise ValueError(
                f"The terms expand to {width:,} columns of {rows:,} rows; the limits are {MAX_EXPANDED_COLUMNS:,} "
                f'columns and {MAX_EXPANDED_CELLS:,} cells. "{widest.text}" has {len(widest.names):,}. Leave it out, '
                "or group by it."
            )

    def matrix(self, frame: pl.DataFrame) -> Floats:
        out = np.empty((len(frame), len(self.names)))
        for term, span in zip(self.terms, self.spans, strict=True):
            out[:, span] = term.matrix(frame)
        return out
