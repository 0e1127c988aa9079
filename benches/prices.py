"""Whether new prices gain what they promise, in simulated shops."""

import warnings
from dataclasses import replace

import numpy as np
import polars as pl
from rich.progress import track

import fractile as fr
from common import publish, table
from fractile.planning.plan import plan_inputs
from fractile.report.changes import Changes
from shops import COSTS, SHOPS, Shop

SEEDS = range(6)
PRICED_SHOPS = SHOPS | {"nearly straight demand": replace(SHOPS["steady"], curvature=3.0)}
# A product is harmed if its new price earns this share less than the current one.
HARM = 0.02
CHANCES = {
    "0.7 to 0.75": (0.7, 0.75),
    "near 0.8": (0.75, 0.85),
    "0.85 to 0.92": (0.85, 0.92),
    "near 0.95": (0.92, 0.98),
}


def outcomes(shop: Shop, seed: int, limits: fr.Limits, **options: object) -> pl.DataFrame:
    """The plan for the last period, at the list price before it, with each product's true profits."""
    rows = shop.history(seed)
    is_last = pl.col("date") == pl.col("date").max()
    history, now = rows.filter(~is_last).drop("level", "elasticity"), rows.filter(is_last)
    model = fr.DemandModel(demand="units", price="price", drivers="offer", by="product", time="date", **options)
    upcoming = now.select("product", "date", "price", "offer")
    plan = fr.plan(model.fit(history), COSTS, upcoming, limits)
    changes = Changes.of(plan_inputs(model, COSTS, upcoming, limits).solve(), plan)
    seen = history.group_by("product", maintain_order=True).agg(low=pl.min("price"), high=pl.max("price"))
    price, current = plan["price"].to_numpy(), plan["current_price"].to_numpy()
    plan = plan.with_columns(
        at_current=shop.profit(now, current),
        at_new=shop.profit(now, price),
        earned=shop.profit(now, price, plan["order"].to_numpy()),
        best=np.max([shop.profit(now, one) for one in np.linspace(seen["low"], seen["high"], 25)], axis=0),
    ).with_columns(
        gain=pl.when(pl.col("price") != pl.col("current_price")).then(pl.col("at_new") - pl.col("at_current"))
    )
    return plan.with_columns(is_in_range=pl.lit(bool(changes.low <= plan["gain"].sum() <= changes.high)))


def line(name: str, rows: pl.DataFrame) -> list[str]:
    return [
        name,
        f"{rows['gain'].count() / len(rows):.0%}",
        f"{(rows['gain'] < -HARM * rows['at_current']).sum() / len(rows):.1%}",
        f"{rows['gain'].sum() / rows['at_current'].sum():.1%}",
        f"**{rows['expected_gain'].sum() / rows['gain'].sum():.2f}**",
    ]


def over_shops(seeds: range, limits: fr.Limits, **options: object) -> dict[str, pl.DataFrame]:
    return {
        name: pl.concat(outcomes(shop, seed, limits, **options) for seed in seeds)
        for name, shop in track(PRICED_SHOPS.items(), "Shops")
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    shops = over_shops(SEEDS, fr.Limits())
    every = pl.concat(shops.values())
    variants = {
        "all six": every,
        "all six, `min_confidence=0`": pl.concat(over_shops(SEEDS, fr.Limits(min_confidence=0)).values()),
        "all six, `pool=False`": pl.concat(over_shops(SEEDS[:2], fr.Limits(), pool=False).values()),
    }
    lines = [line(name, rows) for name, rows in (shops | variants).items()]
    header = ["shop", "prices changed", "harmed", "true gain", "promised over true gain"]
    regrets = [1 - rows["earned"].sum() / rows["best"].sum() for rows in variants.values()]
    remarks = (
        "The last three rows have regrets of {:.1%}, {:.1%} and {:.1%}. ".format(*regrets)
        + f"The 90% range of a plan's total gain held the truth in {every['is_in_range'].mean():.0%} of the plans."
    )
    publish("accuracy.md", "shops", table(header, lines), remarks)

    bins = {name: every.filter(pl.col("gain_probability").is_between(*ends)) for name, ends in CHANCES.items()}
    bins["above 0.98"] = every.filter(pl.col("gain_probability") > 0.98)
    lines = [
        [name, f"{len(rows):,}", f"{rows['gain_probability'].mean():.3f}", f"{(rows['gain'] > 0).mean():.3f}"]
        for name, rows in bins.items()
    ]
    publish("accuracy.md", "chances", table(["`gain_probability`", "changes", "its mean", "share that gained"], lines))
