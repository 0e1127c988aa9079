"""A penalty's weight on a column is the same as a change of that column's units."""

import numpy as np
import pandas as pd
import pytest

import fractile as fr

ESTIMATORS = [fr.QuantileRegressor, fr.SuperquantileRegressor, fr.ShortfallRegressor, fr.MixedQuantileRegressor]


def table(rows=801):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.normal(size=rows), "b": rng.normal(size=rows), "shop": rng.choice(list("pqrs"), rows)})
    return X, X["a"] - X["b"] + (X["shop"] == "q") + rng.normal(size=rows)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(("penalty", "power"), [("l1", 1), ("l2", 0.5)])
def test_weights_are_a_change_of_units(estimator, penalty, power):
    X, y = table()
    columns = pd.get_dummies(X, drop_first=True, dtype=float) / np.array([0.25, 1, 2, 2, 2]) ** power
    expected = estimator(level=0.8, **{penalty: 0.01}).fit(columns, y).predict(columns)
    for weights in ([0.25, 1, 2], [0.25, 1, 2, 2, 2], {"a": 0.25, "shop": 2}):
        model = estimator(level=0.8, penalty_weights=weights, **{penalty: 0.01}).fit(X, y)
        assert model.predict(X) == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("free", ["a", "shop"])
def test_a_weight_of_zero_leaves_a_term_free(estimator, free):
    X, y = table()
    model = estimator(level=0.8, l1=100, penalty_weights={free: 0}).fit(X, y)
    assert model.converged_
    assert model.score(X, y) == pytest.approx(estimator(level=0.8).fit(X[[free]], y).score(X[[free]], y), abs=2e-3)


@pytest.mark.parametrize(
    ("weights", "message"),
    [([1, 1], "each of the 3 columns or the 5 terms"), ([1, -1, 1], "at least 0"), ({"c": 1}, 'no term "c"')],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=message):
        fr.QuantileRegressor(l1=0.1, penalty_weights=weights).fit(*table())
