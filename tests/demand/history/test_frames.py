import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fractile as fr
from histories import flags, model, shop

COSTS = fr.LostSales(cost="cost")


def test_pandas_and_any_row_order_give_the_same_plan():
    history = shop().with_columns(pl.format("s{}", "store").alias("store"))
    expected = fr.plan(model(time="week").fit(history), COSTS)
    shuffled = pd.DataFrame(history.sample(fraction=1, shuffle=True, seed=0).to_dict(as_series=False))
    assert_frame_equal(fr.plan(model(time="week").fit(shuffled), COSTS), expected)


def test_categories_and_sql_terms_equal_columns_made_by_hand():
    history = shop().with_columns(both=pl.col("price") * pl.col("promotion"), half=pl.col("week") / 2)
    by_hand = history.with_columns(pl.col("store").eq(k).alias(f"s{k}") for k in (2, 3))
    options = {"by": None, "method": "glr", "form": "multiplicative"}
    terms = model(drivers=["price * promotion", "week / 2"], categorical="store", **options).fit(history)
    columns = model(drivers=["both", "half", "s2", "s3"], **options).fit(by_hand)
    assert terms.predict(history)["quantile"].to_numpy() == pytest.approx(
        columns.predict(by_hand)["quantile"], rel=1e-5
    )


def test_a_term_with_price_follows_the_candidate_price():
    fitted = model(drivers=["promotion", "price * promotion"]).fit(shop())
    plan = fr.plan(fitted, COSTS, {"store": [1], "promotion": [1]})
    assert plan["expected_demand"][0] == pytest.approx(fitted.predict(plan)["mean"][0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"demand": "unit"}, 'Did you mean "units"'),
        ({"drivers": ["promoton"]}, 'Did you mean "promotion"'),
        ({"drivers": ["price * promoton"]}, 'Did you mean "promotion"'),
        ({"drivers": ["price IN (SELECT a FROM read_csv('x.csv'))"]}, "not a plain expression"),
        ({"drivers": ["price - avg(price)"]}, "other rows"),
        ({"drivers": ["ln(units)"]}, "not known in advance"),
        ({"drivers": ["date"]}, "must hold numbers"),
        ({"lags": {"units": [1]}}, "time column"),
        ({"lags": {"units": [1]}, "time": "week", "by": None}, "one row for each"),
        ({"calendar": ["weekday"], "time": "week"}, "needs dates"),
        ({"method": "best"}, "one of"),
        ({"categorical": ["week * 1000 + store"]}, "limits are"),
    ],
)
def test_a_mistake_in_the_options_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        model(**options).fit(shop(weeks=400))


@pytest.mark.parametrize("column", ["units", "promotion", "date"])
def test_text_among_numbers_is_located(column):
    history = shop().with_columns(pl.col(column).cast(pl.String))
    history[41, column] = "n/a yet"
    with pytest.raises(ValueError, match=f'"{column}" has text in row 42'):
        model(time="date").fit(history)


def test_unusable_rows_are_counted_and_change_nothing_else():
    history = shop()
    spoilt = history[:3].with_columns(price=pl.Series([0.0, 2, 2]), units=pl.Series([5.0, None, np.nan]))
    with pytest.warns(UserWarning, match="2 with a missing value, 1 with a price of zero"):
        fitted = model().fit(pl.concat([history, spoilt]))
    assert fitted.summary()["rows_left_out"].to_list() == [3, 0, 0]
    # Units that were given away are still recent demand.
    assert_frame_equal(*(fr.plan(one, COSTS).drop("recent_demand") for one in (fitted, model().fit(history))))


@pytest.mark.parametrize("form", ["additive", "multiplicative"])
def test_negative_demand_is_kept(form):
    rng = np.random.default_rng(0)
    history = pl.DataFrame({"price": rng.uniform(1, 2, 4000), "units": rng.normal(2, 3, 4000)})
    row = model(drivers=None, by=None, form=form).fit(history).predict({"price": [1.5]}, level=0.1)
    assert (row["mean"][0], row["quantile"][0]) == pytest.approx((2, -1.84), abs=0.2)


def test_predict_keeps_the_order_and_gives_null_for_what_it_cannot_know():
    rows = pl.DataFrame({"store": [3, 7, 1, 1], "price": [2.0, 2, 2, None], "promotion": 0})
    with pytest.warns(UserWarning, match="2 row"):
        predicted = model().fit(shop()).predict(rows)
    assert_frame_equal(predicted[:, :3], rows)
    assert predicted["mean"].fill_null(-1).to_list() == pytest.approx([300, -1, 100, -1], rel=0.08)


@pytest.mark.filterwarnings("ignore:Rows left out")
@pytest.mark.parametrize(("baseline", "tolerance"), [("fixed", 0.1), ("moving", 1.0)])
def test_lags_respect_gaps_and_advance_to_the_next_period(baseline, tolerance):
    """The truth is a sum, which a moving level can only come near, since its effects multiply."""
    rng = np.random.default_rng(0)
    price, units = rng.uniform(1, 3, 300), np.full(300, 50.0)
    for t in range(1, 300):
        units[t] = 60 - 15 * price[t] + 0.5 * units[t - 1] + 0.01 * rng.normal()
    history = pl.DataFrame({"day": np.arange(300), "price": price, "units": units}).filter(pl.col("day") % 7 != 3)
    fitted = model(drivers=None, by=None, time="day", lags={"units": 1}, form="additive", baseline=baseline)
    fitted.fit(history.reverse())
    assert fitted.summary()["rows_left_out"][0] == 44
    plan = fr.plan(fitted, fr.LostSales(cost=1), limits=fr.Limits(price_points=[2]))
    assert (plan["day"][0], plan["expected_demand"][0]) == pytest.approx((300, 30 + 0.5 * units[-1]), abs=tolerance)
    assert "missing_lag" in flags(fr.plan(fitted, fr.LostSales(cost=1), {"day": [305]}))[0]


def test_a_date_gives_weekday_season_and_trend():
    days = pl.date_range(datetime.date(2021, 1, 1), datetime.date(2023, 12, 29), eager=True)
    rng, t = np.random.default_rng(0), np.arange(len(days) + 1)
    truth = 100 + 0.02 * t + 10 * np.sin(2 * np.pi * t / 365.25) + 20 * (t % 7 == 1)
    history = pl.DataFrame({"date": days, "price": 2.0, "units": truth[:-1] + rng.normal(size=len(days))})
    terms = ["weekday", "season", "trend"]
    fitted = model(drivers=None, by=None, time="date", calendar=terms, form="additive", baseline="fixed")
    plan = fr.plan(fitted.fit(history), fr.LostSales(cost=1))
    assert plan["date"][0] == datetime.date(2023, 12, 30)
    assert plan["expected_demand"][0] == pytest.approx(truth[-1], abs=0.5)


@pytest.mark.parametrize(
    ("first", "step", "following"),
    [
        ("2022-01-31", "1mo", "2024-01-31"),
        ("2022-01-01", "3mo", "2028-01-01"),
        ("2024-01-01", "1w", "2024-06-17"),
    ],
)
def test_the_next_period_follows_the_calendar(first, step, following):
    start = pl.Series([first]).str.to_date()
    dates = [start.dt.offset_by(f"{k * int(step[0])}{step[1:]}")[0] for k in range(24)]
    fitted = model(time="date").fit(shop(weeks=24, stores=1).with_columns(date=pl.Series(dates)))
    assert str(fr.plan(fitted, COSTS)["date"][0]) == following


@pytest.mark.parametrize("layout", ["%Y%m%d", "%G-W%V", "%d/%m/%Y"])
def test_time_may_be_text_or_a_compact_number(layout):
    history = shop(weeks=53).with_columns(pl.col("date").dt.strftime(layout))
    history = history.cast({"date": pl.Int64}) if layout == "%Y%m%d" else history
    assert fr.plan(model(time="date").fit(history), COSTS)["date"][0] == datetime.date(2025, 1, 6)
