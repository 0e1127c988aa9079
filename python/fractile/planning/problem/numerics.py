"""Numerical tools that all of planning shares: tolerances, and the bisection of many intervals at once."""

from collections.abc import Callable

import numpy as np

from fractile._types import Floats, Mask

ROUNDING, LAST_DIGITS = 1e-9, 1e-12
"""Numbers that differ by less than these shares are equal: after a long calculation, and after a few operations."""
TINY = 1e-300
"""It stands in for zero in a divisor."""
# This many halvings place a point to four billionths of its interval.
_HALVINGS = 28


def bisect(holds: Callable[[Floats], Mask], fails_at: Floats, holds_at: Floats) -> Floats:
    """Bisect each interval from `fails_at` to `holds_at`, and return the point where `holds` turns true, or the end."""
    for _ in range(_HALVINGS):
        middle = (fails_at + holds_at) / 2
        fails_at, holds_at = np.where(holds(middle), [fails_at, middle], [middle, holds_at])
    return holds_at
