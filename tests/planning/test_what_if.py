import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fractile as fr
from decision_references import Normal, cost_model, expected_profit, products, worst_profit
from histories import model, shop

ROWS, COSTS = products(4), cost_model({"goodwill": 0.5, "salvage": 0.2})
NUMBERS = ["price", "order", "expected_demand", "expected_profit", "in_stock_probability"]
pytestmark = pytest.mark.filterwarnings("ignore:.*often changes")


def test_given_decisions_have_their_closed_form_profits():
    limits = fr.Limits(on_hand=3, pack_size=50, max_price=1)
    table = fr.what_if(Normal(), COSTS, ROWS, limits, price="1.1 * price", order="0.4 * base", worst_share=0.1)
    for row, found in zip(ROWS.to_dicts(), table.to_dicts(), strict=True):
        decision, costs = (Normal(), row, np.array(3.3), np.array(0.4 * row["base"])), {"goodwill": 0.5, "salvage": 0.2}
        assert found["expected_profit"] == pytest.approx(expected_profit(*decision, 3, **costs), rel=1e-3)
        assert found["worst_profit"] == pytest.approx(worst_profit(*decision, 0.1, 3, **costs), rel=2e-3)


@pytest.mark.parametrize("method", ["auto", "sqr"])
@pytest.mark.parametrize(
    ("limits", "options"),
    [
        ({}, {}),
        ({"pack_size": 12, "on_hand": 20, "min_service": 0.8}, {}),
        ({"same_price": "cost", "min_confidence": 0}, {"worst_share": 0.1, "risk_weight": 0.5}),
        ({"budget": 120}, {}),
    ],
    ids=str,
)
def test_a_plans_own_decisions_give_its_numbers(method, limits, options):
    fitted, costs, limits = model(method=method).fit(shop()), fr.LostSales(cost="cost"), fr.Limits(**limits)
    plan = fr.plan(fitted, costs, limits=limits, **options)
    rows = plan.select("store", "promotion", price="current_price", new="price", wanted="order")
    found = fr.what_if(fitted, costs, rows, limits, price="new", order="wanted", **options)
    assert found.columns == plan.columns
    same = [*NUMBERS, *["worst_profit"] * bool(options), *["expected_gain", "gain_probability"] * (not limits.budget)]
    assert_frame_equal(found.select(same), plan.select(same))


def test_without_decisions_it_is_the_plan_at_kept_prices():
    fitted, costs = model(time="week").fit(shop()), fr.LostSales(cost="cost", holding_cost=0.1)
    kept = fr.plan(fitted, costs, limits=fr.Limits(keep_price=True, budget=200), periods=3)
    found = fr.what_if(fitted, costs, limits=fr.Limits(budget=200), periods=3)
    assert_frame_equal(found.drop("profit_gap"), kept.drop("profit_gap"))


def test_carried_stock_follows_from_the_given_orders():
    rows, costs = (
        pl.concat([products(1)] * 3).with_columns(given=pl.Series([200, 0, None])),
        cost_model({}, holding_cost=0.1),
    )
    table, row = fr.what_if(Normal(), costs, rows, order="given"), rows.row(0, named=True)
    demand = row["base"] - 3 * row["slope"]
    assert table["order"].to_list() == pytest.approx([200, 0, 0], abs=1e-6)
    assert table["expected_stock"].to_list() == pytest.approx(200 - demand * np.arange(1, 4), rel=1e-3)


def test_open_orders_share_what_the_given_ones_leave_of_a_budget():
    table = fr.what_if(
        Normal(), COSTS, ROWS.with_columns(given=pl.Series([30, None, None, None])), fr.Limits(budget=70), order="given"
    )
    assert table["order"][0] == 30
    assert (table["order"] * ROWS["cost"]).sum() == pytest.approx(70)
    with pytest.warns(UserWarning, match=f"exceed the budget by {40 * ROWS['cost'].sum() - 70:g}"):
        fr.what_if(Normal(), COSTS, ROWS, fr.Limits(budget=70), order=40)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"price": 0}, "price must be above 0"),
        ({"order": "1 - item"}, "order in row 3 must be at least 0, but it is -1"),
        ({"order": [1, 2]}, "order must be a number, the name of a column or an expression"),
        ({"upcoming": ROWS.drop("price")}, "No row has a price"),
    ],
)
def test_a_bad_decision_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fr.what_if(Normal(), COSTS, **{"upcoming": ROWS} | options)


def test_given_orders_are_valued_though_no_plan_would_fit_the_budget():
    rows, limits = ROWS.with_columns(price=3.0), fr.Limits(budget=1e-3, min_service=0.9)
    with pytest.warns(UserWarning, match="exceed the budget"):
        found = fr.what_if(Normal(), COSTS, rows, limits, order=5)
    assert_frame_equal(found.select(NUMBERS), fr.what_if(Normal(), COSTS, rows, order=5).select(NUMBERS))
    assert found["shadow_price"].is_null().all()


def test_a_row_without_a_current_price_has_a_profit_chart_without_a_band():
    fitted, costs = model().fit(shop()), fr.LostSales(cost=1)
    rows = fr.plan(fitted, costs).select("store", "promotion", price="current_price")
    rows = rows.with_columns(price=pl.when(pl.int_range(pl.len()) > 0).then("price"))
    points = {trace.name: len(trace.x) for trace in fr.charts.profit(fitted, costs, rows).data}
    assert points["With the best order"] > 1
    assert points["90% range"] == 0
