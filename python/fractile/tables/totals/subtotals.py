"""Detection of total and subtotal rows by their labels. Their size tells them from a brand that is named Total."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import polars as pl

from fractile._checks import plain_name
from fractile.files.margins import TOTAL_WORD
from fractile.tables.columns import is_text, unnamed

_LabelKind = Literal["sure", "plain", "worded"]
"""How surely a label marks a total.

"sure" is such as "Day total", "plain" such as "Total" or "Total Rye", and "worded" such as "Total Day Cream". The last
two count as totals only if their rows are large or have no time.
"""
_SCOPE = r"sub|grand|running|daily|day|weekly|week|monthly|month|store|shop|till|receipt|order|invoice|sales|net"
_SCOPED = re.compile(
    rf"((({_SCOPE})[ \-]?)+{TOTAL_WORD}|{TOTAL_WORD}( ({_SCOPE}))+|(zwischen|tages)summe):?( (?P<rest>.+))?"
    rf"|{TOTAL_WORD} (for|of) .+"
)
_WITH_LABEL = re.compile(rf"{TOTAL_WORD}:?( (?P<after>.+))?|(?P<before>.+) (sub-?)?{TOTAL_WORD}")
_DATED = re.compile(r"[\d\-/.: ]{6,}")
_NUMBERING = re.compile(r"\b(no|nr|for|of|on)\b|\S*\d\S*")
# A label's rows are sums if they hold this share of all other sales, or a usual one is this many times a large line.
_SUM_SHARE = 0.9
_SUM_FACTOR, _LARGE_LINE = 2, 0.9
# A note such as "Order total over 20" may be on half of all lines, so its rows must also be this many times theirs.
_SUM_LEAST_FACTOR = 1.5


@dataclass(frozen=True)
class TotalRows:
    """A mask of the rows that are totals or subtotals of other rows."""

    is_total: pl.Series
    example: str
    """The label of one such row, for a message."""


def total_rows(lines: pl.DataFrame, sizes: pl.Series, times: pl.Series) -> TotalRows:
    """Find the rows that are totals or subtotals of others, by a label such as "Total" in any text column.

    A label that could also be a product's name counts only if its rows are large enough to be sums, or else on rows
    whose entry in `times` is null. `sizes` are the lines' quantities, or else their amounts.
    """
    suspects = [suspect for column in lines if is_text(column) for suspect in _candidate_totals(unnamed(column))]
    is_total, example = pl.repeat(False, len(lines), eager=True), ""
    for kind, labels, is_suspect in sorted(suspects, key=lambda suspect: suspect.kind != "sure"):
        if kind != "sure" and not _are_sums(sizes, is_suspect, is_total, kind):
            is_suspect &= times.is_null()
        if is_suspect.any():
            is_total, example = is_total | is_suspect, example or labels.filter(is_suspect)[0]
    return TotalRows(is_total, example)


class _CandidateTotals(NamedTuple):
    """A column of labels, with a mask of the rows whose label suggests a total in the way that `kind` says."""

    kind: _LabelKind
    labels: pl.Series
    rows: pl.Series


def _candidate_totals(column: pl.Series) -> Iterator[_CandidateTotals]:
    """Yield the rows of a text column whose labels suggest a total, once for each kind of label that occurs."""
    labels = (column.unique() if column.dtype != pl.String else column).cast(pl.String)
    found = labels.filter(labels.str.contains(f"(?i){TOTAL_WORD}")).unique()
    known = {plain_name(label) for label in labels.drop_nulls().unique()} if len(found) else set()
    kinds = {label: _classify_label(plain_name(label).strip("*=-:. "), known) for label in found}
    for kind in get_args(_LabelKind):
        if alike := [label for label in kinds if kinds[label] == kind]:
            yield _CandidateTotals(kind, column, column.is_in(alike).fill_null(False))


def _classify_label(label: str, known: set[str]) -> _LabelKind | None:
    """Return how surely a normalised label marks a total, or None if it does not. `known` has the column's labels."""
    if match := _SCOPED.fullmatch(label):
        rest = match["rest"] or ""
        return "worded" if rest not in known and re.search(r"[^\W\d_]", _NUMBERING.sub("", rest)) else "sure"
    if match := _WITH_LABEL.fullmatch(label):
        other = match["after"] or match["before"]
        return "plain" if other is None or other in known else "sure" if _DATED.fullmatch(other) else None
    return None


def _are_sums(sizes: pl.Series, is_suspect: pl.Series, is_total: pl.Series, kind: _LabelKind) -> bool:
    """Return whether the rows in `is_suspect` are large enough, beside the ordinary lines, to be sums of them.

    `sizes` are the lines' quantities or amounts, and `is_total` marks the totals already found, which are not ordinary.
    A `kind` of label other than "plain" needs more evidence. Suspect rows that have no size at all count as sums.
    """
    own, others = sizes.filter(is_suspect), sizes.filter(~is_suspect & ~is_total)
    if not own.count() or not others.count():
        return not own.count()
    usual, large = own.quantile(0.5) or 0, others.quantile(_LARGE_LINE) or 0
    holds_all = float(own.sum()) >= _SUM_SHARE * float(others.sum())
    is_larger = float(own.sum()) / own.count() > _SUM_LEAST_FACTOR * float(others.sum()) / others.count()
    return bool((holds_all and (kind == "plain" or is_larger)) or usual > _SUM_FACTOR * large)
