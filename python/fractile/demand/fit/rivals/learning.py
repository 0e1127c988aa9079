"""The effects of rivals, learnt in turn with the groups' own slopes around a moving level."""

from dataclasses import replace

import numpy as np

from fractile._types import Floats, Ints
from fractile.demand.fit.curves import CURVES
from fractile.demand.fit.moving.rows import EXPONENTIAL, ScaledRows
from fractile.demand.fit.moving.slopes import SlopeSearch
from fractile.demand.fit.recipe import Recipe
from fractile.demand.fit.rivals.closeness import Closeness
from fractile.demand.fit.rivals.effects import Curvature, RivalEffects
from fractile.demand.fit.rivals.offers import PanelOffers, RowOffers, differ_among_rivals
from fractile.demand.fit.rivals.regression import ByPanel, PanelRegression, Regression
from fractile.demand.fit.rivals.sets import Sets
from fractile.demand.history.rivals import RivalLabels
from fractile.demand.tolerances import ROUNDING
from fractile.solvers.filters import one_step
from fractile.solvers.problem import Data

# The rounds of the slopes' search after which the effects take a step. The first moves only the sets' strengths, and
# further ones changed no plan's profit.
_ROUNDS = (1, 3, 4, 5)
# The *form* is three numbers that all sets share: the weight of promotions in an offer, and the `Curvature`. Each has a
# normal prior and a range. A promotion takes from rivals much as a price cut does, and the curvature is near a logit's.
_FORM_MEANS, _FORM_DEVIATIONS = np.array([1.0, 0.25, 1.0]), np.array([0.5, 0.25, 0.25])
_FORM_LOWEST, _FORM_HIGHEST = np.array([0.0, 0.0, 0.1]), np.array([2.0, 0.9, 1.0])
# Its derivatives are taken over this step.
_FORM_STEP = 0.05


def learn_rivals(
    sales: Data, rows: ScaledRows, labels: RivalLabels, recipe: Recipe
) -> tuple[RivalEffects, Floats] | None:
    """Return the effects of rivals, and each row's log factor on demand; None if no group has a rival."""
    # Net amounts, which are often negative, have no share of a set's sales.
    sets = Sets.of(np.where((rows.shift == 0) & rows.has_sales, labels.set_index, -1))
    if not len(sets.sizes):
        return None
    # A straight line that nears zero would give a group a wild share, and one curve for all is quicker too.
    search = SlopeSearch(rows, replace(recipe, curve=CURVES[EXPONENTIAL]))
    learner = _Learner(sales, search, sets, labels.product_index)
    for round_ in range(_ROUNDS[-1] + 1):
        search.run_round(round_)
        if round_ in _ROUNDS:
            learner.step(is_first=round_ == _ROUNDS[0])
    assert search.offset is not None
    return learner.result(), search.offset


class _Learner:
    """The effects so far. Each step improves them, and gives the search their factors on demand as an offset."""

    offers: list[PanelOffers]
    form_covariance: Floats

    def __init__(self, sales: Data, search: SlopeSearch, sets: Sets, product_index: Ints) -> None:
        rows, roles = search.rows, search.recipe.roles
        markets, periods = sets.markets(rows.group_index, rows.periods), rows.periods - rows.periods.min()
        self.search, self.sets, self.panels = search, sets, sets.panels(rows.group_index, markets)
        self.closeness, self.form = Closeness(sets, product_index, rows.scaling.units), _FORM_MEANS
        self.is_promotion = differ_among_rivals(
            sales, markets, roles.is_offer & ~roles.is_lagged & ~roles.follows_price
        )
        self.clusters = np.unique(periods * len(product_index) + product_index[rows.group_index], return_inverse=True)[
            1
        ]

    @property
    def sizes(self) -> Floats:
        return self.search.forecasts.latest * self.search.rows.scaling.units

    def step(self, *, is_first: bool) -> None:
        """Take one Gauss-Newton step from the search's current levels and slopes."""
        rows, half_life = (
            RowOffers.of(self.search, self.is_promotion),
            float(np.median(self.search.smoothing.half_life)),
        )
        self.offers = [PanelOffers.of(panel, rows, half_life) for panel in self.panels]
        log_factors, pulls = self._set_offset()
        regression = self._regression(pulls)
        if not is_first:
            self._improve_form(regression, log_factors)
            self.closeness.improve_strengths(regression)
            self.closeness.improve_factors(regression)
        self.closeness.improve_strengths(regression)
        self._set_offset()

    def _set_offset(self) -> tuple[ByPanel, ByPanel]:
        """Give the search the current log factors, and return them with the pulls."""
        closeness, offset = self.closeness.bounded(self.sizes), np.zeros(len(self.clusters))
        log_factors, pulls = zip(*(offers.log_factors(closeness, self.form) for offers in self.offers), strict=True)
        for panel, by_cell in zip(self.panels, log_factors, strict=True):
            panel.put(offset, by_cell)
        self.search.offset = offset
        return list(log_factors), list(pulls)

    def _regression(self, all_pulls: ByPanel) -> Regression:
        """Set up the regression of the relative errors that the current offset leaves."""
        search, data, roles = self.search, self.search.rows.data, self.search.recipe.roles
        search.refresh_effects()
        series = replace(search.series, x=np.empty((len(data.y), 0)))
        mean = one_step(series, search.smoothing.half_life, search.constants).levels * series.effect
        weights = mean * series.weights * data.row_weights / data.per_row(search.smoothing.dispersion)
        weights[data.offsets[:-1]] = 0
        errors, parts = series.demand / mean - 1, []
        for offers, pulls in zip(self.offers, all_pulls, strict=True):
            panel, shares = offers.panel, offers.shares
            nuisances = [
                panel.cells(search.price_gradient),
                *([offers.of_promotions] if self.is_promotion.any() else []),
            ]
            if roles.is_control.any():
                # Prices that all followed one change of demand must not look like rivals' effects.
                own = panel.cells(search.log_effects(search.effects, roles.is_control))
                nuisances += [own, np.sum(shares * own, axis=2, keepdims=True) - shares * own]
            regressors = offers.per_closeness(pulls, Curvature(*self.form[1:]).power)
            nuisances = [offers.quick_part(one) for one in nuisances]
            parts.append(PanelRegression.of(panel, regressors, panel.cells(weights), nuisances, panel.cells(errors)))
        return Regression(self.sets, parts, self.clusters)

    def _improve_form(self, regression: Regression, log_factors: ByPanel) -> None:
        """Move the form by what no change of the sets' strengths explains."""
        from scipy.optimize import lsq_linear

        closeness, count = self.closeness.bounded(self.sizes), len(self.form)
        slopes = [
            [
                part.cleared(offers.quick_part(offers.log_factors(closeness, form)[0] - before)) / _FORM_STEP
                for part, offers, before in zip(regression.parts, self.offers, log_factors, strict=True)
            ]
            for form in self.form + _FORM_STEP * np.eye(count)
        ]
        # The pairs' factors were fitted to these errors, so any stretching of them would look like a gain too.
        free = [regression.effect(by_pair) for by_pair in (self.closeness.even, self.closeness.shape)]
        grams = regression.grams([*slopes, regression.residuals, *free])
        explained = grams[:, :-2, -2:] @ np.linalg.pinv(grams[:, -2:, -2:], ROUNDING) @ grams[:, -2:, :-2]
        products = np.sum(grams[:, :-2, :-2] - explained, axis=0)[:count] / regression.design_effect

        curvature = products[:, :count] + np.diag(_FORM_DEVIATIONS**-2)
        downhill, root = (
            products[:, count] - (self.form - _FORM_MEANS) / _FORM_DEVIATIONS**2,
            np.linalg.cholesky(curvature),
        )
        bounds = _FORM_LOWEST - self.form, _FORM_HIGHEST - self.form
        move = lsq_linear(root.T, np.linalg.solve(root, downhill), bounds, method="bvls").x
        self.form, self.form_covariance = self.form + move, np.linalg.inv(curvature)
        for column, amount in zip(slopes, move, strict=True):
            regression.take_out(column, np.full(len(grams), amount))

    def result(self) -> RivalEffects:
        search, estimate, promotion_weight = self.search, self.closeness, self.form[0]
        closeness, rows = estimate.bounded(self.sizes), RowOffers.of(search, self.is_promotion)
        weights = search.recipe.roles.follows_price + promotion_weight * self.is_promotion
        return RivalEffects(
            sets=self.sets,
            closeness=closeness,
            own_error=closeness * estimate.relative_errors,
            common_error=estimate.scale_errors[estimate.set_of_pair] * estimate.shape,
            curvature=self.form[1:],
            curvature_error=np.sqrt([self.form_covariance[1:, 1:].sum()]),
            effects=replace(search.effects, slopes=search.effects.slopes * weights),
            sizes=self.sizes,
            latest_offers=(rows.of_price + promotion_weight * rows.of_promotions)[search.rows.data.offsets[1:] - 1],
        )
