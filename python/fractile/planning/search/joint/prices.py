"""The search for linked prices: on a coarse grid first, and then on ever finer ones around the best so far."""

import numpy as np

from fractile._types import Floats
from fractile.planning.problem.numerics import LAST_DIGITS
from fractile.planning.problem.price_groups import over_price_groups
from fractile.planning.problem.prices import GRID_PRICES
from fractile.planning.search.joint.ascent import Ascent
from fractile.planning.search.joint.table import RowValuer
from fractile.planning.search.joint.turns import turn_of_rows, turns_of
from fractile.planning.search.problem import Problem

# A range of prices gets a grid of so many. A list of up to `GRID_PRICES` is tried whole.
_COARSE_PRICES = 13
# The values are exact only at the rivals' assumed prices, so the coarse grid is valued so many times.
_COARSE_ROUNDS = 2
# Each zoom makes the step this many times smaller, and reaches a third further than the step before. So many zooms
# leave it below 1e-4 of the range.
_ZOOM_FACTOR, _ZOOMS = 3, 7
_ZOOM_STEPS = np.array([-4, -3, -2, -1, 1, 2, 3, 4])


def best_linked_prices(problem: Problem) -> Floats:
    """Return the allowed prices with the highest total value that keep the caps, which the lowest ones must do."""
    search, allowed = _Search(problem), problem.prices
    if not search.turns:
        return allowed.low.copy()
    is_listed = allowed.count <= GRID_PRICES
    grid = allowed.grid(int(np.where(is_listed, allowed.count, _COARSE_PRICES).max()))
    for round_ in range(_COARSE_ROUNDS):
        ascent = search.among(np.column_stack([grid, search.unchanged]))
        # Prices that rise together can beat each that rises alone, so the first climbs also start from both ends.
        for start in (1, grid.shape[1], 0) if round_ == 0 else (0,):
            ascent.climb_from(np.full(len(problem), start))
        ascent.keep_caps()
        # A search for the shadow prices of shared limits comes here many times, and is itself not exact.
        ascent.try_all(search.turn_of_row, is_listed & (problem.charge[:, 0] == 0))
        if not search.accept(ascent.best_prices) or problem.valuation.markets is None:
            break
    step = np.diff(grid).max(axis=1) * ~is_listed
    for _ in range(_ZOOMS):
        if not np.any(step > allowed.step):
            break
        step = np.where(step > allowed.step, np.maximum(step / _ZOOM_FACTOR, allowed.step), step)
        window = np.column_stack([allowed.nearest(search.prices + k * step) for k in _ZOOM_STEPS])
        ascent = search.among(window, are_close=True)
        ascent.climb_from(np.zeros(len(problem), dtype=np.int64))
        ascent.keep_caps()
        search.accept(ascent.best_prices)
    return search.prices


class _Search:
    """The best prices so far, with each row's exact total value over the rows that it is linked to."""

    def __init__(self, problem: Problem) -> None:
        assert problem.links is not None
        pricing, allowed, markets = problem.pricing, problem.prices, problem.valuation.markets
        self.pricing, self.links, self.valuer = pricing, problem.links, RowValuer(problem)
        market = markets.standing.market if markets else np.full(len(problem), -1)
        self.turn_of_row = turn_of_rows(pricing.price_group, market, allowed.has_choice)
        self.turns = turns_of(self.turn_of_row, pricing.price_group, markets)
        # The own value of a row that only follows its price group's price must not sway that price.
        leads = over_price_groups(np.maximum, 1.0 * pricing.influences_shared_price, pricing.price_group)
        self.counts = pricing.influences_shared_price | (leads == 0) | ~allowed.has_choice
        self.may_stay = allowed.has_choice & (pricing.min_confidence > 0)
        wished = np.where(np.isnan(pricing.least_change), pricing.middle_price, pricing.least_change)
        nearest = allowed.nearest(over_price_groups(np.fmin, np.fmax(wished, allowed.low), pricing.price_group))
        self.unchanged = self._without_slight_moves(nearest[:, None])[:, 0]
        self.prices = np.where(self.links.breaks_a_cap(self.unchanged), allowed.low, self.unchanged)
        self.totals = self._totals(self.prices)

    def among(self, candidates: Floats, *, are_close: bool = False) -> Ascent:
        """Start an ascent from the prices so far, which become the first candidates."""
        candidates = np.column_stack([self.prices, self._without_slight_moves(candidates)])
        table = self.valuer.table(candidates, self.prices, are_close=are_close)
        table.values[~self.counts] = table.slopes[~self.counts] = 0
        return Ascent(table, self.turns, self.links, np.zeros(len(self.prices), dtype=np.int64))

    def accept(self, prices: Floats) -> bool:
        """Take these prices where their exact total is higher, and tell whether it is anywhere."""
        totals = self._totals(prices)
        is_better = totals - LAST_DIGITS * np.abs(np.nan_to_num(totals, neginf=0)) > self.totals
        self.prices, self.totals = np.where(is_better, [prices, totals], [self.prices, self.totals])
        return bool(is_better.any())

    def _totals(self, prices: Floats) -> Floats:
        return over_price_groups(np.add, np.where(self.counts, self.valuer.values(prices), 0), self.links.linked)

    def _without_slight_moves(self, prices: Floats) -> Floats:
        """Replace the prices, of shape (row, k), that are too near the least change to be worth a new label."""
        least = self.pricing.least_change[:, None]
        return np.where(
            self.may_stay[:, None] & (np.abs(prices - least) < self.pricing.smallest_move * least), least, prices
        )
