"""Write the invented coffee shelf in this folder. No real shop or product is behind it."""

import datetime as dt
from pathlib import Path

import numpy as np
import polars as pl

# Each product's usual price, usual cost and usual weekly sales, and the shelf whose products are its close rivals.
PRODUCTS = {
    "House blend": (3.6, 2.3, 260, "ground"),
    "Dark roast": (4.4, 2.1, 150, "ground"),
    "Espresso pods": (5.2, 3.5, 120, "pods"),
    "Lungo pods": (5.0, 2.4, 90, "pods"),
}
WEEKS, NEXT_WEEK = 104, dt.date(2026, 1, 5)

if __name__ == "__main__":
    rng, shape = np.random.default_rng(1), (WEEKS, len(PRODUCTS))
    price, cost, sales, shelf = map(np.array, zip(*PRODUCTS.values(), strict=True))
    wholesale = rng.lognormal(0, 0.09, (WEEKS // 4, shape[1])).repeat(4, axis=0)
    # The shop sees some of each week's demand coming, and charges a little more for it.
    foreseen, offer = rng.normal(0, 0.12, shape), rng.random(shape) < 0.12
    wholesale[-4:], foreseen[-1], offer[-1] = 1, 0, False
    prices = (price * wholesale * np.exp(0.5 * foreseen) * np.where(offer, 0.8, 1)).round(2)
    pulls, same_shelf = sales * np.exp(foreseen + 0.2 * offer - 4.5 * (prices / price - 1)), shelf[:, None] == shelf
    mean = (
        pulls
        * (pulls @ same_shelf / (sales @ same_shelf)) ** -0.5
        * (pulls.sum(1, keepdims=True) / sales.sum()) ** -0.15
    )
    table = {
        "week": np.repeat([NEXT_WEEK - dt.timedelta(weeks=WEEKS - k) for k in range(WEEKS)], shape[1]).tolist(),
        "product": list(PRODUCTS) * WEEKS,
        "price": prices.ravel(),
        "cost": (cost * wholesale).round(2).ravel(),
        "offer": 1 * offer.ravel(),
        "units": rng.poisson(mean).ravel(),
    }
    pl.DataFrame(table).write_csv(Path(__file__).parent / "simulated_coffee.csv")
