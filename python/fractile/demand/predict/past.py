"""What each upcoming row's group has sold, for charts."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile._types import Floats, Ints, Mask
from fractile.demand.fitted import FittedModel
from fractile.demand.history.dates import first_days
from fractile.demand.history.events.calendar import is_own_day
from fractile.demand.history.periods import DAY
from fractile.demand.predict.upcoming import upcoming_rows
from fractile.tables.clean import CleanTable
from fractile.tables.frames import require_columns
from fractile.tables.times import on_the_local_clock

BAND_LEVELS = (0.05, 0.95)
# Each row holds its quantile grid while it is forecast, so this many take some hundreds of megabytes.
_CHUNK_ROWS = 25_000


@dataclass(frozen=True)
class PastSales:
    """Past rows in order of group and time. Upcoming row `i` has those from `starts[i]` up to `ends[i]`."""

    price: Floats
    demand: Floats
    time: Floats
    """Days since 1970 if `has_dates`, and else the period's number, or without a time column the row's."""
    low: Floats
    high: Floats
    """What the model expects of each at `BAND_LEVELS`; NaN for all but the latest."""
    is_special: Mask
    """Whether a holiday or an event falls in the row's period."""
    starts: Ints
    ends: Ints
    upcoming_time: Floats
    has_dates: bool


def past_sales(model: FittedModel, history: CleanTable, upcoming: pl.DataFrame, latest: int = 0) -> PastSales:
    """Return the priced past sales of `upcoming`'s groups, with a 5-95% band for each one's last `latest` rows."""
    spec, frame = model.spec, history.frame
    require_columns(frame, [spec.price, spec.demand])
    price, demand = (frame[name].to_numpy() for name in (spec.price, spec.demand))
    groups, wanted = model.group_index(frame), model.group_index(upcoming)
    is_timed = spec.time is not None and spec.time in frame.columns
    times = chart_times(frame[spec.time]) if spec.time and is_timed else np.arange(len(frame), dtype=float)
    rows = np.flatnonzero((price > 0) & ~np.isnan(demand + times) & (groups >= 0) & np.isin(groups, wanted))
    rows = rows[np.lexsort((times[rows], groups[rows]))]
    groups = groups[rows]
    starts, ends = np.searchsorted(groups, wanted, "left"), np.searchsorted(groups, wanted, "right")
    times = times[rows] if is_timed else 1.0 + np.arange(len(rows)) - np.searchsorted(groups, groups, "left")

    low, high = np.full((2, len(rows)), np.nan)
    can_forecast = set(model.driver_columns) <= set(frame.columns)
    recent = np.flatnonzero((np.searchsorted(groups, groups, "right") - np.arange(len(rows)) <= latest) & can_forecast)
    for chunk in np.array_split(recent, len(recent) // _CHUNK_ROWS + 1) if len(recent) else []:
        low[chunk], high[chunk] = _band(model, frame[rows[chunk]])

    has_dates = bool(spec.time and is_timed and frame[spec.time].dtype.is_temporal())
    last_two = np.append(times, [np.nan, np.nan])[np.where(ends - starts > 1, [ends - 2, ends - 1], -1)]
    upcoming_time = 2 * last_two[1] - last_two[0]
    if spec.time and is_timed and spec.time in upcoming.columns:
        given = chart_times(upcoming[spec.time])
        upcoming_time = np.where(np.isnan(given), upcoming_time, given)
    is_special = np.zeros(len(rows), dtype=bool)
    if spec.time and is_timed and (calendar := model.digest.events) and model.digest.timeline:
        marks = calendar.marks(
            first_days(frame[spec.time], model.digest.timeline)[rows], model.digest.latest_rows, groups
        )
        is_special = is_own_day(marks)
    return PastSales(price[rows], demand[rows], times, low, high, is_special, starts, ends, upcoming_time, has_dates)


def chart_times(times: pl.Series) -> Floats:
    """Return the times as floats, with dates as days since 1970 on the local clock."""
    times = times.alias("time")
    if not times.dtype.is_temporal():
        return times.cast(pl.Float64).to_numpy()
    return (on_the_local_clock(times).dt.epoch("us") / DAY).to_numpy()


def _band(model: FittedModel, frame: pl.DataFrame) -> Floats:
    """Return demand's quantiles at `BAND_LEVELS`, of shape (2, row), from the level known before each row."""
    rows = upcoming_rows(model, CleanTable(frame))
    demand = rows.forecast.at(rows.current_price[:, None])
    ends = [demand.quantile(np.full((len(frame), 1), level))[:, 0] for level in BAND_LEVELS]
    return np.where(rows.has_forecast, ends, np.nan)
