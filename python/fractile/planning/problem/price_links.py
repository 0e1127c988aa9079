"""What makes different prices depend on each other: competition, and a cap on the rise of their mean."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.demand.model import RivalForecast, UpcomingRows
from fractile.planning.problem.limits import Limits
from fractile.planning.problem.price_groups import any_in_price_group, connected, first_alike_within, shares_price
from fractile.planning.problem.price_rules import PriceRules
from fractile.planning.problem.prices import PRICE_ROUNDING
from fractile.planning.problem.values import RowValues

# A set is planned whole if the rows that are missing hold less than this share of its sales.
_NEGLIGIBLE_SHARE = 1e-3


@dataclass(frozen=True)
class PriceLinks:
    """The links of each row. A *cap* is the rows whose prices, weighted by `sales`, may not exceed their `ceilings`."""

    linked: Ints
    """A label shared by all the rows whose prices depend on each other, directly or through others."""
    has_rivals: Mask
    """Whether some of the rows that it is linked to compete."""
    cap: Ints
    sales: Floats
    """The expected demand at the current prices, or zero for a row under no cap."""
    ceilings: Floats
    """The current price plus the allowed rise."""
    floors: Floats
    """A lower price counts as this one. It is zero, unless a search has set it."""

    @classmethod
    def of(
        cls, limits: Limits | None, upcoming: UpcomingRows, rules: PriceRules, takes_part: Mask, *, carries_stock: bool
    ) -> Self | None:
        """Link the rows that `takes_part` marks, or return None if none need be. Without `limits` there is no cap."""
        rows, current = np.arange(len(takes_part)), upcoming.current_price
        forecast, market = upcoming.forecast, rows
        if isinstance(forecast, RivalForecast):
            labels = np.where(takes_part, forecast.markets.standing.market, -1)
            _, firsts, places = np.unique(labels, return_index=True, return_inverse=True)
            market = np.where(labels < 0, rows, firsts[places])
        rise = RowValues(upcoming.frame, upcoming.price_column).of(limits.max_average_rise if limits else None)
        _check_rise(rise)
        is_capped, cap, sales = takes_part & ~np.isnan(rise + current), market, np.zeros(len(rows))
        if not np.any(takes_part & ~rules.is_kept & (shares_price(market) | is_capped)):
            return None
        if limits and len(capped := np.flatnonzero(is_capped)):
            sales[capped] = np.maximum(forecast.take(capped).at(current[capped, None]).mean[:, 0], 0)
            if not upcoming.has_sets:
                # Where stock is carried, only the first period is decided, and so it must keep the cap by itself.
                cap = first_alike_within(
                    limits.limit_by or (), upcoming.period_index * carries_stock, upcoming, is_capped
                )
        linked = connected([rules.price_group, market, cap])
        return cls(
            linked,
            any_in_price_group(shares_price(market), linked),
            cap,
            sales,
            np.nan_to_num(current * (1 + rise)),
            0 * sales,
        )

    def spare(self, prices: Floats) -> Floats:
        """Return for each row by how much its cap's sum of sales times price may still rise."""
        room = self.sales * np.nan_to_num(self.ceilings * (1 + PRICE_ROUNDING) - np.maximum(prices, self.floors))
        return np.bincount(self.cap, room).astype(float)[self.cap]

    def breaks_a_cap(self, prices: Floats) -> Mask:
        """Tell for each row whether these prices break a cap of any row that it is linked to."""
        return any_in_price_group(self.spare(prices) < 0, self.linked)


def _check_rise(rise: Floats) -> None:
    if np.any(is_wrong := np.abs(rise) >= 1):
        raise ValueError(
            "max_average_rise is a share between -1 and 1, such as 0.02 for 2%, or 0 for no rise, but it is "
            f"{rise[is_wrong][0]:g}."
        )


def about_missing_rivals(upcoming: UpcomingRows, takes_part: Mask, is_kept: Mask) -> list[str]:
    """Return a warning if some prices are chosen without the profit of all the rivals that they affect."""
    if not isinstance(upcoming.forecast, RivalForecast):
        return []
    standing = upcoming.forecast.markets.standing
    planned_share = np.bincount(standing.market + 1, standing.share * takes_part)[standing.market + 1]
    lacks_rivals = takes_part & ~is_kept & (standing.market >= 0) & (planned_share < 1 - _NEGLIGIBLE_SHARE)
    if not lacks_rivals.any():
        return []
    return [
        f"{lacks_rivals.sum():,} of the planned rows have a rival with no row, or no plan. It keeps its price, and "
        "what it gains or loses is not counted. To count that, give it an upcoming row, with keep_price if need be."
    ]
