"""The next periods follow each group's rule. pandas' own calendars give the expected dates."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import fractile as fr

COSTS, KEEP = fr.LostSales(cost=0.8), fr.Limits(keep_price=True)


def sales(dates, mean=100, product="bun", **more):
    units = np.random.default_rng(0).poisson(mean, len(dates))
    return pd.DataFrame({"date": dates, "product": product, "units": units, "price": 2.0, **more})


def fitted(history, **options):
    """The model after it has been saved and opened, and the warnings of its fit."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = fr.DemandModel(demand="units", price="price", time="date", by="product", **options).fit(history)
    return pickle.loads(pickle.dumps(model)), " ".join(str(warning.message) for warning in caught)


def planned(model, periods=1, upcoming=None):
    return fr.plan(model, COSTS, upcoming, KEEP, periods=periods)


def days(times):
    return [str(time)[:10] for time in times]


def retail_months(weeks):
    return pd.Timestamp("2021-01-03") + pd.to_timedelta(7 * (np.cumsum(weeks) - weeks), "D")


MONTHS = pd.date_range("2021-01-01", periods=44, freq="MS")
RULES = {
    name: pd.date_range("2021-01-01", periods=44, freq=name)
    for name in ("MS", "ME", "BMS", "BME", "SMS", "SME", "SMS-16", "QS", "BQE", "YE", "W-THU", "2W-MON", "4W-SUN")
}
RULES |= {name: pd.date_range("2021-01-01", periods=44, freq=name) for name in ("WOM-2TUE", "LWOM-SAT", "10D", "2D")}
RULES |= {f"day {day}": pd.DatetimeIndex([one + pd.DateOffset(day=day) for one in MONTHS]) for day in (15, 28, 29, 30)}
RULES |= {str(weeks): retail_months(np.resize(weeks, 44)) for weeks in ([4, 4, 5], [5, 4, 4])}
RULES["a 53rd week"] = retail_months(np.resize([4, 4, 5], 44) + (np.arange(44) == 23))
RULES["thirds"] = pd.DatetimeIndex([one + pd.DateOffset(day=day) for one in MONTHS[:15] for day in (1, 11, 21)])


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("seen", [37, 38])
def test_the_next_periods_follow_the_rule_of_the_history(rule, seen):
    model, said = fitted(sales(RULES[rule][:seen]))
    assert days(planned(model, 6)["date"]) == days(RULES[rule][seen : seen + 6])
    assert not said


def test_a_last_date_that_a_holiday_moved_is_not_followed_by_its_own_month():
    dates = [*pd.date_range(end="2024-11-29", periods=20, freq="BME"), pd.Timestamp("2024-12-30")]
    assert days(planned(fitted(sales(dates))[0], 2)["date"]) == ["2025-01-31", "2025-02-28"]


def test_a_month_of_five_weeks_sells_more_than_one_of_four():
    weeks = np.tile([4, 4, 5], 8)
    plan = planned(fitted(sales(retail_months(weeks), 1000 * weeks))[0], 3)
    assert plan["expected_demand"].to_list() == pytest.approx([4000, 4000, 5000], rel=0.04)


@pytest.mark.parametrize("weekdays", [(1, 5), (0, 4), (5, 6), (2, 4), (0, 2, 4), (1, 3, 5)])
def test_a_stall_keeps_its_days_and_their_pattern(weekdays):
    dates = pd.date_range("2024-01-01", periods=7 * 21)
    dates = dates[dates.day_of_week.isin(weekdays)]
    means, count = np.where(dates.day_of_week == weekdays[-1], 100, 30), len(weekdays)
    model, said = fitted(sales(dates[:-count], means[:-count]))
    plan = planned(model, count)
    assert days(plan["date"]) == days(dates[-count:])
    assert plan["expected_demand"].to_list() == pytest.approx(means[-count:], rel=0.15)
    assert not said


@pytest.mark.parametrize("months", [1, 20])
def test_groups_keep_their_own_periods_and_are_named(months):
    daily = sales(pd.date_range(end="2024-06-30", periods=100), 10)
    monthly = [sales(pd.date_range(end="2024-06-01", periods=24, freq="MS"), 300, f"oil{k}") for k in range(months)]
    model, said = fitted(pd.concat([daily, *monthly]))
    plan = planned(model, 2).head(4)
    assert days(plan["date"]) == ["2024-07-01", "2024-07-02", "2024-07-01", "2024-08-01"]
    assert plan["expected_demand"].to_list() == pytest.approx([10, 10, 300, 300], rel=0.25)
    assert '"oil0", have a row for each month, and others for each day' in said


def test_each_group_keeps_the_weekday_of_its_weeks():
    ends = {"bun": ("2024-07-28", 30), "new": ("2024-07-23", 1), "tart": ("2024-07-25", 30)}
    history = pd.concat(sales(pd.date_range(end=end, periods=n, freq="7D"), 100, key) for key, (end, n) in ends.items())
    model, said = fitted(history)
    assert days(planned(model)["date"]) == ["2024-08-04", "2024-07-30", "2024-08-01"]
    assert not said


@pytest.mark.parametrize("frequency", ["D", "7D", "MS"])
def test_sparse_groups_have_the_historys_period(frequency):
    rng, dates = np.random.default_rng(0), pd.date_range("2015-01-01", periods=101, freq=frequency)
    shares = np.append(1, rng.uniform(0.05, 0.7, 150))
    history = pd.concat(sales(dates[:-1][rng.random(100) < share], 2, k) for k, share in enumerate(shares))
    model, said = fitted(history)
    assert set(days(planned(model)["date"])) == set(days(dates[-1:]))
    assert not said


@pytest.mark.parametrize(
    ("old", "new", "means"), [("7D", "D", (700, 100)), ("D", "7D", (100, 700)), ("MS", "7D", (430, 100))]
)
def test_a_change_of_period_is_named_and_the_new_one_followed(old, new, means):
    early, late = (
        pd.date_range(end="2023-12-31", periods=60, freq=old),
        pd.date_range("2024-01-07", periods=21, freq=new),
    )
    model, said = fitted(pd.concat([sales(early, means[0]), sales(late[:-1], means[1])]))
    plan = planned(model)
    assert days(plan["date"]) == days(late[-1:])
    assert plan["expected_demand"][0] == pytest.approx(means[1], rel=0.1)
    assert "The period changes" in said


def test_fewer_opening_days_are_no_change_of_period():
    dates = pd.date_range(end="2024-01-06", periods=100).append(pd.date_range("2024-01-13", periods=10, freq="7D"))
    model, said = fitted(sales(dates))
    assert days(planned(model)["date"]) == ["2024-03-23"]
    assert not said


@pytest.mark.parametrize(("least", "most"), [(5, 14), (26, 35)])
def test_periods_that_follow_no_rule_are_called_uneven(least, most):
    gaps = np.random.default_rng(0).integers(least, most, 40)
    assert "are uneven" in fitted(sales(pd.Timestamp("2021-01-15") + pd.to_timedelta(np.cumsum(gaps), "D")))[1]


@pytest.mark.parametrize(("row", "year"), [(20, 2042), (20, 1924), (200, 2025), (20, 2025), (349, 2025)])
def test_a_mistyped_year_is_named_and_moves_no_date(row, year):
    dates = list(pd.date_range("2024-01-01", periods=350))
    others = sales(dates, product="tart")
    dates[row] = dates[row].replace(year=year)
    model, said = fitted(pd.concat([sales(dates), others]))
    assert set(days(planned(model)["date"])) == {"2024-12-16"}
    assert f"{dates[row]} in row {row + 1}" in said


def test_the_first_days_after_a_long_closing_are_no_mistake():
    dates = pd.date_range("2023-01-01", "2024-07-31").append(pd.date_range("2024-09-01", periods=2))
    model, said = fitted(sales(dates))
    assert days(planned(model)["date"]) == ["2024-09-03"]
    assert not said


@pytest.mark.parametrize("zone", ["Europe/London", "Europe/Madrid", "America/Toronto", "Australia/Melbourne"])
@pytest.mark.parametrize("keeps_utc", [True, False])
def test_local_midnights_in_utc_fall_on_their_own_day(zone, keeps_utc):
    local = pd.date_range(end="2024-11-16", periods=107, tz=zone)
    stored = local.tz_convert("UTC") if keeps_utc else local.tz_convert(None)
    history = sales(stored, np.where(local.day_of_week == 6, 300, 100))
    model, said = fitted(history[:100])
    assert days(planned(model, 7)["date"]) == days(local[100:])
    for plan in (planned(model, 7), planned(model, upcoming=history[100:][["date", "product"]])):
        assert plan["expected_demand"].to_list() == pytest.approx([300] + [100] * 6, rel=0.15)
    assert "UTC" in said


@pytest.mark.parametrize("last", [6, 7])
def test_a_day_that_starts_at_one_is_followed_by_one_that_starts_at_midnight(last):
    dates = pd.date_range(end=f"2025-09-0{last}", periods=40).tz_localize(
        "America/Santiago", nonexistent="shift_forward"
    )
    times = planned(fitted(sales(dates))[0], 3)["date"]
    assert [(time.day, time.hour) for time in times] == [(day, int(day == 7)) for day in range(last + 1, last + 4)]


@pytest.mark.parametrize("mark", [1.0, "Fair"])
@pytest.mark.parametrize("driver", ["event", "event is not null"])
def test_a_driver_that_is_blank_on_ordinary_days_loses_no_row_and_is_not_carried_on(mark, driver):
    is_special = np.arange(100) % 8 == 3
    events = [mark if special else None for special in is_special]
    history = sales(pd.date_range("2024-01-01", periods=100), np.where(is_special, 300, 100), event=events)
    model, said = fitted(history, drivers=[driver])
    assert model.summary()["rows"][0] == 100
    assert "ordinary" in said
    for upcoming, mean in [(None, 100), ({"event": [None]}, 100), ({"event": [mark]}, 300)]:
        plan = planned(model, upcoming=upcoming and upcoming | {"product": ["bun"]})
        assert plan["expected_demand"][0] == pytest.approx(mean, rel=0.15)


def test_a_measurement_that_is_mostly_blank_is_missing_there():
    degrees = np.where(np.arange(100) < 60, np.nan, np.random.default_rng(0).normal(15, 5, 100))
    model, _ = fitted(sales(pd.date_range("2024-01-01", periods=100), degrees=degrees), drivers=["degrees"])
    assert model.summary()["rows"][0] == 40


def test_a_mark_that_has_stayed_for_long_is_carried_on():
    is_later = np.arange(200) >= 120
    history = sales(
        pd.date_range("2024-01-01", periods=200), np.where(is_later, 200, 100), shelf=np.where(is_later, 1, np.nan)
    )
    assert planned(fitted(history, drivers=["shelf"])[0])["expected_demand"][0] == pytest.approx(200, rel=0.1)


def test_rare_discounts_of_many_sizes_are_special_days():
    rng = np.random.default_rng(0)
    discounts = np.where((rng.random(200) < 0.15) | (np.arange(200) == 199), rng.uniform(5, 30, 200), np.nan)
    history = sales(pd.date_range("2024-01-01", periods=200), 100 + 3 * np.nan_to_num(discounts), discount=discounts)
    model, _ = fitted(history, drivers=["discount"])
    assert model.summary()["rows"][0] == 200
    assert planned(model)["expected_demand"][0] == pytest.approx(100, rel=0.1)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (pd.date_range("2018-01-01", "2020-03-01", freq="MS"), pd.date_range("2021-04-01", periods=4, freq="MS")),
        (pd.date_range("2023-12-01", periods=24), pd.date_range("2024-12-01", periods=4)),
        (pd.date_range("2023-12-01", periods=24), pd.date_range("2024-12-01", periods=2)),
    ],
)
def test_a_new_season_is_kept_and_its_jump_named(before, after):
    model, said = fitted(sales(before.append(after[:-1])))
    assert days(planned(model)["date"]) == days(after[-1:])
    assert "Left out" not in said
    assert f"to {days(after)[0]}" in said


@pytest.mark.parametrize("totals", [False, True])
def test_a_whole_day_under_a_wrong_year_moves_no_date(totals):
    dates = [
        day.replace(year=2025) if day.day_of_year == 64 else day for day in pd.bdate_range("2024-01-01", "2024-03-29")
    ]
    history = pd.concat(sales(dates, product=k) for k in range(5))
    if totals:
        history = fr.totals(history, time="date", per="day", by="product", demand="units", price="price")
    assert set(days(planned(fitted(history)[0])["date"])) == {"2024-04-01"}


def test_a_stall_that_keeps_only_its_busy_day_has_no_change_of_period():
    dates = pd.date_range(end="2024-09-28", periods=180).append(pd.date_range("2024-10-05", periods=6, freq="7D"))
    assert not fitted(sales(dates, np.where(dates.day_of_week == 5, 300, 60)))[1]


@pytest.mark.parametrize(("old", "new", "means"), [("7D", "D", (700, 100)), ("D", "7D", (100, 700))])
def test_a_change_of_period_is_named_from_its_third_row(old, new, means):
    early, late = (
        pd.date_range(end="2023-12-31", periods=60, freq=old),
        pd.date_range("2024-01-07", periods=3, freq=new),
    )
    assert "The period changes" in fitted(pd.concat([sales(early, means[0]), sales(late, means[1])]))[1]


@pytest.mark.parametrize("months", [[0, 1, 2, 3], [0, 1, 3, 4, 5, 7, 8, 9, 11]])
def test_a_few_months_among_weeks_keep_their_day(months):
    monthly = sales(pd.date_range(end="2023-12-01", periods=months[-1] + 1, freq="MS")[months], 400, "oil")
    model, said = fitted(pd.concat([sales(pd.date_range(end="2023-12-25", periods=60, freq="7D")), monthly]))
    assert days(planned(model, 2)["date"][2:]) == ["2024-01-01", "2024-02-01"]
    assert "different periods" in said


def test_an_update_follows_a_new_weekday():
    model, _ = fitted(sales(pd.date_range(end="2024-07-01", periods=30, freq="7D")))
    model.update(sales(pd.date_range("2024-07-11", periods=3, freq="7D")))
    assert days(planned(model)["date"]) == ["2024-08-01"]


def test_an_update_across_a_change_of_the_clocks_keeps_the_weekdays():
    local = pd.date_range("2023-11-01", "2024-04-19", tz="Europe/London")
    history = sales(local.tz_convert("UTC"), np.where(local.day_of_week == 5, 300, 100))
    plan = planned(fitted(history[:120])[0].update(history), 2)
    assert days(plan["date"]) == ["2024-04-20", "2024-04-21"]
    assert plan["expected_demand"].to_list() == pytest.approx([300, 100], rel=0.15)
