import datetime as dt

import numpy as np
import polars as pl
import pytest

import fractile as fr
from supplied_shops import MONDAY, lines, model, shop, unit_by_unit

COSTS, SINCE = fr.LostSales(cost=1, salvage=0.2, holding_cost=0.02), MONDAY - dt.timedelta(14)
HISTORY = shop(2, 90, level=6).with_columns(mine=7)


def run(history=HISTORY, limits=None, **options):
    return fr.backtest(model(), history, COSTS, 1, since=SINCE, limits=limits, **options)


@pytest.mark.parametrize("sells_first", ["oldest", "newest"])
def test_every_method_moves_its_stock_as_a_count_of_the_units_does(sells_first):
    supply = fr.Supply(lead_time=2, shelf_life=3, sells_first=sells_first, order_every=2)
    result = run(limits=fr.Limits(on_hand=25), supply=supply, own_orders="mine")
    assert result.summary["method"].to_list()[-2:] == ["weeks of cover", "own orders"]
    for (method, _), rows in result.rows.group_by("method", "item"):
        sold, waste, left = unit_by_unit(
            rows["order"], rows["demand"], 2, 3, newest=sells_first == "newest", on_hand=25
        )
        assert rows["waste"].to_list() == waste.tolist()
        assert rows["closing_stock"].to_list() == left.tolist()
        assert rows["profit"].to_list() == pytest.approx(sold - 0.8 * waste - 0.02 * left)
        assert method == "own orders" or not rows["order"][1::2].to_numpy().any()


def test_its_orders_are_those_of_real_plans():
    rows = run(supply=fr.Supply(lead_time=2)).rows.filter(method="fractile")
    fitted, day = model().fit(HISTORY.filter(pl.col("date") < SINCE)), SINCE + dt.timedelta(5)
    for date in pl.date_range(SINCE, day - dt.timedelta(1), eager=True):
        fitted.update(HISTORY.filter(date=date))
    before = rows.filter(pl.col("date").is_between(day - dt.timedelta(2), day, "left"))
    on_order = before.select("item", pl.col("date").dt.offset_by("2d"), quantity="order")
    stock = before.filter(date=day - dt.timedelta(1)).select("item", "closing_stock")
    plan = fr.plan(
        fitted, COSTS, stock, fr.Limits(on_hand="closing_stock"), supply=fr.Supply(lead_time=2, on_order=on_order)
    )
    assert plan["order"].to_list() == rows.filter(date=day)["order"].to_list()


@pytest.mark.parametrize("gap", [0, 2])
def test_no_order_knows_a_sale_that_was_still_to_come(gap):
    day, supply = SINCE + dt.timedelta(6), fr.Supply(lead_time=1, shelf_life=4)
    changed = HISTORY.with_columns(units=pl.col("units") * (1 + 3 * (pl.col("date") >= day)))
    one, other = (run(history, supply=supply, gap=gap).rows for history in (HISTORY, changed))
    is_same, last = one["order"] == other["order"], day + dt.timedelta(gap)
    assert is_same.filter(one["date"] <= last).all()
    assert not is_same.filter(one["date"] == last + dt.timedelta(1)).all()


def test_weeks_of_cover_orders_up_to_the_lead_time_and_two_intervals():
    supply = fr.Supply(lead_time=2, on_order=lines(0, (SINCE + dt.timedelta(1), 5), time="date"))
    rows = run(shop(1, 90).with_columns(units=10), supply=supply).rows.filter(method="weeks of cover")
    assert rows["order"].to_list()[:4] == [35, 0, 5, 10]


def test_stock_ages_through_closed_days_and_ends_with_the_season():
    history, end = shop(1, 90, closed=[7]).with_columns(units=10, mine=30), SINCE + dt.timedelta(8)
    supply = fr.Supply(shelf_life=2, season_end=end)
    rows = run(history, supply=supply, own_orders="mine").rows.filter(method="own orders")
    assert rows["date"].max() == end
    assert rows["waste"].sum() == 8 * (30 - 10)
    assert rows["waste"].to_list()[6] == 30


@pytest.mark.parametrize("supply", [None, fr.Supply(lead_time=1)])
def test_every_method_keeps_to_the_minimums_and_the_budget(supply):
    limits = fr.Limits(moq=8, min_order_value=20, budget=30)
    rows = run(limits=limits, supply=supply).rows
    money = rows.group_by("method", "date").agg(pl.sum("order"))["order"].to_numpy()
    assert np.all((money == 0) | ((money >= 20) & (money <= 30)))
    assert ((rows["order"] == 0) | (rows["order"] >= 8)).all()
    assert (rows.group_by("method").agg(pl.sum("order"))["order"] > 60).all()


def test_the_promised_service_comes_true_and_the_plan_beats_the_rules():
    history = shop(60, 160, level=8, drift=0.02)
    result = fr.backtest(
        model(), history, COSTS, 1, since=MONDAY - dt.timedelta(40), supply=fr.Supply(lead_time=2, shelf_life=2)
    )
    own, *others = result.summary.to_dicts()
    assert own["service_promised"] == pytest.approx(own["service_achieved"], abs=0.03)
    assert own["profit"] > max(other["profit"] for other in others)


@pytest.mark.parametrize("supply", [None, fr.Supply(lead_time=1)])
@pytest.mark.parametrize("minimum", ["moq", "min_order_value"])
def test_every_method_tops_up_for_an_empty_shelf(supply, minimum):
    summary = run(shop(1, 90, level=6), fr.Limits(**{minimum: 50}), supply=supply).summary
    assert (summary["service_achieved"] > 0.3).all()


def test_a_missing_row_does_not_move_a_product_to_another_order_day():
    history = HISTORY.filter((pl.col("item") == 0) | (pl.col("date") != SINCE))
    rows = run(history, supply=fr.Supply(lead_time=1, order_every=7)).rows.filter(pl.col("order") > 0)
    assert set(rows["date"]) == {SINCE, SINCE + dt.timedelta(7)}
