"""A moving level on histories with shocks: bulk orders, closings, launches, and a group unlike the others."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fractile as fr

COSTS = fr.LostSales(cost=0.5)
MONDAY = dt.date(2023, 1, 2)


def product(levels, seed=0, elasticity=-2, noise=0.1, days=1):
    """Sales around these levels, which hold at a price of 2."""
    rng, n = np.random.default_rng(seed), len(levels)
    price = 2 * np.exp(0.1 * rng.normal(size=n))
    units = np.asarray(levels) * np.exp(elasticity * (price / 2 - 1)) * (1 + noise * rng.normal(size=n))
    dates = [MONDAY + dt.timedelta(days * k) for k in range(n)]
    return pl.DataFrame({"item": seed, "date": dates, "price": price, "units": units})


def model(**options):
    return fr.DemandModel(**{"demand": "units", "price": "price", "time": "date", "by": "item"} | options)


def orders(history, **options):
    """For each item's next period, at a price of 2 and so at the level 0.75."""
    upcoming = history.select(pl.col("item").unique(maintain_order=True), price=2.0)
    return fr.plan(model(**options).fit(history), COSTS, upcoming, limits=fr.Limits(keep_price=True))


@pytest.mark.parametrize("pool", [None, False])
def test_rare_bulk_orders_raise_the_mean_and_leave_the_usual_quantiles(pool):
    """Poisson(5) has its quantile at 0.75 / 0.96 at 7, and the bulk orders take the mean to 6.8."""
    rng = np.random.default_rng(1)
    history = pl.concat(product([1] * 400, seed) for seed in range(20))
    units = np.where(rng.random(len(history)) < 0.04, 50, rng.poisson(5, len(history)))
    plan = orders(history.with_columns(price=2.0, units=units), pool=pool)
    assert plan["order"].median() == 7
    assert plan["expected_demand"].median() == pytest.approx(6.8, rel=0.1)


def test_a_jump_is_followed_but_not_taken_for_a_trend():
    plan = orders(pl.concat(product([100] * 100 + [1000] * 2, seed) for seed in range(6)), pool=False)
    assert plan["order"].is_between(900, 1600).all()


@pytest.mark.parametrize("weeks_into_season", [1, 3, 8])
def test_a_seasonal_product_is_ordered_once_it_sells_again(weeks_into_season):
    year = [0] * 39 + [100] * 13
    history = pl.concat(product(3 * year + year[: 39 + weeks_into_season], seed, days=7) for seed in range(8))
    found = orders(history, pool=False)["order"]
    assert 70 < found.min() <= found.median() < 170


@pytest.mark.parametrize("sunday", [100, 0])
@pytest.mark.parametrize("closed_days", [1, 2, 3])
def test_a_short_closing_does_not_empty_the_shelves(closed_days, sunday):
    plan = orders(pl.concat(product(([100] * 6 + [sunday]) * 14 + [0] * closed_days, seed) for seed in range(5)))
    assert plan["order"].is_between(85, 125).all()
    assert not plan["flags"].str.contains("inactive").any()


def test_a_closing_that_a_driver_marks_is_learnt_and_not_bridged():
    closed = np.arange(200) % 20 == 19
    fitted = model(drivers="closed").fit(product(100 * ~closed).with_columns(closed=1 * closed))
    rows = fitted.predict({"item": [0, 0], "price": [2.0, 2.0], "closed": [0, 1]})
    assert rows["mean"].to_list() == pytest.approx([100, 0], rel=0.05, abs=1)


@pytest.mark.parametrize("flat_items", [0, 40])
def test_a_product_sold_only_at_weekends_is_ordered_for_saturday(flat_items):
    weekends = product(([0] * 5 + [100] * 2) * 8)
    history = pl.concat([weekends, *(product([100] * 56, 1 + seed) for seed in range(flat_items))])
    week = {"item": [0] * 7, "price": [2.0] * 7, "date": [MONDAY + dt.timedelta(56 + day) for day in range(7)]}
    assert model().fit(history).predict(week)["mean"].to_list() == pytest.approx([0] * 5 + [100] * 2, rel=0.2, abs=2)


def test_a_product_just_launched_has_its_own_level_and_the_others_week():
    pattern = np.array([0.5, 1, 1, 1, 1, 1.5, 1] * 10)
    launched = product(30 * pattern * (np.arange(70) >= 66))
    plan = orders(pl.concat([launched, *(product(100 * pattern, 1 + seed) for seed in range(20))]))
    assert plan["expected_demand"][0] == pytest.approx(15, rel=0.2)
    assert plan["flags"][0].startswith("too_few_rows")


def test_a_resample_that_draws_no_row_after_a_launch_still_gives_a_plan():
    history = pl.concat([product([0] * 97 + [30] * 3), product([100] * 100, 1)])
    plan = fr.bootstrap_plan(model(), history, COSTS, resamples=20)
    assert (plan["order_low"] > 0).all()
    assert "resamples_failed" not in " ".join(plan["flags"])


def test_one_spike_in_a_short_history_does_not_make_a_tail():
    history = pl.concat(product([100] * 12 + [1000] + [100] * 13, seed) for seed in range(20))
    assert 100 < orders(history, pool=False)["expected_demand"].median() < (25 * 100 + 1000) / 26


@pytest.mark.parametrize("options", [{}, {"baseline": "fixed"}, {"baseline": "fixed", "pool": True}], ids=str)
def test_a_promotion_that_always_has_the_same_price_leaves_the_price_effect_unclear(options):
    """However many products there are, nothing tells the promotion's lift from the price's."""
    history = pl.concat(product([100] * 104, seed, elasticity=0, days=7) for seed in range(20))
    promotion = (pl.int_range(pl.len()) % 9 == 0).cast(pl.Float64)
    history = history.with_columns(pl.col("units") * (1 + 3 * promotion), promotion=promotion, price=2 - promotion / 2)
    plan = fr.plan(model(drivers="promotion", **options).fit(history), COSTS)
    assert plan["flags"].str.contains("price_effect_unclear").all()


def test_a_product_that_stops_selling_is_flagged_and_a_slow_one_is_not():
    slow = product([1] * 108, 1).with_columns(units=(pl.int_range(108) % 12 == 0).cast(pl.Float64))
    plan = orders(pl.concat([product([100] * 98 + [0] * 10), slow]), pool=False)
    assert plan["flags"].str.contains("inactive").to_list() == [True, False]
    assert plan["order"][0] < 1


def test_a_barcode_typed_as_a_quantity_does_not_set_the_scale():
    assert orders(product([100] * 30 + [5e12] + [100] * 70))["order"].item() == pytest.approx(107, rel=0.1)


def test_demand_that_is_negative_at_a_few_hours_is_forecast_so():
    hours = np.arange(24 * 40)
    history = product([1] * len(hours)).with_columns(
        date=pl.datetime(2024, 1, 1) + pl.duration(hours=pl.int_range(len(hours))),
        units=np.where(hours % 24 // 2 == 6, -40, 50) + np.random.default_rng(0).normal(0, 5, len(hours)),
    )
    upcoming = {"item": [0, 0], "price": [2.0, 2.0], "date": [dt.datetime(2024, 2, 10, hour) for hour in (0, 12)]}
    assert model().fit(history).predict(upcoming)["mean"].to_list() == pytest.approx([50, -40], abs=4)


@pytest.mark.parametrize("time", ["date", None])
@pytest.mark.parametrize("elasticity", [1, -5])
def test_one_unlike_group_is_not_overruled_by_many_alike(time, elasticity):
    history = pl.concat(product([100] * 104, seed, -2 if seed else elasticity) for seed in range(200))
    fitted = model(time=time, form="exponential").fit(history)
    summary, plan = fitted.summary(), fr.plan(fitted, fr.LostSales(cost=0.1))
    assert summary["elasticity"][0] == pytest.approx(min(elasticity, 0), abs=0.4)
    assert ("demand_rises_with_price" in plan["flags"][0]) == (elasticity > 0)
    assert summary["borrowed"][0] < summary["borrowed"].median() / 5


def test_two_weeks_of_noise_are_not_taken_for_a_weekly_pattern():
    """Seven free weekday effects from two weeks would add 14 to the error, in quadrature."""
    history = pl.concat(product([100] * 14, seed, noise=0.2) for seed in range(150))
    with_calendar, without = (
        ((orders(history, pool=False, **options)["expected_demand"] - 100) ** 2).mean()
        for options in ({}, {"calendar": []})
    )
    assert with_calendar < without + 14**2 / 2


def nearly_always_sold_out(seed):
    rng = np.random.default_rng(seed)
    return product(rng.gamma(4, 0.25, 90), seed).with_columns(empty=rng.random(90) < 0.88)


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_stock_outs_on_most_days_do_not_run_away():
    history = pl.concat(nearly_always_sold_out(seed) for seed in range(30))
    largest = history.group_by("item", maintain_order=True).agg(pl.max("units"))["units"]
    assert (orders(history, sold_out="empty", pool=False)["order"] < 4 * largest).all()


def test_with_no_pool_neither_a_longer_nor_a_slower_neighbour_changes_a_plan():
    season = 100 + 50 * np.sin(np.arange(60) / 52 * 2 * np.pi)
    own = product(season, days=7).with_columns(empty=pl.int_range(60) % 5 == 0)
    longer = product([5] * 160, 1, days=7).with_columns(
        pl.col("date") - dt.timedelta(700), empty=pl.int_range(160) % 4 > 0
    )
    alone, beside = (orders(history, sold_out="empty", pool=False) for history in (own, pl.concat([own, longer])))
    assert_frame_equal(alone, beside[:1], rel_tol=1e-9)


def test_a_backtest_follows_a_product_that_first_sells_after_the_fit():
    rows = fr.backtest(model(), product([0] * 105 + [100] * 95, elasticity=0), COSTS, folds=1).rows
    found = rows.filter(method="fractile")["order"]
    assert found[:6].max() == 0
    assert found[-50:].median() == pytest.approx(107, rel=0.15)


def test_a_new_group_is_less_sure_further_ahead():
    history = pl.concat(product(np.linspace(50, 150, 100), seed) for seed in range(10))
    dates = [history["date"].max() + dt.timedelta(days) for days in (1, 64)]
    fitted = model(pool=True).fit(history)
    with pytest.warns(UserWarning, match="without a history"):
        rows = fitted.predict({"item": [99, 99], "price": [2.0, 2.0], "date": dates})
    near, far = rows["quantile"] / rows["mean"] - 1
    assert far > 1.5 * near
