"""The default method beside the published ones.

Give the path of the orange juice data (columns store, brand, week, units, price, feat, deal) to score it too.
"""

import itertools
import sys
import warnings

import numpy as np
import polars as pl
from rich.progress import track
from sklearn.metrics import mean_pinball_loss

import fractile as fr
from common import SPREAD, market_model, market_plan, publish, samples, table
from fractile.markets import COSTS, LIMITS, MARKETS

SIZES = [50, 250, 1500]


def regret(name: str, plan: pl.DataFrame) -> float:
    return 100 * MARKETS[name].regret(plan["price"], plan["order"]).mean()


def one_by_one(history: pl.DataFrame, **options: object) -> pl.DataFrame:
    """The data sets are replicates, and must not borrow from each other."""
    return market_plan(history, by="set", pool=False, **options)


def markets() -> None:
    ratios, same = {}, {"form": "additive", "spread": SPREAD}
    for name, rows in track(list(itertools.product(MARKETS, SIZES)), "Cells"):
        history = samples(name, rows)
        best = min(regret(name, one_by_one(history, method=method, **same)) for method in ("glr", "mqr", "sqr"))
        ratios[name, rows] = regret(name, one_by_one(history, **same)) / best, regret(name, one_by_one(history)) / best
    lines = [
        [name, *(" / ".join(f"{ratios[name, rows][k]:.2f}" for rows in SIZES) for k in (0, 1))] for name in MARKETS
    ]
    values = np.array(list(ratios.values()))
    lines.append(["geometric mean", *(f"**{value:.2f}**" for value in np.exp(np.log(values).mean(axis=0)))])
    publish("accuracy.md", "markets", table(["market", "same form and terms", "only the two column names"], lines))


def stock_outs() -> list[list[str]]:
    history, lines = samples("normal", 1500, 40), []
    mean = MARKETS["normal"].mean(None, history["price"].to_numpy())
    stocks = {
        "varies at random": mean + np.random.default_rng(0).normal(17, 20, len(mean)),
        "is the mean plus 12": mean + 12,
    }
    for name, stock in stocks.items():
        sales = history.with_columns(
            out=pl.col("demand") > stock, demand=np.minimum(history["demand"].to_numpy(), stock)
        )
        naive, aware = (regret("normal", one_by_one(sales, sold_out=column)) for column in (None, "out"))
        case = f"`sold_out=`: 1,500 rows, stock {name}, {sales['out'].mean():.0%} sold out"
        lines.append([case, f"{naive:.2f}%", f"{aware:.2f}%", f"**{aware / naive:.2f}**"])
    return lines


def pooling(families: int = 10, products: int = 40) -> list[list[str]]:
    """A product is the normal market with its prices stretched by about 10% and its demand scaled freely."""
    regrets = []
    for family in range(families):
        rng = np.random.default_rng(family)
        stretch, size = rng.lognormal(0, 0.1, products), rng.lognormal(0, 0.7, products)
        prices = rng.uniform(1.5, 4, (products, 12))
        demand = size[:, None] * MARKETS["normal"].quantile(None, prices / stretch[:, None], rng.random(prices.shape))
        history = pl.DataFrame({"set": np.arange(prices.size) // 12, "price": prices.ravel(), "demand": demand.ravel()})
        # Costs and limits stretch too, so that each product's regret is the market's own.
        columns = {"cost": COSTS.cost, "salvage": COSTS.salvage, "goodwill": COSTS.goodwill}
        ends = {"min_price": LIMITS.min_price, "max_price": LIMITS.max_price}
        upcoming = pl.DataFrame(
            {"set": np.arange(products)} | {name: v * stretch for name, v in (columns | ends).items()}
        )
        costs, limits = fr.LostSales(**{name: name for name in columns}), fr.Limits(**{name: name for name in ends})
        plans = [
            fr.plan(market_model(by="set", pool=pool).fit(history), costs, upcoming, limits)
            for pool in (False, None, True)
        ]
        regrets.append(
            [regret("normal", plan.with_columns(pl.col("price") / stretch, pl.col("order") / size)) for plan in plans]
        )
    alone, unasked, pooled = np.mean(regrets, axis=0)
    cases = {
        f"Borrowing unasked: {products} similar products of 12 rows each": unasked,
        "`pool=True` on the same": pooled,
    }
    return [[case, f"{alone:.2f}%", f"{lent:.2f}%", f"**{lent / alone:.2f}**"] for case, lent in cases.items()]


def orange_juice(path: str) -> None:
    import lightgbm

    juice = fr.read_table(path)
    train, test = juice.filter(pl.col("week") <= 135), juice.filter(pl.col("week") > 135)
    options = {"demand": "units", "price": "price", "drivers": ["feat", "deal"], "by": ["store", "brand"]}
    variants = {
        "the default, without `time`": {},
        '`time="week"`': {"time": "week"},
        '`pool=["brand"]`': {"pool": ["brand"]},
        '`method="sqr"`': {"method": "sqr"},
    }
    quantiles = {
        name: fr.DemandModel(**options, **more).fit(train).predict(test, level=0.8)["quantile"]
        for name, more in variants.items()
    }
    x = juice.select(pl.col("store", "brand").rank("dense"), "price", "feat", "deal").to_numpy()
    early = (juice["week"] <= 135).to_numpy()
    trees = lightgbm.LGBMRegressor(objective="quantile", alpha=0.8, verbose=-1)
    trees.fit(x[early], np.log(train["units"].to_numpy()), categorical_feature=[0, 1])
    quantiles["LightGBM's defaults, on log units"] = np.exp(trees.predict(x[~early]))
    lines = [[name, f"{mean_pinball_loss(test['units'], q, alpha=0.8):.2f}"] for name, q in quantiles.items()]
    publish("accuracy.md", "juice", table(["model", "check loss"], lines))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "X does not have valid feature names")
    if len(sys.argv) > 1:
        orange_juice(sys.argv[1])
    publish("accuracy.md", "options", table(["case", "regret without", "with", "ratio"], [*stock_outs(), *pooling()]))
    markets()
