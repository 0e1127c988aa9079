"""Periods shorter than a day: the daily shape, the latest errors and the spread."""

import datetime as dt
import pickle

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import fractile as fr
from days import KEPT, POWER, bakery, load_model, meter, split

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def relative_errors(fitted, rows, truth="usual"):
    return (fitted.predict(rows)["mean"] / rows[truth] - 1).abs().to_numpy()


def test_each_weekday_has_its_own_shape():
    past, week = split(meter(63), 7)
    # One shape for all days would be off by over a quarter in the weekend's morning.
    assert relative_errors(load_model().fit(past), week)[24:].max() < 0.08


def test_the_shape_follows_a_peak_that_moves():
    rows = meter(120, memory=0.5)
    day, hour = np.divmod(np.arange(len(rows)), 24)
    moving = pl.Series(1 + np.exp(-(((hour - 11 - day / 25) / 1.5) ** 2)))
    past, tomorrow = split(rows.with_columns(pl.col("usual", "load") * moving), 1)
    assert relative_errors(load_model().fit(past), tomorrow).max() < 0.1


def test_the_latest_error_fades_as_the_true_one_does_and_the_spread_grows():
    past, tomorrow = split(meter(200), 1)
    raised = past.with_columns(load=pl.col("load") * np.append(np.ones(len(past) - 3), [1.1] * 3))
    fitted, other = load_model().fit(past), load_model().fit(raised)
    carried = np.log(other.predict(tomorrow)["mean"] / fitted.predict(tomorrow)["mean"]).to_numpy() / np.log(1.1)
    assert carried[[0, 3]] == pytest.approx(0.9 ** np.array([1, 4]), abs=0.15)
    assert abs(carried[14]) < 0.3
    low, high = (fitted.predict(tomorrow, level=level)["quantile"].to_numpy() for level in (0.1, 0.9))
    deviations = 0.02 * np.sqrt(np.cumsum(0.81 ** np.arange(24)))
    assert np.log(high / low) == pytest.approx(2 * stats.norm.ppf(0.9) * deviations, rel=0.3)


@pytest.mark.parametrize("level", [0.1, 0.5, 0.9])
@pytest.mark.sweep
def test_a_day_ahead_forecast_keeps_its_level_early_and_late_in_the_day(level):
    costs = fr.EmergencyOrder(cost=1 - level, emergency_cost=1)
    rows = fr.backtest(load_model(), meter(700), costs, 1, periods=24, since="2024-05-01").rows.filter(
        method="fractile"
    )
    for hours in (pl.col("time").dt.hour() < 6, pl.col("time").dt.hour() >= 18):
        assert rows.filter(hours)["in_stock"].mean() == pytest.approx(level, abs=0.05)


@pytest.mark.parametrize("size", [0.5, 5.0])
def test_hourly_counts_of_a_shop_beat_the_quantiles_of_the_same_hour_and_weekday(size):
    past, week = split(bakery(91, size=size), 7)
    fitted, level = load_model(by="product").fit(past), 0.8
    counts, usual = np.arange(120)[:, None], week["usual"].to_numpy()

    def expected_loss(orders):
        return np.sum(stats.poisson.pmf(counts, usual) * (counts - orders) * (level - (counts < orders)))

    best = expected_loss(stats.poisson.ppf(level, usual))
    keys = {"product": "product", "hour": pl.col("time").dt.hour(), "weekday": pl.col("time").dt.weekday()}
    alike = past.group_by(**keys).agg(order=pl.col("load").quantile(level))
    by_hand = expected_loss(week.select(**keys).join(alike, on=list(keys), maintain_order="left")["order"].to_numpy())
    assert best < expected_loss(fitted.predict(week, level=level)["quantile"].to_numpy()) < by_hand
    plan = fr.plan(fitted, fr.LostSales(cost=0.5), limits=KEPT, periods=12).filter(product=0)
    assert plan["time"].to_list() == week.filter(product=0)["time"][:12].to_list()


@pytest.mark.parametrize(("start", "hours"), [(dt.datetime(2024, 2, 5), 23), (dt.datetime(2024, 9, 2), 25)])
@pytest.mark.parametrize("days", [56, 57])
def test_the_shape_keeps_to_the_local_clock_when_that_changes(start, hours, days):
    rows = meter(days, start=start, zone="Europe/Berlin", memory=0.3)
    past, tomorrow = split(rows, 1)
    assert len(tomorrow) == (hours if days == 56 else 24)
    assert relative_errors(load_model().fit(past), tomorrow).max() < 0.06


def test_temperature_has_a_curved_effect_that_is_larger_by_day():
    rows = meter(120, memory=0.5)
    warmth = np.repeat(np.random.default_rng(1).uniform(0, 30, 120), 24)
    factor = np.exp(((warmth - 16) / 15) ** 2 * (0.25 - 0.15 * np.cos(2 * np.pi * np.arange(len(rows)) / 24)))
    past, week = split(rows.with_columns(pl.col("usual", "load") * pl.Series(factor), temperature=warmth), 7)
    assert relative_errors(load_model(drivers="temperature").fit(past), week).mean() < 0.02


def test_a_price_effect_is_found_and_used():
    rows = meter(84)
    price = pl.Series(np.repeat(np.random.default_rng(2).choice([0.15, 0.2, 0.3], len(rows) // 4), 4))
    past, week = split(rows.with_columns(pl.col("usual", "load") * (price / 0.2) ** -0.5, price=price), 7)
    fitted = load_model().fit(past)
    assert fitted.summary()["elasticity"][0] == pytest.approx(-0.5, abs=0.05)
    assert relative_errors(fitted, week).mean() < 0.03


def test_a_new_group_takes_its_pools_shape_and_one_that_never_sold_stays_at_zero():
    past, tomorrow = split(bakery(43, size=30), 1)
    past = past.with_columns(load=pl.col("load") * (pl.col("product") != 1))
    fitted = load_model(by="product", pool=True).fit(past)
    assert fitted.predict(tomorrow.filter(product=1))["mean"].max() == 0
    newcomer = fitted.predict(tomorrow.filter(product=0).with_columns(product=99))["mean"]
    assert np.corrcoef(newcomer, tomorrow.group_by("time").mean().sort("time")["usual"])[0, 1] > 0.8


def test_a_saved_model_predicts_and_follows_newer_hours_as_the_fitted_one_does(tmp_path):
    rows = meter(40).with_columns(temperature=np.random.default_rng(0).normal(size=960))
    rows = rows.with_columns(pl.col("load") * (1 + 0.1 * pl.col("temperature") ** 2))
    past, later = split(rows, 5)
    fitted = load_model(drivers="temperature").fit(past)
    fitted.save(tmp_path / "model")
    newer, upcoming = later[:60], later[60:]
    before, after = fitted.predict(upcoming), pickle.loads(pickle.dumps(fitted)).update(newer).predict(upcoming)
    assert_frame_equal(fr.DemandModel.load(tmp_path / "model").predict(upcoming), before, check_exact=True)
    assert_frame_equal(fitted.update(newer).predict(upcoming), after, check_exact=True)
    assert (after["quantile"] - after["mean"])[0] < (before["quantile"] - before["mean"])[0]


@pytest.mark.parametrize("days", [2, 3, 8])
@pytest.mark.parametrize("load", [pl.col("load"), pl.col("load") - 120, pl.lit(5.0), pl.lit(0.0)], ids=str)
def test_short_constant_and_negative_histories_get_sensible_orders(days, load):
    past, tomorrow = split(meter(days + 1).with_columns(load=load), 1)
    fitted = load_model().fit(past)
    assert fr.plan(fitted, POWER, limits=KEPT, periods=24)["order"].is_finite().all()
    assert fitted.predict(tomorrow)["mean"].to_numpy() == pytest.approx(
        tomorrow["load"].to_numpy(), abs=0.01 + past["load"].std()
    )


def test_an_ordinary_busy_or_quiet_hour_is_not_flagged():
    plan = fr.plan(load_model(by="product").fit(bakery(28, size=40)), fr.LostSales(cost=1), limits=KEPT, periods=12)
    assert (plan["order"] > 2 * plan["recent_demand"]).any()
    assert set(plan["flags"]) == {""}


@pytest.mark.parametrize("is_fitted", [True, False])
def test_one_wild_reading_of_a_driver_leaves_tomorrow_alone(is_fitted):
    warmth = np.random.default_rng(0).normal(15, 5, 24 * 57)
    rows = meter(57, memory=0.5).with_columns(pl.col("usual", "load") * pl.Series(np.exp((warmth - 15) / 50)))
    warmth[-40] = 999
    past, tomorrow = split(rows.with_columns(warmth=warmth), 1)
    fitted = load_model(drivers="warmth").fit(past if is_fitted else past[:-48]).update(past)
    assert relative_errors(fitted, tomorrow).mean() < 0.06


@pytest.mark.parametrize(("factor", "days"), [(0.3, 2), (3.0, 2), (3.0, 7)])
def test_a_step_in_demand_is_followed_after_two_days(factor, days):
    rows = meter(63)
    step = pl.Series(np.where(np.arange(len(rows)) >= 24 * (56 - days), factor, 1))
    past, week = split(rows.with_columns(pl.col("usual", "load") * step), 7)
    assert load_model().fit(past).predict(week, level=0.5)["quantile"].sum() == pytest.approx(
        week["usual"].sum(), rel=0.25
    )


@pytest.mark.parametrize("hours", [3, 24])
def test_up_to_a_day_of_zeros_after_a_steady_load_is_a_pause(hours):
    past, tomorrow = split(meter(57), 1)
    past = past.with_columns(pl.col("load") * (pl.int_range(pl.len()) < pl.len() - hours))
    assert relative_errors(load_model().fit(past), tomorrow).mean() < 0.1


def test_upcoming_times_in_another_zone_are_read_on_the_historys_clock():
    past, tomorrow = split(meter(29, zone="America/New_York", memory=0.3), 1)
    assert (
        relative_errors(load_model().fit(past), tomorrow.with_columns(pl.col("time").dt.convert_time_zone("UTC"))).max()
        < 0.06
    )


def test_intervals_hold_the_planned_orders():
    plan = fr.bootstrap_plan(load_model(), meter(28), POWER, limits=KEPT, periods=6, resamples=20)
    assert (plan["order_low"] < plan["order"]).all()
    assert (plan["order"] < plan["order_high"]).all()
