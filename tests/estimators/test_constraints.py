"""Fits under `positive` and `constraints`, against general solvers and against free fits that must equal them."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog, lsq_linear
from sklearn.base import clone

import fractile as fr

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
ESTIMATORS = [fr.QuantileRegressor, fr.SuperquantileRegressor, fr.ShortfallRegressor, fr.MixedQuantileRegressor]
IN_ONE_STEP = [estimator for estimator in ESTIMATORS if estimator is not fr.ShortfallRegressor]
BUDGET = LinearConstraint(np.ones(3), 1, 1)


def table(rows=801):
    """The second column's slope is negative, and so is that of the shop "r"."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(rows, 3)), columns=list("abc")).assign(shop=rng.choice(list("pqr"), rows))
    return X, X["a"] - X["b"] + 2 * X["c"] + X["shop"].map({"p": 0, "q": 1, "r": -3}) + rng.normal(size=rows)


def least_check_loss(x, y, level, weights, matrix, lower, upper):
    """The variables are the intercept, the slopes, and each residual's positive and negative part."""
    rows, width = x.shape
    costs = np.concatenate([np.zeros(width + 1), level * weights, (1 - level) * weights]) / weights.sum()
    fits = sparse.hstack([np.ones((rows, 1)), x, sparse.eye_array(rows), -sparse.eye_array(rows)])
    limited, limits = np.pad(np.vstack([matrix, -matrix]), [(0, 0), (1, 2 * rows)]), np.append(upper, -lower)
    bounds, is_finite = [(None, None)] * (width + 1) + [(0, None)] * (2 * rows), np.isfinite(limits)
    return linprog(costs, limited[is_finite], limits[is_finite], fits, y, bounds).fun


@pytest.mark.parametrize("form", ["labels", "indicators", "sparse", "dask"])
def test_every_kind_of_table_reaches_the_linear_programs_optimum(form):
    X, y = table()
    x, weights = pd.get_dummies(X, drop_first=True, dtype=float).to_numpy(), np.arange(len(y)) % 4.0
    matrix = np.array([[0, 1, 0, 0, 0], [1, 0, 1, 0, 0], [0, 0, 0, 1, -1]], dtype=float)
    lower, upper = np.array([0, 2, -np.inf]), np.array([np.inf, 2, 1.5])
    inputs = {
        "labels": (X, y, weights),
        "indicators": (x, y, weights),
        "sparse": (sparse.csr_array(x), y, weights),
        "dask": [da.from_array(np.asarray(part), chunks=300) for part in (x, y, weights)],
    }
    model = fr.QuantileRegressor(level=0.7, constraints=LinearConstraint(matrix, lower, upper)).fit(*inputs[form])
    assert model.objective_ == pytest.approx(least_check_loss(x, y, 0.7, weights, matrix, lower, upper), rel=1e-8)
    assert model.coef_[1] == 0
    assert matrix[1:] @ model.coef_ == pytest.approx([2, 1.5], abs=1e-7)


@pytest.mark.parametrize("estimator", IN_ONE_STEP)
@pytest.mark.parametrize("positive", [True, ["b"], [1]])
def test_a_slope_that_is_held_at_zero_is_a_column_left_out(estimator, positive):
    X, y = table()
    model = estimator(level=0.8, positive=positive).fit(X[list("abc")], y)
    assert model.coef_[1] == 0
    assert model.coef_[::2] == pytest.approx(estimator(level=0.8).fit(X[list("ac")], y).coef_, abs=1e-4)


@pytest.mark.parametrize("estimator", IN_ONE_STEP[1:])
def test_constraints_on_a_lower_tail_are_on_the_slopes_as_they_are_shown(estimator):
    X, y = table()
    model = estimator(level=0.2, tail="lower", constraints=Bounds([-9, -0.5, -9], 9)).fit(X[list("abc")], y)
    free = estimator(level=0.2, tail="lower").fit(X[list("ac")], y + 0.5 * X["b"])
    assert model.coef_[1] == -0.5
    assert model.coef_[::2] == pytest.approx(free.coef_, abs=1e-4)


@pytest.mark.parametrize("estimator", IN_ONE_STEP)
def test_an_equality_is_a_change_of_variables(estimator):
    X, y = table()
    model = estimator(level=0.8, constraints=BUDGET).fit(X, y)
    free = estimator(level=0.8).fit(X.assign(a=X["a"] - X["c"], b=X["b"] - X["c"]).drop(columns="c"), y - X["c"])
    assert model.coef_[:3].sum() == pytest.approx(1, abs=1e-11)
    assert np.delete(model.coef_, 2) == pytest.approx(free.coef_, abs=2e-3)


@pytest.mark.parametrize(("level", "tail", "sign"), [(0.8, "upper", 1), (0.2, "lower", -1)])
def test_a_constrained_shortfall_is_constrained_least_squares_beyond_the_free_quantile(level, tail, sign):
    X, y = table()
    x, ones = X[list("abc")].to_numpy(), np.ones(len(y))
    quantile = fr.QuantileRegressor(level=level).fit(x, y).predict(x)
    beyond = quantile + sign * np.maximum(sign * (y - quantile), 0) / 0.2
    bounded = fr.ShortfallRegressor(level=level, tail=tail, constraints=Bounds([-9, -0.5, -9], 9)).fit(x, y)
    expected = lsq_linear(np.column_stack([ones, x]), beyond, ([-99, -9, -0.5, -9], 99), "bvls").x
    assert bounded.predict(x) == pytest.approx(expected[0] + x @ expected[1:], abs=1e-3)
    shares = fr.ShortfallRegressor(level=level, tail=tail, constraints=BUDGET).fit(x, y).coef_
    expected = np.linalg.lstsq(np.column_stack([ones, x[:, :2] - x[:, 2:]]), beyond - x[:, 2])[0][1:]
    assert shares == pytest.approx([*expected, 1 - expected.sum()], abs=1e-3)


@pytest.mark.parametrize("offset", [0, 1e6])
def test_the_shortfall_at_level_zero_is_bounded_least_squares(offset):
    X, y = table()
    x, weights = X[list("abc")].to_numpy(), np.arange(len(y)) % 4.0
    model = fr.ShortfallRegressor(level=0, constraints=Bounds(0, 1.5)).fit(x + offset, y, weights)
    roots, limits = np.sqrt(weights), ([-np.inf, 0, 0, 0], [np.inf, 1.5, 1.5, 1.5])
    expected = lsq_linear(roots[:, None] * np.column_stack([np.ones(len(y)), x]), roots * y, limits, "bvls").x
    assert model.predict(x + offset) == pytest.approx(expected[0] + x @ expected[1:], abs=1e-4)


@pytest.mark.parametrize("rows", [300, 20_000])
def test_least_squares_under_an_order_that_every_slope_breaks_is_one_common_slope(rows):
    x = np.random.default_rng(0).random((rows, 10))
    y = x @ np.linspace(-5, 7, 10) + np.random.default_rng(1).normal(size=rows)
    model = fr.ShortfallRegressor(level=0, constraints=LinearConstraint(np.diff(np.eye(10), axis=0), ub=0)).fit(x, y)
    assert model.coef_ == pytest.approx(np.polyfit(x.sum(axis=1), y, 1)[0], abs=1e-4)


def test_a_redundant_column_takes_the_slope_that_its_twin_may_not():
    X, y = table()
    model = fr.QuantileRegressor(positive=True)
    with pytest.warns(UserWarning, match="(?i)redundant"):
        model.fit(np.column_stack([X["b"], -X["b"]]), y)
    assert model.objective_ == pytest.approx(fr.QuantileRegressor().fit(X[["b"]], y).objective_, rel=1e-8)


def test_the_portfolio_of_least_cvar_is_that_of_rockafellar_and_uryasev():
    count, level = 400, 0.9
    returns = np.random.default_rng(1).standard_t(4, (count, 3)) * [1, 2, 3] + [0.1, 0.5, -2]
    weights = returns.mean(axis=0).max() - returns.mean(axis=0)
    model = fr.QuantileRegressor(level=level, positive=True, constraints=BUDGET, l1=1 - level, penalty_weights=weights)
    shares = model.fit(returns, np.zeros(count)).coef_
    costs = np.concatenate([[0, 0, 0, 1], np.full(count, 1 / (1 - level) / count)])
    rows = -np.column_stack([returns, np.ones(count), np.eye(count)])
    bounds = [(0, None)] * 3 + [(None, None)] + [(0, None)] * count
    least = linprog(costs, rows, np.zeros(count), [np.arange(len(costs)) < 3], [1], bounds).fun
    assert fr.superquantile(-returns @ shares, level) == pytest.approx(least, rel=1e-8)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_fit_that_stops_early_still_meets_its_constraints(estimator):
    X, y = table()
    with pytest.warns(UserWarning, match="max_iter"):
        model = estimator(positive=True, constraints=BUDGET, max_iter=1).fit(X[list("abc")], y)
    assert model.coef_.min() >= 0
    assert model.coef_.sum() == pytest.approx(1, abs=1e-11)


def test_a_slope_on_its_bound_has_no_standard_error_and_the_summary_says_why():
    X, y = table()
    with pytest.warns(UserWarning, match='"b".* on a bound'):
        errors = fr.SuperquantileRegressor(positive=True).fit(X[list("abc")], y).summary()["std_error"].to_list()
    assert errors.pop(2) is None
    assert errors == pytest.approx(fr.SuperquantileRegressor().fit(X[list("ac")], y).summary()["std_error"], rel=0.02)


def test_a_formula_leaves_its_labels_free():
    X, y = table()
    model = fr.regress("y ~ a + b + c | shop", X.assign(y=y), method="qr", positive=True)
    assert model.coef_[1] == 0
    assert model.coef_[-1] < -2


def test_the_best_subset_keeps_to_the_constraints():
    X, y = table()
    assert np.flatnonzero(fr.QuantileRegressor(max_features=1, positive=True).fit(X[["a", "b"]], y - X["b"]).coef_) == [
        0
    ]


def test_constraints_survive_a_clone_and_a_pickle():
    X, y = table()
    model = fr.QuantileRegressor(constraints=[BUDGET]).fit(X, y)
    assert clone(pickle.loads(pickle.dumps(model))).fit(X, y).coef_ == pytest.approx(model.coef_)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"positive": True, "constraints": LinearConstraint(np.ones(3), ub=-1e-6)}, "cannot all hold"),
        ({"positive": ["b"], "constraints": Bounds(ub=-1)}, 'cannot all hold: no slope of "b"'),
        ({"constraints": [BUDGET, LinearConstraint(np.ones(3), 2, 2)]}, "cannot all hold"),
        ({"constraints": LinearConstraint(np.ones(4), 0, 1)}, "on 4 slopes, but the fit has 5"),
        ({"constraints": Bounds(np.nan, 1)}, "missing limit"),
        ({"constraints": {"type": "eq"}}, "not a dict"),
        ({"positive": ["d"]}, 'no term "d"'),
        ({"constraints": BUDGET, "max_features": 1}, "max_features sets slopes to zero"),
        ({"positive": True, "solver": "rsqr"}, "does not take positive"),
    ],
)
def test_bad_constraints_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fr.SuperquantileRegressor(**options).fit(*table())


def test_a_constraint_that_the_tail_mean_meets_leaves_a_shortfall_fit_as_it_is_and_a_mixed_one_warns():
    rng = np.random.default_rng(1)
    x = rng.exponential(1, (5000, 1))
    y = -0.5 * x[:, 0] + (0.2 + x[:, 0]) * rng.normal(size=5000)  # The median falls, and the mean above it rises.
    free, held = (fr.ShortfallRegressor(level=0.5, positive=positive).fit(x, y) for positive in (False, True))
    assert held.predict(x) == pytest.approx(free.predict(x), abs=1e-4)
    with pytest.warns(UserWarning, match="binds at only some"):
        fr.MixedQuantileRegressor(level=0.5, n_nodes=5, positive=True).fit(x, y)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_shares_add_up_whatever_the_scale_of_the_response(estimator):
    X, y = table()
    model = estimator(positive=True, constraints=BUDGET).fit(X[list("abc")], 1e18 * y)
    assert model.coef_.sum() == pytest.approx(1, abs=1e-9)


def test_a_hypothesis_that_a_constraint_rules_out_has_no_test():
    X, y = table()
    model = fr.QuantileRegressor(constraints=BUDGET).fit(X[list("abc")], y)
    with pytest.warns(UserWarning, match="rules the hypothesis out"):
        assert model.wald_test(resamples=20)["p_value"][0] is None


def test_bounds_of_one_value_leave_the_labels_of_a_formula_free():
    X, y = table()
    model = fr.regress("y ~ a | shop", X.assign(y=y), method="qr", constraints=Bounds([0], [0.5]))
    assert model.coef_[0] == 0.5
    assert model.coef_[-1] < -2
    with pytest.warns(UserWarning, match="hold for the labels too"):
        fr.QuantileRegressor(constraints=Bounds([0], [0.5])).fit(X[["a", "shop"]], y)
