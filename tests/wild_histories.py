"""Seeded weekly histories of kinds that real shops have and tidy simulations lack, each with its true next week."""

import datetime
from dataclasses import dataclass

import numpy as np
import polars as pl

FUTURE_DRAWS = 20_000


@dataclass(frozen=True)
class Wild:
    history: pl.DataFrame
    future: np.ndarray
    """Shape (store, draw): next week's demand at each store's latest price."""

    def profit(self, orders):
        """The true expected profit of each store's order at its latest price and cost, where leftovers are lost."""
        latest = self.history.filter(pl.col("date") == pl.col("date").max())
        sales = np.minimum(self.future, np.asarray(orders)[:, None]).mean(axis=1)
        return latest["price"].to_numpy() * sales - latest["cost"].to_numpy() * np.asarray(orders)

    def best_profit(self):
        latest = self.history.filter(pl.col("date") == pl.col("date").max())
        levels = 1 - (latest["cost"] / latest["price"]).to_numpy()
        return self.profit(
            [np.quantile(*pair, method="inverted_cdf") for pair in zip(self.future, levels, strict=True)]
        )


def _cost_plus(rng, shape):
    """A fixed mark-up on a volatile wholesale price, which demand hardly notices."""
    cost = rng.lognormal(1.5, 0.9, shape).round(2) + 0.01
    price = (1.5 * cost).round(2)
    return price, cost, lambda prices, _: rng.poisson(100 * prices**-0.1)


def _one_price_change(rng, shape):
    """The price rose once, as demand moved up or down for reasons of its own."""
    is_later = np.arange(shape[1]) >= rng.integers(shape[1] // 4, 3 * shape[1] // 4, (shape[0], 1))
    shift = rng.uniform(0.85, 1.25, (shape[0], 1))
    return (
        np.where(is_later, 1.3, 1.2),
        np.full(shape, 0.5),
        lambda prices, _: rng.poisson(80 * np.where(prices > 1.25, shift, 1)),
    )


def _mixed_category(rng, shape):
    """The mean price of whatever sold, which says nothing of how much did."""
    price = rng.lognormal(2, 0.7, shape)
    return price, 0.5 * price, lambda _, size: rng.negative_binomial(4, 4 / (4 + 30), size)


def _lumpy(rng, shape):
    """Many zeros, and a few weeks of hundreds of times the median."""
    price = rng.choice([1.9, 2.0, 2.2], shape)
    return price, 0.4 * price, lambda _, size: np.round(50 * rng.lognormal(0, 2, size)) * (rng.random(size) > 0.2)


def _power_law(rng, shape):
    """A Pareto tail that has a mean, but no variance."""
    price = rng.choice([4.5, 5.0], shape)
    return price, 0.4 * price, lambda _, size: np.floor(20 * rng.pareto(1.1, size))


KINDS = {
    "cost plus": _cost_plus,
    "one price change": _one_price_change,
    "mixed category": _mixed_category,
    "lumpy": _lumpy,
    "power law": _power_law,
}


def wild(kind, seed=0, stores=12, weeks=104):
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    price, cost, draw = KINDS[kind](rng, (stores, weeks))
    store, week = np.divmod(np.arange(stores * weeks), weeks)
    history = pl.DataFrame(
        {
            "store": store,
            "date": [datetime.date(2023, 1, 2) + datetime.timedelta(weeks=int(k)) for k in week],
            "price": price.ravel(),
            "cost": cost.ravel(),
            "units": draw(price, price.shape).ravel().astype(float),
        }
    )
    latest = np.repeat(price[:, -1:], FUTURE_DRAWS, axis=1)
    return Wild(history, draw(latest, latest.shape))
