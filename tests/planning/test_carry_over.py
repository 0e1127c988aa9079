import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import optimize, stats

import fractile as fr
from decision_references import BruteForceStock, Normal, Uniform, cost_model, products, takings
from histories import drifting, flags

STEADY = pl.concat([products(1)] * 6)
ROW, KEEPS = STEADY.row(0, named=True), cost_model({}, holding_cost=0.1)
CHANGING = products(3, seed=1).with_columns(cost=pl.Series([1.0, 1.4, 0.9]))


@pytest.fixture(scope="module")
def fitted():
    return fr.DemandModel(demand="units", price="price", by=["store"], time="week").fit(drifting(80, 3, drift=0.01))


@pytest.mark.parametrize(("costs", "underage"), [({}, 3 - ROW["cost"]), ({"emergency_cost": 2}, 2 - ROW["cost"])])
def test_steady_demand_is_ordered_up_to_the_textbook_level(costs, underage):
    plan = fr.plan(Normal(), cost_model(costs, holding_cost=0.1), STEADY, fr.Limits(keep_price=True, on_hand=5))
    level = underage / (underage + 0.1)
    stock = Normal().demand_at(ROW, 3, level)
    left = Normal().leftover(ROW, 3, stock)
    assert plan["order"].to_list()[:3] == pytest.approx([stock - 5, stock - left, stock - left], rel=1e-3)
    assert plan["expected_stock"].to_list()[:3] == pytest.approx([left] * 3, rel=3e-3)
    assert plan["in_stock_probability"].to_list()[:3] == pytest.approx([level] * 3, abs=1e-3)


@pytest.mark.parametrize(
    ("costs", "limits"),
    [
        ({"goodwill": 1, "salvage": 0.4}, {"pack_size": 24, "on_hand": 10}),
        ({}, {"on_hand": 170}),
        ({"emergency_cost": 2}, {"min_service": 0.95, "pack_size": 12}),
        ({}, {"min_order": 30, "max_order": 50}),
    ],
    ids=str,
)
def test_it_equals_brute_force_whose_policy_carries_the_stock_that_it_expects(costs, limits):
    prices, on_hand = np.linspace(2.4, 3.6, 7), limits.get("on_hand", 0)
    orders = np.arange(limits.get("min_order", 0), limits.get("max_order", 150) + 1, limits.get("pack_size", 1))
    best = BruteForceStock(Uniform(), CHANGING, prices, orders, 200, 0.1, limits.get("min_service"), **costs)
    plan = fr.plan(Uniform(), cost_model(costs, holding_cost=0.1), CHANGING, fr.Limits(price_points=prices, **limits))
    assert plan["expected_profit"].sum() == pytest.approx(best.value[on_hand], rel=2e-3)
    assert plan["price"][0] == best.policy[0][0][on_hand]
    assert plan["order"][0] == pytest.approx(best.policy[0][1][on_hand], abs=1)
    stock, rng = np.full(20_000, on_hand), np.random.default_rng(0)
    for row, (price, order), expected in zip(CHANGING.to_dicts(), best.policy, plan["expected_stock"], strict=True):
        left = np.maximum(stock + order[stock] - Uniform().demand_at(row, price[stock], rng.random(len(stock))), 0)
        stock = left.round().astype(int)
        assert expected == pytest.approx(left.mean(), abs=0.7)


class Poisson:
    def mean(self, rows, prices):
        return 3 + 0 * prices

    def quantile(self, rows, prices, levels):
        return np.searchsorted(stats.poisson.cdf(np.arange(40), 3), levels).astype(float)

    def superquantile(self, rows, prices, levels):
        quantile = self.quantile(rows, prices, levels)
        return quantile + np.maximum(np.arange(40) - quantile[..., None], 0) @ stats.poisson.pmf(np.arange(40), 3) / (
            1 - levels
        )


def test_counts_stay_whole():
    plan = fr.plan(Poisson(), KEEPS, STEADY, fr.Limits(keep_price=True, whole_units=True, min_service=0.96))
    counts, chances = np.arange(40), stats.poisson.pmf(np.arange(40), 3)
    left = np.maximum(6 - counts, 0) @ chances
    assert plan["order"].to_list()[:3] == pytest.approx([6, 6 - left, 6 - left], rel=5e-3)
    profit = takings(3, 6, 3, left, salvage=-0.1) - ROW["cost"] * (6 - left)
    assert plan["expected_profit"][1] == pytest.approx(profit, rel=5e-3)


def test_the_order_before_the_last_period_solves_its_first_order_condition():
    # A leftover z saves its cost up to the last period's stock, and beyond it sells with the chance of demand above z.
    row, levels = ROW | {"spread": 15.0}, (np.arange(20_000) + 0.5) / 20_000
    demand, cost = Normal().demand_at(row | {"base": 200}, 3, levels), ROW["cost"]

    def marginal_profit(stock):
        later = np.minimum(cost, 3.1 * stats.norm.sf(stock - demand, 100 - 3 * row["slope"], 15) - 0.1)
        return np.mean(np.where(demand > stock, 3, later - 0.1)) - cost

    rows = STEADY[:2].with_columns(base=pl.Series([200, 100]), spread=15)
    order = fr.plan(Normal(), KEEPS, rows, fr.Limits(keep_price=True))["order"][0]
    assert order == pytest.approx(optimize.brentq(marginal_profit, 50, 300), abs=0.2)


def test_small_periods_before_a_large_one_are_planned_as_finely():
    rows = STEADY[:3].with_columns(pl.col("base", "slope", "spread") * pl.Series([1, 1, 5000]))
    plan = fr.plan(Normal(), KEEPS, rows, fr.Limits(keep_price=True))
    stock = Normal().demand_at(ROW, 3, (3 - ROW["cost"]) / (3.1 - ROW["cost"]))
    assert plan["order"].to_list()[:2] == pytest.approx([stock, stock - Normal().leftover(ROW, 3, stock)], rel=1e-3)


def test_certain_demand_is_met_and_leaves_nothing():
    rows = STEADY[:3].with_columns(base=pl.Series([96.3, 0, 96.3]), slope=0, spread=0)
    plan = fr.plan(Uniform(), KEEPS, rows, fr.Limits(keep_price=True))
    assert plan["order"].to_list() == pytest.approx([96.3, 0, 96.3], abs=1e-4)
    assert plan["expected_stock"].max() < 1e-4
    assert plan["in_stock_probability"].min() > 0.999


def test_a_slow_seller_sells_no_more_than_its_demand():
    slow = fr.DemandModel(demand="units", price="price", by=["store"], time="week").fit(drifting(80, 5, size=0.25))
    plan = fr.plan(slow, fr.LostSales(cost=2, holding_cost=0), limits=fr.Limits(on_hand=30), periods=2).gather_every(2)
    assert np.all(30 - plan["expected_stock"].to_numpy() <= plan["expected_demand"].to_numpy() + 1e-9)


def test_overstock_is_marked_down_within_max_change(fitted):
    def first(on_hand, **limits):
        costs = fr.LostSales(cost=2, holding_cost=0.05)
        return fr.plan(fitted, costs, limits=fr.Limits(on_hand=on_hand, **limits), periods=3).gather_every(3)

    usual, glut, held = first(0), first(900), first(900, max_change=0.03)
    assert (glut["price"] < 0.9 * usual["price"]).all()
    assert (glut["order"] == 0).all()
    assert glut["gain_probability"].min() >= 0.7
    assert held["price"].to_numpy() == pytest.approx(np.ceil(97 * held["current_price"].to_numpy()) / 100)


def test_prices_that_are_unsure_are_held_in_every_period(fitted):
    costs, upcoming = fr.LostSales(cost=2, holding_cost=0.05), pl.DataFrame({"store": [0], "price": [4.0]})
    unsure, kept = (
        fr.plan(fitted, costs, upcoming, fr.Limits(**limits), periods=3)
        for limits in ({"min_confidence": 1}, {"keep_price": True})
    )
    assert_frame_equal(
        unsure.select("price", "order", "expected_stock"), kept.select("price", "order", "expected_stock")
    )


def test_rows_are_chained_by_group_and_time_wherever_they_stand(fitted):
    rows = pl.DataFrame({"store": [0, 0, 0, 1, 1, 2], "week": [80, 81, 82, 80, 81, 80], "stock": [200, 9, 9, 0, 9, 0]})
    costs, limits, shuffled = fr.LostSales(cost=2, holding_cost=0.05), fr.Limits(on_hand="stock"), [4, 2, 5, 0, 3, 1]
    plan = fr.plan(fitted, costs, rows, limits)
    assert_frame_equal(fr.plan(fitted, costs, rows[shuffled], limits), plan[shuffled])
    assert plan["order"][0] == 0
    assert plan["expected_stock"][0] == pytest.approx(200 - plan["expected_demand"][0], rel=0.01)
    # A group with one row has only a last period.
    alone = fr.plan(fitted, fr.LostSales(cost=2, salvage=-0.05), rows[5])
    assert plan["expected_profit"][5] == pytest.approx(alone["expected_profit"][0], rel=0.005)
    with pytest.raises(ValueError, match="upcoming rows 1 and 2 are of the same"):
        fr.plan(fitted, costs, rows[[0, 0, 1]])


@pytest.mark.parametrize(
    "column", [{"cost": [1, None, 1]}, {"cost": [1.5, 0.5, 1.5], "salvage": [0.0, 0.0, 0.9]}], ids=str
)
def test_a_period_without_a_plan_leaves_its_group_none(column):
    rows = CHANGING.with_columns(salvage=0).with_columns(pl.DataFrame(column))
    plan = fr.plan(Normal(), cost_model({"salvage": "salvage"}, holding_cost=0.1), rows, fr.Limits(keep_price=True))
    assert plan["order"].count() == 0
    assert flags(plan) == [{"other_period_invalid"}, {"invalid_costs"}, {"other_period_invalid"}]


def test_stock_is_built_ahead_of_a_max_order_and_service_out_of_reach_is_flagged():
    def plan(most):
        rows = STEADY[:2].with_columns(most=pl.Series(most))
        return fr.plan(Uniform(), KEEPS, rows, fr.Limits(keep_price=True, min_service=0.9, max_order="most"))

    assert plan([500, 5])["in_stock_probability"].min() >= 0.9
    assert "service_not_met" in flags(plan([70, 5]))[1]


def test_a_single_period_is_refused(fitted):
    with pytest.raises(ValueError, match=r"each group has only one. Plan several with periods"):
        fr.plan(fitted, fr.LostSales(cost=2, holding_cost=0))
