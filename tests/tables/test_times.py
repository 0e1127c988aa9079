import datetime
import uuid

import pandas as pd
import polars as pl
import pytest

import fractile as fr
from fractile.tables.times import times
from histories import model, shop

COSTS = fr.LostSales(cost=1)
HISTORY = shop(weeks=30, stores=1)
NEXT_WEEK = datetime.date(2024, 7, 29)


def test_serial_numbers_are_dates_with_a_warning():
    with pytest.warns(UserWarning, match="45292 is 2024-01-01"):
        assert times(pl.Series("day", [None, 45292])).to_list() == [None, datetime.date(2024, 1, 1)]
    with pytest.warns(UserWarning, match="serial"):
        assert times(pl.Series("day", [45292 + 1 / 24])).item() == datetime.datetime(2024, 1, 1, 1)


def test_a_model_that_counts_periods_takes_no_number_for_a_date():
    history = HISTORY.with_columns(week=pl.col("week") * 2000)
    fitted = model(time="week", calendar="trend").fit(history)
    assert fr.plan(fitted, COSTS, {"store": [1], "promotion": [0], "week": [46_000]})["week"][0] == 46_000


def test_compact_dates_may_have_a_decimal_point():
    assert times(pl.Series("day", [20250131.0, None])).to_list() == [datetime.date(2025, 1, 31), None]


def test_a_year_and_a_week_in_one_number_are_remarked_on():
    with pytest.warns(UserWarning, match="2024-W05"):
        assert times(pl.Series("week", [202452, 202501])).to_list() == [202452, 202501]


@pytest.mark.parametrize("zone", [datetime.timezone(datetime.timedelta(hours=9)), "Asia/Tokyo", "UTC"], ids=str)
def test_pandas_times_keep_the_date_that_they_show(zone):
    history = pd.DataFrame(HISTORY.to_dict(as_series=False))
    history["date"] = pd.to_datetime(history["date"]).dt.tz_localize(zone)
    planned = fr.plan(model(time="date").fit(history), COSTS)["date"][0]
    assert (planned.date(), planned.hour) == (NEXT_WEEK, 0)


def test_periods_are_times_and_other_objects_are_labels_that_can_be_saved(tmp_path):
    history = pd.DataFrame(HISTORY.to_dict(as_series=False))
    history["date"], history["store"] = pd.to_datetime(history["date"]).dt.to_period("W"), uuid.UUID(int=7)
    model(time="date").fit(history).save(tmp_path / "m")
    plan = fr.plan(fr.DemandModel.load(tmp_path / "m"), COSTS)
    assert (plan["store"][0], plan["date"][0].date()) == (str(uuid.UUID(int=7)), NEXT_WEEK)
