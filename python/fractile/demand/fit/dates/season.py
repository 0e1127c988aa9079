"""The yearly season of each pool and of each group, as far as the years repeat each other.

Demand is totalled in bins of a few days, and its logarithm is taken for a Gaussian process with three parts: a slow one
that wanders, a quick one that lasts about a week, and noise. A share of each of the first two repeats every year, and
that is the season. The shares are averaged over their posterior, so a history that only wanders gets next to none.
"""

import itertools
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.dates.parameters import YEAR, Season
from fractile.demand.fit.pools import Pools
from fractile.demand.history.calendar import LEARNT_SEASON_DAYS
from fractile.demand.tolerances import TINY

# Days are totalled in fours, which keeps a peak of a week. Older bins than these add little, and cost their cube.
_BIN_DAYS, _MOST_BINS, _MOST_YEARS = 4, 280, 6
_QUICK_DAYS = 8.0
_TIMES_OF_YEAR = 122
# The options that are averaged over, each with its prior chance: the repeating shares of the slow and the quick part;
_STEADY_SHARE = 0.995
_SLOW_SHARES = {0.0: 0.55, 0.85: 0.15, 0.98: 0.1, _STEADY_SHARE: 0.2}
_QUICK_SHARES = {0.0: 0.7, 0.8: 0.3}
# and the variances of the quick part and of the noise, over what the slow part gains in a year.
_QUICK_VARIANCES = (0.03, 0.3, 3.0)
_NOISE_VARIANCES = np.geomspace(0.001, 100, 11)
# A steady trend has this variance after a year, on the same scale. Where the slow part is steady, it is as small.
_TREND_VARIANCE = 2.0
# Series are cut to one of these lengths, so that they can share their matrices. Each reaches a tenth further into the
# year before than the last. Those younger than their pool's oldest take only every so many, so that more vote together.
_WINDOW_DAYS = YEAR + (LEARNT_SEASON_DAYS - YEAR) * 1.1 ** np.arange(48)
_WINDOW_STRIDE, _FEWEST_BINS = 8, 3
# A series needs this share of its window's bins. The others are interpolated.
_LEAST_PRESENT = 0.8
# The pool's votes for an option are added to its prior, which counts as this many groups.
_PRIOR_GROUPS = 3.0
# Real sales have gaps and spikes that a Gaussian process does not expect, so only this share of its evidence counts.
_EVIDENCE_SHARE = 0.5
# A run without a sale that is less likely than this is a stock-out or a time off sale, which no factor describes.
_PAUSE_CHANCE = 1e-3
_INDEX_ROUNDS = 4
# This share of a series' mean is added before its logarithm is taken, and as much as its noise calls for.
_LEAST_DAMPING = 0.02
_OPTIONS = list(itertools.product(_SLOW_SHARES, _QUICK_SHARES, _QUICK_VARIANCES))
_PRIOR = np.array([_SLOW_SHARES[slow] * _QUICK_SHARES[quick] / len(_QUICK_VARIANCES) for slow, quick, _ in _OPTIONS])


@dataclass(frozen=True)
class _Bins:
    """Totals of the shape (series, bin), for the bins in which any group has a row."""

    demand: Floats
    effect: Floats
    days: Floats
    """The middle of each bin, in days since 1970."""


def _repeating(lags: Floats, slow: float, quick: float) -> Floats:
    """Return the season's covariance at `lags` in days. The slow part's is a Brownian bridge's, up to a constant."""
    lags = np.abs((lags + YEAR / 2) % YEAR - YEAR / 2)
    return -slow * lags / YEAR * (1 - lags / YEAR) / 2 + quick * np.maximum(1 - lags / _QUICK_DAYS, 0)


@lru_cache(maxsize=len(_WINDOW_DAYS) // _WINDOW_STRIDE + 1)
def _spectra(days: tuple[float, ...]) -> list[tuple[Floats, Floats]]:
    """Return each option's eigenvalues and eigenvectors of the covariance of bins on these days, less their mean."""
    from scipy.linalg import helmert

    times, contrasts = np.array(days), helmert(len(days)).T
    lags, spectra = np.abs(times[:, None] - times), []
    for slow, quick, variance in _OPTIONS:
        passing = -(1 - slow) * lags / YEAR / 2 + (1 - quick) * variance * np.maximum(1 - lags / _QUICK_DAYS, 0)
        covariance = (
            _repeating(lags, slow, quick * variance)
            + passing
            + _TREND_VARIANCE * (1 if slow < _STEADY_SHARE else 1 - slow) * np.outer(times, times) / YEAR**2
        )
        values, vectors = np.linalg.eigh(contrasts.T @ covariance @ contrasts)
        spectra.append((np.maximum(values, 0), contrasts @ vectors))
    return spectra


def _seasons(logs: Floats, days: Floats, pools: Pools) -> Floats:
    """Return the posterior mean of each series' season through the year. The series of a pool vote on the options."""
    spectra, evidence, noise_chances = _spectra(tuple((days - days[-1]).tolist())), [], []
    for values, vectors in spectra:
        variances = values[:, None] + _NOISE_VARIANCES
        squares = (logs @ vectors) ** 2 @ (1 / variances) + TINY
        log_likelihoods = -(len(values) * np.log(squares) + np.log(variances).sum(axis=0)) / 2
        evidence.append(np.logaddexp.reduce(log_likelihoods, axis=1))
        noise_chances.append(np.exp(log_likelihoods - evidence[-1][:, None]))
    chances = pools.posterior(_EVIDENCE_SHARE * np.column_stack(evidence), _PRIOR_GROUPS * _PRIOR)
    slow_weights, quick_weights = np.zeros((2, *logs.shape))
    for k, ((slow, quick, variance), (values, vectors)) in enumerate(zip(_OPTIONS, spectra, strict=True)):
        if slow or quick:
            inverse = (chances[:, [k]] * noise_chances[k]) @ (1 / (values[:, None] + _NOISE_VARIANCES)).T
            weights = (logs @ vectors * inverse) @ vectors.T
            slow_weights += slow * weights
            quick_weights += quick * variance * weights
    lags = days[:, None] - np.arange(_TIMES_OF_YEAR) * YEAR / _TIMES_OF_YEAR
    return slow_weights @ _repeating(lags, 1, 0) + quick_weights @ _repeating(lags, 0, 1)


def _filled(values: Floats, is_present: Mask) -> Floats:
    """Return each series' values, with each gap filled by the mean of those on its two sides."""
    places = np.arange(values.shape[1])
    before = np.maximum.accumulate(np.where(is_present, places, -1), axis=1)
    after = np.minimum.accumulate(np.where(is_present, places, len(places))[:, ::-1], axis=1)[:, ::-1]
    neighbours = [np.where(before < 0, after, before), np.where(after == len(places), before, after)]
    return np.mean([np.take_along_axis(values, one.clip(0, places[-1]), axis=1) for one in neighbours], axis=0)


def _fit(bins: _Bins, pools: Pools, bin_days: int) -> Floats:
    """Return each series' season, which is zero for one that is too short, has stopped, or has too many gaps."""
    is_present, found = bins.effect > 0, np.zeros((len(bins.effect), _TIMES_OF_YEAR))
    all_ratios = _filled(np.maximum(bins.demand, 0) / np.maximum(bins.effect, TINY), is_present)
    ages = bins.days[-1] - bins.days + bin_days
    own_ages, oldest = np.max(is_present * ages, axis=1), np.zeros(len(pools.sizes))
    np.maximum.at(oldest, pools.index, own_ages)
    longest = (np.searchsorted(_WINDOW_DAYS, oldest, "right") - 1)[pools.index]
    is_left = np.ones(len(found), dtype=bool)
    for place, days in reversed(list(enumerate(_WINDOW_DAYS))):
        window = np.flatnonzero(ages < days + bin_days)
        chosen = is_left & (own_ages >= days) & ((longest == place) | (place % _WINDOW_STRIDE == 0))
        if len(window) < _FEWEST_BINS or not chosen.any():
            continue
        cells = np.ix_(chosen, window)
        chosen[chosen] = (is_present[cells].mean(axis=1) >= _LEAST_PRESENT) & all_ratios[cells].any(axis=1)
        if chosen.any():
            ratios = all_ratios[np.ix_(chosen, window)]
            found[chosen], is_left = _of_ratios(ratios, bins.days[window], pools.among(chosen)), is_left & ~chosen
    return found


def _of_ratios(ratios: Floats, days: Floats, pools: Pools) -> Floats:
    """Return the seasons of series without gaps, as logarithms of factors whose mean is one."""
    ratios = ratios / ratios.mean(axis=1, keepdims=True)
    damping = _LEAST_DAMPING + np.minimum(np.mean(np.abs(np.diff(ratios)), axis=1, keepdims=True) ** 2, 1)
    logs = np.log(ratios + damping)
    seasons = _seasons(logs, days, pools)
    if np.ptp(days) < 2 * YEAR:
        # A lasting step, seen once, looks like a season on a trend. It shows in the times of year that came twice.
        twice = max(int(np.sum(days >= days[0] + YEAR)), 1)
        step = np.abs(logs[:, -twice:].mean(axis=1) - logs[:, :twice].mean(axis=1))
        seasons *= 1 - (step / np.maximum(np.ptp(seasons, axis=1), step + TINY))[:, None] ** 2
    seasons += logs.mean(axis=1, keepdims=True) - seasons.mean(axis=1, keepdims=True)
    factors = np.maximum(np.exp(seasons) - damping, damping)
    return np.log(factors / factors.mean(axis=1, keepdims=True))


def _in_pauses(has_sale: Mask, is_present: Mask) -> Mask:
    """Mark the runs of bins without a sale that are too long for chance, in which a product was not on sale."""
    places, after_sale = np.arange(has_sale.shape[1]), has_sale[:, :-1] & is_present[:, 1:]
    before = np.maximum.accumulate(np.where(has_sale, places, -1), axis=1)
    after = np.minimum.accumulate(np.where(has_sale, places, len(places))[:, ::-1], axis=1)[:, ::-1]
    chance_of_none = (np.sum(after_sale & ~has_sale[:, 1:], axis=1) + 1) / (after_sale.sum(axis=1) + 1)
    return (after - before - 1) * np.log(chance_of_none)[:, None] < np.log(_PAUSE_CHANCE)


def _pool_index(bins: _Bins, pools: Pools) -> _Bins:
    """Return each pool's demand beside what its groups' sizes expect. A group that goes its own way counts less."""
    index, weights = np.ones_like(bins.demand), np.ones((len(bins.demand), 1))
    for _ in range(_INDEX_ROUNDS):
        sizes = bins.demand.sum(axis=1, keepdims=True) / ((bins.effect * index).sum(axis=1, keepdims=True) + TINY)
        demand, effect = (
            np.add.reduceat(weights * one, pools.first_groups) for one in (bins.demand, sizes * bins.effect)
        )
        index = (np.maximum(demand, 0) / np.maximum(effect, TINY))[pools.index]
        expected = sizes * bins.effect * index
        misfits = np.sum((bins.demand - expected) ** 2, axis=1) / (expected.sum(axis=1) + TINY)
        typical = np.exp(
            pools.sums(np.log(misfits + TINY) * (misfits > 0)) / np.maximum(pools.sums(1.0 * (misfits > 0)), 1)
        )
        weights = (typical / (misfits + typical))[:, None]
    return _Bins(demand, effect, bins.days)


def fit_season(
    demand: Floats, effect: Floats, has_sale: Mask, groups: Ints, days: Ints, period_days: int, pools: Pools
) -> Season | None:
    """Fit the season of rows with this `demand` and this `effect` of all else, or return None if they have none."""
    bin_days = _BIN_DAYS // period_days * period_days or period_days
    back = (days.max() - days + (period_days - 1) // 2) // bin_days
    rows = np.flatnonzero(back < min(_MOST_BINS, _MOST_YEARS * YEAR / bin_days))
    counts = np.bincount(back[rows])
    used = np.flatnonzero(counts)[::-1]
    cells, shape = groups[rows] * len(counts) + back[rows], (len(pools.index), len(counts))
    totals = [
        np.bincount(cells, one[rows], shape[0] * shape[1]).reshape(shape)[:, used] for one in (demand, effect, has_sale)
    ]
    middles = days.max() + (period_days - 1) / 2 - (bin_days - period_days) / 2 - used * bin_days
    is_on_sale = 1.0 * ~_in_pauses(totals[2] > 0, totals[1] > 0)
    bins = _Bins(totals[0] * is_on_sale, totals[1] * is_on_sale, middles)
    if len(used) < _FEWEST_BINS:
        return None
    common = _fit(_pool_index(bins, pools), Pools(np.arange(len(pools.sizes))), bin_days)
    own = np.zeros((len(pools.index), _TIMES_OF_YEAR))
    if (has_fellows := pools.sizes[pools.index] > 1).any():
        each_pool = np.arange(len(common))[:, None]
        factors = np.exp(Season(common, 0 * common).at(each_pool, each_pool, middles))[pools.index]
        departures = _Bins(bins.demand[has_fellows], (bins.effect * factors)[has_fellows], middles)
        own[has_fellows] = _fit(departures, pools.among(has_fellows), bin_days)
    return Season(common, own) if common.any() or own.any() else None
