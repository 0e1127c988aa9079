"""Model terms, each a column or a SQL expression, and their expansion into a design matrix."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import polars as pl

from fractile._checks import MAX_EXPANDED_CELLS, MAX_EXPANDED_COLUMNS, MISTAKEN_SHARE, is_too_large_to_expand
from fractile._types import Floats
from fractile.tables import expressions
from fractile.tables.columns import is_text, non_numeric_mask, numbers, unnamed
from fractile.tables.labels import BLANK, as_labels, match_number_spellings
from fractile.tables.special_days import fill_ordinary_days

# The limit on the groups times the square of the columns. Each array of this many cells takes 8 GB.
MAX_GROUP_CELLS = 1_000_000_000


@dataclass(frozen=True)
class Term:
    """One model term: numeric, with one design column, or categorical, with an indicator column for each label.

    `text` is a SQL expression if `is_sql`, and else a column's name. `categories` lists the labels that were seen in
    training, and is None for a numeric term.
    """

    text: str
    is_sql: bool
    categories: list[str] | None
    is_checked: bool = True
    """False in a model that was saved before expressions were checked, and so was fitted to polars' own reading."""
    special_days: tuple[str, ...] = ()
    """The source columns that are blank on ordinary days. In the other columns, a blank is a missing value."""

    @classmethod
    def read(cls, text: str, frame: pl.DataFrame, *, categorical: bool, special_days: Collection[str] = ()) -> Self:
        """Build a term from a column name or expression, check it on the training rows, and list its categories.

        Text values make a categorical term, unless nearly all are numbers, and `categorical` makes one of numbers too.
        `special_days` names the columns in which a blank means an ordinary day and not a missing value.
        """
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
                # This raises for the non-numeric cells, unless they are such as "inf", which counts as missing.
                numbers(values)
                return term
        return replace(term, categories=as_labels(values).drop_nulls().unique().sort().to_list())

    @cached_property
    def sources(self) -> list[str]:
        """The names of the frame's columns that the term is computed from."""
        if self.is_sql and not self.is_checked:
            return list(dict.fromkeys(expressions.parse_legacy_sql(self.text).meta.root_names()))
        return list(expressions.columns_in(self.text)) if self.is_sql else [self.text]

    @property
    def names(self) -> list[str]:
        """The names of the term's columns in the design matrix."""
        return [self.text] if self.categories is None else [f"{self.text}={label}" for label in self.categories]

    def values(self, frame: pl.DataFrame) -> pl.Series:
        """Return the term's value for each row, before encoding. Blanks in special-day columns mean ordinary days."""
        if not self.special_days:
            return self._evaluate(frame)
        # An expression may test for blanks itself, as `event is null` does.
        if self.is_sql and not (values := self._evaluate(frame)).has_nulls():
            return values
        ordinary = self._evaluate(frame.with_columns(*(fill_ordinary_days(frame[name]) for name in self.special_days)))
        return unnamed(values).fill_null(unnamed(ordinary)).alias(self.text) if self.is_sql else ordinary

    def _evaluate(self, frame: pl.DataFrame) -> pl.Series:
        """Return the term's column or the value of its expression, without filling any blanks."""
        if not self.is_sql:
            return frame[self.text]
        if self.is_checked:
            return expressions.evaluate(self.text, frame, as_fractions=self.categories is None, check=False)
        return expressions.evaluate_legacy_sql(self.text, frame, as_fractions=self.categories is None)

    def column(self, frame: pl.DataFrame) -> pl.Series:
        """Return the term on its training rows as one unnamed series: floats, or an Enum of its categories."""
        values = self.values(frame)
        return unnamed(numbers(values)) if self.categories is None else as_labels(values).cast(pl.Enum(self.categories))

    def matrix(self, frame: pl.DataFrame) -> Floats:
        """Return the term's design columns, with NaN where its value is missing. An unseen label sets no indicator."""
        values = self.values(frame)
        if self.categories is None:
            return numbers(values).to_numpy()[:, None]
        labels = match_number_spellings(as_labels(values), pl.Series(self.categories, dtype=pl.String))
        if self.special_days and BLANK in self.categories and not is_text(values):
            labels = labels.replace("0", BLANK)  # A column without any text is read as numbers.
        codes = labels.replace_strict(self.categories, list(range(len(self.categories))), default=-1).fill_null(-1)
        indicators = codes.to_numpy()[:, None] == np.arange(len(self.categories))
        return np.where(labels.is_null().to_numpy()[:, None], np.nan, indicators) if labels.has_nulls() else indicators


def refuse_text_among_numbers(column: pl.Series) -> None:
    """Raise if a text column is nearly all numbers, naming the first cell that is not a number."""
    if _is_nearly_all_numbers(column):
        numbers(column)


def _is_nearly_all_numbers(column: pl.Series) -> bool:
    """Return whether a text column has some non-numeric cells, but few enough to be typing mistakes."""
    return is_text(column) and 0 < non_numeric_mask(column).sum() < MISTAKEN_SHARE * (len(column) - column.null_count())


@dataclass(frozen=True)
class Terms:
    """The terms of a model, whose columns stand side by side in one design matrix."""

    terms: list[Term]

    @cached_property
    def names(self) -> list[str]:
        """The names of the design matrix's columns."""
        return [name for term in self.terms for name in term.names]

    @cached_property
    def sources(self) -> list[str]:
        """The names of the frame's columns that any term is computed from."""
        return list(dict.fromkeys(name for term in self.terms for name in term.sources))

    @cached_property
    def special_days(self) -> list[str]:
        """The names of the source columns in which a blank means an ordinary day."""
        return list(dict.fromkeys(name for term in self.terms for name in term.special_days))

    @cached_property
    def spans(self) -> list[slice]:
        """For each term, the slice of the design matrix's columns that belongs to it."""
        ends = np.cumsum([len(term.names) for term in self.terms]).tolist()
        return [slice(end - len(term.names), end) for term, end in zip(self.terms, ends, strict=True)]

    def by_column(self, values: Sequence[Any]) -> Any:
        """Expand one value per term to one per design column, by repeating each over its term's columns."""
        return np.repeat(values, [len(term.names) for term in self.terms])

    def check_size(self, rows: int) -> None:
        """Raise if a design matrix with this many rows would exceed the limit on columns or on cells."""
        width = len(self.names)
        if is_too_large_to_expand(rows, width):
            widest = max(self.terms, key=lambda term: len(term.names))
            raise ValueError(
                f"The terms expand to {width:,} columns of {rows:,} rows; the limits are {MAX_EXPANDED_COLUMNS:,} "
                f'columns and {MAX_EXPANDED_CELLS:,} cells. "{widest.text}" has {len(widest.names):,}. Leave it out, '
                "or group by it."
            )

    def check_groups(self, groups: int) -> None:
        """Raise a `ValueError` if the number of `groups` times the squared number of design columns is too large.

        A fit holds several square matrices for each group, so `MAX_GROUP_CELLS` bounds its memory.
        """
        if groups * len(self.names) ** 2 > MAX_GROUP_CELLS:
            widest = max(self.terms, key=lambda term: len(term.names))
            raise ValueError(
                f"The terms expand to {len(self.names):,} columns for each of {groups:,} groups; the limit for the "
                f'groups times the square of the columns is {MAX_GROUP_CELLS:,}. "{widest.text}" has '
                f"{len(widest.names):,}. Leave it out, or fit the groups in parts."
            )

    def matrix(self, frame: pl.DataFrame) -> Floats:
        """Return the design matrix for the frame's rows, with NaN where a value is missing."""
        out = np.empty((len(frame), len(self.names)))
        for term, span in zip(self.terms, self.spans, strict=True):
            out[:, span] = term.matrix(frame)
        return out
