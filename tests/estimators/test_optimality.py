import itertools

import numpy as np
import pytest
import statsmodels.api as sm
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import mean_pinball_loss

import fractile as fr
from references import mixed_quantile_optimum, random_problem, superquantile_optimum

pytestmark = pytest.mark.filterwarnings("ignore:Redundant")
LEVELS = [0, 0.001, 0.07, 0.5, 0.85, 0.999]
SOLVERS = ["auto", "rsqr", "lp"]


@pytest.mark.parametrize(("seed", "level"), list(enumerate(LEVELS * 2 + LEVELS[1:] + LEVELS[::-1])))
@pytest.mark.sweep
def test_three_solvers_reach_the_optimum_of_the_literal_program(seed, level):
    x, y = random_problem(seed)
    optimum = superquantile_optimum(x, y, level)
    for solver in SOLVERS:
        model = fr.SuperquantileRegressor(level=level, solver=solver).fit(x, y)
        assert model.objective_ == pytest.approx(optimum, rel=1e-8)
        assert model.converged_
        assert model.gap_ <= 1e-9
        assert fr.superquantile(y - model.predict(x), level) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_three_solvers_agree_under_fractional_weights(seed):
    x, y = random_problem(seed, rows=30)
    weights = np.random.default_rng(seed).lognormal(size=30)
    fits = [fr.SuperquantileRegressor(level=0.7, solver=solver).fit(x, y, weights) for solver in SOLVERS]
    assert [fit.objective_ for fit in fits] == pytest.approx([fits[0].objective_] * 3, rel=1e-8)


@pytest.mark.parametrize("solver", ["auto", "rsqr"])
@pytest.mark.parametrize(
    ("name", "level", "intercept", "slopes", "objective"),
    [
        ("engel", 0.25, 45.24042, [0.64251381], 103.0976153795),
        ("engel", 0.9, 77.47956, [0.70386518], 170.8742684780),
        ("stackloss", 0.5, -58.62101, [0.79295154, 1.30543319, 0.03817915], 3.4821348491),
    ],
)
def test_known_values(solver, name, level, intercept, slopes, objective):
    data = getattr(sm.datasets, name).load_pandas()
    y = data.data["foodexp" if name == "engel" else "STACKLOSS"]
    model = fr.SuperquantileRegressor(level=level, solver=solver).fit(data.data.drop(columns=y.name), y)
    assert model.intercept_ == pytest.approx(intercept, abs=1e-5)
    assert model.coef_ == pytest.approx(slopes, abs=1e-8)
    assert model.objective_ == pytest.approx(objective, abs=1e-9)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.sweep
def test_the_claimed_bound_never_exceeds_the_optimum_when_stopped_early(seed):
    x, y = random_problem(seed, rows=80)
    optimum = superquantile_optimum(x, y, 0.8)
    for solver, max_iter in itertools.product(["auto", "rsqr"], [1, 2, 3, 5, 8, 13, 21, 40]):
        model = fr.SuperquantileRegressor(level=0.8, solver=solver, max_iter=max_iter).fit(x, y)
        assert model.objective_ * (1 - model.gap_) <= optimum * (1 + 1e-10)
        assert model.objective_ >= optimum * (1 - 1e-10)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_large_fit_proves_no_more_than_a_tighter_one_reaches(weighted):
    x, y = random_problem(1, rows=300_000, width=4)
    weights = np.random.default_rng(0).random(len(y)) if weighted else None
    loose, tight = (fr.SuperquantileRegressor(tol=tol).fit(x, y, weights) for tol in (1e-5, 1e-12))
    assert loose.objective_ * (1 - loose.gap_) <= tight.objective_ * (1 + 1e-14)
    assert tight.gap_ <= 1e-12


@pytest.mark.parametrize(("seed", "level"), list(enumerate(LEVELS[1:] * 2)))
@pytest.mark.parametrize("l1", [0, 0.05])
@pytest.mark.sweep
def test_quantile_fit_reaches_scikit_learns_objective(seed, level, l1):
    x, y = random_problem(seed, rows=[40, 2500][seed % 2])
    weights = np.random.default_rng(seed).random(len(y)) if seed > 4 else None
    ours = fr.QuantileRegressor(level=level, l1=l1).fit(x, y, weights)
    peer = linear_model.QuantileRegressor(quantile=level, alpha=l1).fit(x, y, weights)
    for model in (ours, peer):
        loss = mean_pinball_loss(y, model.predict(x), alpha=level, sample_weight=weights)
        assert ours.objective_ == pytest.approx(loss + l1 * np.abs(model.coef_).sum(), rel=1e-8)
    assert ours.gap_ <= 1e-9


@pytest.mark.parametrize("shared", [[], [1], [0, 2], [0, 1, 2]])
@pytest.mark.parametrize("rule", ["midpoint", "gauss-legendre"])
@pytest.mark.parametrize(
    ("seed", "level", "l1", "l2"), [(0, 0, 0, 0), (1, 0.7, 0, 0), (2, 0.5, 0.03, 0), (4, 0.5, 0.02, 0.1)]
)
def test_mixed_quantile_fit_reaches_the_literal_program(shared, rule, seed, level, l1, l2):
    x, y = random_problem(seed, rows=400 if seed == 1 else 50, width=3)
    places = {
        "midpoint": [1 / 6, 1 / 2, 5 / 6],
        "gauss-legendre": 0.5 + np.sqrt(0.15) * np.array([-1, 0, 1]),
    }[rule]
    weights = {"midpoint": [1 / 3] * 3, "gauss-legendre": [5 / 18, 8 / 18, 5 / 18]}[rule]
    optimum = mixed_quantile_optimum(x, y, level + (1 - level) * np.array(places), weights, shared, l1, l2)
    model = fr.MixedQuantileRegressor(level=level, homoskedastic=shared, quadrature=rule, n_nodes=3, l1=l1, l2=l2)
    assert model.fit(x, y).objective_ == pytest.approx(optimum, rel=1e-8)
    assert model.gap_ <= 1e-9


@pytest.mark.parametrize(("l1", "l2"), [(0.1, 0), (0, 0.3), (0.05, 0.1)])
@pytest.mark.parametrize(("seed", "width"), [(0, 4), (1, 4), (2, 40)])
def test_penalised_fits_reach_an_independent_solvers_optimum(l1, l2, seed, width):
    x, y = random_problem(seed, rows=30, width=width)
    for model, optimum in [
        (fr.SuperquantileRegressor(level=0.7), superquantile_optimum(x, y, 0.7, l1, l2)),
        (fr.QuantileRegressor(level=0.7), mixed_quantile_optimum(x, y, [0.7], [1.0], (), l1, l2)),
    ]:
        assert model.set_params(l1=l1, l2=l2).fit(x, y).objective_ == pytest.approx(optimum, rel=1e-8)
        assert model.gap_ <= 1e-9


@pytest.mark.parametrize("solver", ["rsqr", "lp"])
@pytest.mark.parametrize(("l1", "l2"), [(0.1, 0), (0.05, 0.1)])
def test_the_linear_programs_take_penalties_too(solver, l1, l2):
    x, y = random_problem(1, rows=30, width=3)
    model = fr.SuperquantileRegressor(level=0.7, solver=solver, l1=l1, l2=l2).fit(x, y)
    assert model.objective_ == pytest.approx(superquantile_optimum(x, y, 0.7, l1, l2), rel=1e-8)


@pytest.mark.parametrize("kind", [fr.SuperquantileRegressor, fr.QuantileRegressor, fr.MixedQuantileRegressor])
def test_best_subset_equals_enumeration(kind):
    x, y = random_problem(5, rows=80, width=10)
    x = x + 0.8 * x[:, :1]
    x[:, 3] *= 1e-6  # Its slope is then beyond any guessed bound.
    subsets = itertools.combinations(range(10), 3)
    best = min(kind(level=0.9).fit(x[:, list(columns)], y).objective_ for columns in subsets)
    model = kind(level=0.9, max_features=3).fit(x, y)
    assert model.objective_ == pytest.approx(best, rel=1e-9)
    assert np.count_nonzero(model.coef_) == 3
    assert model.converged_


def test_best_subset_out_of_time_reports_its_gap():
    x, y = random_problem(1, rows=300, width=60)
    with pytest.warns(ConvergenceWarning, match="gap"):
        model = fr.QuantileRegressor(max_features=20, time_limit=0.3).fit(x, y)
    assert model.gap_ > 1e-3
    assert np.count_nonzero(model.coef_) <= 20
