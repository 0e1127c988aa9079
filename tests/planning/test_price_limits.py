"""Each limit on price, and each pair, against a plain loop over prices and a closed form for profit."""

import itertools

import numpy as np
import polars as pl
import pytest
from scipy import special, stats

import fractile as fr
from histories import flags, model, shop

LOW, HIGH, SALVAGE = 1.0, 9.0, 0.2
COSTS = fr.LostSales(cost="cost", salvage=SALVAGE)
ROWS = pl.DataFrame(
    {
        "item": ["a", "a", "a", "b", "b", "c"],
        "size": [90.0, 40, 300, 60, 150, 25],
        "slope": [0.5, 0.9, 0.6, 0.35, 0.45, 1.2],
        "price": [3.0, 3.2, 2.9, 4.49, 4.0, 2.5],
        "cost": [1.0, 1.2, 1.1, 2.0, 1.8, 0.9],
    }
)
CENTS = np.arange(100, 901)
"""Every limit below falls on a cent or allows a range, in which a cent is close enough."""
POINTS = [1.99, 2.5, 2.99, 3.25, 3.99, 4.5, 5.99]
LIMITS = {
    "max_change": (0.15, lambda cents, row: np.abs(cents / 100 - row["price"]) <= 0.15 * row["price"] + 1e-9),
    "min_margin": (0.64, lambda cents, row: cents / 100 - row["cost"] >= 0.64 * cents / 100 - 1e-9),
    "price_step": (0.03, lambda cents, row: cents % 3 == 0),
    "price_ending": (0.99, lambda cents, row: cents % 100 == 99),
    "price_points": (POINTS, lambda cents, row: np.isin(cents / 100, POINTS)),
    "max_price": (3.3, lambda cents, row: cents <= 330),
    "min_price": (3.1, lambda cents, row: cents >= 310),
    "same_price": (["item"], None),
    "pack_size": (12, None),
    "max_order": (24, None),
}


class Normal:
    """Demand falls exponentially with price, and its deviation is a fifth of its mean."""

    def mean(self, rows, prices):
        return 5 * rows["size"].to_numpy()[:, None] * np.exp(-rows["slope"].to_numpy()[:, None] * prices)

    def quantile(self, rows, prices, levels):
        return self.mean(rows, prices) * (1 + 0.2 * special.ndtri(levels))

    def superquantile(self, rows, prices, levels):
        return self.mean(rows, prices) * (1 + 0.2 * stats.norm.pdf(special.ndtri(levels)) / (1 - levels))


def best_profit(row, prices, pack_size=None, max_order=np.inf):
    mean = 5 * row["size"] * np.exp(-row["slope"] * prices)
    level = np.clip((prices - row["cost"]) / (prices - SALVAGE), 1e-12, 1)
    orders = np.clip(mean * (1 + 0.2 * special.ndtri(level)), 0, max_order)[None]
    if pack_size:
        orders = np.minimum(pack_size * np.arange(100), max_order)[:, None]
    score = (orders - mean) / (0.2 * mean)
    sold = mean - 0.2 * mean * (stats.norm.pdf(score) - score * special.ndtr(-score))
    return np.max((prices - SALVAGE) * sold - (row["cost"] - SALVAGE) * orders, axis=0)


@pytest.mark.parametrize("names", [*zip(LIMITS), *itertools.combinations(LIMITS, 2)], ids=" and ".join)
def test_limits_against_brute_force(names):
    given = {name: LIMITS[name][0] for name in names}
    plan = fr.plan(Normal(), COSTS, ROWS, fr.Limits(**{"min_price": LOW, "max_price": HIGH} | given))
    on_orders = {name: given[name] for name in ("pack_size", "max_order") if name in given}
    tests, rows = [LIMITS[name][1] for name in names if LIMITS[name][1]], ROWS.to_dicts()

    def allows(cents, row):
        return np.all([cents > 0, *(test(cents, row) for test in tests)], axis=0)

    has_price = [allows(CENTS, row).any() for row in rows]
    keys = [row["item"] if "same_price" in given and has_price[k] else k for k, row in enumerate(rows)]
    for key in set(keys):
        members = [k for k in range(len(rows)) if keys[k] == key]
        cents, own = CENTS[np.all([allows(CENTS, rows[k]) for k in members], axis=0)], plan[members]
        if not len(cents):
            assert own["price"].equals(own["current_price"])
            assert all("price_limits_conflict" in codes for codes in flags(own))
            kept = [best_profit(rows[k], np.array([rows[k]["price"]]), **on_orders)[0] for k in members]
            assert own["expected_profit"].to_list() == pytest.approx(kept, rel=1e-3)
            assert all(name in note for name in names for note in own["note"])
            continue
        (price,) = own["price"].unique()
        assert all(allows(np.round([100 * price], 8), rows[k]) for k in members)
        earned = sum(best_profit(rows[k], np.array([price]), **on_orders)[0] for k in members)
        assert earned >= (1 - 1e-5) * sum(best_profit(rows[k], cents / 100, **on_orders) for k in members).max()
        assert own["expected_profit"].sum() == pytest.approx(earned, rel=1e-3)


def prices(**limits):
    return fr.plan(Normal(), COSTS, ROWS, fr.Limits(**{"min_price": LOW, "max_price": HIGH} | limits))[
        "price"
    ].to_list()


def test_a_step_gives_prices_that_print_as_they_should_however_fine_it_is():
    free = np.array(prices())
    assert prices(price_step=0.05) == [round(price, 2) for price in np.round(free / 0.05) * 0.05]
    assert prices(price_step=0.001, max_price=5000) == pytest.approx(free.round(3), abs=1e-12)


def test_an_ending_of_nine_comes_at_each_ten():
    dear = ROWS.with_columns(pl.col("cost") * 100, pl.col("slope") / 100)
    plan = fr.plan(Normal(), COSTS, dear, fr.Limits(min_price=1, max_price=900, price_ending=9))
    assert set(plan["price"] % 10) == {9}


def test_limits_may_be_columns_and_an_empty_cell_is_none():
    rows = ROWS.with_columns(step=pl.when(pl.col("item") == "a").then(0.5))
    limits = fr.Limits(min_price=LOW, max_price=HIGH, price_step="step", max_change="0.02 * cost")
    plan = fr.plan(Normal(), COSTS, rows, limits)
    assert plan["price"].to_list() == [
        3.0,
        3.2,
        2.9,
        pytest.approx(4.49 * 1.04),
        pytest.approx(4 * 1.036),
        pytest.approx(2.455),
    ]
    assert plan["note"][1].endswith("No price meets max_change and price_step together.")


def test_stores_with_different_steps_share_a_price_on_both():
    rows = ROWS.head(3).with_columns(step=pl.Series([0.2, 0.3, None]))
    plan = fr.plan(
        Normal(), COSTS, rows, fr.Limits(min_price=LOW, max_price=HIGH, price_step="step", same_price="item")
    )
    assert plan["price"].to_list() == [3.0] * 3


def test_a_kept_price_overrules_all_and_holds_its_family_if_it_can():
    rows = ROWS.with_columns(kept=pl.Series([False, True, False, True, False, False]))
    limits = fr.Limits(min_price=LOW, max_price=HIGH, price_step=0.1, same_price="item", keep_price="kept")
    assert fr.plan(Normal(), COSTS, rows, limits)["price"].to_list()[:5] == [
        3.2,
        3.2,
        3.2,
        4.49,
        prices(price_step=0.1)[4],
    ]


def test_the_same_price_holds_within_each_period_and_carries_to_a_store_that_never_changed_its_own():
    history = shop().with_columns(price=pl.when(store=3).then(2.0).otherwise("price"), chain=pl.lit("one"))
    upcoming = pl.DataFrame({"store": [1, 2, 3] * 2, "week": [900] * 3 + [901] * 3, "cost": [1.0] * 3 + [1.6] * 3})
    fitted, limits = model(time="week", method="sqr").fit(history), fr.Limits(same_price=["chain"])
    upcoming = upcoming.with_columns(promotion=0)
    plan = fr.plan(fitted, fr.LostSales(cost="cost"), upcoming, limits)
    without = fr.plan(fitted, fr.LostSales(cost="cost"), upcoming.filter(pl.col("store") < 3), limits)
    assert plan["price"].to_list() == np.repeat(without["price"][[0, 2]], 3).tolist()
    assert plan["price"][0] < plan["price"][3]
    assert plan["expected_gain"].is_null().to_list() == [False, False, True] * 2


def test_a_family_is_never_cut_between_tasks(monkeypatch):
    whole = prices(same_price="item")
    monkeypatch.setattr("fractile.planning.search.problem._CHUNK_ROWS", 2)
    assert prices(same_price="item") == whole


@pytest.mark.parametrize("odd", [0.3, 30.0])
def test_an_isolated_price_is_no_part_of_the_range_but_a_lone_offer_is(odd):
    week = pl.col("week")
    price = pl.when(week == 5).then(odd).when(week == 9).then(1.95).otherwise(3 + week % 3 / 10)
    history = (
        shop(stores=1)
        .with_columns(price=price)
        .with_columns(units=100 + week % 5 - 400 * (pl.col("price").clip(0, 3.2) - 3.2))
    )
    fitted, ends = model(form="multiplicative", method="glr", drivers=[]).fit(history), []
    for cost in (0.0001, 3.1):
        plan = fr.plan(fitted, fr.LostSales(cost=cost, salvage=-0.001))
        assert "isolated_price" in flags(plan)[0]
        ends.append(plan["price"][0])
    assert min(ends) >= 1.95
    assert max(ends) == 3.2
    limits = fr.Limits(max_change=0.01)
    far_off = fr.plan(fitted, fr.LostSales(cost=1), pl.DataFrame({"store": [1], "price": [1.5]}), limits)
    assert far_off["price"][0] == 1.515
    assert (
        "price_outside_history"
        not in flags(fr.plan(fitted, fr.LostSales(cost=1), None, fr.Limits(price_points=[1.95])))[0]
    )


def test_the_range_gives_way_to_an_ending_that_it_lacks():
    history = shop(stores=1).filter(pl.col("price").is_between(2.1, 2.9))
    plan = fr.plan(model().fit(history), fr.LostSales(cost="cost"), limits=fr.Limits(price_ending=0.99))
    assert plan["price"][0] in (1.99, 2.99)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"min_margin": 20}, "0.2 for 20%"),
        ({"min_confidence": 80}, "0.8 for 80%"),
        ({"price_step": 0}, "price_step must be above 0"),
        ({"max_change": -0.1}, "max_change must be at least 0"),
        ({"same_price": True}, "same_price"),
        ({"same_price": "itme"}, "itme"),
        ({"min_confidence": 0.8}, "knows how sure"),
    ],
)
def test_a_mistake_names_its_cause(limits, message):
    with pytest.raises(ValueError, match=message):
        prices(**limits)
