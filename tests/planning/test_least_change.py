"""Where the limits forbid the current price: how far it moves, and on what evidence."""

import numpy as np
import polars as pl
import pytest

import fractile as fr
from fractile.report.cells import formatted
from fractile.report.changes import shelf_changes
from histories import flags, model

COSTS = fr.LostSales(cost=1)


def fitted(*elasticities, prices=None, noise=0.1, **options):
    """A store for each elasticity, whose latest price is 2."""
    rng = np.random.default_rng(0)
    prices = np.append(rng.uniform(1.6, 2.4, 79).round(2), 2) if prices is None else np.array(prices, dtype=float)
    stores = [
        pl.DataFrame(
            {
                "store": store,
                "week": range(len(prices)),
                "price": prices,
                "units": 200 * (prices / 2) ** elasticity * rng.lognormal(0, noise, len(prices)),
            }
        )
        for store, elasticity in enumerate(elasticities)
    ]
    return model(drivers=[], time="week", **options).fit(pl.concat(stores))


def priced(*prices):
    return pl.DataFrame({"store": range(len(prices)), "price": prices})


def test_a_price_just_off_the_step_needs_the_same_confidence_as_one_on_it():
    unsure = fitted(-1.5, noise=0.5)
    on, off, free = (
        fr.plan(unsure, COSTS, priced(price), fr.Limits(price_step=0.01, min_confidence=confidence))
        for price, confidence in [(2.0, 0.9999), (2.003, 0.9999), (2.003, 0)]
    )
    assert on["price"][0] == off["price"][0] == 2 != free["price"][0]
    assert "only as far as its limits need" in off["note"][0]
    assert abs(off["expected_gain"][0]) < 0.01 * off["expected_profit"][0]
    assert shelf_changes(off).tolist() == [0]
    assert shelf_changes(free)[0] == free["price"][0] / 2.003 - 1


def test_a_sure_gain_goes_beyond_the_least_change_and_counts_from_the_current_price():
    sure = fitted(-4, noise=0.02)
    plan = fr.plan(sure, COSTS, priced(2.3), fr.Limits(max_price=2.1))
    kept = fr.plan(sure, COSTS, priced(2.3), fr.Limits(keep_price=True))
    assert plan["price"][0] < 1.7
    assert plan["expected_gain"][0] == pytest.approx(plan["expected_profit"][0] - kept["expected_profit"][0], rel=0.05)


@pytest.mark.parametrize("limits", [{"price_step": 0.05}, {"same_price": "product"}], ids=str)
def test_demand_that_rose_with_price_is_only_rounded_and_promises_nothing(limits):
    rows = priced(2.0, 2.01).with_columns(product=1)
    plan = fr.plan(fitted(1, 1), COSTS, rows, fr.Limits(**limits))
    assert plan.select("price", "expected_gain", "gain_probability").rows() == [(2, 0, None), (2, None, None)]


def test_such_a_store_has_no_say_beside_a_sound_one():
    stores, rows = fitted(1.5, -3, pool=False), priced(2.0, 2.0).with_columns(product=1)
    alone, together = fr.plan(stores, COSTS, rows), fr.plan(stores, COSTS, rows, fr.Limits(same_price="product"))
    assert alone["price"][1] < 1.9
    assert together["price"].to_list() == pytest.approx([alone["price"][1]] * 2, rel=1e-3)


def test_a_new_store_takes_the_price_that_the_others_keep():
    rows, limits = priced(2.0, 2.0, None).with_columns(product=1), fr.Limits(same_price="product", min_confidence=1)
    assert fr.plan(fitted(-2, -2.5, noise=0.4, pool=True), COSTS, rows, limits)["price"].to_list() == [2, 2, 2]


def test_a_row_without_a_time_shares_the_price_of_the_next_period():
    rows = priced(2.0, 2.0).with_columns(product=1, week=pl.Series([80, None]))
    assert fr.plan(fitted(-1.5, -3), COSTS, rows, fr.Limits(same_price="product"))["price"].n_unique() == 1


def test_a_family_that_kept_prices_part_is_flagged():
    rows = priced(2.0, 2.1, 2.2, 2.3).with_columns(product=pl.Series([1, 1, 1, 2]), kept=pl.col("store") != 2)
    model = fitted(-2, -2, -2, -2)
    plan = fr.plan(model, COSTS, rows, fr.Limits(same_price="product", keep_price="kept"))
    assert ["price_not_shared" in own for own in flags(plan)] == [True, True, True, False]
    assert not any(flags(fr.plan(model, COSTS, rows, fr.Limits(same_price="product", keep_price=True))))


@pytest.mark.parametrize("prices", [[0.99, 1.3, 1.5, 1.79] * 20, [1.4] * 40], ids=["an old offer", "one price"])
@pytest.mark.parametrize("method", ["auto", "glr"])
def test_an_ending_does_not_send_a_price_below_its_cost(prices, method):
    plan = fr.plan(
        fitted(-2, prices=prices, method=method), fr.LostSales(cost=1.04), None, fr.Limits(price_ending=0.99)
    )
    assert plan["price"][0] == 1.99


def test_nor_do_price_points_or_a_cheaper_store():
    points = fr.plan(fitted(-2, prices=[3.65] * 40), fr.LostSales(cost=3.1), None, fr.Limits(price_points=[2.99, 4.49]))
    assert points["price"][0] == 4.49
    rows = priced(2.0, 4.0).with_columns(product=1, cost=pl.Series([1.0, 2.5]))
    for cost, limits in ((2.5, {"max_change": 1}), (3.5, {})):
        rows = rows.with_columns(cost=pl.Series([1.0, cost]))
        shared = fr.plan(fitted(1, 1), fr.LostSales(cost="cost"), rows, fr.Limits(same_price="product", **limits))
        assert shared["price"].to_list() == [4, 4]


def test_a_store_that_its_family_prices_below_its_own_cost_is_flagged():
    rows = priced(2.0, 2.0).with_columns(product=1, cost=pl.Series([0.5, 2.3]))
    plan = fr.plan(fitted(-4, -4), fr.LostSales(cost="cost"), rows, fr.Limits(same_price="product"))
    assert plan["price"][1] < 2.3
    assert ["cost_above_price" in own for own in flags(plan)] == [False, True]


def test_a_cent_beyond_the_history_is_nearer_than_a_whole_step_within_it():
    plan = fr.plan(fitted(-1.3, prices=[3.99, 4.49, 4.99] * 20), fr.LostSales(cost=3), None, fr.Limits(price_step=0.25))
    assert plan["price"][0] == 5


def test_a_price_that_is_kept_above_the_history_is_judged_by_itself():
    plan = fr.plan(fitted(-1), fr.LostSales(cost=2.5), priced(3.0))
    assert plan["price"][0] == 3
    assert "cost_above_price" not in flags(plan)[0]
    assert "The best would be" not in plan["note"][0]


def test_a_fine_step_stays_within_the_history():
    plan = fr.plan(fitted(-0.5, prices=[1.8, 2.1, 2.48] * 20), COSTS, None, fr.Limits(price_step=0.05))
    assert plan["price"][0] == 2.45


def test_single_precision_prices_meet_the_limits_that_they_were_meant_to():
    rows = priced(1.95).with_columns(step=0.05, ending=0.95).cast({pl.Float64: pl.Float32})
    plan = fr.plan(fitted(-2), COSTS, rows, fr.Limits(price_step="step", price_ending="ending"))
    assert plan.select("current_price", "price", "expected_gain").row(0) == (1.95, 1.95, 0)


def test_a_suggested_test_keeps_to_the_limits():
    steady = fitted(-2, prices=[2] * 40)
    assert "in turn with 2.50." in fr.plan(steady, COSTS, None, fr.Limits(min_margin=0.6))["note"][0]
    assert "no small test" in fr.plan(steady, COSTS, None, fr.Limits(max_change=0.005))["note"][0]


def test_offers_that_recur_are_ordinary_and_a_mistyped_current_price_is_named():
    assert "isolated_price" not in flags(fr.plan(fitted(-3, prices=([2] * 25 + [1]) * 3 + [2]), COSTS))[0]
    plan = fr.plan(fitted(0, prices=[2] * 40 + [20]), COSTS)
    assert "The current price is as far out" in plan["note"][0]
    assert "price_never_changed" not in flags(plan)[0]


@pytest.mark.parametrize(
    ("limits", "message"), [({"max_change": 10}, "0.1 for 10%"), ({"price_ending": 99}, "give 0.99")], ids=str
)
def test_percents_and_cents_are_not_taken_for_shares_and_prices(limits, message):
    with pytest.raises(ValueError, match=message):
        fr.plan(fitted(-2), COSTS, None, fr.Limits(**limits))


def test_each_price_is_shown_with_the_decimals_that_it_needs():
    assert formatted(pl.Series("price", [1.485, 0.003, 12.5, 3.14159, None])) == ["1.485", "0.003", "12.50", "3.14", ""]


def test_a_foreign_model_names_what_is_wrong_with_its_current_price():
    market, limits = fr.markets.MARKETS["normal"], fr.Limits(max_change=0.05)
    assert "a current price" in fr.plan(market, fr.markets.COSTS, priced(3.0, None), limits)["note"][1]
    with pytest.raises(ValueError, match='"price" has text'):
        fr.plan(market, fr.markets.COSTS, priced("dear"), limits)
