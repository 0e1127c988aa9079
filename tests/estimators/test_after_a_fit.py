"""A fitted estimator gives the results of the fit that was made, or refuses."""

import copy
import pickle

import dask
import dask.array as da
import numpy as np
import pytest
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.feature_selection import RFE, SelectFromModel

import fractile as fr

KINDS = [getattr(fr, name) for name in fr.__all__ if name.endswith("Regressor")]
RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 2))
Y = 10 + X[:, 1] + RNG.normal(size=200)


@pytest.mark.parametrize("kind", KINDS)
def test_parameters_that_are_set_after_a_fit_change_no_result(kind):
    levels = [0.5, 0.6]
    model = kind(level=levels).fit(X, Y)
    table, predictions, score = model.summary(resamples=3), model.predict(X), model.score(X, Y)
    levels[0] = 0.1
    model.set_params(**dict.fromkeys(model.get_params(), "not a valid value"))
    assert model.summary(resamples=3).equals(table)
    assert model.covariance(resamples=3).shape == (2, 3, 3)
    for same in (model, pickle.loads(pickle.dumps(model))):
        assert same.predict(X) == pytest.approx(predictions)
        assert same.score(X, Y) == pytest.approx(score)


def test_the_mean_and_the_quantile_keep_the_links_of_the_fit():
    model = fr.LocationScaleRegressor().fit(X, Y)
    mean, quantile = model.predict_mean(X), model.predict_quantile(X)
    model.set_params(mean_link="log", dispersion_link="sqrt", variance_power=2)
    assert model.predict_mean(X) == pytest.approx(mean)
    assert model.predict_quantile(X) == pytest.approx(quantile)


def test_lazy_predictions_are_those_of_the_fit_that_was_asked():
    model = fr.QuantileRegressor().fit(X, Y)
    expected, lazy = model.predict(X), model.predict(da.from_array(X))
    model.fit(X, -Y)
    assert lazy.compute() == pytest.approx(expected)


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy])
def test_a_copy_has_the_standard_errors_until_the_rows_change(copied):
    x = X.copy()
    model = fr.ShortfallRegressor(level=0.5).fit(x, Y)
    table, other = model.summary(), copied(model)
    model.fit(X, -Y)
    assert other.summary().equals(table)
    x[3, 0] += 1
    with pytest.raises(ValueError, match="changed"):
        other.summary()


@pytest.mark.parametrize(("fit_intercept", "value"), [(True, np.nan), (False, 9.0)])
def test_a_dask_array_whose_source_has_changed_gets_no_standard_errors(fit_intercept, value):
    source = X.copy()
    x = da.from_delayed(dask.delayed(lambda: source.copy())(), X.shape, float)
    model = fr.QuantileRegressor(fit_intercept=fit_intercept).fit(x, Y)
    assert model.summary()["std_error"].null_count() == 0
    source[3, 0] = value
    with pytest.raises(ValueError, match="Fit again if their source has changed"):
        model.summary()


@pytest.mark.parametrize("kind", KINDS)
def test_one_row_has_no_score(kind):
    with pytest.warns(UndefinedMetricWarning, match="fewer than two rows"):
        assert np.isnan(kind().fit(X, Y).score(X[:1], Y[:1]))


@pytest.mark.parametrize("selector", [SelectFromModel, RFE])
def test_a_selector_marks_columns_and_refuses_the_terms_of_labels(selector):
    assert selector(fr.QuantileRegressor()).fit(X, Y).get_support().tolist() == [False, True]
    with pytest.raises(ValueError, match="labels make 5 terms of these 3 columns"):
        selector(fr.QuantileRegressor(categorical=[0])).fit(np.column_stack([np.arange(200) % 4, X]), Y).get_support()


def test_a_subclass_need_not_store_its_own_parameters():
    class Percentile(fr.QuantileRegressor):
        def __init__(self, percent):
            super().__init__(level=[percent / 100])

    model = Percentile(70).fit(X, Y)
    model.level = [0.1]
    assert model.summary()["level"].to_list() == [0.7] * 3
