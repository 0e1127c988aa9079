"""Write the simulated bakery sales in this folder. No real shop or product is behind them."""

import datetime
from pathlib import Path

import numpy as np
import polars as pl

STORES = {"Harbour": 1.0, "Station": 1.7}
# Usual price, cost, weekly units at that price, elasticity, and weeks on sale.
PRODUCTS = {
    "Baguette": (1.89, 0.95, 420, -2.3, 104),
    "Croissant": (1.39, 0.70, 610, -2.6, 104),
    "Rye loaf": (3.49, 1.60, 150, -1.1, 104),
    "Seeded roll": (0.99, 0.45, 260, -2.2, 6),
}
NEXT_WEEK = datetime.date(2026, 1, 5)


def history(rng: np.random.Generator, store: str, product: str) -> pl.DataFrame:
    usual, cost, units, elasticity, weeks = PRODUCTS[product]
    price = (np.round(usual * rng.choice([0.75, 0.85, 1, 1, 1.1, 1.2], weeks), 1) - 0.01).round(2)
    promotion = 1 * (rng.random(weeks) < 0.15)
    mean = STORES[store] * units * (price / usual) ** elasticity * 1.4**promotion
    demand, stock = rng.poisson(mean * rng.gamma(25, 1 / 25, weeks)), np.round(mean * rng.uniform(1.05, 1.6, weeks))
    return pl.DataFrame(
        {
            "week": [NEXT_WEEK - datetime.timedelta(weeks=weeks - k) for k in range(weeks)],
            "store": store,
            "product": product,
            "price": price,
            "cost": cost,
            "promotion": promotion,
            "units": np.minimum(demand, stock).astype(int),
            "sold_out": 1 * (demand > stock),
        }
    )


if __name__ == "__main__":
    rng, folder = np.random.default_rng(3), Path(__file__).parent
    sales = pl.concat(history(rng, store, product) for store in STORES for product in PRODUCTS)
    sales.sort("week", "store", "product").write_csv(folder / "simulated_sales.csv")
    upcoming = sales.select("store", "product", "cost").unique(maintain_order=True)
    upcoming.with_columns(
        week=NEXT_WEEK,
        promotion=(pl.col("product") == "Croissant").cast(int),
        on_hand=rng.integers(0, 30, len(upcoming)),
    ).write_csv(folder / "simulated_next_week.csv")
