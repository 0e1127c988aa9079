"""The sets of groups that compete, and their rows laid out side by side. A *market* is one set in one period."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from fractile._types import Floats, Ints, Mask


def ranks_within(labels: Ints) -> Ints:
    """Return for each entry how many earlier ones have its label."""
    order, ranks = np.argsort(labels, kind="stable"), np.empty(len(labels), dtype=np.int64)
    is_first = np.diff(labels[order], prepend=labels[order[:1]] - 1) != 0
    ranks[order] = np.arange(len(labels)) - np.flatnonzero(is_first)[np.cumsum(is_first) - 1]
    return ranks


def all_pairs(labels: Ints) -> tuple[Ints, Ints]:
    """Return every ordered pair of entries with one label, an entry with itself too, by label and then by entry."""
    order = np.argsort(labels, kind="stable")
    starts, ends = (np.searchsorted(labels[order], labels[order], side) for side in ("left", "right"))
    sizes = ends - starts
    return np.repeat(order, sizes), order[np.repeat(ends - np.cumsum(sizes), sizes) + np.arange(sizes.sum())]


@dataclass(frozen=True)
class Sets:
    """Which groups compete. An array *by pair* holds each set's square matrix in turn, with a row for each group."""

    index: Ints
    """Each group's set, counted from 0, or -1 for a group without rivals."""

    @classmethod
    def of(cls, labels: Ints) -> Self:
        """Number the sets of two or more groups that share a label of 0 or more."""
        has_rivals = (labels >= 0) & (np.bincount(labels + 1)[labels + 1] > 1)
        index = np.full(len(labels), -1)
        index[has_rivals] = np.unique(labels[has_rivals], return_inverse=True)[1]
        return cls(index)

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.index + 1)[1:]

    @cached_property
    def members(self) -> Ints:
        """Return the groups that have rivals, set by set."""
        return np.argsort(self.index, kind="stable")[np.sum(self.index < 0) :]

    @cached_property
    def slot(self) -> Ints:
        """Return each group's place in its set."""
        return ranks_within(self.index)

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        """Return by pair the group whose demand is affected, and the rival that affects it."""
        groups, rivals = all_pairs(self.index[self.members])
        return self.members[groups], self.members[rivals]

    def pair_index(self, groups: Ints, rivals: Ints) -> Ints:
        """Return where these pairs, each of one set, stand in an array by pair."""
        own = self.index[groups]
        return (np.cumsum(self.sizes**2) - self.sizes**2)[own] + self.slot[groups] * self.sizes[own] + self.slot[rivals]

    def shares(self, sizes: Floats) -> Floats:
        """Return each group's share of the total of `sizes` over its set."""
        totals = np.bincount(self.index + 1, sizes)[self.index + 1]
        return np.divide(sizes, totals, out=np.zeros(len(sizes)), where=totals > 0)

    def markets(self, groups: Ints, periods: Ints) -> Ints:
        """Number the rows' markets by set and then period, with -1 for a row whose group is -1 or has no rivals.

        Where a group has several rows in a period, its second is in a market with its rivals' second, and so on.
        """
        markets, rows = np.full(len(groups), -1), np.flatnonzero(np.append(self.index, -1)[groups] >= 0)
        if len(rows):
            groups, periods = groups[rows], np.unique(periods[rows], return_inverse=True)[1]
            repeats = ranks_within(groups * (periods.max() + 1) + periods)
            keys = (self.index[groups] * (periods.max() + 1) + periods) * (repeats.max() + 1) + repeats
            markets[rows] = np.unique(keys, return_inverse=True)[1]
        return markets

    def panels(self, groups: Ints, markets: Ints) -> list["Panel"]:
        """Lay out the rows that are in a market, with a panel for sets of one size and about as many markets."""
        rows = np.flatnonzero(markets >= 0)
        _, firsts, market = np.unique(markets[rows], return_index=True, return_inverse=True)
        set_of_market, set_of_row = self.index[groups[rows[firsts]]], self.index[groups[rows]]
        step, lengths = ranks_within(set_of_market)[market], np.bincount(set_of_market, minlength=len(self.sizes))
        kinds, panels = self.sizes * 64 + np.frexp(lengths)[1], []
        for kind in np.unique(kinds[lengths > 0]):
            sets, is_own = np.flatnonzero(kinds == kind), kinds[set_of_row] == kind
            size, own = self.sizes[sets[0]], rows[is_own]
            cells = np.full((len(sets), lengths[sets].max(), size), -1)
            cells[np.searchsorted(sets, set_of_row[is_own]), step[is_own], self.slot[groups[own]]] = own
            members = self.members[(np.cumsum(self.sizes) - self.sizes)[sets, None] + np.arange(size)]
            panels.append(Panel(sets, members, self.pair_index(members[:, :, None], members[:, None]), cells))
        return panels


@dataclass(frozen=True)
class Panel:
    """Sets of one size. Its arrays *by cell* have the shape (set, market, member), in order of time."""

    sets: Ints
    members: Ints
    """Shape (set, member): the groups."""
    pairs: Ints
    """Shape (set, member, rival): the places in an array by pair."""
    rows: Ints
    """By cell, the row, or -1 if the member has none in that market."""

    @cached_property
    def is_present(self) -> Mask:
        return self.rows >= 0

    def cells(self, by_row: Any) -> Any:
        """Return the rows' values by cell, with zero where there is no row."""
        return by_row[self.rows] * self.is_present

    def put(self, by_row: Floats, by_cell: Floats) -> None:
        """Write values by cell into the array `by_row`."""
        by_row[self.rows[self.is_present]] = by_cell[self.is_present]

    def over_rivals(self, by_pair: Floats, by_cell: Floats) -> Floats:
        """Return for each cell the sum, over its rivals, of the pair's value times the value of the rival's cell."""
        return by_cell @ by_pair[self.pairs].mT

    def carried(self, by_cell: Any, is_known: Mask) -> Any:
        """Return the values with each one that is not known replaced by its member's last known one, or its first."""
        steps = np.arange(self.rows.shape[1])[:, None]
        return np.take_along_axis(by_cell, np.maximum.accumulate(steps * is_known, axis=1), axis=1)
