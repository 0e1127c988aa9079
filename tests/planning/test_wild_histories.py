"""On histories far from the tidy ones, prices stay within their bounds and orders earn most of what they could."""

import numpy as np
import polars as pl
import pytest

import fractile as fr
from histories import model
from wild_histories import KINDS, wild

COSTS, KEPT = fr.LostSales(cost="cost"), fr.Limits(keep_price=True)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("time", ["date", None])
@pytest.mark.parametrize("kind", KINDS)
def test_prices_stay_within_their_bounds_and_orders_earn_most_of_the_best_profit(kind, time):
    earned = best = promised = 0
    for seed in range(4):
        case = wild(kind, seed)
        fitted = model(time=time, drivers=None).fit(case.history)
        recent = case.history.group_by("store", maintain_order=True).agg(pl.col("price").tail(13).median())
        for limits in (None, fr.Limits(min_confidence=0)):
            plan = fr.plan(fitted, COSTS, limits=limits)
            price, current = plan["price"].to_numpy(), plan["current_price"].to_numpy()
            nearest = np.minimum(np.abs(price / current - 1), np.abs(price / recent["price"].to_numpy() - 1))
            assert np.all((nearest <= 0.25 + 1e-9) & (price <= 2 * current))
            assert np.all((price == current) | (price == price.round(2)))
        plan = fr.plan(fitted, COSTS, limits=KEPT)
        earned, best = earned + case.profit(plan["order"]).sum(), best + case.best_profit().sum()
        promised += plan["expected_profit"].sum()
    assert earned > 0.8 * best
    assert promised == pytest.approx(best, rel=0.25)


@pytest.mark.parametrize("time", ["date", None])
@pytest.mark.parametrize("order", [1, 20, 100_000])
def test_expected_sales_lie_between_zero_and_the_stock(time, order):
    fitted = model(time=time, drivers=None).fit(wild("power law", stores=30, weeks=40).history)
    plan = fr.plan(fitted, fr.LostSales(cost=1), limits=fr.Limits(keep_price=True, min_order=order, max_order=order))
    sales = ((plan["expected_profit"] + order) / plan["price"]).to_numpy()
    assert np.all((sales > 0) & (sales <= np.minimum(order, plan["expected_demand"].to_numpy()) * (1 + 1e-9)))


def test_one_enormous_week_does_not_turn_the_order_into_none():
    history = wild("power law", stores=1).history
    usual = history["units"].quantile(0.6)
    history[50, "units"] = 1e6
    for time in ("date", None):
        plan = fr.plan(model(time=time, drivers=None).fit(history), COSTS, limits=KEPT)
        assert usual / 3 < plan["order"][0] < 3 * usual


@pytest.mark.parametrize("time", ["date", None])
@pytest.mark.parametrize(
    ("costs", "limits", "periods"),
    [(COSTS, {"budget": 450}, 1), (fr.LostSales(cost="cost", holding_cost=1), {}, 2)],
    ids=["budget", "carry-over"],
)
def test_lumpy_products_are_ordered_under_other_options_too(costs, limits, periods, time):
    fitted = model(time="date", drivers=None, baseline="auto" if time else "fixed").fit(wild("lumpy").history)
    plan = fr.plan(fitted, costs, limits=fr.Limits(keep_price=True, **limits), periods=periods)
    assert plan["order"].gather_every(periods).min() > 5


def test_a_lumpy_level_ignores_lumps_but_follows_a_lasting_rise():
    history = wild("lumpy", stores=1, weeks=200).history
    fitted = model(time="date", drivers=None).fit(history.head(140))

    def median_after(factor):
        later = history.tail(60).with_columns(pl.col("units") * factor)
        followed = model(time="date", drivers=None).fit(history.head(140)).update(later)
        return followed.predict({"store": [0], "price": [2.0]}, level=0.6)["quantile"][0]

    before = fitted.predict({"store": [0], "price": [2.0]}, level=0.6)["quantile"][0]
    lumps = pl.when(pl.int_range(60) >= 58).then(1000).otherwise(1)
    assert median_after(lumps) == pytest.approx(median_after(1), rel=0.2)
    assert median_after(20) > 4 * before
