"""A flag bears on its row's decision, and awkward costs and stocks get a plan with a word about them."""

import datetime
import warnings

import numpy as np
import polars as pl
import pytest

import fractile as fr
from fractile.report.reading import needs_attention
from histories import flags, model, shop

COSTS, KEPT = fr.LostSales(cost=1), fr.Limits(keep_price=True)


def doubtful_prices():
    """The stores' prices never changed, hardly changed, rose with demand, and had no effect but were once mistyped."""
    rng = np.random.default_rng(0)
    units = rng.poisson(100, (4, 60))
    prices = [np.full(60, 2), rng.choice([2, 2.02], 60), units[2] / 50, np.append(20, rng.choice([1.8, 2.2], 59))]
    history = {"store": np.repeat(range(4), 60), "price": np.ravel(prices), "units": units.ravel()}
    return model(drivers=None, pool=False).fit(history)


@pytest.mark.filterwarnings("ignore:.*often changes")
def test_doubts_about_prices_are_flagged_only_where_a_price_is_chosen():
    fitted = doubtful_prices()
    free = fr.plan(fitted, COSTS)
    assert all(flags(free))
    assert not needs_attention(free).any()
    assert needs_attention(fr.plan(fitted, COSTS, limits=fr.Limits(min_price=2.5, max_price=3))).all()
    for limits in (KEPT, fr.Limits(max_change=0)):
        assert not any(flags(fr.plan(fitted, COSTS, limits=limits)))
    mixed = fr.plan(fitted, COSTS, limits=fr.Limits(keep_price="store < 2"))
    assert [bool(codes) for codes in flags(mixed)] == [False, False, True, True]


def test_negative_stock_counts_as_none_and_a_glut_is_flagged():
    rows = {"store": [1] * 5, "promotion": 0, "price": 2.0, "stock": [0, -7, 150, 1000, 1000], "kept": 1}
    plan = fr.plan(model().fit(shop()), COSTS, rows, fr.Limits(keep_price=True, on_hand="stock"))
    assert plan["order"][1] == plan["order"][0]
    assert [codes & {"negative_stock", "overstock"} for codes in flags(plan)[:4]] == [
        set(),
        {"negative_stock"},
        set(),
        {"overstock"},
    ]


def test_stock_that_keeps_is_a_glut_only_beyond_all_the_planned_periods():
    fitted, keeps = model(time="week").fit(shop(stores=1)), fr.LostSales(cost=1, holding_cost=0.01)
    rows, limits = {"store": [1], "promotion": 0, "price": 2.0}, fr.Limits(keep_price=True, on_hand=1000)
    found = ["overstock" in flags(fr.plan(fitted, keeps, rows, limits, periods=count))[0] for count in (2, 10)]
    assert found == [True, False]


@pytest.mark.parametrize(
    ("costs", "level"),
    [
        (fr.LostSales(cost=-0.5, salvage=-2), 2.5 / 4),
        (fr.EmergencyOrder(cost=-0.5, emergency_cost=-0.2, salvage=-1.5), 0.3 / 1.3),
    ],
)
@pytest.mark.parametrize("limits", [{}, {"budget": 5}])
def test_a_negative_cost_orders_its_critical_quantile(costs, level, limits):
    fitted, rows = model().fit(shop()), {"store": [1], "promotion": [0], "price": [2.0]}
    plan = fr.plan(fitted, costs, rows, fr.Limits(keep_price=True, whole_units=False, **limits))
    assert plan["order"][0] == pytest.approx(fitted.predict(rows, level=level)["quantile"][0])


def test_a_price_or_cost_that_often_changes_is_said_to_be_carried_over(tmp_path):
    history = shop().with_columns(bought=1.5 - 0.5 * (pl.col("week") % 8 == 7), raised=1.0 + (pl.col("week") > 75))
    model(time="week").fit(history).save(tmp_path / "model")

    def named(cost, rows=None):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fr.plan(fr.DemandModel.load(tmp_path / "model"), fr.LostSales(cost=cost), rows, KEPT)
        return [str(one.message).split('"')[1] for one in caught]

    rows = {"store": [1], "promotion": [0], "price": [3.0]}
    assert named("bought") == ["price", "bought"]
    assert named("0.9 * bought", rows) == ["bought"]
    assert named("raised", rows) == named("bought", rows | {"bought": [1.5]}) == []


@pytest.mark.filterwarnings("ignore:.*often changes")
def test_a_cost_for_the_whole_row_can_be_divided_by_its_quantity():
    history = shop().with_columns(cogs=1.1 * pl.col("units"))
    fitted = model(time="week").fit(history)
    plans = [fr.plan(fitted, fr.LostSales(cost=cost)) for cost in ("cogs / units", 1.1)]
    assert plans[0]["expected_profit"].to_list() == pytest.approx(plans[1]["expected_profit"].to_list())


@pytest.mark.filterwarnings("ignore:.*often changes")
@pytest.mark.parametrize(("days", "is_seen"), [(range(0, 60, 4), True), ([30, 31], False)])
def test_a_peak_tariff_counts_as_seen_if_it_was_charged_on_many_days(days, is_seen):
    hour = np.arange(24 * 60)
    price = np.where(np.isin(hour // 24, days) & (hour % 24 >= 20), 0.6, 0.12 - 0.02 * (hour // 24 % 2))
    times = [datetime.datetime(2024, 1, 1) + datetime.timedelta(hours=int(k)) for k in hour]
    history = {"time": times, "price": price, "units": np.random.default_rng(0).poisson(100 * np.exp(-price))}
    fitted = fr.DemandModel(demand="units", price="price", time="time").fit(history)
    plan = fr.plan(fitted, fr.LostSales(cost=0.05), {"price": [0.6]}, KEPT)
    assert ("price_outside_history" not in flags(plan)[0]) == is_seen
