"""What a change of price promises, against simulated truth."""

import re

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import special

import fractile as fr
from histories import flags, model, shop

COST, NOISE = 1.0, 0.3
COSTS = fr.LostSales(cost=COST)


def products(count, periods, spread, seed=0):
    """Lognormal noise around exponential curves. Returns the history, and each product's slope."""
    rng = np.random.default_rng(seed)
    slopes, prices = rng.lognormal(0, 0.25, (count, 1)), 2.2 * np.exp(rng.uniform(-spread, spread, (count, periods)))
    units = 500 * np.exp(-slopes * prices) * rng.lognormal(-(NOISE**2) / 2, NOISE, prices.shape)
    keys = {"store": np.arange(prices.size) // periods, "week": np.arange(prices.size) % periods}
    return pl.DataFrame(keys | {"price": prices.ravel(), "units": units.ravel()}), slopes[:, 0]


def true_profit(prices, slopes):
    return prices * 500 * np.exp(-slopes * prices) * special.ndtr(special.ndtri(1 - COST / prices) - NOISE)


def true_gains(plan, slopes):
    return true_profit(plan["price"].to_numpy(), slopes) - true_profit(plan["current_price"].to_numpy(), slopes)


@pytest.mark.parametrize("options", [{"time": "week"}, {}, {"pool": True}], ids=str)
def test_gains_and_their_chances_come_true(options):
    history, slopes = products(600, 40, 0.2)
    plan = fr.plan(model(drivers=[], **options).fit(history), COSTS, limits=fr.Limits(min_confidence=0))
    gains, chances = true_gains(plan, slopes), plan["gain_probability"].to_numpy()
    assert 0.8 < plan["expected_gain"].sum() / gains.sum() < 1.25
    for low, high in ((0.5, 0.85), (0.85, 1)):
        rows = (chances > low) & (chances <= high)
        assert np.mean(gains[rows] > 0) == pytest.approx(chances[rows].mean(), abs=0.08)


def test_lone_groups_allow_for_having_picked_the_price_that_looks_best():
    history, slopes = products(400, 40, 0.2)
    fitted = model(drivers=[], pool=False, form="exponential").fit(history)
    plan, kept = (
        fr.plan(fitted, COSTS, limits=fr.Limits(**one)) for one in ({"min_confidence": 0}, {"keep_price": True})
    )
    at_face_value = (plan["expected_profit"] - kept["expected_profit"]).sum()
    assert true_gains(plan, slopes).sum() < plan["expected_gain"].sum() < 0.9 * at_face_value


def test_with_little_doubt_the_gain_is_the_difference_of_two_plans():
    fitted, upcoming = model().fit(shop(weeks=2000)), pl.DataFrame({"store": [1, 2], "price": 1.8, "promotion": 0})
    for limits in ({}, {"pack_size": 24, "on_hand": 10}, {"max_order": 90}):
        plan, kept = (fr.plan(fitted, COSTS, upcoming, fr.Limits(keep_price=keep, **limits)) for keep in (False, True))
        assert plan["expected_gain"].to_numpy() == pytest.approx(
            plan["expected_profit"] - kept["expected_profit"], rel=0.05
        )
        assert kept.select("current_price", "expected_gain", "gain_probability").rows() == [(1.8, 0, None)] * 2


def test_a_price_is_kept_exactly_where_its_gain_is_too_unsure():
    fitted = model(drivers=[], time="week").fit(products(80, 40, 0.2)[0])
    free, kept = (
        fr.plan(fitted, COSTS, limits=fr.Limits(**one)) for one in ({"min_confidence": 0}, {"keep_price": True})
    )
    for confidence, limits in ((0.7, None), (0.9, fr.Limits(min_confidence=0.9))):
        plan, is_unsure = (
            fr.plan(fitted, COSTS, limits=limits),
            (free["gain_probability"] < confidence).fill_null(False),
        )
        assert 5 < is_unsure.sum() < 75
        assert_frame_equal(plan.filter(~is_unsure), free.filter(~is_unsure))
        assert_frame_equal(*(one.filter(is_unsure).drop("flags", "note") for one in (plan, kept)))
        assert plan["note"].str.contains("The price is kept.*min_confidence").equals(is_unsure)


def test_hard_limits_overrule_the_confidence_and_a_family_moves_or_stays_as_one():
    history = products(6, 40, 0.2)[0].with_columns(chain=pl.col("store") // 3)
    fitted, upcoming = model(drivers=[]).fit(history), pl.DataFrame({"store": range(6), "price": [2.2] * 5 + [2.3]})
    assert fr.plan(fitted, COSTS, upcoming, fr.Limits(min_confidence=1, min_price=2.35))["price"].min() >= 2.35
    prices = fr.plan(fitted, COSTS, upcoming, fr.Limits(min_confidence=1, same_price="chain"))["price"].to_list()
    assert prices == [2.2] * 3 + [prices[3]] * 3


def test_the_published_methods_choose_by_their_own_profit_unless_asked():
    fitted = model(drivers=[], method="sqr").fit(products(20, 40, 0.2)[0])
    plan, careful = fr.plan(fitted, COSTS), fr.plan(fitted, COSTS, limits=fr.Limits(min_confidence=0.9))
    assert plan["gain_probability"].min() < 0.7
    assert careful["gain_probability"].min() >= 0.9
    within = fr.plan(fitted, COSTS, limits=fr.Limits(min_price=2, max_price=2.5))
    for price in np.linspace(2, 2.5, 6):
        fixed = fr.plan(fitted, COSTS, plan.select("store", price=price), fr.Limits(keep_price=True))
        assert (fixed["expected_profit"] <= within["expected_profit"] * (1 + 1e-9)).all()


def test_what_a_model_cannot_say_is_null():
    market, rows = fr.markets.MARKETS["normal"], pl.DataFrame({"price": [2.0, None]})
    foreign = fr.plan(market, fr.markets.COSTS, rows, fr.markets.LIMITS)
    assert foreign.select("current_price", "expected_gain", "gain_probability").rows() == [(2, None, None), (None,) * 3]
    new = fr.plan(model(pool=True).fit(shop()), COSTS, pl.DataFrame({"store": [9], "promotion": [0]}))
    assert new["price"][0] > COST
    assert new.select("current_price", "expected_gain", "gain_probability").row(0) == (None,) * 3


def test_demand_that_rose_with_price_moves_no_price():
    plan = fr.plan(model().fit(shop(stores=1).with_columns(pl.col("units") * pl.col("price") ** 3)), COSTS)
    assert plan["price"].equals(plan["current_price"])
    assert "The price is kept" in plan["note"][0]


def test_prices_that_varied_widely_need_no_test_even_at_their_highest():
    rng = np.random.default_rng(1)
    prices = np.append(rng.choice([1, 1.5, 2, 2.5], 59), 2.5)
    history = pl.DataFrame(
        {"price": prices, "units": 300 * prices**-2.3 * rng.lognormal(0, 0.6, 60), "week": range(60)}
    )
    fitted = fr.DemandModel(demand="units", price="price", time="week", form="additive").fit(history)
    assert "price_varied_little" not in flags(fr.plan(fitted, COSTS))[0]


@pytest.mark.parametrize(("spread", "code"), [(0, "price_never_changed"), (0.01, "price_varied_little")])
def test_the_suggested_test_would_pin_the_elasticity_down(spread, code):
    fitted = model(drivers=[], pool=False).fit(products(1, 400, spread)[0])
    for limits in (fr.Limits(), fr.Limits(max_change=0.1, price_step=0.1)):
        plan = fr.plan(fitted, COSTS, pl.DataFrame({"store": [0], "price": [2.2]}), limits)
        assert code in flags(plan)[0]
        price, periods = map(float, re.search(r"Test ([\d.]+) for about (\d+) periods", plan["note"][0]).groups())
        # The standard error of a difference between two means of logarithms, over that of the prices.
        assert NOISE * np.sqrt(2 / periods) / abs(np.log(price / 2.2)) == pytest.approx(0.5, rel=0.2)
    assert price in (2.0, 2.4)
    assert "Test" not in fr.plan(fitted, COSTS, limits=fr.Limits(keep_price=True))["note"][0]
