"""What one group may and may not do to another."""

import pickle

import numpy as np
import polars as pl
import pytest

import fractile as fr
from histories import flags, model, shop

COSTS = fr.LostSales(cost=1)


def test_without_a_pool_other_groups_do_not_sway_the_form():
    rng = np.random.default_rng(3)
    price = np.append([2.0, 4.0], rng.uniform(2, 4, 40).round(2)[2:])
    straight = pl.DataFrame({"store": 0, "price": price, "units": np.round(200 - 40 * price + rng.normal(0, 15, 40))})
    history = pl.concat([straight, shop(stores=20).select(straight.columns)], how="vertical_relaxed")
    assert model(drivers=None).fit(history).summary()["form"][0] == "multiplicative"
    alone = pickle.loads(pickle.dumps(model(drivers=None, pool=False)))
    assert fr.plan(alone.fit(history), COSTS).row(0) == pytest.approx(fr.plan(alone.fit(straight), COSTS).row(0))


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize("options", [{}, {"method": "sqr"}, {"pool": True}, {"form": "multiplicative"}], ids=str)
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
        assert ["too_few_rows" in codes for codes in flags(plan)] == groups["sales"].is_between(1, 2).to_list()
