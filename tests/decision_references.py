"""Demand whose profits have closed forms, and plans by brute force. None of it rests on `fractile.plan`."""

import itertools

import numpy as np
import polars as pl
from scipy import optimize, sparse, special

import fractile as fr


class _Linear:
    """The mean is `base - slope * price`, and the noise has the scale `spread`: all columns of the rows."""

    def mean(self, rows, prices):
        return rows["base"].to_numpy()[:, None] - rows["slope"].to_numpy()[:, None] * prices

    def quantile(self, rows, prices, levels):
        return self.mean(rows, prices) + rows["spread"].to_numpy()[:, None] * self.noise(levels)

    def superquantile(self, rows, prices, levels):
        noise = self.noise(levels)
        return self.mean(rows, prices) + rows["spread"].to_numpy()[:, None] * (noise + self.above(noise) / (1 - levels))

    def leftover(self, row, price, stock):
        z = (stock - row["base"] + row["slope"] * price) / row["spread"]
        return row["spread"] * (z + self.above(z))

    def demand_at(self, row, price, levels):
        return row["base"] - row["slope"] * price + row["spread"] * self.noise(levels)


class Uniform(_Linear):
    """Within `spread` of the mean."""

    def noise(self, levels):
        return 2 * levels - 1

    def above(self, z):
        return np.where(z < -1, -z, np.maximum(1 - z, 0) ** 2 / 4)


class Normal(_Linear):
    def noise(self, levels):
        return special.ndtri(levels)

    def above(self, z):
        return np.exp(-z * z / 2) / np.sqrt(2 * np.pi) - z * special.ndtr(-z)


def products(count, seed=0):
    """Demand stays above zero at prices up to 4."""
    rng = np.random.default_rng(seed)
    slope = rng.uniform(8, 25, count)
    spread = slope * rng.uniform(0.1, 0.35, count)
    return pl.DataFrame(
        {
            "item": np.arange(count),
            "base": slope * rng.uniform(5.6, 6.2, count),
            "slope": slope,
            "spread": spread,
            "cost": rng.uniform(0.6, 1.4, count).round(2),
            "litres": rng.uniform(0.5, 2, count).round(1),
            "price": np.full(count, 3.0),
        }
    )


def takings(price, stock, demand, left, *, salvage=0.0, goodwill=0.0, emergency_cost=None):
    """All money but the order's cost. It is linear in `demand` and `left`, so their means give its mean."""
    sold = stock - left
    for_short = -goodwill if emergency_cost is None else price - emergency_cost
    return price * sold + salvage * left + for_short * (demand - sold)


def expected_profit(model, row, price, order, on_hand=0.0, **costs):
    stock, mean = order + on_hand, row["base"] - row["slope"] * price
    return takings(price, stock, mean, model.leftover(row, price, stock), **costs) - row["cost"] * order


def worst_profit(model, row, price, order, share, on_hand=0.0, draws=1000, **costs):
    """The mean of the lowest profits among evenly spaced outcomes."""
    price, stock = (one[..., None] for one in np.broadcast_arrays(price, order + on_hand))
    demand = model.demand_at(row, price, (np.arange(draws) + 0.5) / draws)
    profits = np.sort(takings(price, stock, demand, np.maximum(stock - demand, 0), **costs))
    return profits[..., : round(share * draws)].mean(axis=-1) - row["cost"] * order


def mixed_profit(model, row, price, order, worst_share=None, risk_weight=1.0, draws=1000, **costs):
    expected = expected_profit(model, row, price, order, **costs)
    if worst_share is None:
        return expected
    worst = worst_profit(model, row, price, order, worst_share, draws=draws, **costs)
    return (1 - risk_weight) * expected + risk_weight * worst


def best_under_limits(model, rows, prices, orders, *, budget=None, capacity=None, limit_by=None, same_price=None,
                      min_service=None, **options):  # fmt: skip
    """The optimum of the full program, with a binary variable for every row, price and order."""
    price, order = (grid.ravel() for grid in np.meshgrid(prices, orders, indexing="ij"))
    listed, count = rows.to_dicts(), len(rows)
    values = np.array([mixed_profit(model, row, price, order, **options) for row in listed])
    floors = [model.demand_at(row, price, min_service) if min_service else 0 * price for row in listed]
    rules = [optimize.LinearConstraint(sparse.kron(np.eye(count), np.ones((1, len(price)))), 1, 1)]
    circles = rows[limit_by].to_numpy() if limit_by else np.zeros(count)
    for (limit, column), circle in itertools.product([(budget, "cost"), (capacity, "litres")], set(circles)):
        if limit is not None:
            rules.append(optimize.LinearConstraint(np.kron(rows[column] * (circles == circle), order), ub=limit))
    for one, other in itertools.combinations(range(count), 2):
        if same_price and listed[one][same_price] == listed[other][same_price]:
            difference = np.eye(count)[one] - np.eye(count)[other]
            rules.append(optimize.LinearConstraint(np.kron(difference, price == np.c_[prices]), 0, 0))
    bounds = optimize.Bounds(0, 1.0 * (order >= np.array(floors)).ravel())
    found = optimize.milp(
        -values.ravel(), integrality=1, bounds=bounds, constraints=rules, options={"mip_rel_gap": 1e-7}
    )
    return -found.fun if found.success else None


class BruteForceStock:
    """The dynamic program with every price, every order and every whole stock up to `top`."""

    def __init__(self, model, rows, prices, orders, top, holding_cost, min_service=None, salvage=0.0, **costs):
        self.stocks = stocks = np.arange(top + 1.0)
        self.policy, value = [], salvage * stocks
        after = (stocks[:, None] + orders).astype(int)
        for row in reversed(rows.to_dicts()):
            options = []
            for price in prices:
                demand = np.maximum(model.demand_at(row, price, (np.arange(400) + 0.5) / 400), 0)
                left = np.maximum(stocks[:, None] - demand, 0)
                money = takings(price, stocks[:, None], demand, left, salvage=-holding_cost, **costs)
                worth = np.append((money + np.interp(left, stocks, value)).mean(axis=1), -np.inf)
                if min_service:
                    worth[:-1][stocks < model.demand_at(row, price, min_service)] = -1e9
                options.append(worth[np.minimum(after, top + 1)] - row["cost"] * orders)
            options = np.hstack(options)
            value, best = options.max(axis=1), options.argmax(axis=1)
            self.policy.insert(0, (np.asarray(prices)[best // len(orders)], orders[best % len(orders)]))
        self.value = value


def cost_model(costs, **more):
    """The package's object for the costs as they are given here."""
    return (fr.EmergencyOrder if "emergency_cost" in costs else fr.LostSales)(cost="cost", **costs, **more)


def true_profit(model, rows, plan, **options):
    """The sum over a plan's rows."""
    decided = zip(rows.to_dicts(), plan["price"], plan["order"], strict=True)
    return sum(mixed_profit(model, row, price, np.array(order), **options) for row, price, order in decided)


def draw(model, rows, prices, count, seed=0):
    """Demand of shape (row, count), from any model's own quantiles: one from each equal slice of the levels."""
    levels = np.random.default_rng(seed).permuted(np.tile((np.arange(count) + 0.5) / count, (len(rows), 1)), axis=1)
    return model.quantile(rows, np.asarray(prices)[:, None] + 0 * levels, levels)
