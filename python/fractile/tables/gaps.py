"""The gaps between a group's sales, and which of them are too long to be chance."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from fractile._types import Floats, Ints, Mask

# Significance levels for a gap between sales, and for the final run without a sale. The first is stricter: a history
# has hundreds of gaps but only one end, and a gap that is wrongly called long loses true zeros.
_GAP_SIGNIFICANCE, _STOP_SIGNIFICANCE = 1e-6, 1e-3
# A product that has slowed down is judged by this many of its latest gaps.
_LATEST_GAPS = 20


@dataclass(frozen=True)
class Gaps:
    """The gaps between successive sales of each group, with one entry per gap, in order of group and time."""

    group_index: Ints
    lengths: Ints
    """The number of open periods without a sale in each gap."""
    later_sale: Ints
    """The index, among the sales, of the sale that ends each gap."""

    @classmethod
    def between(cls, group_index: Ints, places: Ints) -> Self:
        """Find the gaps from each sale's group and its position among the open periods, sorted by group and time."""
        later = np.flatnonzero((np.diff(group_index) == 0) & (np.diff(places) > 0)) + 1
        return cls(group_index[later], places[later] - places[later - 1] - 1, later)

    def are_long(self) -> Mask:
        """Return a mask of the gaps that are too long to be chance, given the other gaps of their group.

        Each open period is taken to have a sale with a constant probability, which has a beta distribution fitted to
        the group's other gaps. A gap is long if so many periods in a row without a sale have a probability below
        `_GAP_SIGNIFICANCE`.
        """
        is_long, tested = np.zeros(len(self.lengths), dtype=bool), np.flatnonzero(self.lengths)
        groups, lengths = self.group_index[tested], self.lengths[tested]
        sales = np.bincount(self.group_index)[groups]
        zeros = np.bincount(self.group_index, self.lengths)[groups] - lengths + 1
        is_long[tested] = special.betaln(sales, zeros + lengths) - special.betaln(sales, zeros) < np.log(
            _GAP_SIGNIFICANCE
        )
        return is_long

    def longest_silence(self, groups: int) -> Floats:
        """Return, for each group, the longest run of open periods without a sale that chance can still explain.

        `groups` is the number of groups. The result is the length n at which p ** n equals `_STOP_SIGNIFICANCE`, where
        p is the probability of a period without a sale. It is estimated from the gaps that are not long: from all of
        them or from the latest, whichever gives the higher p.
        """
        is_ordinary = ~self.are_long()
        from_end = np.cumsum(np.bincount(self.group_index))[self.group_index] - np.arange(len(self.lengths))
        shares = []
        for counted in (is_ordinary, is_ordinary & (from_end <= _LATEST_GAPS)):
            zeros = np.bincount(self.group_index, counted * self.lengths, groups)
            shares.append((zeros + 0.5) / (zeros + np.bincount(self.group_index, counted, groups) + 1))
        return np.log(_STOP_SIGNIFICANCE) / np.log(np.maximum(*shares))
