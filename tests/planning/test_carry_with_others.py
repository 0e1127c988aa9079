"""Carried stock with risk, shared limits and shared prices, against brute force."""

import itertools

import numpy as np
import polars as pl
import pytest

import fractile as fr
from decision_references import takings
from histories import drifting

PRICES, HOLDING, DRAWS = np.array([3.0, 3.5, 4.0, 4.5]), 0.15, 400
STOCKS = np.arange(151.0)
pytestmark = pytest.mark.filterwarnings("ignore:.*often changes")


def fit(seed, method="auto"):
    """Two stores, each of which sells some tens of units a week."""
    rng, store = np.random.default_rng(seed), np.repeat([0, 1], 150)
    price = rng.uniform(3, 4.5, 300)
    units = (90 + 25 * store - (14 + 6 * store) * price) * rng.lognormal(0, 0.25, 300)
    history = pl.DataFrame({"store": store, "week": np.tile(np.arange(150), 2), "price": price, "units": units})
    options = {"method": method, "baseline": "fixed", "pool": False, "form": "exponential"}
    return fr.DemandModel(demand="units", price="price", by="store", time="week", **options).fit(history)


def upcoming(on_hand):
    rows = {"store": [0, 0, 0, 1, 1, 1], "week": [150, 151, 152] * 2, "cost": [1.5, 1.9, 1.6, 2.0, 2.0, 2.2]}
    return pl.DataFrame(rows).with_columns(
        price=4.0, chain=0, on_hand=pl.col("store").replace_strict(dict(enumerate(on_hand)))
    )


def earnings(model, row, price, later, **costs):
    """Shape (stock, outcome): the period's takings, plus what its leftovers are worth."""
    levels = (np.arange(DRAWS)[None] + 0.5) / DRAWS
    demand = np.maximum(model.quantile(row, np.full((1, DRAWS), price), levels), 0)
    left = np.maximum(STOCKS[:, None] - demand, 0)
    return takings(price, STOCKS[:, None], demand, left, salvage=-HOLDING, **costs) + np.interp(left, STOCKS, later)


def later_value(model, rows, prices_by_period, **costs):
    """Of each opening stock of the second period, where any whole order may be placed."""
    value = 0 * STOCKS
    for period in (2, 1):
        cost, row = rows["cost"][period], rows[period]
        best = np.max(
            [earnings(model, row, price, value, **costs).mean(axis=1) for price in prices_by_period[period - 1]], axis=0
        )
        value = np.maximum.accumulate((best - cost * STOCKS)[::-1])[::-1] + cost * STOCKS
    return value


def first_values(model, rows, later, worst_share=1, risk_weight=0, **costs):
    """Shape (price, order), for whole orders."""
    on_hand, values = rows["on_hand"][0], []
    for price in PRICES:
        outcomes = np.sort(earnings(model, rows[0], price, later, **costs))[on_hand:]
        worst = outcomes[:, : round(worst_share * DRAWS)].mean(axis=1)
        values.append(
            (1 - risk_weight) * outcomes.mean(axis=1) + risk_weight * worst - rows["cost"][0] * np.arange(len(outcomes))
        )
    return np.array(values)


def planned(model, rows, costs=None, risk=None, **limits):
    kind = fr.EmergencyOrder if "emergency_cost" in (costs or {}) else fr.LostSales
    limits = fr.Limits(price_points=PRICES, on_hand="on_hand", whole_units=True, min_confidence=0, **limits)
    return fr.plan(model, kind(cost="cost", holding_cost=HOLDING, **costs or {}), rows, limits, **risk or {})


def chosen(values, plan, store):
    first = plan.filter(store=store).row(0, named=True)
    return values[PRICES.tolist().index(first["price"]), round(first["order"])]


@pytest.mark.parametrize("costs", [{}, {"goodwill": 3}, {"emergency_cost": 5}], ids=str)
@pytest.mark.parametrize(
    "risk", [{"worst_share": 0.1, "risk_weight": 1}, {"worst_share": 0.25, "risk_weight": 0.5}], ids=str
)
def test_risk_weighs_the_first_periods_outcomes_with_what_their_leftovers_will_earn(costs, risk):
    model, rows = fit(0, "glr"), upcoming([0, 20])
    plan = planned(model, rows, costs, risk)
    for store, own in enumerate(rows.partition_by("store")):
        values = first_values(model, own, later_value(model, own, [PRICES] * 2, **costs), **risk, **costs)
        assert chosen(values, plan, store) == pytest.approx(values.max(), rel=1e-3)
        expected, worst = plan.filter(store=store).select("expected_profit", "worst_profit").to_numpy().T
        assert expected.sum() + risk["risk_weight"] * (worst[0] - expected[0]) == pytest.approx(values.max(), rel=5e-3)
        assert np.isnan(worst[1:]).all()


@pytest.mark.parametrize("risk", [{}, {"worst_share": 0.1, "risk_weight": 0.5}], ids=str)
@pytest.mark.parametrize(
    "limits",
    [
        {"budget": 70},
        {"budget": 170, "pack_size": 6},
        {"capacity": 55},
        {"budget": 90, "capacity": 58, "same_price": "chain"},
    ],
    ids=str,
)
def test_a_budget_or_a_capacity_binds_the_first_period(limits, risk):
    model, rows = fit(1, "glr"), upcoming([10, 0])
    plan = planned(model, rows, risk=risk, **limits)
    later_prices = [[price] for price in plan["price"][1:3]] if "same_price" in limits else [PRICES] * 2
    one, other = (
        first_values(model, own, later_value(model, own, later_prices), **risk) for own in rows.partition_by("store")
    )
    first, second = np.ix_(np.arange(one.shape[1]), np.arange(other.shape[1]))
    fits = (1.5 * first + 2 * second <= limits.get("budget", np.inf)) & (
        10 + first + second <= limits.get("capacity", np.inf)
    )
    fits &= (first % limits.get("pack_size", 1) == 0) & (second % limits.get("pack_size", 1) == 0)
    pairs = [(k, j) for k, j in itertools.product(range(4), repeat=2) if k == j or "same_price" not in limits]
    best = max(np.where(fits, one[k][:, None] + other[j], -np.inf).max() for k, j in pairs)
    assert fits[round(plan["order"][0]), round(plan["order"][3])]
    assert chosen(one, plan, 0) + chosen(other, plan, 1) == pytest.approx(best, rel=2e-3)
    assert plan["profit_gap"].is_null().to_list() == [False, True, True] * 2


@pytest.mark.parametrize("on_hand", [[0, 0], [0, 110], [130, 20]], ids=str)
def test_stores_share_a_price_in_every_period(on_hand):
    model, rows = fit(2, "glr"), upcoming(on_hand)
    plan, totals = planned(model, rows, same_price="chain"), []
    for later in itertools.product(PRICES[:, None], repeat=2):
        stores = [first_values(model, own, later_value(model, own, later)) for own in rows.partition_by("store")]
        totals.append(np.max(stores[0].max(axis=1) + stores[1].max(axis=1)))
    assert plan["price"][:3].to_list() == plan["price"][3:].to_list()
    assert plan["expected_profit"].sum() == pytest.approx(max(totals), rel=5e-3)


def test_a_penalty_for_missing_the_service_floor_is_no_gain():
    model = fr.DemandModel(demand="units", price="price", by="store", time="week").fit(drifting(80, 6, drift=0.01))
    limits = fr.Limits(min_service=0.95, max_order=60, on_hand=100)
    plan = fr.plan(model, fr.LostSales(cost=2, holding_cost=0.05), limits=limits, periods=4)
    assert plan["flags"].str.contains("service_not_met").any()
    assert plan["expected_gain"].abs().max() < (plan["price"] * plan["expected_demand"]).max()


@pytest.mark.parametrize("budget", [None, 100])
def test_a_penalty_for_missing_the_service_floor_is_no_worst_profit_and_no_shadow_price(budget):
    limits = fr.Limits(keep_price=True, min_service=0.8, max_order=42, budget=budget)
    rows = upcoming([0, 0]).filter(store=0).with_columns(price=pl.Series([4.5, 3, 3]), cost=2.5)
    first = fr.plan(fit(0), fr.LostSales(cost="cost", holding_cost=HOLDING), rows, limits, worst_share=0.2).row(
        0, named=True
    )
    # No outcome loses more than the order and its holding, and no unit earns more than the highest price.
    assert -(2.5 + HOLDING) * first["order"] < first["worst_profit"] < 4.5 * first["order"]
    assert budget is None or 0 <= first["shadow_price"] * 2.5 < 4.5


def test_a_backtest_goes_on_where_leftovers_leave_no_room_for_the_least_orders():
    model, limits = fr.DemandModel(demand="units", price="price"), fr.Limits(capacity=30, min_order=12)
    rng = np.random.default_rng(0)
    history = pl.DataFrame({"price": rng.uniform(3, 4, 40), "units": rng.poisson(5, 40)})
    with pytest.warns(UserWarning, match="exceed the capacity"):
        result = fr.backtest(model, history, fr.LostSales(cost=1, holding_cost=HOLDING), 1, limits=limits)
    assert result.rows.filter(method="fractile")["order"].to_list() == [12] * 20
