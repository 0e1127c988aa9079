"""Whole orders, values that are expressions, and the comparison with recent sales."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fractile as fr
from histories import drifting, flags, model, shop
from tills import day

COSTS, KEPT = fr.LostSales(cost=1), fr.Limits(keep_price=True)


def daily(units, **columns):
    dates = [day(number) for number in range(len(units))]
    return pl.DataFrame({"store": 1, "date": dates, "price": 3.0, "units": units} | columns)


def by_day(history, **options):
    return model(**{"time": "date", "drivers": None} | options).fit(history)


@pytest.mark.parametrize("limits", [KEPT, fr.Limits()], ids=["kept", "free"])
def test_whole_orders_earn_the_most_by_the_models_own_quantiles(limits):
    history = drifting(periods=60, stores=12, size=3)
    fitted, levels = model(drivers=None, time="week").fit(history), (np.arange(1000) + 0.5) / 1000
    plan = fr.plan(fitted, fr.LostSales(cost=0.8), limits=limits)
    demand = fitted.quantile(plan.select("store"), plan["price"].to_numpy()[:, None] + 0 * levels, levels)
    orders = np.arange(60)
    profits = plan["price"].to_numpy()[:, None] * np.minimum(demand[..., None], orders).mean(axis=1) - 0.8 * orders
    assert plan["order"].to_list() == plan["order"].round().to_list()
    assert profits[np.arange(12), plan["order"].cast(int)] == pytest.approx(profits.max(axis=1), abs=0.01)


def test_a_whole_order_is_chosen_by_profit_and_not_by_rounding():
    """Demand is uniform from 10.2 to 10.4. An 11th unit sells 0.3 for 9, and costs 1."""
    fitted = model(drivers=None).fit(daily(np.random.default_rng(0).uniform(10.2, 10.4, 300), price=30.0))
    assert 10.3 < fr.plan(fitted, COSTS)["order"][0] < 10.5
    assert fr.plan(fitted, COSTS, limits=fr.Limits(whole_units=True))["order"][0] == 11


def test_each_group_is_whole_or_not_by_its_own_history_unless_told():
    history = shop().with_columns(
        pl.col("units") * pl.when(store=2).then(0.013).otherwise(1), loose=pl.col("store") != 3
    )
    fitted = model().fit(history)

    def are_whole(**limits):
        return [order == round(order) for order in fr.plan(fitted, COSTS, limits=fr.Limits(**limits))["order"]]

    assert are_whole() == [True, False, True]
    assert are_whole(whole_units=False) == [False] * 3
    assert are_whole(whole_units="loose") == [True, True, False]
    assert fr.plan(fitted, COSTS, limits=fr.Limits(pack_size=0.25, max_order=7.3))["order"][0] == 7.25


@pytest.mark.parametrize("name", ["price", "Unit Price"])
def test_a_cost_or_a_limit_may_be_an_expression_of_the_current_price(name):
    history = shop().with_columns(share=0.4 * pl.col("price"), top=pl.col("price") + 0.1).rename({"price": name})
    fitted = model(price=name).fit(history)
    expected = fr.plan(fitted, fr.LostSales(cost="share"), limits=fr.Limits(max_price="top"))
    found = fr.plan(fitted, fr.LostSales(cost="0.4 * price"), limits=fr.Limits(max_price=f'"{name}" + 0.1'))
    assert_frame_equal(found, expected)


def test_a_column_is_taken_before_an_expression_and_other_rows_are_out_of_reach():
    fitted = model().fit(shop().with_columns(pl.lit(1.0).alias("price / 2")))
    assert_frame_equal(fr.plan(fitted, fr.LostSales(cost="price / 2")), fr.plan(fitted, COSTS))
    with pytest.raises(ValueError, match=r"avg\(price\)"):
        fr.plan(fitted, fr.LostSales(cost="avg(price)"))


@pytest.mark.parametrize(("time", "window"), [("week", 13), ("day", 28)])
def test_recent_demand_is_the_mean_of_13_weeks_or_28_days(time, window):
    history = shop(stores=1).with_columns(day=pl.date(2024, 1, 1) + pl.duration(days="week"))
    recent = fr.plan(model(time=time).fit(history.reverse()), COSTS)["recent_demand"][0]
    assert recent == pytest.approx(history["units"].tail(window).mean())


NOISE = np.random.default_rng(0).lognormal(0, 0.1, 70)
PRICES = np.append(np.random.default_rng(1).uniform(1, 3, 42), [3.0] * 28)
ENDED_OFFER, LONG_ENDED_OFFER = (np.concatenate([PRICES[:42], [1.5] * (28 - k), [3.0] * k]) for k in (4, 10))


@pytest.mark.parametrize(
    ("reason", "history", "costs", "limits"),
    [
        (None, daily(40 * NOISE), COSTS, KEPT),
        (None, daily(40 * NOISE), COSTS, fr.Limits(on_hand=38)),
        ("trend", daily(NOISE * np.append([20] * 65, [150] * 5)), COSTS, KEPT),
        ("day", daily(NOISE * ([200, 20, 20, 20, 20, 20, 20] * 10)), COSTS, KEPT),
        ("price", daily(400 * NOISE / PRICES**3, price=PRICES), fr.LostSales(cost=0.5), fr.Limits()),
        (None, daily(400 * NOISE / LONG_ENDED_OFFER**3, price=LONG_ENDED_OFFER), COSTS, KEPT),
        ("price", daily(400 * NOISE / ENDED_OFFER**3, price=ENDED_OFFER), COSTS, KEPT),
        ("costs", daily(40 * NOISE), fr.LostSales(cost=3.5), KEPT),
        ("limits", daily(40 * NOISE), COSTS, fr.Limits(min_order=100)),
    ],
)
def test_an_order_far_from_recent_sales_is_flagged_with_its_reason(reason, history, costs, limits):
    codes = flags(fr.plan(by_day(history), costs, limits=limits))[0]
    assert {code for code in codes if code.startswith("far")} == ({f"far_from_recent_{reason}"} if reason else set())


@pytest.mark.once
def test_few_slow_sellers_are_taken_for_stopped_and_all_that_stopped_are():
    rng = np.random.default_rng(0)
    store, number = np.divmod(np.arange(600 * 150), 150)
    units = rng.poisson(np.geomspace(0.05, 5, 600)[store]) * ((store % 10 != 9) | (store < 300) | (number < 120))
    history = pl.DataFrame(
        {"store": store, "date": pl.Series(20_000 + number).cast(pl.Date), "price": 3.0, "units": units}
    )
    plan = fr.plan(by_day(history), COSTS)
    is_inactive, has_stopped = plan["flags"] == "inactive", (plan["store"] % 10 == 9) & (plan["store"] >= 300)
    assert is_inactive.filter(has_stopped).all()
    assert is_inactive.filter(~has_stopped).mean() < 0.01
    assert set(plan.filter(is_inactive)["order"]) == {0}


def test_all_groups_are_planned_for_the_same_open_periods():
    rows = daily(40 * NOISE[:68]).filter(pl.col("date").dt.weekday() < 6)
    fitted = by_day(pl.concat([rows, rows.head(-2).with_columns(store=2).cast({"store": rows["store"].dtype})]))
    plan = fr.plan(fitted, COSTS, periods=6)
    assert plan.select("store", "date").rows() == [(k, day(n)) for k in (1, 2) for n in (70, 71, 72, 73, 74, 77)]
    assert_frame_equal(plan, fr.plan(fitted, COSTS, plan.select("store", "date")))


def test_stock_on_hand_serves_the_first_of_several_periods():
    orders = fr.plan(by_day(daily(40 * NOISE)), COSTS, limits=fr.Limits(on_hand=30), periods=2)["order"]
    assert orders[1] - orders[0] == pytest.approx(30, abs=3)


def test_several_periods_need_a_time():
    with pytest.raises(ValueError, match="time column"):
        fr.plan(model().fit(shop()), COSTS, periods=2)
