"""The default on demand that moves: orders, prices, speed and memory.

Give a folder with orange_juice.csv and fresh_retail.csv to score those real sales too.
"""

import multiprocessing
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import lightgbm
import numpy as np
import polars as pl

import fractile as fr
from common import machine, peak_bytes, publish, seconds, table, timed
from shops import COSTS, SHOPS, Shop

LEVELS = np.array([0.25, 0.5, 0.75, 0.9])
TESTED_PERIODS = 20
Forecaster = Callable[[pl.DataFrame, pl.DataFrame], np.ndarray]
"""From the earlier rows and one period's, that period's quantiles, of shape (row, level)."""


def model(**options: str) -> fr.DemandModel:
    return fr.DemandModel(demand="units", price="price", drivers="offer", by="product", time="date", **options)


def ours(**options: str) -> Forecaster:
    def forecast(past: pl.DataFrame, now: pl.DataFrame) -> np.ndarray:
        fitted = model(**options).fit(past)
        return np.column_stack([fitted.predict(now, level=level)["quantile"] for level in LEVELS])

    return forecast


def trees(past: pl.DataFrame, now: pl.DataFrame) -> np.ndarray:
    """One LightGBM for each level and all products, on smoothed sales and prices, relative to a long mean."""
    earlier_units, earlier_price = (pl.col(name).shift().over("product") for name in ("units", "price"))

    def smoothed(values: pl.Expr, half_life: float) -> pl.Expr:
        return values.ewm_mean(half_life=half_life).over("product")

    size = smoothed(earlier_units, 12) + 0.05 * past["units"].mean()  # A run of zeros must not give huge ratios.
    features = {f"sales {k}": smoothed(earlier_units, k) / size for k in (0.3, 1.5, 4, 50)}
    features |= {f"price {k}": pl.col("price") / smoothed(earlier_price, k) for k in (0.3, 4, 50)}
    features |= {f"lag {k}": pl.col("units").shift(k).over("product") / size for k in (7, 52)}
    features |= {"size": size, "now": pl.col("offer"), "before": pl.col("offer").shift().over("product")}
    features |= {"weekday": pl.col("date").dt.weekday(), "month": pl.col("date").dt.month()}
    rows = pl.concat([past, now], how="diagonal").select("units", **features)
    known, wanted = rows[: len(past)].drop_nulls("size"), rows[len(past) :]
    data = lightgbm.Dataset(known.drop("units").to_numpy(), (known["units"] / known["size"]).to_numpy())
    options = {"objective": "quantile", "learning_rate": 0.05, "min_data_in_leaf": 50, "verbose": -1}
    fits = [lightgbm.train(options | {"alpha": level}, data, 300) for level in LEVELS]
    shares = np.column_stack([fit.predict(wanted.drop("units").to_numpy()) for fit in fits])
    return np.maximum(shares, 0) * wanted["size"].to_numpy()[:, None]


FORECASTERS = {"default": ours(), "fixed": ours(baseline="fixed"), "trees": trees}


def real_sales(folder: Path) -> dict[str, pl.DataFrame]:
    juice = pl.read_csv(folder / "orange_juice.csv").select(
        "units",
        "price",
        product=pl.format("{} {}", "store", "brand"),
        date=pl.date(1989, 9, 7) + pl.duration(weeks="week"),
        offer="feat",
    )
    fresh = pl.read_csv(folder / "fresh_retail.csv", try_parse_dates=True).select(
        units="sale_amount",
        price="discount",
        product=pl.format("{} {}", "store_id", "product_id"),
        date="dt",
        offer="activity_flag",
    )
    return {"orange juice": juice, "fresh food": fresh.filter(pl.col("price") > 0)}


def orders(name: str, rows: pl.DataFrame) -> list[str]:
    """Each of the last periods is forecast from those before it."""
    rows = rows.select("product", "date", "price", "offer", pl.col("units").cast(float)).sort("date", "product")
    errors, spent = {key: [] for key in FORECASTERS}, dict.fromkeys(FORECASTERS, 0.0)
    for date in rows["date"].unique().sort()[-TESTED_PERIODS:]:
        past, now = rows.filter(pl.col("date") < date), rows.filter(date=date)
        for key, forecaster in FORECASTERS.items():
            start = time.perf_counter()
            errors[key].append(now["units"].to_numpy()[:, None] - forecaster(past, now.drop("units")))
            spent[key] += time.perf_counter() - start
    missed = {key: np.vstack(parts) for key, parts in errors.items()}
    losses = {key: np.mean(error * (LEVELS - (error < 0))) for key, error in missed.items()}
    service = np.mean((missed["default"] < 0) + (missed["default"] == 0) / 2, axis=0)
    return [
        name,
        *(f"{losses['default'] / losses[key]:.2f}" for key in ("fixed", "trees")),
        " / ".join(f"{100 * share:.0f}" for share in service),
        f"{spent['trees'] / spent['default']:.0f}",
    ]


def prices(name: str, shop: Shop) -> list[str]:
    rows = shop.history()
    past, now = rows.filter(pl.col("date") < pl.max("date")), rows.filter(pl.col("date") == pl.max("date"))
    seen = past.group_by("product", maintain_order=True).agg(low=pl.min("price"), high=pl.max("price"))
    best = np.max([shop.profit(now, price) for price in np.linspace(seen["low"], seen["high"], 40)], axis=0).sum()
    moving, fixed = model().fit(past), model(baseline="fixed").fit(past)
    kept = fr.plan(moving, COSTS, now, fr.Limits(keep_price=True))
    plans = [fr.plan(moving, COSTS, now), fr.plan(fixed, COSTS, now), kept]
    earned = [shop.profit(now, plan["price"].to_numpy(), plan["order"].to_numpy()).sum() for plan in plans]
    return [name, *(f"{1 - one / best:.1%}" for one in earned), f"{plans[0]['expected_profit'].sum() / earned[0]:.2f}"]


def cost_of(products: int, periods: int) -> tuple[float, int]:
    """The time and the peak memory of a fit and its plan."""
    rows = replace(SHOPS["wandering"], products=products, periods=periods, wander=0.02).history()
    fr.plan(model().fit(rows[: 3 * periods]), COSTS)
    memory = peak_bytes(lambda: fr.plan(model().fit(rows), COSTS))
    return timed(lambda: fr.plan(model().fit(rows), COSTS), 3, 20)[0], memory


def scaling() -> None:
    sizes = [(2_000, 120), (20_000, 120), (2_000, 1_200)]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        costs = [pool.apply(cost_of, size) for size in sizes]
    (base_time, base_memory), lines = costs[0], []
    for (products, periods), (spent, memory) in zip(sizes, costs, strict=True):
        measured = [
            seconds(spent),
            f"{spent / base_time:.1f}",
            f"{memory / 1e6:,.0f} MB",
            f"{memory / base_memory:.1f}",
        ]
        lines.append([f"{products:,} x {periods:,}", *measured])
    header = ["products x weeks", "time", "ratio", "peak memory", "ratio"]
    publish("benchmarks.md", "moving scaling", table(header, lines), machine("lightgbm"))


if __name__ == "__main__":
    scaling()
    header = ["shop", "regret", "with a fixed level", "with the price kept", "promised over true profit"]
    publish("accuracy.md", "moving prices", table(header, [prices(*entry) for entry in SHOPS.items()]))
    panels = {name: shop.history() for name, shop in SHOPS.items()}
    panels |= real_sales(Path(sys.argv[1])) if len(sys.argv) > 1 else {}
    header = ["sales", "loss over a fixed level's", "over LightGBM's", "service at 25 / 50 / 75 / 90%", "times as fast"]
    publish("accuracy.md", "moving orders", table(header, [orders(*entry) for entry in panels.items()]))
