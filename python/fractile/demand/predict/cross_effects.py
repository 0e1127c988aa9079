"""How each group's price moves its rivals' sales."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from fractile._records import take
from fractile._types import Floats, Ints
from fractile.demand.fitted import FittedModel
from fractile.demand.predict.markets import Markets, RivalForecast
from fractile.demand.predict.upcoming import upcoming_rows
from fractile.demand.tolerances import CENTRAL_STEP, TINY
from fractile.tables.frames import beside, pick


@dataclass(frozen=True)
class CrossEffects:
    """An entry for each ordered pair of rivals that are on sale, as `DemandModel.cross_effects` describes them."""

    groups: Ints
    rivals: Ints
    elasticity: Floats
    elasticity_error: Floats
    diversion: Floats


def cross_effects_of(model: FittedModel) -> CrossEffects:
    """Work out the effects at each group's latest price and drivers, in order of group and rival."""
    upcoming = upcoming_rows(model, None)
    if upcoming.scene is None or model.rivals is None:
        return CrossEffects(*np.zeros((2, 0), dtype=np.int64), *np.zeros((3, 0)))
    assert isinstance(upcoming.forecast, RivalForecast)
    # Groups that next open in different periods are rivals all the same.
    markets = Markets.of(model.rivals, replace(upcoming.scene, periods=0 * upcoming.scene.periods))
    standing, pairs = markets.standing, markets.pairs
    is_kept = (pairs.rows != pairs.rivals) & (standing.share[pairs.rows] * standing.share[pairs.rivals] > 0)
    pairs = take(pairs, np.flatnonzero(is_kept)[np.lexsort((pairs.rows[is_kept], pairs.rivals[is_kept]))])
    groups, rivals = pairs.rivals, pairs.rows
    prices = np.nan_to_num(upcoming.current_price[:, None], nan=1) * np.exp([-CENTRAL_STEP, CENTRAL_STEP])
    demand = np.maximum(replace(upcoming.forecast, markets=markets).at(prices).mean, 0)
    lost, lost_pull = (-np.diff(one)[:, 0] / (2 * CENTRAL_STEP) for one in (demand, markets.pulls(prices)))
    per_weight = markets.sensitivity()[rivals] * np.maximum(lost_pull, 0)[groups]
    elasticity, error = per_weight * pairs.weight, per_weight * np.hypot(pairs.own_error, pairs.common_error)
    gained = elasticity * demand.mean(axis=1)[rivals]
    # The model's bound on diversion holds at the usual offers. Far from those, the shares are scaled down to it.
    whole = np.maximum(np.maximum(lost, np.bincount(groups, gained, len(lost))), TINY)
    return CrossEffects(groups, rivals, elasticity, error, gained / whole[groups])


def cross_effects_table(model: FittedModel) -> pl.DataFrame:
    if model.spec.compete_within is None:
        raise ValueError("This model has no rivals. Fit one with compete_within= (--compete-within).")
    effects, keys = cross_effects_of(model), pick(model.digest.latest_rows, model.spec.by)
    figures = {name: getattr(effects, name) for name in ("elasticity", "elasticity_error", "diversion")}
    of_rivals = keys[effects.rivals].rename(lambda name: f"{name}_rival")
    return beside(keys[effects.groups], beside(of_rivals, pl.DataFrame(figures)))
