"""Write the invented till exports in this folder, and their list of costs. No real shop or product is behind them."""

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
# Each product's supplier, and the units in a pack.
TERMS = [("Mill Bakehouse", 4), ("Pastry Works", 2), ("Pastry Works", 6), ("Pastry Works", 1), ("Mill Bakehouse", 2)]
FIRST_DAY, WEEKS = dt.date(2025, 9, 1), 14
# From Monday to Saturday. The shop is closed on Sundays.
BUSYNESS = [0.85, 0.8, 0.9, 0.95, 1.1, 1.4]
OPENING_HOUR, OPEN_MINUTES = 7, 660
REFUNDED_SHARE = 0.004


def lines_of_day(rng: np.random.Generator, product: str, day: dt.date, price: float) -> list[dict[str, object]]:
    usual, _, rate, elasticity, last_day = PRODUCTS[product]
    mean = rate * BUSYNESS[day.weekday()] * (price / usual) ** elasticity
    lines = []
    for minute in rng.integers(OPEN_MINUTES, size=0 if day > (last_day or day) else rng.poisson(mean)).tolist():
        at = dt.datetime.combine(day, dt.time(OPENING_HOUR)) + dt.timedelta(minutes=minute)
        quantity = int(rng.choice([1, 2, 3], p=[0.7, 0.25, 0.05]))
        lines.append({"sold_at": at, "product": product, "quantity": quantity, "amount": quantity * price})
    return lines


def sales(rng: np.random.Generator, product: str) -> list[dict[str, object]]:
    lines = []
    for week in range(WEEKS):
        price = round(PRODUCTS[product][0] * rng.choice([0.75, 0.9, 1, 1.1, 1.25]), 1)
        for weekday in range(len(BUSYNESS)):
            lines += lines_of_day(rng, product, FIRST_DAY + dt.timedelta(weeks=week, days=weekday), price)
    return lines


def write(lines: pl.DataFrame, name: str) -> None:
    path = Path(__file__).parent / f"simulated_{name}.csv"
    lines.write_csv(path, datetime_format="%Y-%m-%d %H:%M", float_precision=2)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    sold = pl.DataFrame([line for product in PRODUCTS for line in sales(rng, product)])
    refunds = sold.filter(rng.random(len(sold)) < REFUNDED_SHARE).with_columns(
        pl.col("sold_at") + dt.timedelta(minutes=20), -pl.col("quantity", "amount")
    )
    write(pl.concat([sold, refunds]).sort("sold_at", "product"), "till")
    prices = sold.group_by("product", maintain_order=True).agg((pl.col("amount") / pl.col("quantity")).last()).rows()
    monday = FIRST_DAY + dt.timedelta(weeks=WEEKS)
    next_day = [line for product, price in prices for line in lines_of_day(rng, product, monday, price)]
    write(pl.DataFrame(next_day).sort("sold_at", "product"), "monday")
    costs = [(product, facts[1], *terms) for (product, facts), terms in zip(PRODUCTS.items(), TERMS, strict=True)]
    write(pl.DataFrame(costs, schema=["product", "cost", "supplier", "pack"], orient="row"), "costs")
