"""Orders that last many periods, because of a large pack or a minimum.

A simulation holds only a few of them. Whether the last one falls just inside it can then outweigh a period's profit,
so that waiting seems free, day after day. The renewal argument here has no such end: an order that is put off by one
period loses that period's shortage, and spares the lot a wait behind the old stock.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fractile._types import Floats, Mask
from fractile.planning.problem.costs import RowCosts
from fractile.planning.value.end_stock import LEAST_DEMAND, LONGEST_WAIT, LaterDemand

# A lot is large if it outlasts this many intervals between orders. Smaller ones recur often enough in a simulation.
_LARGE_INTERVALS = 2


def is_large(lot: Floats, demand: LaterDemand, interval: Floats) -> Mask:
    """Tell which lots last so long that a simulation holds only a few of them."""
    return lot > _LARGE_INTERVALS * demand.mean * interval


@dataclass(frozen=True)
class Lots:
    """One order of each row, when such orders follow each other for ever. Arrays have the shape (row, 1)."""

    sales: Floats
    unit_cost: Floats
    """The cost of buying, holding and discarding the lot, for each unit that it sells."""

    @classmethod
    def of(cls, size: Floats, demand: LaterDemand, costs: RowCosts, life: Floats, is_counted: Mask) -> Self:
        mean, life = np.maximum(demand.mean, LEAST_DEMAND), np.clip(life, 1, LONGEST_WAIT)
        sales = np.maximum(demand.sales(size, life), LEAST_DEMAND)
        # The last of some whole units is held in full until it sells.
        held = size + is_counted[:, None] / 2
        periods = np.minimum(held / mean, life)
        outlay = (
            costs.cost * size
            - costs.salvage * (size - sales)
            + costs.holding_cost * periods * (held - mean * periods / 2)
        )
        return cls(sales, outlay / sales)

    def waiting_cost(self, size: Floats, ahead: Floats, demand: LaterDemand, costs: RowCosts, life: Floats) -> Floats:
        """Return what a lot costs more for each unit of older stock that is sold first, with so many `ahead` of it."""
        ageing = demand.chance_below(size + ahead, np.clip(life, 1, LONGEST_WAIT)) * (self.unit_cost - costs.salvage)
        return costs.holding_cost * size / np.maximum(demand.mean, LEAST_DEMAND) + ageing
