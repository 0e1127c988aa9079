"""Each row's allowed orders."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fractile._types import Floats, Mask
from fractile.demand.model import UpcomingRows
from fractile.planning.limits import Limits, check_service, down_to_packs, up_to_packs
from fractile.planning.values import RowValues


@dataclass(frozen=True)
class AllowedOrders:
    """Columns of shape (row, 1), which broadcast against prices of shape (row, k)."""

    least: Floats
    most: Floats
    """Both are whole packs."""
    pack_size: Floats
    """Zero allows any amount."""
    on_hand: Floats
    has_negative_stock: Mask
    """For each row, whether its stock on hand was given as below zero, and so is taken as none."""
    min_service: Floats
    """Zero where none is asked for. `service.py` has the floor that it sets at each price."""
    valid: Mask
    """For each row, whether any order is allowed."""
    is_counted: Mask
    """For each row, whether both its sales and its order are whole units."""

    @classmethod
    def of(cls, limits: Limits, upcoming: UpcomingRows, is_later_period: Mask) -> Self:
        rows = RowValues(upcoming.frame, upcoming.price_column)
        # What is left after the first of several periods is not known.
        on_hand = np.where(is_later_period, 0, rows.of(limits.on_hand, 0))
        least, most = rows.of(limits.min_order, 0), rows.of(limits.max_order, np.inf)
        # Unasked, whole units give way to limits that allow none.
        asked = rows.of(limits.whole_units)
        is_whole = np.where(np.isnan(asked), upcoming.counts_whole & (np.ceil(least) <= most), asked != 0)
        pack_size = rows.of(limits.pack_size)
        pack_size = np.where(np.isnan(pack_size), is_whole, pack_size)
        valid = (pack_size >= 0) & (least >= 0)
        least, most = up_to_packs(least, pack_size), down_to_packs(most, pack_size)
        min_service = rows.of(limits.min_service, 0)
        for row in (min_service.argmax(), min_service.argmin()):
            check_service(min_service[row], f" in row {row + 1}")
        return cls(
            least=least[:, None],
            most=most[:, None],
            pack_size=pack_size[:, None],
            on_hand=np.maximum(on_hand, 0)[:, None],
            has_negative_stock=on_hand < 0,
            min_service=min_service[:, None],
            valid=valid & (least <= most),
            is_counted=is_whole & upcoming.counts_whole & (pack_size > 0),
        )

    @property
    def are_unlimited(self) -> bool:
        """Whether every row can order exactly its critical quantile."""
        limits = (self.pack_size, self.least, self.on_hand, self.min_service, np.isfinite(self.most))
        return not any(limit.any() for limit in limits)

    def around(self, orders: Floats) -> Floats:
        """The nearest allowed orders, along a new first axis: one, or with packs the one below and the one above."""
        within = np.clip(orders, self.least, self.most)
        if not self.pack_size.any():
            return within[None]
        packs = [rounded(within, self.pack_size, slack=0) for rounded in (down_to_packs, up_to_packs)]
        return np.clip(packs, self.least, self.most)

    def nearest(self, orders: Floats) -> Floats:
        return np.clip(down_to_packs(orders + self.pack_size / 2, self.pack_size), self.least, self.most)

    def without_limits(self) -> Self:
        nothing = np.zeros_like(self.least)
        return replace(
            self, least=nothing, most=nothing + np.inf, pack_size=nothing, on_hand=nothing, min_service=nothing
        )

    def without_packs(self) -> Self:
        return replace(self, pack_size=np.zeros_like(self.pack_size))

    def fixed_at(self, orders: Floats) -> Self:
        """The nearest of these orders within the limits, and no other."""
        fixed = np.clip(orders, self.least, self.most)
        return replace(self, least=fixed, most=fixed, pack_size=np.zeros_like(fixed))
