"""Risk, shared limits and carry-over: their accuracy, whether their promises come true, their profit, and their speed.

`python benches/decisions.py speed` makes only that table.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from scipy import special

import fractile as fr
from common import publish, seconds, table, timed

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import decision_references as known

CASES = 30
COSTS: list[dict[str, float]] = [{}, {"salvage": 0.3, "goodwill": 1}, {"emergency_cost": 3}]
HISTORY_WEEKS, WEEKS, HOLDING_COST = 104, 8, 0.03
PRODUCTS, RUNS = 200, 10
KEEPS = fr.LostSales(cost="cost", holding_cost=HOLDING_COST)


def one_row_loss(rng: np.random.Generator, demand: Any, costs: dict, *, is_risk: bool) -> float:
    rows = known.products(1, rng.integers(1000))
    row, prices = rows.row(0, named=True), np.linspace(2, 4, 101)[:, None]
    risk = {"worst_share": rng.choice([0.05, 0.1, 0.3]), "risk_weight": rng.choice([0.3, 0.7, 1])} if is_risk else {}
    service = None if is_risk else rng.choice([0.8, 0.95, 0.99])
    orders = demand.demand_at(row, prices, np.linspace(service or 0.002, 0.998, 150))
    limits = fr.Limits(min_price=2, max_price=4, min_service=service)
    plan = fr.plan(demand, known.cost_model(costs), rows, limits, **risk)
    best = known.mixed_profit(demand, row, prices, orders, **risk, **costs).max()
    return 1 - known.true_profit(demand, rows, plan, **risk, **costs) / best


def shared_loss(rng: np.random.Generator, demand: Any, costs: dict) -> float:
    count, pack, prices = int(rng.integers(2, 7)), int(rng.choice([1, 6, 12, 25])), [2.49, 2.99, 3.49, 3.99]
    rows = known.products(count, rng.integers(1000)).with_columns(kind=pl.col("item") // 2)
    limits = {"budget": count * rng.uniform(15, 45), "capacity": count * rng.uniform(25, 70)}
    limits |= {"same_price": "kind"} if rng.random() < 0.3 else {}
    risk = {"worst_share": 0.2, "risk_weight": 0.6} if rng.random() < 0.3 else {}
    given = fr.Limits(price_points=prices, pack_size=pack, size="litres", **limits)
    plan = fr.plan(demand, known.cost_model(costs), rows, given, **risk)
    best = known.best_under_limits(demand, rows, prices, np.arange(0, 126, pack), **limits, **risk, **costs)
    return (best - known.true_profit(demand, rows, plan, **risk, **costs)) / abs(best)


def carry_error(rng: np.random.Generator, demand: Any, costs: dict) -> float:
    rows, prices = known.products(4, rng.integers(1000)), np.linspace(2, 4, 11)
    on_hand, pack, service = int(rng.choice([0, 30, 200])), int(rng.choice([1, 12, 24])), rng.choice([None, 0.95])
    best = known.BruteForceStock(demand, rows, prices, np.arange(0, 300, pack), 350, 0.1, service, **costs)
    limits = fr.Limits(price_points=prices, on_hand=on_hand, pack_size=pack, min_service=service)
    plan = fr.plan(demand, known.cost_model(costs, holding_cost=0.1), rows, limits)
    return abs(plan["expected_profit"].sum() / best.value[on_hand] - 1)


def accuracy() -> None:
    kinds: dict[str, Callable[..., float]] = {
        "risk: loss": lambda *case: one_row_loss(*case, is_risk=True),
        "service floor: loss": lambda *case: one_row_loss(*case, is_risk=False),
        "budget and capacity, with packs and price points: loss": shared_loss,
        "carry-over: difference of the expected profit": carry_error,
    }
    lines = []
    for name, error in kinds.items():
        demands = [known.Uniform(), known.Normal()]
        errors = [error(np.random.default_rng(k), demands[k % 2], COSTS[k % 3]) for k in range(CASES)]
        lines.append([name, CASES, f"**{max(*errors, 0):.3%}**"])
    publish("accuracy.md", "decision accuracy", table(["against the best", "cases", "largest"], lines))


@dataclass(frozen=True)
class Shop:
    """Weekly counts, Poisson around an exponential curve with lognormal noise."""

    list_price: np.ndarray
    size: np.ndarray
    elasticity: np.ndarray
    noise: float = 0.25

    @classmethod
    def of(cls, count: int) -> "Shop":
        rng = np.random.default_rng(count)
        return cls(rng.uniform(2, 6, count), rng.lognormal(4, 0.7, count), rng.uniform(1.8, 3, count))

    def demand(self, prices: np.ndarray, seed: Any) -> np.ndarray:
        """`prices` has the shape (product, k)."""
        mean = self.size[:, None] * np.exp(-self.elasticity[:, None] * (prices / self.list_price[:, None] - 1))
        rng = np.random.default_rng(seed)
        return rng.poisson(mean * rng.lognormal(-(self.noise**2) / 2, self.noise, prices.shape)).astype(float)

    def history(self) -> pl.DataFrame:
        prices = self.list_price[:, None] * np.random.default_rng(0).uniform(0.7, 1.3, (len(self.size), HISTORY_WEEKS))
        prices[:, -1] = self.list_price
        product, week = np.divmod(np.arange(prices.size), HISTORY_WEEKS)
        columns = {"price": prices.ravel(), "units": self.demand(prices, 1).ravel()}
        return pl.DataFrame({"product": product, "week": week, "cost": self.list_price[product] / 2, **columns})


@cache
def fitted(count: int, **options: Any) -> fr.DemandModel:
    model = fr.DemandModel(demand="units", price="price", by=["product"], time="week", **options)
    return model.fit(Shop.of(count).history())


def rows_from(week: int, last: int, stock: np.ndarray) -> pl.DataFrame:
    products = pl.DataFrame({"product": np.arange(PRODUCTS), "stock": stock})
    return products.join(pl.DataFrame({"week": HISTORY_WEEKS + np.arange(week, last + 1)}), how="cross")


def own_demand(prices: np.ndarray, seed: Any, week: int = 0) -> np.ndarray:
    levels = np.random.default_rng(seed).random(prices.shape)
    return fitted(PRODUCTS).quantile(rows_from(week, week, np.zeros(PRODUCTS)), prices, levels).round()


def true_demand(prices: np.ndarray, seed: Any, week: int = 0) -> np.ndarray:
    return Shop.of(PRODUCTS).demand(prices, seed)


Rule = Callable[[int, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From the week and the stock to the prices and the orders."""


def planning(costs: fr.LostSales, **limits: Any) -> Rule:
    def rule(week: int, stock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        last = week if costs.holding_cost is None else WEEKS - 1
        own = costs if last > week or costs.holding_cost is None else fr.LostSales(cost="cost", salvage=-HOLDING_COST)
        plan = fr.plan(fitted(PRODUCTS), own, rows_from(week, last, stock), fr.Limits(on_hand="stock", **limits))
        first = plan.filter(week=HISTORY_WEEKS + week).sort("product")
        return first["price"].to_numpy(), first["order"].to_numpy()

    return rule


@cache
def _textbook_moments() -> tuple[np.ndarray, np.ndarray]:
    """Each product's mean at its list price and the deviation around it, by least squares on the price."""
    shop, moments = Shop.of(PRODUCTS), []
    for price, own in zip(shop.list_price, shop.history().partition_by("product"), strict=True):
        prices, units = own.select("price", "units").to_numpy().T
        line = np.polyfit(prices, units, 1)
        moments.append([np.polyval(line, price), np.std(units - np.polyval(line, prices), ddof=2)])
    return tuple(np.transpose(moments))


def order_up_to(week: int, stock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    price, (mean, deviation) = Shop.of(PRODUCTS).list_price, _textbook_moments()
    overage = HOLDING_COST + price / 2 * (week == WEEKS - 1)
    return price, np.maximum((mean + deviation * special.ndtri(price / 2 / (price / 2 + overage))).round() - stock, 0)


def run(rule: Rule, demand: Callable[..., np.ndarray], opening: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each run's profit, and the mean closing stock of each week."""
    cost, profits, closing = Shop.of(PRODUCTS).list_price / 2, np.zeros(RUNS), np.zeros(WEEKS)
    for one in range(RUNS):
        stock = opening
        for week in range(WEEKS):
            price, order = rule(week, stock)
            sold = np.minimum(stock + order, demand(price[:, None], [one, week], week)[:, 0])
            stock = stock + order - sold
            profits[one] += np.sum(price * sold - cost * order - HOLDING_COST * stock)
            closing[week] += stock.sum() / RUNS
    return profits, closing


def promises() -> None:
    model, costs, cost = fitted(PRODUCTS), fr.LostSales(cost="cost"), Shop.of(PRODUCTS).list_price[:, None] / 2
    safe, served = fr.plan(model, costs, worst_share=0.1), fr.plan(model, costs, limits=fr.Limits(min_service=0.95))
    carried = fr.plan(model, KEEPS, periods=WEEKS)
    said = [safe["worst_profit"].sum(), served["in_stock_probability"].mean()]
    columns = [[*said, carried["expected_stock"].sum() / WEEKS, carried["expected_profit"].sum()]]
    for demand in (own_demand, true_demand):
        (price, order), (service_price, stock) = (
            one.select("price", "order").to_numpy().T[..., None] for one in (safe, served)
        )
        profits = np.sort(price * np.minimum(demand(np.repeat(price, 5000, axis=1), 2), order) - cost * order)
        service = np.mean(demand(np.repeat(service_price, 5000, axis=1), 3) <= stock)
        totals, closing = run(planning(KEEPS), demand, np.zeros(PRODUCTS))
        columns.append([profits[:, :500].mean(axis=1).sum(), service, closing.mean(), totals.mean()])
    names = [
        "profit of the worst 10%",
        "service, with a floor of 0.95",
        "closing stock, mean of 8 weeks",
        "profit of those weeks",
    ]
    lines = [
        [name, *(f"{x:.3f}" if x < 1 else f"{x:,.0f}" for x in row)] for name, *row in zip(names, *columns, strict=True)
    ]
    header = [f"{PRODUCTS} products", "the plan said", "on the model's demand", "on the true demand"]
    publish("accuracy.md", "decision promises", table(header, lines))


def profits() -> None:
    alone = fr.LostSales(cost="cost")
    rules = {
        "carry-over": planning(KEEPS),
        "carry-over, with the price kept": planning(KEEPS, keep_price=True),
        "textbook order-up-to": order_up_to,
        "each week alone": planning(alone),
        "each week alone, with the price kept": planning(alone, keep_price=True),
    }
    openings = [np.zeros(PRODUCTS), (1.5 * WEEKS * Shop.of(PRODUCTS).size).round()]
    results = np.array([[run(rule, true_demand, stock)[0].mean() for stock in openings] for rule in rules.values()])
    lines = [
        [name, *(f"{profit:,.0f} ({profit / best:.1%})" for profit, best in zip(row, results[0], strict=True))]
        for name, row in zip(rules, results, strict=True)
    ]
    header = ["rule", "profit from no stock", "from 12 weeks of stock"]
    publish("accuracy.md", "decision profits", table(header, lines))


def speed() -> None:
    lines, costs, shares = [], fr.LostSales(cost="cost"), (0.9, 0.6, 0.3)
    for name, options, limits in (
        ("default", {}, {}),
        ('`"glr"`, in fractions', {"method": "glr"}, {"whole_units": False}),
    ):

        def plan(count: int, costs: fr.LostSales, periods: int = 1, **more: Any) -> tuple[float, pl.DataFrame]:
            model, given = fitted(count, **options), fr.Limits(**limits, **more)  # noqa: B023
            return timed(lambda: fr.plan(model, costs, limits=given, periods=periods), repeats=3, budget=15)

        plain, planned = plan(10_000, costs)
        spent = planned["order"].to_numpy() @ Shop.of(10_000).list_price / 2
        ratios = [plan(10_000, costs, budget=share * spent)[0] / plain for share in shares]
        apart, carried = (plan(1_000, one, WEEKS)[0] for one in (costs, KEEPS))
        lines.append(
            [name, seconds(plain), *(f"**{x:.1f}**" for x in ratios), seconds(apart), f"**{carried / apart:.1f}**"]
        )
    header = [
        "method",
        "10,000 products",
        *(f"budget {share:.0%}" for share in shares),
        "1,000 x 8 periods",
        "carry-over",
    ]
    publish("benchmarks.md", "decision speed", table(header, lines))


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for part in (accuracy, promises, profits, speed):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
