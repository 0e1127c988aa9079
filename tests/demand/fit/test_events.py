"""The effects of holidays and events."""

import datetime as dt
import pickle

import holidays
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fractile as fr
from days import meter
from special_days import WEEK, around_easter, before, between, lifted, model, of_truth, shop, spread, weekly

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FRENCH = holidays.country_holidays("FR", years=range(2021, 2025))
FAIRS = [dt.date(2023, month, 11) for month in (2, 4, 6, 9, 10)]


@pytest.fixture(scope="module")
def easters():
    return shop("2021-01-01", "2024-04-30", lifted(around_easter(-1), 1.8), lifted(around_easter(1), 0.5))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"pool": False},
        {"pool": True},
        {"baseline": "fixed", "calendar": "weekday"},
        {"method": "glr", "baseline": "moving"},
    ],
)
def test_a_movable_feast_and_the_day_before_it_are_forecast(easters, options):
    fitted, days = (
        model(holidays="fr", **options).fit(before(easters, "2024-03-25")),
        between(easters, "2024-03-27", "2024-04-04"),
    )
    assert of_truth(fitted, days) == pytest.approx(1, abs=0.2)
    assert_frame_equal(pickle.loads(pickle.dumps(fitted)).predict(days), fitted.predict(days))


def test_weekly_sales_have_the_feasts_that_fall_in_them():
    rows = weekly(shop("2021-01-04", "2024-04-30", *(lifted(around_easter(day), 2) for day in (-3, -2, -1))))
    fitted = model(holidays="FR").fit(before(rows, "2024-03-01"))
    assert of_truth(fitted, between(rows, "2024-03-04", "2024-04-28")) == pytest.approx(1, abs=0.1)


def test_an_unseen_holiday_has_the_effect_of_the_others_and_a_wider_spread():
    sizes = dict(zip(sorted(FRENCH), np.random.default_rng(0).uniform(1.3, 2, len(FRENCH)), strict=True))
    rows = shop("2023-01-02", "2023-11-08", lambda day, _: sizes.get(day, 1))
    fitted = model(holidays="FR").fit(before(rows, "2023-10-30"))
    holiday, ordinary = between(rows, "2023-11-01"), between(rows, "2023-11-08")
    assert 1.35 < fitted.predict(holiday)["mean"].mean() / fitted.predict(ordinary)["mean"].mean() < 1.9
    assert spread(fitted, holiday) > 1.3 * spread(fitted, ordinary)


def test_a_holiday_that_sells_like_a_sunday_does_so_on_any_weekday():
    rows = shop("2022-01-01", "2023-11-12", lambda day, _: WEEK[6] / WEEK[day.weekday()] if day in FRENCH else 1)
    # Armistice Day was a Friday the year before, and is now a Saturday.
    fitted = model(holidays="FR").fit(before(rows, "2023-11-08"))
    assert of_truth(fitted, between(rows, "2023-11-11")).mean() == pytest.approx(1, abs=0.08)


def test_one_product_can_have_an_effect_of_its_own():
    rows = shop("2021-06-01", "2024-03-31", lifted(around_easter(-1), 5, products=[0]), products=20, size=30)
    ratios = of_truth(model(holidays="FR").fit(before(rows, "2024-03-25")), between(rows, "2024-03-30"))
    assert ratios[0] == pytest.approx(1, abs=0.25)
    assert ratios[1:] == pytest.approx(1, abs=0.15)


def test_slow_sellers_borrow_an_effect_that_none_could_show_alone():
    rows = shop("2023-01-01", "2023-10-11", lifted(FAIRS, 2), products=150, size=0.5)
    fitted = model(events={"date": FAIRS}).fit(before(rows, "2023-10-09"))
    assert of_truth(fitted, between(rows, "2023-10-11")).mean() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("by_update", [False, True])
def test_a_first_event_does_not_distort_the_level_afterwards(by_update):
    festival = [dt.date(2023, 9, day) for day in (8, 9, 10)]
    rows = shop("2023-01-01", "2023-09-18", lifted(festival, 4), wander=0.03)
    fitted, past = model(events={"date": festival[:1], "end": festival[-1:]}), before(rows, "2023-09-12")
    fitted.fit(before(rows, "2023-09-05")).update(past) if by_update else fitted.fit(past)
    after = between(rows, "2023-09-12", "2023-09-18")
    assert of_truth(fitted, after).mean() == pytest.approx(1, abs=0.12)
    assert of_truth(model().fit(past), after).mean() > 1.25


def test_long_events_overlap_with_holidays_and_apply_to_their_own_groups():
    spans = [
        (dt.date(2023, *first), dt.date(2023, *last))
        for first, last in (((2, 6), (2, 19)), ((4, 24), (5, 14)), ((10, 23), (11, 5)))
    ]
    school = [day for span in spans for day in pl.date_range(*span, eager=True)]
    rows = shop("2022-11-01", "2023-11-08", lifted(school, 1.5, products=[1, 2]), lifted(FRENCH, 0.6))
    events = pl.DataFrame(
        [(*span, "school", product) for span in spans for product in (1, 2)],
        ["Date", "end", "event", "product"],
        orient="row",
    )
    fitted = model(holidays="FR", events=events).fit(before(rows, "2023-10-20"))
    assert of_truth(fitted, between(rows, "2023-10-20", "2023-11-08")) == pytest.approx(1, abs=0.17)


def test_hours_take_the_factor_of_their_day():
    rows = meter(330, start=dt.datetime(2023, 1, 2), zone="Europe/Paris")
    factor = pl.when(pl.col("time").dt.date().is_in(list(FRENCH))).then(0.7).otherwise(1)
    rows, day = rows.with_columns(pl.col("usual", "load") * factor), pl.col("time").dt.date()
    fitted = fr.DemandModel(demand="load", price="price", time="time", holidays="FR").fit(
        rows.filter(day < dt.date(2023, 11, 1))
    )
    assert of_truth(fitted, rows.filter(day.is_between(dt.date(2023, 11, 1), dt.date(2023, 11, 2)))) == pytest.approx(
        1, abs=0.1
    )


def test_events_can_go_by_period_numbers():
    weeks, fairs = np.arange(81), [10, 30, 55, 80]
    usual = np.where(np.isin(weeks, fairs), 300.0, 100.0)
    rows = pl.DataFrame(
        {"date": weeks, "product": 0, "price": 2.0, "usual": usual, "units": np.random.default_rng(0).poisson(usual)}
    )
    assert of_truth(model(events={"date": fairs}).fit(rows[:78]), rows[78:]) == pytest.approx(1, abs=0.12)


def test_holidays_without_an_effect_change_next_to_nothing():
    rows = shop("2022-01-01", "2023-12-31")
    past, later = before(rows, "2023-10-01"), between(rows, "2023-10-01", "2023-12-31")
    plain, told = (model(**options).fit(past).predict(later)["quantile"] for options in ({}, {"holidays": "DE-SH"}))
    assert (told / plain - 1).abs().max() < 0.04


def test_a_backtest_knows_the_holidays(easters):
    rows, costs = before(easters, "2024-04-05"), fr.LostSales(cost=0.8)
    plain, told = (
        fr.backtest(model(**options), rows, costs, since="2024-03-28", folds=1).summary["profit"][0]
        for options in ({}, {"holidays": "FR"})
    )
    assert told > 1.05 * plain
