"""The dates and names of holidays and events, and what bad ones get."""

import datetime as dt
import pickle
import warnings

import polars as pl
import pytest

import fractile as fr
from fractile.demand.history.events.public import public_days
from special_days import COSTS, KEPT, model, shop

ROWS = shop("2023-01-02", "2023-03-31", products=2)


def names_in(code, year):
    days = public_days(code, dt.date(year, 1, 1), dt.date(year, 12, 31), daily=True).days
    return {(day.date.month, day.date.day): day.text for day in days if day.date.year == year}


def test_days_that_move_sales_are_added_where_they_are_kept():
    german, greek, saudi = (names_in(code, 2024) for code in ("DE-SH", "GR", "SA"))
    assert [german[day] for day in [(3, 31), (11, 29), (12, 24)]] == ["Easter Sunday", "Black Friday", "Christmas Eve"]
    assert "Easter" in greek[5, 5]
    assert (3, 31) not in greek
    assert not {"Easter Sunday", "Christmas Eve"} & set(saudi.values())


def test_names_do_not_follow_the_locale(monkeypatch):
    monkeypatch.setenv("LANGUAGE", "uk")
    assert names_in("FR", 2024)[12, 25] == "Christmas Day"


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("France", r"unknown country \"France\". The nearest codes are FR \(France\)"),
        ("DE-SG", r"unknown region \"SG\". The nearest codes are .*DE-SH"),
        ("DK-XX", "none is known for this country"),
        (["FR"], "must be the code of a country"),
    ],
)
def test_an_unknown_code_gets_the_nearest_ones(code, message):
    with pytest.raises(ValueError, match=message):
        model(holidays=code)


def test_a_country_whose_holidays_are_regional_names_its_regions():
    with pytest.warns(UserWarning, match="name a region: .*CH-ZH"):
        model(holidays="ch").fit(ROWS)
    with warnings.catch_warnings(action="error"):
        for code in ("ch-zh", "FR", "US"):
            model(holidays=code).fit(ROWS)


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ({"day": ["2023-02-01"]}, '"date" in the events'),
        ({"date": ["2023-02-01"], "name": ["Fair"]}, 'the column "name", which is none of'),
        ({"date": ["2023-02-01", None], "event": ["Fair", "Race"]}, 'Row 2 of the events has no "date"'),
        ({"date": ["2023-02-01"], "end": ["2023-01-30"]}, "Row 1 of the events ends before it starts"),
        ({"date": [3, 4]}, "holds numbers, but the history has dates"),
        ({"date": ["2023-02-01", "soon"]}, "In the events: .*soon"),
    ],
)
def test_bad_events_are_named(events, message):
    with pytest.raises(ValueError, match=message):
        model(events=events).fit(ROWS)


def test_holidays_need_dates():
    with pytest.raises(ValueError, match="need a time column"):
        fr.DemandModel(demand="units", price="price", holidays="FR")
    with pytest.raises(ValueError, match='"date" holds period numbers'):
        model(holidays="FR").fit(ROWS.with_columns(pl.col("date").dt.ordinal_day()))


@pytest.mark.parametrize(
    "events",
    [{"date": ["2013-02-01"]}, {"date": ["2023-02-01"], "product": [7]}, {"date": ["2023-06-01"]}, {"date": []}],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_events_that_match_nothing_get_a_warning(events):
    fitted = model(events=events).fit(ROWS)
    with pytest.warns(UserWarning, match="No row of the events is of a past or a planned period"):
        fr.plan(fitted, COSTS, limits=KEPT)


def test_an_event_that_is_only_planned_gets_no_warning_and_survives_a_pickle():
    unfitted = pickle.loads(pickle.dumps(model(events={"date": ["2023-04-01"], "event": ["Opening"]})))
    with warnings.catch_warnings(action="error"):
        assert "Opening" in fr.plan(unfitted.fit(ROWS), COSTS, limits=KEPT)["note"][0]


def test_no_rows_get_no_predictions():
    assert model(holidays="FR").fit(ROWS).predict(ROWS.clear()).is_empty()
