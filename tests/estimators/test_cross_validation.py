"""`l1="cv"` against separate, proven fits to the same folds."""

import pickle

import dask.array as da
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import mean_pinball_loss

import fractile as fr
from fractile.solvers import exact
from fractile.solvers.losses import superquantile_error

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def table(rows=2000, width=8):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, width))
    return x, x[:, :3] @ [1, -0.5, 0.2] + rng.standard_t(5, rows)


def counts():
    x, _ = table()
    return x, np.random.default_rng(1).poisson(np.exp(0.4 * x[:, 0] - 0.2 * x[:, 1])).astype(float)


def ratings():
    """Their median is unique, which it would not be if half were 3 or less."""
    x, y = table()
    flags = 1.0 * (x > 0)
    return flags, np.clip(np.round(2.8 + flags[:, 0] + 0.5 * (y - x[:, 0])), 1, 5)


def with_labels():
    x, y = table(600)
    shops = np.arange(len(y)) % 7
    return np.column_stack([shops, x]), y + (shops == 3)


def held_out_loss(model, l1, x, y, weights):
    folds, losses = np.random.default_rng(0).permutation(len(y)) % 5, []
    for is_held in folds == np.arange(5)[:, None]:
        fit = clone(model).set_params(l1=l1).fit(x[~is_held], y[~is_held], weights[~is_held])
        predicted, held = fit.predict(x[is_held]), weights[is_held]
        if isinstance(model, fr.QuantileRegressor):
            losses.append(mean_pinball_loss(y[is_held], predicted, sample_weight=held, alpha=model.level))
        elif model.tail == "lower":
            losses.append(superquantile_error(predicted - y[is_held], held, 1 - model.level))
        else:
            losses.append(superquantile_error(y[is_held] - predicted, held, model.level))
    return np.mean(losses)


def assert_agrees_with_separate_fits(model, x, y, weights):
    results = model.set_params(l1="cv").fit(x, y, weights).cv_results_
    expected = [held_out_loss(model, l1, x, y, weights) for l1 in results["l1"][::7]]
    assert results["loss"][::7].to_list() == pytest.approx(expected, rel=0.02)
    assert held_out_loss(model, model.l1_, x, y, weights) <= 1.005 * min(expected)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (fr.QuantileRegressor(level=0.8), table),
        (fr.QuantileRegressor(), counts),
        (fr.QuantileRegressor(), ratings),
        (fr.QuantileRegressor(), lambda: table(60, 80)),
        (fr.QuantileRegressor(fit_intercept=False), lambda: table(300)),
        (fr.QuantileRegressor(positive=True, l2=0.01), table),
        (fr.QuantileRegressor(categorical=[0], penalty_weights=[0.1, 0, *[1] * 7]), with_labels),
        (fr.SuperquantileRegressor(level=0.8), counts),
        (fr.SuperquantileRegressor(level=0.2, tail="lower"), table),
        (fr.MixedQuantileRegressor(level=0.5, n_nodes=3), table),
        (fr.MixedQuantileRegressor(level=0.5, n_nodes=3, homoskedastic=[0, 4]), table),
        (fr.ShortfallRegressor(level=0.7), table),
        (fr.ShortfallRegressor(level=0.7, fit_intercept=False), lambda: table(300)),
        (fr.ShortfallRegressor(level=0.7, categorical=[0]), with_labels),
    ],
)
@pytest.mark.sweep
def test_the_losses_are_those_of_separate_fits(model, data):
    x, y = data()
    assert_agrees_with_separate_fits(model, x, y, 1.0 + np.arange(len(y)) % 3)


def test_a_table_that_stays_sparse_has_the_same_losses(monkeypatch):
    monkeypatch.setattr(exact, "_MOST_STALLED_COLUMNS", 0)
    assert_agrees_with_separate_fits(fr.QuantileRegressor(categorical=[0]), *with_labels(), np.ones(600))


def test_the_final_fit_is_the_proven_one_at_the_least_loss():
    x, y = table()
    model = fr.QuantileRegressor(level=[0.3, 0.8], l1="cv").fit(x, y)
    assert model.l1_ == model.cv_results_.sort("loss")["l1"][0]
    assert model.objective_ == pytest.approx(clone(model).set_params(l1=model.l1_).fit(x, y).objective_, rel=1e-8)
    assert (model.l1, len(model.cv_results_), pickle.loads(pickle.dumps(model)).l1_) == ("cv", 50, model.l1_)
    assert not hasattr(model.set_params(l1=0.1).fit(x, y), "l1_")


@pytest.mark.parametrize("kind", [fr.QuantileRegressor, fr.SuperquantileRegressor, fr.ShortfallRegressor])
def test_the_heaviest_penalty_leaves_no_slope_even_for_a_perfect_fit(kind):
    x, _ = table(200)
    heaviest = kind(l1="cv").fit(x, 50 * x[:, 0]).cv_results_["l1"][0]
    assert not kind(l1=1.001 * heaviest).fit(x, 50 * x[:, 0]).coef_.any()


def test_the_penalties_reach_far_enough_down_for_powers():
    rng = np.random.default_rng(0)
    t = rng.random(3000)
    powers, curve = t[:, None] ** np.arange(1, 9), np.sin(8 * t)
    model = fr.QuantileRegressor(l1="cv").fit(powers, curve + 0.1 * rng.normal(size=len(t)))
    assert np.abs(model.predict(powers) - curve).mean() < 0.02


def test_rows_without_weight_take_no_part():
    x, y = table(400)
    wild, weights = np.append(y[:300], 1e9 * y[300:]), 1.0 * (np.arange(400) < 300)
    assert fr.QuantileRegressor(l1="cv").fit(x, wild, weights).l1_ == pytest.approx(
        fr.QuantileRegressor(l1="cv").fit(x[:300], y[:300]).l1_
    )


def test_each_window_of_a_rolling_forecast_chooses_its_own_penalty():
    x, y = table(63)
    last = fr.QuantileRegressor(l1="cv").fit(x[2:62], y[2:62]).predict(x[62:])
    assert fr.rolling_forecast(fr.QuantileRegressor(l1="cv"), x, y, window=60)[62:] == pytest.approx(last)


def test_a_path_that_was_cut_short_says_so():
    with pytest.warns(ConvergenceWarning) as caught:
        fr.QuantileRegressor(l1="cv", max_iter=1).fit(*table())
    assert any("l1_ may not be the best" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"l1": "auto"}, np.asarray, 'l1, unless it is "cv",'),
        ({"max_features": 2}, np.asarray, "both choose columns"),
        ({}, lambda values: values[:4], "at least 5 rows"),
        ({}, da.from_array, "needs the rows in memory"),
    ],
)
def test_what_cannot_be_cross_validated_is_named(options, change, message):
    with pytest.raises(ValueError, match=message):
        fr.QuantileRegressor(**{"l1": "cv"} | options).fit(*map(change, table(50)))


def test_a_wide_tables_path_ends_soon_after_its_best_penalty():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 120))
    model = fr.QuantileRegressor(l1="cv").fit(x, 3 * x[:, 0] + rng.normal(size=80))
    losses = model.cv_results_["loss"].to_numpy()
    assert (len(losses), np.argmax(np.abs(model.coef_))) == (50, 0)
    assert 1.05 * losses.min() < losses[-1] < 1.4 * losses.min()
