"""What a user should know about a history that can still be fitted. Each check gives a sentence or two, or nothing."""

import numpy as np
import polars as pl

from fractile._checks import quoted
from fractile._types import Ints, Mask
from fractile.demand.history.digest import HistoryDigest
from fractile.demand.spec import Spec
from fractile.tables.labels import as_labels, near_duplicates

# Without a time column, rows pass for receipt lines only if a group has this many on an average date,
# and the usual one is for this few units.
_LINES_A_DAY = 5
_UNITS_A_LINE = 3
_TOTAL_THEM = (
    "If they are receipt lines, total them for each period first; if not, add what tells them apart to by= (--by)."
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


def about_short_seasons(lacks_season: Mask) -> list[str]:
    if not lacks_season.any():
        return []
    return [f"{lacks_season.sum():,} group(s) have under nine months of history, and so are fitted without the season."]


def about_shared_periods(frame: pl.DataFrame, group_index: Ints, digest: HistoryDigest, spec: Spec) -> list[str]:
    """Each row is taken for a whole period's sales, so a plan from receipt lines would order for one customer."""
    if digest.timeline and spec.time:
        rows, periods = _count_distinct(group_index, frame[spec.time])
        if rows > periods:
            return [
                f'{rows - periods:,} rows repeat the group and "{spec.time}" of another, yet each is taken for a whole '
                f"period's sales. {_TOTAL_THEM}"
            ]
        return []
    dated = [column for column in frame if column.dtype in (pl.Date, pl.Datetime)]
    if dated and np.nanmedian(frame[spec.demand].to_numpy()) <= _UNITS_A_LINE:
        rows, days = _count_distinct(group_index, dated[0].cast(pl.Date))
        if rows >= _LINES_A_DAY * days > 0:
            return [
                f'A group has about {rows / days:.0f} rows for each date in "{dated[0].name}", yet each is taken for a '
                f"whole period's sales. {_TOTAL_THEM}"
            ]
    return []


def _count_distinct(group_index: Ints, times: pl.Series) -> tuple[int, int]:
    """How many rows have a time, and how many pairs of group and time they have."""
    pairs = pl.DataFrame({"group": group_index, "time": times}).drop_nulls()
    return len(pairs), pairs.n_unique()
