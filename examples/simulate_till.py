"""Write the invented till export in this folder, and its list of costs. No real shop or product is behind them."""

import datetime as dt
from pathlib import Path

import numpy as np
import polars as pl

# Usual price, cost, lines a day at that price, elasticity, and the last day on sale.
PRODUCTS = {
    "Baguette": (1.90, 0.80, 16, -1.9, None),
    "Cinnamon bun": (2.60, 0.95, 8, -1.7, None),
    "Croissant": (1.40, 0.55, 20, -1.8, None),
    "Pumpkin pie": (3.80, 1.50, 4, -1.5, dt.date(2025, 10, 31)),
    "Rye loaf": (3.50, 1.50, 6, -1.8, None),
}
FIRST_DAY, WEEKS = dt.date(2025, 9, 1), 14
# From Monday to Saturday. The shop is closed on Sundays.
BUSYNESS = [0.85, 0.8, 0.9, 0.95, 1.1, 1.4]
OPENING_HOUR, OPEN_MINUTES = 7, 660
REFUNDED_SHARE = 0.004


def sales(rng: np.random.Generator, product: str) -> list[dict[str, object]]:
    usual, _, rate, elasticity, last_day = PRODUCTS[product]
    lines = []
    for week in range(WEEKS):
        price = round(usual * rng.choice([0.75, 0.9, 1, 1.1, 1.25]), 1)
        for weekday, busyness in enumerate(BUSYNESS):
            day = FIRST_DAY + dt.timedelta(weeks=week, days=weekday)
            count = 0 if day > (last_day or day) else rng.poisson(rate * busyness * (price / usual) ** elasticity)
            for minute in rng.integers(OPEN_MINUTES, size=count).tolist():
                at = dt.datetime.combine(day, dt.time(OPENING_HOUR)) + dt.timedelta(minutes=minute)
                quantity = int(rng.choice([1, 2, 3], p=[0.7, 0.25, 0.05]))
                lines.append({"sold_at": at, "product": product, "quantity": quantity, "amount": quantity * price})
    return lines


if __name__ == "__main__":
    rng, folder = np.random.default_rng(0), Path(__file__).parent
    sold = pl.DataFrame([line for product in PRODUCTS for line in sales(rng, product)])
    refunds = sold.filter(rng.random(len(sold)) < REFUNDED_SHARE).with_columns(
        pl.col("sold_at") + dt.timedelta(minutes=20), -pl.col("quantity", "amount")
    )
    lines = pl.concat([sold, refunds]).sort("sold_at", "product")
    lines.write_csv(folder / "simulated_till.csv", datetime_format="%Y-%m-%d %H:%M", float_precision=2)
    costs = pl.DataFrame({"product": list(PRODUCTS), "cost": [facts[1] for facts in PRODUCTS.values()]})
    costs.write_csv(folder / "simulated_costs.csv", float_precision=2)
