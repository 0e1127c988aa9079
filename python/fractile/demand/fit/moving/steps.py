"""A fit around a moving level from start to end: the slopes, the blend of signals, and then the noise."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fractile._levels import LEVELS
from fractile._records import map_arrays, take
from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.coverage import coverage_of
from fractile.demand.fit.curve_posterior import recentred_posterior
from fractile.demand.fit.dates.parameters import DateEffects
from fractile.demand.fit.deflated import DeflatedFit
from fractile.demand.fit.evidence import evidence_of
from fractile.demand.fit.intraday.forecast import IntradayFit
from fractile.demand.fit.intraday.stages import fit_daily_shape
from fractile.demand.fit.moving.blend import expect, fit_blend
from fractile.demand.fit.moving.forecast import LevelFit, MovingFit
from fractile.demand.fit.moving.noise import PastForecasts, fit_noise, scale_factor
from fractile.demand.fit.moving.parameters import Blend, Level
from fractile.demand.fit.moving.rows import ScaledRows, free_slopes, scale_rows
from fractile.demand.fit.moving.signals import TrackIndex, has_forecast, level_forecasts, row_weights
from fractile.demand.fit.moving.slopes import SlopeFit, fit_slopes
from fractile.demand.fit.moving.zeros import before_launch
from fractile.demand.fit.newcomers import Newcomers
from fractile.demand.fit.parameters import CurvePosterior
from fractile.demand.fit.recipe import Recipe
from fractile.demand.fit.standardise import has_too_few_rows
from fractile.demand.fit.steps import fit_parameters
from fractile.demand.history.dates import RowDates
from fractile.demand.history.terms import PRICE
from fractile.solvers.problem import Data

# A pool without any forecast is taken to miss by 30%. That counts as a hundredth of a row.
_GUESSED_ERROR, _GUESS_ROWS = 0.3, 0.01


def _level(rows: ScaledRows, fit: SlopeFit, recipe: Recipe, cycles: list[int]) -> Level:
    """Assemble the moving level from fitted slopes, with each pool's typical error and each group's average."""
    track, data, lenders = fit.track, replace(rows.data, weights=None), recipe.lenders
    mean = level_forecasts(track, fit.smoothing).levels * np.exp(track.log_effects)
    weights = row_weights(track, fit.smoothing) * has_forecast(track) * rows.has_sales[rows.group_index]
    errors, expected = (lenders.sums(data.total(weights * sizes)) for sizes in (np.abs(track.demand - mean), mean))
    typical_error = (errors + _GUESS_ROWS * _GUESSED_ERROR) / (expected + _GUESS_ROWS)
    average = data.total(track.demand) / data.total(np.exp(track.log_effects))
    average = np.maximum(average, fit.smoothing.constants.least_level)
    return Level(fit.effects, fit.smoothing, track, lenders.index, typical_error, average, data.masses, cycles)


def _curve_posterior(rows: ScaledRows, fit: SlopeFit, recipe: Recipe) -> CurvePosterior:
    """Return the fit's curve probabilities and elasticities, centred on each group's recent mean price."""
    data, usual_price = rows.data, 1 / rows.scaling.scales[:, PRICE]
    ages = data.per_row(rows.periods[data.offsets[1:] - 1]) - rows.periods
    remembered = replace(data, weights=0.5 ** (ages / data.per_row(fit.smoothing.half_life)))
    pivot_price, effects = usual_price * remembered.mean(data.x[:, PRICE]), fit.effects
    compared = CurvePosterior(fit.curve_chances, fit.curve_elasticities, usual_price, pivot_price)
    return recentred_posterior(compared, effects.curve_index, effects.slopes[:, PRICE], recipe)


def _with_newcomers(level: Level, newcomers: Newcomers) -> Level:
    """Append the fits for groups without history, each starting at its pool's latest level."""
    units, latest = level.effects.scaling.units, level_forecasts(level.track, level.smoothing).latest
    pools_latest = (newcomers.appended(units * latest) / newcomers.appended(units))[len(units) :]
    return replace(
        level,
        effects=map_arrays(newcomers.appended, level.effects),
        smoothing=map_arrays(newcomers.appended, level.smoothing),
        pool_index=newcomers.appended(level.pool_index),
        typical_error=newcomers.appended(level.typical_error),
        first_level=np.append(level.first_level, pools_latest),
        fitted_rows=np.append(level.fitted_rows, np.ones(len(newcomers.first_groups))),
    )


def _date_effects(fit: SlopeFit, recipe: Recipe) -> DateEffects | None:
    """Return what the fit has learnt of dates, with a pool for each fit of new groups too."""
    if fit.dates is None or not (fit.dates.effects.season or fit.dates.effects.events):
        return None
    pools = recipe.lenders.index
    return replace(fit.dates.effects, pool_index=np.append(pools, np.unique(pools)) if recipe.pooled else pools)


def keep_rows(sales: Data, keep: Mask) -> Data:
    """Keep the marked rows, which must include one of each group. Weights get mean 1, and are equal if all were 0."""
    kept = Data(sales.x[keep], sales.y[keep], None, np.append(0, np.cumsum(keep))[sales.offsets])
    if sales.weights is None:
        return kept
    weights = sales.weights[keep] + kept.per_row(kept.total(sales.weights[keep]) == 0)
    return replace(kept, weights=weights / kept.per_row(kept.mean(weights)))


def _fit_blend(level: Level, rows: ScaledRows, fit: SlopeFit, recipe: Recipe) -> tuple[Blend, PastForecasts]:
    """Fit the blend of signals, and return it with its one-step forecasts of a sample of the history."""
    blend, sample = fit_blend(TrackIndex(level), rows, fit, recipe)
    one_step = replace(sample.features, signals=replace(sample.features.signals, horizon=np.ones_like(sample.rows)))
    expected = expect(one_step, blend, sample.pools, level.typical_error[sample.fits])
    scale = np.exp(expected.log_scale) * scale_factor(sample.features)
    return blend, PastForecasts(sample.rows, np.exp(expected.log_mean), scale, sample.data.row_weights)


def fit_moving(
    sales: Data,
    periods: Ints,
    sold_out: Mask,
    recipe: Recipe,
    cycles: list[int],
    clock: Ints | None,
    dates: RowDates | None,
    is_whole: Mask,
) -> LevelFit:
    """Fit the default method's slopes, forecast and noise around a moving level.

    `cycles` are the lengths of seasons. With each row's `clock`, the forecast follows the daily shape of demand.
    `is_whole` marks the groups that sell counts.
    """
    if not (on_sale := ~before_launch(sales.y, sales.offsets)).all():
        sales, periods, sold_out = keep_rows(sales, on_sale), periods[on_sale], sold_out[on_sale]
        dates = take(dates, on_sale) if dates else None
    rows, every = scale_rows(sales, periods, sold_out, dates, recipe), replace(sales, weights=None)
    fit, lenders = fit_slopes(rows, recipe), recipe.lenders
    if fit.dates:
        rows = replace(rows, data=replace(rows.data, y=fit.dates.tempered(rows.data.y)))
    level = _level(rows, fit, recipe, cycles)
    newcomers = Newcomers(level.effects.curve_index, recipe.pools)
    kind: Callable[..., LevelFit]
    if clock is None:
        blend, forecasts = _fit_blend(level, rows, fit, recipe)
        kind = partial(MovingFit, blend=blend)
    else:
        shape, forecasts = fit_daily_shape(level, rows, fit, clock[on_sale], is_whole, recipe)
        weights = map_arrays(newcomers.appended, shape.weights) if recipe.pooled else shape.weights
        kind = partial(IntradayFit, shape=replace(shape, weights=weights))
        # A lumpy group follows its daily shape too, so its tails come from the same errors as the others'.
        fit = replace(fit, smoothing=replace(fit.smoothing, is_lumpy=np.zeros_like(is_whole)))
    noise = fit_noise(forecasts, rows, fit, lenders, is_whole, by_variation=clock is not None)

    # What a group borrows unasked improves its forecast, but only its own rows or a given pool may move its price.
    too_few_rows = has_too_few_rows(every, recipe.pools, free_slopes(rows.varies, recipe))
    price_varies = recipe.pools.sums(1.0 * rows.varies[:, PRICE]) > 0
    evidence = evidence_of(fit.effects.slopes, fit.information, fit.prior_precisions, too_few_rows, recipe)
    parameters = kind(
        level=level,
        noise=noise,
        evidence=replace(evidence, curves=_curve_posterior(rows, fit, recipe), rose_with_price=fit.rose_with_price),
        coverage=coverage_of(sales, fit.visible_level, lenders, recipe.periods_in_day),
        can_price=price_varies & rows.has_slopes & ~too_few_rows,
        has_sales=rows.has_sales,
        converged=fit.converged,
        dates=_date_effects(fit, recipe),
    )
    if not recipe.pooled:
        return parameters
    return replace(
        parameters,
        level=_with_newcomers(level, newcomers),
        noise=replace(
            noise, own_paths=newcomers.appended(noise.own_paths), is_whole=newcomers.appended(noise.is_whole)
        ),
        evidence=newcomers.evidence(parameters.evidence),
        coverage=newcomers.coverage(parameters.coverage),
        can_price=newcomers.appended(parameters.can_price),
        has_sales=newcomers.appended(parameters.has_sales),
        converged=newcomers.appended(parameters.converged),
    )


def fit_deflated(sales: Data, periods: Ints, sold_out: Mask, recipe: Recipe, levels: Floats = LEVELS) -> DeflatedFit:
    """Fit a moving level, divide each row's sales by the level known before it, and fit the recipe's method to that."""
    rows = scale_rows(sales, periods, sold_out, None, recipe)
    fit = fit_slopes(rows, recipe)
    level, track = _level(rows, fit, recipe, cycles=[]), fit.track
    # The first period has only its own level.
    deflators = TrackIndex(level).levels(rows.group_index, track.periods - has_forecast(track))
    deflators, shift = np.maximum(deflators, fit.smoothing.constants.least_deflator), sales.per_row(rows.shift)
    # A ratio to a level near zero says little.
    trust = np.minimum(deflators / sales.per_row(sales.mean(deflators)), 1)
    weights = sales.row_weights * trust / sales.per_row(sales.mean(trust))
    deflated = replace(sales, y=(sales.y + shift) / deflators - shift, weights=weights)
    around = fit_parameters(deflated, sold_out, recipe, levels)

    converged = fit.converged
    if recipe.pooled:
        newcomers = Newcomers(fit.effects.curve_index, recipe.pools)
        level, converged = _with_newcomers(level, newcomers), newcomers.appended(converged)
    tails = replace(around.tails, converged=around.tails.converged & converged)
    return DeflatedFit.around(level, replace(around, tails=tails))


def fit_dates(
    sales: Data, periods: Ints, sold_out: Mask, recipe: Recipe, dates: RowDates
) -> tuple[Data, DateEffects, Floats]:
    """Learn the effects of holidays and events around a moving level, for a fit of another kind.

    Return the sales as they would have been on ordinary days, the effects, and each fit's dispersion.
    """
    rows = scale_rows(sales, periods, sold_out, dates, recipe)
    fit, units, shift = fit_slopes(rows, recipe), sales.per_row(rows.scaling.units), sales.per_row(rows.shift)
    effects, dispersion = _date_effects(fit, recipe), fit.smoothing.dispersion
    assert fit.dates is not None
    assert effects is not None
    tempered = sales.y.copy()
    tempered[fit.dates.special_rows] = (fit.dates.tempered(rows.data.y) * units - shift)[fit.dates.special_rows]
    if recipe.pooled:
        dispersion = Newcomers(fit.effects.curve_index, recipe.pools).appended(dispersion)
    return replace(sales, y=tempered / np.exp(fit.dates.log_effect)), effects, dispersion
