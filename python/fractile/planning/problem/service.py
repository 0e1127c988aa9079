"""The prices at which `max_order` leaves room for the stock that `min_service` needs."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fractile._records import take
from fractile._types import Floats, Mask
from fractile.demand.model import UpcomingRows
from fractile.planning.problem.numerics import bisect
from fractile.planning.problem.orders import AllowedOrders
from fractile.planning.problem.prices import AllowedPrices


@dataclass(frozen=True)
class ServiceablePrices:
    """Each row's range of prices in which `min_service` needs no more than `max_order`."""

    prices: AllowedPrices
    lacking: Floats
    """Where there is no such price, the least that `max_order` would have to rise by; else zero."""

    @classmethod
    def of(
        cls, upcoming: UpcomingRows, orders: AllowedOrders, on_hand: Floats, allowed: AllowedPrices, is_asked: Mask
    ) -> Self:
        """Find that range among the `allowed` prices, for the rows that `is_asked` marks. Others get every price."""
        (low, high), lacking = np.full((2, len(is_asked)), np.nan), np.zeros(len(is_asked))
        has_both = (orders.min_service > 0) & np.isfinite(orders.most)
        if not len(rows := np.flatnonzero(is_asked & allowed.valid & has_both[:, 0])):
            return cls(AllowedPrices.between(low, high), lacking)
        forecast, orders, allowed = upcoming.forecast.take(rows), take(orders, rows), take(allowed, rows)

        def excess(prices: Floats) -> Floats:
            """Return how far the order that the service level needs at each price exceeds the largest allowed order."""
            return orders.for_service(forecast.at(prices), on_hand[rows]) - orders.most

        tried = AllowedPrices.between(allowed.low, allowed.high).grid()
        excesses = excess(tried)
        is_served, last = excesses <= 0, tried.shape[1] - 1
        ends = np.column_stack([is_served.argmax(axis=1), last - is_served[:, ::-1].argmax(axis=1)])
        inside = np.take_along_axis(tried, ends, axis=1)
        outside = np.take_along_axis(tried, np.clip(ends + np.array([-1, 1]), 0, last), axis=1)
        inside = bisect(lambda prices: excess(prices) <= 0, outside, inside)
        # A current price that is served stays allowed, even outside the search.
        current = np.where(np.isnan(upcoming.current_price[rows]), inside[:, 0], upcoming.current_price[rows])[:, None]
        current = np.where(excess(current) <= 0, current, np.nan)[:, 0]
        low[rows], high[rows] = np.fmin(inside[:, 0], current), np.fmax(inside[:, 1], current)
        lacking[rows] = np.maximum(excesses.min(axis=1), 0)
        return cls(AllowedPrices.between(np.where(lacking > 0, np.inf, low), high), lacking)

    def conflicts(self) -> dict[int, str]:
        """Return by row a sentence that says how far `max_order` falls short of `min_service`."""
        return {
            row: f"min_service needs an order of at least {self.lacking[row]:,.6g} more than max_order."
            for row in np.flatnonzero(self.lacking).tolist()
        }
