"""Prices that are chosen together, against brute force over the model's own predictions."""

import itertools
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fractile as fr
from categories import COSTS, category, fitted

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHOP = category()
# A published method is planned by its best fit alone, which is what `what_if` values.
PLAIN = {"method": "glr", "form": "exponential"}
STEPS = np.array([0.8, 0.9, 1.0, 1.1, 1.2])


def with_points(rows, steps=STEPS):
    return rows.with_columns(points=pl.Series(np.outer(rows["price"], steps).round(2).tolist()))


def all_choices(rows):
    return np.array(list(itertools.product(*rows["points"].to_list())))


def profits(fit, rows, choices, limits=None, **options):
    """Value each choice of prices as a period of its own."""
    every = pl.concat([rows] * len(choices)).with_columns(new=choices.ravel())
    every = every.with_columns(week=1000 + np.arange(len(every)) // len(rows))
    found = fr.what_if(fit, COSTS, every, limits, price="new", **options)
    return found["worst_profit" if options else "expected_profit"].to_numpy().reshape(choices.shape).sum(axis=1)


def weights(fit, rows):
    return fit.predict(rows)["mean"].to_numpy()


def rises(fit, rows, plan, *keys):
    table = plan.with_columns(sales=weights(fit, rows), whole=0).group_by("whole", *keys)
    return table.agg(rise=pl.col("sales").dot("price") / pl.col("sales").dot("current_price") - 1)["rise"].to_numpy()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("brands", [2, 3])
@pytest.mark.parametrize("rise", [None, 0.0, 0.05])
def test_listed_prices_are_the_best_of_all_choices(brands, seed, rise):
    shop = ((0,) * brands, 1, 0.5, 150, seed)
    fit, rows = fitted(*shop, **PLAIN), with_points(category(*shop).upcoming)
    # With a least service, a deep cut counts in full towards the cap.
    choices, service = all_choices(rows), {"min_service": 0.3}
    plan = fr.plan(fit, COSTS, rows, fr.Limits(price_points="points", max_average_rise=rise, **service))
    if rise is not None:
        choices = choices[(choices - (1 + rise) * rows["price"].to_numpy()) @ weights(fit, rows) <= 1e-6]
    assert plan["expected_profit"].sum() == pytest.approx(profits(fit, rows, choices, fr.Limits(**service)).max())


@pytest.mark.parametrize("brands", [2, 3])
@pytest.mark.parametrize(
    ("limits", "options"), [({}, {}), ({"max_order": 110}, {}), ({"on_hand": 220}, {}), ({}, {"worst_share": 0.2})]
)
def test_free_prices_earn_as_much_as_any_on_a_fine_grid(brands, limits, options):
    shop = ((0,) * brands, 1, 0.35)
    rows = with_points(category(*shop).upcoming, np.linspace(0.8, 1.2, 41 if brands == 2 else 15))
    rows = rows.with_columns(low=pl.col("points").list.min(), high=pl.col("points").list.max())
    fit = fitted(*shop, **PLAIN)
    plan = fr.plan(fit, COSTS, rows, fr.Limits(min_price="low", max_price="high", **limits), **options)
    best = profits(fit, rows, all_choices(rows), fr.Limits(**limits), **options).max()
    assert plan["worst_profit" if options else "expected_profit"].sum() >= best * (1 - 2e-4)


@pytest.mark.parametrize("rise", [None, 0.0])
def test_a_price_that_stores_share_is_the_best_for_all_their_sets(rise):
    fit, rows = fitted(**PLAIN), with_points(SHOP.upcoming)
    limits = {"price_points": "points", "same_price": "brand", "max_average_rise": rise}
    plan, choices = fr.plan(fit, COSTS, rows, fr.Limits(**limits)), np.tile(all_choices(rows[:3]), 2)
    if rise is not None:
        excess = (choices - rows["price"].to_numpy()) * weights(fit, rows)
        choices = choices[np.all(excess.reshape(-1, 2, 3).sum(axis=2) <= 1e-6, axis=1)]
    assert plan["price"].to_list() == choices[profits(fit, rows, choices).argmax()].tolist()


def test_rivals_that_share_a_price_move_as_one():
    fit, rows = fitted(**PLAIN), SHOP.upcoming.filter(store=0).with_columns(line=pl.col("brand") // 2)
    points = [2.5, 3.0, 3.5, 4.0, 4.5]
    plan = fr.plan(fit, COSTS, rows, fr.Limits(price_points=points, same_price="line"))
    choices = np.array(list(itertools.product(points, points)))[:, [0, 0, 1]]
    assert plan["price"].to_list() == choices[profits(fit, rows, choices).argmax()].tolist()


def test_a_budget_is_spent_on_the_best_prices_for_it():
    shop = ((0, 0), 1, 0.35)
    fit, rows = fitted(*shop, **PLAIN), with_points(category(*shop).upcoming, np.linspace(0.8, 1.2, 9))
    free = fr.plan(fit, COSTS, rows, fr.Limits(price_points="points"))
    limit = {"budget": 0.8 * (free["order"] * rows["cost"]).sum()}
    plan = fr.plan(fit, COSTS, rows, fr.Limits(price_points="points", **limit))
    best = profits(fit, rows, all_choices(rows), fr.Limits(limit_by="week", **limit)).max()
    assert (plan["order"] * rows["cost"]).sum() <= limit["budget"] * (1 + 1e-9)
    assert plan["expected_profit"].sum() >= 0.995 * best
    assert (plan["price"] > free["price"]).any()
    assert plan["profit_gap"].is_null().all()


def test_a_surplus_is_cleared_over_the_whole_season():
    shop = ((0, 0), 1, 0.35)
    fit, costs = fitted(*shop, **PLAIN), fr.LostSales(cost="cost", holding_cost=0.01)
    rows = category(*shop).upcoming.with_columns(stock=pl.Series([900.0, 0.0]))
    plan = fr.plan(fit, costs, rows, fr.Limits(max_change=0.25, on_hand="stock"), periods=4)
    tried = [
        fr.what_if(
            fit,
            costs,
            rows.with_columns(new=pl.col("price") * pl.Series(one)),
            fr.Limits(on_hand="stock"),
            "new",
            periods=4,
        )
        for one in itertools.product(np.linspace(0.75, 1.25, 6), repeat=2)
    ]
    assert plan["expected_profit"].sum() >= 0.995 * max(one["expected_profit"].sum() for one in tried)
    assert plan["price"][:4].max() < rows["price"][0]


def test_the_default_plan_earns_what_it_promises_where_pricing_alone_earns_less():
    shop = category((0,) * 4, 8)

    def margin(prices):
        return np.sum((prices.to_numpy() - shop.upcoming["cost"].to_numpy()) * shop.demand(prices.to_numpy()).ravel())

    together, alone = (fr.plan(fitted((0,) * 4, 8, compete_within=one), COSTS) for one in ("store", None))
    kept = margin(together["current_price"])
    assert margin(together["price"]) > 1.1 * max(kept, margin(alone["price"]))
    assert together["expected_gain"].sum() == pytest.approx(margin(together["price"]) - kept, rel=0.2)
    assert (together.group_by("store").agg(pl.n_unique("gain_probability"))["gain_probability"] == 1).all()


@pytest.mark.parametrize("supply", [None, fr.Supply(lead_time=1, shelf_life=3)])
def test_a_plan_is_what_its_prices_give(supply):
    rows, limits = SHOP.upcoming.with_columns(stock=200.0), fr.Limits(on_hand="stock")
    plan = fr.plan(fitted(), COSTS, rows, limits, supply=supply)
    assert (plan["price"] != plan["current_price"]).all()
    np.testing.assert_allclose(plan["expected_demand"], weights(fitted(), rows.with_columns(plan["price"])))
    if supply is None:
        again = fr.what_if(fitted(), COSTS, rows.with_columns(new=plan["price"]), limits, price="new")
        names = ["order", "expected_profit", "expected_gain", "gain_probability"]
        assert_frame_equal(again.select(names), plan.select(names), rel_tol=1e-3)


def test_with_a_supply_the_prices_are_still_the_sets():
    rows, supply = SHOP.upcoming.with_columns(stock=150.0), fr.Supply(lead_time=1, shelf_life=4)
    together, alone = (
        fr.plan(fitted(compete_within=one), COSTS, rows, fr.Limits(on_hand="stock"), supply=supply, periods=2)
        for one in ("store", None)
    )
    assert together["price"][1::2].mean() > 1.1 * alone["price"][1::2].mean()
    assert together["price"][1::2].mean() == pytest.approx(fr.plan(fitted(), COSTS)["price"].mean(), rel=0.03)


def test_one_price_changes_its_rivals_gains_too():
    found = fr.what_if(fitted(), COSTS, SHOP.upcoming, price="price * (1 - 0.2 * (brand = 0) * (store = 0))")
    assert (found["expected_gain"][1:3] < 0).all()
    assert found["expected_gain"][3:].to_list() == [0] * 3
    assert found["gain_probability"].is_null().to_list() == [False] * 3 + [True] * 3


def test_a_set_whose_gain_is_unsure_keeps_all_its_prices():
    fit, limits = fitted((0, 0, 0), 2, 0.3, 25, 0, 0.4), fr.Limits(min_confidence=0)
    chances = fr.plan(fit, COSTS, limits=limits)["gain_probability"]
    plan = fr.plan(fit, COSTS, limits=fr.Limits(min_confidence=(chances.min() + chances.max()) / 2))
    is_kept = (plan["price"] == plan["current_price"]).to_numpy().reshape(2, 3).all(axis=1)
    assert is_kept.tolist() == (chances[::3] == chances.min()).to_list()


def test_a_kept_rival_counts_and_an_absent_one_is_named():
    rows = SHOP.upcoming.with_columns(kept=pl.col("brand") > 0)
    with warnings.catch_warnings(action="error"):
        counted = fr.plan(fitted(), COSTS, rows, fr.Limits(keep_price="kept")).filter(brand=0)
    with pytest.warns(UserWarning, match="2 of the planned rows have a rival with no row"):
        uncounted = fr.plan(fitted(), COSTS, rows.filter(brand=0))
    assert (counted["price"] > uncounted["price"]).all()


@pytest.mark.parametrize(
    ("limits", "options"),
    [
        ({}, {}),
        ({"price_ending": 0.09, "price_step": 0.1, "pack_size": 12}, {}),
        ({"budget": 1500}, {}),
        ({"same_price": "brand", "min_order_value": 1500}, {}),
        ({"on_hand": 200}, {"supply": fr.Supply(lead_time=1, shelf_life=3)}),
        ({"on_hand": 20}, {"supply": fr.Supply(lead_time=2, shelf_life=5)}),
    ],
)
@pytest.mark.parametrize("within", ["store", None])
def test_the_mean_price_rises_no_more_than_allowed(within, limits, options):
    fit, rows = fitted(compete_within=within), SHOP.upcoming.with_columns(cost=1.4 * pl.col("cost"))
    free, plan = (
        fr.plan(fit, COSTS, rows, fr.Limits(max_average_rise=one, **limits), **options) for one in (None, 0.01)
    )
    keys = [within] if within else []
    assert rises(fit, rows, free, *keys).min() > 0.01
    assert rises(fit, rows, plan, *keys).max() <= 0.01 + 1e-9
    assert rises(fit, rows, plan, *keys).max() > -0.01
    assert not plan["flags"].str.contains("average_rise").any()


def test_without_rivals_the_cap_is_shared_as_brute_force_would():
    fit, rows = fitted(compete_within=None, **PLAIN), with_points(SHOP.upcoming.with_columns(cost=1.3 * pl.col("cost")))
    limits = {"min_price": "0.8 * price", "max_price": "1.2 * price", "max_average_rise": 0, "min_service": 0.3}
    plan = fr.plan(fit, COSTS, rows, fr.Limits(limit_by="store", **limits))
    assert np.abs(rises(fit, rows, plan, "store")).max() < 1e-3
    own = with_points(rows[:3], np.linspace(0.8, 1.2, 17))
    choices = all_choices(own)
    choices = choices[(choices - own["price"].to_numpy()) @ weights(fit, own) <= 1e-6]
    assert (
        plan["expected_profit"][:3].sum() >= (1 - 1e-4) * profits(fit, own, choices, fr.Limits(min_service=0.3)).max()
    )


def test_a_cap_that_does_not_bind_changes_nothing():
    fit = fitted(compete_within=None)
    assert_frame_equal(fr.plan(fit, COSTS, limits=fr.Limits(max_average_rise=0.5)), fr.plan(fit, COSTS))


def test_a_cut_that_would_not_be_stocked_pays_for_no_rise():
    rows = SHOP.upcoming.with_columns(cost=pl.col("price") * pl.when(brand=0).then(0.93).otherwise(0.75))
    plan = fr.plan(fitted(), COSTS, rows, fr.Limits(max_average_rise=0, min_confidence=0))
    assert (plan["price"] > rows["cost"]).all()
    assert (plan["order"] > 0).all()


def test_a_negative_cap_overrules_the_confidence_and_an_impossible_one_is_flagged():
    plan = fr.plan(fitted(), COSTS, SHOP.upcoming, fr.Limits(max_average_rise=-0.05))
    np.testing.assert_allclose(rises(fitted(), SHOP.upcoming, plan, "store"), -0.05, atol=2e-3)
    plan = fr.plan(fitted(), COSTS, SHOP.upcoming, fr.Limits(max_average_rise=-0.05, max_change=0.02))
    assert plan["flags"].str.contains("average_rise_exceeded").all()
    assert plan["price"].to_list() == plan["current_price"].to_list()
    with pytest.raises(ValueError, match=r"max_average_rise is a share .* but it is 2"):
        fr.plan(fitted(), COSTS, limits=fr.Limits(max_average_rise=2))


def test_workers_and_the_order_of_the_rows_change_nothing():
    plan, rows = fr.plan(fitted(), COSTS, SHOP.upcoming), SHOP.upcoming.sort("brand")
    with ThreadPoolExecutor(2) as executor:
        assert_frame_equal(fr.plan(fitted(), COSTS, rows, executor=executor).sort("store", "brand"), plan)


def test_intervals_are_of_the_joint_prices():
    plan = fr.bootstrap_plan(fitted(), SHOP.history, COSTS, limits=fr.Limits(max_average_rise=0.05), resamples=10)
    assert ((plan["price_low"] - 0.1 <= plan["price"]) & (plan["price"] <= plan["price_high"] + 0.1)).all()
    assert (plan["price_low"] < plan["price_high"]).all()


def test_the_profit_chart_peaks_at_the_planned_price():
    fit = fitted((0, 0, 0), 2, 0.2)
    plan = fr.plan(fit, COSTS)
    curve = next(one for one in fr.charts.profit(fit, COSTS, plan=plan).data if one.meta[1] == "profits")
    assert curve.x[np.argmax(curve.y)] == pytest.approx(plan["price"][0], rel=0.025)


def test_a_budget_that_needs_higher_prices_than_the_cap_allows_is_refused():
    limits = {"budget": 1150, "min_service": 0.3}
    assert (fr.plan(fitted(), COSTS, limits=fr.Limits(**limits))["order"] * SHOP.upcoming["cost"]).sum() <= 1150
    with pytest.raises(ValueError, match=r"The budget of 1,150 is .* too small"):
        fr.plan(fitted(), COSTS, limits=fr.Limits(max_average_rise=0, **limits))


@pytest.mark.parametrize("within", ["store", None])
@pytest.mark.parametrize("lead_time", [0, 1])
def test_the_price_of_an_empty_shelf_stays_and_pays_for_no_rise(within, lead_time):
    is_empty = pl.col("brand") == 1
    rows = SHOP.upcoming.with_columns(cost=0.8 * pl.col("price"), most=pl.when(is_empty).then(0), stock=400 * ~is_empty)
    fit, limits = fitted(compete_within=within), fr.Limits(max_average_rise=0, max_order="most", min_confidence=0)
    if lead_time:
        limits = fr.Limits(max_average_rise=0, on_hand="stock", min_confidence=0)
    costs = fr.LostSales(cost="cost", holding_cost=0.02) if lead_time else COSTS
    plan = fr.plan(fit, costs, rows, limits, supply=fr.Supply(lead_time=1) if lead_time else None)
    assert plan.filter(is_empty)["price"].to_list() == rows.filter(is_empty)["price"].to_list()
    assert (plan["price"] - rows["price"]).to_numpy() @ fit.predict(rows)["mean"].to_numpy() < 1e-3
