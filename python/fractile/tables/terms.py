"""Terms, which are columns or SQL expressions, as the columns of a matrix."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import polars as pl

from fractile._checks import MAX_EXPANDED_CELLS, MAX_EXPANDED_COLUMNS, MISTAKEN_SHARE
from fractile._types import Floats
from fractile.tables import expressions
from fractile.tables.columns import is_text, numbers, stray_text, unnamed
from fractile.tables.labels import BLANK, as_labels, spelt_as
from fractile.tables.special_days import with_ordinary_days

# Each matrix of so many cells takes 8 GB.
MAX_GROUP_CELLS = 1_000_000_000


@dataclass(frozen=True)
class Term:
    """A number for each row, or a category, which takes one indicator column for each of its labels."""

    text: str
    is_sql: bool
    categories: list[str] | None
    is_checked: bool = True
    """False in a model that was saved before expressions were checked, and so was fitted to polars' own reading."""
    special_days: tuple[str, ...] = ()
    """Those of its columns that are blank on ordinary days. In the others, a blank is a missing value."""

    @classmethod
    def read(cls, text: str, frame: pl.DataFrame, *, categorical: bool, special_days: Collection[str] = ()) -> Self:
        """Check a term against the rows that will be fitted, and list its categories."""
        term = cls(text, text not in frame.columns, [] if categorical else None)
        values = expressions.evaluate(text, frame, as_fractions=not categorical) if term.is_sql else frame[text]
        if special := tuple(name for name in term.sources if name in special_days):
            filled = (with_blanks := replace(term, special_days=special)).values(frame)
            # A zero is of no use to a term such as ln(x).
            if not filled.dtype.is_float() or unnamed(filled).is_finite().all():
                term, values = with_blanks, filled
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
        if self.is_sql and not self.is_checked:
            return list(dict.fromkeys(expressions.plain_sql(self.text).meta.root_names()))
        return list(expressions.columns_in(self.text)) if self.is_sql else [self.text]

    @property
    def names(self) -> list[str]:
        """Of its columns in the matrix."""
        return [self.text] if self.categories is None else [f"{self.text}={label}" for label in self.categories]

    def values(self, frame: pl.DataFrame) -> pl.Series:
        if not self.special_days:
            return self._computed(frame)
        # An expression may ask for the blanks itself, as `event is null` does.
        if self.is_sql and not (values := self._computed(frame)).has_nulls():
            return values
        ordinary = self._computed(frame.with_columns(*(with_ordinary_days(frame[name]) for name in self.special_days)))
        return unnamed(values).fill_null(unnamed(ordinary)).alias(self.text) if self.is_sql else ordinary

    def _computed(self, frame: pl.DataFrame) -> pl.Series:
        if not self.is_sql:
            return frame[self.text]
        if self.is_checked:
            return expressions.evaluate(self.text, frame, as_fractions=self.categories is None, check=False)
        return expressions.evaluate_plain_sql(self.text, frame, as_fractions=self.categories is None)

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
        if self.special_days and BLANK in self.categories and not is_text(values):
            labels = labels.replace("0", BLANK)  # A column without any text is read as numbers.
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
    def special_days(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.terms for name in term.special_days))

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

    def check_groups(self, groups: int) -> None:
        """A fit holds, for each group, several matrices with a cell for each pair of columns."""
        if groups * len(self.names) ** 2 > MAX_GROUP_CELLS:
            widest = max(self.terms, key=lambda term: len(term.names))
            raise ValueError(
                f"The terms expand to {len(self.names):,} columns for each of {groups:,} groups; the limit for the "
                f'groups times the square of the columns is {MAX_GROUP_CELLS:,}. "{widest.text}" has '
                f"{len(widest.names):,}. Leave it out, or fit the groups in parts."
            )

    def matrix(self, frame: pl.DataFrame) -> Floats:
        out = np.empty((len(frame), len(self.names)))
        for term, span in zip(self.terms, self.spans, strict=True):
            out[:, span] = term.matrix(frame)
        return out
