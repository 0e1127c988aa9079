import numpy as np
import polars as pl
import pytest

import fractile as fr
from decision_references import Normal, Uniform, cost_model, draw, mixed_profit, products, takings, worst_profit
from histories import model, shop

RANGE = fr.Limits(min_price=2, max_price=4)
ONE = pl.DataFrame({"base": [160.0], "slope": [20.0], "spread": [30.0], "cost": [1.0], "price": [3.0]})


@pytest.mark.parametrize(
    ("costs", "weight", "stock"),
    [
        # Demand is uniform from 70 to 130. Without goodwill the level is the share times the critical 2 / 3.
        ({}, None, 70 + 60 * 0.3 * 2 / 3),
        # Half the weight: F / 2 + 1 / 2 = 2 / 3.
        ({}, 0.5, 70 + 60 / 3),
        # Gotoh and Takano's two quantiles, at 0.3 * 0.8 and 0.7 more, weighed as price and goodwill.
        ({"goodwill": 2}, 1, (3 * (70 + 60 * 0.24) + 2 * (70 + 60 * 0.94)) / 5),
    ],
)
def test_the_order_has_its_closed_form_for_uniform_demand(costs, weight, stock):
    plan = fr.plan(Uniform(), cost_model(costs), ONE, fr.Limits(keep_price=True), worst_share=0.3, risk_weight=weight)
    assert plan["order"][0] == pytest.approx(stock, rel=1e-5)
    assert plan["in_stock_probability"][0] == pytest.approx((stock - 70) / 60, abs=1e-4)


@pytest.mark.parametrize(
    "costs", [{"salvage": 0.3, "goodwill": 2}, {"emergency_cost": 3}, {"emergency_cost": 6}], ids=str
)
@pytest.mark.parametrize(("share", "weight"), [(0.1, 1), (0.25, 0.6)])
def test_price_and_order_equal_brute_force(costs, share, weight):
    rows, demand = products(2), Normal()
    plan = fr.plan(demand, cost_model(costs), rows, RANGE, worst_share=share, risk_weight=weight)
    for row, planned in zip(rows.to_dicts(), plan.to_dicts(), strict=True):
        prices, price, order = np.linspace(2, 4, 41)[:, None], planned["price"], np.array(planned["order"])
        orders = demand.demand_at(row, prices, np.linspace(0.01, 0.99, 40))
        best = mixed_profit(demand, row, prices, orders, share, weight, **costs).max()
        assert mixed_profit(demand, row, price, order, share, weight, **costs) > best * (1 - 1e-4)
        exact = worst_profit(demand, row, price, order, share, draws=20_000, **costs)
        assert planned["worst_profit"] == pytest.approx(exact, rel=1e-3)


def test_rows_whose_profit_only_rises_only_falls_or_turns_are_each_judged_rightly():
    rows, costs = (
        pl.concat([ONE.with_columns(price=price) for price in (3.5, 2.5, 0.2)]),
        {"emergency_cost": 3, "salvage": 0.5},
    )
    limits = fr.Limits(keep_price=True, min_order=75, max_order=75, on_hand=20)
    plan = fr.plan(Normal(), cost_model(costs), rows, limits, worst_share=0.4)
    exact = [worst_profit(Normal(), row, row["price"], np.array(75.0), 0.4, 20, **costs) for row in rows.to_dicts()]
    assert plan["worst_profit"].to_list() == pytest.approx(exact, rel=1e-3)


def test_a_fitted_plan_says_what_its_own_demand_would_bring():
    fitted, costs = model().fit(shop()), fr.LostSales(cost="cost", goodwill=1)
    plan = fr.plan(fitted, costs, worst_share=0.2, risk_weight=0.5)
    price, order = plan["price"].to_numpy()[:, None], plan["order"].to_numpy()[:, None]
    demand = draw(fitted, plan.select("store", "promotion"), price[:, 0], 2000)
    profits = np.sort(takings(price, order, demand, np.maximum(order - demand, 0), goodwill=1) - 1.25 * order)
    assert plan["worst_profit"].to_numpy() == pytest.approx(profits[:, :400].mean(axis=1), rel=0.005)
    # No weight is the plain plan, which is less safe.
    plain, unweighted = fr.plan(fitted, costs), fr.plan(fitted, costs, worst_share=0.2, risk_weight=0)
    assert unweighted.drop("worst_profit").equals(plain)
    assert plan["worst_profit"].sum() > unweighted["worst_profit"].sum()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"risk_weight": 0.5}, "risk_weight needs worst_share"),
        ({"worst_share": 10}, "For 10%, write 0.1"),
        ({"worst_share": 1e-5}, "no tail of demand under 0.001"),
        ({"worst_share": 0.1, "risk_weight": 2}, "risk_weight is a share from 0 to 1"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fr.plan(Normal(), cost_model({}), ONE, RANGE, **options)
