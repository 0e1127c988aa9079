"""A history's rows on the scale of a moving level, and their demand with outliers capped."""

from dataclasses import dataclass, replace

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.coverage import quantile_of_positive
from fractile.demand.fit.curves import CURVE_NAMES, CURVES
from fractile.demand.fit.moving.constants import Constants
from fractile.demand.fit.moving.lumps import without_lumps
from fractile.demand.fit.moving.parameters import Smoothing
from fractile.demand.fit.parameters import Scaling
from fractile.demand.fit.recipe import Recipe
from fractile.demand.fit.standardise import has_too_few_rows, standardise
from fractile.demand.history.dates import RowDates
from fractile.demand.history.terms import PRICE
from fractile.demand.tolerances import FINE_ROUNDING
from fractile.solvers.problem import Data

EXPONENTIAL = CURVE_NAMES.index("exponential")
# Sales with more than this share of negative rows are net amounts. They are shifted by twice a low quantile.
_NET_SHARE = 0.1
_LOW_LEVEL = 0.02
# So are those with few zeros, whose negative rows are at least this many, and this share of their volume.
_LEAST_NET_ROWS = 5
_NET_VOLUME = 0.03
# A price this many times from the usual one is taken for a slip, unless over a twentieth of the rows are so far.
_FAR_PRICE = 10
_FAR_SHARE = 0.05
# A group's ceiling is a multiple of this quantile of its sales, once their effects are taken out.
_CEILING_LEVEL = 0.9
# In a group's typical demand, a row counts as at most this many ceilings. Beyond that it is a barcode, not a sale.
_WILD_CEILINGS = 30


@dataclass(frozen=True)
class ScaledRows:
    data: Data
    """The terms as `Effects.scaling` gives them, and the shifted sales in its units. Weights are a resample's."""
    group_index: Ints
    periods: Ints
    sold_out: Mask
    scaling: Scaling
    shift: Floats
    varies: Mask
    """Shape (group, column): whether the group's own rows can show that column's effect."""
    is_kept: Mask
    """Shape (group, column): whether the column is among the best `max_features`."""
    subset_proven: Mask
    has_slopes: Mask
    """For each group, whether there are rows enough, among those that it learns from."""
    has_sales: Mask
    dates: RowDates | None


def _is_net(sales: Data) -> Mask:
    """Return, for each group, whether its negative rows are part of its demand, and not the odd return."""
    if sales.y.min() >= 0:
        return np.zeros(len(sales.sizes), dtype=bool)
    negative_share, is_continuous = sales.mean(sales.y < 0), sales.mean(sales.y == 0) < _NET_SHARE
    is_weighty = sales.total(np.maximum(-sales.y, 0)) > _NET_VOLUME * sales.total(np.abs(sales.y))
    is_recurring = (negative_share > _LOW_LEVEL) & (sales.total(sales.y < 0) >= _LEAST_NET_ROWS)
    return (negative_share > _NET_SHARE) | (is_recurring & is_weighty & is_continuous)


def scale_rows(sales: Data, periods: Ints, sold_out: Mask, dates: RowDates | None, recipe: Recipe) -> ScaledRows:
    """Scale the terms and sales for a moving level. Scales ignore the rows' weights, so that resamples share them."""
    every, lenders = replace(sales, weights=None), recipe.lenders
    is_net = _is_net(every)
    shift = -2 * is_net * every.tails(every.y, [_LOW_LEVEL])[0][:, 0] if is_net.any() else np.zeros(len(is_net))
    shifted = sales.y + every.per_row(shift)
    wild = _WILD_CEILINGS * ceilings(replace(every, y=shifted), np.ones(len(shifted)))
    units = every.mean(np.minimum(np.abs(shifted), every.per_row(wild)))
    has_sales = units > 0
    units[~has_sales] = 1

    z = CURVES[EXPONENTIAL].transformed(sales.x, recipe.roles.log_offset, every.per_row(units))
    centres = every.mean(z)
    z -= every.per_row(centres)
    variances = every.mean(z * z)
    varies = variances > (FINE_ROUNDING * centres) ** 2
    # Groups that learn together share one scale, so that their slopes can be compared.
    variances = lenders.sums(variances * varies * every.masses[:, None]) / lenders.sums(every.masses)[:, None]
    scales = (variances > 0) * recipe.roles.in_mean / np.sqrt(np.where(variances > 0, variances, 1))
    z *= every.per_row(scales * varies)

    usual_price = every.tails(np.ascontiguousarray(sales.x[:, PRICE]), [0.5])[0][:, 0]
    ratio = sales.x[:, PRICE] / every.per_row(usual_price)
    is_far = (ratio > _FAR_PRICE) | (ratio < 1 / _FAR_PRICE)
    z[:, PRICE] = np.where(is_far & every.per_row(every.mean(is_far) <= _FAR_SHARE), 1, ratio)
    centres[:, PRICE], scales[:, PRICE] = 0, 1 / usual_price

    varies &= recipe.learnable & has_sales[:, None]
    is_kept, subset_proven = np.ones_like(varies), np.ones_like(has_sales)
    if recipe.max_features is not None:
        chosen = standardise(replace(sales, y=shifted), CURVES[EXPONENTIAL], recipe)
        is_kept, subset_proven = (chosen.scaling.scales != 0) | ~recipe.roles.is_penalised, chosen.subset_proven
    return ScaledRows(
        data=replace(sales, x=z, y=shifted / every.per_row(units)),
        group_index=every.per_row(np.arange(len(units))),
        periods=periods,
        sold_out=sold_out,
        scaling=Scaling(np.full(len(units), EXPONENTIAL), units, centres, scales),
        shift=shift,
        varies=varies,
        is_kept=is_kept,
        subset_proven=subset_proven,
        has_slopes=has_sales & ~has_too_few_rows(every, lenders, free_slopes(varies, recipe)),
        has_sales=has_sales,
        dates=dates,
    )


def free_slopes(varies: Mask, recipe: Recipe) -> Ints:
    """Return how many slopes each group's rows must support. The calendar's are held by a prior, and do not count."""
    return recipe.free_slopes(varies & ~recipe.roles.is_calendar)


def ceilings(data: Data, effect: Floats) -> Floats:
    """Return each group's cap on demand over `effect`, each row's multiplier: thrice the nonzero sizes' 9th decile."""
    return Constants().ceiling_factor * quantile_of_positive(data, np.abs(data.y) / effect, _CEILING_LEVEL)


def capped_demand(demand: Floats, effect: Floats, smoothing: Smoothing, offsets: Ints) -> Floats:
    """Return demand with lone highs cut to the group's ceiling times `effect` (the row's multiplier), and returns cut.

    A second high row in a run is kept. In a lumpy group it takes more: see `without_lumps`.
    """
    ceiling = np.repeat(smoothing.ceiling[: len(offsets) - 1], np.diff(offsets))
    factor = smoothing.constants.ceiling_factor
    rows, cut = np.flatnonzero((demand > ceiling * effect) | (demand < 0)), demand.copy()
    previous = np.where(np.isin(rows, offsets), 0, demand[rows - 1] / effect[rows - 1])
    highest = np.maximum(ceiling[rows], factor * previous)
    cut[rows] = np.clip(demand[rows], -ceiling[rows] * effect[rows] / factor, highest * effect[rows])
    if smoothing.is_lumpy.any():
        group_index = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
        rows = np.flatnonzero(smoothing.is_lumpy[group_index])
        cut[rows] = without_lumps(demand[rows], effect[rows], ceiling[rows], group_index[rows], smoothing.constants)
    return cut
