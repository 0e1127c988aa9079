"""A history's shares and offers, side by side, as the slopes' search sees them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.moving.slopes import SlopeSearch
from fractile.demand.fit.rivals.effects import Curvature, Weights
from fractile.demand.fit.rivals.sets import Panel
from fractile.demand.tolerances import TINY
from fractile.solvers.filters import running_sums
from fractile.solvers.problem import Data

# A driver is part of an offer if its variance among rivals is over this share of that over time. The weather's is not.
_LEAST_DIFFERENCE = 0.05


def differ_among_rivals(sales: Data, markets: Ints, candidates: Mask) -> Mask:
    """Mark those of the `candidates`, which are columns, whose values differ between the rivals of one period."""
    differs, every, rows = np.zeros_like(candidates), replace(sales, weights=None), markets >= 0
    for column in np.flatnonzero(candidates):
        values = sales.x[:, column]
        over_time = (values - every.per_row(every.mean(values)))[rows]
        means = np.bincount(markets[rows], values[rows]) / np.bincount(markets[rows])
        differs[column] = np.sum((values[rows] - means[markets[rows]]) ** 2) > _LEAST_DIFFERENCE * np.sum(over_time**2)
    return differs


@dataclass(frozen=True)
class RowOffers:
    """Each row's demand at its usual offer, and the log effects of its price and of its promotions."""

    sizes: Floats
    of_price: Floats
    of_promotions: Floats

    @classmethod
    def of(cls, search: SlopeSearch, is_promotion: Mask) -> Self:
        rows, roles, effects = search.rows, search.recipe.roles, search.effects
        of_price = effects.price_effect(search.price_ratio, rows.group_index).log_factor
        of_price += search.log_effects(effects, roles.follows_price & roles.is_driver)
        sizes = search.forecasts.levels * rows.data.per_row(rows.scaling.units)
        return cls(sizes, of_price, search.log_effects(effects, is_promotion))


@dataclass(frozen=True)
class PanelOffers:
    """The same by cell. Before its first row and after its last, a member has no share."""

    panel: Panel
    shares: Floats
    of_price: Floats
    of_promotions: Floats
    half_life: float
    """The typical one of the moving levels."""

    @classmethod
    def of(cls, panel: Panel, rows: RowOffers, half_life: float) -> Self:
        """Lay the rows out. A member that lacks a row between two others makes the mean of its recent offers."""
        is_present, sizes = panel.is_present, panel.cells(rows.sizes)
        parts = [panel.cells(rows.of_price), panel.cells(rows.of_promotions)]
        if not is_present.all():
            comes_again = np.logical_or.accumulate(is_present[:, ::-1], axis=1)[:, ::-1]
            sizes = panel.carried(sizes, is_present) * comes_again
            parts = [np.where(is_present, one, _running_means(one, is_present, half_life)) for one in parts]
        return cls(panel, sizes / (sizes.sum(axis=2, keepdims=True) + TINY), parts[0], parts[1], half_life)

    def log_factors(self, closeness: Floats, form: Floats) -> tuple[Floats, Floats]:
        """Return the log factors on demand, and the pulls. `form` is the weight of promotions, then a `Curvature`."""
        promotion_weight, *curvature = form
        weights = Weights.of(self.panel, closeness, self.shares, Curvature(*curvature))
        pulls = weights.pulls(self.of_price + promotion_weight * self.of_promotions)
        return weights.log_factor(pulls, self.panel.over_rivals(closeness, self.shares * pulls)), pulls

    def per_closeness(self, pulls: Floats, power: float) -> Floats:
        """Return about what a unit of closeness to each member adds to another's log demand, beyond its level.

        The whole set's pull is `1 + excess`, and each member is charged with its part of the logarithm of that.
        """
        parts = self.shares * (pulls - 1)
        excess = parts.sum(axis=2, keepdims=True)
        values = -parts * np.divide(np.log1p(excess), excess, out=np.ones_like(excess), where=excess != 0) / power
        return values - _running_means(values, self.shares > 0, self.half_life)

    def quick_part(self, values: Floats) -> Floats:
        """Return values by cell less their running means, which a moving level takes up."""
        return values - _running_means(values, self.panel.is_present, self.half_life)


def _running_means(values: Floats, is_known: Mask, half_life: float) -> Floats:
    """Return by cell the exponentially weighted mean of its member's earlier known values, or its own without any."""
    steps = values.shape[1]

    def earlier_sums(by_cell: Floats) -> Floats:
        periods, offsets = np.tile(np.arange(steps), len(by_cell)), steps * np.arange(len(by_cell) + 1)
        flat = np.ascontiguousarray(by_cell).reshape(len(periods), -1)
        return running_sums(flat, periods, offsets, [half_life], None).reshape(by_cell.shape)[:, :-1]

    totals, means = earlier_sums(np.ones((1, steps, 1)) if is_known.all() else 1.0 * is_known), values.copy()
    np.divide(earlier_sums(values * is_known), totals, out=means[:, 1:], where=totals > TINY)
    return means
