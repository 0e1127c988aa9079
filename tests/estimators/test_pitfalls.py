"""Fits that would mislead are mended, or come with a warning that names the cause. Ordinary fits have none."""

import warnings
from functools import partial

import dask.array as da
import numpy as np
import polars as pl
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

import fractile as fr
from references import mixed_quantile_optimum, superquantile_optimum

KINDS = [getattr(fr, name) for name in fr.__all__ if name.endswith("Regressor")]
FORMS = {"dense": np.asarray, "sparse": sparse.csr_array, "dask": da.from_array}
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def parts_and_total():
    """Two parts that are far from zero, so that the rounding of their total is large beside their spread."""
    rng = np.random.default_rng(0)
    parts = rng.normal([700, 90], size=(400, 2))
    return np.column_stack([parts, parts.sum(axis=1)]), parts @ [1, -1] + rng.normal(size=400)


@pytest.mark.parametrize("kind", KINDS)
def test_a_float32_total_is_redundant_and_leaves_the_fit_of_its_parts(kind):
    x, y = parts_and_total()
    single = x.astype(np.float32)
    with pytest.warns(UserWarning, match='^Redundant columns.* "x2"'):
        model = kind(level=0.617).fit(single, y)
    assert model.coef_ == pytest.approx([*kind(level=0.617).fit(single[:, :2], y).coef_, 0], abs=1e-6)
    assert np.array_equal(single, x.astype(np.float32))


def test_float32_columns_are_redundant_on_dask_and_beside_labels():
    x, y = parts_and_total()
    shares = pl.DataFrame({"shop": ["a", "b"] * 200, "one": x[:, 0] / x[:, 2], "other": x[:, 1] / x[:, 2]})
    for rows, name in [(da.from_array(x.astype("f4")), "x2"), (shares.cast({pl.Float64: pl.Float32}), "other")]:
        with pytest.warns(UserWarning, match=f'^Redundant columns.* "{name}"'):
            assert fr.QuantileRegressor().fit(rows, y).coef_[2] == 0


def test_a_float32_column_that_differs_beyond_rounding_keeps_its_slope():
    x, y = parts_and_total()
    extra = 0.02 * np.random.default_rng(1).normal(size=400)
    x[:, 2] += extra
    assert fr.QuantileRegressor().fit(x.astype("f4"), y + 1000 * extra).coef_[2] == pytest.approx(1000, rel=0.02)


def test_a_location_scale_fit_names_nearly_redundant_columns():
    x, y = parts_and_total()
    x[:, 2] += 1e-7 * np.random.default_rng(1).normal(size=400)
    with pytest.warns(UserWarning, match='^Nearly redundant columns.* "x2"'):
        fr.LocationScaleRegressor(dispersion_columns=[]).fit(x, y)


def wide_table():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 45)) * (rng.random((30, 45)) < 0.4)
    return x, 4 * x[:, 40] + rng.normal(size=30)


def test_a_penalty_on_more_columns_than_rows_calls_none_redundant():
    assert np.argmax(fr.QuantileRegressor(l1=0.05).fit(*wide_table()).coef_) == 40


@pytest.mark.parametrize("penalty", [{"l1": 0.3}, {"l2": 5.0}], ids=str)
@pytest.mark.parametrize(
    ("kind", "optimum", "form"),
    [
        *((fr.SuperquantileRegressor, partial(superquantile_optimum, level=0.8), form) for form in ("dense", "sparse")),
        *((fr.QuantileRegressor, partial(mixed_quantile_optimum, levels=[0.8], weights=[1]), form) for form in FORMS),
        (
            partial(fr.MixedQuantileRegressor, n_nodes=2),
            partial(mixed_quantile_optimum, levels=[0.85, 0.95], weights=[0.5, 0.5]),
            "dense",
        ),
    ],
)
def test_a_fit_that_stops_early_is_no_worse_than_no_slopes_and_has_a_true_gap(kind, optimum, form, penalty):
    x, y = wide_table()
    with pytest.warns(ConvergenceWarning):
        model = kind(level=0.8, max_iter=1, **penalty).fit(FORMS[form](x), y)
    assert model.objective_ <= optimum(np.zeros((30, 1)), y) + 1e-8
    assert model.objective_ * (1 - model.gap_) <= optimum(x, y, **penalty) + 1e-8


@pytest.mark.parametrize(
    ("kind", "form"),
    [(fr.SuperquantileRegressor, "dense"), (fr.QuantileRegressor, "dask"), (fr.MixedQuantileRegressor, "dense")],
)
def test_slopes_that_a_heaped_response_holds_at_zero_get_a_warning(kind, form):
    rng = np.random.default_rng(0)
    x = rng.random((600, 1))
    stars = np.minimum(rng.poisson(4 + x[:, 0]), 5)
    with pytest.warns(UserWarning, match=r"All slopes are zero at level 0.8,.* ShortfallRegressor"):
        assert kind(level=0.8).fit(FORMS[form](x), stars).coef_ == pytest.approx([0], abs=1e-9)


def test_slopes_that_are_zero_for_another_reason_get_no_warning():
    x = np.random.default_rng(0).random((100, 1))
    for model, y in [(fr.QuantileRegressor(l1=10), np.round(4 * x[:, 0])), (fr.QuantileRegressor(), np.ones(100))]:
        assert model.fit(x, y).coef_ == pytest.approx([0], abs=1e-9)


def panel(people, rows_each):
    rng = np.random.default_rng(0)
    frame = pl.DataFrame({"hours": rng.random(people * rows_each), "person": np.repeat(np.arange(people), rows_each)})
    return frame.cast({"person": pl.String}), rng.normal(size=len(frame))


@pytest.mark.parametrize("kind", [fr.QuantileRegressor, fr.SuperquantileRegressor, fr.ShortfallRegressor])
def test_a_short_panel_gets_a_warning_of_its_bias_and_a_long_one_does_not(kind):
    with pytest.warns(UserWarning, match='60 labels of "person" have only 4 rows each.* biased'):
        model = kind(level=0.75).fit(*panel(60, 4))
    with pytest.warns(UserWarning, match="biased"), pytest.warns(UserWarning, match="No standard error"):
        model.summary()
    assert kind(level=0.75).fit(*panel(10, 50)).converged_


def test_a_short_panel_is_seen_in_sparse_indicators_but_needs_another_column():
    frame, y = panel(60, 4)
    with pytest.warns(UserWarning, match="59 sparse indicators"):
        fr.QuantileRegressor().fit(sparse.csr_array(frame.to_dummies("person", drop_first=True).to_numpy()), y)
    assert fr.QuantileRegressor().fit(frame.select("person"), y).converged_


def test_a_shortfall_that_is_only_its_quantile_gets_a_warning():
    rng = np.random.default_rng(0)
    x, y = rng.random((300, 2)), rng.normal(size=300)
    model = fr.ShortfallRegressor(level=0.999).fit(x, y)
    with pytest.warns(UserWarning, match="For 100% of these rows.* too few rows in its tail"):
        assert model.predict(x) == pytest.approx(fr.QuantileRegressor(level=0.999).fit(x, y).predict(x))
    assert np.all(fr.ShortfallRegressor(level=0.8).fit(x, y).predict(x) > np.quantile(y, 0.8))


def test_a_shortfall_gives_no_warning_for_an_exact_fit_or_one_outlying_row():
    rng = np.random.default_rng(0)
    x = rng.random((300, 1))
    assert fr.ShortfallRegressor().fit(x, 1 + 2 * x[:, 0]).predict(x) == pytest.approx(1 + 2 * x[:, 0])
    y = (0.1 + x[:, 0]) * rng.normal(size=300)
    quantile = fr.QuantileRegressor(level=0.8).fit(x, y).predict([[-5]])
    assert fr.ShortfallRegressor(level=0.8).fit(x, y).predict([[-5]]) == pytest.approx(quantile)


def test_common_indicators_and_a_few_labels_are_no_short_panel():
    rng = np.random.default_rng(0)
    words = sparse.csr_array(np.column_stack([rng.normal(size=400), rng.random((400, 40)) < 0.2]))
    assert fr.QuantileRegressor(level=0.9).fit(words, rng.normal(size=400)).converged_
    assert fr.QuantileRegressor(level=0.999).fit(*panel(3, 100)).converged_


@pytest.mark.parametrize("kind", [fr.QuantileRegressor, fr.SuperquantileRegressor, fr.MixedQuantileRegressor])
def test_ties_are_blamed_for_zero_slopes_under_a_mild_ridge_but_not_a_strong_one(kind):
    rng = np.random.default_rng(0)
    x = rng.random((600, 1))
    with pytest.warns(UserWarning, match="All slopes are zero"):
        kind(level=0.8, l2=0.1).fit(x, np.minimum(rng.poisson(4 + x[:, 0]), 5))
    assert kind(level=0.617, l2=1e5).fit(x, np.round(20 * x[:, 0] + 9 * rng.normal(size=600))).converged_


def spectra():
    rng = np.random.default_rng(0)
    peak = rng.random(2000)
    return np.exp(-10 * (np.linspace(0, 1, 60) - peak[:, None]) ** 2), np.sin(6 * peak) + 0.1 * rng.normal(size=2000)


def total_with_one_slip():
    x, y = parts_and_total()
    x[7, 2] += 2e-3
    y[7] += 30
    return x, y


@pytest.mark.parametrize("l2", [0, 1e-6])
@pytest.mark.parametrize("table", [spectra, total_with_one_slip])
def test_the_objective_of_a_float32_fit_is_that_of_its_predictions(table, l2):
    x, y = table()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(Nearly r|R)edundant columns")
        model = fr.QuantileRegressor(l2=l2).fit(x.astype("f4"), y)
    loss = np.abs(y - model.predict(x.astype("f4"))).mean() / 2
    assert model.objective_ == pytest.approx(loss + l2 / 2 * model.coef_ @ model.coef_, rel=1e-6)
