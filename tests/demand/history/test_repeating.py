"""Prices and other columns that repeat each day or week are continued."""

import datetime as dt

import numpy as np
import polars as pl
import pytest

import fractile as fr
from days import KEPT, POWER, load_model, meter, split

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
IS_PEAK = pl.col("time").dt.hour().is_between(17, 19)
TARIFFS = {
    "daily": pl.when(IS_PEAK).then(0.3).otherwise(0.1),
    "not at weekends": pl.when(IS_PEAK, pl.col("time").dt.weekday() < 6).then(0.3).otherwise(0.1),
    "raised three days ago": pl.when(IS_PEAK).then(0.3).otherwise(0.1) + 0.02 * (pl.int_range(pl.len()) >= 25 * 24),
}


def planned(history, periods, **options):
    return fr.plan(load_model(**options).fit(history), POWER, limits=KEPT, periods=periods)


@pytest.mark.parametrize("tariff", TARIFFS)
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_a_tariff_is_continued_on_the_local_clock(tariff, zone):
    past, week = split(meter(35, start=dt.datetime(2024, 2, 28), zone=zone).with_columns(price=TARIFFS[tariff]), 7)
    assert planned(past, len(week))["price"].to_list() == week["price"].to_list()


def test_a_weekend_price_of_daily_sales_is_continued_only_where_it_repeats():
    days = meter(63, slots=1).with_columns(pl.col("time").dt.date())
    weekend = days.with_columns(shop=0, price=2.0 + (pl.col("time").dt.weekday() > 5))
    erratic = days.with_columns(shop=1, price=np.random.default_rng(0).choice([2.0, 2.5, 3.0], 63))
    past, week = split(pl.concat([weekend, erratic]), 7)
    plan = planned(past, 7, by="shop")
    assert plan.filter(shop=0)["price"].to_list() == week.filter(shop=0)["price"].to_list()
    assert set(plan.filter(shop=1)["price"]) == {past["price"][-1]}


def test_one_offer_is_not_a_pattern():
    history = meter(28).with_columns(
        price=pl.when(pl.int_range(pl.len()).is_between(655, 660)).then(0.1).otherwise(0.2)
    )
    assert set(planned(history, 48)["price"]) == {0.2}


def test_a_saved_model_follows_a_new_tariff_and_continues_its_bands_and_costs(tmp_path):
    rows = meter(40).with_columns(
        price=TARIFFS["daily"], band=pl.when(IS_PEAK).then(pl.lit("peak")).otherwise(pl.lit("base"))
    )
    rows = rows.with_columns(buy=pl.col("price") / 2)
    load_model().fit(rows[: 28 * 24]).save(tmp_path / "model")
    newer = rows.with_columns(pl.col("price") * 1.5)
    fitted = fr.DemandModel.load(tmp_path / "model").update(newer)
    limits = fr.Limits(price_block="band", min_price="2 * price", max_price="2 * price")
    plan = fr.plan(fitted, fr.EmergencyOrder(cost="buy", emergency_cost=0.2), limits=limits, periods=24)
    assert plan["price"].to_numpy() == pytest.approx(2 * newer["price"][:24].to_numpy())
    assert plan["in_stock_probability"].to_numpy() == pytest.approx(1 - rows["buy"][:24].to_numpy() / 0.2, abs=0.01)


@pytest.mark.parametrize(
    ("days_ago", "expected"), [(3, [2.4] * 4), (9, [2.4, 3.4, 3.4, 2.4]), (12, [2.4, 3.4, 3.4, 2.4])]
)
def test_a_rise_in_price_is_never_undone(days_ago, expected):
    is_raised = pl.int_range(pl.len()) >= pl.len() - days_ago
    history = meter(60, slots=1).with_columns(price=2.0 + (pl.col("time").dt.weekday() > 5) + 0.4 * is_raised)
    assert planned(history, 4)["price"].to_list() == pytest.approx(expected)


def test_offers_that_fall_at_random_are_hardly_ever_taken_for_a_pattern():
    rng = np.random.default_rng(0)
    history = pl.concat(
        meter(42, 1, shop).with_columns(shop=shop, price=2 - 0.5 * (rng.random(42) < 0.3)) for shop in range(200)
    )
    assert (planned(history, 7, by="shop").group_by("shop").n_unique()["price"] > 1).sum() <= 2


def test_an_update_finds_a_new_pattern():
    rows = meter(42).with_columns(
        price=pl.when(pl.int_range(pl.len()) >= 28 * 24).then(TARIFFS["daily"]).otherwise(0.1)
    )
    plan = fr.plan(load_model().fit(rows[: 28 * 24]).update(rows), POWER, limits=KEPT, periods=24)
    assert plan["price"].to_list() == rows["price"][-24:].to_list()


@pytest.mark.parametrize(
    "column",
    [
        pl.duration(hours=pl.col("time").dt.weekday()),
        pl.lit(b"\xff"),
        pl.col("time").dt.weekday().cast(pl.String).cast(pl.Categorical),
        pl.col("time").dt.weekday().cast(pl.Decimal(8, 2)),
        pl.col("time").dt.weekday() > 5,
        pl.when(pl.col("time").dt.weekday() > 5).then(float("inf")),
        pl.concat_list("price", "price"),
        pl.col("time").dt.time(),
        pl.lit(None),
    ],
)
@pytest.mark.parametrize("name", ["other", "^.*$"])
def test_any_further_column_may_be_in_the_history(column, name, tmp_path):
    rows = meter(63, slots=1).with_columns(price=2.0 + (pl.col("time").dt.weekday() > 5))
    rows = rows.hstack([rows.select(column.alias("x"), "time")["x"].alias(name)])
    load_model().fit(rows[:49]).update(rows[:56]).save(tmp_path / "model")
    plan = fr.plan(fr.DemandModel.load(tmp_path / "model"), POWER, limits=KEPT, periods=7)
    assert plan["price"].to_list() == rows["price"][56:].to_list()
