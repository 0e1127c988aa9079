"""The floor that `min_service` puts under an order, and the prices at which `max_order` leaves room for it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fractile._levels import LEVELS
from fractile._records import take
from fractile._types import Floats, Mask
from fractile.demand.model import DemandAtPrices, UpcomingRows
from fractile.planning.allowed_orders import AllowedOrders
from fractile.planning.limits import up_to_packs
from fractile.planning.prices.allowed import AllowedPrices

# As many prices as the search scans are tried, and this many halvings then place each end to 1e-10 of the range.
_TRIED_PRICES, _HALVINGS = 41, 28


def stock_for_service(demand: DemandAtPrices, min_service: Floats, is_counted: Mask) -> Floats:
    """The least stock that meets it, of shape (row, k); zero where none is asked for."""
    quantile = demand.tails(np.maximum(min_service, np.full(demand.mean.shape, LEVELS[0]))).quantile
    # A smooth distribution stands for counts, so a count of k is all of it up to k + 1/2.
    return np.where(min_service > 0, quantile - 0.5 * is_counted[:, None], 0)


def order_for_service(demand: DemandAtPrices, orders: AllowedOrders) -> Floats:
    """The least order that meets it, of shape (row, k); it can be negative."""
    stock = stock_for_service(demand, orders.min_service, orders.is_counted)
    stock = np.where(orders.is_counted[:, None] & (orders.pack_size > 0), np.ceil(stock), stock)
    return up_to_packs(stock - orders.on_hand, orders.pack_size)


@dataclass(frozen=True)
class ServedPrices:
    """For each row, where `min_service` needs no more than `max_order`."""

    prices: AllowedPrices
    lacking: Floats
    """Where there is no such price, the least that `max_order` would have to rise by; else zero."""

    @classmethod
    def of(cls, upcoming: UpcomingRows, orders: AllowedOrders, allowed: AllowedPrices, is_asked: Mask) -> Self:
        """From the lowest to the highest such price among the `allowed`. Other rows may have every price."""
        (low, high), lacking = np.full((2, len(is_asked)), np.nan), np.zeros(len(is_asked))
        has_both = (orders.min_service > 0) & np.isfinite(orders.most)
        if not len(rows := np.flatnonzero(is_asked & allowed.valid & has_both[:, 0])):
            return cls(AllowedPrices.between(low, high), lacking)
        forecast, orders, allowed = upcoming.forecast.take(rows), take(orders, rows), take(allowed, rows)

        def excess(prices: Floats) -> Floats:
            return order_for_service(forecast.at(prices), orders) - orders.most

        tried = np.linspace(allowed.low, allowed.high, _TRIED_PRICES, axis=1)
        excesses = excess(tried)
        is_served, last = excesses <= 0, _TRIED_PRICES - 1
        ends = np.column_stack([is_served.argmax(axis=1), last - is_served[:, ::-1].argmax(axis=1)])
        inside = np.take_along_axis(tried, ends, axis=1)
        outside = np.take_along_axis(tried, np.clip(ends + np.array([-1, 1]), 0, last), axis=1)
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            is_inside = excess(middle) <= 0
            inside, outside = np.where(is_inside, middle, inside), np.where(is_inside, outside, middle)
        # A current price that is served stays allowed, even outside the search.
        current = np.where(np.isnan(upcoming.current_price[rows]), inside[:, 0], upcoming.current_price[rows])[:, None]
        current = np.where(excess(current) <= 0, current, np.nan)[:, 0]
        low[rows], high[rows] = np.fmin(inside[:, 0], current), np.fmax(inside[:, 1], current)
        lacking[rows] = np.maximum(excesses.min(axis=1), 0)
        return cls(AllowedPrices.between(np.where(lacking > 0, np.inf, low), high), lacking)

    def conflicts(self) -> dict[int, str]:
        """By row, a sentence for its note."""
        return {
            row: f"min_service needs an order of at least {self.lacking[row]:,.6g} more than max_order."
            for row in np.flatnonzero(self.lacking).tolist()
        }
