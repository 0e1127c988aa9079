"""Which prices and orders are allowed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile._checks import check_count, check_number
from fractile._types import Flags, Floats
from fractile.demand.protocol import Situation
from fractile.files.columns import is_text, numbers, require_columns
from fractile.planning.values import Value, by_row, check_below, check_value

MAX_PRICE_POINTS = 10_000


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Each limit is a number or a column's name; an empty cell means no limit.

    Without price limits or `price_points`, the price stays within those that the group has seen.
    `keep_price` overrules them all. The order is a multiple of `pack_size` from `min_order` to
    `max_order`. `on_hand` is stock that is already paid for, which the order excludes.
    """

    min_price: Value | None = None
    max_price: Value | None = None
    price_points: Sequence[float] | str | None = None
    keep_price: bool | str = False
    pack_size: Value | None = None
    min_order: Value | None = None
    max_order: Value | None = None
    on_hand: Value | None = None

    def __post_init__(self) -> None:
        for name in ("min_price", "max_price", "pack_size", "min_order", "max_order", "on_hand"):
            if getattr(self, name) is not None:
                check_value(getattr(self, name), name, positive=name in ("max_price", "pack_size"))
        check_below(self, "min_price", "max_price", "", equal=True)
        check_below(self, "min_order", "max_order", "", equal=True)
        if not isinstance(self.keep_price, bool | np.bool_ | str):
            raise ValueError(f"keep_price must be True, False or the name of a column, not {self.keep_price!r}.")
        if not isinstance(self.price_points, str | None):
            points = tuple(
                check_number(p, "A price point", positive=True) for p in np.ravel(self.price_points).tolist()
            )
            check_count(len(points), "The number of price_points", most=MAX_PRICE_POINTS)
            object.__setattr__(self, "price_points", points)
            low, high = (None if isinstance(end, str) else end for end in (self.min_price, self.max_price))
            if not any((low or 0) <= point <= (high or np.inf) for point in points):
                raise ValueError(f"None of the price_points lies between min_price ({low}) and max_price ({high}).")
        match self.pack_size, self.min_order, self.max_order:
            case (int() | float()) as pack, (int() | float()) as least, (int() | float()) as most:
                if np.greater(*_whole_packs(np.array(pack), np.array(least), np.array(most))):
                    raise ValueError(
                        f"No multiple of pack_size ({pack:g}) lies from min_order ({least:g}) to max_order ({most:g})."
                    )


def _whole_packs(pack: Floats, least: Floats, most: Floats) -> tuple[Floats, Floats]:
    """The smallest and largest order, moved inwards to multiples of the pack where there is one."""
    size = np.where(pack > 0, pack, 1)
    packed = np.ceil(least / size - 1e-9) * size + 0.0, np.floor(most / size + 1e-9) * size
    return np.where(pack > 0, packed[0], least), np.where(pack > 0, packed[1], most)


def _points(points: Sequence[float] | str | None, rows: pl.DataFrame) -> Floats:
    """Each row's price points, padded with NaN. A column holds lists, or text such as "1.99 2.49"."""
    if not isinstance(points, str):
        return np.broadcast_to(np.array(points or [np.nan]), (len(rows), len(points or [0])))
    require_columns(rows, [points])
    lists = rows[points]
    if is_text(lists):
        lists = lists.cast(pl.String).str.replace_all(", ", " ").str.extract_all(r"[^\s;|]+")
    elif lists.dtype != pl.List:
        return numbers(lists).to_numpy()[:, None]
    longest = check_count(
        lists.list.len().fill_null(0).to_numpy().max(initial=1),
        "The number of price_points",
        most=MAX_PRICE_POINTS,
    )
    return np.column_stack([numbers(lists.list.get(k, null_on_oob=True)).to_numpy() for k in range(longest)])


@dataclass(frozen=True)
class RowLimits:
    """Limits for each row. Those on the order have shape (rows, 1), and a `pack` of zero means any amount."""

    low: Floats
    high: Floats
    points: Floats
    """The only prices allowed, padded with NaN; all NaN for a row that may take any from `low` to `high`."""
    free: Flags
    """Whether there is a choice of price."""
    pack: Floats
    least: Floats
    most: Floats
    on_hand: Floats
    valid: Flags

    @classmethod
    def of(cls, limits: Limits, situation: Situation) -> "RowLimits":
        rows = situation.rows
        low, high, points = _allowed_prices(limits, situation)
        pack, least = by_row(limits.pack_size, rows, 0), by_row(limits.min_order, rows, 0)
        most, on_hand = by_row(limits.max_order, rows, np.inf), by_row(limits.on_hand, rows, 0)
        valid = (low <= high) & (np.min([pack, least, on_hand], axis=0) >= 0)
        least, most = _whole_packs(pack, least, most)
        valid &= least <= most
        return cls(low, high, points, low < high, pack[:, None], least[:, None], most[:, None], on_hand[:, None], valid)


def _allowed_prices(limits: Limits, situation: Situation) -> tuple[Floats, Floats, Floats]:
    """Each row's lowest and highest price, which are NaN if it has none, and its price points."""
    rows, current = situation.rows, situation.current_price
    low, high = by_row(limits.min_price, rows), by_row(limits.max_price, rows)
    keep = by_row(limits.keep_price if isinstance(limits.keep_price, str) else float(limits.keep_price), rows, 0) != 0
    impossible = (low > high) | (low < 0) | (high <= 0)
    points = _points(limits.price_points, rows)
    listed = ~np.isnan(points).all(axis=1)
    excluded = keep[:, None] | (points <= 0) | (points < low[:, None]) | (points > high[:, None])
    points = np.where(excluded, np.nan, points)

    # Where the history cannot tell prices apart, take the allowed price nearest to the current one.
    held, anchor = situation.hold_price, np.where(np.isnan(current), situation.highest_price, current)
    nearest = np.nan_to_num(np.abs(points - anchor[:, None]), nan=np.inf).argmin(axis=1)
    points[held[:, None] & (np.arange(points.shape[1]) != nearest[:, None])] = np.nan
    anchor = np.fmin(np.fmax(anchor, low), high)

    # An end that is not given is the history's, unless the other end is beyond it.
    low = np.where(np.isnan(low), np.fmin(situation.lowest_price, high), low)
    high = np.where(np.isnan(high), np.fmax(situation.highest_price, low), high)
    cases = [keep, impossible, listed, held]
    low = np.select(cases, [current, np.nan, np.fmin.reduce(points, axis=1), anchor], np.maximum(low, 1e-6 * high))
    return low, np.select(cases, [current, np.nan, np.fmax.reduce(points, axis=1), anchor], high), points
