"""Prices that followed demand, against two-stage least squares and the simulated truth."""

import warnings

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fractile as fr

COSTS = fr.LostSales(cost="cost", salvage="0.5 * cost")


def history(rows=4000, groups=1, seed=0, follows=0.1):
    """The elasticity is -2.5. The shop foresees part of each period's demand, and raises its price for it."""
    rng, count = np.random.default_rng(seed), rows * groups
    foreseen, cost = rng.normal(size=count), 2 * rng.lognormal(0, 0.12, count)
    price = 1.7 * cost * np.exp(follows * foreseen) * rng.lognormal(0, 0.04, count)
    units = 2000 * price**-2.5 * np.exp(0.25 * foreseen) * rng.lognormal(0, 0.1, count)
    columns = {"units": units, "price": price, "cost": cost, "noise": rng.normal(size=count)}
    return pl.DataFrame(columns | {"item": np.arange(count) // rows, "week": np.arange(count) % rows})


def fit(table, **options):
    return fr.DemandModel(demand="units", price="price", **options).fit(table)


def two_stage(y, x, z):
    """Return the slope, its standard error, and the first stage's F statistic."""
    y, x, z = (np.asarray(one) - np.mean(np.asarray(one)) for one in (y, x, z))
    slope, explained = z @ y / (z @ x), (z @ x) ** 2 / (z @ z)
    return slope, np.std(y - slope * x) / np.sqrt(explained), explained * (len(y) - 2) / (x @ x - explained)


@pytest.mark.parametrize(
    "options", [{}, {"time": "week"}, {"method": "glr"}, {"l1": 0.1}, {"time": "week", "spread": "price"}]
)
def test_the_elasticity_is_that_of_two_stage_least_squares(options):
    table = history()
    slope, error, f_statistic = two_stage(*(table[name].log() for name in ("units", "price", "cost")))
    found = fit(table, instruments="cost", **options).summary().row(0, named=True)
    assert found["elasticity"] == pytest.approx(slope, abs=0.04)
    assert found["elasticity_error"] == pytest.approx(error, rel=0.2)
    assert found["instrument_f"] == pytest.approx(f_statistic, rel=0.05)
    assert fit(table, **options).summary()["elasticity"][0] > slope + 0.7


def test_so_is_the_slope_of_a_straight_line():
    cost, foreseen, other, noise = np.random.default_rng(0).normal(size=(4, 4000))
    price = 4 + 0.4 * cost + 0.3 * foreseen + 0.1 * other
    table = {"cost": cost, "price": price, "units": 200 - 25 * price + 12 * foreseen + 5 * noise}
    at_three, at_four = fit(table, instruments="cost").predict({"price": [3, 4]})["mean"]
    assert at_four - at_three == pytest.approx(two_stage(table["units"], price, cost)[0], rel=0.005)


@pytest.mark.parametrize("options", [{}, {"time": "week"}])
def test_what_the_shop_foresaw_is_noise_to_a_forecast(options):
    found = fit(history(), instruments="cost", **options).predict({"price": [3.4]}, level=0.9)
    spread = np.hypot(0.25, 0.1)
    assert found["mean"][0] == pytest.approx(2000 * 3.4**-2.5 * np.exp(spread**2 / 2), rel=0.04)
    assert found["quantile"][0] == pytest.approx(2000 * 3.4**-2.5 * np.exp(1.2816 * spread), rel=0.05)


def test_prices_that_all_followed_one_demand_are_not_taken_for_rivals():
    table, common = history(150, 12, follows=0), np.random.default_rng(1).normal(size=150)
    lift = np.exp(0.1 * common[table["week"]])
    table = table.with_columns(
        price=pl.col("price") * lift, units=pl.col("units") * lift**0.5, aisle=pl.col("item") // 4
    )
    naive, found = (
        fit(table, by="item", time="week", compete_within="aisle", instruments=one) for one in (None, "cost")
    )
    assert naive.cross_effects()["diversion"].mean() > 0.1
    assert found.cross_effects()["diversion"].mean() < 0.04
    assert found.summary()["elasticity"].mean() == pytest.approx(-2.5, abs=0.25)


@pytest.mark.parametrize("options", [{}, {"time": "week"}])
def test_a_weak_instrument_moves_no_price_and_spoils_no_order(options):
    table = history(150, 8)
    with pytest.warns(UserWarning, match='"noise" is weak for 8 of 8 groups'):
        weak = fr.plan(fit(table, by="item", instruments="noise", **options), COSTS)
    assert weak["price"].equals(weak["current_price"], check_names=False)
    assert weak["flags"].str.contains("weak_instruments").all()
    kept = fr.plan(fit(table, by="item", **options), COSTS, limits=fr.Limits(keep_price=True))
    np.testing.assert_allclose(weak["order"], kept["order"], rtol=0.01)


def test_a_slow_column_is_not_strong_by_chance():
    rng = np.random.default_rng(0)
    price, unrelated = 0.03 * rng.normal(size=(2, 200, 104)).cumsum(axis=2).reshape(2, -1)
    table = history(104, 200).with_columns(price=3 * np.exp(price), noise=unrelated)
    with pytest.warns(UserWarning, match="is weak"):
        summary = fit(table, by="item", time="week", instruments="noise").summary()
    assert (summary["instrument_f"] > 10).mean() < 0.03


def test_an_instrument_that_never_varies_gets_a_message():
    with pytest.warns(UserWarning, match='"cost" never varies'):
        model = fit(history(200).with_columns(cost=2.0), instruments="cost")
    assert model.summary()["instrument_f"].to_list() == [0]


def test_blanks_and_labels_serve_as_instruments():
    table = history().with_columns(arm=pl.when(pl.col("cost") > 2).then(pl.lit("dear")).otherwise(pl.lit("cheap")))
    table = table.with_columns(cost=pl.when(pl.col("week") % 5 > 0).then("cost"))
    for name in ("arm", "cost", "ln(cost)"):
        summary = fit(table, instruments=name).summary()
        assert summary["rows"][0] == len(table)
        assert summary["elasticity"][0] == pytest.approx(-2.5, abs=0.15)


def test_what_cannot_be_an_instrument_is_refused():
    with pytest.raises(ValueError, match=r'"0.5 \* price" uses "price"'):
        fit(history(50), instruments="0.5 * price")
    with pytest.raises(ValueError, match="both a driver and an instrument"):
        fit(history(50), instruments="cost", drivers="cost")
    with pytest.raises(ValueError, match='"cost"'):
        fit(history(50), instruments="csot")


def test_a_plan_says_when_the_cost_would_change_the_elasticity(tmp_path):
    fit(history(300)).save(tmp_path / "model")
    model = fr.DemandModel.load(tmp_path / "model")
    with pytest.warns(UserWarning, match=r'"cost" caused show an elasticity of about -2\.\d.*instruments="cost"'):
        assert "instrument_advised" in fr.plan(model, COSTS, {"cost": [2.0]})["flags"][0]
    with warnings.catch_warnings(action="error"):
        row = {"cost": [2.0], "price": [3.4]}
        fr.plan(model, COSTS, row, fr.Limits(keep_price=True))
        fr.plan(fit(history(300), instruments="cost"), COSTS, row)
        for seed in range(20):
            fr.plan(fit(history(300, seed=seed, follows=0)), COSTS, row)


def test_a_saved_model_keeps_its_instruments_and_updates_without_them(tmp_path):
    table = history(200, 3)
    model = fit(table.filter(pl.col("week") < 190), by="item", time="week", instruments="cost")
    model.save(tmp_path / "model")
    again = fr.DemandModel.load(tmp_path / "model")
    assert repr(again) == repr(model)
    assert_frame_equal(again.update(table.drop("cost")).summary(), model.update(table).summary())


def test_a_cost_that_was_recorded_as_zero_counts_as_unknown():
    table, is_lost = history(150, 10), pl.col("week") == 70
    zero, blank = (table.with_columns(cost=pl.when(~is_lost).then("cost").otherwise(mark)) for mark in (0.0, None))
    assert_frame_equal(*(fit(one, by="item", instruments="cost").summary() for one in (zero, blank)))
    assert fit(zero, by="item", instruments="cost").summary()["elasticity"].mean() == pytest.approx(-2.5, abs=0.2)


def test_a_weak_instrument_promises_no_gain_even_where_prices_may_move():
    with pytest.warns(UserWarning, match="is weak"):
        model = fit(history(150), instruments="noise")
    plan = fr.plan(model, COSTS, {"cost": [2.0], "price": [3.4]}, fr.Limits(min_confidence=0))
    assert plan["gain_probability"][0] is None
