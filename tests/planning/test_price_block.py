"""One price for several periods of a group."""

import warnings

import numpy as np
import polars as pl
import pytest

import fractile as fr
from histories import model, shop

POINTS = np.arange(1.6, 4, 0.1).round(1).tolist()
FITTED = model(time="week").fit(shop())
UPCOMING = pl.DataFrame(
    {"store": np.repeat([1, 2, 3], 4), "week": [80, 81, 82, 83] * 3, "price": 2.5, "promotion": 0}
).with_columns(cost=np.random.default_rng(0).uniform(0.5, 2, 12), band=pl.col("week") % 2, region=pl.col("store") // 3)
COSTS = fr.LostSales(cost="cost")


@pytest.mark.parametrize(
    ("ties", "keys"),
    [
        ({"price_block": "band"}, ["store", "band"]),
        ({"price_block": "store"}, ["store"]),
        ({"price_block": "band", "same_price": "region"}, ["region", "band"]),
    ],
)
def test_a_blocks_price_is_the_best_for_its_rows_together(ties, keys):
    fitted = model(time="week", method="glr").fit(shop())
    plan = fr.plan(fitted, COSTS, UPCOMING, fr.Limits(price_points=POINTS, **ties))
    tried = pl.concat(
        UPCOMING.with_columns(price=price, profit=fr.what_if(fitted, COSTS, UPCOMING, price=price)["expected_profit"])
        for price in POINTS
    )
    best = tried.group_by(*keys, "price").agg(pl.sum("profit")).sort("profit").group_by(keys).last()
    assert (
        plan["price"].to_list() == UPCOMING.drop("price").join(best, on=keys, maintain_order="left")["price"].to_list()
    )
    assert plan["price"].n_unique() > 1


@pytest.mark.parametrize("options", [{}, {"budget": 150}, {"on_hand": 300}])
@pytest.mark.parametrize("holding_cost", [None, 0.05])
def test_blocks_hold_under_budgets_and_carried_stock(options, holding_cost):
    costs = fr.LostSales(cost="cost", holding_cost=holding_cost)
    plan = fr.plan(FITTED, costs, UPCOMING, fr.Limits(price_block="band", min_confidence=0, **options))
    prices = plan["price"].to_numpy().reshape(3, 2, 2)
    assert prices[:, 0] == pytest.approx(prices[:, 1], rel=1e-9)
    assert np.any(prices != 2.5)


def test_repeating_one_period_does_not_make_its_gain_surer():
    fitted = model(time="week").fit(shop(weeks=15, stores=1))
    weeks = pl.DataFrame({"store": 1, "week": range(15, 21), "price": 2.6, "promotion": 0})
    free = fr.plan(fitted, fr.LostSales(cost=1), weeks, fr.Limits(price_block="store", min_confidence=0))
    chance = free["gain_probability"].max()
    assert 0.5 < chance < 0.95
    held = fr.plan(fitted, fr.LostSales(cost=1), weeks, fr.Limits(price_block="store", min_confidence=chance + 0.02))
    assert set(held["price"]) == {2.6}


def test_limits_that_a_block_cannot_share_are_named():
    limits = fr.Limits(price_block="store", min_price="week - 78", max_price="week - 77.5")
    assert set(fr.plan(FITTED, COSTS, UPCOMING, limits)["note"].str.contains("and price_block together")) == {True}


@pytest.mark.parametrize(
    ("name", "idle", "active"), [("same_price", "store", "region"), ("price_block", "week", "band")]
)
def test_a_tie_that_joins_no_rows_gets_a_warning(name, idle, active):
    with pytest.warns(UserWarning, match=f"{name} joins no rows"):
        fr.plan(FITTED, COSTS, UPCOMING, fr.Limits(**{name: idle}))
    with warnings.catch_warnings(action="error"):
        fr.plan(FITTED, COSTS, UPCOMING, fr.Limits(**{name: active}))
