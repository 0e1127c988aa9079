"""Backtests that order for several periods at once, some time ahead."""

import datetime as dt
import warnings

import numpy as np
import polars as pl
import pytest

import fractile as fr
from days import KEPT, POWER, START, bakery, load_model, meter
from histories import model, shop

pytestmark = pytest.mark.filterwarnings("ignore:Rows left out")
KEEPS = fr.LostSales(cost=0.1, holding_cost=0.001)


def two_meters(days, slots):
    rows = pl.concat(meter(days, slots, seed).with_columns(meter=seed) for seed in (0, 1))
    return rows.with_columns(empty=np.random.default_rng(0).random(len(rows)) < 0.05)


@pytest.mark.parametrize(
    ("slots", "periods", "gap", "options", "costs"),
    [
        (8, 8, 4, {}, POWER),
        (8, 8, 0, {"sold_out": "empty", "lags": {"load": [1, 8]}}, POWER),
        (8, 5, 11, {"method": "glr", "baseline": "moving"}, POWER),
        (8, 8, 4, {}, KEEPS),
        (1, 7, 2, {"sold_out": "empty"}, POWER),
        (1, 1, 3, {"baseline": "fixed", "lags": {"load": 2}}, KEEPS),
    ],
)
def test_no_order_depends_on_what_its_periods_and_gap_hide(slots, periods, gap, options, costs):
    history = two_meters(28 if slots > 1 else 84, slots)
    times = history["time"].unique().sort()

    def tested(history):
        rows = fr.backtest(
            load_model(by="meter", **options),
            history,
            costs,
            2,
            periods=periods,
            gap=gap,
            since=times[-6 * max(periods, 2)],
        ).rows
        return rows.with_columns(known=times.search_sorted(rows["time"]).cast(pl.Int64) - pl.col("periods_ahead"))

    before = tested(history)
    assert before["periods_ahead"].unique().sort().to_list() == list(range(gap + 1, gap + periods + 1))
    # The first is where a fit is made too, and the last is within a fold.
    for known in (before["known"].min(), before.filter(fold=2)["known"].min(), before["known"].max() - periods):
        factors = np.random.default_rng(1).choice([0, 0.5, 1.5, 20], len(history))
        after = tested(
            history.with_columns(
                load=pl.when(pl.col("time") > times[known]).then(pl.col("load") * factors + 1e-3).otherwise("load")
            )
        )
        is_blind = before["known"] <= known
        assert after["order"].filter(is_blind).to_numpy() == pytest.approx(
            before["order"].filter(is_blind).to_numpy(), rel=1e-9
        )
        assert (after["order"] != before["order"]).filter(~is_blind).any()


@pytest.mark.parametrize("options", [{}, {"lags": {"load": [1, 48]}}])
def test_the_orders_are_those_of_real_plans_made_at_noon(options):
    history, first = meter(32), START + dt.timedelta(days=29)
    rows = fr.backtest(load_model(**options), history, POWER, 1, periods=24, gap=12, since=first).rows
    fitted = load_model(**options).fit(history.filter(pl.col("time") < first - dt.timedelta(hours=12)))
    for day in (first + dt.timedelta(days=k) for k in range(3)):
        fitted.update(history.filter(pl.col("time") < day - dt.timedelta(hours=12)))
        is_today = pl.col("time").dt.date() == day.date()
        plan = fr.plan(fitted, POWER, history.filter(is_today).select("time", "price"), KEPT)
        assert rows.filter(is_today, method="fractile")["order"].to_numpy() == pytest.approx(
            plan["order"].to_numpy(), rel=1e-6
        )


@pytest.mark.parametrize(
    ("history", "periods", "starts"),
    [
        (meter(20)[5:], 24, pl.col("time").dt.hour() == 0),
        (meter(12, start=dt.datetime(2024, 3, 22), zone="Europe/Berlin"), 24, pl.col("time").dt.hour() == 0),
        (bakery(20, 1), 12, pl.col("time").dt.hour() == 7),
        (meter(60, 1).filter(pl.col("time").dt.weekday() > 1), 7, pl.col("time").dt.weekday() == 2),
        (meter(60, 1)[3:], 7, pl.col("time").dt.weekday() == 1),
        (meter(60, 1).filter(pl.col("time").dt.weekday() > 1), 6, pl.col("time").dt.weekday() == 2),
    ],
)
def test_a_block_of_a_day_or_a_week_starts_where_that_does(history, periods, starts):
    rows = fr.backtest(load_model(), history, POWER, periods=periods).rows
    assert rows.select((pl.col("periods_ahead") == 1) == starts).to_series().all()


def test_the_same_time_rule_is_the_last_known_such_hour_plus_a_quantile_of_its_errors():
    history, costs = meter(63), fr.EmergencyOrder(cost=1, emergency_cost=4)
    history = history.with_columns(
        load=pl.col("load") + 300 * pl.col("time").dt.weekday().cast(int) % 700
    )  # So the week is better.
    rows = fr.backtest(load_model(), history, costs, 1, periods=24, gap=12, since="2024-03-03").rows
    load = history["load"].to_numpy()
    errors = (load[168:] - load[:-168])[: -24 - 12][-28 * 24 :]
    expected = load[-24 - 168 : -168] + np.quantile(errors, 0.75, method="inverted_cdf")
    assert rows.filter(method="same time")["order"].to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize("since", [60, "60", 59.5])
def test_since_is_the_first_period_tested_and_folds_divide_the_rest(since):
    rows = fr.backtest(model(time="week"), shop(stores=1), fr.LostSales(cost=1), 2, since=since).rows.filter(
        method="fractile"
    )
    assert rows["week"].to_list() == list(range(60, 80))
    assert rows["fold"].to_list() == [1] * 10 + [2] * 10


def test_own_orders_are_scored_like_the_others_on_the_same_rows():
    history = shop(stores=1).with_columns(ordered=pl.when(pl.col("week") != 70).then(55.0))
    with pytest.warns(UserWarning, match='1 with no order in "ordered"'):
        result = fr.backtest(
            model(time="week"), history, fr.LostSales(cost=1), limits=fr.Limits(max_order=9), own_orders="ordered"
        )
    own, tested = result.summary.row(-1, named=True), history.filter(pl.col("week") >= 40).drop_nulls()
    assert set(result.summary["rows"]) == {39}
    assert (own["method"], own["service_promised"]) == ("own orders", None)
    assert own["profit"] == pytest.approx((tested["price"] * tested["units"].clip(None, 55) - 55).sum())
    assert [trace.name for trace in fr.charts.baselines(result).data][-1] == "own orders"
    assert "own orders" not in [trace.name for trace in fr.charts.service(result).data]


def test_hours_that_are_ordered_one_by_one_get_a_warning_unless_that_was_asked():
    with pytest.warns(UserWarning, match="periods=12 "):
        fr.backtest(load_model(), bakery(14, 1), POWER, 1)
    with warnings.catch_warnings(action="error"):
        fr.backtest(load_model(), bakery(14, 1), POWER, 1, periods=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"periods": 0}, "periods must"),
        ({"gap": -1}, "gap must"),
        ({"gap": 500}, "No period is left"),
        ({"since": "1/3/2024"}, "such as 2024-03-01"),
        ({"since": "2031-01-01"}, "within the history"),
        ({"since": dt.date(2020, 1, 1)}, "within the history"),
        ({"own_orders": "orderd"}, "orderd"),
        ({"own_orders": "-usual"}, "in row 1"),
    ],
)
def test_options_that_cannot_be_met_say_why(options, message):
    with pytest.raises(ValueError, match=message):
        fr.backtest(load_model(), meter(14), POWER, **{"periods": 24} | options)


def test_looking_ahead_needs_a_time_column():
    with pytest.raises(ValueError, match="time column"):
        fr.backtest(model(), shop(), POWER, gap=1)
