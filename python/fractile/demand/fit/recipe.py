"""The choices that all steps of one fit share, with the names in the options turned into objects."""

from abc import ABC, abstractmethod
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.curves import PriceCurve
from fractile.demand.fit.parameters import Evidence, MeanAndSpread, Tails
from fractile.demand.fit.pools import Pools
from fractile.demand.fit.residuals import Residuals
from fractile.demand.history.terms import ColumnRoles
from fractile.solvers.problem import Data


@dataclass(frozen=True)
class Penalties:
    """The lasso and the ridge on the standardised drivers."""

    l1: float = 0.0
    l2: float = 0.0


@dataclass(frozen=True)
class MeanFit:
    """The first stage of a fit, which the tails build on."""

    mean_and_spread: MeanAndSpread
    evidence: Evidence


@dataclass(frozen=True)
class TailFit:
    """The fitted tails, and the slopes that `FixedFit.level_slopes` describes."""

    tails: Tails
    level_slopes: Floats


class Method(ABC):
    """What the option `method` decides. `methods/` has one file for each."""

    curves: ClassVar[dict[str, float]]
    """Those that `form="auto"` tries in turn where the level is fixed, each with the log odds that it needs
    against the first, which can fit any group."""
    dispersion_link: str
    robust: bool
    """Whether the spread follows absolute residuals, rather than squared ones."""
    tolerance: float
    """The convergence tolerance of the fit of mean and spread."""
    steadying_rows: float
    """The spread is drawn towards a constant with the weight of this many rows."""
    price_variance_factor: float
    """The factor on the variance of the price's slope in a gain, for what the spread and the tails add to it."""
    mixes_levels: bool
    """Whether a level's tail uses its neighbours', so that a fit cannot leave any level out."""
    demand_never_rises: bool

    def clip(self, group_rows: Floats) -> Floats:
        """Return, from each group's number of rows, the error scales at which the mean's fit clips its residuals."""
        return np.full(len(group_rows), np.inf)

    @abstractmethod
    def fit_tails(self, data: Data, fit: MeanFit, residuals: Residuals, recipe: "Recipe", levels: Floats) -> TailFit:
        """Fit the quantiles and superquantiles, at probabilities `levels`, of the noise that the mean `fit` leaves."""

    @abstractmethod
    def describe(self, level_specific: Floats) -> list[str]:
        """Name each group's method for the summary, from the weight (0 to 1) of quantile regressions in its tails."""


@dataclass(frozen=True)
class Recipe:
    method: Method
    curve: PriceCurve | None
    """None if the data are to choose."""
    roles: ColumnRoles
    penalties: Penalties
    max_features: int | None
    pools: Pools
    pooled: bool
    groups_vote: bool
    """Whether unpooled groups may sway each other's choice of curve."""
    borrows: bool
    """Whether they also borrow from all the others, as far as they are alike."""
    learnable: Mask
    """Shape (group, column): whether the group's rows can show that column's effect."""
    periods_in_day: int
    """One, unless periods are shorter than a day."""
    has_season: bool
    """Whether a moving level learns a season from earlier years."""
    executor: Executor | None = None

    @property
    def lenders(self) -> Pools:
        """Return the sets of groups that learn from each other, whether they were pooled or borrow by default."""
        return Pools(np.zeros_like(self.pools.labels)) if self.borrows else self.pools

    @property
    def is_penalised(self) -> bool:
        return self.penalties != Penalties()

    @property
    def bounds_price_slope(self) -> bool:
        """Return whether the price's slope is held at most zero: the method asks it, and no other term uses price."""
        return self.method.demand_never_rises and not self.roles.has_price_terms

    def free_slopes(self, varies: Mask) -> Ints:
        """Count each group's slopes: the columns it `varies` in, up to `max_features`, or just 1 under a penalty."""
        if self.is_penalised:
            return np.ones(len(varies), dtype=np.int64)
        return np.minimum(varies.sum(axis=1), self.max_features or varies.shape[1])

    def among(self, groups: Mask) -> "Recipe":
        return replace(self, pools=self.pools.among(groups), learnable=self.learnable[groups])
