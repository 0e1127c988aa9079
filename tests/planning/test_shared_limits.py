import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fractile as fr
from decision_references import Normal, Uniform, best_under_limits, cost_model, products, true_profit
from fractile.solvers.highs import IntegerSolution
from histories import drifting, flags

POINTS, COSTS = [2.49, 2.99, 3.49, 3.99], cost_model({})
ROWS = products(4).with_columns(store=pl.col("item") % 2, kind=pl.col("item") // 2)


def spent(plan, column="cost", by=()):
    return plan.group_by(*by, pl.lit(0)).agg((pl.col(column) * pl.col("order")).sum())[column].max()


@pytest.fixture(scope="module")
def fitted():
    return fr.DemandModel(demand="units", price="price", by=["store"], time="week").fit(drifting(60, 6, drift=0.01))


def test_at_kept_prices_uniform_demand_has_its_closed_form():
    # With the shadow price m, the level is 1 - cost (1 + m) / price.
    low, width = ROWS["base"] - 3 * ROWS["slope"] - ROWS["spread"], 2 * ROWS["spread"]
    orders = low + width * (1 - ROWS["cost"] * 1.6 / 3)
    plan = fr.plan(Uniform(), COSTS, ROWS, fr.Limits(keep_price=True, budget=(orders * ROWS["cost"]).sum()))
    assert plan["order"].to_numpy() == pytest.approx(orders.to_numpy(), rel=1e-5)
    assert plan["shadow_price"].to_list() == pytest.approx([0.6] * 4, rel=1e-3)
    assert plan.columns[-2:] == ["shadow_price", "profit_gap"]


@pytest.mark.once
def test_shadow_prices_are_the_profit_from_one_more_unit():
    rows = ROWS.with_columns(litres=pl.Series([0.2, 0.3, 3, 2.5]))

    def profit(budget, capacity):
        limits = fr.Limits(min_price=1, max_price=5, budget=budget, capacity=capacity, size="litres")
        plan = fr.plan(Normal(), COSTS, rows, limits)
        return plan, true_profit(Normal(), rows, plan)

    plan = profit(100, 102)[0]
    assert (spent(plan), spent(plan, "litres")) == pytest.approx((100, 102))
    assert plan["shadow_price"][0] == pytest.approx(profit(100.5, 102)[1] - profit(99.5, 102)[1], rel=0.01)
    assert plan["capacity_shadow_price"][0] == pytest.approx(profit(100, 102.5)[1] - profit(100, 101.5)[1], rel=0.01)


@pytest.mark.parametrize(
    ("pack", "limits", "options"),
    [
        (12, {"budget": 101}, {}),
        (6, {"budget": 70, "capacity": 95}, {"emergency_cost": 3}),
        (25, {"capacity": 100, "limit_by": "store", "same_price": "kind"}, {"goodwill": 1}),
        (6, {"budget": 165, "min_service": 0.9}, {"salvage": 0.3}),
        (12, {"budget": 90}, {"worst_share": 0.2, "risk_weight": 0.6, "goodwill": 1}),
    ],
    ids=str,
)
def test_packs_and_price_points_reach_the_full_program(pack, limits, options):
    risk = {name: options[name] for name in ("worst_share", "risk_weight") if name in options}
    costs = cost_model({name: value for name, value in options.items() if name not in risk})
    given = fr.Limits(price_points=POINTS, pack_size=pack, size="litres" if "capacity" in limits else None, **limits)
    plan = fr.plan(Normal(), costs, ROWS, given, **risk)
    best = best_under_limits(Normal(), ROWS, POINTS, np.arange(0, 110, pack), **limits, **options)
    assert true_profit(Normal(), ROWS, plan, **options) == pytest.approx(best, rel=5e-4)
    assert set(plan["price"]) <= set(POINTS)
    assert not any(plan["order"] % pack)
    for name, column in (("budget", "cost"), ("capacity", "litres")):
        assert spent(plan, column, given.limit_by or ()) <= limits.get(name, np.inf)


@pytest.mark.once
def test_the_gap_bounds_the_best_plan_when_no_better_one_is_found(monkeypatch):
    monkeypatch.setattr(
        "fractile.planning.search.shared.program.solve_integers", lambda *_: IntegerSolution(None, -np.inf)
    )
    losses = []
    for budget in (60, 85, 120):
        plan = fr.plan(Normal(), COSTS, ROWS, fr.Limits(price_points=POINTS, pack_size=25, budget=budget))
        best = best_under_limits(Normal(), ROWS, POINTS, np.arange(0, 110, 25), budget=budget)
        losses.append(best - true_profit(Normal(), ROWS, plan))
        assert losses[-1] <= plan["profit_gap"][0]
    assert max(losses) > 1


def test_a_limit_that_does_not_bind_changes_nothing(fitted):
    plain, plan = (fr.plan(fitted, fr.LostSales(cost=2), limits=fr.Limits(budget=budget)) for budget in (None, 1e6))
    assert_frame_equal(plan.drop("shadow_price", "profit_gap"), plain)
    assert set(plan["shadow_price"]) == set(plan["profit_gap"]) == {0}


def test_each_period_has_its_own_and_prices_still_need_confidence(fitted):
    plan = fr.plan(fitted, fr.LostSales(cost=2), limits=fr.Limits(budget=601, limit_by="week"), periods=2)
    assert plan.group_by("week").agg(pl.col("order").sum())["order"].to_list() == [300, 300]
    assert plan["gain_probability"].min() >= 0.7


@pytest.mark.once
def test_a_limit_overrules_the_confidence():
    unsure = fr.DemandModel(demand="units", price="price").fit(drifting(20, 1, drift=0, size=30))

    def plan(**limits):
        limits = fr.Limits(min_service=0.9, min_confidence=1, **limits)
        return fr.plan(unsure, fr.LostSales(cost=2), {"price": [4.0]}, limits).row(0, named=True)

    held = plan()
    tight = plan(capacity=held["order"] - 3)
    assert held["price"] == 4 < tight["price"]
    assert tight["order"] <= held["order"] - 3
    assert tight["gain_probability"] < 1
    assert tight["in_stock_probability"] >= 0.9


def test_stock_takes_capacity_even_without_a_plan_and_a_column_gives_each_its_own():
    rows = ROWS.with_columns(
        room=pl.Series([50, None, None, None]), cost=pl.Series([1, 1, None, 1]), litres=pl.Series([2, 1, 3, None])
    )
    plan = fr.plan(
        Normal(), COSTS, rows, fr.Limits(keep_price=True, capacity="room", size="litres", on_hand=4, limit_by="store")
    )
    assert plan["order"][0] == pytest.approx((50 - 4 * 2 - 4 * 3) / 2)
    assert plan["capacity_shadow_price"].to_list() == pytest.approx([1, 0, 1, 0], rel=0.01)
    plan = fr.plan(Normal(), COSTS, rows, fr.Limits(keep_price=True, capacity="room", size="litres"))
    assert "invalid_limits" in flags(plan)[3]
    assert "size is missing" in plan["note"][3]


def test_a_store_that_is_spelt_two_ways_gets_a_warning():
    rows = ROWS.with_columns(store=pl.Series(["Quay", "QUAY ", "Hill", None]))
    with pytest.warns(UserWarning, match="each gets a whole limit"):
        fr.plan(Normal(), COSTS, rows, fr.Limits(keep_price=True, budget=900, limit_by="store"))


def test_stock_that_fills_the_capacity_leaves_nothing_to_order():
    large = ROWS.with_columns(pl.col("base", "slope", "spread") * 1000)
    plan = fr.plan(Normal(), COSTS, large, fr.Limits(keep_price=True, capacity=40, on_hand=10))
    assert plan["order"].to_list() == [0] * 4


def test_a_stock_that_is_sure_to_sell_earns_its_margin(fitted):
    plan = fr.plan(fitted, fr.LostSales(cost=2), limits=fr.Limits(capacity=4, limit_by="store"))
    assert plan["expected_profit"].to_numpy() == pytest.approx(4 * (plan["price"].to_numpy() - 2))


def test_a_budget_that_is_exactly_enough_or_nothing_is_met():
    rows = ROWS.with_columns(cost=1.1)
    assert (
        fr.plan(Normal(), COSTS, rows, fr.Limits(keep_price=True, min_order=25, budget=110))["order"].to_list()
        == [25] * 4
    )
    assert fr.plan(Normal(), COSTS, rows, fr.Limits(keep_price=True, budget=0))["order"].to_list() == [0] * 4


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"budget": 30, "min_order": 10}, "The budget of 30 is 10 too small: min_order would take at least 40"),
        ({"capacity": 5, "on_hand": "2 + store", "limit_by": "store"}, "capacity of 5 for store 1 is 1 too small"),
        ({"budget": "item"}, "it is both 0 and 3"),
        ({"size": 2}, "needs capacity"),
        ({"limit_by": "store"}, "needs budget or capacity"),
        ({"budget": 9, "limit_by": "shop"}, 'no column "shop"'),
    ],
)
def test_limits_that_cannot_be_met_say_why(limits, message):
    with pytest.raises(ValueError, match=message):
        fr.plan(Normal(), COSTS, ROWS.with_columns(cost=1), fr.Limits(keep_price=True, **limits))
