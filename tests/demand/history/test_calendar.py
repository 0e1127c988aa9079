"""The calendar that a moving level finds without being asked."""

import datetime

import numpy as np
import polars as pl
import pytest

import fractile as fr

START, TIME = datetime.datetime(2021, 1, 4), pl.col("time")
# The step, the number of periods, and what demand is multiplied by.
PATTERNS = {
    "hours": (datetime.timedelta(hours=1), 24 * 21, 1 + TIME.dt.hour().is_between(11, 13)),
    "weekdays": (datetime.timedelta(days=1), 70, 1 + (TIME.dt.weekday() == 6)),
    "seasons": (datetime.timedelta(weeks=1), 160, (0.5 * (TIME.dt.ordinal_day() / 58.1).sin()).exp()),
}


def sales(step, periods, factor, stores=6):
    times = pl.DataFrame({"time": [START + k * step for k in range(periods)]})
    rows = times.join(pl.DataFrame({"store": range(stores)}), how="cross").with_columns(price=2.0, truth=100.0 * factor)
    return rows.with_columns(units=np.random.default_rng(0).poisson(rows["truth"]))


def forecasts(rows, count, **options):
    """For the last `count` periods, from those before them."""
    is_later = TIME.rank("dense", descending=True) <= count
    model = fr.DemandModel(demand="units", price="price", by="store", time="time", **options)
    return model.fit(rows.filter(~is_later)).predict(rows.filter(is_later))


def worst_error(rows):
    return rows.select((pl.col("mean") / pl.col("truth")).log().abs().max()).item()


@pytest.mark.parametrize("name", PATTERNS)
def test_a_cycle_is_found_unless_the_calendar_is_turned_off(name):
    rows = sales(*PATTERNS[name]).sample(fraction=0.9, seed=0)
    assert worst_error(forecasts(rows, 24)) < 0.15 < 0.3 < worst_error(forecasts(rows, 24, calendar=[]))


def test_a_given_calendar_replaces_the_automatic_one():
    assert worst_error(forecasts(sales(*PATTERNS["weekdays"]), 7, calendar="trend")) > 0.3


def test_a_feast_of_one_week_is_forecast_better_than_by_the_same_week_last_year():
    """A year is a day or two longer than 52 weeks, so now and then the feast moves to the next week."""
    week, errors, naive_errors = datetime.timedelta(weeks=1), [], []
    for day in range(14, 21):
        is_feast = (pl.datetime(TIME.dt.year(), 12, day) - TIME).dt.total_days().is_between(0, 6)
        rows = sales(week, 52 * 4, 1 + is_feast, stores=20)
        for step in (-1, 0, 1):
            time = rows.filter(is_feast)["time"].max() + step * week
            found = forecasts(rows.filter(time >= TIME), 1)
            errors.append(found["mean"] - found["truth"])
            naive_errors.append(rows.filter(time=time - 52 * week)["units"] - found["truth"])
    assert np.mean(np.square(errors)) < 0.8 * np.mean(np.square(naive_errors))


def test_a_users_column_keeps_its_name():
    rows = sales(*PATTERNS["weekdays"]).with_columns(time_weekday=TIME.dt.weekday() == 6)
    assert worst_error(forecasts(rows, 7, drivers="time_weekday")) < 0.15
