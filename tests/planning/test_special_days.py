"""What a plan does and says on holidays, on closed days, and when a product's season returns."""

import datetime as dt
import re
import warnings

import holidays
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fractile as fr
from special_days import COSTS, KEPT, around_easter, before, between, lifted, model, shop

CHRISTMASES = [dt.date(year, 12, 25) for year in range(2021, 2025)]


def next_days(fitted, periods, costs=COSTS):
    return fr.plan(fitted, costs, limits=KEPT, periods=periods)


def test_the_note_says_why_an_order_is_unusual():
    rows = shop("2021-01-01", "2024-03-26", lifted(around_easter(-1), 1.8), size=1000)
    notes = dict(
        next_days(model(holidays="FR").fit(rows), 7).filter(product=0).select(pl.col("date").dt.day(), "note").rows()
    )
    assert "The day before Easter Sunday: 1.8 times a usual Saturday." in notes[30]
    assert "Easter Monday: like a usual Monday." in notes[1]
    assert "Easter" not in notes[27]


@pytest.mark.parametrize("has_zeros", [False, True])
def test_a_holiday_that_was_always_closed_is_not_planned(has_zeros):
    rows = shop("2022-06-01", "2023-12-31", lifted(CHRISTMASES, 0))
    fitted = model(holidays="FR").fit(before(rows if has_zeros else rows.filter(pl.col("usual") > 0), "2023-12-23"))
    assert next_days(fitted, 3)["date"].dt.day().unique().sort().to_list() == [23, 24, 26]
    asked = fr.plan(fitted, COSTS, between(rows, "2023-12-25", "2023-12-26"), KEPT)
    closed, is_open = asked.filter(date=CHRISTMASES[2]), asked["date"] != CHRISTMASES[2]
    assert closed.select("order", "flags").unique().rows() == [(0, "closed")]
    assert "Christmas Day" in closed["note"][0]
    assert asked.filter(is_open)["order"].min() > 70
    with warnings.catch_warnings(action="error"):
        fitted.update(between(rows if has_zeros else rows.filter(pl.col("usual") > 0), "2023-12-23", "2023-12-26"))
    assert next_days(fitted, 1)["expected_demand"].to_numpy() == pytest.approx(90, rel=0.1)


def test_only_the_shop_that_closes_is_not_planned():
    rows = shop("2021-06-01", "2023-12-24", lifted(CHRISTMASES, 0, products=[0, 1, 2])).with_columns(
        store=pl.col("product") // 3
    )
    fitted = fr.DemandModel(demand="units", price="price", by=["store", "product"], time="date", holidays="FR").fit(
        rows
    )
    plan = next_days(fitted, 1)
    assert plan["date"].dt.day().to_list() == [26] * 3 + [25] * 3
    assert plan["expected_demand"].to_numpy() == pytest.approx(90, rel=0.15)


def test_a_shop_that_has_opened_on_a_holiday_once_is_planned_as_open():
    rows = shop("2021-06-01", "2023-12-24", lifted(CHRISTMASES[:1], 0))
    assert next_days(model(holidays="FR").fit(rows), 1)["expected_demand"].to_numpy() == pytest.approx(90, rel=0.15)


def test_stock_is_carried_past_a_closed_day():
    rows = shop("2022-06-01", "2023-12-31", lifted(CHRISTMASES, 0), products=1)
    fitted, costs = model(holidays="FR").fit(before(rows, "2023-12-25")), fr.LostSales(cost=0.8, holding_cost=0.02)
    days = between(rows, "2023-12-25", "2023-12-27").with_columns(stock=pl.Series([50, 0, 0]))
    limits = fr.Limits(keep_price=True, on_hand="stock")
    expected = fr.plan(fitted, costs, days[1:].with_columns(stock=50), limits)["order"].to_list()
    assert fr.plan(fitted, costs, days, limits)["order"].to_list() == [0, *expected]


def galette(first, has_zeros):
    rows = shop(first, "2023-12-31", lambda day, product: 1 if product else 0.2 * (day.month == 1), products=3)
    return rows if has_zeros else rows.filter(pl.col("usual") > 0)


@pytest.mark.parametrize("has_zeros", [False, True])
def test_a_product_whose_season_has_come_twice_is_ordered_for(has_zeros):
    plan = next_days(model().fit(galette("2022-01-01", has_zeros)), 14).filter(product=0)
    assert plan["expected_demand"][7:].sum() == pytest.approx(140, rel=0.35)
    assert "season_returning" in plan["flags"][0]
    assert re.search("about (19|20|21) each day", plan["note"][0])


def test_a_product_with_one_season_is_pointed_out_and_one_that_was_dropped_is_not():
    rows = shop(
        "2022-06-01",
        "2023-12-31",
        lambda day, product: [day.month == 1, day < dt.date(2023, 6, 1), 1][product],
        products=3,
    )
    plan = next_days(model().fit(rows), 1)
    assert plan.select("order", "flags").rows()[:2] == [(0, "season_may_return"), (0, "inactive")]


def test_a_season_that_failed_to_come_is_not_ordered_for():
    rows = shop(
        "2022-01-01", "2024-01-24", lambda day, product: product or (day.month == 1 and day.year < 2024), products=2
    )
    assert next_days(model().fit(rows), 1).select("order", "flags").row(0) == (0, "inactive")


def test_a_saved_model_holds_its_own_calendar(tmp_path, monkeypatch):
    rows = shop(
        "2022-01-01", "2023-12-20", lifted(CHRISTMASES, 0), lifted([day - dt.timedelta(1) for day in CHRISTMASES], 2)
    )
    events = {"date": ["2023-12-22"], "event": ["Market"], "product": [1]}
    fitted = model(holidays="FR", events=events).fit(rows)
    fitted.save(tmp_path / "shop.model")
    monkeypatch.delattr(holidays, "country_holidays")
    loaded = fr.DemandModel.load(tmp_path / "shop.model")
    assert_frame_equal(plan := next_days(loaded, 7), next_days(fitted, 7))
    assert plan.filter(pl.col("flags").str.contains("new_event")).select("product", pl.col("date").dt.day()).rows() == [
        (1, 22)
    ]
    assert repr(loaded) == repr(fitted)
    far = {"product": [0], "date": [dt.date(2060, 1, 5)]}
    assert "holidays_unknown" in fr.plan(loaded, COSTS, far, KEPT)["flags"][0]


@pytest.mark.parametrize("size", [0.05, 0.15])
def test_a_country_leaves_slow_sellers_as_they_were(size):
    rows = shop("2023-05-01", "2023-11-20", products=30, size=size, seed=2)
    without, told = (next_days(model(holidays=one).fit(rows), 7)["expected_demand"].sum() for one in (None, "FR"))
    assert told == pytest.approx(without, rel=0.1)


def test_a_long_season_returns_at_its_own_level_after_rows_of_zeros():
    rows = shop("2022-01-01", "2024-04-30", lambda day, product: product or day.month in (5, 6), products=2)
    assert next_days(model().fit(rows), 7).filter(product=0)["expected_demand"].mean() == pytest.approx(100, rel=0.1)


@pytest.mark.parametrize("fitted_until", ["2023-08-01", "2023-08-22"])
def test_a_shop_orders_again_after_its_summer_break(fitted_until):
    rows = shop("2022-01-01", "2023-08-21", lambda day, _: day.month != 8 or day.day > 21, products=3)
    events = {"date": ["2022-08-01", "2023-08-01"], "end": ["2022-08-21", "2023-08-21"], "event": ["break"] * 2}
    fitted = model(events=events).fit(before(rows, fitted_until)).update(rows)
    assert next_days(fitted, 1)["expected_demand"].mean() == pytest.approx(90, rel=0.15)


def test_a_closure_of_the_latest_years_holds_for_old_and_new_products():
    christmases = [dt.date(year, 12, 25) for year in (2021, 2022)]
    fitted = model(holidays="FR", pool=True).fit(shop("2020-06-01", "2023-12-24", lifted(christmases, 0), products=3))
    plan = fr.plan(fitted, COSTS, {"product": [0, 9], "price": [2.0] * 2, "date": [dt.date(2023, 12, 25)] * 2}, KEPT)
    assert plan.select("order", "flags").rows() == [(0, "closed")] * 2


def test_events_without_a_name_close_no_later_day():
    days = [dt.date(2023, 5, 10), dt.date(2023, 12, 9)]
    fitted = model(events={"date": days}).fit(shop("2023-01-01", "2023-12-08", lifted(days, 0), products=3))
    assert next_days(fitted, 1)["date"].unique().to_list() == days[1:]


def test_a_product_for_market_days_alone_is_pointed_out():
    days = [dt.date(2023, month, 10) for month in range(1, 13)]
    rows = shop("2023-01-01", "2023-12-09", lambda day, product: product or day in days, products=3)
    assert "event_only" in next_days(model(events={"date": days}).fit(rows), 1)["flags"][0]


def test_an_event_for_an_unknown_group_gets_a_warning():
    events = {"date": ["2023-02-01", "2023-03-01"], "product": ["0", "O"]}
    with pytest.warns(UserWarning, match='"product" has "O", which the history lacks'):
        model(events=events).fit(shop("2023-01-01", "2023-04-01"))
