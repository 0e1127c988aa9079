"""Numeric drivers get a curve where the history shows one, and only there."""

import numpy as np
import polars as pl
import pytest

import fractile as fr
from fractile.demand.model import fit_of


def sales(effect, rows=200, groups=1, noise=0.08, seed=0):
    rng, count = np.random.default_rng(seed), rows * groups
    warmth = 15 + 9 * np.sin(np.arange(count) % rows / 30) + rng.normal(0, 4, count)
    units = 200 * effect(warmth) * rng.lognormal(0, noise, count)
    return pl.DataFrame(
        {
            "shop": np.arange(count) // rows,
            "day": np.arange(count) % rows,
            "price": 2.0,
            "warmth": warmth,
            "units": units,
        }
    )


def model(**options):
    return fr.DemandModel(
        **{"demand": "units", "price": "price", "by": "shop", "time": "day", "drivers": "warmth"} | options
    )


def u_shape(warmth):
    return 1 + ((warmth - 17) / 14) ** 2


@pytest.mark.parametrize(("rows", "groups"), [(300, 1), (60, 30)])
def test_a_u_shape_is_learnt_and_saved(rows, groups, tmp_path):
    history = sales(u_shape, rows, groups)
    model().fit(history).save(tmp_path / "model")
    warmth = np.quantile(history["warmth"], [0.05, 0.3, 0.6, 0.95])
    upcoming = pl.DataFrame({"shop": 0, "price": 2.0, "warmth": warmth})
    assert fr.DemandModel.load(tmp_path / "model").predict(upcoming)["mean"].to_numpy() == pytest.approx(
        200 * u_shape(warmth), rel=0.07
    )


def test_a_straight_effect_or_none_seldom_gets_a_curve():
    effects = (np.ones_like, lambda warmth: np.exp(warmth / 50))
    found = [fit_of(model().fit(sales(effect, seed=seed))).spec.curves for effect in effects for seed in range(15)]
    assert sum(map(bool, found)) <= 3


@pytest.mark.parametrize("options", [{"method": "glr"}, {"time": None}, {"max_features": 2}, {"l1": 0.01}])
def test_only_the_default_moving_level_gets_curves(options):
    assert fit_of(model(**options).fit(sales(u_shape))).spec.curves == {}


def test_a_missing_driver_is_flagged_and_the_curve_adds_no_column_to_a_plan():
    upcoming = pl.DataFrame({"shop": 0, "warmth": [None, 17.0, 90.0]})
    plan = fr.plan(model().fit(sales(u_shape)), fr.LostSales(cost=1), upcoming, fr.Limits(keep_price=True))
    assert plan.columns[:3] == ["shop", "warmth", "price"]
    assert ["missing_driver" in plan["flags"][0], plan["flags"][1], "driver_outside" in plan["flags"][2]] == [
        True,
        "",
        True,
    ]


def test_an_effect_that_levels_off_does_not_turn_back_beyond_the_history():
    rng = np.random.default_rng(0)
    rain = rng.exponential(4, 400) * (rng.random(400) < 0.3)
    history = sales(np.ones_like, 400).with_columns(pl.col("units") * pl.Series(0.6 + 0.4 * np.exp(-rain)), warmth=rain)
    mean = model().fit(history).predict(pl.DataFrame({"shop": 0, "price": 2.0, "warmth": [0.0, 5, 40, 100]}))["mean"]
    assert mean[:2].to_list() == pytest.approx([200, 121], rel=0.1)
    assert mean[2:].max() < 140
