import itertools

import numpy as np
import polars as pl
import pytest

import fractile as fr
from decision_references import Normal, products
from supplied_shops import Steady

COSTS = fr.LostSales(cost="cost")


def profits(row, prices, orders):
    """The best profit over the prices, for each order."""
    at_prices = [price * (orders - Normal().leftover(row, price, orders)) for price in prices]
    return np.where(orders > 0, np.max(at_prices, axis=0) - row["cost"] * orders, 0)


def brute_force(rows, prices, pack, moq, minimum, budget):
    orders = np.arange(0, 400, pack)
    orders = orders[(orders == 0) | (orders >= moq)]
    grids = np.meshgrid(*(profits(row, prices, orders) for row in rows.to_dicts()), indexing="ij", sparse=True)
    money = sum(np.meshgrid(*(cost * orders for cost in rows["cost"]), indexing="ij", sparse=True))
    return np.where(((money == 0) | (money >= minimum)) & (money <= budget), sum(grids), -np.inf).max()


@pytest.mark.parametrize(("pack", "moq", "prices"), [(6, 0, [3.0]), (12, 72, [3.0]), (5, 60, [2.0, 2.5, 3.0, 3.5])])
def test_minimums_agree_with_brute_force(pack, moq, prices):
    for seed, (minimum, budget) in enumerate(itertools.product([0, 150, 260, 380, 600], [130, 300, np.inf])):
        rows = products(3, seed)
        limits = {"pack_size": pack, "moq": moq, "min_order_value": minimum, "price_points": prices}
        plan = fr.plan(Normal(), COSTS, rows, fr.Limits(**limits, budget=budget if budget < np.inf else None))
        money, best = plan["order"].dot(rows["cost"]), brute_force(rows, prices, pack, moq, minimum, budget)
        assert money == 0 or minimum <= money <= budget
        assert ((plan["order"] == 0) | (plan["order"] >= moq)).all()
        assert plan["expected_profit"].sum() == pytest.approx(best, rel=1e-3, abs=0.02)


def test_each_supplier_and_period_is_topped_up_or_put_off_and_the_note_says_which():
    rows = products(6).with_columns(
        supplier=pl.Series(list("aabbcc")), least=pl.Series([200] * 2 + [900] * 2 + [9] * 2)
    )
    free = fr.plan(Normal(), COSTS, rows, fr.Limits(keep_price=True))
    plan = fr.plan(Normal(), COSTS, rows, fr.Limits(keep_price=True, supplier="supplier", min_order_value="least"))
    assert plan["flags"].to_list() == ["topped_up"] * 2 + ["put_off"] * 2 + [""] * 2
    assert 200 <= plan["order"][:2].dot(rows["cost"][:2]) < 200.001
    assert plan["order"].to_list()[2:] == [0, 0, *free["order"][4:]]
    assert f"would otherwise order {free['order'][2]:.6g}" in plan["note"][2]


def test_many_rows_keep_to_a_budget_and_their_minimums_at_little_loss():
    rows = products(120).with_columns(supplier=pl.col("item") // 4)
    limits = {"keep_price": True, "whole_units": True, "budget": 3000}
    relaxed = fr.plan(Normal(), COSTS, rows, fr.Limits(**limits))
    plan = fr.plan(Normal(), COSTS, rows, fr.Limits(**limits, moq=40, supplier="supplier", min_order_value=120))
    money = np.bincount(rows["supplier"], plan["order"] * rows["cost"])
    assert money.sum() <= 3000
    assert np.all((money == 0) | (money >= 120))
    assert ((plan["order"] == 0) | (plan["order"] >= 40)).all()
    assert plan["expected_profit"].sum() > 0.85 * relaxed["expected_profit"].sum()
    assert plan["profit_gap"].is_null().all()


def test_a_minimum_that_other_limits_rule_out_is_flagged():
    limits = fr.Limits(keep_price=True, min_order=1, max_order=50, min_order_value=900)
    assert "below_supplier_minimum" in fr.plan(Normal(), COSTS, products(2), limits)["flags"][0]
    given = fr.what_if(Normal(), COSTS, products(2), fr.Limits(min_order_value=900), order=5)
    assert (given["order"][0], given["flags"][0]) == (5, "below_supplier_minimum")
    with pytest.raises(ValueError, match="name them with supplier"):
        fr.plan(Normal(), COSTS, products(2), fr.Limits(keep_price=True, min_order_value="100 + item"))


@pytest.mark.parametrize("limit", [{"moq": 50}, {"min_order_value": 50}], ids=str)
def test_with_a_lead_time_a_large_order_waits_until_the_stock_needs_it(limit):
    rows, costs = (
        pl.DataFrame({"item": [0], "period": 1, "level": 10.0, "price": 2.0}),
        fr.LostSales(cost=1, holding_cost=0.01),
    )
    orders = [
        fr.plan(
            Steady(),
            costs,
            rows,
            fr.Limits(keep_price=True, whole_units=True, on_hand=stock, **limit),
            supply=fr.Supply(lead_time=2),
        )["order"][0]
        for stock in (22, 35)
    ]
    assert orders == [50, 0]
