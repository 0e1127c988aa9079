import datetime as dt
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import fractile as fr
from decision_references import Normal, Uniform, cost_model, products
from supplied_shops import MONDAY, Poisson, Steady, lines, model, shop, with_keys

TEN = pl.DataFrame({"item": ["milk"], "period": 1, "level": 10.0, "price": 2.0})
HELD, KEPT = fr.LostSales(cost=1, holding_cost=0.05), {"keep_price": True}
LINEAR, ITEMS = with_keys(Normal()), products(4).with_columns(period=1)
ADDED = ["arrives", "expected_waste", "service_after_arrival"]


@pytest.fixture(scope="module")
def fitted():
    return model().fit(shop(closed=[7]))


def steady(supply, costs=HELD, rows=TEN, **limits):
    return fr.plan(Steady(), costs, rows, fr.Limits(**KEPT, **limits), supply=supply)


def over(rows, periods):
    return pl.concat(rows.with_columns(period=period) for period in range(1, periods + 1)).sort("item", "period")


@pytest.mark.parametrize(
    ("supply", "on_hand", "order", "waste"),
    [
        ({"lead_time": 2}, 24, 6, 0),
        ({"lead_time": 2}, 5, 10, 0),
        ({"lead_time": 2, "on_order": lines("milk", (2, 7), (3, 1), (9, 0))}, 15, 7, 0),
        ({"lead_time": 1, "order_every": 4}, 12, 38, 0),
        ({"lead_time": 1, "order_every": 4, "shelf_life": 3}, 10, 30, 0),
        ({"lead_time": 2, "shelf_life": 2}, 35, 10, 15),
        ({"lead_time": 1, "shelf_life": 9, "expiring": lines("milk", (1, 30))}, 34, 6, 20),
        ({"lead_time": 1, "shelf_life": 9, "expiring": lines("milk", (1, 30)), "sells_first": "newest"}, 34, 10, 24),
        ({"lead_time": 1, "order_every": 7, "season_end": 3}, 10, 20, 0),
        ({"season_end": 3}, 45, 0, 15),
        ({"lead_time": 60, "shelf_life": 365}, 603, 7, 0),
    ],
)
def test_known_demand_is_met_exactly(supply, on_hand, order, waste):
    plan = steady(fr.Supply(**supply), on_hand=on_hand, whole_units=True).row(0, named=True)
    assert (plan["order"], plan["arrives"]) == (order, 1 + supply.get("lead_time", 0))
    assert plan["expected_waste"] == pytest.approx(waste, abs=1e-3)


def test_the_profit_is_revenue_less_the_cost_of_what_is_sold_held_and_discarded():
    supply = fr.Supply(lead_time=3, shelf_life=9, expiring=lines("milk", (1, 14)))
    plan = steady(supply, fr.LostSales(cost=1, salvage=0.25, holding_cost=0.05), on_hand=20)
    assert plan["expected_profit"][0] == pytest.approx(10 * (2 - 1) - 4 * 0.75 - 6 * 0.05)
    late = steady(fr.Supply(lead_time=3), fr.EmergencyOrder(cost=1, emergency_cost=1.5, holding_cost=0.05), on_hand=4)
    assert late["expected_profit"][0] == pytest.approx(10 * 2 - 4 * 1 - 6 * 1.5)
    assert plan.columns[-5:] == ["expected_stock", "opening_stock", *ADDED]


@pytest.mark.parametrize(("mean", "margin"), [(3, 4), (0.3, 9)])
def test_orders_with_a_lead_time_lose_next_to_nothing_against_value_iteration(mean, margin):
    units = np.arange(25)
    chances, left = stats.poisson.pmf(units, mean), np.maximum(units[:, None] - units, 0)
    costs, values = (left + margin * left.T) @ chances, np.zeros(len(units))
    for _ in range(400):
        by_order = costs[:, None] + values[np.minimum(left[..., None] + units, units[-1])].transpose(0, 2, 1) @ chances
        values = by_order.min(axis=1) - by_order[0].min()
    rows = pl.DataFrame({"item": units[:10], "period": 1, "level": 1.0 * mean, "price": 5.0 + margin})
    limits = fr.Limits(**KEPT, on_hand="item", whole_units=True)
    plan = fr.plan(Poisson(), fr.LostSales(cost=5, holding_cost=1), rows, limits, supply=fr.Supply(lead_time=1))
    lost = by_order[units[:10], plan["order"].cast(int)] - by_order[:10].min(axis=1)
    assert lost.max() < 0.01 * by_order[0].min()


@pytest.mark.parametrize("costs", [{}, {"emergency_cost": 2}, {"goodwill": 1, "salvage": 0.4}], ids=str)
@pytest.mark.parametrize("limits", [KEPT, KEPT | {"pack_size": 12}, {"min_price": 2.4, "max_price": 4}], ids=str)
def test_with_no_lead_time_it_agrees_with_the_lattice(costs, limits):
    rows, costs, limits = over(ITEMS, 5), cost_model(costs, holding_cost=0.05), fr.Limits(**limits)
    exact, simulated = (fr.plan(LINEAR, costs, rows, limits, supply=one) for one in (None, fr.Supply(season_end=5)))
    exact, simulated = (one.group_by("item").agg(pl.sum("expected_profit")).sort("item") for one in (exact, simulated))
    assert simulated["expected_profit"].to_list() == pytest.approx(exact["expected_profit"].to_list(), rel=5e-3)


@pytest.mark.parametrize("risk", [{}, {"worst_share": 0.2, "risk_weight": 0.5}], ids=str)
def test_a_shelf_life_of_one_is_the_newsvendor_even_beside_goods_that_keep(risk):
    costs, limits = cost_model({"salvage": 0.2}), fr.Limits(min_price=2.4, max_price=4)
    plain = fr.plan(LINEAR, costs, ITEMS, limits, **risk)
    alone = fr.plan(LINEAR, costs, ITEMS, limits, supply=fr.Supply(shelf_life=1), **risk)
    assert_frame_equal(alone.drop(ADDED), plain)
    mixed = fr.plan(LINEAR, costs, ITEMS, limits, supply=fr.Supply(shelf_life="1 + 4 * (item = 3)"), **risk)
    for name, error in {"price": 5e-3, "order": 1e-2, "expected_profit": 2e-3, "expected_waste": 5e-2}.items():
        assert mixed[name].to_list()[:3] == pytest.approx(alone[name].to_list()[:3], rel=error)


def price_with(on_hand, holding_cost=0.001, **supply):
    limits = fr.Limits(min_price=1, max_price=5, on_hand=on_hand)
    return fr.plan(LINEAR, cost_model({}, holding_cost=holding_cost), ITEMS[:1], limits, supply=fr.Supply(**supply))[
        "price"
    ][0]


def test_the_price_follows_the_stock():
    base, slope, cost = ITEMS.select("base", "slope", "cost").row(0)
    usual, for_revenue = (base / slope + cost) / 2, base / slope / 2
    assert price_with(200, lead_time=2) == pytest.approx(usual, rel=5e-3)
    assert price_with(300, lead_time=2, expiring=lines(0, (2, 300))) == pytest.approx(for_revenue, rel=5e-3)
    # Stock for ten periods at a price in between is best sold at that price throughout.
    between = (usual + for_revenue) / 2
    assert price_with(10 * (base - slope * between), lead_time=10, season_end=10) == pytest.approx(between, rel=2e-2)
    assert price_with(20, lead_time=3) > 1.1 * usual
    assert price_with(0, lead_time=3) == pytest.approx(usual, rel=5e-3)


def test_a_service_floor_is_the_least_order_that_meets_it():
    rows, supply = TEN.with_columns(level=4.0), fr.Supply(order_every=3)
    costs, limits = fr.LostSales(cost=1, holding_cost=0.3), {**KEPT, "whole_units": True, "min_service": 0.95}
    plan = fr.plan(Poisson(), costs, rows, fr.Limits(**limits), supply=supply)
    assert plan["order"][0] == stats.poisson.ppf(0.95, 12)
    assert plan["service_after_arrival"][0] == pytest.approx(stats.poisson.cdf(plan["order"][0], 12), abs=0.01)
    capped = fr.plan(Poisson(), costs, rows, fr.Limits(**limits, max_order=10), supply=supply)
    assert capped["order"][0] == 10
    assert "service_not_met" in capped["flags"][0]
    assert "expire before" in steady(fr.Supply(order_every=3, shelf_life=2), min_service=0.9)["note"][0]


def test_a_budget_a_capacity_and_risk_bind_the_order():
    supply, costs, limits = fr.Supply(lead_time=1), cost_model({}, holding_cost=0.05), {**KEPT, "on_hand": 55}

    def planned(risk=None, **more):
        return fr.plan(LINEAR, costs, ITEMS, fr.Limits(**limits, **more), supply=supply, worst_share=risk)

    free = planned()
    budget = 0.6 * free["order"].dot(ITEMS["cost"])
    tight = planned(budget=budget)
    assert 0.999 * budget < tight["order"].dot(ITEMS["cost"]) <= budget
    assert tight["shadow_price"][0] > 0
    assert tight["profit_gap"].is_null().all()
    room = 0.8 * (free["order"] + free["expected_stock"]).sum()
    full = planned(capacity=room)
    assert (full["order"] + full["expected_stock"]).sum() == pytest.approx(room, rel=1e-3)
    safe = planned(0.1)
    assert safe["order"].sum() < free["order"].sum()
    assert (safe["worst_profit"] < safe["expected_profit"]).all()


def test_closed_days_count_and_an_order_that_falls_on_one_is_placed_before(fitted):
    def arrivals(**supply):
        plan = fr.plan(fitted, HELD, periods=6, supply=fr.Supply(**supply)).filter(item=0)
        assert ((plan["order"] > 0) <= plan["arrives"].is_not_null()).all()
        return [day and (day - MONDAY).days for day in plan["arrives"]]

    assert arrivals(lead_time=3) == [3, 4, 5, 7, 7, 8]
    assert arrivals(lead_time=2, delivery_days=["mon", "Thursday"]) == [None, 3, None, None, None, 7]
    assert arrivals(lead_time=1, delivery_days="mon") == [None] * 5 + [7]
    assert arrivals(order_every=4) == [0, None, None, None, 4, None]
    assert arrivals(lead_time=2, season_end=str(MONDAY + dt.timedelta(3))) == [2, 3, None, None, None, None]


def test_options_can_be_columns_and_a_group_is_planned_as_it_would_be_alone(fitted):
    rows = pl.DataFrame({"item": [0, 1, 2], "lead": [1, 4, 2], "life": [3, None, 30], "days": ["tue-thu", "Fri", None]})
    supply = fr.Supply(lead_time="lead", shelf_life="life", delivery_days="days")
    together = fr.plan(fitted, HELD, rows, supply=supply)
    assert [(day - MONDAY).days for day in together["arrives"]] == [1, 4, 2]
    assert_frame_equal(together, pl.concat(fr.plan(fitted, HELD, rows[k], supply=supply) for k in range(3)))


def test_overdue_orders_and_expired_stock_are_flagged():
    plan = steady(fr.Supply(lead_time=1, on_order=lines("milk", (0, 13))), whole_units=True)
    assert (plan["order"][0], plan["flags"][0]) == (7, "order_overdue")
    plan = steady(fr.Supply(lead_time=1, expiring=lines("milk", (0, 50))), on_hand=63, whole_units=True)
    assert (plan["order"][0], plan["flags"][0], plan["expected_waste"][0]) == (7, "stock_expired", 50)


def test_later_periods_have_the_usual_price_and_drivers(tmp_path):
    history = shop(1, 200).with_columns(offer=(pl.int_range(200) % 11 == 1).cast(int))
    history = history.with_columns(units=pl.col("units") * (1 + 2 * pl.col("offer")))
    model(drivers="offer").fit(history).save(tmp_path / "saved")
    fitted, supply = fr.DemandModel.load(tmp_path / "saved"), fr.Supply(lead_time=1, shelf_life=1)
    plan = fr.plan(fitted, fr.LostSales(cost=1), {"item": [0], "offer": [1]}, supply=supply)
    assert plan["expected_demand"][0] == pytest.approx(60, rel=0.15)
    assert plan["order"][0] == pytest.approx(20, rel=0.15)


def test_what_if_gives_a_plan_back_and_values_other_orders(fitted):
    supply, limits = fr.Supply(lead_time=2, shelf_life=3), fr.Limits(**KEPT, on_hand=30)
    plan = fr.plan(fitted, HELD, None, limits, supply=supply)
    same = fr.what_if(fitted, HELD, plan.select("item", given="order"), limits, order="given", supply=supply)
    assert_frame_equal(same.select("order", "expected_profit", *ADDED), plan.select("order", "expected_profit", *ADDED))
    large = fr.what_if(fitted, HELD, None, limits, order=200, supply=supply)
    assert large["expected_waste"].to_list() == pytest.approx((200 - 3 * plan["expected_demand"]).to_list(), rel=0.06)


def test_a_plan_repeats_exactly_and_has_intervals(fitted):
    supply = fr.Supply(lead_time=2, shelf_life=4)
    plan = fr.plan(fitted, HELD, supply=supply)
    with ProcessPoolExecutor(2, get_context("spawn")) as executor:
        assert_frame_equal(fr.plan(fitted, HELD, supply=supply, executor=executor), plan, check_exact=True)
    resampled = fr.bootstrap_plan(model(), shop(closed=[7]), HELD, resamples=12, supply=supply)
    assert_frame_equal(resampled.select(plan.columns), plan)
    assert ((resampled["order_low"] <= plan["order"] + 1) & (plan["order"] <= resampled["order_high"] + 1)).all()


def dated(item, days, quantity):
    return lines(item, (MONDAY + dt.timedelta(days), quantity), time="date")


@pytest.mark.parametrize(
    ("supply", "message"),
    [
        ({"on_order": dated(7, 1, 5)}, 'Row 1 of on_order, of item "7", is of an unknown group'),
        ({"on_order": dated(1, 1, -5)}, "negative quantity"),
        ({"on_order": dated(1, 1, None)}, "has no quantity"),
        ({"on_order": lines(1, (3, 5), time="date")}, "holds numbers, but the planned periods are dates"),
        ({"on_order": lines(1, (3, 5))}, 'no column "date" in on_order'),
        ({"expiring": dated(1, 1, 11)}, 'lists 11 units of item "1", but only 10 are on hand'),
        ({"delivery_days": ["sun"]}, "has Sunday, but the shop .* never opens"),
        ({"delivery_days": ["someday"]}, "must be weekdays"),
        ({"delivery_days": "tue", "order_every": 7}, "No further order"),
        ({"lead_time": 1.5}, "shorter period"),
        ({"lead_time": "item / 2"}, "0.5 in row 2"),
        ({"lead_time": 367}, "from 0 to 366"),
        ({"shelf_life": 0}, "from 1 to"),
        ({"sells_first": "best"}, "sells_first"),
        ({"season_end": "2020-01-01"}, "before the first planned period"),
    ],
)
def test_bad_supply_gets_a_message_that_names_the_cause(fitted, supply, message):
    with pytest.raises(ValueError, match=message):
        fr.plan(fitted, HELD, limits=fr.Limits(on_hand=10), supply=fr.Supply(**supply))


def test_stock_must_not_be_free_and_weekdays_need_dates(fitted):
    with pytest.raises(ValueError, match="needs a holding_cost"):
        fr.plan(fitted, fr.LostSales(cost=1), supply=fr.Supply(lead_time=1))
    plan = fr.plan(
        fitted, fr.LostSales(cost=1), {"item": [0, 1], "life": [3, None]}, supply=fr.Supply(shelf_life="life")
    )
    assert ["invalid_costs" in codes for codes in plan["flags"]] == [False, True]
    with pytest.raises(ValueError, match="use order_every"):
        steady(fr.Supply(delivery_days="mon"))


def test_a_model_without_keys_is_one_group_of_numbered_periods():
    rows, supply = products(1).select(pl.all().repeat_by(2).explode()), fr.Supply(lead_time=2)
    plan = fr.plan(Uniform(), cost_model({}, holding_cost=0.1), rows, fr.Limits(**KEPT), supply=supply)
    assert plan["arrives"].to_list() == [3, 4]


@pytest.mark.parametrize(
    ("level", "limits", "life", "lot"),
    [
        (0.56, {"pack_size": 12}, 21, 12),
        (0.2, {"pack_size": 24}, None, 24),
        (0.1, {}, 14, 1),
        (20, {"min_order_value": 160}, 7, 160),
        (20, {"min_order_value": 100}, 4, 100),
        (20, {"moq": 900}, None, 900),
        (0.3, {"pack_size": 24}, 21, 0),
    ],
)
def test_a_large_lot_is_ordered_for_an_empty_shelf_if_it_pays_and_not_for_a_full_one(level, limits, life, lot):
    rows = pl.DataFrame(
        {"item": [0, 1], "period": 1, "level": 1.0 * level, "price": 2.0, "stock": [0.0, 20.0 * level + 4]}
    )
    costs, supply = fr.LostSales(cost=1, holding_cost=0.002), fr.Supply(lead_time=1, shelf_life=life)
    limits = fr.Limits(
        **KEPT, **limits, on_hand="stock", whole_units=True, supplier=["item"] if "min_order_value" in limits else None
    )
    assert fr.plan(Poisson(), costs, rows, limits, supply=supply)["order"].to_list() == [lot, 0]


@pytest.mark.parametrize(("stock", "days"), [(3000, "mon-sun"), (0, "fri")])
def test_one_product_can_carry_a_minimum_that_the_others_cannot_share(fitted, stock, days):
    rows = {"item": [0, 1, 2], "stock": [0, stock, stock], "days": ["mon-sun", days, days]}
    costs, supply = fr.LostSales(cost=1, holding_cost=0.01), fr.Supply(lead_time=1, delivery_days="days")
    plan = fr.plan(fitted, costs, rows, fr.Limits(on_hand="stock", min_order_value=400), supply=supply)
    assert plan["order"].to_list() == [400, 0, 0]


@pytest.mark.parametrize("supply", [{"shelf_life": 7}, {"shelf_life": 28}, {"shelf_life": 90}, {"season_end": 200}])
def test_a_lasting_surplus_gets_the_one_price_that_clears_it(supply):
    base, slope, cost = ITEMS.select("base", "slope", "cost").row(0)
    price, (periods,) = (base / slope + cost / 2) / 2, supply.values()
    assert price_with(periods * (base - slope * price), 0, lead_time=2, **supply) == pytest.approx(price, rel=0.02)


@pytest.mark.parametrize("life", [40, 60, 365])
def test_the_waste_of_a_long_life_is_the_stock_less_its_demand(life):
    plan = steady(fr.Supply(lead_time=2, shelf_life=life), on_hand=15 * life)
    assert plan["expected_waste"][0] == pytest.approx(5 * life, rel=0.01)


def test_what_arrives_after_the_season_is_waste():
    plan = steady(fr.Supply(lead_time=1, season_end=3, on_order=lines("milk", (9, 100))), on_hand=30)
    assert plan["expected_waste"][0] == pytest.approx(100, abs=1e-3)


def test_the_stock_on_hand_is_paid_for_with_a_life_of_one_too():
    assert steady(fr.Supply(shelf_life=1), on_hand=4)["expected_profit"][0] == pytest.approx(10 * (2 - 1))


def test_a_date_means_its_whole_day_and_the_month_that_holds_it():
    def planned(times, **tables):
        rows = pl.DataFrame({"item": "milk", "period": times, "level": 10.0, "price": 2.0})
        supply = fr.Supply(lead_time=30, **{name: lines("milk", line) for name, line in tables.items()})
        return steady(supply, rows=rows, on_hand=50)

    hours = planned([dt.datetime(2026, 3, 2, hour) for hour in (21, 22)], expiring=(MONDAY, 50), on_order=(MONDAY, 5))
    assert (hours["expected_waste"][0], hours["flags"][0]) == (pytest.approx(50 - 3 * 10), "")
    ends = [dt.date(2026, 2, 28), dt.date(2026, 3, 31), dt.date(2026, 4, 30)]
    months = planned(ends, on_order=(dt.date(2026, 3, 15), 7))
    assert months["expected_stock"].to_list() == pytest.approx([40, 37, 27])


def test_a_large_lot_waits_for_a_delivery_or_a_lower_cost_but_not_for_the_seasons_end():
    def order(supply, costs=(1.0,), **limits):
        rows = pl.DataFrame(
            {"item": "milk", "period": range(1, len(costs) + 1), "level": 5.0, "price": 2.0, "cost": costs}
        )
        limits, costs = fr.Limits(**KEPT, **limits, whole_units=True), fr.LostSales(cost="cost", holding_cost=0.002)
        return fr.plan(Poisson(), costs, rows, limits, supply=fr.Supply(lead_time=1, **supply))["order"][0]

    assert order({"shelf_life": 25}, on_hand=5, pack_size=100) == 100
    assert order({"shelf_life": 25, "on_order": lines("milk", (3, 100))}, on_hand=5, pack_size=100) == 0
    assert order({"shelf_life": 25}, (1.5, 1.0), on_hand=5, pack_size=100) == 0
    assert order({"season_end": 43}, min_order_value=200) >= 200


def test_waste_counts_on_no_markdown_that_a_shared_price_rules_out():
    base, slope, cost = ITEMS.select("base", "slope", "cost").row(0)
    rows = pl.concat([ITEMS[:1]] * 8).with_columns(item=pl.int_range(8), brand=1)
    limits = fr.Limits(
        min_price=1, max_price=5, same_price=["brand"], on_hand=f"(item = 0) * {30 * (base - slope * cost)}"
    )
    plan = fr.plan(LINEAR, cost_model({}), rows, limits, supply=fr.Supply(shelf_life=40))
    assert plan["expected_waste"][0] == pytest.approx(10 * (base - slope * cost), rel=0.1)
