"""Upcoming rows among their rivals, and the forecast that knows what those offer."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fractile._records import take
from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.moving.parameters import Level
from fractile.demand.fit.moving.signals import level_forecasts
from fractile.demand.fit.protocol import FittedAtPrices, FittedForecast
from fractile.demand.fit.rivals.effects import Curvature, RivalEffects, Weights
from fractile.demand.fit.rivals.sets import all_pairs
from fractile.demand.fit.row_terms import RowTerms


@dataclass(frozen=True)
class Standing:
    """Where each row stands in its market, at the prices that are assumed so far."""

    market: Ints
    """A number shared by the rows of one set and period, or -1 for a row without rivals."""
    share: Floats
    weights: Weights
    steady_offer: Floats
    pull: Floats
    rivals_pull: Floats
    """The weighted sum of its rivals' pulls, whether or not they are among the rows."""


@dataclass(frozen=True)
class RowPairs:
    """The pairs of rows in one market: the weight that the first gives the second's pull, and that weight's errors."""

    rows: Ints
    rivals: Ints
    weight: Floats
    own_error: Floats
    common_error: Floats


@dataclass(frozen=True)
class Markets:
    """Upcoming rows as they compete. `terms` gives a row without rivals an arbitrary fitted group."""

    effects: RivalEffects
    terms: RowTerms
    standing: Standing

    @classmethod
    def of(cls, effects: RivalEffects, scene: "Scene") -> Self:
        """Work out where the rows stand at their own prices."""
        terms, count = replace(scene.terms, fit_index=np.maximum(scene.groups, 0)), len(scene.groups)
        market, steady = effects.sets.markets(scene.groups, scene.periods), effects.steady_offers(terms)
        has_price = ~np.isnan(scene.prices)
        offers = steady + effects.price_offers(terms, np.where(has_price, scene.prices, 1)[:, None])[:, 0]
        offers = np.where(has_price, offers, effects.latest_offers[terms.fit_index])
        share, own, rivals, pull, rivals_pull = by_row = np.zeros((5, count))
        pull[:], curvature = 1, Curvature(*effects.curvature)
        for panel in effects.sets.panels(scene.groups, market):
            # A rival with fewer rows in a period repeats its last. One with none makes its latest offer, unless it is
            # off the shelf: it was missing at the history's end, or has rows only in other periods.
            rows, periods = panel.carried(panel.rows, panel.is_present), scene.periods[panel.rows.max(axis=2)]
            has_row, members = (rows >= 0) & (scene.periods[rows] == periods[..., None]), panel.members[:, None]
            sizes = effects.sizes[members] * ~np.where(has_row, scene.has_stopped[rows], scene.is_dropped[members])
            totals = sizes.sum(axis=2, keepdims=True)
            shares = np.divide(sizes, totals, out=np.zeros_like(sizes), where=totals > 0)
            weights = Weights.of(panel, effects.closeness, shares, curvature)
            is_away = scene.was_missing[members] | panel.is_present.any(axis=1, keepdims=True)
            pulls = weights.pulls(np.where(has_row, offers[rows], effects.latest_offers[members] * ~is_away))
            others = panel.over_rivals(effects.closeness, shares * pulls)
            for column, by_cell in zip(by_row, (shares, weights.own, weights.rivals, pulls, others), strict=True):
                panel.put(column, by_cell)
        return cls(effects, terms, Standing(market, share, Weights(own, rivals, curvature), steady, pull, rivals_pull))

    def take(self, rows: Ints) -> Self:
        """Select these rows. The rivals that are left out keep the prices that are assumed so far."""
        return replace(self, terms=self.terms.take(rows), standing=take(self.standing, rows))

    @cached_property
    def weights(self) -> Weights:
        """Return the rows' weights as columns, for arrays of shape (row, k)."""
        return take(self.standing.weights, np.s_[:, None])

    def pulls(self, prices: Floats) -> Floats:
        """Return each row's pull at its prices, of shape (row, k)."""
        return self.weights.pulls(self.standing.steady_offer[:, None] + self.effects.price_offers(self.terms, prices))

    def factors(self, prices: Floats | None = None) -> Floats:
        """Return the factor on each row's demand at its own prices of shape (row, k), or else at the assumed one."""
        pulls = self.standing.pull[:, None] if prices is None else self.pulls(prices)
        return np.exp(self.weights.log_factor(pulls, self.standing.rivals_pull[:, None]))

    def sensitivity(self) -> Floats:
        """Return by how much each row's log demand falls for one more unit of `Standing.rivals_pull`."""
        return self.standing.weights.sensitivity(self.standing.pull, self.standing.rivals_pull)

    def given(self, prices: Floats) -> Self:
        """Assume one price for each row from now on. NaN leaves a row's as it is."""
        old, is_new = self.standing, ~np.isnan(prices)
        pull = np.where(is_new, self.pulls(np.where(is_new, prices, 1)[:, None])[:, 0], old.pull)
        added = np.zeros(len(pull))
        for panel in self.effects.sets.panels(self.terms.fit_index, old.market):
            panel.put(added, panel.over_rivals(self.effects.closeness, panel.cells(old.share * (pull - old.pull))))
        return replace(self, standing=replace(old, pull=pull, rivals_pull=np.maximum(old.rivals_pull + added, 0)))

    def effects_after(self, prices: Floats, level: Level | None) -> RivalEffects:
        """Return the effects with these past rows' last offers, in order of time, and any moving level's sizes."""
        effects, latest = self.effects, self.effects.latest_offers.copy()
        last = len(prices) - 1 - np.unique(self.terms.fit_index[::-1], return_index=True)[1]
        offers = self.standing.steady_offer + effects.price_offers(self.terms, prices[:, None])[:, 0]
        latest[self.terms.fit_index[last]] = offers[last]
        if level:
            sizes = level_forecasts(level.track, level.smoothing).latest * level.effects.scaling.units[: len(latest)]
            effects = replace(effects, sizes=sizes)
        return replace(effects, latest_offers=latest)

    @cached_property
    def pairs(self) -> RowPairs:
        effects, standing, groups = self.effects, self.standing, self.terms.fit_index
        in_market = np.flatnonzero(standing.market >= 0)
        rows, rivals = (in_market[one] for one in all_pairs(standing.market[in_market]))
        at, shares = effects.sets.pair_index(groups[rows], groups[rivals]), standing.share[rivals]
        return RowPairs(
            rows, rivals, *(shares * one[at] for one in (effects.closeness, effects.own_error, effects.common_error))
        )


@dataclass(frozen=True)
class Scene:
    """All that decides where upcoming rows stand, besides what was learnt of rivals."""

    terms: RowTerms
    groups: Ints
    """Each row's fitted group, or -1."""
    periods: Ints
    prices: Floats
    """NaN for a row without one, which makes its group's latest offer."""
    has_stopped: Mask
    is_dropped: Mask
    """By fitted group, whether it had stopped selling by the history's end."""
    was_missing: Mask
    """By fitted group, whether it had no row in the last period in which its set had any."""


@dataclass(frozen=True)
class RivalForecast:
    """Demand as a function of each row's own price, while its rivals keep the prices that `markets` assumes."""

    alone: FittedForecast
    """The demand if the rivals made their usual offers."""
    markets: Markets
    scale: float = 1.0
    """A factor on all demand."""

    def take(self, rows: Ints) -> Self:
        return replace(self, alone=self.alone.take(rows), markets=self.markets.take(rows))

    def at_average_terms(self) -> Self:
        """Return the forecast with the calendar and the drivers at their averages, and the rivals' usual offers."""
        standing = replace(self.markets.standing, rivals_pull=self.markets.standing.weights.rivals)
        return replace(self, alone=self.alone.at_average_terms(), markets=replace(self.markets, standing=standing))

    def at(self, prices: Floats) -> FittedAtPrices:
        return self.alone.at(prices).times(self.scale * self.markets.factors(prices))

    def given(self, prices: Floats) -> Self:
        """Return the forecast for when the rows charge these prices. NaN leaves a row's as it is."""
        return replace(self, markets=self.markets.given(prices))


def among_rivals(alone: FittedForecast, markets: Markets | None) -> FittedForecast:
    """Return the forecast with the effects of any rivals."""
    return alone if markets is None else RivalForecast(alone, markets)


def without_rivals(sales: Floats, markets: Markets | None) -> Floats:
    """Return what past rows would have sold if their rivals had made their usual offers."""
    return sales if markets is None else sales / markets.factors()[:, 0]
