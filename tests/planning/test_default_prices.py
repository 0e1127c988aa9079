"""What the default method does with prices unasked: bounded moves, in whole cents, and none on noise."""

import numpy as np
import polars as pl
import pytest

import fractile as fr
from histories import flags

DEAR, CHEAP = fr.LostSales(cost=3.5), fr.LostSales(cost=0.1)
"""With an elasticity of 3, the best price is half as much again as the cost: above all prices seen, or below them."""
pytestmark = pytest.mark.filterwarnings("ignore:.*often changes")


def fitted(recent=(2.0,), elasticity=-3.0, noise=0.05, scale=1.0, **options):
    """Sixty weeks at prices from 0.50 to 5.00, and then 13 that repeat the `recent` ones."""
    rng = np.random.default_rng(0)
    prices = np.append(scale * rng.permutation(np.geomspace(0.5, 5, 60)).round(2), np.resize(recent, 13))
    units = 500 * (prices / scale / 2) ** elasticity * rng.lognormal(0, noise, len(prices))
    history = pl.DataFrame({"week": range(len(prices)), "price": prices, "units": units})
    options = {"time": "week", "form": "multiplicative"} | options
    return fr.DemandModel(demand="units", price="price", **options).fit(history)


def price(model, costs, current=None, **limits):
    return fr.plan(model, costs, None if current is None else {"price": [current]}, fr.Limits(**limits))["price"][0]


@pytest.mark.parametrize(
    ("costs", "current", "expected"),
    [
        (fr.LostSales(cost=1.9), 2.0, 2.5),
        (CHEAP, 2.0, 1.5),
        (fr.LostSales(cost=1.9), 1.4, 2.5),  # An offer can end.
        (fr.LostSales(cost=1.5), 0.9, 1.8),  # But not by more than doubling.
        (CHEAP, 3.0, 1.5),
        (DEAR, 3.0, 3.75),
    ],
)
def test_a_price_stays_within_a_quarter_of_the_current_or_the_median_price(costs, current, expected):
    assert price(fitted(), costs, current) == expected


def test_a_price_that_is_near_neither_is_not_allowed():
    model, costs = fitted(), fr.LostSales(cost=1.95)
    assert 2.5 < price(model, costs, 4.4, max_change=1) < 3.3
    assert price(model, costs, 4.4) in (2.5, 3.3)


@pytest.mark.parametrize(
    ("costs", "limits", "expected"),
    [
        (CHEAP, {"min_price": 1.1}, 1.1),
        (CHEAP, {"max_price": 4}, 1.5),
        (DEAR, {"max_price": 4}, 4),
        (CHEAP, {"max_change": 0.5}, 1),
        (DEAR, {"price_points": [1, 2, 4.5]}, 4.5),
        (DEAR, {"min_price": 3.6}, 3.6),
        (DEAR, {"min_margin": 0.125}, 4),
        (CHEAP, {"price_step": 3}, 3),
    ],
    ids=str,
)
def test_the_bounds_are_replaced_by_limits_or_give_way_as_little_as_they_must(costs, limits, expected):
    assert price(fitted(), costs, **limits) == expected


@pytest.mark.parametrize("limit", ["max_order", "capacity"])
def test_the_bounds_give_way_to_a_service_floor(limit):
    model = fitted()
    needed = model.predict({"price": [3.0]}, level=0.9)["quantile"][0]
    assert price(model, fr.LostSales(cost=1), min_service=0.9, **{limit: needed}) == pytest.approx(3, abs=0.02)


def test_a_published_method_has_no_such_defaults():
    best = price(fitted(method="glr"), DEAR)
    assert best > 4.5
    assert price(fitted(method="glr"), fr.LostSales(cost=1.234)) % 0.01 > 1e-6


@pytest.mark.parametrize(
    ("recent", "scale", "decimals"),
    [
        ([2.0, 1.99], 1, 2),
        (np.float32([2.01, 1.99]), 1, 2),
        (2 + np.arange(13) / 70, 1, 2),  # A till's means.
        (np.round(2 + np.arange(13) / 70, 4), 1, 2),
        ([1.999, 2.049], 1, 3),
        ([0.1176, 0.1176, 0.0672], 0.05, 4),
    ],
)
def test_a_new_price_is_in_whole_cents_unless_recent_prices_really_have_finer_digits(recent, scale, decimals):
    model = fitted(recent, scale=scale)
    new = np.array([price(model, fr.LostSales(cost=cost * scale), 1.9 * scale) for cost in (1.431, 1.473, 1.519)])
    assert np.array_equal(new, new.round(decimals))
    assert not np.array_equal(new, new.round(decimals - 1))


def test_a_price_that_stays_is_not_rounded_and_cents_give_way_to_limits():
    assert price(fitted(), fr.LostSales(cost=1.3), 1.98765, min_confidence=1) == 1.98765
    assert 2.123 <= price(fitted(), CHEAP, min_price=2.123, max_price=2.127) <= 2.127


def test_a_slight_move_is_made_only_if_no_confidence_is_asked():
    model, costs = fitted([20.0], scale=10, noise=1e-4), fr.LostSales(cost=13.37)
    assert 20 < price(model, costs, min_confidence=0) < 20.1
    assert price(model, costs) == 20


def test_an_effect_that_cannot_be_told_from_noise_moves_no_price():
    model, costs = fitted(elasticity=-0.1, noise=0.6, time=None), fr.LostSales(cost=1)
    plan = fr.plan(model, costs)
    assert "price_effect_unclear" in flags(plan)[0]
    assert (plan["price"][0], price(model, costs, min_confidence=0)) == (2, 2.5)
    assert price(model, costs, np.nan) == 2
    assert flags(fr.plan(model, costs, limits=fr.Limits(max_price=2))) == [{"price_effect_unclear"}]


def test_an_ending_below_the_step_is_added_to_each_multiple():
    model = fitted()
    new = {price(model, fr.LostSales(cost=cost), price_step=0.1, price_ending=0.09) for cost in (1.1, 1.3, 1.5)}
    assert [round(100 * one) % 10 for one in new] == [9, 9, 9]


@pytest.mark.parametrize("options", [{}, {"baseline": "fixed"}, {"spread": ["price"]}, {"l1": 0.01}], ids=str)
@pytest.mark.parametrize("drivers", [None, ["price^2"]])
def test_demand_never_rises_with_price_though_the_flag_says_that_it_did(tmp_path, drivers, options):
    fitted(elasticity=0.5, drivers=drivers, **options).save(tmp_path / "model")
    model = fr.DemandModel.load(tmp_path / "model")
    mean = model.predict({"price": np.geomspace(0.2, 12, 300)})["mean"].to_numpy()
    assert np.all(np.diff(mean) <= 1e-9 * mean[1:])
    assert 250 < mean[150] < 800
    assert "demand_rises_with_price" in flags(fr.plan(model, CHEAP))[0]


def test_a_curve_that_turns_upwards_is_followed_while_it_falls():
    prices = np.random.default_rng(0).uniform(1, 4, 200)
    history = {"price": prices, "units": 100 + 20 * (prices - 3) ** 2}
    model = fr.DemandModel(demand="units", price="price", drivers="price^2", form="additive").fit(history)
    mean = model.predict({"price": [1.0, 2.0, 3.5, 4.0]})["mean"].to_list()
    assert mean == pytest.approx([180, 120, 100, 100], rel=0.01)


@pytest.mark.parametrize("time", ["week", None])
def test_orders_keep_their_service_where_price_only_seemed_to_explain_demand(time):
    rng = np.random.default_rng(0)
    units = rng.normal(100, 20, 1000)
    history = {"week": range(1000), "price": 1 + units / 100 + rng.normal(0, 0.05, 1000), "units": units}
    model = fr.DemandModel(demand="units", price="price", time=time).fit(history)
    assert model.predict({"price": [2.0]}, level=0.9)["quantile"][0] == pytest.approx(100 + 1.28 * 20, rel=0.05)
