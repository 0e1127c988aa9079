"""The quantiles and superquantiles of each group's noise, along a path of levels."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fractile._types import Flags, Floats, Ints
from fractile.demand.levels import cell_widths
from fractile.demand.shapes import Fitted, Setting, Shapes
from fractile.demand.slabs import by_slabs
from fractile.demand.spec import Spec
from fractile.solvers import exact, location_scale, quadrature
from fractile.solvers.problem import Data, Settings
from fractile.solvers.shortfall import surrogate

# A pool's noise counts as much as this many of a group's own rows.
_POOL_ROWS = 60
_COUPLED_NODES = 8
# Level-specific tails start to count at this significance, and count fully at about four times its statistic.
_SIGNIFICANCE, _STEEPNESS = 0.05, 1.3


@dataclass(frozen=True)
class Tails:
    """A group's statistic at a level is `mean + scale * (paths + level_slopes[bends] . z)`."""

    paths: Floats
    """Shape (group, quantile or superquantile, level)."""
    bends: Ints
    """The group's row of `level_slopes`, or -1 if one noise distribution serves all its rows."""
    blend: Floats
    """The weight of the level-specific fit."""
    mean_shift: Floats
    """For a mean that is not the location-scale model's: what to add, in units of the base."""
    converged: Flags


@dataclass(frozen=True)
class _Fits:
    coefs: Floats
    converged: Flags


def uses_spread(spec: Spec) -> tuple[bool, bool]:
    """Whether the scale of the quantile and of the superquantile includes the fitted spread."""
    if spec.mix is None or spec.pool is not None:
        return True, True
    return spec.mix.quantile == "glr", spec.mix.superquantile == "glr"


def _estimate(name: str, data: Data, levels: Floats, shared: Flags, settings: Settings) -> _Fits:
    """Coefficients of shape (group, level, 1 + column)."""
    if name == "sqr":
        fits = exact.superquantiles(data, levels.tolist(), settings)
    elif name == "mqr":
        # Coupled nodes are costly, so fewer are placed where they count most.
        rule = ("gauss-legendre", _COUPLED_NODES) if shared.any() else ("midpoint", None)
        fits = exact.mixed_quantiles(data, [quadrature.nodes(level, *rule) for level in levels], shared, settings)
    else:
        fits = exact.quantiles(data, levels.tolist(), settings)
    if name != "shortfall":
        return _Fits(fits.coefs, np.all(fits.converged, axis=1))
    means = [location_scale.least_squares(surrogate(data, fits.coefs[:, k], a), settings) for k, a in enumerate(levels)]
    converged = fits.converged.all(axis=1) & np.all([mean.converged for mean in means], axis=0)
    return _Fits(np.stack([mean.mean for mean in means], axis=1), converged)


def _fit(name: str, data: Data, levels: Floats, setting: Setting) -> _Fits:
    drivers = np.arange(data.width) > 0
    # On noise of unit size, a penalty means the same for every group.
    sizes = np.maximum(data.mean(np.abs(data.y)), 1e-12)
    scaled = replace(data, y=data.y / data.per_row(sizes))
    settings = Settings(drivers * float(setting.spec.l1), drivers * float(setting.spec.l2), tol=1e-7)

    def task(groups: Flags) -> tuple[object, ...]:
        return name, scaled.groups(groups), levels, ~setting.terms.in_spread, settings

    fits = by_slabs("Fitting tails", _estimate, data, task, setting.executor)
    return replace(fits, coefs=fits.coefs * sizes[:, None, None])


def _shape_evidence(noise: Data) -> Floats:
    """A weight from 0 to 1 for level-specific tails, from a test that the noise's shape ignores the terms.

    Three indicators of the noise's quantiles are regressed on the terms, given the noise and its
    size, whose dependence on the terms the location and scale have already used up.
    """
    cuts = noise.tails(noise.y, [0.02, 0.15, 0.5, 0.85, 0.98])[0]
    cuts, width = noise.per_row(cuts), noise.width
    bounded = np.clip(noise.y, cuts[:, 0], cuts[:, 4])
    columns = np.column_stack([noise.x, noise.y[:, None] > cuts[:, 1:4], np.abs(bounded)])
    grams = replace(noise, x=columns, y=bounded).grams() / noise.masses[:, None, None]
    grams += 1e-9 * np.eye(grams.shape[1])
    given, rest = [0, width + 4, width + 5], slice(1, width + 4)
    across = grams[:, given][:, :, rest]
    partial = grams[:, rest, rest] - across.mT @ np.linalg.solve(grams[:, given][:, :, given], across)
    terms, scores, both = partial[:, :width, :width], partial[:, width:, width:], partial[:, :width, width:]
    inverse = np.linalg.inv(terms)
    statistic = noise.masses * np.einsum("gij,gij->g", inverse @ both, both @ np.linalg.inv(scores))
    freedom = 3 * np.round(width - 1e-9 * np.einsum("gii->g", inverse))
    threshold = special.chdtri(np.maximum(freedom, 1), _SIGNIFICANCE)
    enough = noise.masses >= 15 * (freedom / 3 + 1)
    return enough * np.clip(_STEEPNESS * (1 - threshold / np.maximum(statistic, 1e-9)), 0, 1)


def _smoothed(paths: Floats, levels: Floats, rows: Floats) -> Floats:
    """Quantiles averaged over neighbouring levels, much as Harrell and Davis do, which lowers their variance."""
    edges = np.concatenate([[0], np.cumsum(cell_widths(levels))]).clip(0, 1)
    sizes = np.round(2 * np.log2(np.maximum(rows, 2)))
    out = paths.copy()
    for size in np.unique(sizes):
        n = 2 ** (size / 2)
        kernel = np.diff(special.betainc((n * levels + 1 / 3)[:, None], (n * (1 - levels) + 1 / 3)[:, None], edges))
        out[sizes == size, 0] = np.einsum("gl,kl->gk", paths[sizes == size, 0], kernel)
    return out


def fit_tails(data: Data, shapes: Shapes, fitted: Fitted, setting: Setting, levels: Floats) -> tuple[Tails, Floats]:
    """The tails, and the level-specific slopes that their `bends` refer to."""
    mix, groups = setting.spec.mix, len(data.sizes)
    own = replace(data, x=fitted.z, y=fitted.noise(data.y), weights=fitted.noise_weights)
    if setting.automatic:
        # Residuals are smaller than the errors on new rows.
        fitted_terms = np.minimum(shapes.freedom, data.masses / 3)
        inflation = np.sqrt((data.masses + fitted_terms) / (data.masses - fitted_terms))
        own = replace(own, y=own.y * data.per_row(np.where(shapes.sparse, 1, inflation)))
    shared, unit = setting.by_pool(own), setting.pool_numbers

    empirical = np.stack(shared.tails(own.y, levels), axis=1)
    paths = empirical[unit]
    if setting.pooled:
        trust = (data.masses / (data.masses + _POOL_ROWS))[:, None, None]
        paths = trust * np.stack(own.tails(own.y, levels), axis=1) + (1 - trust) * paths
    if setting.automatic:
        paths = np.where(shapes.sparse[:, None, None], paths, _smoothed(paths, levels, shared.masses[unit]))
    mean_shift: Floats = np.zeros((groups, data.width + 1))
    converged = np.ones(len(shared.sizes), dtype=bool)

    if mix is None:
        columns = setting.terms.in_spread | (np.arange(data.width) == 0)
        blend = _shape_evidence(shared.columns(columns))
        chosen = blend > 0
        coefs = np.zeros((chosen.sum(), 2, len(levels), data.width + 1))
        if chosen.any():
            fits = _fit("qr", replace(shared, x=shared.x * columns).groups(chosen), levels, setting)
            coefs[:, 0], converged[chosen] = fits.coefs, fits.converged
            coefs[:, 0, :, 0] -= empirical[chosen, 0]
            # The superquantile moves by the mean of what the quantiles above it move by.
            widths = np.triu(np.tile(cell_widths(levels), (len(levels), 1)))
            np.fill_diagonal(widths, np.cumsum(cell_widths(levels)) - levels)
            coefs[:, 1] = (widths / widths.sum(axis=1, keepdims=True)) @ coefs[:, 0]
            coefs *= blend[chosen, None, None, None]
    else:
        plain = replace(own, y=(data.y - fitted.mean) / fitted.base, weights=data.weights)
        estimators = [(k, name) for k, name in enumerate([mix.quantile, mix.superquantile]) if name != "glr"]
        chosen = np.full(len(converged), bool(estimators))
        blend, coefs = 1.0 * chosen, np.zeros((chosen.sum(), 2, len(levels), data.width + 1))
        for k, name in estimators:
            fits = _fit(name, shared if setting.pooled else plain, levels, setting)
            coefs[:, k], paths[:, k], converged = fits.coefs, 0, converged & fits.converged
    bends = np.where(chosen, np.cumsum(chosen) - 1, -1)[unit]
    paths[bends >= 0] += coefs[bends[bends >= 0], :, :, 0]
    converged = converged[unit]
    if mix is not None and mix.mean != "glr":
        fits = _fit(mix.mean, replace(plain, x=plain.x * setting.terms.in_mean), np.zeros(1), setting)
        mean_shift, converged = fits.coefs[:, 0], converged & fits.converged
    return Tails(paths, bends, blend[unit], mean_shift, converged), np.ascontiguousarray(coefs[..., 1:])
