"""RSQR and the full LP answer for themselves, so that they can be compared with the default solver."""

import pickle

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import fractile as fr
from fractile.solvers import highs, problem


def rows(count, width):
    rng = np.random.default_rng(0)
    x = rng.random((count, width))
    return x, x.sum(axis=1) + (1 + 2 * x[:, 0]) * rng.standard_t(5, count)


@pytest.mark.parametrize(("count", "width", "level"), [(20_000, 6, 0.9995), (3000, 8, 0.99), (300, 3, 0.7)])
def test_rsqr_reaches_the_optimum_alone(count, width, level):
    x, y = rows(count, width)
    model = fr.SuperquantileRegressor(level=level, solver="rsqr").fit(x, y)
    optimum, history = fr.SuperquantileRegressor(level=level).fit(x, y).objective_, model.history_
    assert (model.solver_, model.status_) == ("rsqr", "optimal")
    assert history["round"].to_list() == list(range(1, model.n_iter_ + 1))
    assert history["objective"][-1] == pytest.approx(optimum, rel=1e-7)
    assert history["lower_bound"][-1] == pytest.approx(optimum, rel=1e-7)
    assert history["lower_bound"].is_sorted()
    assert history["objective"].is_sorted(descending=True)


@pytest.mark.parametrize("solver", ["rsqr", "lp"])
def test_the_history_is_in_the_units_of_the_objective_and_by_the_levels_as_given(solver):
    x, y = rows(60, 2)
    y[0] = -1e9
    model = fr.SuperquantileRegressor(level=[0.2, 0.4], tail="lower", solver=solver, l1=0.01).fit(x, 50 * y)
    last = pickle.loads(pickle.dumps(model)).history_.group_by("level", maintain_order=True).last()
    assert last.columns == ["level", "round", "seconds", "objective", "lower_bound", "cuts"]
    assert last["level"].to_list() == [0.2, 0.4]
    assert model.solver_.tolist() == [solver, solver]
    assert last["objective"].to_numpy() == pytest.approx(model.objective_, rel=1e-9)


def test_the_default_solver_has_no_rounds():
    model = fr.SuperquantileRegressor().fit(*rows(100, 2))
    assert model.solver_ == "auto"
    assert model.history_.shape == (0, 6)


def test_a_stopped_fit_reports_its_own_lower_bound():
    x, y = rows(500, 3)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = fr.SuperquantileRegressor(solver="rsqr", max_iter=20).fit(x, y)
    bound = model.objective_ * (1 - model.gap_)
    assert model.solver_ == "rsqr"
    assert bound == pytest.approx(model.history_["lower_bound"][-1])
    assert 0 < bound < fr.SuperquantileRegressor().fit(x, y).objective_ < model.objective_


def test_a_fit_that_the_default_solver_finished_says_so(monkeypatch):
    monkeypatch.setattr(highs.Program, "solve", lambda _: None)
    with pytest.warns(UserWarning, match='solver="rsqr" stopped short of the optimum at level 0.9'):
        model = fr.SuperquantileRegressor(solver="rsqr").fit(*rows(200, 2))
    assert (model.solver_, model.status_) == ("auto", "optimal")


@pytest.mark.filterwarnings("error")
def test_a_long_fit_warns_before_it_starts():
    with pytest.raises(UserWarning, match="minutes or more"):
        fr.SuperquantileRegressor(solver="rsqr").fit(*rows(2000, 60))


@pytest.mark.parametrize(
    "model",
    [
        fr.SuperquantileRegressor(solver="rsqr"),
        fr.SuperquantileRegressor(max_features=2),
        fr.QuantileRegressor(fit_intercept=False),
        fr.MixedQuantileRegressor(n_nodes=3),
    ],
)
def test_all_levels_and_steps_of_a_fit_share_one_time_limit(model, monkeypatch):
    """The limit is an hour, and the clock jumps past it as soon as it has started."""
    started, now = problem.Settings.started, problem.time.monotonic

    def start_and_jump(settings):
        running = started(settings)
        monkeypatch.setattr(problem.time, "monotonic", lambda: now() + 7200)
        return running

    monkeypatch.setattr(problem.Settings, "started", start_and_jump)
    with pytest.warns(ConvergenceWarning, match="time_limit=3600"):
        model.set_params(level=[0.5, 0.9], time_limit=3600).fit(*rows(400, 4))
    assert model.status_.tolist() == ["time_limit", "time_limit"]


def test_responses_that_tie_but_for_rounding_are_not_taken_for_wild_ones():
    x, y = rows(120, 2)
    cost = np.random.default_rng(1).uniform(1, 100, len(y))
    margins = (cost + 0.1 * y.round()) - cost
    model = fr.SuperquantileRegressor(level=0.7, solver="rsqr").fit(x, margins)
    assert model.solver_ == "rsqr"
    assert model.history_["lower_bound"][-1] == pytest.approx(model.objective_, rel=1e-7)


def test_the_history_has_no_bound_from_a_tamer_problem_with_another_optimum():
    x, y = rows(60, 2)
    x[0, 0], y[0] = 1e3, 1e9
    with pytest.warns(UserWarning, match="stopped short"):
        model = fr.SuperquantileRegressor(level=0.7, solver="rsqr").fit(x, y)
    assert model.history_["lower_bound"].is_null().all()
