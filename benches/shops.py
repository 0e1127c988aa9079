"""Simulated shops whose demand moves, with the truth kept, so that a plan's real profit is known."""

from dataclasses import dataclass

import numpy as np
import polars as pl

import fractile as fr

COST_SHARE, SALVAGE_SHARE = 0.5, 0.2
"""Of the list price at the start."""
NOISE = 0.2
DRAWS = 2_000


@dataclass(frozen=True)
class Shop:
    """Sales are Poisson around a mean with lognormal noise. A list price is reviewed each quarter; offers cut it."""

    products: int = 200
    periods: int = 120
    sales: float = 40.0
    wander: float = 0.0
    """The standard deviation of a period's step in the logarithm of the level."""
    reaction: float = 0.0
    """How far a review moves the price with the level."""
    season: float = 0.0
    weekend: float = 0.0
    """The lift on two periods in seven, which makes the periods days rather than weeks."""
    curvature: float = 1.0
    """Of log demand in price: 1 is the exponential curve, and near 0 a constant elasticity."""

    def history(self, seed: int = 0) -> pl.DataFrame:
        """With the `level` and `elasticity` that no model may see. The last period has no offer."""
        rng, shape, period = np.random.default_rng(seed), (self.products, self.periods), np.arange(self.periods)
        wandering = rng.normal(0, self.wander, shape).cumsum(axis=1)
        cycles = self.season * np.sin(period / 8.3 + rng.normal(0, 0.3, (self.products, 1)))
        level = self.sales * rng.lognormal(0, 0.6, (self.products, 1)) * np.exp(wandering + cycles)
        level *= 1 + self.weekend * (period % 7 >= 5)
        reviewed = np.exp(self.reaction * wandering + rng.uniform(-0.12, 0.12, shape))[:, period // 13 * 13]
        offer = (rng.random(shape) < 0.1) & (period < self.periods - 1)
        price = (reviewed * np.where(offer, rng.choice([0.7, 0.8, 0.9], shape), 1)).round(2)
        elasticity = np.broadcast_to(rng.uniform(1.5, 3.5, (self.products, 1)), shape)
        mean = level * self._factor(price, elasticity) * (1 + 0.3 * offer)
        columns = {"price": price, "offer": 1 * offer, "level": level, "elasticity": elasticity}
        columns["units"] = rng.poisson(mean * rng.lognormal(-(NOISE**2) / 2, NOISE, shape))
        days = np.tile(period, self.products) * (1 if self.weekend else 7)
        keys = {"product": np.arange(price.size) // self.periods, "date": np.datetime64("2022-01-03") + days}
        return pl.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})

    def _factor(self, price: np.ndarray, elasticity: np.ndarray) -> np.ndarray:
        return np.exp(-elasticity * (price**self.curvature - 1) / self.curvature)

    def profit(self, rows: pl.DataFrame, price: np.ndarray, order: np.ndarray | None = None) -> np.ndarray:
        """Each row's true expected profit; without an order, that of the best."""
        rng = np.random.default_rng(0)
        mean = rows["level"].to_numpy() * self._factor(price, rows["elasticity"].to_numpy())
        demand = np.sort(rng.poisson(np.outer(mean, rng.lognormal(-(NOISE**2) / 2, NOISE, DRAWS))))
        if order is None:
            level = np.clip((price - COST_SHARE) / (price - SALVAGE_SHARE), 0, 1)
            order = demand[np.arange(len(mean)), (level * DRAWS).astype(int)] * (level > 0)
        sold = np.minimum(demand, order[:, None]).mean(axis=1)
        return (price - SALVAGE_SHARE) * sold - (COST_SHARE - SALVAGE_SHARE) * order


COSTS = fr.LostSales(cost=COST_SHARE, salvage=SALVAGE_SHARE)
SHOPS = {
    "steady": Shop(),
    "wandering": Shop(wander=0.05, curvature=0.01),
    "prices follow demand": Shop(wander=0.04, reaction=0.25),
    "seasonal": Shop(wander=0.01, season=0.4, periods=160),
    "daily, slow sellers": Shop(wander=0.02, weekend=0.6, sales=1.5),
}
