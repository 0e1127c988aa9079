"""A level that moves, on histories whose truth is known."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import fractile as fr
from histories import drifting, flags, model, shop

COSTS = fr.LostSales(cost=1)
WEEK = pl.col("week")


def moving(**options):
    return model(**{"time": "week", "drivers": None} | options)


def next_week(history, **options):
    """The last week's forecasts at level 0.8, from the weeks before it."""
    is_last = WEEK.eq(WEEK.max())
    return moving(**options).fit(history.filter(~is_last)).predict(history.filter(is_last))


def error(rows):
    return rows.select((pl.col("mean") / pl.col("truth")).log().abs().mean()).item()


@pytest.mark.parametrize("options", [{}, {"pool": False}, {"method": "sqr", "baseline": "moving"}], ids=str)
def test_the_forecast_follows_the_level(options):
    """With steps of 5% and noise of 11%, the best filter misses by 7% on average."""
    history = drifting(stores=40)
    assert error(next_week(history, **options)) < 0.1 < 0.14 < error(next_week(history, baseline="fixed"))


def test_drift_is_not_blamed_on_the_price():
    history = drifting()
    truth = -history.group_by("store", maintain_order=True).agg(pl.mean("price"))["price"] / 2
    found, fixed = (moving(baseline=baseline).fit(history).summary() for baseline in ("auto", "fixed"))
    assert abs((found["elasticity"] - truth).mean()) < 0.1 < 0.4 < (fixed["elasticity"] - truth).mean()
    assert (found["baseline"][0], fixed["baseline"][0], fixed["half_life"][0]) == ("moving", "fixed", None)


def test_the_summary_gives_the_level_and_an_error_that_covers():
    history = drifting(stores=200, drift=0.0)
    prices = history.group_by("store", maintain_order=True).agg(pl.mean("price"))["price"]
    summary = moving(pool=False, form="exponential").fit(history).summary()
    scores = (summary["elasticity"] + prices / 2) / summary["elasticity_error"]
    assert scores.std() == pytest.approx(1, abs=0.2)
    assert error(summary.select(mean="level", truth=80 * (2 - prices / 2).exp())) < 0.03
    assert summary["half_life"].median() > 20 > 4 > moving().fit(drifting()).summary()["half_life"].median()


def test_the_published_methods_keep_a_fixed_level_unless_asked():
    with_time, without = (fr.plan(model(method="sqr", time=time).fit(shop()), COSTS) for time in ("date", None))
    assert_frame_equal(with_time.drop("date"), without)


def test_a_moving_level_needs_time():
    with pytest.raises(ValueError, match="needs a time column"):
        model(baseline="moving")


@pytest.mark.parametrize("time", [None, "week"])
@pytest.mark.parametrize("form", ["additive", "exponential", "multiplicative"])
def test_clear_data_choose_their_own_curve(form, time):
    curve = {"additive": lambda p: 450 - 100 * p, "exponential": lambda p: 900 * np.exp(-0.8 * p)}
    mean = curve.get(form, lambda p: 600 / p**2)
    history, rng = shop(weeks=200, stores=4), np.random.default_rng(0)
    price = history["price"].to_numpy()
    units = mean(price) + rng.normal(0, 0.05, len(price)) * (200 if form == "additive" else mean(price))
    fitted = model(drivers=None, time=time).fit(history.with_columns(units=units))
    assert set(fitted.summary()["form"]) == {form}
    assert fitted.predict({"store": [1], "price": [3.5]})["mean"][0] == pytest.approx(mean(3.5), rel=0.03)


def test_where_the_data_cannot_tell_the_curve_is_exponential():
    history = shop(stores=8).filter(pl.col("price").is_between(2.3, 3.1))
    assert set(model(time="week", pool=False).fit(history).summary()["form"]) == {"exponential"}


@pytest.mark.parametrize("size", [80, 0.5])
@pytest.mark.parametrize("level", [0.3, 0.8, 0.95])
@pytest.mark.sweep
def test_quantiles_are_right_for_fast_and_slow_sellers(size, level):
    history = drifting(periods=60, stores=400, drift=0.02, size=size)
    rows = moving().fit(history.filter(WEEK < 59)).predict(history.filter(week=59), level=level)
    demand, quantile = stats.poisson(rows["truth"].to_numpy()), rows["quantile"].to_numpy()
    assert demand.cdf(np.ceil(quantile) - 1).mean() - 0.03 < level < demand.cdf(quantile).mean() + 0.03
    if size < 1:
        counts = np.arange(15)[:, None]
        losses = [
            np.sum(demand.pmf(counts) * (counts - q) * (level - (counts < q))) for q in (quantile, demand.ppf(level))
        ]
        assert losses[0] < 1.1 * losses[1]


@pytest.mark.parametrize("options", [{}, {"method": "sqr", "baseline": "moving"}], ids=str)
def test_rows_further_ahead_are_less_sure(options):
    fitted = moving(**options).fit(drifting(stores=20))
    rows = pl.DataFrame({"store": 1, "price": 4.0, "week": [104, 105, 108, 120, 160]})
    low, high = (fitted.predict(rows, level=level)["quantile"] for level in (0.1, 0.9))
    widths = ((high - low) / (high + low)).to_numpy()
    assert np.all(np.diff(widths) > 0)
    # The standard deviations are 0.14 at first, and 0.24 sixteen weeks later.
    assert widths[3] / widths[0] == pytest.approx(1.7, rel=0.25)


@pytest.mark.parametrize("size", [80, 0.3])
def test_nothing_crosses(size):
    fitted = moving().fit(drifting(stores=30, size=size))
    rows = pl.DataFrame({"store": 1, "price": np.geomspace(0.1, 40, 30), "week": np.arange(90, 150, 2)})
    paths = np.array([fitted.predict(rows, level=a)[:, -3:].to_numpy() for a in np.linspace(0.001, 0.999, 25)])
    assert np.diff(paths, axis=0).min() >= -1e-9
    assert np.all(paths[..., 2] >= paths[..., :2].max(axis=2))
    assert paths.min() >= 0


def test_a_row_without_a_time_is_next_and_one_inside_the_history_uses_the_level_before_it():
    history = shop(stores=6).with_columns(pl.col("units") * pl.when(WEEK >= 50).then(3).otherwise(1))
    rows = pl.DataFrame({"store": 1, "price": 2.0, "promotion": 0, "week": [50, 70, 80, None]})
    before, after, following, untimed = model(time="week").fit(history).predict(rows)["mean"]
    assert (before, after) == pytest.approx((100, 300), rel=0.25)
    assert untimed == following


def test_stock_outs_do_not_drag_the_level_down():
    history = drifting(stores=100, drift=0.02)
    stock = pl.when(WEEK >= 98, pl.col("store") % 2 == 0).then(0.4).otherwise(1.15) * pl.col("truth")
    sales = history.with_columns(out=pl.col("units") > stock, units=pl.min_horizontal("units", stock))
    naive, aware = (next_week(sales, sold_out=column).filter(pl.col("store") % 2 == 0) for column in (None, "out"))
    assert naive["mean"].sum() / naive["truth"].sum() < 0.7
    assert aware["mean"].sum() == pytest.approx(aware["truth"].sum(), rel=0.04)


def test_one_slip_of_the_keyboard_does_not_become_the_level():
    history = drifting(stores=20)
    slipped = history.with_columns(pl.col("units") * pl.when(store=0, week=102).then(1_000).otherwise(1))
    clean, spoilt = (next_week(rows)["quantile"].to_numpy() for rows in (history, slipped))
    assert spoilt[0] < 3 * clean[0]
    assert spoilt[1:] == pytest.approx(clean[1:], rel=0.1)


def test_gaps_and_uneven_histories_are_followed_in_time_not_in_rows():
    history = drifting(stores=80)
    is_kept = pl.Series(np.random.default_rng(0).random(len(history)) < 0.7) | (WEEK >= 102)
    assert error(next_week(history.filter(is_kept, pl.col("store") <= WEEK))) < 0.1


def test_periods_far_apart_cost_no_memory():
    history = drifting(periods=30, stores=50).with_columns(WEEK + pl.col("store") * 10**12)
    upcoming = history.group_by("store").agg(WEEK.max() + 1)
    assert fr.plan(moving().fit(history), COSTS, upcoming)["order"].is_between(5, 500).all()


@pytest.mark.parametrize("pool", [None, False, True])
def test_groups_without_sales_or_with_one_row_or_net_amounts_spoil_nothing(pool):
    history = drifting(stores=8).filter((pl.col("store") != 1) | (WEEK == 103))
    net = pl.Series(np.random.default_rng(0).normal(5, 10, len(history)))
    units = pl.when(store=0).then(0).when(store=2).then(net).otherwise("units")
    fitted = moving(pool=pool).fit(history.with_columns(units=units))
    plan = fr.plan(fitted, COSTS, limits=fr.Limits(keep_price=True))
    last = history.filter(week=103)["truth"]
    assert plan["order"][0] == 0
    assert plan["expected_demand"].gather([1, 3, 4]).to_list() == pytest.approx(last.gather([1, 3, 4]), rel=0.3)
    assert ("too_few_rows" in flags(plan)[1]) == (pool is not True)
    assert fitted.predict({"store": [2], "price": [4.0]}, level=0.1)["quantile"][0] == pytest.approx(-7.8, abs=4)
