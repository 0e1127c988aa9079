import pickle
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats

import fractile as fr
from histories import drifting, model, shop

COSTS = fr.LostSales(cost="cost", salvage=0.25, goodwill=1.0)
pytestmark = pytest.mark.filterwarnings("ignore:Rows left out")


def test_outcomes_follow_from_the_orders_and_the_prices_charged():
    history = shop(weeks=400)
    result = fr.backtest(model(time="week"), history, COSTS)
    rows = result.rows.join(history, on=["store", "week"], suffix="_then")
    assert rows["price"].equals(rows["price_then"])
    sold = pl.min_horizontal("order", "units")
    profit = (
        pl.col("price") * sold - 1.25 * pl.col("order") + 0.25 * (pl.col("order") - sold) - (pl.col("units") - sold)
    )
    totals = rows.group_by("method").agg(profit.sum().alias("expected")).join(result.summary, on="method")
    assert totals["profit"].to_list() == pytest.approx(totals["expected"].to_list())
    own, *baselines = result.summary.to_dicts()
    assert own["rows"] == 600
    assert own["service_achieved"] == pytest.approx(own["service_promised"], abs=0.05)
    assert own["profit"] > max(baseline["profit"] for baseline in baselines)


def test_the_baselines_are_least_squares_and_the_sample_quantile():
    history = shop(stores=1)
    costs, fractions = fr.EmergencyOrder(cost=1, emergency_cost=5), fr.Limits(whole_units=False)
    rows = fr.backtest(model(), history, costs, folds=1, limits=fractions).rows
    x = sm.add_constant(history.select("price", "promotion").to_numpy())
    fit = sm.OLS(history["units"].to_numpy()[:40], x[:40]).fit()
    normal = fit.predict(x[40:]) + np.sqrt(fit.scale) * stats.norm.ppf(0.8)
    assert rows.filter(method="least squares")["order"].to_numpy() == pytest.approx(np.maximum(normal, 0))
    assert rows.filter(method="sample quantile")["order"].to_numpy() == pytest.approx(history["units"][:40].sort()[31])


@pytest.mark.parametrize(("time", "window"), [("week", 13), ("day", 28)])
def test_recent_sales_are_the_quantile_of_the_last_13_weeks_or_28_days(time, window):
    history = shop(stores=2).with_columns(day=pl.date(2024, 1, 1) + pl.duration(days="week"))
    result = fr.backtest(model(time=time), history, fr.EmergencyOrder(cost=1, emergency_cost=5))
    assert result.summary["method"].to_list() == ["fractile", "least squares", "sample quantile", "recent sales"] + [
        "same time"
    ] * (time == "day")
    sales = history.filter(store=2)["units"].to_numpy()
    expected = [np.quantile(sales[now - window : now], 0.8, method="inverted_cdf") for now in range(40, 80)]
    assert result.rows.filter(method="recent sales", store=2)["order"].to_list() == expected


def test_the_level_sees_each_period_between_fits():
    history, costs = drifting(stores=30), fr.EmergencyOrder(cost=1, emergency_cost=2)
    once, often = (fr.backtest(model(time="week", drivers=None), history, costs, folds).summary for folds in (1, 8))
    misses = [(summary["waste"] + summary["shortage"]).to_numpy() for summary in (once, often)]
    assert misses[0][0] == pytest.approx(misses[1][0], rel=0.03)
    assert misses[0][0] < 0.6 * misses[0][1:].min()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lags": {"units": [1]}, "pool": True},
        {"sold_out": "out"},
        {"method": "glr", "baseline": "moving"},
        {"baseline": "fixed"},
    ],
    ids=str,
)
@pytest.mark.sweep
def test_an_order_does_not_depend_on_its_own_or_later_demand(options):
    history = shop().sample(fraction=1, shuffle=True, seed=0).with_columns(out=pl.col("week") % 4 == 2)
    changed = history.with_columns(
        pl.col("units") * pl.when(pl.col("week") >= 63).then(3).otherwise(1),
        pl.col("price") * pl.when(pl.col("week") > 63).then(1.1).otherwise(1),
        pl.col("out") ^ (pl.col("week") == 63),
    )
    before, after = (fr.backtest(model(time="week", **options), rows, COSTS).rows for rows in (history, changed))
    same = (before["order"] - after["order"]).abs() < 1e-9
    assert same.filter(before["week"] <= 63).all()
    assert not same.filter(before["week"] >= 70).any()


def test_more_folds_than_periods_are_refused():
    with pytest.raises(ValueError, match="too few periods"):
        fr.backtest(model(time="week"), shop(weeks=6), COSTS, folds=5)


def test_a_result_that_the_release_pickled_opens():
    result = pickle.loads((Path(__file__).parents[1] / "saved" / "models-f2da3ff" / "backtest.result").read_bytes())
    assert result.summary["profit"].sum() == pytest.approx(result.rows["profit"].sum())
    assert len(fr.charts.baselines(result).data) == 3


@pytest.mark.parametrize("holding_cost", [None, 0.1])
@pytest.mark.parametrize("limits", [{"max_order": 60}, {"min_order": 150}, {"pack_size": 200}], ids=str)
@pytest.mark.sweep
def test_the_promised_service_allows_for_limits_on_orders(limits, holding_cost):
    costs = fr.LostSales(cost=0.5, holding_cost=holding_cost)
    summary = fr.backtest(model(time="week"), shop(weeks=200), costs, 1, limits=fr.Limits(**limits)).summary
    assert summary["service_promised"].to_list() == pytest.approx(summary["service_achieved"].to_list(), abs=0.1)


def test_groups_that_no_longer_sell_are_left_out():
    history = shop(weeks=100).with_columns(pl.col("units") * ((pl.col("store") - 1) * pl.col("week") < 30))
    with pytest.warns(UserWarning, match="100 with a group that had stopped selling"):
        result = fr.backtest(model(time="week"), history, COSTS, 1)
    assert set(result.rows["store"]) == {1}
    history[-2, "units"] = -1  # A late return does not make its group one that still sells.
    assert fr.backtest(model(time="week"), history, COSTS, 1).summary["rows"][0] == 52


def test_rows_that_get_no_order_because_they_sold_below_cost_are_counted():
    history = shop()
    count = len(history.filter(pl.col("week") >= 40, pl.col("price") <= 2))
    with pytest.warns(UserWarning, match=f"{count} of 120 rows.*goodwill.*min_service"):
        result = fr.backtest(model(time="week"), history, fr.LostSales(cost=2), 1)
    assert result.rows.filter(method="fractile")["below_cost"].sum() == count <= result.summary["rows_without_order"][0]
    assert (
        not fr.backtest(model(), history, fr.LostSales(cost=2), 1, limits=fr.Limits(min_service=0.5))
        .rows["below_cost"]
        .any()
    )
