"""A price as people read it."""

import math

from fractile.planning.problem.numerics import LAST_DIGITS

# Cents are always shown, and at least this many digits.
_CENTS, _DIGITS = 2, 3
# A price that is exact with this many more decimals is shown whole, so that it never seems to break a limit.
_EXTRA_DECIMALS = 2


def price_text(price: float) -> str:
    """Format a price with its cents and at least three digits, or whole if a few more decimals make it exact.

    >>> [price_text(price) for price in (1980, 0.35, 1.485, 1.46123, 0.003123456)]
    ['1,980.00', '0.35', '1.485', '1.46', '0.00312']
    """
    size = math.floor(math.log10(abs(price))) if price and math.isfinite(price) else 0
    usual = max(_CENTS, _DIGITS - 1 - size)
    tried = range(_CENTS, usual + _EXTRA_DECIMALS + 1)
    decimals = next((one for one in tried if math.isclose(round(price, one), price, rel_tol=LAST_DIGITS)), usual)
    return f"{price:,.{decimals}f}"
