"""What a history covers, which tells later whether a plan goes beyond it."""

import numpy as np

from fractile._types import Floats, Mask
from fractile.demand.fit.parameters import Coverage
from fractile.demand.fit.pools import Pools
from fractile.solvers.problem import Data

# Among fewer sales than this, one can hold most of the demand without being a mistake.
_LEAST_SALES = 10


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
        has_outlier=_has_outlier(sales),
    )


def _has_outlier(sales: Data) -> Mask:
    """Whether one of many rows holds most of a group's demand, as a slip of the keyboard would."""
    sizes = np.abs(sales.y)
    _, largest = sales.extremes(sizes)
    return (2 * largest > sales.total(sizes)) & (sales.total(sizes > 0) >= _LEAST_SALES)
