"""What a history covers, which tells later whether a plan goes beyond it."""

from dataclasses import replace

import numpy as np

from fractile._types import Floats, Mask
from fractile.demand.fit.parameters import Coverage
from fractile.demand.fit.pools import Pools
from fractile.demand.history.terms import PRICE
from fractile.demand.tolerances import TINY_SPREAD
from fractile.solvers.problem import Data

# Among fewer sales than this, one can hold most of the demand without being a mistake.
_LEAST_SALES = 10
# A return of this many usual sales is an outlier. Net demand with normal noise stays within about seven.
_HUGE_RETURN = 10
# Prices are isolated beyond a gap of these factors. The first spares an offer of 40% off, even if it ran only once.
_LOW_GAP, _HIGH_GAP = 1.7, 1.5
# Where prices vary widely, the gap must also be this share of the spread between these outer levels, in logarithms.
_GAP_IN_SPREADS, _INNER_LEVEL = 0.75, 0.25
# No more than this many rows can be isolated, and only among at least so many.
_FEW_ROWS, _LEAST_PRICES = 2, 10
# Beyond a gap of this factor, so can this share of the rows. A half-price offer that ran three times is ordinary.
_WIDE_GAP, _FEW_SHARE = 2.25, 0.05
# One and the same price on this many days was meant, unless it is as far off as a slipped decimal point would put it.
_MANY_DAYS, _SLIP = 8, 8


def coverage_of(sales: Data, visible_level: Floats, pools: Pools, periods_in_day: int) -> Coverage:
    """Summarise the range of terms, prices and demand in each group's history."""
    lowest_terms, highest_terms = sales.extremes(sales.x)
    least_sales, _ = sales.extremes(sales.y)
    unweighted = replace(sales, weights=None)
    return Coverage(
        lowest_terms=lowest_terms,
        highest_terms=highest_terms,
        mean_terms=sales.mean(sales.x),
        tail_rows=pools.sums(sales.masses),
        visible_level=visible_level,
        nonnegative=least_sales >= 0,
        has_outlier=_has_outlier(sales, least_sales),
        ordinary_prices=_ordinary_prices(unweighted, lowest_terms[:, PRICE], highest_terms[:, PRICE], periods_in_day),
    )


def _ordinary_prices(sales: Data, lowest: Floats, highest: Floats, periods_in_day: int) -> Floats:
    """Return each group's price range, of shape (group, 2), less the few prices that a wide gap isolates."""
    prices, ordinary = np.ascontiguousarray(sales.x[:, PRICE]), np.column_stack([lowest, highest])
    if not np.any(highest > _HIGH_GAP * lowest):
        return ordinary
    inner_low, inner_high = sales.tails(prices, [_INNER_LEVEL, 1 - _INNER_LEVEL])[0].T
    least_gap = (inner_high / inner_low) ** _GAP_IN_SPREADS
    low_gap, high_gap = np.maximum(least_gap, _LOW_GAP), np.maximum(least_gap, _HIGH_GAP)
    is_suspect = (inner_low > low_gap * lowest) | (highest > high_gap * inner_high)
    for group in np.flatnonzero(is_suspect & (sales.sizes >= _LEAST_PRICES)):
        in_time = prices[sales.offsets[group] : sales.offsets[group + 1]]
        own = np.sort(in_time)
        few, steps = max(_FEW_ROWS, int(_FEW_SHARE * len(own))), own[1:] / own[:-1]
        wide_gap = np.where(np.arange(few) < _FEW_ROWS, 1, _WIDE_GAP)
        below = np.flatnonzero(steps[:few] > np.maximum(low_gap[group], wide_gap))
        above = np.flatnonzero(steps[::-1][:few] > np.maximum(high_gap[group], wide_gap))
        low, high = own[below.max(initial=-1) + 1], own[-2 - above.max(initial=-1)]
        is_apart = ((in_time < low) & (in_time > low / _SLIP)) | ((in_time > high) & (in_time < high * _SLIP))
        regular = [low, high, *_charged_on_many_days(in_time, is_apart, periods_in_day)]
        ordinary[group] = min(regular), max(regular)
    return ordinary


def _charged_on_many_days(prices: Floats, among: Mask, periods_in_day: int) -> Floats:
    """Return the distinct prices that rows marked by `among` show on at least eight days. Rows are in time order."""
    rows = np.flatnonzero(among)
    price_days = np.unique(np.column_stack([prices[rows], rows // periods_in_day]), axis=0)
    distinct, days = np.unique(price_days[:, 0], return_counts=True)
    return distinct[days >= _MANY_DAYS]


def quantile_of_positive(data: Data, sizes: Floats, level: float) -> Floats:
    """Return each group's quantile of its `sizes` above zero. The others count only if the group has no such size."""
    return replace(data, weights=np.where(sizes > 0, 1, TINY_SPREAD)).tails(sizes, [level])[0][:, 0]


def _has_outlier(sales: Data, least_sales: Floats) -> Mask:
    """Mark the groups in which one of many rows holds most demand (a typo), or a return dwarfs the usual sale."""
    sizes = np.abs(sales.y)
    _, largest = sales.extremes(sizes)
    has_dominant_row = (2 * largest > sales.total(sizes)) & (sales.total(sizes > 0) >= _LEAST_SALES)
    if least_sales.min() >= 0:
        return has_dominant_row
    return has_dominant_row | (-least_sales > _HUGE_RETURN * quantile_of_positive(sales, sizes, 0.5))
