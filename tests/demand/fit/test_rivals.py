"""What a model learns of groups that compete, against the simulated truth."""

import pickle

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fractile as fr
from categories import COSTS, category, fitted, model

SHOP = category()


def diversions(fit, shop):
    table, found = fit.cross_effects(), np.zeros((*shop.usual.shape, len(shop.nests)))
    found[table["store"], table["brand"], table["brand_rival"]] = table["diversion"]
    return found


def means(fit, rows):
    return fit.predict(rows)["mean"].to_numpy()


@pytest.mark.parametrize("nests", [(0, 0), (0, 0, 0, 0), (0, 0, 1, 1, 2, 2), (0, 0, 0, 1)])
def test_diversions_are_those_of_the_true_nests(nests):
    shop = category(nests)
    np.testing.assert_allclose(diversions(fitted(nests), shop), shop.diversions(), atol=0.06)


@pytest.mark.parametrize(
    "options", [{}, {"baseline": "fixed"}, {"method": "glr"}, {"spread": "price"}, {"pool": True}, {"pool": False}]
)
def test_every_kind_of_fit_forecasts_a_rise_of_all_prices(options):
    prices = 1.15 * SHOP.usual
    found = means(fitted(**options), SHOP.upcoming.with_columns(price=prices.ravel()))
    assert found.sum() == pytest.approx(SHOP.demand(prices).sum(), rel=0.07)


def test_fifty_rivals_and_two_years_are_enough():
    shop = category((0,) * 50, 1, 0.6, 104)
    total = diversions(model().fit(shop.history), shop).sum(axis=2)
    assert total.mean() == pytest.approx(shop.diversions().sum(axis=2).mean(), abs=0.1)


def test_groups_without_real_rivals_lose_nothing():
    shop = category((0, 0, 0, 0), 6, 0.0)
    together, alone = (model(compete_within=within).fit(shop.history) for within in ("store", None))
    assert together.cross_effects()["diversion"].max() < 0.02
    np.testing.assert_allclose(*(fr.plan(one, COSTS)["price"] for one in (together, alone)), rtol=0.02)


def test_the_table_agrees_with_the_models_own_predictions():
    fit, raised = fitted(), SHOP.upcoming.with_columns(price=pl.col("price") * (1 + 1e-4 * (pl.col("brand") == 1)))
    before = means(fit, SHOP.upcoming).reshape(2, 3)
    change = means(fit, raised).reshape(2, 3) - before
    table = fit.cross_effects().filter(brand=1)
    assert table.columns == [
        "store",
        "brand",
        "store_rival",
        "brand_rival",
        "elasticity",
        "elasticity_error",
        "diversion",
    ]
    np.testing.assert_allclose(table["elasticity"], (change / before)[:, [0, 2]].ravel() / 1e-4, rtol=0.03)
    np.testing.assert_allclose(table["diversion"], (change[:, [0, 2]] / -change[:, [1]]).ravel(), rtol=0.03)


def test_the_errors_are_about_the_size_of_the_misses():
    shop = category((0, 0, 0, 0), 20, 0.5, 104, 1, 0.25)
    table, shares = model().fit(shop.history).cross_effects(), shop.sizes / shop.sizes.sum(axis=1, keepdims=True)
    scores = (table["elasticity"] - 3 * 0.5 * shares[table["store"], table["brand"]]) / table["elasticity_error"]
    assert (scores.abs() < 3).mean() > 0.9
    assert scores.abs().median() > 0.15


@pytest.mark.parametrize("rivalry", [-0.4, 1.4])
def test_diversion_stays_from_zero_to_one_whatever_the_sales_show(rivalry):
    table = fitted((0, 0, 0), 2, rivalry).cross_effects()
    assert table["diversion"].min() >= 0
    assert table.group_by("store", "brand").agg(pl.sum("diversion"))["diversion"].max() <= 1 + 1e-9


def test_a_promotion_takes_sales_from_rivals_and_the_weather_does_not():
    warmth = np.random.default_rng(0).normal(size=150)[SHOP.history["week"]]
    history = SHOP.history.with_columns(warmth=warmth, units=pl.col("units") * np.exp(0.2 * warmth))
    fit, rows = model(drivers=["promotion", "warmth"]).fit(history), SHOP.upcoming.with_columns(warmth=0.0)
    plain = fr.what_if(fit, COSTS, rows)["expected_demand"].to_numpy()
    promoted = fr.what_if(fit, COSTS, rows.with_columns(promotion=pl.col("brand") == 0))["expected_demand"]
    truth = SHOP.demand(SHOP.usual * [0.9, 1, 1]) / SHOP.sizes
    np.testing.assert_allclose(promoted / plain, truth.ravel(), rtol=0.03)
    assert means(fit, rows.with_columns(warmth=pl.col("brand") == 0))[1] == pytest.approx(plain[1])


def test_a_rival_without_a_row_keeps_its_latest_price():
    fit = model().fit(SHOP.history.filter(pl.col("week") < 149))
    latest = SHOP.history.filter(week=148).drop("week", "units")
    np.testing.assert_allclose(means(fit, latest.filter(brand=1)), means(fit, latest)[1::3])
    fit.update(SHOP.history)
    np.testing.assert_allclose(means(fit, SHOP.upcoming.filter(brand=1)), means(fit, SHOP.upcoming)[1::3])
    assert means(fit, SHOP.upcoming).sum() == pytest.approx(SHOP.sizes.sum(), rel=0.05)


def test_several_prices_of_one_group_all_face_the_rivals_row():
    rows = pl.DataFrame({"store": 0, "brand": [0, 0, 1], "price": [3.0, 3.5, 2.0], "promotion": 0})
    np.testing.assert_allclose(means(fitted(), rows)[:2], [means(fitted(), rows[[k, 2]])[0] for k in (0, 1)])


def test_rivals_may_be_launched_dropped_or_missing():
    shop, week, brand = category((0,) * 5), pl.col("week"), pl.col("brand")
    is_kept = pl.Series(np.random.default_rng(0).random(len(shop.history)) > 0.08) | (shop.history["week"] == 149)
    fit = model().fit(shop.history.filter(is_kept, (brand != 3) | (week > 60), (brand != 4) | (week < 100)))
    found = diversions(fit, shop)
    assert not found[:, 4].any()
    assert not found[:, :, 4].any()
    np.testing.assert_allclose(found[:, :4, :4], shop.diversions()[:, :4, :4], atol=0.09)
    plan = fr.plan(fit, COSTS)
    assert plan.filter(brand=4)["flags"].to_list() == ["inactive"] * 2
    assert plan.filter(brand != 4)["gain_probability"].min() > 0.9


def test_the_sets_column_need_not_name_the_group():
    history = SHOP.history.with_columns(item=3 * pl.col("store") + pl.col("brand"))
    fit, rows = model(by="item").fit(history), history.filter(week=149).select("item", "price", "promotion")
    np.testing.assert_allclose(means(fit, rows), means(fitted(), SHOP.upcoming), rtol=0.02)
    assert fit.cross_effects().select("item", "item_rival").rows()[-2:] == [(5, 3), (5, 4)]


def test_the_backtest_orders_better_for_knowing_the_rivals_prices():
    profits = [
        fr.backtest(model(compete_within=one), SHOP.history, COSTS).summary["profit"][0] for one in ("store", None)
    ]
    assert profits[0] > 1.01 * profits[1]


def test_a_saved_or_pickled_model_keeps_its_rivals(tmp_path):
    fitted().save(tmp_path / "model")
    for again in (fr.DemandModel.load(tmp_path / "model"), pickle.loads(pickle.dumps(fitted()))):
        assert repr(again) == repr(fitted())
        assert_frame_equal(again.cross_effects(), fitted().cross_effects())
        assert_frame_equal(fr.plan(again, COSTS), fr.plan(fitted(), COSTS))
    assert "compete_within=True" in repr(pickle.loads(pickle.dumps(model(compete_within=True))))


def test_sets_of_one_group_are_named_and_planned_alone():
    with pytest.warns(UserWarning, match="only one group, so nothing competes"):
        fit = model(compete_within=["store", "brand"]).fit(SHOP.history)
    assert fit.cross_effects().is_empty()
    assert_frame_equal(fr.plan(fit, COSTS), fr.plan(fitted(compete_within=None), COSTS))
    with pytest.warns(UserWarning, match='Planned without rivals: 1 group .* "1 0"'):
        model().fit(SHOP.history.filter((pl.col("store") == 0) | (pl.col("brand") == 0)))


def test_what_cannot_compete_is_refused():
    with pytest.raises(ValueError, match="compete_within needs by="):
        model(by=None)
    with pytest.raises(ValueError, match="compete_within needs a time column"):
        model(time=None)
    with pytest.raises(ValueError, match="This model has no rivals"):
        fitted(compete_within=None).cross_effects()
    with pytest.raises(ValueError, match='"0" has 1,001 competing groups, and the limit is 1,000'):
        model().fit(category((0,) * 1001, 1, 0.0, 12).history)


def test_a_rival_that_is_off_the_shelf_no_longer_makes_its_last_offer():
    is_cleared, others = pl.col("brand") == 0, SHOP.upcoming.filter(pl.col("brand") != 0)
    offer = pl.when(is_cleared, week=148).then(0.65 * pl.col("price")).otherwise("price")
    history = SHOP.history.with_columns(price=offer)
    withdrawn = model().fit(history.filter(~is_cleared | (pl.col("week") < 149)))
    np.testing.assert_allclose(means(withdrawn, others), SHOP.sizes[:, 1:].ravel(), rtol=0.1)
    # Its next row is days away, as for a product that is sold only at weekends.
    resting = model().fit(history.filter(pl.col("week") < 149))
    rows = SHOP.upcoming.with_columns(week=149 + 5 * is_cleared)
    np.testing.assert_allclose(means(resting, rows).reshape(2, 3)[:, 1:], SHOP.sizes[:, 1:], rtol=0.1)
