"""Fits without an intercept."""

from itertools import combinations

import dask.array as da
import numpy as np
import polars as pl
import pytest
from scipy import sparse
from scipy.optimize import linprog
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning

import fractile as fr

pytestmark = pytest.mark.filterwarnings("error")


def table(offset=0.0, rows=151):
    rng = np.random.default_rng(0)
    x = offset + rng.normal(size=(rows, 3)) * (rng.random((rows, 3)) < 0.4)
    return x, 4 + x @ [1, -2, 0.1] + rng.standard_t(3, rows), rng.uniform(0, 2, rows)


def least_loss(x, y, weights, level, l1=0.0):
    """The optimum of the full linear program."""
    shares, penalties, rows = weights / weights.sum(), np.full(2 * x.shape[1], l1), np.eye(len(y))
    costs = np.concatenate([penalties, level * shares, (1 - level) * shares])
    return linprog(costs, A_eq=np.hstack([x, -x, rows, -rows]), b_eq=y).fun


def loss(model, x, y, weights):
    residuals = y - x @ model.coef_
    return np.average(residuals * (model.level - (residuals < 0)), weights=weights) + model.l1 * abs(model.coef_).sum()


@pytest.mark.parametrize(
    "hold", [np.asarray, sparse.csr_array, lambda x: da.from_array(x, chunks=80)], ids=["dense", "sparse", "dask"]
)
@pytest.mark.parametrize(("level", "offset", "l1"), [(0.5, 0, 0), (0.99, 0, 0.002), (0.02, 3, 0), (0.7, 1e4, 0.01)])
@pytest.mark.sweep
def test_a_quantile_through_the_origin_is_the_linear_programs(hold, level, offset, l1):
    x, y, weights = table(offset)
    model = fr.QuantileRegressor(level=level, l1=l1, fit_intercept=False).fit(hold(x), y, weights)
    assert (model.status_, model.intercept_) == ("optimal", 0)
    expected = least_loss(x, y, weights, level, l1)
    assert (model.objective_, loss(model, x, y, weights)) == pytest.approx((expected, expected), rel=1e-7)


def test_the_best_subset_through_the_origin_is_found():
    x, y, weights = table(offset=1)
    model = fr.QuantileRegressor(max_features=2, fit_intercept=False).fit(x, y, weights)
    subsets = (least_loss(x[:, columns], y, weights, 0.5) for columns in combinations(range(3), 2))
    assert loss(model, x, y, weights) == pytest.approx(min(subsets))


def test_a_fit_that_stops_short_gives_its_own_loss_and_a_true_gap():
    x, y, weights = table(rows=600)
    with pytest.warns(ConvergenceWarning):
        model = fr.QuantileRegressor(max_iter=1, fit_intercept=False).fit(x, y, weights)
    assert model.objective_ == pytest.approx(loss(model, x, y, weights))
    assert model.objective_ * (1 - model.gap_) <= least_loss(x, y, weights, 0.5)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_objective_is_the_slopes_own_far_from_the_origin():
    x = 1.7e9 + 86400.0 * np.arange(40)[:, None]
    y = x[:, 0] + np.random.default_rng(0).normal(size=40)
    model = fr.QuantileRegressor(level=0.999, fit_intercept=False).fit(x, y)
    assert model.objective_ == pytest.approx(loss(model, x, y, None))
    # With under one row in the tail, the best line passes through the highest ratio.
    assert model.objective_ * (1 - model.gap_) <= 0.001 * np.mean(x * np.max(y / x[:, 0]) - y[:, None]) + 1e-5


@pytest.mark.parametrize("wild_code", [1e13, 9.97e36])
def test_a_wild_response_counts_as_a_merely_large_one(wild_code):
    x, y, _ = table(offset=5)
    mild, wild = (fr.QuantileRegressor(fit_intercept=False).fit(x, np.append(code, y[1:])) for code in (1e3, wild_code))
    assert (wild.intercept_, *wild.coef_) == pytest.approx((0, *mild.coef_))


@pytest.mark.parametrize("hold", [np.asarray, sparse.csr_array])
def test_a_mean_through_the_origin_is_scikit_learns(hold):
    x, y, weights = table()
    peer = linear_model.ElasticNet(alpha=0.04, l1_ratio=0.75, tol=1e-12, fit_intercept=False).fit(x, y, weights)
    model = fr.ShortfallRegressor(level=0, l1=0.03, l2=0.01, fit_intercept=False).fit(hold(x), y, weights)
    assert (model.intercept_, *model.coef_) == pytest.approx((0, *peer.coef_), abs=1e-4)


@pytest.mark.parametrize("kind", [fr.QuantileRegressor, fr.ShortfallRegressor])
def test_a_column_of_ones_stands_in_for_the_intercept(kind):
    x, y, _ = table(rows=601)
    expected = kind(level=0.7).fit(x, y).summary(hac_lags=2).drop("term").to_numpy()
    model = kind(level=0.7, fit_intercept=False).fit(np.column_stack([np.ones(601), x]), y)
    assert model.summary(hac_lags=2).drop("term").to_numpy() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("kind", "of_sample"), [(fr.QuantileRegressor, fr.quantile), (fr.ShortfallRegressor, fr.superquantile)]
)
def test_the_first_column_of_labels_has_no_baseline(kind, of_sample):
    y, shops = table(rows=303)[1], pl.DataFrame({"shop": ["a", "b", "c"] * 101})
    model = kind(level=0.7, fit_intercept=False).fit(shops, y)
    assert model.summary()["term"].to_list() == model.term_names_ == ["shop=a", "shop=b", "shop=c"]
    assert model.coef_ == pytest.approx([of_sample(y[k::3], 0.7) for k in range(3)])
    assert model.predict(shops[:3]) == pytest.approx(model.coef_)


def test_fit_intercept_is_true_or_false():
    with pytest.raises(ValueError, match="fit_intercept must be True or False"):
        fr.QuantileRegressor(fit_intercept="no").fit(*table())
