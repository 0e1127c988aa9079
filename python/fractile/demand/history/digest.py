"""What a fitted model keeps of its history, besides the parameters."""

from dataclasses import dataclass, field

import polars as pl

from fractile._types import Floats, Ints, Mask
from fractile.demand.history.activity import Activity
from fractile.demand.history.events.calendar import EventCalendar
from fractile.demand.history.opening import Opening
from fractile.demand.history.periods import Timeline
from fractile.demand.history.returning import Spells
from fractile.demand.history.schedule import Schedule
from fractile.demand.history.terms import ColumnRoles
from fractile.tables.terms import Terms
from fractile.tables.totals.rules import Totalling

NO_SHELF_PRICE = "no_shelf_price"
"""The column of the latest rows that marks goods sold by weight, where the totals found any."""


@dataclass(frozen=True)
class HistoryDigest:
    """Enough to give upcoming rows their groups and terms. The arrays and `latest_rows` have a row for each group."""

    terms: Terms
    roles: ColumnRoles
    timeline: Timeline | None
    latest_rows: pl.DataFrame
    """Each group's latest usable row, whole, but with the group's last time."""
    lag_sources: pl.DataFrame
    """The rows that lags of later periods can refer to."""
    pool_index: Ints
    rows_used: Ints
    rows_left_out: Ints
    activity: Activity | None = None
    opening: Opening | None = None
    """None without a time column. A saved model may lack this and `activity`."""
    schedule: Schedule | None = None
    """None unless some group's periods last a week or more. A saved model may lack it."""
    totalling: Totalling | None = None
    """How a command made the history from its file."""
    has_receipt_lines: bool = False
    unsteady_columns: dict[str, Mask] = field(default_factory=dict)
    """By column, the groups in which it often changes."""
    repeating: pl.DataFrame | None = None
    """The latest weeks of the columns that repeat each day or week, if any do."""
    continues_patterns: bool = False
    """False for a model that was saved by a release which continued no patterns."""
    events: EventCalendar | None = None
    """The holidays and events, past and future, if any were asked for."""
    spells: Spells | None = None
    """When seasonal products were on sale, if there are any."""
    recent_drivers: pl.DataFrame | None = None
    """The drivers of each group's recent rows, if it has any and a time column. A saved model may lack them."""
    lasting_marks: list[str] = field(default_factory=list)
    """Those columns of special days whose marks stay for many periods, as that of a new shelf does."""
    instrument_f: Floats | None = None
    """Each group's first-stage F statistic, which is 0 without a usable row. None without instruments."""
    candidate_instruments: dict[str, list[float]] = field(default_factory=dict)
    """The unused columns that would be strong instruments and change the elasticity: by name, from what to what."""

    @property
    def passing_marks(self) -> list[str]:
        """Return the special-day columns not to carry forward: those with brief marks, or that a side list supplies."""
        listed = [name for side in (self.totalling.lists if self.totalling else []) for name in side.frame.columns]
        return [name for name in self.terms.special_days if name in listed or name not in self.lasting_marks]

    @property
    def is_fitted(self) -> Mask:
        """Mark the groups with a usable row. The others are known by name, but have no fit of their own."""
        return self.rows_used > 0
