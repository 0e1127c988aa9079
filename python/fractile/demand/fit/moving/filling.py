"""Demand on sold-out rows, filled in afresh as the fit around a moving level improves."""

from dataclasses import dataclass

import numpy as np

from fractile._types import Floats, Mask
from fractile.demand.fit.moving.rows import ScaledRows
from fractile.demand.fit.stock_outs import Imputed, step_damping

# Filled-in demand raises the level, and that the next filling. It stops at this many times the largest sale.
_LARGEST_FACTOR = 3
# Steps shorten only this late, since the slopes and the level are still being fitted.
_DAMPING_START = 20
# A group has settled when its rows move by less than this share of typical demand, on average.
_SETTLED = 2e-3


@dataclass(frozen=True)
class Filling:
    """Each row's demand, which is its sales or the mean of its `slices`. `Imputed` describes those."""

    demand: Floats
    slices: Floats
    visible_level: Floats
    settled: Mask

    @classmethod
    def of_sales(cls, rows: ScaledRows) -> "Filling":
        sales, groups = rows.data.y, len(rows.shift)
        return cls(sales, sales[rows.sold_out, None], np.ones(groups), np.ones(groups, dtype=bool))

    def towards(self, imputed: Imputed, rows: ScaledRows, round_: int, moves: Mask) -> "Filling":
        """Return the imputed demand after a damped step towards `imputed`. Only the groups in `moves` change."""
        data, groups = rows.data, rows.group_index[rows.sold_out]
        _, largest_sale = data.extremes(data.y)
        target = np.minimum(imputed.demand, _LARGEST_FACTOR * largest_sale[groups, None])
        share = moves[groups, None] / step_damping(round_, _DAMPING_START)
        slices, demand = self.slices + share * (target - self.slices), data.y.copy()
        demand[rows.sold_out] = slices.mean(axis=1)
        visible_level = np.where(moves, imputed.visible_level, self.visible_level)
        # A group that nearly always sells out has no level to settle on, and is flagged for that.
        settled = (data.mean(np.abs(demand - self.demand)) < _SETTLED) | (visible_level == 0)
        return Filling(demand, slices, visible_level, settled)
