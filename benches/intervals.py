"""How often 95% intervals hold the truth: for plans (docs/study.md) and for coefficients (docs/regression.md)."""

import numpy as np
import polars as pl
from matplotlib import pyplot
from scipy import stats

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


def coefficients(rows: int = 500, level: float = 0.8) -> None:
    def draw(rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(seed)
        x = rng.random((rows, 2))
        return x, x.sum(axis=1) + (1 + 2 * x[:, 0]) * rng.normal(size=rows)

    def along(noise: float) -> np.ndarray:
        return np.array([noise, 1 + 2 * noise, 1])

    z, nodes = stats.norm.ppf(level), level + (np.arange(20) + 0.5) / 100
    limit = fr.SuperquantileRegressor(level=level).fit(*draw(2 * 10**6, SETS))
    truths = {
        fr.QuantileRegressor: along(z),
        fr.SuperquantileRegressor: np.append(limit.intercept_, limit.coef_),
        fr.MixedQuantileRegressor: along(stats.norm.ppf(nodes).mean()),
        fr.ShortfallRegressor: along(stats.norm.pdf(z) / (1 - level)),
        fr.LocationScaleRegressor: along(0),
    }
    lines = []
    for kind, truth in truths.items():
        tables = [kind(level=level).fit(*draw(rows, seed)).summary(resamples=50) for seed in range(SETS)]
        covered = np.mean([(t["low"].to_numpy() <= truth) & (truth <= t["high"].to_numpy()) for t in tables], axis=0)
        lines.append([f"`{kind.__name__}`", *(f"{share:.1%}" for share in covered)])
    publish("regression.md", "coverage", table(["estimator", "intercept", "x0", "x1"], lines))


if __name__ == "__main__":
    plans()
    coefficients()
