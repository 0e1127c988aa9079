import numpy as np
import polars as pl
import pytest

import fractile as fr
from fractile.markets import COSTS, MARKETS
from histories import flags, market_model, model, shop

LIMITS = [
    {"price_points": [1.99, 2.49, 2.99, 3.49]},
    {"pack_size": 24},
    {"pack_size": 1},
    {"max_order": 60},
    {"min_order": 150},
    {"on_hand": 140},
    {"on_hand": 30, "pack_size": 50, "max_order": 120},
    {"price_points": [2.49, 2.99, 3.99], "pack_size": 12, "min_order": 110},
]


def brute_force(expected_profit, limits):
    """The best of a fine grid of prices and orders; stock on hand is free."""
    prices = np.array(limits.get("price_points", np.linspace(1.5, 4, 501)))[:, None]
    orders = np.arange(0, 260, limits.get("pack_size", 0.25))
    orders = orders[(orders >= limits.get("min_order", 0)) & (orders <= limits.get("max_order", np.inf))]
    return (expected_profit(prices, orders + limits.get("on_hand", 0)) + limits.get("on_hand", 0)).max()


@pytest.mark.parametrize("limits", LIMITS, ids=str)
@pytest.mark.parametrize("name", ["normal", "lognormal", "g2"])
def test_a_plan_under_limits_equals_brute_force(name, limits):
    market, on_hand = MARKETS[name], limits.get("on_hand", 0)
    row = fr.plan(market, COSTS, limits=fr.Limits(min_price=1.5, max_price=4, **limits)).row(0, named=True)
    true_profit = market.expected_profit(row["price"], row["order"] + on_hand) + on_hand
    assert true_profit == pytest.approx(brute_force(market.expected_profit, limits), abs=2e-3)
    assert row["expected_profit"] == pytest.approx(true_profit, rel=2e-4)
    level = np.array(row["in_stock_probability"])
    assert market.quantile(None, np.array(row["price"]), level) == pytest.approx(row["order"] + on_hand, rel=2e-3)


@pytest.mark.parametrize("limits", LIMITS, ids=str)
def test_a_fitted_plan_equals_brute_force_over_its_own_quantiles(limits):
    fitted = market_model(method="glr", form="additive").fit(MARKETS["normal"].sample(5000))
    levels = (np.arange(400) + 0.5) / 400

    def profit(prices, stock):
        demand = fitted.quantile(pl.DataFrame({"price": prices[:, 0]}), prices + 0 * levels, levels)
        sold = np.array([np.minimum(demand, one).mean(axis=1) for one in stock]).T
        return prices * sold - stock + 0.5 * (stock - sold) - (demand.mean(axis=1, keepdims=True) - sold)

    row = fr.plan(fitted, COSTS, limits=fr.Limits(min_price=1.5, max_price=4, **limits)).row(0, named=True)
    on_hand = limits.get("on_hand", 0)
    achieved = profit(np.array([[row["price"]]]), np.array([row["order"] + on_hand]))[0, 0] + on_hand
    assert achieved == pytest.approx(brute_force(profit, limits), abs=0.01)


class TwoPeaks:
    """Demand is uniform within a tenth of a mean that has a narrow bump at the price 8."""

    def mean(self, rows, prices):
        return 100 * np.exp(-prices / 2) + 12 * np.exp(-(((prices - 8) / 0.25) ** 2))

    def quantile(self, rows, prices, levels):
        return self.mean(rows, prices) * (0.9 + 0.2 * levels)

    def superquantile(self, rows, prices, levels):
        return self.mean(rows, prices) * (1 + 0.1 * levels)


def test_a_users_own_model_is_searched_globally():
    costs = fr.EmergencyOrder(cost=1, salvage=0, emergency_cost=2)
    row = fr.plan(TwoPeaks(), costs, limits=fr.Limits(min_price=1, max_price=10)).row(0, named=True)
    prices = np.linspace(1, 10, 90_001)
    profits = (prices - 1.05) * TwoPeaks().mean(None, prices)
    assert (row["price"], row["expected_profit"]) == pytest.approx((prices[profits.argmax()], profits.max()), abs=1e-3)
    assert row["in_stock_probability"] == 0.5


def test_costs_and_limits_may_be_columns():
    fitted = model().fit(shop())
    upcoming = pl.DataFrame(
        {"store": 1, "promotion": 0, "price": 3.3, "c": [1.0, 1.5, 1.0], "pack": [10, None, 7]}
        | {"keep": [0, 0, 1], "ladder": ["1.99 2.99", None, None]}
    )
    limits = fr.Limits(pack_size="pack", keep_price="keep", price_points="ladder")
    together = fr.plan(fitted, fr.LostSales(cost="c"), upcoming, limits)
    alone = [
        (1, fr.Limits(pack_size=10, price_points=[1.99, 2.99])),
        (1.5, None),
        (1, fr.Limits(pack_size=7, keep_price=True)),
    ]
    for k, (cost, limits) in enumerate(alone):
        assert together.row(k)[:7] == pytest.approx(
            fr.plan(fitted, fr.LostSales(cost=cost), upcoming[k], limits).row(0)[:7]
        )
    assert together["price"][2] == 3.3


def test_the_plan_has_its_columns_and_the_closed_form_price():
    plan = fr.plan(model().fit(shop(weeks=2000, stores=1)), fr.EmergencyOrder(cost=1.25, emergency_cost=1.251))
    assert plan.columns == [
        *("store", "promotion", "price", "order", "expected_demand", "expected_profit"),
        *(
            "in_stock_probability",
            "flags",
            "note",
            "recent_demand",
            "current_price",
            "expected_gain",
            "gain_probability",
        ),
    ]
    assert plan["price"][0] == pytest.approx(2.5, abs=0.06)
    assert plan["flags"][0] == plan["note"][0] == ""


@pytest.mark.parametrize("method", ["auto", "sqr"])
def test_awkward_groups_get_notes_and_the_others_a_plan(method):
    base = shop(stores=1)
    groups = {
        "fine": base,
        "short": base[:4],
        "one row": base[:1],
        "one price": base.with_columns(price=pl.lit(2.0)),
        "rising": base.with_columns(units=pl.col("units") * pl.col("price") ** 3),
        "never sold": base.with_columns(units=pl.lit(0.0)),
        "slip": base.with_columns(units=pl.when(pl.col("week") == 3).then(5e4).otherwise("units")),
        "dear": base.with_columns(cost=pl.lit(9.0)),
        "no cost": base.with_columns(cost=pl.lit(None, pl.Float64)),
    }
    history = pl.concat(rows.with_columns(store=pl.lit(name)) for name, rows in groups.items())
    plan = fr.plan(model(method=method).fit(history), fr.LostSales(cost="cost"))
    rows = {row["store"]: row for row in plan.to_dicts()}
    assert rows["fine"]["flags"] == ""
    for name, code in [
        ("short", "too_few_rows"),
        ("one row", "too_few_rows"),
        ("one price", "price_never_changed"),
        ("rising", "demand_rises_with_price"),
        ("slip", "demand_outlier"),
        ("dear", "cost_above_price"),
        ("no cost", "invalid_costs"),
    ]:
        assert code in rows[name]["flags"].split()
        assert rows[name]["note"]
    assert (rows["short"]["price"], rows["one price"]["price"]) == (base["price"][3], 2)
    assert min(rows["short"]["order"], rows["one price"]["order"]) > 0
    assert (rows["never sold"]["order"], rows["dear"]["order"], rows["dear"]["expected_profit"]) == (0, 0, 0)
    assert rows["no cost"]["order"] is None


def test_what_the_history_never_saw_gets_a_note_and_never_a_silent_zero():
    history = shop().with_columns(region=pl.when(pl.col("week") % 2 == 0).then(pl.lit("a")).otherwise(pl.lit("b")))
    upcoming = pl.DataFrame(
        {
            "store": [1, 1, 1, 8, 1],
            "promotion": [9, 0, None, 0, 0],
            "region": [*"azaaa"],
            "low": [2, 2, 2, 2, 6],
        }
    )
    plan = fr.plan(model(drivers=["promotion", "region"]).fit(history), COSTS, upcoming, fr.Limits(min_price="low"))
    codes = [
        "driver_outside_history",
        "unseen_category",
        "missing_driver",
        "no_history",
        "price_outside_history",
    ]
    assert all(code in found for code, found in zip(codes, flags(plan), strict=True))
    assert (plan["order"] > 0).to_list() == [True, True, True, None, True]


@pytest.mark.parametrize("method", ["auto", "glr", "sqr"])
def test_mostly_zero_demand_orders_nothing_when_that_is_best(method):
    history = shop(weeks=600, stores=1).with_columns(units=np.random.default_rng(0).poisson(0.15, 600))
    fitted = model(method=method).fit(history)
    cheap, dear = (fr.plan(fitted, fr.LostSales(cost=cost), limits=fr.Limits(price_points=[3])) for cost in (0.15, 2))
    assert (dear["order"][0], dear["expected_profit"][0]) == (0, 0)
    assert dear["in_stock_probability"][0] == pytest.approx(np.exp(-0.15), abs=0.07)
    assert cheap["order"][0] == pytest.approx(1, abs=0.4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fr.LostSales(cost=1, salvage=1.5), r"salvage \(1.5\) must be below cost \(1\)"),
        (
            lambda: fr.EmergencyOrder(cost=2, emergency_cost=2),
            r"cost \(2\) must be below emergency_cost \(2\)",
        ),
        (lambda: fr.Limits(min_price=4, max_price=3), r"min_price \(4\) must not be above max_price \(3\)"),
        (lambda: fr.Limits(pack_size=10, min_order=11, max_order=19), "No multiple"),
        (lambda: fr.Limits(price_points=[1], min_price=2), "None of the price_points"),
        (lambda: fr.LostSales(cost=float("nan")), "must be a number"),
        (lambda: fr.plan(TwoPeaks(), COSTS), "min_price and max_price"),
        (lambda: fr.plan(model(), COSTS), "not been fitted"),
    ],
)
def test_impossible_costs_and_limits_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_impossible_values_in_columns_spoil_only_their_rows():
    upcoming = pl.DataFrame({"store": 1, "promotion": 0, "salvage": [0, 2, 0], "low": [2, 2, 5]})
    limits = fr.Limits(min_price="low", max_price=4)
    plan = fr.plan(model().fit(shop()), fr.LostSales(cost=1, salvage="salvage"), upcoming, limits)
    assert plan["flags"].to_list()[1:] == ["invalid_costs", "price_limits_conflict"]
    assert plan["order"].is_null().to_list() == [False, True, False]
    assert "cost 1, salvage 2" in plan["note"][1]


@pytest.mark.parametrize("method", ["auto", "glr", "sqr"])
def test_no_order_is_expected_to_do_worse_than_none(method):
    history = shop(weeks=40).with_columns(pl.col("units") * np.random.default_rng(0).lognormal(0, 1, 120))
    upcoming = pl.DataFrame(
        {"store": np.repeat([1, 2, 3], 50), "price": np.tile(np.linspace(1.5, 2, 50), 3), "promotion": 0}
    )
    plan = fr.plan(model(method=method).fit(history), fr.LostSales(cost=1.5), upcoming, fr.Limits(keep_price=True))
    assert plan["expected_profit"].min() >= -1e-9


def test_the_chance_in_stock_stops_where_the_order_does():
    plan = fr.plan(model().fit(shop()), fr.LostSales(cost=1, goodwill=1e6), limits=fr.Limits(keep_price=True))
    assert plan["in_stock_probability"].to_list() == pytest.approx([0.999] * 3)
