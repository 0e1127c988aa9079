"""The limits that a user can set. `allowed_orders.py`, `prices/rules.py` and `shared/limits.py` apply them to rows."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from fractile._checks import check_count, check_number, names
from fractile._levels import LEVELS
from fractile._types import Floats
from fractile.planning.values import Value, check_below, check_value

ON_PRICE = (
    "min_price",
    "max_price",
    "price_points",
    "max_change",
    "min_margin",
    "price_step",
    "price_ending",
    "same_price",
    "min_confidence",
)
"""The limits that `keep_price` overrules."""
SHARED = ("budget", "capacity")
"""The limits on a sum over rows."""
_KEYS = ("same_price", "limit_by")
# Every point is tried for every row. This many cover 100 units of money in cents.
MAX_PRICE_POINTS = 10_000
# An order limit within this share of a pack from a multiple counts as that multiple: 0.3 / 0.1 is not quite 3.
_PACK_ROUNDING = 1e-9


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Each limit is a number, a column's name or an expression of the row; an empty cell means no limit.

    Without `min_price`, `max_price` or `price_points`, the price stays within those that the group has seen.
    Under `method="auto"` it also stays within 25% of the current price or of the median recent one, unless `min_price`,
    `max_price`, `max_change` or `price_points` says otherwise, and a new price is in whole cents.

    The price moves by at most the share `max_change`, earns the share `min_margin` of itself, is a multiple of
    `price_step`, ends in `price_ending`, and is one for the rows of a period that agree in the columns `same_price`.
    Where these allow, it stays as it is unless a gain is as likely as `min_confidence`: 0.7 under `method="auto"`, and
    else 0. `keep_price` overrules them all. A row that they leave no price keeps its own, and is flagged.

    The order is a multiple of `pack_size` from `min_order` to `max_order`. `on_hand` is stock that is already paid
    for, which the order excludes; below zero it counts as none. Without a pack size, orders are whole for a group
    whose sales all were, unless `whole_units` says otherwise. With the stock on hand, the order meets demand
    with a chance of at least `min_service`.

    All rows share one `budget` for cost times order, and one `capacity` for `size` times stock, or else
    those that agree in the columns `limit_by` do.
    """

    min_price: Value | None = None
    max_price: Value | None = None
    price_points: Sequence[float] | str | None = None
    keep_price: bool | str = False
    pack_size: Value | None = None
    min_order: Value | None = None
    max_order: Value | None = None
    on_hand: Value | None = None
    whole_units: bool | str | None = None
    max_change: Value | None = None
    min_margin: Value | None = None
    price_step: Value | None = None
    price_ending: Value | None = None
    same_price: Sequence[str] | str | None = None
    min_confidence: Value | None = None
    min_service: Value | None = None
    budget: Value | None = None
    capacity: Value | None = None
    size: Value | None = None
    limit_by: Sequence[str] | str | None = None

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            if name not in ("price_points", "keep_price", "whole_units", *_KEYS) and getattr(self, name) is not None:
                is_positive = name in ("max_price", "pack_size", "price_step")
                check_value(getattr(self, name), name, signed=name == "on_hand", positive=is_positive)
        for name in _KEYS:
            object.__setattr__(self, name, tuple(names(getattr(self, name), name)) or None)
        self._check_shares()
        self._check_shared()
        check_below(self, "min_price", "max_price", "", equal=True)
        check_below(self, "min_order", "max_order", "", equal=True)
        for name, switch in {"keep_price": self.keep_price, "whole_units": self.whole_units}.items():
            if not isinstance(switch, bool | np.bool_ | str) and (switch is not None or name == "keep_price"):
                raise ValueError(f"{name} must be True, False or the name of a column, not {switch!r}.")
        self._check_price_points()
        self._check_packs()

    def _check_shares(self) -> None:
        margin, confidence, service = (
            0 if isinstance(one, str | None) else one
            for one in (self.min_margin, self.min_confidence, self.min_service)
        )
        check_service(service)
        if margin >= 1:
            raise ValueError(f"min_margin is a share of the price below 1, such as 0.2 for 20%, but it is {margin:g}.")
        if confidence > 1:
            raise ValueError(f"min_confidence is a chance from 0 to 1, such as 0.8 for 80%, but it is {confidence:g}.")

    def _check_shared(self) -> None:
        if self.size is not None and self.capacity is None:
            raise ValueError("size is what a unit takes of a capacity, so it needs capacity.")
        if self.limit_by and self.budget is None and self.capacity is None:
            raise ValueError("limit_by says which rows share a limit, so it needs budget or capacity.")

    def _check_price_points(self) -> None:
        if isinstance(self.price_points, str | None):
            return
        points = tuple(check_number(p, "A price point", positive=True) for p in np.ravel(self.price_points).tolist())
        check_count(len(points), "The number of price_points", most=MAX_PRICE_POINTS)
        object.__setattr__(self, "price_points", points)
        low, high = (None if isinstance(end, str) else end for end in (self.min_price, self.max_price))
        if not any((low or 0) <= point <= (high or np.inf) for point in points):
            raise ValueError(f"None of the price_points lies between min_price ({low}) and max_price ({high}).")

    def _check_packs(self) -> None:
        match self.pack_size, self.min_order, self.max_order:
            case (int() | float()) as pack, (int() | float()) as least, (int() | float()) as most:
                if up_to_packs(np.array(least), np.array(pack)) > down_to_packs(np.array(most), np.array(pack)):
                    raise ValueError(
                        f"No multiple of pack_size ({pack:g}) lies from min_order ({least:g}) to max_order ({most:g})."
                    )


def check_limits(limits: object) -> Limits:
    if not isinstance(limits, Limits | None):
        raise ValueError(f"limits must be a Limits, not {limits!r}.")
    return limits or Limits()


def check_service(level: float, where: str = "") -> None:
    """Tails of demand are not known any further."""
    if not 0 <= level <= LEVELS[-1]:
        raise ValueError(
            f"min_service is a chance from 0 to {LEVELS[-1]:g}, such as 0.95 for 95%, but it is {level:g}{where}."
        )


def down_to_packs(amounts: Floats, pack_size: Floats, *, slack: float = _PACK_ROUNDING) -> Floats:
    """Each amount rounded down to whole packs, or as it is where `pack_size` is zero."""
    size = np.where(pack_size > 0, pack_size, 1)
    return np.where(pack_size > 0, np.floor(amounts / size + slack) * size, amounts)


def up_to_packs(amounts: Floats, pack_size: Floats, *, slack: float = _PACK_ROUNDING) -> Floats:
    """The same, rounded up."""
    return 0.0 - down_to_packs(-amounts, pack_size, slack=slack)  # A plain minus would give -0.0.
