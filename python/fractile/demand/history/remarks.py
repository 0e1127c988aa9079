"""Warnings about a history that can still be fitted. Each check returns its messages, or none if all is well."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile._checks import quoted
from fractile._types import Ints, Mask
from fractile.demand.history.digest import HistoryDigest
from fractile.demand.history.periods import Timeline
from fractile.demand.spec import Spec
from fractile.tables.columns import is_text
from fractile.tables.labels import as_labels, near_duplicates
from fractile.tables.terms import Terms

# Rows are taken for receipt lines if a group averages this many on a date, and the median row sells at most this
# many units. Two or three rows on a date could instead be the totals of a few shops.
_LINES_A_DAY = 5
_UNITS_A_LINE = 3
# Periods start on a quarter hour. Times are taken for receipts' if at most half do, and there are enough to tell.
_QUARTER_HOUR = 900_000_000
_MIN_RECEIPTS = 20
_TOTALLING_ADVICE = (
    "If they are receipt lines, total them with --per day, or with fractile.totals in Python; "
    "if not, add what tells them apart to by= (--by)."
)


def spelling_warnings(digest: HistoryDigest, spec: Spec) -> list[str]:
    """Return a warning for each group key or categorical term with labels that differ only in case or spaces."""
    text_keys = [name for name in spec.by if is_text(digest.latest_rows[name])]
    labels = {name: as_labels(digest.latest_rows[name]).unique().to_list() for name in text_keys}
    labels |= {term.text: term.categories for term in digest.terms.terms if term.categories}
    return [
        f'"{name}" has labels that differ only in letter case or spaces, such as {quoted(min(alike))}. '
        "They are kept apart; if they are one, spell them alike."
        for name, spellings in labels.items()
        if (alike := near_duplicates(spellings))
    ]


def blank_special_day_warnings(terms: Terms) -> list[str]:
    if not terms.special_days:
        return []
    return [f"A blank in {quoted(terms.special_days)} is taken for an ordinary period, and not for a missing value."]


def short_season_warnings(lacks_season: Mask) -> list[str]:
    if not lacks_season.any():
        return []
    return [f"{lacks_season.sum():,} group(s) have under nine months of history, and so are fitted without the season."]


@dataclass(frozen=True)
class PeriodCheck:
    remarks: list[str]
    are_receipt_lines: bool


def check_whole_periods(frame: pl.DataFrame, group_index: Ints, timeline: Timeline | None, spec: Spec) -> PeriodCheck:
    """Return warnings if rows repeat a group and time or come at odd moments, and whether they are receipt lines."""
    dated = [frame[spec.time]] if spec.time else [one for one in frame if one.dtype in (pl.Date, pl.Datetime)]
    if not dated:
        return PeriodCheck([], False)
    name, times = dated[0].name, dated[0].alias("time")
    taken = f"yet each is taken for a whole period's sales. {_TOTALLING_ADVICE}"
    pairs = pl.DataFrame({"group": group_index, "time": times}).drop_nulls()
    if _are_receipt_times(pairs):
        return PeriodCheck([f'The rows come at odd moments of "{name}", {taken}'], True)
    # Rows that rise in group and time need no slow count of the distinct ones.
    is_in_order = pairs.select(((pl.col("group").diff() > 0) | (pl.col("time") > pl.col("time").shift())).all()).item()
    rows, periods = len(pairs), len(pairs) if is_in_order else pairs.n_unique()
    if rows == periods:
        return PeriodCheck([], False)
    are_many = rows >= _LINES_A_DAY * periods
    are_lines = bool(are_many and np.nanmedian(frame[spec.demand].to_numpy()) <= _UNITS_A_LINE)
    if timeline:
        return PeriodCheck([f'{rows - periods:,} rows repeat the group and "{name}" of another, {taken}'], are_lines)
    remark = f'A group has about {rows / periods:.0f} rows for each date in "{name}", {taken}'
    return PeriodCheck([remark] if are_lines else [], are_lines)


def _are_receipt_times(pairs: pl.DataFrame) -> bool:
    """Return whether the (group, time) pairs look like moments of purchase: off the quarter hour and irregular."""
    if pairs["time"].dtype != pl.Datetime or len(pairs) < _MIN_RECEIPTS:
        return False
    rows = pairs.select("group", moment=pl.col("time").dt.epoch("us"))
    if 2 * (rows["moment"] % _QUARTER_HOUR == 0).sum() > len(rows):
        return False
    # A reading that is taken each day or each minute, give or take some moments, is no receipt.
    steps = rows.sort("group", "moment").select(pl.col("moment").diff().filter(pl.col("group").diff() == 0)).to_series()
    usual = steps.quantile(0.5)
    return usual is not None and 2 * ((steps - usual).abs() < usual / 4).sum() < len(steps)
