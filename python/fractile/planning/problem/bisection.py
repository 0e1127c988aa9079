"""Bisection of many intervals at once."""

from collections.abc import Callable

import numpy as np

from fractile._types import Floats, Mask

# This many halvings place a point to four billionths of its interval.
_HALVINGS = 28


def bisect(holds: Callable[[Floats], Mask], fails_at: Floats, holds_at: Floats) -> Floats:
    """Return the points nearest to `fails_at` at which a condition holds, or `holds_at` where none between does."""
    for _ in range(_HALVINGS):
        middle = (fails_at + holds_at) / 2
        fails_at, holds_at = np.where(holds(middle), [fails_at, middle], [middle, holds_at])
    return holds_at
