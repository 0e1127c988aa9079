"""The season that is learnt from earlier years, and the spread of forecasts far ahead."""

import datetime as dt
import pickle

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from special_days import before, between, model, of_truth, shop, weekly

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def seaside(day, _):
    return 1 + 1.5 * np.exp(-(((day.timetuple().tm_yday - 210) / 28) ** 2))


@pytest.mark.parametrize(("first", "products"), [("2022-05-15", 8), ("2022-01-01", 8), ("2022-01-01", 1)])
@pytest.mark.parametrize("total", [lambda rows: rows, weekly])
def test_july_is_forecast_from_the_july_before(first, products, total):
    rows = total(shop(first, "2023-08-06", seaside, products=products))
    fitted, july = model().fit(before(rows, "2023-06-26")), between(rows, "2023-07-10", "2023-07-31")
    assert of_truth(fitted, july).mean() == pytest.approx(1, abs=0.18)
    assert_frame_equal(pickle.loads(pickle.dumps(fitted)).predict(july), fitted.predict(july))


def test_a_peak_of_one_week_comes_again():
    rows = shop("2021-01-01", "2023-08-31", lambda day, _: 2 if day.month == 8 and 10 <= day.day <= 16 else 1)
    fitted = model().fit(before(rows, "2023-07-25"))
    assert of_truth(fitted, between(rows, "2023-08-11", "2023-08-15")).mean() == pytest.approx(1, abs=0.17)
    assert of_truth(fitted, between(rows, "2023-08-22", "2023-08-31")).mean() == pytest.approx(1, abs=0.07)


def test_a_new_product_has_its_fellows_season_and_an_old_one_keeps_its_own():
    rows = shop("2021-01-01", "2023-07-31", lambda day, product: seaside(day, product) ** (-1 if product == 1 else 1))
    past = before(rows, "2023-06-10").filter((pl.col("product") > 0) | (pl.col("date").dt.year() == 2023))
    fitted = model().fit(past)
    for product in range(3):
        assert of_truth(
            fitted, between(rows, "2023-07-15", "2023-07-31").filter(product=product)
        ).mean() == pytest.approx(1, abs=0.15)


def test_a_steep_season_that_comes_early_does_not_rise_twice():
    def short_summer(day, _):
        return np.exp(-(((day.timetuple().tm_yday - (180 if day.year == 2023 else 200)) / 25) ** 2))

    rows = weekly(shop("2020-01-01", "2023-08-31", short_summer, products=1))
    later = between(rows, "2023-06-12", "2023-08-06")
    assert model().fit(before(rows, "2023-06-12")).predict(later)["mean"].max() < 2.5 * later["usual"].max()


def test_a_level_that_only_wanders_gets_no_season():
    rows = shop("2021-06-01", "2023-02-28", products=30, wander=0.02)
    past, later = before(rows, "2023-01-01"), between(rows, "2023-01-01", "2023-02-28")
    learnt, without = (np.log(of_truth(model(calendar=one).fit(past), later)).std() for one in (None, "weekday"))
    assert learnt < 1.05 * without


def test_the_harmonics_stay_for_those_who_ask_for_them():
    rows = shop("2021-01-01", "2023-03-01", seaside, products=1)
    assert "date_sin1" in model(calendar="season", l2=1e-6).fit(rows).summary()["terms"][0]
    assert "date_sin1" not in model(l2=1e-6).fit(rows).summary()["terms"][0]
    assert "date_sin1" in model(drivers="2 * date_sin1", l2=1e-6).fit(rows).summary()["terms"][0]


def test_forecasts_eight_weeks_ahead_keep_their_level():
    rows = weekly(shop("2022-01-03", "2023-12-31", products=600, size=10, wander=0.03))
    fitted = model().fit(before(rows, "2023-11-06"))
    for week in ("2023-11-06", "2023-12-25"):
        for level in (0.1, 0.5, 0.9):
            found = fitted.predict(between(rows, week), level=level)
            below = (found["units"] < found["quantile"]) + (found["units"] == found["quantile"]) / 2
            assert below.mean() == pytest.approx(level, abs=0.05)


@pytest.mark.parametrize(
    "last_spring",
    [
        lambda day: not dt.date(2023, 3, 15) <= day <= dt.date(2023, 4, 25),
        lambda day: 1 + 1.5 * (day >= dt.date(2023, 3, 20)),
    ],
    ids=["stock-out", "step"],
)
def test_last_springs_stock_out_or_step_is_no_season(last_spring):
    rows = shop("2023-01-15", "2024-04-08", lambda day, product: product or last_spring(day), products=3, size=30)
    fitted, spring = model().fit(before(rows, "2024-03-10")), between(rows, "2024-03-25", "2024-04-08")
    assert of_truth(fitted, spring.filter(product=0)).mean() == pytest.approx(1, abs=0.2)
