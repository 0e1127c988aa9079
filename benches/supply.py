"""Plans with a lead time and a shelf life: their promises, their profit and their speed. `python benches/supply.py`"""

import datetime as dt
import sys
import warnings
from pathlib import Path

import numpy as np
import polars as pl

import fractile as fr
from common import machine, peak_bytes, publish, seconds, table, timed

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from supplied_shops import MONDAY, model, shop

COSTS, PRODUCTS, DAYS, TESTED_DAYS = fr.LostSales(cost=1, holding_cost=0.005), 300, 260, 70
SHOPS = {
    "20 a day; lead time 1, life 2": ({}, {"lead_time": 1, "shelf_life": 2}),
    "the same, newest first": ({}, {"lead_time": 1, "shelf_life": 2, "sells_first": "newest"}),
    "3 a day, wandering; lead time 3, life 4, orders every 2 days": (
        {"level": 3, "drift": 0.03},
        {"lead_time": 3, "shelf_life": 4, "order_every": 2},
    ),
    "50 a day, errors that persist; lead time 2, life 3, orders every 3 days": (
        {"level": 50, "fading": 0.6},
        {"lead_time": 2, "shelf_life": 3, "order_every": 3},
    ),
    "0.4 a day; lead time 2, life 7": ({"level": 0.4}, {"lead_time": 2, "shelf_life": 7}),
}


def promises(demand: dict, supply: dict) -> list[str]:
    """Plan each day from the stock that the backtest had, and set the promises against what then happened."""
    history, since = shop(PRODUCTS, DAYS, **demand), MONDAY - dt.timedelta(TESTED_DAYS)
    lead_time, life, every = supply["lead_time"], supply["shelf_life"], supply.get("order_every", 1)
    result = fr.backtest(model(), history, COSTS, 1, since=since, supply=fr.Supply(**supply))
    # The backtest leaves out the last rows of a product that seems to have stopped selling.
    tested = history.filter(pl.col("date") >= since).select("date", "item")
    rows = tested.join(result.rows.filter(method="fractile"), ["date", "item"], "left", maintain_order="left")
    rows = rows.fill_null(0).fill_null(True)
    order, sales, waste, in_stock = (
        rows[name].to_numpy().reshape(-1, PRODUCTS) for name in ("order", "demand", "waste", "in_stock")
    )
    fitted, lots, found = (
        model().fit(history.filter(pl.col("date") < since)),
        np.zeros((TESTED_DAYS + life, PRODUCTS)),
        [],
    )

    def lines(units: np.ndarray, first: int) -> pl.DataFrame:
        days, items = np.nonzero(units)
        return pl.DataFrame(
            {
                "item": items,
                "date": [since + dt.timedelta(int(first + day)) for day in days],
                "quantity": units[days, items],
            }
        )

    for day in range(TESTED_DAYS - lead_time - life):
        if day > lead_time + life and day % every == 0:
            tables = {"on_order": lines(order[day - lead_time : day], day), "expiring": lines(lots[day:], day)}
            stock = {"item": np.arange(PRODUCTS), "stock": lots[day:].sum(axis=0)}
            plan = fr.plan(fitted, COSTS, stock, fr.Limits(on_hand="stock"), supply=fr.Supply(**supply, **tables))
            later = day + lead_time
            served, discarded = in_stock[later : later + every].all(axis=0), waste[day : later + life].sum(axis=0)
            found.append(
                [plan["expected_waste"].mean(), discarded.mean(), plan["service_after_arrival"].mean(), served.mean()]
            )
        lots[day + life - 1] += order[day - lead_time] if day >= lead_time else 0
        unmet = 1.0 * sales[day]
        for lot in lots[day : day + life][:: -1 if "sells_first" in supply else 1]:
            sold = np.minimum(lot, unmet)
            lot -= sold
            unmet -= sold
        fitted.update(history.filter(date=since + dt.timedelta(day)))
    promised_waste, real_waste, promised_service, real_service = np.mean(found, axis=0)
    profit = dict(result.summary.select("method", "profit").rows())
    best_rule = max(value for name, value in profit.items() if name != "fractile")
    return [
        f"{promised_waste / real_waste:.2f}",
        f"{promised_service:.1%}, {real_service:.1%}",
        *(f"{profit['fractile'] / other - 1:+.1%}" for other in (best_rule, profit["weeks of cover"])),
    ]


def speed(groups: int, *, keep_price: bool) -> list[str]:
    history = shop(groups, 104)
    prices = np.random.default_rng(0).choice([1.6, 1.8, 2.0, 2.2], len(history))
    fitted = model().fit(history.with_columns(price=prices, units=(history["units"] * (2 / prices) ** 2).round()))
    limits, supply = fr.Limits(keep_price=keep_price, on_hand=50), fr.Supply(lead_time=3, shelf_life=7)
    plain, taken = timed(lambda: fr.plan(fitted, fr.LostSales(cost=1), limits=limits))[0], []
    memory = peak_bytes(
        lambda: taken.append(
            timed(lambda: fr.plan(fitted, fr.LostSales(cost=1), limits=limits, supply=supply), 2, 10)[0]
        )
    )
    return [
        f"{groups:,}",
        "kept" if keep_price else "free",
        seconds(taken[0]),
        f"{taken[0] / plain:.1f}",
        f"{memory / 1e9:.1f} GB",
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if "--speed" not in sys.argv:
        header = [
            "Shop",
            "Waste, promised over real",
            "Service, promised and real",
            "Profit against the best rule",
            "against weeks of cover",
        ]
        publish(
            "accuracy.md", "supply", table(header, ([name, *promises(*options)] for name, options in SHOPS.items()))
        )
    if "--promises" not in sys.argv:
        rows = [speed(10_000, keep_price=True), speed(10_000, keep_price=False), speed(100_000, keep_price=True)]
        publish(
            "benchmarks.md",
            "supply speed",
            table(["Products", "Prices", "Time", "Times the plain plan", "Memory"], rows),
            machine("polars"),
        )
