"""Simulated categories whose customers choose by a nested logit, so that the true cross effects are known."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import polars as pl

import fractile as fr

SENSITIVITY, PROMOTION_LIFT = 3.0, 0.3
COSTS = fr.LostSales(cost="cost", salvage="0.6 * cost")


def true_demand(sizes, offers, nests, rivalry):
    """Brands are the last axis. `offers` are log pulls, and brands with one label in `nests` compete."""
    pulls, together = sizes * np.exp(offers), 1.0 * np.equal.outer(nests, nests)
    return pulls * ((pulls @ together) / (sizes @ together)) ** -rivalry


@dataclass(frozen=True)
class Category:
    history: pl.DataFrame
    upcoming: pl.DataFrame
    sizes: np.ndarray
    usual: np.ndarray
    nests: tuple
    rivalry: float

    def demand(self, prices):
        offers = -SENSITIVITY * (np.reshape(prices, self.usual.shape) / self.usual - 1)
        return true_demand(self.sizes, offers, self.nests, self.rivalry)

    def diversions(self):
        """Return by store, group and rival the true shares at the usual prices, by finite differences."""
        changes = [self.demand(self.usual * (1 + 1e-6 * one)) - self.sizes for one in np.eye(len(self.nests))]
        changes = np.stack(changes, axis=1)
        return changes / -np.einsum("sii->si", changes)[..., None] + np.eye(len(self.nests))


@cache
def category(nests=(0, 0, 0), stores=2, rivalry=0.6, weeks=150, seed=0, noise=0.1):
    rng, shape = np.random.default_rng(seed), (weeks, stores, len(nests))
    sizes, usual = rng.lognormal(5, 0.3, shape[1:]), np.tile(rng.uniform(2, 5, shape[2]).round(1), (stores, 1))
    prices, promotion = (usual * rng.uniform(0.75, 1.25, shape)).round(2), rng.random(shape) < 0.15
    prices[-1], promotion[-1] = usual, False
    offers = PROMOTION_LIFT * promotion - SENSITIVITY * (prices / usual - 1)
    units = true_demand(sizes, offers, nests, rivalry) * rng.lognormal(-(noise**2) / 2, noise, shape)
    columns = dict(zip(("week", "store", "brand"), np.indices(shape), strict=True))
    columns |= {"units": units, "price": prices, "promotion": 1 * promotion}
    columns["cost"] = np.broadcast_to((usual * rng.uniform(0.35, 0.6, shape[1:])).round(2), shape)
    history = pl.DataFrame({name: values.ravel() for name, values in columns.items()})
    return Category(history, history.filter(week=weeks - 1).drop("week", "units"), sizes, usual, nests, rivalry)


def model(**options):
    columns = {"demand": "units", "price": "price", "by": ["store", "brand"], "time": "week", "drivers": "promotion"}
    return fr.DemandModel(**columns | {"compete_within": "store"} | options)


@cache
def fitted(*shop, **options):
    return model(**options).fit(category(*shop).history)
