"""Proofs on the columns that real models have, and what a fit says when it has none."""

from functools import partial

import numpy as np
import pytest
from numpy.polynomial import legendre
from scipy.optimize import linprog
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import SplineTransformer

import fractile as fr
from claims import examine
from fractile.solvers import exact, highs
from fractile.solvers.problem import Data, Settings
from hard_constraints import constrained_problem
from hard_problems import FIRST_SHAPED_SEED, Problem, hard_problem
from references import mixed_quantile_optimum, random_problem, superquantile_optimum

pytestmark = pytest.mark.filterwarnings(
    "error::sklearn.exceptions.ConvergenceWarning", "ignore:Redundant", "ignore:Nearly redundant"
)
WITH_PROOF = [fr.SuperquantileRegressor, fr.QuantileRegressor, fr.MixedQuantileRegressor, fr.ShortfallRegressor]


def splines(seed, rows=300):
    rng = np.random.default_rng(seed)
    driver = rng.exponential(size=(rows, 1))
    return SplineTransformer(n_knots=10).fit_transform(driver), np.log1p(driver[:, 0]) + rng.normal(size=rows)


def powers(degree, rows=250):
    """Raw powers, Legendre polynomials that span the same curves, and a response."""
    rng = np.random.default_rng(degree)
    t = rng.uniform(10, 20, rows)
    return (
        t[:, None] ** np.arange(1, degree + 1),
        legendre.legvander(t / 5 - 3, degree)[:, 1:],
        np.sin(t) + rng.normal(size=rows),
    )


def assert_true_proof(problem):
    finding = examine(problem)
    assert (finding.status, finding.false) == ("optimal", False)
    return finding


@pytest.mark.parametrize("seeds", [range(start, start + 30) for start in range(0, 300, 30)], ids=str)
@pytest.mark.sweep
def test_hard_problems_have_true_proofs(seeds):
    findings = [examine(hard_problem(seed)) for seed in seeds]
    assert not any(finding.false for finding in findings)
    # Rounding the coefficients spoils about one in two thousand, and such a fit must say so.
    assert [finding.status for finding in findings if not finding.proven] in ([], ["stalled"])
    assert sum(finding.confirmed for finding in findings) >= 27


@pytest.mark.parametrize("seeds", [range(start, start + 30) for start in range(200, 320, 30)], ids=str)
@pytest.mark.sweep
def test_constrained_problems_have_true_proofs_or_are_rightly_refused(seeds):
    findings = [examine(constrained_problem(seed)) for seed in seeds]
    assert not any(finding.false or finding.infeasible or finding.crashed for finding in findings)
    # About one in a hundred stalls, and says so.
    assert sum(finding.proven or finding.refused for finding in findings) >= 28


@pytest.mark.parametrize("seed", range(FIRST_SHAPED_SEED, FIRST_SHAPED_SEED + 40))
@pytest.mark.sweep
def test_wide_thin_tailed_heaped_and_weighted_problems_have_true_proofs(seed):
    assert assert_true_proof(hard_problem(seed)).confirmed


@pytest.mark.parametrize("seeds", [range(start, start + 12) for start in range(0, 48, 12)], ids=str)
@pytest.mark.sweep
@pytest.mark.once
def test_the_sure_route_proves_hard_problems_alone(seeds, monkeypatch):
    solves = []
    monkeypatch.setattr(exact.Task, "of", partial(exact.Task.of, surely=True))
    monkeypatch.setattr(highs.Program, "change", lambda *a, change=highs.Program.change: solves.append(change(*a)))
    for seed in seeds:
        assert_true_proof(hard_problem(seed))
    assert len(solves) >= len(seeds)


def test_a_wrong_answer_with_a_closed_gap_is_found_out(monkeypatch):
    def stop_early(self, rows, levels, settings, columns):
        fits = exact.quantiles(rows, levels, Settings(max_iter=1))
        fits.gaps[:], fits.statuses[:] = 0, 0
        return fits.solutions()

    monkeypatch.setattr(fr.QuantileRegressor, "_solve_path", stop_early)
    finding = examine(Problem("splines", "quantile", *splines(11, rows=1000), None, 0.9, 0, 0))
    assert finding.proven
    assert finding.false


@pytest.mark.parametrize(("l1", "l2"), [(0, 0), (0.01, 0), (0, 0.01)])
@pytest.mark.parametrize(("kind", "rows"), [("quantile", 300), ("superquantile", 120), ("mixed", 200), ("rsqr", 60)])
@pytest.mark.sweep
def test_splines_that_sum_to_one_have_true_proofs(kind, rows, l1, l2):
    for seed in (11, 15, 21):
        assert assert_true_proof(Problem("splines", kind, *splines(seed, rows), None, 0.9, l1, l2)).confirmed


def test_a_rare_last_label_keeps_a_slope_of_zero_and_gets_its_own_quantile():
    rng = np.random.default_rng(11)
    labels = np.append(7, rng.integers(7, size=400))
    y, weights = labels + rng.normal(size=401), np.append(1, rng.integers(50, 500, 400))
    with pytest.warns(UserWarning, match='Redundant columns.*"x7". Their slopes are zero'):
        model = fr.QuantileRegressor(level=0.9).fit(np.eye(8)[labels], y, weights)
    best = [np.quantile(np.repeat(y[labels == k], weights[labels == k]), 0.9, method="inverted_cdf") for k in range(8)]
    assert model.predict(np.eye(8)) == pytest.approx(best, abs=1e-9)
    assert model.coef_[7] == 0


def test_a_label_with_one_row_among_many_is_proven():
    rng = np.random.default_rng(8)
    labels = np.append(3, rng.integers(3, size=50_000))
    x, y = np.eye(4)[labels], labels + rng.exponential(size=len(labels))
    full, lean = (fr.SuperquantileRegressor().fit(columns, y) for columns in (x, x[:, 1:]))
    assert full.objective_ == pytest.approx(lean.objective_, rel=2e-9)


def test_each_group_is_factorised_on_its_own():
    parts = [splines(seed) for seed in (11, 15, 21)]
    data = Data(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)), bounds=np.arange(4) * 300)
    fits = exact.quantiles(data, [0.9], Settings())
    alone = [fr.QuantileRegressor(level=0.9).fit(x, y) for x, y in parts]
    assert fits.converged.all()
    assert fits.objectives[:, 0] == pytest.approx([model.objective_ for model in alone], rel=1e-12)
    assert np.array_equal(fits.redundant, [model.coef_ == 0 for model in alone])


@pytest.mark.parametrize("kind", [*WITH_PROOF, fr.LocationScaleRegressor])
def test_raw_powers_give_the_fit_of_orthogonal_polynomials(kind):
    raw, orthogonal, y = powers(7)
    model = kind(level=0.803).fit(raw, y)
    assert model.predict(raw) == pytest.approx(kind(level=0.803).fit(orthogonal, y).predict(orthogonal), abs=1e-4)


def test_a_near_copy_is_fitted_and_named():
    x, y = random_problem(1, rows=200, width=2)
    with pytest.warns(UserWarning, match='Nearly redundant columns.*"x1"'):
        model = fr.QuantileRegressor().fit(np.column_stack([x[:, 0], x[:, 0] + 1e-7 * x[:, 1]]), y)
    assert model.objective_ == pytest.approx(mixed_quantile_optimum(x, y, [0.5], [1]), rel=1e-7)


def test_errors_of_the_top_power_do_not_depend_on_the_basis():
    raw, orthogonal, y = powers(6, rows=2000)
    tables = (fr.ShortfallRegressor(level=0.8).fit(x, y).summary()[-1] for x in (raw, orthogonal))
    of_raw, of_orthogonal = ((table["estimate"] / table["std_error"]).item() for table in tables)
    assert of_raw == pytest.approx(of_orthogonal, rel=1e-5)


def test_a_lasso_on_raw_powers_is_proven():
    raw, _, y = powers(8, rows=100)
    assert assert_true_proof(Problem("powers", "superquantile", raw, y, None, 0.9, 1e-4, 0)).confirmed


def test_the_lasso_of_a_shortfall_puts_all_on_the_larger_of_two_near_copies():
    x, y = random_problem(1, rows=200, width=1)
    lasso = fr.ShortfallRegressor(level=0, l1=1e-5)
    slope = (np.cov(x[:, 0], y, ddof=0)[0, 1] - 1e-5 / 1.001 * np.sign(np.cov(x[:, 0], y)[0, 1])) / x.var() / 1.001
    assert lasso.fit(np.hstack([x, 1.001 * x]), y).coef_ == pytest.approx([0, slope], rel=1e-9, abs=0)


@pytest.mark.parametrize("level", [1e-300, 1e-15, 1e-8, 1 - 1e-15])
def test_an_extreme_level_gives_the_tightest_plane_on_its_side(level):
    x, y = random_problem(1, rows=200, width=2)
    side, columns = np.sign(0.5 - level), np.column_stack([np.ones(200), x])
    best = side * y.mean() + linprog(-side * columns.mean(axis=0), side * columns, side * y, bounds=(None, None)).fun
    model = fr.QuantileRegressor(level=level).fit(x, y)
    residuals = side * (y - model.predict(x))
    assert residuals.min() >= 0
    assert residuals.mean() == pytest.approx(best, rel=1e-9)
    assert model.objective_ == pytest.approx(min(level, 1 - level) * best, rel=1e-9, abs=0)


@pytest.mark.parametrize("solver", ["rsqr", "lp"])
def test_the_published_programs_solve_a_light_ridge(solver):
    rng = np.random.default_rng(2)
    x = rng.normal(size=(40, 2))
    y = x.sum(axis=1) + rng.standard_t(3, 40)
    model = fr.SuperquantileRegressor(level=0.5, l2=1e-3, solver=solver).fit(x, y)
    assert model.objective_ == pytest.approx(superquantile_optimum(x, y, 0.5, l2=1e-3), rel=1e-8)


def test_rsqr_goes_on_when_highs_finds_nothing(monkeypatch):
    x, y = random_problem(1, rows=40, width=2)
    monkeypatch.setattr(highs.Program, "solve", lambda self: None)
    model = fr.SuperquantileRegressor(level=0.7, solver="rsqr").fit(x, y)
    assert model.objective_ == pytest.approx(superquantile_optimum(x, y, 0.7), rel=1e-8)


def test_the_best_subset_of_splines_is_proven():
    x, y = splines(11, rows=80)
    model = fr.QuantileRegressor(level=0.9, max_features=1).fit(x, y)
    best = min(mixed_quantile_optimum(column[:, None], y, [0.9], [1]) for column in x.T)
    assert (model.status_, model.objective_) == ("optimal", pytest.approx(best, rel=1e-8))


@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_a_shortfall_is_never_milder_than_its_quantile(tail):
    rng = np.random.default_rng(3)
    x, sign = rng.lognormal(size=(200, 2)), 1 if tail == "upper" else -1
    y = x.sum(axis=1) + rng.standard_t(3, 200)
    model = fr.ShortfallRegressor(level=0.5 + 0.4 * sign, tail=tail).fit(x, sign * y)
    lines, quantiles = sign * (model.intercept_ + x @ model.coef_), fr.QuantileRegressor(level=0.9).fit(x, y).predict(x)
    assert np.any(lines < quantiles - 1)
    assert sign * model.predict(x) == pytest.approx(np.maximum(lines, quantiles))


@pytest.mark.parametrize("kind", WITH_PROOF)
def test_the_status_has_the_shape_of_the_level(kind):
    x, y = random_problem(1, rows=100)
    assert kind(level=0.8).fit(x, y).status_ == "optimal"
    assert kind(level=[0.8, 0.9]).fit(x, y).status_.tolist() == ["optimal", "optimal"]


@pytest.mark.parametrize(
    ("model", "status", "advice"),
    [
        *((kind(max_iter=1), "max_iter", "reached max_iter=1. Raise max_iter.$") for kind in WITH_PROOF),
        *((kind(time_limit=1e-9), "time_limit", "1e-09 seconds. Raise time_limit.$") for kind in WITH_PROOF[:3]),
        (fr.SuperquantileRegressor(solver="rsqr", level=0.99, max_iter=1), "max_iter", "Raise max_iter.$"),
        (fr.QuantileRegressor(max_features=2, max_iter=1), "max_iter", "Raise max_iter.$"),
    ],
    ids=str,
)
def test_a_warning_names_the_limit_that_was_reached(model, status, advice):
    with pytest.warns(ConvergenceWarning, match=advice):
        assert model.fit(*random_problem(1, rows=5000, width=4)).status_ == status


def test_a_fit_that_rounding_spoils_says_so_and_blames_no_limit():
    # The best intercept is near -1e15 / 3, where neighbouring floats lie 1/16 apart, and the errors are 0.001.
    rng = np.random.default_rng(0)
    steps = rng.integers(100, size=200)
    x, y = 1e15 + steps[:, None], steps / 3 + 1e-3 * rng.normal(size=200)
    with pytest.warns(ConvergenceWarning, match="Rounding error stalled it.*Centre and scale the columns"):
        model = fr.QuantileRegressor().fit(x, y)
    optimum = mixed_quantile_optimum(steps[:, None], y, [0.5], [1])
    assert model.status_ == "stalled"
    assert model.objective_ * (1 - model.gap_) == pytest.approx(optimum, rel=1e-5)
    assert model.objective_ > 1.01 * optimum
