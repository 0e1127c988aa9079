"""A rule for ordering, run period by period against given demand."""

from collections.abc import Callable

import numpy as np

from fractile._records import put, take
from fractile._types import Floats, Ints
from fractile.planning.stock.state import StockMovement, StockState, step


def simulate(
    orders_for: Callable[[Ints, StockState], Floats],
    start: StockState,
    demand: Floats,
    periods: list[Ints],
    successor: Ints,
) -> StockMovement:
    """Order for the rows of each of `periods` in turn, from the stock that they find, and return what came of it.

    Each row passes its leftovers to the row `successor`, or salvages them where that is -1. A row that is passed
    none starts from `start`.
    """
    nothing = np.zeros((4, *demand.shape))
    moved = StockMovement(StockState(start.on_hand.copy()), nothing[0], nothing[1], nothing[2], StockState(nothing[3]))
    for rows in periods:
        opening, carries_over = take(moved.opening, rows), successor[rows] >= 0
        movement = step(opening, orders_for(rows, opening), demand[rows], carries_over)
        put(moved, rows, movement)
        put(moved.opening, successor[rows[carries_over]], take(movement.closing, carries_over))
    return moved
