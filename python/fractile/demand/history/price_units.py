"""Infer the smallest unit that each group's prices are set in."""

import numpy as np
import polars as pl

from fractile._types import Floats, Ints

CENT = 0.01
_CENT_DECIMALS, _MAX_DECIMALS = 2, 6
# A price equals its rounded value if they differ by at most this share, which allows for single precision.
_ROUNDING = 1.2e-7
# A price looks chosen, not averaged, if it recurs or has at most this many digits, as 0.1176 and 1.799 do.
_CHOSEN_DIGITS = 4
# The mean of two receipt lines can look chosen by chance, so a finer unit needs this many chosen prices, and they
# must be this share of all the prices that are not whole cents.
_MIN_CHOSEN, _CHOSEN_SHARE = 3, 0.9
# Below this price a cent is over 5% of it, which is too coarse for prices that were never in cents.
_TINY_PRICE = 0.2


def price_units(group_index: Ints, prices: Floats, groups: int) -> Floats:
    """Return each group's price tick: a cent, finer if set so on purpose, 0 if tiny and unrounded, NaN if unpriced."""
    decimals = np.full(len(prices), _MAX_DECIMALS + 1)
    for count in range(_MAX_DECIMALS, _CENT_DECIMALS - 1, -1):
        decimals[np.abs(prices.round(count) - prices) <= _ROUNDING * prices] = count
    is_fine = decimals > _CENT_DECIMALS
    is_repeated = pl.DataFrame({"group": group_index, "price": prices}).is_duplicated().to_numpy()
    is_short = prices * 10.0**decimals < 10**_CHOSEN_DIGITS
    is_chosen = is_fine & (decimals <= _MAX_DECIMALS) & (is_repeated | is_short)
    is_tiny = is_fine & (prices < _TINY_PRICE)
    rows, fine, chosen, tiny = (np.bincount(group_index, one, groups) for one in (None, is_fine, is_chosen, is_tiny))
    finest = np.full(groups, _CENT_DECIMALS)
    np.maximum.at(finest, group_index[is_chosen], decimals[is_chosen])
    has_finer_digits = (chosen >= np.minimum(_MIN_CHOSEN, rows)) & (chosen >= _CHOSEN_SHARE * fine)
    return np.select([rows == 0, has_finer_digits, 2 * tiny > rows], [np.nan, 10.0**-finest, 0], CENT)
