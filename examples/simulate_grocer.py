"""Write the invented files of a grocer who is closed on Sundays: sales, a stock list, open orders and dated stock."""

import datetime as dt
from pathlib import Path

import numpy as np
import polars as pl

HERE, LAST_DAY = Path(__file__).parent, dt.date(2026, 3, 2)
STOCK = pl.DataFrame(
    {
        "product": ["Butter", "Cream", "Milk", "Yoghurt", "Coffee", "Tea"],
        "supplier": ["Dairy"] * 4 + ["Roaster"] * 2,
        "cost": [1.6, 0.9, 0.7, 0.5, 4.2, 1.9],
        "on_hand": [21, 14, 70, 150, 22, 19],
        "pack": [10, 6, 12, 8, 6, 6],
        "lead_time": [2, 2, 2, 2, 3, 3],
        "shelf_life": [40, 6, 7, 10, None, None],
        "minimum": [60] * 4 + [150] * 2,
    }
)
PRICES, DAILY_SALES = np.array([2.6, 1.6, 1.2, 0.9, 6.9, 3.2]), np.array([8, 7, 42, 24, 5, 3])
WEEKDAYS = np.array([0.9, 0.85, 0.9, 1.0, 1.15, 1.3])


def sales() -> pl.DataFrame:
    """Return half a year of counts around a wandering level, at prices that change by the week."""
    generator, days = np.random.default_rng(0), pl.date_range(LAST_DAY - dt.timedelta(182), LAST_DAY, eager=True)
    days = days.filter(days.dt.weekday() < 7)
    weeks = np.arange(len(days)) // len(WEEKDAYS)
    discounts = generator.choice([0.75, 0.9, 1, 1, 1, 1.1], (weeks[-1] + 1, len(PRICES)))
    discounts[-3:] = 1
    prices = (PRICES * discounts[weeks]).round(2)
    levels = DAILY_SALES * np.exp(generator.normal(0, 0.01, prices.shape).cumsum(axis=0))
    means = (
        levels
        * WEEKDAYS[days.dt.weekday().to_numpy() - 1, None]
        * (prices / PRICES) ** (-PRICES / (PRICES - STOCK["cost"].to_numpy()))
    )
    columns = {
        "date": days.gather(np.repeat(np.arange(len(days)), len(PRICES))),
        "product": STOCK["product"].to_list() * len(days),
    }
    return pl.DataFrame(columns | {"price": prices.ravel(), "units": generator.poisson(means).ravel()})


def lines(*rows: tuple[str, int, int]) -> pl.DataFrame:
    """Return a table of quantities, each dated so many days after the last sales."""
    dated = [(product, LAST_DAY + dt.timedelta(days), quantity) for product, days, quantity in rows]
    return pl.DataFrame(dated, schema=["product", "date", "quantity"], orient="row")


if __name__ == "__main__":
    sales().write_csv(HERE / "simulated_grocer.csv")
    STOCK.write_csv(HERE / "simulated_stock.csv")
    lines(("Milk", 2, 36), ("Cream", 2, 6), ("Butter", 1, 10)).write_csv(HERE / "simulated_open_orders.csv")
    lines(("Yoghurt", 2, 110), ("Milk", 3, 40), ("Cream", 3, 14)).write_csv(HERE / "simulated_expiring.csv")
