"""On histories far from the tidy ones, prices stay within their bounds and orders earn most of what they could."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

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


@pytest.mark.parametrize("time", ["date", None])
def test_one_enormous_week_hardly_moves_the_order(time):
    history = wild("power law", seed=3, stores=1).history
    assert history["units"].max() > 10_000 * history["units"].median()
    plan = fr.plan(model(time=time, drivers=None).fit(history), COSTS, limits=KEPT)
    assert plan["order"][0] == pytest.approx(history["units"].quantile(0.6), rel=0.5)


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


def test_a_steady_product_among_lumpy_ones_keeps_its_own_tail():
    lumpy = wild("lumpy", stores=20, weeks=26).history
    units = np.random.default_rng(0).poisson(50, 26).astype(float)
    history = pl.concat([lumpy, lumpy.filter(store=0).with_columns(pl.col("store") + 99, units=units)])
    plan = fr.plan(model(time="date", drivers=None).fit(history), fr.LostSales(cost=0.2), limits=KEPT)
    assert plan["order"][-1] == pytest.approx(stats.poisson(50).ppf(0.9), rel=0.2)


def test_a_run_of_high_days_is_followed_and_not_cut_as_lumps():
    day = np.arange(332)
    history = {"day": day, "price": 1.0, "units": np.random.default_rng(0).poisson(np.where(day % 30 < 4, 160, 20))}
    fitted = fr.DemandModel(demand="units", price="price", time="day").fit(history)
    assert fr.plan(fitted, fr.LostSales(cost=0.4), limits=KEPT)["order"][0] > 60


def test_an_order_that_suits_an_ordinary_week_is_not_flagged_for_the_lumps_in_the_mean():
    plan = fr.plan(model(time="date", drivers=None).fit(wild("lumpy", stores=40).history), COSTS, limits=KEPT)
    assert (2 * plan["order"] < plan["recent_demand"]).sum() > 20
    assert plan["flags"].str.contains("far_from_recent").sum() <= 4
