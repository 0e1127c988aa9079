"""What a model says of rows that its history cannot vouch for."""

import numpy as np
import polars as pl
import pytest

import fractile as fr
from histories import flags, model, shop

COSTS = fr.LostSales(cost=1)


@pytest.mark.parametrize("terms", [[], ["price * promotion"], ["price * price"]], ids=str)
def test_pure_noise_has_a_clear_price_effect_about_one_time_in_twenty(terms):
    history = shop(stores=200).with_columns(units=np.random.default_rng(1).normal(100, 20, 16_000))
    plan = fr.plan(model(drivers=["promotion", *terms], form="additive", pool=False).fit(history), COSTS)
    doubted = [bool(codes & {"price_effect_unclear", "demand_rises_with_price"}) for codes in flags(plan)]
    assert 0.92 <= np.mean(doubted) < 1
    real = fr.plan(model(drivers=["promotion", *terms]).fit(shop()), COSTS)
    assert not any("price_effect_unclear" in codes for codes in flags(real))


@pytest.mark.parametrize("time", [None, "week"])
def test_groups_of_pure_noise_do_not_lend_each_other_a_clear_price_effect(time):
    history = shop(stores=200).with_columns(units=np.random.default_rng(1).normal(100, 20, 16_000))
    plan = fr.plan(model(time=time).fit(history), COSTS)
    assert np.mean([bool(codes & {"price_effect_unclear", "demand_rises_with_price"}) for codes in flags(plan)]) > 0.92


def test_a_group_whose_rows_ended_long_ago_is_flagged():
    last_week = pl.col("store").replace_strict([1, 2, 3], [79, 74, 30])
    plan = fr.plan(model(time="date").fit(shop().filter(pl.col("week") <= last_week)), COSTS)
    assert ["inactive" in codes for codes in flags(plan)] == [False, False, True]


def test_a_cancelled_order_is_an_outlier_but_an_ordinary_return_is_not():
    history = shop()
    history[5, "units"], history[6, "units"], history[100, "units"] = 3_000, -3_000, -20
    plan = fr.plan(model().fit(history), COSTS)
    assert ["demand_outlier" in codes for codes in flags(plan)] == [True, False, False]


@pytest.mark.filterwarnings("ignore:Rows left out")
@pytest.mark.parametrize(("row", "word"), [({"store": 9, "week": 80}, "pool"), ({"store": 1, "week": 90}, "lag")])
def test_predict_warns_of_what_it_takes_as_average(row, word):
    fitted = model(time="week", lags={"units": 1}, pool=True).fit(shop())
    with pytest.warns(UserWarning, match=word):
        fitted.predict(pl.DataFrame([row | {"price": 2.0, "promotion": 0}]))
