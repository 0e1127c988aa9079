"""Which rows are ordered together, and the least that such an order may cost."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.planning.problem.limits import Limits
from fractile.planning.problem.numerics import ROUNDING, bisect
from fractile.planning.problem.shared_limits import amount_by_group, limit_groups
from fractile.planning.problem.values import RowValues, check_value

# No order is taken to last more periods than this.
_LONGEST_COVER = 1e4


@dataclass(frozen=True)
class Suppliers:
    """A *basket* is the rows of one period that agree in `supplier`. Arrays have an entry for each row."""

    basket: Ints
    cost: Floats
    """What a unit adds to its basket's value, which is nothing if its cost is negative."""
    minimum: Floats
    """That of the row's basket; zero for none."""
    delay_cost: Floats
    """The row's part of what putting its basket off loses, beyond what the rows' own values show."""

    @classmethod
    def of(cls, limits: Limits, rows: RowValues, cost: Floats, period_index: Ints) -> Self:
        """Read the user's `min_order_value`, and raise if it is negative or differs within a basket."""
        basket: Ints = np.arange(len(rows))
        minimum: Floats = np.zeros(len(rows))
        if limits.min_order_value is not None:
            (supplier, keys), values = limit_groups(rows, list(limits.supplier or ())), rows.of(limits.min_order_value)
            for row in np.flatnonzero(values < 0)[:1]:
                check_value(float(values[row]), f"min_order_value in row {row + 1}")
            pairs = period_index * (supplier.max() + 1) + supplier
            firsts, basket = np.unique(pairs, return_index=True, return_inverse=True)[1:]
            keys = keys[supplier[firsts]] if keys.width else keys
            minimum = np.nan_to_num(amount_by_group("min_order_value", values, basket, keys, "supplier"), posinf=0)[
                basket
            ]
        return cls(basket, np.fmax(cost, 0), minimum, np.zeros(len(rows)))

    def total(self, by_row: Floats | Mask) -> Floats:
        """Return for each row the sum over its basket."""
        return np.bincount(self.basket, by_row).astype(float)[self.basket]

    def fall_short(self, orders: Floats) -> Mask:
        """Tell for each row whether its basket orders something, but for less than its minimum."""
        return (self.total(orders) > 0) & (self.total(self.cost * orders) < (1 - ROUNDING) * self.minimum)

    def shares(self, demand: Floats, stock: Floats, life: Floats) -> Floats:
        """Divide each minimum, in units, so that the rows' stock lasts equally long, as far as their `life` allows."""
        if not self.minimum.any():
            return self.minimum

        def needs(cover: Floats) -> Floats:
            return np.clip(demand * cover - stock, 0, demand * np.minimum(life, _LONGEST_COVER))

        ends = np.zeros(len(demand)), np.full(len(demand), _LONGEST_COVER)
        units = needs(bisect(lambda cover: self.total(self.cost * needs(cover)) >= self.minimum, *ends))
        value = self.total(self.cost * units)
        return np.divide(units * self.minimum, value, out=np.zeros(len(units)), where=value > 0)

    def in_stock_shares(self, cover: Floats) -> Floats:
        """Return the periods that each row's stock will `cover`, as a share of the longest in its basket."""
        longest = np.full(self.basket.max(initial=0) + 1, np.finfo(float).tiny)
        np.maximum.at(longest, self.basket, cover)
        return cover / longest[self.basket]
