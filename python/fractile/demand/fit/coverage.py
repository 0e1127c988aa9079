"""What a history covers, which tells later whether a plan goes beyond it."""

from dataclasses import replace

import numpy as np

from fractile._types import Floats, Mask
from fractile.demand.fit.parameters import Coverage
from fractile.demand.fit.pools import Pools
from fractile.solvers.problem import Data

# Among fewer sales than this, one can hold most of the demand without being a mistake.
_LEAST_SALES = 10
# A return of this many usual sales is an outlier. Net demand with normal noise stays within about seven.
_HUGE_RETURN = 10
_WEIGHT_OF_ZERO = 1e-12


def coverage_of(sales: Data, visible_level: Floats, pools: Pools) -> Coverage:
    lowest_terms, highest_terms = sales.extremes(sales.x)
    least_sales, _ = sales.extremes(sales.y)
    return Coverage(
        lowest_terms=lowest_terms,
        highest_terms=highest_terms,
        mean_terms=sales.mean(sales.x),
        tail_rows=pools.sums(sales.masses),
        visible_level=visible_level,
        nonnegative=least_sales >= 0,
        has_outlier=_has_dominant_row(sales) | _has_huge_return(sales, least_sales),
    )


def _has_huge_return(sales: Data, least_sales: Floats) -> Mask:
    """Whether a negative row dwarfs the usual sale, as a cancelled order does."""
    if least_sales.min() >= 0:
        return np.zeros(len(least_sales), dtype=bool)
    # Zeros count for next to nothing, unless a group has only those.
    weights = np.where(sales.y != 0, 1, _WEIGHT_OF_ZERO)
    median_sale, _ = replace(sales, weights=weights).tails(np.abs(sales.y), [0.5])
    return -least_sales > _HUGE_RETURN * median_sale[:, 0]


def _has_dominant_row(sales: Data) -> Mask:
    """Whether one of many rows holds most of a group's demand, as a slip of the keyboard would."""
    sizes = np.abs(sales.y)
    _, largest = sales.extremes(sizes)
    return (2 * largest > sales.total(sizes)) & (sales.total(sizes > 0) >= _LEAST_SALES)
