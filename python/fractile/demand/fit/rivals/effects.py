"""The factor by which a group's demand is multiplied for the offers in its market.

A group's *offer* is the log effect of its own price and promotions on its own demand. Its *pull* `e` on customers is
`exp(r * offer / (1 - w_ii))`, and so 1 at its usual offer. With the shares `s` of the set's usual demand, and the
*closeness* `c` of each pair, group `i` gives its rival `j` the weight `w_ij = c_ij s_j`. Its closeness to itself is its
rivals' mean, by those weights. With the weight `w_i0` for buying nothing, and `W` for the sum of all, its factor is

    (e_i ^ w_ii * (W / (w_i0 + w_ii e_i + sum of w_ij e_j)) ^ W) ^ (1 / r)

Near the usual offers, its own offer leaves that at 1, and `j` gains `c_ji s_j / (1 - w_ii)` of what `i` loses. Far from
them, `Curvature` matters. At `r = 1` this is the nested logit if `w_i0 = 0`, and the plain logit if `W = 1`. As `r`
nears 0, the logarithm of demand is linear in the offers, as it is under constant cross elasticities.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from fractile._records import take
from fractile._types import Floats
from fractile.demand.fit.moving.parameters import Effects
from fractile.demand.fit.rivals.sets import Panel, Sets
from fractile.demand.fit.row_terms import RowTerms
from fractile.demand.history.terms import PRICE
from fractile.demand.tolerances import TINY

# The pull of a group that all but makes up its nest would magnify the errors of its offer without bound.
_MOST_OWN_WEIGHT = 0.7
# No offer is taken to change a pull by more than a factor of 50.
_LARGEST_LOG_PULL = 4.0


class Curvature(NamedTuple):
    """The two numbers, common to all sets, that shape the effect of large offers."""

    outside_share: float
    """`w_i0 / W`."""
    power: float
    """`r`."""


@dataclass(frozen=True)
class Weights:
    """The weight that each row, or cell, gives its own pull, and the total that it gives its rivals' pulls."""

    own: Floats
    rivals: Floats
    curvature: Curvature

    @classmethod
    def of(cls, panel: Panel, closeness: Floats, shares: Floats, curvature: Curvature) -> Self:
        rivals = panel.over_rivals(closeness, shares)
        own = shares * panel.over_rivals(closeness**2, shares) / (rivals + TINY)
        return cls(np.minimum(own, _MOST_OWN_WEIGHT), rivals, curvature)

    @cached_property
    def total(self) -> Floats:
        return (self.own + self.rivals) / (1 - self.curvature.outside_share) + TINY

    def pulls(self, offers: Floats) -> Floats:
        """Return the pulls behind these offers. They are stronger, since part of a pull only crowds its own group."""
        return np.exp(self.curvature.power * np.clip(offers / (1 - self.own), -_LARGEST_LOG_PULL, _LARGEST_LOG_PULL))

    def log_factor(self, pulls: Floats, rivals_pull: Floats) -> Floats:
        """Return the logarithm of the factor on demand. `rivals_pull` is the weighted sum of the rivals' pulls."""
        return (
            self.own * np.log(pulls) - self.total * np.log(self._crowding(pulls, rivals_pull))
        ) / self.curvature.power

    def sensitivity(self, pulls: Floats, rivals_pull: Floats) -> Floats:
        """Return by how much that logarithm falls for one more unit of `rivals_pull`."""
        return 1 / (self.curvature.power * self._crowding(pulls, rivals_pull))

    def _crowding(self, pulls: Floats, rivals_pull: Floats) -> Floats:
        """Return the weighted mean of all the pulls, in which that of buying nothing is 1."""
        return 1 + (self.own * (pulls - 1) - self.rivals + rivals_pull) / self.total


@dataclass(frozen=True)
class RivalEffects:
    """What a model has learnt of competition. Arrays are by fitted group, by set, or by pair as `Sets` describes."""

    sets: Sets
    closeness: Floats
    """By pair. It is zero between a group and itself."""
    own_error: Floats
    """By pair, the standard error of the closeness that is independent of the other pairs'."""
    common_error: Floats
    """By pair, what one standard error of the whole set's strength adds to the closeness."""
    curvature: Floats
    """The two numbers of a `Curvature`."""
    curvature_error: Floats
    """One number: the standard error of their sum. Both bend the effect of large offers in much the same way."""
    effects: Effects
    """The slopes that make a group's offer. They are zero for the terms that take nothing from rivals."""
    sizes: Floats
    """Each group's latest demand at its usual offer."""
    latest_offers: Floats

    def steady_offers(self, terms: RowTerms) -> Floats:
        """Return the part of each row's offer that does not follow its price. The rows must be of fitted groups."""
        z = terms.standardised(self.effects.scaling)
        return self.effects.driver_effect(z, terms.fit_index, ~terms.roles.follows_price)

    def price_offers(self, terms: RowTerms, prices: Floats) -> Floats:
        """Return the rest of those offers, at prices of shape (row, k)."""
        fits, roles = terms.fit_index, terms.roles
        scaling, slopes = take(self.effects.scaling, fits), self.effects.slopes[fits][:, roles.follows_price]
        z = np.nan_to_num(scaling.standardised(terms.priced(prices), roles.log_offset, roles.follows_price))
        of_price = self.effects.price_effect(z[..., PRICE], fits).log_factor
        return of_price + np.einsum("ikj,ij->ik", z[..., 1:], slopes[:, 1:])
