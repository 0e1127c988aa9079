"""The order in which linked prices are improved. Price groups that share no market can take their turn at once."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fractile._types import Ints, Mask
from fractile.demand.model import Markets


@dataclass(frozen=True)
class Turn:
    """Some price groups, counted from 0, with their own rows and the other rows of their markets."""

    rows: Ints
    group_of_row: Ints
    rivals: Ints
    on_rows: sparse.csr_array
    on_rivals: sparse.csr_array
    """The weight that each of `rows`, and each of `rivals`, gives to the pull of each of `rows`."""
    rows_to_groups: sparse.csr_array
    rivals_to_groups: sparse.csr_array
    """Matrices of ones, which add up for each price group its rows, and its rivals."""


def turn_of_rows(price_group: Ints, market: Ints, has_choice: Mask) -> Ints:
    """Give each price group with a choice the first turn that none of its markets has used, and other rows -1."""
    rows, turns = np.flatnonzero(has_choice), np.where(has_choice, 0, -1)
    markets_of: dict[int, set[int]] = defaultdict(set)
    for group, own in zip(price_group[rows].tolist(), market[rows].tolist(), strict=True):
        markets_of[group].update([own] if own >= 0 else [])
    used: dict[int, int] = defaultdict(int)  # A bit for each turn.
    turn_of = {}
    for group, markets in markets_of.items():
        taken = 0
        for own in markets:
            taken |= used[own]
        lowest_free = ~taken & (taken + 1)
        used.update({own: used[own] | lowest_free for own in markets})
        turn_of[group] = lowest_free.bit_length() - 1
    turns[rows] = [turn_of[group] for group in price_group[rows].tolist()]
    return turns


def turns_of(turn_of_row: Ints, price_group: Ints, markets: Markets | None) -> list[Turn]:
    count, turns = len(price_group), []
    market, weights = np.full(count, -1), sparse.csc_array((count, count))
    if markets:
        market, pairs = markets.standing.market, markets.pairs
        weights = sparse.csc_array((pairs.weight, (pairs.rows, pairs.rivals)), shape=(count, count))
    market = np.unique(np.append(-1, market), return_inverse=True)[1][1:]
    for turn in range(turn_of_row.max() + 1):
        rows, group_of_market = np.flatnonzero(turn_of_row == turn), np.full(market.max() + 1, -1)
        group_of_market[market[rows]] = groups = np.unique(price_group[rows], return_inverse=True)[1]
        rivals = np.flatnonzero((group_of_market[market] >= 0) & (market > 0) & (turn_of_row != turn))
        columns, of_rivals = weights[:, rows].tocsr(), group_of_market[market[rivals]]
        sums = [
            sparse.csr_array((np.ones(len(one)), (one, np.arange(len(one)))), shape=(groups.max() + 1, len(one)))
            for one in (groups, of_rivals)
        ]
        turns.append(Turn(rows, groups, rivals, columns[rows], columns[rivals], sums[0], sums[1]))
    return turns
