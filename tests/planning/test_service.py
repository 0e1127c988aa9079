import numpy as np
import polars as pl
import pytest
from scipy import special

import fractile as fr
from decision_references import Normal, cost_model, draw, expected_profit, products
from histories import drifting, flags

ROWS, COSTS = products(1), cost_model({})
ROW = ROWS.row(0, named=True)


def planned(**limits):
    return fr.plan(Normal(), COSTS, ROWS, fr.Limits(min_price=2, max_price=4, **limits)).row(0, named=True)


def test_the_price_knows_the_floor():
    # A safety stock of z deviations sells all but the deviation times the loss function, at any price.
    z = special.ndtri(0.99)
    price = (ROW["base"] - ROW["spread"] * Normal().above(z)) / (2 * ROW["slope"]) + ROW["cost"] / 2
    plan = planned(min_service=0.99)
    assert plan["price"] == pytest.approx(price, rel=1e-3)
    assert plan["order"] == pytest.approx(Normal().demand_at(ROW, plan["price"], 0.99))
    assert plan["in_stock_probability"] == pytest.approx(0.99)


@pytest.mark.parametrize("limits", [{"pack_size": 12}, {"pack_size": 1, "on_hand": 7.5}, {"max_order": 48}], ids=str)
def test_with_other_limits_it_equals_brute_force(limits):
    prices, on_hand = np.linspace(2, 4, 2001)[:, None], limits.get("on_hand", 0)
    orders = np.arange(0, limits.get("max_order", 100) + 0.1, limits.get("pack_size", 0.25))
    is_served = orders + on_hand >= Normal().demand_at(ROW, prices, 0.95)
    plan = planned(min_service=0.95, **limits)
    assert plan["order"] + on_hand >= Normal().demand_at(ROW, plan["price"], 0.95) - 1e-6
    best = expected_profit(Normal(), ROW, prices, orders, on_hand)[is_served].max()
    assert expected_profit(Normal(), ROW, plan["price"], plan["order"], on_hand) == pytest.approx(best, rel=1e-3)


def test_a_floor_that_no_price_meets_says_by_how_much():
    plan = planned(min_service=0.95, max_order=10)
    assert (plan["order"], plan["flags"]) == (None, "invalid_limits")
    assert f"at least {Normal().demand_at(ROW, 4, 0.95) - 10:.6g} more than max_order" in plan["note"]


def test_a_price_that_is_held_still_gives_way_to_the_floor():
    fitted = fr.DemandModel(demand="units", price="price", by=["store"], time="week").fit(drifting(60, 4, drift=0))
    held = fr.plan(fitted, fr.LostSales(cost=3), limits=fr.Limits(min_service=0.9, min_confidence=1))
    most = held["order"].max() - 3
    plan = fr.plan(fitted, fr.LostSales(cost=3), limits=fr.Limits(min_service=0.9, min_confidence=1, max_order=most))
    assert plan["order"].max() <= most
    assert plan["in_stock_probability"].min() >= 0.9
    assert not any("invalid_limits" in codes for codes in flags(plan))


def test_counts_of_slow_sellers_are_served_and_no_more():
    fitted = fr.DemandModel(demand="units", price="price", by=["store"], time="week").fit(drifting(80, 10, size=3))
    plan = fr.plan(fitted, fr.LostSales(cost=3), limits=fr.Limits(min_service=0.9))
    demand, order = draw(fitted, plan.select("store"), plan["price"], 1000).round(), plan["order"].to_numpy()[:, None]
    assert np.all(np.mean(demand <= order, axis=1) >= 0.899)
    assert np.all(np.mean(demand < order, axis=1) <= 0.901)
    assert plan["in_stock_probability"].to_numpy() == pytest.approx(np.mean(demand <= order, axis=1), abs=0.002)


def test_a_percentage_is_refused_as_a_number_or_in_a_column():
    with pytest.raises(ValueError, match=r"such as 0\.95 for 95%, but it is 95"):
        fr.Limits(min_service=95)
    rows = products(2).with_columns(level=pl.Series([None, 1.0]))
    with pytest.raises(ValueError, match="it is 1 in row 2"):
        fr.plan(Normal(), COSTS, rows, fr.Limits(keep_price=True, min_service="level"))
