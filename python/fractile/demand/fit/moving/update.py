"""A fitted level brought up to date with later rows, as in a backtest."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.dates.parameters import DateEffects, tempered
from fractile.demand.fit.moving.parameters import Level, Track
from fractile.demand.fit.moving.rows import capped_demand
from fractile.demand.fit.moving.signals import level_forecasts, row_weights
from fractile.demand.fit.moving.zeros import with_pauses_bridged
from fractile.demand.fit.row_terms import RowTerms
from fractile.demand.history.terms import PRICE


def log_effects_of(level: Level, dates: DateEffects | None, terms: RowTerms) -> tuple[Floats, Floats]:
    """Return the logarithm of each row's effect, and of that of its price and drivers alone."""
    effects, fits, roles, z = level.effects, terms.fit_index, terms.roles, terms.standardised(level.effects.scaling)
    offers = effects.price_effect(z[:, PRICE], fits).log_factor + effects.driver_effect(z, fits, roles.is_offer)
    whole = offers + effects.driver_effect(z, fits, roles.is_calendar) + terms.date_effects(dates).total
    return level.smoothing.bounded(whole), level.smoothing.bounded(offers)


def track_order(track: Track, fits: Ints, periods: Ints) -> Ints:
    """Return the order, by group and time, of a track's rows followed by later ones of these fits and periods."""
    return np.lexsort((np.append(track.periods, periods), np.append(track.group_index, fits)))


def updated_level(
    level: Level, dates: DateEffects | None, terms: RowTerms, sales: Floats, sold_out: Mask, *, adapts: bool
) -> Level:
    """Add later rows to the level's track, imputing sold-out ones. If it `adapts`, half-lives may also shorten."""
    effects, fits = level.effects, terms.fit_index
    demand = (sales + effects.shift[fits]) / effects.scaling.units[fits]
    later = Track(terms.periods, demand, *log_effects_of(level, dates, terms), level.track.offsets)
    level = _with_later_rows(level, later, fits, sold_out, terms.date_effects(dates).variance)
    return _with_shorter_half_lives(level) if adapts else level


def _with_shorter_half_lives(level: Level) -> Level:
    """Shorten each half-life where a shorter one would clearly have forecast the whole track better.

    A level that was fitted to steady sales hardly moves, and would take months to follow a step in newer ones.
    """
    track, smoothing, groups = level.track, level.smoothing, len(level.track.offsets) - 1

    def loss(half_life: Floats) -> Floats:
        return level_forecasts(track, replace(smoothing, half_life=half_life)).loss / smoothing.dispersion[:groups]

    tried = np.minimum(np.array(smoothing.constants.half_lives)[:, None], smoothing.half_life[:groups])
    gains = loss(smoothing.half_life) - np.array([loss(half_life) for half_life in tried])
    best, half_life = tried[gains.argmax(axis=0), np.arange(groups)], smoothing.half_life.copy()
    half_life[:groups] = np.where(gains.max(axis=0) > smoothing.constants.clear_gain, best, half_life[:groups])
    return replace(level, smoothing=replace(smoothing, half_life=half_life))


def _with_later_rows(level: Level, later: Track, fits: Ints, sold_out: Mask, variance: Floats) -> Level:
    """Add `later` rows of groups `fits` to the track: cap outliers, bridge pauses, impute stock-outs, refit nothing.

    The errors of special days, whose effects have some `variance`, are tempered.
    """
    old, smoothing = level.track, level.smoothing
    group_index = np.append(old.group_index, fits)
    order = track_order(old, fits, later.periods)

    def joined(before: Any, after: Any) -> Any:
        return np.append(before, after)[order]

    track = Track(
        periods=joined(old.periods, later.periods),
        demand=joined(old.demand, later.demand),
        log_effects=joined(old.log_effects, later.log_effects),
        log_offers=joined(old.log_offers, later.log_offers),
        offsets=np.append(0, np.cumsum(np.bincount(group_index))),
    )
    is_new, is_hidden = order >= len(old.periods), joined(np.zeros(len(old.periods), dtype=bool), sold_out)
    effect, group_index = np.exp(track.log_effects), group_index[order]
    seen = np.where(is_new, capped_demand(track.demand, effect, smoothing, track.offsets), track.demand)
    seen = np.where(is_new & ~is_hidden, with_pauses_bridged(seen, effect, track.offsets, smoothing.constants), seen)
    track = replace(track, demand=seen)

    variance = joined(np.zeros(len(old.periods)), variance)
    marked = np.flatnonzero(variance)
    for _ in range(smoothing.constants.update_rounds if is_hidden.any() or len(marked) else 0):
        # The noise's own distribution would have to be learnt from later rows too, so a normal one stands in.
        mean = level_forecasts(track, smoothing).levels * effect
        scale = np.sqrt(smoothing.dispersion[group_index] * mean / row_weights(track, smoothing))
        mean_above = np.sqrt(2 / np.pi) / special.erfcx((seen - mean) / scale / np.sqrt(2))
        demand = np.where(is_hidden, mean + scale * mean_above, seen)
        demand[marked] = tempered(demand[marked], mean[marked], (scale / mean)[marked] ** 2, variance[marked])
        track = replace(track, demand=demand)
    return replace(level, track=track)
