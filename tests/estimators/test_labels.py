"""Labels and sparse matrices, against the same fits on indicator columns, closed forms and peers."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet

import fractile as fr
from fractile.solvers import exact
from fractile.solvers import sparse as sparse_solver
from fractile.solvers.problem import Settings
from hard_problems import hard_problem

RNG = np.random.default_rng(0)
ROWS = 900
SHOPS, WEEKS, PRICE = RNG.integers(25, size=ROWS), RNG.integers(6, size=ROWS), RNG.random(ROWS)
Y = RNG.normal(size=25)[SHOPS] + 0.2 * WEEKS - PRICE + RNG.standard_t(4, ROWS)
FRAME = pl.DataFrame({"shop": [f"s{shop:02}" for shop in SHOPS], "price": PRICE, "week": WEEKS})
INDICATORS = np.column_stack([np.eye(25)[SHOPS][:, 1:], PRICE, np.eye(6)[WEEKS][:, 1:]])
WEIGHTS = RNG.lognormal(0, 1, ROWS) * (RNG.random(ROWS) < 0.9)
PROVEN = [fr.QuantileRegressor, fr.SuperquantileRegressor]


@pytest.fixture(autouse=True)
def no_dense_fallback(monkeypatch):
    monkeypatch.setattr(exact, "_MOST_STALLED_COLUMNS", 0)


@pytest.mark.parametrize("kind", PROVEN)
@pytest.mark.parametrize("penalty", [{}, {"l1": 0.004}, {"l2": 0.05}, {"l1": 0.002, "l2": 0.01}], ids=str)
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["even", "weighted"])
def test_labels_and_sparse_columns_reach_the_optimum_of_dense_indicators(kind, penalty, weights):
    levels = [0.3, 0.9]
    dense = kind(level=levels, **penalty).fit(INDICATORS, Y, weights)
    coded = kind(level=levels, categorical=["week"], **penalty).fit(FRAME, Y, weights)
    compressed = kind(level=levels, **penalty).fit(sparse.csc_matrix(INDICATORS), Y, weights)
    for model in (coded, compressed):
        assert model.converged_
        assert np.all(model.gap_ <= 1e-9)
        assert model.objective_ == pytest.approx(dense.objective_, rel=2e-9)
    lines = coded.intercept_ + INDICATORS @ coded.coef_.T
    assert coded.predict(FRAME) == pytest.approx(np.sort(lines, axis=1), abs=1e-12)
    assert compressed.predict(sparse.coo_array(INDICATORS)) == pytest.approx(compressed.predict(INDICATORS), abs=1e-12)


def test_labels_alone_get_their_own_quantiles_exactly():
    codes = np.repeat(np.arange(300), 11)
    y = np.random.default_rng(1).poisson(5 + codes % 40).astype(float)
    model = fr.QuantileRegressor(level=0.8, categorical=[0]).fit(codes[:, None], y)
    expected = np.quantile(y.reshape(300, 11), 0.8, axis=1, method="inverted_cdf")
    assert model.predict(np.arange(300)[:, None]) == pytest.approx(expected, abs=1e-11)


def test_the_lasso_gives_labels_exact_zeros():
    dense = fr.QuantileRegressor(l1=0.004).fit(INDICATORS, Y, WEIGHTS)
    coded = fr.QuantileRegressor(l1=0.004, categorical=["week"]).fit(FRAME, Y, WEIGHTS)
    assert 3 < np.sum(dense.coef_ == 0) < 25
    assert np.array_equal(coded.coef_ == 0, dense.coef_ == 0)


def test_penalised_least_squares_agrees_with_scikit_learn():
    data = sparse_solver.SparseData(sparse_solver.SparseTable.of_matrix(sparse.csr_array(INDICATORS)), 40 * Y, WEIGHTS)
    fit = sparse_solver.least_squares(data, Settings(l1=0.5, l2=0.5)).solutions()[0]
    peer = ElasticNet(alpha=1, l1_ratio=0.5, tol=1e-14).fit(INDICATORS, 40 * Y, WEIGHTS)
    assert fit.converged
    assert fit.coef == pytest.approx(np.append(peer.intercept_, peer.coef_), abs=1e-6)


@pytest.mark.parametrize("kind", [*PROVEN, fr.ShortfallRegressor, fr.MixedQuantileRegressor, fr.LocationScaleRegressor])
def test_every_estimator_predicts_from_labels_as_from_indicators(kind):
    # A fit is only as near to the optimum as the root of its gap.
    coded = pickle.loads(pickle.dumps(kind(level=0.8, tol=1e-12, categorical=["week"]).fit(FRAME, Y, WEIGHTS)))
    dense = kind(level=0.8, tol=1e-12).fit(INDICATORS, Y, WEIGHTS)
    assert coded.predict(FRAME) == pytest.approx(dense.predict(INDICATORS), abs=1e-4)
    assert coded.score(FRAME, Y) == pytest.approx(dense.score(INDICATORS, Y), abs=1e-5)


@pytest.mark.parametrize("kind", [fr.QuantileRegressor, fr.ShortfallRegressor])
def test_standard_errors_are_those_of_the_indicators(kind):
    coded = kind(level=[0.4, 0.7], categorical=["week"]).fit(FRAME, Y, WEIGHTS).summary()
    dense = kind(level=[0.4, 0.7]).fit(INDICATORS, Y, WEIGHTS).summary()
    for name in ("std_error", "p_same_slope"):
        assert coded[name].to_numpy() == pytest.approx(dense[name].to_numpy(), rel=1e-5, nan_ok=True)


def test_the_mean_has_the_errors_of_statsmodels_and_the_bootstrap_comes_near_them():
    expected = sm.OLS(Y, sm.add_constant(INDICATORS)).fit(cov_type="HC3").bse
    mean = fr.ShortfallRegressor(level=0, categorical=["week"]).fit(FRAME, Y)
    assert mean.summary()["std_error"].to_numpy() == pytest.approx(expected)
    resampled = mean.set_params(l2=1e-9).fit(FRAME, Y).summary(resamples=60)["std_error"].to_numpy()
    assert np.median(resampled / expected) == pytest.approx(1, abs=0.15)


COLUMNS = {
    "text": (pd.Series(["b", "c", "a"]), ["b", "c"]),
    "digits": (pl.Series(["10", "9", "007"]), ["10", "9"]),
    "declared order": (pd.Categorical(["b", "c", "a"], ["unused", "c", "b", "a"]), ["b", "a"]),
    "an enum": (pl.Series(["b", "c", "a"], dtype=pl.Enum(["c", "unused", "b", "a"])), ["b", "a"]),
    "polars categories": (pl.Series(["b", "c", "a"], dtype=pl.Categorical), ["b", "c"]),
    "numeric categories": (pd.Categorical([10.0, 9.0, 2.5]), ["9", "10"]),
}


@pytest.mark.parametrize(("column", "terms"), COLUMNS.values(), ids=COLUMNS)
def test_the_first_label_is_the_baseline_and_the_others_are_named(column, terms):
    frame = (pl if isinstance(column, pl.Series) else pd).DataFrame({"kind": column})
    model = fr.QuantileRegressor().fit(frame, [1.0, 5.0, 2.0])
    assert model.term_names_ == [f"kind={term}" for term in terms]
    assert model.n_features_in_ == 1
    assert model.predict(frame) == pytest.approx([1, 5, 2])


def test_a_label_is_the_same_in_any_library_and_numeric_type():
    model = fr.QuantileRegressor(categorical="shop").fit(pl.DataFrame({"shop": [2**60 + 1, 2**60, 7]}), [1.0, 5.0, 2.0])
    assert model.predict(pd.DataFrame({"shop": [2**60, 2**60 + 1]})) == pytest.approx([5, 1])
    for seven in (pd.DataFrame({"shop": [7.0]}), pl.DataFrame({"shop": ["7"]})):
        assert model.predict(seven) == pytest.approx([2])


@pytest.mark.parametrize("weight_of_c", [0, None])
def test_an_unseen_label_gets_the_weighted_mean_effect_with_a_warning(weight_of_c):
    rows = 2 if weight_of_c is None else 3
    frame, y, weights = pl.DataFrame({"shop": ["a", "b", "c"]}), [10.0, 20.0, 99.0], [3, 1, weight_of_c]
    model = fr.QuantileRegressor().fit(frame[:rows], y[:rows], weights[:rows])
    with pytest.warns(UserWarning, match='Column "shop" has labels that the fit did not see: "c"'):
        assert model.predict(frame) == pytest.approx([10, 20, 12.5])


@pytest.mark.parametrize("kind", PROVEN)
def test_nested_labels_and_numbers_that_they_determine_are_named(kind):
    frame = FRAME.with_columns(region=pl.Series(SHOPS // 13).cast(pl.String), size=pl.Series(np.sqrt(SHOPS)))
    with pytest.warns(UserWarning, match='Redundant columns.*"size"'):
        model = kind(categorical=["week"]).fit(frame, Y)
    assert np.sum(model.coef_ == 0) == 2
    assert model.objective_ == pytest.approx(kind().fit(INDICATORS, Y).objective_, rel=2e-9)


def test_redundant_labels_are_found_among_many_that_cross():
    rng = np.random.default_rng(3)
    shops, products, y = rng.integers(200, size=8_000), rng.integers(150, size=8_000), rng.normal(size=8_000)
    plain = fr.QuantileRegressor(categorical=[0, 1]).fit(np.c_[shops, products], y)
    with pytest.warns(UserWarning, match="Redundant columns"):
        nested = fr.QuantileRegressor(categorical=[0, 1, 2]).fit(np.c_[shops, products, products // 15], y)
    assert nested.converged_
    assert np.sum(nested.coef_ == 0) == 9
    assert nested.objective_ == pytest.approx(plain.objective_, rel=2e-9)


def test_of_a_full_set_of_sparse_indicators_the_last_is_redundant():
    with pytest.warns(UserWarning, match='Redundant columns.*: "x24"'):
        assert fr.QuantileRegressor().fit(sparse.csr_array(np.eye(25)[SHOPS]), Y).converged_


def test_a_sparse_near_copy_stays_in_the_fit():
    x = np.eye(25)[SHOPS][:, 1:]
    with pytest.warns(UserWarning, match="Nearly redundant"):
        near = fr.QuantileRegressor().fit(sparse.csr_array(np.c_[x, x[:, 3] * (1 + 1e-7 * PRICE)]), Y)
    clear = fr.QuantileRegressor().fit(np.c_[x, x[:, 3] * PRICE], Y)
    assert near.converged_
    assert near.objective_ == pytest.approx(clear.objective_, rel=1e-8)


@pytest.mark.parametrize("kind", PROVEN)
def test_a_fit_that_is_cut_short_says_so_and_its_gap_is_true(kind):
    least = kind(categorical=["week"]).fit(FRAME, Y).objective_
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = kind(categorical=["week"], max_iter=6).fit(FRAME, Y)
    assert model.status_ == "max_iter"
    assert 0 < model.objective_ * (1 - model.gap_) <= least < model.objective_


@pytest.mark.parametrize("kind", PROVEN)
def test_one_huge_response_counts_as_any_largest_one(kind):
    fits = [kind(level=0.7, categorical=["week"]).fit(FRAME, np.append(top, Y[1:]), WEIGHTS + 1) for top in (1e3, 1e13)]
    assert fits[1].converged_
    assert fits[1].coef_ == pytest.approx(fits[0].coef_, abs=1e-4)


@pytest.mark.parametrize("kind", [*PROVEN, fr.ShortfallRegressor])
def test_thousands_of_labels_need_no_column_each(kind):
    rng = np.random.default_rng(2)
    frame = pl.DataFrame({"shop": np.arange(24_000) % 6_000, "price": rng.random(24_000)})
    y = rng.normal(size=24_000)
    tracemalloc.start()
    model = kind(level=0.6, categorical=["shop"]).fit(frame, y)
    model.predict(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.converged_
    assert len(model.coef_) == 6_000
    assert peak < 24_000 * 6_000 / 10


def test_a_column_of_labels_is_listed_whole():
    options = {"level": 0.8, "n_nodes": 2}
    coded = fr.MixedQuantileRegressor(**options, categorical=[2], homoskedastic=["shop"]).fit(FRAME, Y)
    dense = fr.MixedQuantileRegressor(**options, homoskedastic=range(24)).fit(INDICATORS, Y)
    assert coded.objective_ == pytest.approx(dense.objective_)


def with_cell(value):
    matrix = sparse.lil_array(INDICATORS)
    matrix[5, 3] = value
    return matrix


@pytest.mark.parametrize(
    ("model", "x", "message"),
    [
        (
            fr.QuantileRegressor(),
            FRAME.with_columns(pl.col("shop").shift(-3)),
            '"shop" has a missing value .* row 897 ',
        ),
        (fr.QuantileRegressor(), FRAME.with_columns(pl.col("price").shift()), '"price" has a missing value .* row 0 '),
        (fr.QuantileRegressor(categorical=["weak"]), FRAME, '"weak".*"week"'),
        (fr.QuantileRegressor(), with_cell(np.inf), "Column 3 of X has infinity in row 5 "),
        (fr.QuantileRegressor(categorical=[0]), with_cell(1), "sparse matrix cannot hold labels"),
        (fr.MixedQuantileRegressor(), sparse.eye_array(ROWS, 2000), "mixed-quantile fit needs dense columns"),
    ],
)
def test_what_cannot_be_fitted_is_named(model, x, message):
    with pytest.raises(ValueError, match=message):
        model.fit(x, Y)


def test_a_refit_that_fails_leaves_the_earlier_fit_whole():
    frame = pl.DataFrame({"shop": ["a", "b", "c"]})
    model = fr.QuantileRegressor().fit(frame, [0.0, 10.0, 20.0])
    with pytest.raises(ValueError, match="missing value"):
        model.fit(pl.DataFrame({"shop": ["b", "c", "d"]}), [np.nan] * 3)
    assert model.predict(frame) == pytest.approx([0, 10, 20])


def test_durations_are_the_same_labels_in_both_libraries():
    waits = np.array([1, 2], dtype="m8[D]").astype("m8[ns]")
    model = fr.QuantileRegressor(categorical=[0]).fit(pl.DataFrame({"wait": waits}), [3.0, 8.0])
    assert model.predict(pd.DataFrame({"wait": waits})) == pytest.approx([3, 8])


def test_text_that_may_be_a_quantity_is_named():
    with pytest.warns(UserWarning, match='Column "income" is taken as labels, and has 30 of them in 30 rows'):
        fr.QuantileRegressor().fit(pl.DataFrame({"income": np.arange(900, 930).astype(str)}), Y[:30])


def test_a_sparse_matrix_with_repeated_and_unsorted_entries_is_summed_and_left_unchanged():
    matrix = sparse.csr_array(([2.0, 1.0, 1.0, 1.0], [1, 0, 0, 1], [0, 0, 0, 0, 3, 4]), shape=(5, 2))
    model = fr.QuantileRegressor().fit(matrix, [1.0, 1.0, 1.0, 11.0, 4.0])
    assert model.coef_ == pytest.approx([2, 3])
    assert matrix.indices.tolist() == [1, 0, 0, 1]


def test_a_fit_that_stalls_goes_on_with_dense_columns(monkeypatch):
    monkeypatch.undo()
    problem = hard_problem(831)
    assert problem.design == "sparse_matrix"
    assert problem.fitted().converged_


def test_a_series_of_arrays_can_hold_labels():
    rows = pl.Series(np.array([[0.0, 1], [0, 2], [1, 1], [1, 2]]))
    model = fr.QuantileRegressor(categorical=[1]).fit(rows, [0, 5, 2, 7])
    assert model.predict(rows) == pytest.approx([0, 5, 2, 7], abs=1e-6)
