"""How often intervals hold the truth: for coefficients and for plans."""

import numpy as np
import polars as pl
from matplotlib import pyplot

import coefficients
import fractile as fr
from common import GREY, SPREAD, market_model, publish, samples, save, table
from fractile.markets import COSTS, LIMITS, MARKETS

NAMES = ["price", "order", "expected_profit"]
SETS = 200


def chart(plans: pl.DataFrame, truth: float) -> None:
    low, high = plans["expected_profit_low"].to_numpy(), plans["expected_profit_high"].to_numpy()
    figure, axes = pyplot.subplots(figsize=(8, 2.8))
    axes.vlines(np.arange(len(low)), low, high, colors=np.where((low <= truth) & (truth <= high), GREY, "red"))
    axes.axhline(truth, color="black", lw=0.8)
    axes.set(xlabel="data set of 50 rows; red intervals miss the truth", ylabel="best expected profit")
    save(figure, "study-intervals")


def plans() -> None:
    truth, lines = fr.plan(MARKETS["normal"], COSTS, limits=LIMITS).row(0, named=True), []
    for rows in (50, 250):
        model = market_model(by="set", form="additive", spread=SPREAD, method="glr")
        plan = fr.bootstrap_plan(model, samples("normal", rows, SETS), COSTS, limits=LIMITS)
        covered = [((plan[f"{n}_low"] <= truth[n]) & (truth[n] <= plan[f"{n}_high"])).mean() for n in NAMES]
        lines.append([rows, *(f"{share:.1%}" for share in covered)])
        if rows == 50:
            chart(plan[:100], truth["expected_profit"])
    publish("study.md", "coverage", table(["rows", "price", "order", "profit"], lines))


if __name__ == "__main__":
    coefficients.coverage()
    coefficients.against_the_bootstrap()
    coefficients.speed()
    plans()
