"""The search takes each circle to set its own prices, so it is slow to balance those that share them."""

from concurrent.futures import Executor

import numpy as np

from fractile._records import put, take
from fractile.planning.shared.best import Best
from fractile.planning.shared.filling import fill
from fractile.planning.shared.search import Found, answers_to
from fractile.planning.shared.sharing import Sharing

# Circles that share prices are balanced in at most this many steps, which grow and shrink by these factors.
# One that must be shorter than the last share has met a jump in the orders.
_BALANCING_STEPS, _LONGER, _SHORTER, _LEAST_REACH = 12, 1.5, 0.35, 0.03


def balance_circles(sharing: Sharing, best: Best, found: Found, executor: Executor | None) -> None:
    """Improve `best`, and the shadow prices and latest answers in `found`.

    The shadow prices at which the present prices would fill each circle point downhill on the bound.
    Steps that way are shortened until they narrow the gap.
    """
    is_tied = np.bincount(sharing.block_of_circle) > 1
    aim, reach, gap = found.shadow_prices.copy(), np.ones(sharing.blocks), np.full(sharing.blocks, np.inf)
    for _ in range(_BALANCING_STEPS):
        if not len(rows := sharing.rows_of(is_tied & best.is_open(sharing) & (reach > _LEAST_REACH))):
            return
        part = sharing.take(rows)
        tried = found.shadow_prices + reach[sharing.block_of_circle, None] * (aim - found.shadow_prices)
        answers = answers_to(part.charged(tried), part.stance, np.arange(len(rows)), executor)
        filled = fill(part, answers.choice, tried)
        best.offer(part, rows, filled.decisions)

        new_gap = filled.bound - part.total(filled.decisions.value)
        narrows = (part.sizes > 0) & part.has_room_for(filled.decisions.order) & (new_gap < gap)
        circles, moved = narrows[sharing.block_of_circle], part.rows_of(narrows)
        found.shadow_prices[circles], aim[circles] = tried[circles], filled.shadow_prices[circles]
        put(found.latest, rows[moved], take(answers, moved))
        best.bound[narrows], gap[narrows] = filled.bound[narrows], new_gap[narrows]
        reach = np.where(narrows, np.minimum(reach * _LONGER, 1), reach * _SHORTER)
