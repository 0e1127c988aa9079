"""Which row passes its leftovers to which."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fractile._types import Ints, Mask
from fractile.demand.model import UpcomingRows
from fractile.planning.problem.costs import RowCosts


@dataclass(frozen=True)
class Chains:
    """A *chain* is a group's rows in order of time. Where they have no time, it is the order in which they stand."""

    in_order: Ints
    """All the rows, one chain after another."""
    first: Ints
    last: Ints
    """`first` and `last` hold, for each row, the first and the last row of its chain that is on sale, if any is."""
    earliest: Ints
    """Each row's chain's first row, even if its shop is closed then. That row gives the stock on hand."""

    @classmethod
    def of(cls, upcoming: UpcomingRows, option: str = "holding_cost") -> Self:
        """Link each group's rows for this `option`. Raise if one has a period twice, or if none has several to link."""
        series, periods = upcoming.series_index, upcoming.period_index
        in_order = np.lexsort((periods, series))
        continues = np.diff(series[in_order]) == 0
        if option == "holding_cost" and not continues.any():
            raise ValueError(
                "holding_cost carries leftovers into a group's next period, but each group has only one. "
                "Plan several with periods (--periods), or give each group an upcoming row for each. "
                "If selling goes on, give supply (--lead-time, which may be 0), and the plan looks ahead by itself."
            )
        if np.any(repeats := continues & (np.diff(periods[in_order]) == 0) & (periods[in_order[1:]] > 0)):
            one, other = in_order[repeats.argmax() :][:2] + 1
            raise ValueError(
                f"{option} needs one row for each group and period, but upcoming rows {one} and {other} "
                "are of the same. A row without a time is of the next period."
            )
        earliest = in_order[np.searchsorted(series[in_order], series)]
        is_on_sale = ~upcoming.has_stopped | ~np.isin(series, series[~upcoming.has_stopped])
        on_sale = in_order[is_on_sale[in_order]]
        starts, ends = np.searchsorted(series[on_sale], series), np.searchsorted(series[on_sale], series, "right")
        return cls(in_order, on_sale[starts], on_sale[ends - 1], earliest)

    @classmethod
    def consecutive(cls, labels: Ints) -> Self:
        """Make a chain of each run of rows with one label."""
        starts = np.flatnonzero(np.diff(labels, prepend=labels[0] - 1))
        sizes = np.diff(starts, append=len(labels))
        first = np.repeat(starts, sizes)
        return cls(np.arange(len(labels)), first, np.repeat(starts + sizes - 1, sizes), first)

    @property
    def is_last(self) -> Mask:
        return self.last == np.arange(len(self.last))

    @property
    def is_first(self) -> Mask:
        return self.first == np.arange(len(self.first))

    def with_last_salvage(self, costs: RowCosts) -> RowCosts:
        """Before a chain's last period, where salvage is unused, make any missing or too high one a valid dummy."""
        is_kept = self.is_last[:, None] | (costs.salvage < costs.cost)
        return replace(costs, salvage=np.where(is_kept, costs.salvage, -np.abs(costs.cost) - 1))

    def gains_by_salvage(self, costs: RowCosts) -> Mask:
        """Tell for each row whether a unit bought only to be held and then salvaged would lose nothing."""
        holding_cost = np.nan_to_num(costs.holding_cost[:, 0])
        held_so_far = np.empty_like(holding_cost)
        held_so_far[self.in_order] = np.cumsum(holding_cost[self.in_order])
        until_salvage = held_so_far[self.last] - held_so_far + holding_cost
        return costs.salvage[self.last, 0] - until_salvage >= costs.cost[:, 0]
