"""A fitted model as arrays: one slot for each group, then one for each pool's newcomers."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fractile._types import Flags, Floats, Ints
from fractile.demand import censoring
from fractile.demand.fitting import fit_shapes
from fractile.demand.history import History
from fractile.demand.levels import LEVELS
from fractile.demand.pooling import pool_starts, pool_sums
from fractile.demand.shapes import Setting, Shapes, evaluate
from fractile.demand.slabs import combine, take
from fractile.demand.spec import Spec
from fractile.demand.tails import Tails, fit_tails


@dataclass(frozen=True)
class Experience:
    """What each slot's history covers. The terms are as the user gave them, without logarithms."""

    lowest: Floats
    highest: Floats
    typical: Floats
    rows: Floats
    """The rows behind the tails, the pool's included."""
    reach: Floats
    """The highest level that stock-outs leave visible."""
    nonnegative: Flags
    dominated: Flags
    """Whether one of many rows holds most of the demand, as a slip of the keyboard would."""


@dataclass(frozen=True)
class Surface:
    shapes: Shapes
    tails: Tails
    experience: Experience
    levels: Floats
    level_slopes: Floats
    """Shape (bend, quantile or superquantile, level, column)."""

    def take(self, slots: Ints) -> "Surface":
        """The given slots, with just the level-specific slopes that they need."""
        shapes, tails, experience = (
            take(self.shapes, slots),
            take(self.tails, slots),
            take(self.experience, slots),
        )
        used = np.unique(tails.bends[tails.bends >= 0])
        tails = replace(tails, bends=np.where(tails.bends < 0, -1, np.searchsorted(used, tails.bends)))
        return Surface(shapes, tails, experience, self.levels, self.level_slopes[used])

    @property
    def converged(self) -> Flags:
        return self.shapes.converged & self.tails.converged


def _with_newcomers(surface: Surface, pools: Ints) -> Surface:
    """A newcomer is the average of its pool's groups that have the commoner form."""
    starts = pool_starts(pools)
    forms = surface.shapes.multiplicative
    alike = forms == (pool_sums(forms - 0.5, pools) >= 0)
    weights = alike / pool_sums(1.0 * alike, pools)

    def extended(arrays: list[Any]) -> Any:
        values = arrays[0]
        means = np.add.reduceat((values.T * weights).T, starts)
        return np.concatenate([values, means if values.dtype.kind == "f" else np.round(means).astype(values.dtype)])

    seen = surface.experience
    experience = replace(
        combine([seen], extended),
        lowest=np.concatenate([seen.lowest, np.minimum.reduceat(seen.lowest, starts)]),
        highest=np.concatenate([seen.highest, np.maximum.reduceat(seen.highest, starts)]),
    )
    shapes, tails = combine([surface.shapes], extended), combine([surface.tails], extended)
    return replace(surface, shapes=shapes, tails=tails, experience=experience)


def fit_surface(history: History, spec: Spec, executor: Executor | None = None, levels: Floats = LEVELS) -> Surface:
    data, setting = history.data, Setting(spec, history.catalogue.terms, history.pools, executor)
    if history.sold_out.any():
        full, shapes, reach = censoring.complete(data, history.sold_out, setting)
    else:
        full, shapes, reach = data, fit_shapes(data, setting), np.ones(len(data.sizes))
    tails, level_slopes = fit_tails(full, shapes, evaluate(shapes, full, setting), setting, levels)
    lowest, highest = data.extremes(data.x)
    rows, nonnegative = pool_sums(data.masses, setting.pools), data.extremes(data.y)[0] >= 0
    sizes = np.abs(data.y)
    dominated = (2 * data.extremes(sizes)[1] > data.total(sizes)) & (data.total(sizes > 0) >= 10)
    experience = Experience(lowest, highest, data.mean(data.x), rows, reach, nonnegative, dominated)
    surface = Surface(shapes, tails, experience, levels, level_slopes)
    return _with_newcomers(surface, setting.pools) if setting.pooled else surface
