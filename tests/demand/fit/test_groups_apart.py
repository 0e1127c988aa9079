"""What one group may and may not do to another."""

import pickle

import numpy as np
import polars as pl
import pytest

import fractile as fr
from histories import flags, model, shop

COSTS = fr.LostSales(cost=1)


@pytest.mark.parametrize("time", [None, "week", "date"])
def test_with_pool_false_other_groups_change_nothing(time):
    history = shop(stores=12)
    own = history.filter(store=5)

    def plans(pool):
        asked = pickle.loads(pickle.dumps(model(time=time, pool=pool)))
        return [fr.plan(asked.fit(rows), COSTS).filter(store=5)["price", "order"].row(0) for rows in (history, own)]

    among_others, alone = plans(False)
    assert among_others == pytest.approx(alone, rel=1e-6)
    among_others, alone = plans(None)
    assert among_others != pytest.approx(alone, rel=1e-3)


@pytest.mark.parametrize("time", [None, "week"])
def test_groups_borrow_unasked_as_far_as_they_are_alike(time):
    alike = shop(weeks=14, stores=60)
    steeper = np.linspace(-1.5, 1.5, 60)
    unlike = alike.with_columns(pl.col("units") * (pl.col("price") / 2.5) ** np.repeat(steeper, 14))
    lent, own, apart = (
        model(time=time, pool=pool, form="multiplicative").fit(rows).summary()
        for rows, pool in ((alike, None), (alike, False), (unlike, None))
    )
    assert (lent["elasticity"] + 2).abs().mean() < 0.5 * (own["elasticity"] + 2).abs().mean()
    assert np.polyfit(steeper, apart["elasticity"], 1)[0] == pytest.approx(1, abs=0.15)
    assert own["borrowed"].max() == 0
    assert apart["borrowed"].mean() < 0.2 < 0.5 < lent["borrowed"].mean()


@pytest.mark.parametrize(
    "options", [{}, {"time": "week"}, {"time": "week", "method": "glr", "baseline": "moving"}], ids=str
)
def test_a_new_group_is_planned_only_through_a_given_pool(options):
    upcoming = {"store": [9], "promotion": [0], "price": [2.0]}
    unasked, pooled = (
        fr.plan(model(pool=pool, **options).fit(shop()), COSTS, upcoming, fr.Limits(keep_price=True))
        for pool in (None, True)
    )
    assert (unasked["order"][0], flags(unasked)) == (None, [{"no_history"}])
    assert "new_group" in flags(pooled)[0]
    assert pooled["expected_demand"][0] == pytest.approx(200, rel=0.1)


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize(
    "options", [{}, {"method": "sqr"}, {"pool": True}, {"form": "multiplicative"}, {"time": "week"}], ids=str
)
@pytest.mark.sweep
def test_slow_sellers_get_modest_orders_and_stop_no_fit(options):
    """Among so many, some sell only once, or only at their lowest prices, where a slope runs off to infinity."""
    rng = np.random.default_rng(0)
    history = shop(weeks=20, stores=1_500).with_columns(units=5.0 * rng.poisson(0.12, 30_000))
    plan = fr.plan(model(drivers=None, **options).fit(history), fr.LostSales(cost=0.2))
    groups = history.group_by("store", maintain_order=True).agg(most=pl.max("units"), sales=(pl.col("units") > 0).sum())
    assert plan["order"].null_count() == 0
    is_sound = np.array([not codes for codes in flags(plan)])
    assert (plan["order"] <= 10 * groups["most"].clip(5)).to_numpy()[is_sound].all()
    if "pool" not in options:
        is_active = plan["flags"] != "inactive"
        assert is_active.mean() > 0.85
        has_few_sales = groups["sales"].is_between(1, 2) & is_active
        assert ["too_few_rows" in codes for codes in flags(plan)] == has_few_sales.to_list()
