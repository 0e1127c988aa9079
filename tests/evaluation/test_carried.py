import numpy as np
import polars as pl
import pytest

import fractile as fr
from histories import drifting

MODEL = fr.DemandModel(demand="units", price="price", by=["store"], time="week")
HISTORY = drifting(60, 8, drift=0.01)
KEEPS = fr.LostSales(cost=2, salvage=0.5, holding_cost=0.1)


def test_each_method_carries_its_own_stock_and_the_books_balance():
    shuffled = HISTORY.sample(fraction=1, shuffle=True, seed=0)
    result = fr.backtest(MODEL, shuffled, KEEPS, 2, limits=fr.Limits(on_hand=300, pack_size=6))
    for rows in result.rows.sort("week").partition_by("method", "store"):
        stock, cash = 300, 0
        for row in rows.to_dicts():
            sold = min(stock + row["order"], row["demand"])
            stock += row["order"] - sold
            cash += row["price"] * sold - 2 * row["order"] - 0.1 * stock
            assert (row["closing_stock"], row["order"] % 6) == (stock, 0)
        assert (rows["order"][0], rows["waste"].sum()) == (0, stock)
        assert rows["profit"].sum() == pytest.approx(cash + 0.5 * stock)


def test_carried_stock_is_topped_up_to_the_textbook_level():
    result = fr.backtest(MODEL, HISTORY, KEEPS, 2, limits=fr.Limits(whole_units=False))
    own = result.rows.filter(pl.col("method") == "fractile", pl.col("week").is_between(36, 55), pl.col("order") > 0)
    textbook = ((own["price"] - 2) / (own["price"] - 2 + 0.1)).to_numpy()
    assert own["service_promised"].to_numpy() == pytest.approx(textbook, abs=0.003)
    assert own["in_stock"].mean() == pytest.approx(np.mean(textbook), abs=0.04)


def test_min_service_binds_every_method():
    limits = fr.Limits(min_service=0.9, whole_units=False)
    summary = fr.backtest(MODEL, HISTORY, fr.LostSales(cost=3), 1, limits=limits).summary
    # Of 13 recent weeks, the quantile is the twelfth, or ties with the thirteenth.
    assert summary["service_promised"].to_list() == [*[pytest.approx(0.9)] * 3, pytest.approx(12 / 13, abs=0.01)]
    assert summary["service_achieved"].to_list() == pytest.approx([0.9] * 4, abs=0.07)


@pytest.mark.parametrize("limits", [{}, {"budget": 900, "pack_size": 6}], ids=str)
def test_a_backtest_orders_what_a_plan_from_the_same_fit_and_stock_does(limits):
    """Each store has a fixed level and no drivers, so the later periods that a backtest assumes are the plan's own."""
    model = fr.DemandModel(demand="units", price="price", by=["store"], time="week", baseline="fixed")
    history = HISTORY.filter(pl.col("week") < 16).with_columns(price=4.0)
    rows = fr.backtest(model, history, KEEPS, 1, limits=fr.Limits(**limits)).rows.filter(method="fractile")
    model.fit(history.filter(pl.col("week") < 8))
    for week in (9, 13):
        upcoming = history.filter(pl.col("week") >= week).join(
            rows.filter(week=week - 1).select("store", "closing_stock"), on="store"
        )
        plan = fr.plan(model, KEEPS, upcoming, fr.Limits(keep_price=True, on_hand="closing_stock", **limits))
        assert rows.filter(week=week).sort("store")["order"].to_list() == pytest.approx(
            plan.filter(week=week).sort("store")["order"].to_list()
        )


@pytest.mark.parametrize("holding_cost", [None, 0.1])
def test_every_method_keeps_to_each_periods_budget_and_capacity(holding_cost):
    costs, history = fr.LostSales(cost=2, holding_cost=holding_cost), HISTORY.with_columns(half=pl.col("store") % 2)
    free = fr.backtest(MODEL, history, costs, 1).rows.filter(method="fractile")
    budget, capacity = 1.2 * free["order"].sum() / 60, 0.65 * free["demand"].sum() / 60
    result = fr.backtest(MODEL, history, costs, 1, limits=fr.Limits(budget=budget, capacity=capacity, limit_by="half"))
    stock = pl.col("demand") - pl.col("shortage") + pl.col("closing_stock" if holding_cost else "waste")
    used = result.rows.group_by("method", "week", pl.col("store") % 2).agg(2 * pl.sum("order"), stock=stock.sum())
    assert 0.97 * budget < used["literal"].max() <= budget
    assert used["stock"].max() <= capacity
    assert result.summary["profit"].arg_max() == 0


def test_a_simple_rule_is_cut_back_in_proportion():
    costs, limits = fr.LostSales(cost=2), {"whole_units": False}
    free, cut = (
        fr.backtest(MODEL, HISTORY, costs, 1, limits=fr.Limits(**limits, **more)).rows.filter(method="recent sales")
        for more in ({}, {"budget": 300})
    )
    share = (300 / (2 * pl.col("order").sum().over("week"))).clip(0, 1)
    assert cut["order"].to_list() == pytest.approx(free.select(pl.col("order") * share)["order"].to_list(), rel=1e-6)


def test_a_period_whose_least_orders_exceed_the_budget_is_named():
    with pytest.raises(ValueError, match=r"budget of 9 for the period 30 is 71 too small: min_order"):
        fr.backtest(MODEL, HISTORY, fr.LostSales(cost=2), 1, limits=fr.Limits(budget=9, min_order=5))


def test_returns_are_not_restocked():
    history = HISTORY.with_columns(units=pl.when(week=40, store=1).then(-50).otherwise("units"))
    rows = fr.backtest(MODEL, history, KEEPS, 1).rows.filter(method="fractile", store=1).sort("week")
    before, returned = rows.filter(pl.col("week").is_in([39, 40])).to_dicts()
    assert (returned["closing_stock"], returned["waste"]) == (before["closing_stock"] + returned["order"], 50)
