"""Fit each group's mean and spread in the additive and the multiplicative form, and choose between them."""

from dataclasses import dataclass, replace

import numpy as np

from fractile._types import Flags, Floats
from fractile.demand import pooling
from fractile.demand.shapes import Fitted, Setting, Shapes, evaluate
from fractile.demand.slabs import by_slabs, combine, take
from fractile.demand.standardise import standardise
from fractile.solvers import location_scale
from fractile.solvers.location_scale import Options, Prior, invert_link
from fractile.solvers.problem import Data

# The default draws the spread towards a constant with the weight of this many rows.
_STEADYING_ROWS = 30
# It clips residuals at this many scales for 50 rows, and later in a longer history, so that any bias fades.
_CLIP = 1.75
# The log odds that the multiplicative form needs: chosen wrongly, it sends the price to a limit.
_FORM_ODDS = 2.0
# Only the multiplicative form keeps a zero at zero, so it is taken from this share of zeros on.
_MANY_ZEROS = 0.3


@dataclass(frozen=True)
class _Form:
    """The fit of one form: `rows` as they are, and `data` and `shapes` standardised."""

    rows: Data
    data: Data
    shapes: Shapes
    setting: Setting

    @property
    def multiplicative(self) -> bool:
        return bool(self.shapes.multiplicative[0])

    def options(self, link: str) -> Options:
        robust, tol = self.setting.automatic, 1e-3 if self.setting.automatic else 1e-6
        return Options(link, self.setting.spec.dispersion_link, robust=robust, tol=tol)

    def prior(self) -> Prior:
        """The user's penalties, on demand in standard deviations.

        Where a driver's effect may not be finite or not be known, a fraction of an imagined row holds it.
        """
        data, spec = self.data, self.setting.spec
        drivers = np.arange(data.width) > 0
        sizes = np.sqrt(data.mean((data.y - data.per_row(data.mean(data.y))) ** 2))
        weak = 0.1 * (self.setting.pooled | (self.shapes.sparse & self.multiplicative)) / data.masses
        return Prior(np.outer(float(spec.l1) * sizes, drivers), np.outer(float(spec.l2) + weak, drivers))

    def fit(self, prior: Prior, floors: Floats) -> Shapes:
        data, setting, sparse = self.data, self.setting, self.shapes.sparse
        in_mean, in_spread = setting.terms.in_mean, setting.terms.in_spread
        # With many zeros, weighting rows by the inverse square of their mean is unstable.
        powers = np.where(sparse, 1.0, 2.0) * self.multiplicative
        clips = np.where(sparse | (not setting.automatic), np.inf, _CLIP * np.maximum(data.masses / 50, 1) ** 0.2)
        rows = data if in_mean.all() else data.columns(in_mean)
        spread = data.x if in_spread.all() else data.columns(in_spread).x
        spread = spread * data.per_row(~sparse)[:, None] if self.multiplicative and sparse.any() else spread
        options = self.options("log" if self.multiplicative else "identity")

        def task(groups: Flags) -> tuple[object, ...]:
            priors, own = (take(prior, np.ix_(groups, in_mean)), Prior()), spread[data.rows_of(groups)]
            return rows.groups(groups), own, options, powers[groups], priors, floors[groups], clips[groups]

        fits = by_slabs("Fitting demand", location_scale.fit, data, task, setting.executor)
        mean, dispersion = np.zeros((2, len(powers), data.width + 1))
        mean[:, np.append(True, in_mean)], dispersion[:, np.append(True, in_spread)] = (
            fits.mean,
            fits.dispersion,
        )
        converged = self.shapes.converged & fits.converged
        return self.limited(replace(self.shapes, mean=mean, dispersion=dispersion, converged=converged))

    def limited(self, shapes: Shapes) -> Shapes:
        etas = np.column_stack(self.data.extremes(self.data.linear(shapes.dispersion)))
        seen = np.maximum(np.sqrt(invert_link(self.setting.spec.dispersion_link, etas)), 1e-12)
        return replace(shapes, spread_limits=np.maximum(seen * [0.5, 2], 1e-3 * seen[:, 1:]))

    def evaluate(self, shapes: Shapes) -> Fitted:
        return evaluate(shapes, self.rows, self.setting, self.data.x)

    def information(self, fitted: Fitted, variances: Floats) -> Floats:
        """What each group's rows tell of the mean's slopes, once its intercept is fitted."""
        weights = fitted.noise_weights / (fitted.spread**2 * self.data.per_row(variances))
        grams = replace(self.data, weights=weights).grams()[:, :-1, :-1]
        slopes = grams[:, 1:, 1:] - grams[:, 1:, :1] * grams[:, :1, 1:] / grams[:, :1, :1]
        return slopes * np.outer(self.setting.terms.in_mean, self.setting.terms.in_mean)

    def noise_variances(self, shapes: Shapes, fitted: Fitted) -> tuple[Floats, Floats]:
        """Each group's variance of the noise, and its degrees of freedom."""
        spare = np.maximum(self.data.masses - 1 - np.count_nonzero(shapes.mean[:, 1:], axis=1), 0)
        squares = replace(self.rows, weights=fitted.noise_weights).total(fitted.noise(self.rows.y) ** 2)
        return np.maximum(squares, 1e-6) / np.maximum(spare, 1), spare


def _fit_pooled(form: _Form) -> tuple[Shapes, Floats, Floats]:
    """Fit each group alone, learn from that how alike a pool is, and fit again under that prior.

    Also returns the prior's precisions, and the information in each group's own rows.
    """
    data, setting, weak = form.data, form.setting, form.prior()
    masses, constant = data.masses[:, None], np.full(len(data.sizes), 1e9)
    alone = form.fit(weak, constant)
    fitted = form.evaluate(alone)
    variances, spare = form.noise_variances(alone, fitted)
    sizes = alone.spread_limits[:, 1] / 2
    variances = pooling.shrunk_variances(variances * sizes**2, spare, setting.pools)
    information = form.information(fitted, variances / sizes**2)
    evidence = np.einsum("gij,gj->gi", information, alone.mean[:, 1:])
    centres, precisions = pooling.normal_prior(information, evidence, setting.pools)
    borrowed = precisions * variances[:, None] / masses
    l2 = weak.l2 + borrowed
    shapes = form.fit(Prior(weak.l1, l2, centres * borrowed / np.maximum(l2, 1e-300)), constant)
    return _pool_spread(form, shapes, variances), precisions, information


def _pool_spread(form: _Form, shapes: Shapes, variances: Floats) -> Shapes:
    """The spread's slopes are the pool's, and its level is the group's shrunk standard deviation."""
    setting, fitted = form.setting, form.evaluate(shapes)
    noise = (form.rows.y - fitted.mean) / fitted.base / form.data.per_row(np.sqrt(variances))
    pools = setting.by_pool(Data(np.empty((len(noise), 0)), noise, fitted.noise_weights, form.data.bounds))
    spread = form.data.x * setting.terms.in_spread * form.data.per_row(~shapes.sparse)[:, None]
    fits = location_scale.fit(pools, spread, form.options("identity"), floor=_STEADYING_ROWS / pools.masses)
    dispersion = fits.dispersion[setting.pool_numbers]
    if setting.spec.dispersion_link == "log":
        dispersion[:, 0] += np.log(variances)
    else:
        dispersion *= np.sqrt(variances)[:, None]
    converged = shapes.converged & fits.converged[setting.pool_numbers]
    return form.limited(replace(shapes, dispersion=dispersion, converged=converged))


def _fit_form(rows: Data, setting: Setting, multiplicative: bool) -> tuple[Shapes, Floats]:
    """The shapes, and each group's negative log-likelihood under Laplace noise."""
    form = _Form(rows, *standardise(rows, setting, multiplicative), setting)
    if setting.pooled:
        shapes, precisions, information = _fit_pooled(form)
        fitted = form.evaluate(shapes)
    else:
        precisions = np.zeros(rows.width)
        shapes = form.fit(form.prior(), setting.automatic * _STEADYING_ROWS / rows.masses)
        fitted = form.evaluate(shapes)
        information = form.information(fitted, form.noise_variances(shapes, fitted)[0])
    used = shapes.mean[:, 1:] != 0
    information = information * used[:, :, None] * used[:, None]
    ridge = precisions + 1e-9 * (1 + np.einsum("gii->gi", information))
    covariance = np.linalg.inv(information + ridge[:, :, None] * np.eye(rows.width))
    freedom = 1 + np.einsum("gij,gji->g", covariance, information)
    shapes = replace(shapes, price_error=np.sqrt(np.abs(covariance[:, 0, 0])), freedom=freedom)

    # A mean that runs to zero on days without demand must not win by its density alone.
    scales = fitted.base * fitted.spread
    scales = np.maximum(scales, 0.02 * rows.per_row(rows.mean(scales)))
    size = np.maximum(rows.mean(np.abs(rows.y - fitted.mean) / scales), 1e-3)
    return shapes, rows.total(np.log(scales)) + rows.masses * np.log(size)


def fit_shapes(data: Data, setting: Setting) -> Shapes:
    """A group whose mean demand is not positive is additive, whatever was asked."""
    form, possible = setting.spec.form, data.mean(data.y) > 0
    if form == "additive" or not possible.any():
        return _fit_form(data, setting, False)[0]
    stand_in = data if possible.all() else replace(data, y=np.where(data.per_row(possible), data.y, 1.0))
    multiplicative, misfit = _fit_form(stand_in, setting, True)
    if form == "multiplicative" and possible.all():
        return multiplicative
    additive, additive_misfit = _fit_form(data, setting, False)
    chosen = possible
    if form == "auto":
        odds = np.where(possible, additive_misfit - misfit, 0)
        # Siblings that share their coefficients share their form; other groups only sway each other.
        odds = pooling.pool_sums(odds, setting.pools) if setting.pooled else pooling.vote(odds)
        chosen = possible & ((odds > _FORM_ODDS) | (data.mean(data.y == 0) > _MANY_ZEROS))
    return combine([multiplicative, additive], lambda pair: np.where(chosen, pair[0].T, pair[1].T).T)
