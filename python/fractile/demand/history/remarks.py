"""What a user should know about a history that can still be fitted. Each check gives a sentence or two, or nothing."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile._checks import quoted
from fractile._types import Ints, Mask
from fractile.demand.history.digest import HistoryDigest
from fractile.demand.history.periods import Timeline
from fractile.demand.spec import Spec
from fractile.tables.labels import as_labels, near_duplicates
from fractile.tables.terms import Terms

# Rows of one date are plainly receipt lines if a group has this many on an average date, and the usual one is for
# this few units. Two or three could be those of a few shops.
_LINES_A_DAY = 5
_UNITS_A_LINE = 3
# Periods start on a quarter hour. Times are those of receipts if under half do, and there are enough to tell.
_QUARTER_HOUR = 900_000_000
_LEAST_RECEIPTS = 20
_TOTAL_THEM = (
    "If they are receipt lines, total them with --per day, or with fractile.totals in Python; "
    "if not, add what tells them apart to by= (--by)."
)


def about_spellings(digest: HistoryDigest, spec: Spec) -> list[str]:
    labels = {name: as_labels(digest.latest_rows[name]).unique().to_list() for name in spec.by}
    labels |= {term.text: term.categories for term in digest.terms.terms if term.categories}
    return [
        f'"{name}" has labels that differ only in letter case or spaces, such as {quoted(min(alike))}. '
        "They are kept apart; if they are one, spell them alike."
        for name, spellings in labels.items()
        if (alike := near_duplicates(spellings))
    ]


def about_ordinary_days(terms: Terms) -> list[str]:
    if not terms.special_days:
        return []
    return [f"A blank in {quoted(terms.special_days)} is taken for an ordinary period, and not for a missing value."]


def about_short_seasons(lacks_season: Mask) -> list[str]:
    if not lacks_season.any():
        return []
    return [f"{lacks_season.sum():,} group(s) have under nine months of history, and so are fitted without the season."]


@dataclass(frozen=True)
class SharedPeriods:
    remarks: list[str]
    are_receipt_lines: bool


def shared_periods(frame: pl.DataFrame, group_index: Ints, timeline: Timeline | None, spec: Spec) -> SharedPeriods:
    """Each row is taken for a whole period's sales, so a plan from receipt lines would order for one customer."""
    dated = [frame[spec.time]] if spec.time else [one for one in frame if one.dtype in (pl.Date, pl.Datetime)]
    if not dated:
        return SharedPeriods([], False)
    name, times = dated[0].name, dated[0].alias("time")
    taken = f"yet each is taken for a whole period's sales. {_TOTAL_THEM}"
    if _are_receipt_times(times, group_index):
        return SharedPeriods([f'The rows come at odd moments of "{name}", {taken}'], True)
    rows, periods = _count_distinct(group_index, times)
    if rows == periods:
        return SharedPeriods([], False)
    are_many = rows >= _LINES_A_DAY * periods
    are_lines = bool(are_many and np.nanmedian(frame[spec.demand].to_numpy()) <= _UNITS_A_LINE)
    if timeline:
        return SharedPeriods([f'{rows - periods:,} rows repeat the group and "{name}" of another, {taken}'], are_lines)
    remark = f'A group has about {rows / periods:.0f} rows for each date in "{name}", {taken}'
    return SharedPeriods([remark] if are_lines else [], are_lines)


def _are_receipt_times(times: pl.Series, group_index: Ints) -> bool:
    if times.dtype != pl.Datetime or times.count() < _LEAST_RECEIPTS:
        return False
    rows = pl.DataFrame({"group": group_index, "moment": times.dt.epoch("us")}).drop_nulls()
    if 2 * (rows["moment"] % _QUARTER_HOUR == 0).sum() > len(rows):
        return False
    # A reading that is taken each day or each minute, give or take some moments, is no receipt.
    steps = rows.sort("group", "moment").select(pl.col("moment").diff().filter(pl.col("group").diff() == 0)).to_series()
    usual = steps.quantile(0.5)
    return usual is not None and 2 * ((steps - usual).abs() < usual / 4).sum() < len(steps)


def _count_distinct(group_index: Ints, times: pl.Series) -> tuple[int, int]:
    """How many rows have a time, and how many pairs of group and time they have."""
    pairs = pl.DataFrame({"group": group_index, "time": times}).drop_nulls()
    return len(pairs), pairs.n_unique()
