import itertools

import numpy as np
import polars as pl
import pytest
from scipy import optimize

import fractile as fr
from fractile.markets import COSTS, LIMITS, MARKETS
from histories import flags, market_model, model, shop

METHODS = ["auto", "glr", "mqr", "sqr", "shortfall"]
SPREAD = ["price", "price * price"]
MIXES = list(itertools.product(["glr", "mqr", "sqr"], ["glr", "qr"], ["glr", "mqr", "sqr"]))


def regret(name, history, **options):
    plan = fr.plan(market_model(**options).fit(history), COSTS, limits=LIMITS)
    return MARKETS[name].regret(plan["price"], plan["order"]).mean()


def many(name, rows, count):
    return pl.concat(MARKETS[name].sample(rows, seed=k).with_columns(group=pl.lit(k)) for k in range(count))


@pytest.mark.parametrize("method", METHODS)
def test_every_method_recovers_a_multiplicative_truth(method):
    fitted = model(method=method).fit(shop(weeks=1500, stores=1))
    row = fitted.predict({"store": [1], "price": [2.0], "promotion": [1]}, level=0.8).row(0, named=True)
    assert (row["mean"], row["quantile"], row["superquantile"]) == pytest.approx((150, 173.98, 195.4), rel=0.025)
    assert fitted.summary()["form"].to_list() == ["multiplicative"]
    assert fitted.summary()["elasticity"][0] == pytest.approx(-2, abs=0.05)


@pytest.mark.parametrize(("mean", "quantile", "superquantile"), MIXES)
def test_every_mix_plans_well(mean, quantile, superquantile):
    mix = fr.Mix(mean=mean, quantile=quantile, superquantile=superquantile)
    assert regret("normal", MARKETS["normal"].sample(1500), method=mix, form="additive", spread=SPREAD) < 0.002


@pytest.mark.parametrize(
    ("method", "kind"),
    [
        ("sqr", fr.SuperquantileRegressor),
        ("mqr", fr.MixedQuantileRegressor),
        ("shortfall", fr.ShortfallRegressor),
    ],
)
def test_a_named_method_is_its_estimator_on_the_terms(method, kind):
    history = MARKETS["g2"].sample(1001)
    x = history.select("price", square=pl.col("price") ** 2)
    predicted = (
        market_model(method=method, form="additive", spread=SPREAD).fit(history).predict(history[:20], level=0.8)
    )
    for column, estimator in (("quantile", fr.QuantileRegressor), ("superquantile", kind)):
        expected = estimator(level=0.8).fit(x, history["demand"]).predict(x[:20])
        assert predicted[column].to_numpy() == pytest.approx(expected, rel=1e-4)


def test_interpolating_between_levels_loses_nothing_that_matters():
    market, history = MARKETS["lognormal"], MARKETS["lognormal"].sample(1500)
    fitted = market_model(method="sqr", form="additive").fit(history)
    x, y = history.select("price").to_numpy(), history["demand"]

    def loss(price):
        tail = fr.SuperquantileRegressor(level=price / (price + 0.5)).fit(x, y).predict([[price]])[0]
        return 0.5 * tail - (price - 0.5) * fitted.predict({"price": [price]})["mean"][0]

    exact = optimize.minimize_scalar(loss, bounds=(1.5, 4))
    plan = fr.plan(fitted, COSTS, limits=LIMITS)
    assert plan["expected_profit"][0] == pytest.approx(-exact.fun, rel=1e-3)
    assert market.regret(plan["price"])[0] == pytest.approx(market.regret(exact.x), abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_nothing_crosses_even_far_outside_the_history(method):
    fitted = model(method=method, form="additive", spread=SPREAD).fit(shop(weeks=25))
    rows = pl.DataFrame({"store": 1, "price": np.linspace(0.2, 12, 40), "promotion": 1})
    paths = np.array([fitted.predict(rows, level=a)[:, -3:].to_numpy() for a in np.linspace(0.01, 0.99, 15)])
    assert np.diff(paths, axis=0).min() >= -1e-9
    assert np.all(paths[..., 2] >= paths[..., :2].max(axis=2))
    assert paths.min() >= 0


def test_the_default_leaves_one_noise_distribution_only_when_the_data_say_so():
    chosen = {
        name: market_model().fit(MARKETS[name].sample(3000)).summary().row(0, named=True) for name in ("normal", "g2")
    }
    assert (chosen["normal"]["form"], chosen["normal"]["method"]) == ("additive", "location-scale")
    assert chosen["g2"]["level_specific"] > 0.9


def test_the_default_beats_squared_residuals_under_heavy_tails():
    history, options = many("lognormal", 250, 60), {"by": "group", "form": "additive", "spread": SPREAD}
    assert regret("lognormal", history, **options) < 0.6 * regret("lognormal", history, method="glr", **options)


@pytest.mark.parametrize("method", ["auto", "sqr"])
def test_sold_out_rows_count_as_lower_bounds(method):
    history = many("normal", 1000, 4).with_columns(out=pl.col("demand") > 215 - 36 * pl.col("price"))
    history = history.with_columns(pl.min_horizontal("demand", 215 - 36 * pl.col("price")))
    options = {"by": "group", "method": method}
    naive = market_model(**options).fit(history).predict({"group": [0], "price": [3.0]})
    aware = market_model(sold_out="out", **options).fit(history)
    assert abs(aware.predict({"group": [0], "price": [3.0]})["mean"][0] - 95) < 2 < 95 - naive["mean"][0]
    assert all("often_sold_out" in codes for codes in flags(fr.plan(aware, fr.LostSales(cost=1, goodwill=20))))


@pytest.mark.parametrize("method", ["auto", "glr", "sqr"])
def test_pooling_lends_short_histories_their_price_response(method):
    history = shop(weeks=12, stores=40)
    errors = [
        (model(pool=pool, method=method).fit(history).summary()["elasticity"] + 2).abs().mean()
        for pool in (False, True)
    ]
    assert errors[1] < 0.5 * errors[0]


def test_pooling_leaves_a_long_history_its_own_price_response():
    history = shop(weeks=400, stores=6)
    history = history.with_columns(pl.col("units") * pl.when(pl.col("store") == 1).then(pl.col("price")).otherwise(1))
    assert model(pool=True).fit(history).summary()["elasticity"][:2].to_list() == pytest.approx([-1, -2], abs=0.12)


def test_a_new_group_is_planned_from_its_pool_with_a_note():
    history = shop(stores=4).with_columns(region=pl.col("store") > 2)
    upcoming = pl.DataFrame({"store": [9, 9, 3, 4], "region": [False, True, True, True], "promotion": 0})
    plan = fr.plan(model(pool="region").fit(history), fr.LostSales(cost=1.25), upcoming, fr.Limits(price_points=[2.5]))
    assert plan["expected_demand"].to_list() == pytest.approx([96, 224, 192, 256], rel=0.06)
    assert ["new_group" in codes for codes in flags(plan)] == [True, True, False, False]


def with_idle_drivers(history):
    idle = np.random.default_rng(1).normal(size=(len(history), 12))
    return history.hstack(pl.DataFrame(idle)), ["promotion", *pl.DataFrame(idle).columns]


@pytest.mark.parametrize("options", [{"l1": 50.0}, {"max_features": 1}])
@pytest.mark.parametrize("kind", [{}, {"method": "sqr"}, {"time": "week"}], ids=str)
def test_price_is_never_dropped(options, kind):
    history, drivers = with_idle_drivers(shop(stores=1))
    assert model(drivers=drivers, **kind, **options).fit(history).summary()["terms"].to_list() == ["price"]


@pytest.mark.parametrize("options", [{"l1": 0.08}, {"max_features": 2}], ids=str)
@pytest.mark.parametrize("time", [None, "week"])
def test_a_lasso_or_best_subset_keeps_the_real_driver(options, time):
    history, drivers = with_idle_drivers(shop(stores=1))
    fitted = model(drivers=drivers, time=time, **options).fit(history)
    assert fitted.summary()["terms"].to_list() == ["price, promotion"]


def test_around_a_moving_level_a_ridge_of_one_halves_a_drivers_effect():
    fitted = model(l2=1.0, time="week", form="multiplicative").fit(shop(weeks=600, stores=1))
    usual, promoted = fitted.predict({"store": [1, 1], "price": [2.0, 2.0], "promotion": [0, 1]})["mean"]
    assert promoted / usual == pytest.approx(1.5**0.5, rel=0.04)


@pytest.mark.parametrize("time", [None, "week"])
@pytest.mark.sweep
def test_cross_validation_picks_a_lasso_that_predicts_better_among_idle_drivers(time):
    history, drivers = with_idle_drivers(shop(weeks=30, stores=12))
    later = with_idle_drivers(shop(weeks=200, stores=12, seed=5))[0]
    truth = 400 * pl.col("store") / pl.col("price") ** 2 * 1.5 ** pl.col("promotion")
    plain, tuned = (model(drivers=drivers, l1=l1, time=time, pool=False).fit(history) for l1 in (0, "cv"))
    errors = [one.predict(later).select((pl.col("mean") / truth).log().abs().mean()).item() for one in (plain, tuned)]
    assert tuned.summary()["l1"][0] > 0
    assert errors[1] < 0.85 * errors[0]
