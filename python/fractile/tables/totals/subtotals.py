"""Rows that sum up other rows. They are known by their labels, and told from a brand named Total by their size."""

import re

import polars as pl

from fractile._checks import plain_name
from fractile.files.margins import TOTAL_WORD
from fractile.tables.columns import is_text, unnamed

_SCOPE = r"sub|grand|running|daily|day|weekly|week|monthly|month|store|shop|till|receipt|order|invoice|sales|net"
_SURE = re.compile(
    rf"(({_SCOPE})[ \-]?)+{TOTAL_WORD}( .*)?|{TOTAL_WORD} (for .*|of .*|({_SCOPE})\b.*)|(zwischen|tages)summe"
)
_WITH_LABEL = re.compile(rf"{TOTAL_WORD}:?( (?P<after>.+))?|(?P<before>.+) (sub-?)?{TOTAL_WORD}")
_DATED = re.compile(r"[\d\-/.: ]{6,}")
# A label's rows are sums if they hold this share of all other sales, or a usual one is this many times a large line.
_SUM_SHARE = 0.9
_SUM_FACTOR, _LARGE_LINE = 2, 0.9


def total_rows(lines: pl.DataFrame, sizes: pl.Series, times: pl.Series) -> pl.Series:
    """For each line, whether it is a total. `sizes` are the lines' quantities, or else their amounts."""
    is_total = pl.repeat(False, len(lines), eager=True)
    suspects = []
    for column in (unnamed(column) for column in lines if is_text(column)):
        labels = column.unique() if column.dtype != pl.String else column
        labels = labels.cast(pl.String)
        found = labels.filter(labels.str.contains(f"(?i){TOTAL_WORD}")).unique()
        if found.is_empty():
            continue
        known = {plain_name(label) for label in labels.drop_nulls().unique()}
        kinds = {label: _kind(plain_name(label).strip("*=-:. "), known) for label in found}
        is_total |= column.is_in([label for label in kinds if kinds[label] == "sure"]).fill_null(False)
        if doubtful := [label for label in kinds if kinds[label] == "doubtful"]:
            suspects.append(column.is_in(doubtful).fill_null(False))
    for is_suspect in suspects:
        is_total |= is_suspect & (times.is_null() | _are_sums(sizes.filter(is_suspect), sizes, is_suspect | is_total))
    return is_total


def _kind(label: str, known: set[str]) -> str | None:
    if _SURE.fullmatch(label):
        return "sure"
    if match := _WITH_LABEL.fullmatch(label):
        other = match["after"] or match["before"]
        return "doubtful" if other is None or other in known else "sure" if _DATED.fullmatch(other) else None
    return None


def _are_sums(own: pl.Series, sizes: pl.Series, is_set_aside: pl.Series) -> bool:
    others = sizes.filter(~is_set_aside)
    if not own.count() or not others.count():
        return not own.count()
    usual, large = own.quantile(0.5) or 0, others.quantile(_LARGE_LINE) or 0
    return bool(float(own.sum()) >= _SUM_SHARE * float(others.sum()) or usual > _SUM_FACTOR * large)
