"""The best choice among a table's candidates: each price group in turn takes the one that is best for all."""

from itertools import product

import numpy as np

from fractile._records import take
from fractile._types import Floats, Ints, Mask
from fractile.planning.problem.numerics import LAST_DIGITS
from fractile.planning.problem.price_links import PriceLinks
from fractile.planning.search.joint.table import ValueTable
from fractile.planning.search.joint.turns import Turn

# Each round of turns gains most of what is left. They end when one gains less than this share of the value.
_SETTLED_SHARE, _MOST_ROUNDS = 1e-4, 12
# A cap's shadow price is found to one part in two to this power. What room is then left is filled without it.
_HALVINGS = 10
# With up to so many rivals for each row that moves, all candidates are valued exactly.
_FEW_RIVALS = 4
# Every choice is tried where that takes no more than so many turns.
_MOST_TRIED = 2_000


class Ascent:
    """A choice of one candidate for each row, and the best choice so far that keeps the caps, for each linked part."""

    def __init__(self, table: ValueTable, turns: list[Turn], links: PriceLinks, picks: Ints) -> None:
        self.table, self.turns, self.links, self.rows = table, turns, links, np.arange(len(picks))
        self.part, self.cap = (np.unique(one, return_inverse=True)[1] for one in (links.linked, links.cap))
        # A price at which a row cannot meet its service must lose to any other, however many such rows there are.
        is_finite = np.isfinite(table.values)
        self.values = np.where(
            is_finite, table.values, -2 * np.abs(table.values[is_finite]).max(initial=1) * len(picks)
        )
        self.picks, self.best_picks, self.best = picks.copy(), picks.copy(), np.full(self.part.max() + 1, -np.inf)
        self.rivals_pull = table.markets.standing.rivals_pull.copy() if table.markets else np.zeros(len(picks))
        self.uses = links.sales[:, None] * np.maximum(table.prices, links.floors[:, None])
        self.remember()

    @property
    def prices(self) -> Floats:
        return self.table.prices[self.rows, self.picks]

    @property
    def best_prices(self) -> Floats:
        return self.table.prices[self.rows, self.best_picks]

    def climb_from(self, picks: Ints) -> None:
        """Improve this choice as far as the caps allow, and remember the result where it is the best."""
        self.move_to(picks)
        self._climb(np.zeros(len(picks)))

    def keep_caps(self) -> None:
        """Where the best choice without caps breaks one, charge for sales times price until it does not."""
        if not (is_broken := self.links.breaks_a_cap(self.prices)).any():
            return
        nothing = np.zeros(len(self.rows))
        charges = self._search_charges(self.cap, nothing, is_broken)
        is_capped = self.links.sales > 0
        if len(np.unique(self.cap[is_capped])) > len(np.unique(self.part[is_capped])):
            # Caps that share prices can undo each other's search, but one charge for them all settles.
            for base in (charges, nothing):
                self._search_charges(self.part, base, is_broken)
        self.move_to(self.best_picks)
        self._climb(nothing, within_caps=True)

    def try_all(self, turn_of_row: Ints, is_listed: Mask) -> None:
        """Try every choice in the parts that have few turns, and all of whose prices are among the candidates."""
        count = self.table.prices.shape[1]
        most_turns = 1 + int(np.log(_MOST_TRIED) / np.log(max(count, 2)))
        is_small = np.bincount(self.part, ~is_listed | (turn_of_row >= most_turns))[self.part] == 0
        if (last := turn_of_row[is_small].max(initial=0)) == 0:
            return
        for choice in product(range(count), repeat=last):
            is_set = is_small & (turn_of_row >= 0) & (turn_of_row < last)
            self.move_to(np.where(is_set, np.take(choice, turn_of_row, mode="clip"), self.best_picks))
            self._take_turn(self.turns[last], np.zeros(len(self.rows)), within_caps=True)
            self.remember()

    def move_to(self, picks: Ints) -> None:
        for turn in self.turns:
            self._move(turn, picks[turn.rows])

    def remember(self) -> None:
        """Keep the current choice of each part in which it keeps the caps and is the best so far."""
        values = self._values(self.rows, self.picks[:, None], self.rivals_pull[:, None])[:, 0]
        totals = np.bincount(self.part, np.where(self.links.spare(self.prices) < 0, -np.inf, values))
        is_better = totals > self.best + LAST_DIGITS * np.bincount(self.part, np.abs(values))
        self.best, self.best_picks = (
            np.where(is_better, totals, self.best),
            np.where(is_better[self.part], self.picks, self.best_picks),
        )

    def _search_charges(self, labels: Ints, base: Floats, is_charged: Mask) -> Floats:
        """Bisect a charge for each label, beyond the `base`, and return the least at which its caps were kept."""
        low, high = np.zeros(len(labels)), 1.0 * is_charged
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            self._climb(base + middle / (1 - middle))
            is_broken = np.bincount(labels, self.links.spare(self.prices) < 0)[labels] > 0
            low, high = np.where(is_broken, middle, low), np.where(is_broken, high, middle)
        return base + np.where(high < 1, high, low) / (1 - np.where(high < 1, high, low))

    def _climb(self, charges: Floats, *, within_caps: bool = False) -> None:
        least_gains = _SETTLED_SHARE * np.bincount(self.part, np.abs(self.table.values[:, 0]))
        for _ in range(_MOST_ROUNDS):
            gains = np.zeros(len(self.rows))
            for turn in self.turns:
                gains[turn.rows] = self._take_turn(turn, charges, within_caps=within_caps)
            if np.all(np.bincount(self.part, gains) <= np.nan_to_num(least_gains, posinf=0)):
                break
        self.remember()

    def _values(self, rows: Ints, picks: Ints | None, rivals_pull: Floats) -> Floats:
        """Return these rows' values at a column of picks, or at all candidates, under each of their rivals' pulls."""
        table, at = self.table, rows if picks is None else (rows[:, None], picks)
        if table.markets is None:
            return self.values[at] + 0 * rivals_pull
        log_factors = take(table.markets.weights, rows).log_factor(table.pulls[at], rivals_pull)
        return self.values[at] + table.slopes[at] * np.expm1(log_factors - table.log_factors[at])

    def _take_turn(self, turn: Turn, charges: Floats, *, within_caps: bool) -> Floats:
        """Give each of the turn's price groups its best candidate, net of the charges. Return the gains, by row."""
        table, rows = self.table, turn.rows
        picks = self.picks[rows]
        moves = table.pulls[rows] - table.pulls[rows, picks][:, None]
        uses = self.uses[rows] - self.uses[rows, picks][:, None]
        pulls = np.maximum(self.rivals_pull[rows, None] + turn.on_rows @ moves, 0)
        totals = turn.rows_to_groups @ (self._values(rows, None, pulls) - charges[rows, None] * uses)
        if len(turn.rivals):
            totals += self._rivals_totals(turn, moves)
        groups, current = np.arange(len(totals)), np.zeros(len(totals), dtype=np.int64)
        current[turn.group_of_row] = picks
        gains = totals - (totals + LAST_DIGITS * np.abs(totals))[groups, current][:, None]
        gains[groups, current] = 0
        best = self._best_within_caps(turn, gains, uses, current) if within_caps else gains.argmax(axis=1)
        self._move(turn, best[turn.group_of_row])
        return gains[groups, best][turn.group_of_row]

    def _rivals_totals(self, turn: Turn, moves: Floats) -> Floats:
        """Return by price group and candidate the value of the other rows of its markets, when its pulls so move.

        That is smooth in the group's total pull, so for many rivals a parabola through three candidates stands for it.
        """

        def exactly(own_moves: Floats) -> Floats:
            pulls = np.maximum(self.rivals_pull[turn.rivals, None] + turn.on_rivals @ own_moves, 0)
            return turn.rivals_to_groups @ self._values(turn.rivals, self.picks[turn.rivals, None], pulls)

        if len(turn.rivals) <= _FEW_RIVALS * len(turn.rows):
            return exactly(moves)
        pulls = turn.rows_to_groups @ moves
        middle = np.abs(pulls - (pulls.min(axis=1) + pulls.max(axis=1))[:, None] / 2).argmin(axis=1)
        nodes = np.column_stack([pulls.argmin(axis=1), pulls.argmax(axis=1), middle])
        x = np.take_along_axis(pulls, nodes, axis=1).T[..., None]
        y = exactly(np.take_along_axis(moves, nodes[turn.group_of_row], axis=1)).T[..., None]
        slope = _ratio(y[1] - y[0], x[1] - x[0])
        bend = _ratio(y[2] - y[0] - slope * (x[2] - x[0]), (x[2] - x[0]) * (x[2] - x[1]))
        return y[0] + (pulls - x[0]) * (slope + bend * (pulls - x[1]))

    def _best_within_caps(self, turn: Turn, gains: Floats, uses: Floats, current: Ints) -> Ints:
        """Return each price group's best candidate that fits its caps. Those that gain most get a shared cap's room."""
        _, firsts, pair = np.unique(
            self.cap[turn.rows] * len(gains) + turn.group_of_row, return_index=True, return_inverse=True
        )
        caps, groups, room = (
            self.cap[turn.rows[firsts]],
            turn.group_of_row[firsts],
            self.links.spare(self.prices)[turn.rows[firsts]],
        )
        used, fits = np.zeros((len(firsts), gains.shape[1])), np.ones(gains.shape, dtype=bool)
        np.add.at(used, pair, uses)
        np.logical_and.at(fits, groups, used <= room[:, None])
        best = np.where(fits.any(axis=1), np.where(fits, gains, -np.inf).argmax(axis=1), current)
        order = np.lexsort((-gains[groups, best[groups]], caps))
        wanted = np.maximum(used[np.arange(len(groups)), best[groups]], 0)[order]
        before = np.cumsum(wanted) - wanted
        is_late = (wanted > 0) & (before - before[np.searchsorted(caps[order], caps[order])] + wanted > room[order])
        best[groups[order[is_late]]] = current[groups[order[is_late]]]
        return best

    def _move(self, turn: Turn, picks: Ints) -> None:
        rows, pulls = turn.rows, self.table.pulls
        if (moves := pulls[rows, picks] - pulls[rows, self.picks[rows]]).any():
            self.rivals_pull[rows] += turn.on_rows @ moves
            self.rivals_pull[turn.rivals] += turn.on_rivals @ moves
        self.picks[rows] = picks


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator != 0)
