"""The stock at the start of a period, and the one step that takes it through the period."""

from dataclasses import dataclass

import numpy as np

from fractile._types import Floats, Mask


@dataclass(frozen=True)
class StockState:
    """What each row has before it orders. Arrays have the shape (row, 1)."""

    on_hand: Floats


@dataclass(frozen=True)
class StockMovement:
    """What became of each row's stock in one period."""

    opening: StockState
    order: Floats
    shortage: Floats
    waste: Floats
    """The units that fetch the salvage."""
    closing: StockState


def step(opening: StockState, order: Floats, demand: Floats, carries_over: Mask) -> StockMovement:
    """Receive the order, meet demand, and keep the rest where `carries_over`. Returns (negative demand) are waste."""
    stock = opening.on_hand + order
    leftover = np.maximum(stock - demand, 0)
    carried = np.where(carries_over[:, None], np.minimum(leftover, stock), 0)
    return StockMovement(opening, order, np.maximum(demand - stock, 0), leftover - carried, StockState(carried))
