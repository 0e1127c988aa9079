"""The gaps between a group's sales, and which of them are too long to be chance."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from fractile._types import Floats, Ints, Mask

# A history has hundreds of gaps, and one that is wrongly called long loses true zeros. It has only one end.
_LONG_CHANCE, _STOP_CHANCE = 1e-6, 1e-3
# A product that has slowed down is judged by this many of its latest gaps.
_LATEST_GAPS = 20


@dataclass(frozen=True)
class Gaps:
    """One for each two successive sales of a group, in order of group and time."""

    group_index: Ints
    lengths: Ints
    """The open periods without a sale."""
    later_sale: Ints
    """The place, among the sales, of the one that ends it."""

    @classmethod
    def between(cls, group_index: Ints, places: Ints) -> Self:
        """From each sale's group, and its place among the open periods."""
        later = np.flatnonzero((np.diff(group_index) == 0) & (np.diff(places) > 0)) + 1
        return cls(group_index[later], places[later] - places[later - 1] - 1, later)

    def are_long(self) -> Mask:
        """Judged by the group's other gaps, allowing for how few they are: the beta-geometric chance of such a run."""
        is_long, tested = np.zeros(len(self.lengths), dtype=bool), np.flatnonzero(self.lengths)
        groups, lengths = self.group_index[tested], self.lengths[tested]
        sales = np.bincount(self.group_index)[groups]
        zeros = np.bincount(self.group_index, self.lengths)[groups] - lengths + 1
        is_long[tested] = special.betaln(sales, zeros + lengths) - special.betaln(sales, zeros) < np.log(_LONG_CHANCE)
        return is_long

    def longest_silence(self, groups: int) -> Floats:
        """For each group, how many open periods without a sale its ordinary gaps can still explain."""
        is_ordinary = ~self.are_long()
        from_end = np.cumsum(np.bincount(self.group_index))[self.group_index] - np.arange(len(self.lengths))
        shares = []
        for counted in (is_ordinary, is_ordinary & (from_end <= _LATEST_GAPS)):
            zeros = np.bincount(self.group_index, counted * self.lengths, groups)
            shares.append((zeros + 0.5) / (zeros + np.bincount(self.group_index, counted, groups) + 1))
        return np.log(_STOP_CHANCE) / np.log(np.maximum(*shares))
