from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fractile as fr
from fractile.demand.model import Refitter
from fractile.markets import COSTS, LIMITS, MARKETS
from histories import drifting, market_model, model, shop

NAMES = ["price", "order", "expected_profit"]


@pytest.mark.parametrize("method", ["auto", "sqr"])
@pytest.mark.sweep
@pytest.mark.once
def test_intervals_are_as_wide_as_the_spread_of_plans_over_samples(method):
    samples = pl.concat(MARKETS["normal"].sample(250, seed=k).with_columns(group=pl.lit(k)) for k in range(120))
    asked = market_model(by="group", method=method, form="additive", pool=False)
    plans = fr.plan(asked.fit(samples), COSTS, limits=LIMITS)
    bounded = fr.bootstrap_plan(asked, samples.filter(pl.col("group") < 5), COSTS, limits=LIMITS, resamples=80)
    assert_frame_equal(bounded.select(plans.columns), plans[:5])
    for name in NAMES:
        width = (bounded[f"{name}_high"] - bounded[f"{name}_low"]).mean()
        assert width == pytest.approx(3.92 * plans[name].std(), rel=0.3)


@pytest.mark.once
def test_blocks_widen_the_interval_of_a_persistent_series():
    rng = np.random.default_rng(0)
    history = pl.DataFrame({"price": 2.0, "demand": 100 + np.repeat(rng.normal(0, 10, 30), 20)})
    plans = [fr.bootstrap_plan(market_model(), history, COSTS, resamples=40, block=block) for block in (1, 40)]
    single, blocked = (plan["expected_profit_high"][0] - plan["expected_profit_low"][0] for plan in plans)
    assert blocked > 2.5 * single


@pytest.mark.once
def test_intervals_around_a_moving_level_cover_the_best_order_for_the_latest_level():
    """Shuffling the rows, or leaving out the level's own doubt, would cover under half."""
    history, costs = drifting(periods=60, stores=100), fr.EmergencyOrder(cost=1, emergency_cost=2)
    past, upcoming = history.filter(pl.col("week") < 59), history.filter(week=59)
    asked, kept = model(time="week", drivers=None), fr.Limits(keep_price=True)
    plan = fr.bootstrap_plan(asked, past, costs, upcoming, kept, resamples=40, confidence=0.8)
    assert 0.68 < upcoming["truth"].is_between(plan["order_low"], plan["order_high"]).mean() < 0.92


def test_the_seed_decides_the_result():
    plans = [fr.bootstrap_plan(model(), shop(), COSTS, resamples=8, seed=seed) for seed in (1, 1, 2)]
    assert plans[0].equals(plans[1])
    assert not plans[0].equals(plans[2])


def test_failed_resamples_are_counted(monkeypatch):
    refit, calls = Refitter.refit, iter(range(100))

    def sometimes_failing(*arguments):
        return replace(refit(*arguments), converged=np.array([next(calls) % 4 > 0, True, True]))

    monkeypatch.setattr(Refitter, "refit", sometimes_failing)
    with pytest.warns(UserWarning, match="at most 3 of 12"):
        plan = fr.bootstrap_plan(model(), shop(), COSTS, resamples=12)
    assert plan["flags"].str.contains("resamples_failed").to_list() == [True, False, False]
    assert "3 of 12" in plan["note"][0]


def test_too_many_resamples_are_refused():
    with pytest.raises(ValueError, match="limit is 100,000"):
        fr.bootstrap_plan(model(), shop(), COSTS, resamples=10**9)


@pytest.mark.filterwarnings("ignore:.*often changes")
@pytest.mark.parametrize(
    ("holding_cost", "limits", "options"),
    [
        (None, {"budget": 150}, {}),
        (None, {}, {"worst_share": 0.1}),
        (0.1, {"on_hand": 400}, {"periods": 2}),
        (0.1, {"capacity": 120, "same_price": "cost"}, {"periods": 2, "worst_share": 0.2, "risk_weight": 0.5}),
    ],
    ids=str,
)
def test_each_resample_runs_the_plans_own_policy(monkeypatch, holding_cost, limits, options):
    """Where every resample is the history itself, each interval is the plan's own value."""
    monkeypatch.setattr("fractile.evaluation.intervals._draw_weights", lambda data, *_: np.ones(len(data.y)))
    asked, costs = model(time="week", method="glr"), fr.LostSales(cost="cost", holding_cost=holding_cost)
    plan = fr.plan(asked.fit(shop()), costs, limits=fr.Limits(**limits), **options)
    bounded = fr.bootstrap_plan(asked, shop(), costs, limits=fr.Limits(**limits), resamples=2, **options)
    assert_frame_equal(bounded.select(plan.columns), plan)
    for name in NAMES:
        assert bounded[f"{name}_low"].to_list() == pytest.approx(plan[name].to_list(), rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*often changes")
def test_a_resample_that_needs_more_than_the_budget_counts_as_failed():
    asked, costs = model(), fr.LostSales(cost=1)
    needed = fr.plan(asked.fit(shop()), costs, limits=fr.Limits(keep_price=True, min_service=0.95))["order"].sum()
    limits = fr.Limits(keep_price=True, min_service=0.95, budget=needed + 1)
    with pytest.warns(UserWarning, match="Resamples failed"):
        bounded = fr.bootstrap_plan(asked, shop(), costs, limits=limits, resamples=20)
    assert bounded["flags"].str.contains("resamples_failed").all()
