"""Are a category's prices good where its products compete, and what does pricing them together cost in time?

Run as `python benches/category.py [--prices | --speed]`. It takes about three minutes.

The simulated customers do not follow the nested logit that the model starts from. Products come in close pairs, such as
two sizes of a brand, and in three tiers of quality. Some customers only ever choose within one pair. The others belong
to a tier: they trade up when a better product is cheap, but never down, and those of low tiers mind the price most.
"""

import sys
import warnings
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy import stats

import fractile as fr
from common import machine, publish, seconds, table, timed

TIERS, NOISE_SHAPE, SALVAGE_SHARE, LARGEST_CHANGE = 3, 20.0, 0.7, 0.2
COSTS = fr.LostSales(cost="cost", salvage=f"{SALVAGE_SHARE} * cost")


@dataclass(frozen=True)
class Customers:
    """Segments of customers, each of which chooses by a logit among some products and buying nothing."""

    taste: np.ndarray
    """Shape (category, segment, product): the odds of buying each at its usual price, against buying nothing."""
    sensitivity: np.ndarray
    count: np.ndarray
    """This and `sensitivity` have the shape (category, segment, 1)."""

    @classmethod
    def draw(cls, rng, categories, products):
        pair = np.arange(products) // 2
        tier = pair * TIERS // (pair.max() + 1)
        above = tier - np.arange(TIERS)[:, None]
        liking = np.vstack([pair == np.unique(pair)[:, None], np.select([above == 0, above > 0], [1, 0.2])])
        liking = liking[liking.any(axis=1)] * rng.lognormal(0, 0.5, (categories, 1, products))
        is_loyal = np.arange(liking.shape[1]) <= pair.max()
        odds = np.where(is_loyal, 3, 1)[:, None] * liking / liking.sum(axis=2, keepdims=True)
        sensitivity = np.append(np.full(is_loyal.sum(), 5.0), [5.0, 4.0, 3.0])[: len(is_loyal)]
        count = np.where(is_loyal, 90, 30 * products) * rng.lognormal(0, 0.3, liking.shape[:2])
        return cls(odds, sensitivity[:, None] * rng.lognormal(0, 0.15, (categories, 1, 1)), count[..., None])

    def demand(self, ratios, displays=0):
        """Return the mean demand at prices of shape (..., category, product), given as ratios to the usual ones."""
        odds = self.taste * np.exp(
            np.expand_dims(0.3 * displays + 0 * ratios, -2) - self.sensitivity * (ratios[..., None, :] - 1)
        )
        return np.sum(self.count * odds / (1 + odds.sum(axis=-1, keepdims=True)), axis=-2)


class Shop:
    """Two years of weekly sales, with offers, and with regular prices that follow the cost and sometimes a whim."""

    def __init__(self, seed, categories, products, weeks=104):
        rng, shape = np.random.default_rng(seed), (weeks, categories, products)
        self.customers, self.usual = Customers.draw(rng, categories, products), rng.uniform(2, 6, shape[1:])

        def wandering(chance, spread):
            changed = np.where(rng.random(shape) < chance, np.arange(weeks)[:, None, None], 0)
            return np.take_along_axis(rng.lognormal(0, spread, shape), np.maximum.accumulate(changed), axis=0)

        wholesale, on_offer = wandering(0.1, 0.07), rng.random(shape) < 0.15
        on_offer[-1] = False
        display = on_offer & (rng.random(shape) < 0.6)
        prices = self.usual * wholesale * wandering(0.05, 0.06) * np.where(on_offer, rng.uniform(0.7, 0.9, shape), 1)
        prices, costs = prices.round(2), (self.usual * wholesale * rng.uniform(0.4, 0.65, shape[1:])).round(2)
        traffic = np.exp(np.cumsum(rng.normal(0, 0.02, (weeks, categories, 1)), axis=0))
        mean = traffic * self.customers.demand(prices / self.usual, display)
        units = rng.poisson(mean * rng.gamma(NOISE_SHAPE, 1 / NOISE_SHAPE, shape))
        keys = dict(zip(("week", "category", "product"), np.indices(shape), strict=True))
        columns = keys | {"units": units, "price": prices, "display": 1 * display, "cost": costs}
        self.history = pl.DataFrame({name: values.ravel() for name, values in columns.items()})
        self.current, self.cost, self.traffic = prices[-1], costs[-1], traffic[-1]
        self.lowest = np.maximum(prices.min(axis=0), (1 - LARGEST_CHANGE) * self.current)
        self.highest = np.minimum(prices.max(axis=0), (1 + LARGEST_CHANGE) * self.current)

    def profit(self, prices):
        """Return each category's true expected profit at these prices, with the best orders."""
        chance = NOISE_SHAPE / (NOISE_SHAPE + (mean := self.traffic * self.customers.demand(prices / self.usual)))
        salvage = SALVAGE_SHARE * self.cost
        order = np.maximum(
            stats.nbinom.ppf(np.clip((prices - self.cost) / (prices - salvage), 0, 1), NOISE_SHAPE, chance), 0
        )
        sold = mean * stats.nbinom.cdf(order - 1, NOISE_SHAPE + 1, chance) + order * stats.nbinom.sf(
            order, NOISE_SHAPE, chance
        )
        return np.sum((prices - salvage) * sold - (self.cost - salvage) * order, axis=-1)

    def best_profit(self):
        """Return the most that prices earn within the limits, by improving one product's at a time."""
        prices, candidates = self.current.copy(), np.linspace(self.lowest, self.highest, 17)
        for product in list(range(prices.shape[1])) * 3:
            tried = np.where(np.arange(prices.shape[1]) == product, candidates, prices)
            prices = np.take_along_axis(tried, self.profit(tried).argmax(axis=0)[None, :, None], axis=0)[0]
        return self.profit(prices)

    def plan(self, **options):
        by = ["category", "product"]
        model = fr.DemandModel(demand="units", price="price", by=by, time="week", drivers="display", **options)
        return fr.plan(model.fit(self.history), COSTS, limits=fr.Limits(max_change=LARGEST_CHANGE))

    def outcome(self, **options):
        """Return by category the true profit at the plan's prices, and the gain that it promised."""
        plan = self.plan(**options)
        prices, gains = (
            plan[name].fill_null(0).to_numpy().reshape(self.usual.shape) for name in ("price", "expected_gain")
        )
        return self.profit(prices), gains.sum(axis=1)


def judged(categories, products, seeds=range(10, 15)):
    shops = [Shop(seed, categories, products) for seed in seeds]
    kept, best = np.hstack([[shop.profit(shop.current), shop.best_profit()] for shop in shops])
    cells = [f"{categories} of {products}", f"{1 - kept.sum() / best.sum():.1%}"]
    for options in ({}, {"compete_within": "category"}):
        earned, promised = np.hstack([shop.outcome(**options) for shop in shops])
        cells += [f"{1 - earned.sum() / best.sum():.1%}, {np.mean(earned < 0.99 * kept):.0%}"]
    return [*cells, f"{promised.sum() / (earned - kept).sum():.2f}"]


def speed(categories, products):
    shop = Shop(0, categories, products)
    alone, together = timed(shop.plan)[0], timed(lambda: shop.plan(compete_within="category"))[0]
    return [f"{categories:,} of {products}", seconds(alone), seconds(together), f"{together / alone:.1f}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if "--speed" not in sys.argv:
        header = [
            "Categories",
            "Prices kept: regret",
            "Each alone: regret, harmed",
            "Together: regret, harmed",
            "Promise",
        ]
        publish("accuracy.md", "category", table(header, [judged(*size) for size in ((30, 6), (1, 12), (4, 50))]))
    if "--prices" not in sys.argv:
        rows = [speed(1_000, 10), speed(20, 500)]
        publish(
            "benchmarks.md",
            "category speed",
            table(["Sets", "Each alone", "Together", "Ratio"], rows),
            machine("polars"),
        )
