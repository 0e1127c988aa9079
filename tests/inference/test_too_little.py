"""Errors that the rows cannot give are null, with the reason."""

import numpy as np
import pytest

import fractile as fr
from samples import clustered, in_time

KINDS = [fr.QuantileRegressor, fr.SuperquantileRegressor, fr.ShortfallRegressor]
kinds = pytest.mark.parametrize("kind", KINDS)


def with_category(members, rows, seed=0):
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.normal(size=rows), np.arange(rows) < members])
    return x, x.sum(axis=1) + rng.normal(size=rows)


def nulls(table):
    assert table["std_error"].is_null().equals(table["p_value"].is_null())
    return table.filter(table["std_error"].is_null())["term"].to_list()


@pytest.mark.parametrize("kind", [*KINDS, fr.MixedQuantileRegressor])
def test_a_small_category_has_no_error_and_leaves_the_others_theirs(kind):
    model = kind(level=0.9).fit(*with_category(5, 1000))
    with pytest.warns(UserWarning, match='"x1": too few rows'):
        table, covariance = model.summary(resamples=20), model.covariance(resamples=20)
    assert nulls(table) == ["x1"]
    assert np.array_equal(np.isnan(covariance), [[0, 0, 1], [0, 0, 1], [1, 1, 1]])
    assert 0.03 < table["std_error"][1] < 0.1


@pytest.mark.parametrize("kind", [*KINDS, fr.MixedQuantileRegressor])
@pytest.mark.parametrize("seed", range(4))
def test_a_small_baseline_leaves_its_labels_no_error(kind, seed):
    label = np.append(np.zeros(20), 1 + np.arange(600) % 2)
    model = kind(level=0.9, categorical=[0]).fit(label[:, None], np.random.default_rng(seed).normal(size=620))
    with pytest.warns(UserWarning, match="too few rows"):
        assert nulls(model.summary(resamples=5)) == ["intercept", "x0=1", "x0=2"]


@pytest.mark.parametrize("kind", [*KINDS, fr.MixedQuantileRegressor])
def test_a_baseline_of_one_cluster_leaves_its_labels_no_error(kind):
    _, y, _, options = clustered(0)
    label = np.where(options["cluster"], 1 + options["cluster"] % 2, 0)
    with pytest.warns(UserWarning, match="too few clusters"):
        assert len(nulls(kind(level=0.5, categorical=[0]).fit(label[:, None], y).summary(resamples=5, **options))) == 3


@kinds
@pytest.mark.sweep
def test_intervals_cover_for_a_category_that_is_just_large_enough(kind):
    fits = (kind(level=0.9).fit(*with_category(35, 600, seed)) for seed in range(100))
    low, high = np.transpose([fit.summary().select("low", "high").row(2) for fit in fits])
    assert np.mean((low < 1) & (high > 1)) >= 0.88


@pytest.mark.parametrize("options", [{}, {"l2": 1e-6}], ids=str)
def test_a_rare_indicator_in_a_long_table_has_no_error(options):
    model = fr.SuperquantileRegressor(**options).fit(*with_category(4, 120_000))
    with pytest.warns(UserWarning, match='"x1": too few rows'):
        assert nulls(model.summary(resamples=5)) == ["x1"]


@kinds
def test_a_level_with_an_empty_tail_has_no_errors_and_is_named(kind):
    with pytest.warns(UserWarning, match="at level 0.995 .*too few rows"):
        table = kind(level=[0.5, 0.995]).fit(*with_category(100, 300)).summary()
    assert table["std_error"].is_null().to_list() == [False] * 3 + [True] * 3


@pytest.mark.parametrize("options", [{}, {"hac_lags": 2}], ids=str)
@pytest.mark.parametrize("model", [fr.QuantileRegressor(), fr.QuantileRegressor(l2=1e-6)], ids=str)
def test_a_quantile_that_is_stuck_on_a_tie_has_no_errors(model, options):
    rng = np.random.default_rng(2)
    x = rng.normal(size=(500, 1))
    with pytest.warns(UserWarning, match=r"\btie[ds]\b"):
        table = model.fit(x, rng.poisson(np.exp(0.1 * x[:, 0]))).summary(resamples=20, **options)
    assert nulls(table) == ["intercept", "x0"]


@pytest.mark.filterwarnings("ignore:No standard error for .x0")
def test_intervals_reach_the_next_value_of_a_rounded_response():
    """The true median lies just on one side of the step from 0 to 0.1, and half the estimates on the other."""
    x, hits = (np.arange(1000) % 2)[:, None], 0
    for seed in range(50):
        y = np.round(0.049 + np.random.default_rng(seed).normal(size=1000), 1)
        low, high = fr.QuantileRegressor().fit(x, y).summary(confidence=0.9).select("low", "high").row(0)
        hits += low <= 0 <= high
    assert hits >= 43


@pytest.mark.parametrize("kind", [*KINDS, fr.MixedQuantileRegressor, fr.LocationScaleRegressor])
@pytest.mark.parametrize("slope", [0, 0.3])
@pytest.mark.filterwarnings("ignore:No standard error for .intercept")
def test_an_exact_fit_has_no_errors(kind, slope):
    x = np.random.default_rng(0).normal(size=(400, 1))
    with pytest.warns(UserWarning, match=r"\btie[ds]\b"):
        assert nulls(kind().fit(x, 7 + slope * x[:, 0]).summary(resamples=10)) == ["intercept", "x0"]


def test_a_slope_that_the_lasso_holds_at_zero_has_no_error():
    drawn = clustered(0)
    with pytest.warns(UserWarning, match='"x1": most resamples give one value'):
        assert nulls(drawn.fit(fr.QuantileRegressor(l1=0.1)).summary(resamples=20)) == ["x1"]


@pytest.mark.parametrize("kind", [*KINDS, fr.MixedQuantileRegressor])
def test_a_term_of_one_cluster_has_no_error(kind):
    x, y, _, options = clustered(0)
    x[:, 1] = options["cluster"] == 7
    with pytest.warns(UserWarning, match='"x1": each rests on too few clusters'):
        assert nulls(kind(level=0.5).fit(x, y).summary(resamples=10, **options)) == ["x1"]


def test_few_clusters_a_dominant_one_and_long_lags_get_a_warning():
    model = in_time(0).fit(fr.ShortfallRegressor(level=0.5))
    for options, message in [
        ({"cluster": np.arange(2000) % 10}, r"too few clusters \(10"),
        ({"cluster": np.maximum(np.arange(2000), 1100) // 10}, "Too few clusters carry most of the weight"),
        ({"hac_lags": 400}, "too few rows .* for 400 lags"),
    ]:
        with pytest.warns(UserWarning, match=message):
            assert nulls(model.summary(**options)) == []
