"""What orders earn where a few huge periods hold much of the demand."""

import datetime
import warnings
from collections.abc import Callable

import numpy as np
import polars as pl

import fractile as fr
from common import publish, table

Draw = Callable[[np.random.Generator, tuple[int, int]], np.ndarray]
DEMANDS: dict[str, Draw] = {
    "lognormal, deviation 2, 20% zeros": lambda rng, size: 50 * rng.lognormal(0, 2, size) * (rng.random(size) > 0.2),
    "lognormal, deviation 1.3, 30% zeros": lambda rng, size: (
        50 * rng.lognormal(0, 1.3, size) * (rng.random(size) > 0.3)
    ),
    "Pareto, index 1.1": lambda rng, size: 20 * rng.pareto(1.1, size),
    "steady, with bulk orders in 6% of weeks": lambda rng, size: (
        rng.poisson(20, size) + (rng.random(size) < 0.06) * rng.lognormal(7.5, 1, size)
    ),
}
# The products, the weeks, and the weekly deviation of the level's logarithm.
SHOPS = {
    "20 products, 156 weeks": (20, 156, 0.0),
    "20 products, 30 weeks": (20, 30, 0.0),
    "one product, 104 weeks": (1, 104, 0.0),
    "20 products, 104 weeks, wandering": (20, 104, 0.05),
}
COSTS = (0.4, 0.1)
PRODUCTS, FIRST_SEED, FUTURE_DRAWS = 120, 1_000, 20_000


def profits(draw: Draw, products: int, weeks: int, drift: float, seed: int) -> np.ndarray:
    """Shape (cost, 3): the earned, the best and the promised profit, with each product's over its level."""
    rng = np.random.default_rng(seed)
    level = np.exp(np.cumsum(rng.normal(0, drift, (products, weeks + 1)), axis=1) + rng.normal(0, 0.5, (products, 1)))
    dates = [datetime.date(2022, 1, 3) + datetime.timedelta(weeks=week) for week in range(weeks)]
    units = np.round(level[:, :-1] * draw(rng, (products, weeks))).ravel()
    history = pl.DataFrame({"product": np.repeat(range(products), weeks), "date": dates * products, "units": units})
    model = fr.DemandModel(demand="units", price="price", by="product", time="date")
    model.fit(history.with_columns(price=1.0))
    future, results = np.round(level[:, -1:] * draw(rng, (products, FUTURE_DRAWS))), []
    for cost in COSTS:
        plan = fr.plan(model, fr.LostSales(cost=cost), limits=fr.Limits(keep_price=True))
        orders = np.array([plan["order"].to_numpy(), np.quantile(future, 1 - cost, axis=1)])
        earned = np.minimum(future, orders[..., None]).mean(axis=2) - cost * orders
        results.append(np.vstack([earned, plan["expected_profit"].to_numpy()]) @ (1 / level[:, -1]))
    return np.array(results)


def cell(draw: Draw, products: int, weeks: int, drift: float) -> str:
    seeds = range(FIRST_SEED, FIRST_SEED + PRODUCTS // products)
    earned, best, promised = sum(profits(draw, products, weeks, drift, seed) for seed in seeds).T
    return f"{earned[0] / best[0]:.2f}, {earned[1] / best[1]:.2f}; {promised[0] / earned[0]:.2f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = [[name, *(cell(draw, *shop) for shop in SHOPS.values())] for name, draw in DEMANDS.items()]
    publish("accuracy.md", "lumpy", table(["weekly demand", *SHOPS], rows))
