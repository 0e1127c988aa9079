import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV

import fractile as fr
from references import random_problem

SUPERQUANTILES = [
    fr.SuperquantileRegressor,
    fr.MixedQuantileRegressor,
    fr.ShortfallRegressor,
    fr.LocationScaleRegressor,
]
ALL = [fr.QuantileRegressor, *SUPERQUANTILES]


def spreading(rows, seed=0):
    """The noise grows with the first column and not with the second."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(1, 3, (rows, 2))
    return x, 10 + x @ [2, 1] + x[:, 0] * rng.normal(size=rows)


def test_shortfall_finds_the_tail_mean_where_superquantile_regression_does_not():
    rng = np.random.default_rng(0)
    x = rng.gamma(2, 1, (400_000, 1))
    y = 1 + x[:, 0] * rng.uniform(-1, 1, len(x))
    shortfall, sqr = (
        fr.ShortfallRegressor(level=0.5).fit(x, y),
        fr.SuperquantileRegressor(level=0.5).fit(x, y),
    )
    assert (shortfall.intercept_, shortfall.coef_[0]) == pytest.approx((1, 0.5), abs=0.015)
    assert (sqr.intercept_, sqr.coef_[0]) == pytest.approx((0.79, 0.705), abs=0.015)


@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@pytest.mark.parametrize(("mean_link", "power"), [("identity", 0), ("log", 2), ("sqrt", 1), ("log", 1.5)])
@pytest.mark.parametrize("dispersion_link", ["identity", "log", "sqrt"])
@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.sweep
def test_location_scale_equals_alternating_statsmodels_glms(mean_link, power, dispersion_link, reml):
    x, y = spreading(300)
    links = {
        "identity": sm.families.links.Identity(),
        "log": sm.families.links.Log(),
        "sqrt": sm.families.links.Sqrt(),
    }
    family = sm.families.Tweedie(links[mean_link], power) if power else sm.families.Gaussian(links[mean_link])
    phi = np.ones(len(y))
    for _ in range(15):
        mean = sm.GLM(y, sm.add_constant(x), family, var_weights=1 / phi).fit(tol=1e-13)
        kept = 1 - mean.get_hat_matrix_diag(observed=False) * reml
        squares = (y - mean.mu) ** 2 / mean.mu**power / kept
        gamma = sm.families.Gamma(links[dispersion_link], check_link=False)
        dispersion = sm.GLM(squares, sm.add_constant(x[:, :1]), gamma, var_weights=kept).fit(tol=1e-13)
        phi = dispersion.mu
    model = fr.LocationScaleRegressor(
        mean_link=mean_link,
        dispersion_link=dispersion_link,
        variance_power=power,
        dispersion_columns=[0],
        reml=reml,
    ).fit(x, y)
    assert [model.intercept_, *model.coef_] == pytest.approx(mean.params, rel=1e-5)
    assert [model.dispersion_intercept_, model.dispersion_coef_[0]] == pytest.approx(dispersion.params, rel=1e-4)


@pytest.mark.parametrize("robust", [False, True])
def test_location_scale_recovers_normal_tails(robust):
    model = fr.LocationScaleRegressor(dispersion_link="sqrt", robust=robust).fit(*spreading(100_000))
    z = stats.norm.ppf(0.9)
    assert model.predict_mean([[2, 1]]) == pytest.approx(15, abs=0.05)
    assert model.predict_quantile([[2, 1]]) == pytest.approx(15 + 2 * z, abs=0.05)
    assert model.predict([[2, 1]]) == pytest.approx(15 + 2 * stats.norm.pdf(z) / 0.1, abs=0.05)


@pytest.mark.parametrize("kind", ALL)
def test_several_levels_equal_single_fits_and_never_cross(kind):
    x, y = spreading(101)
    levels = [0.9, 0.31, 0.6]
    model = kind(level=levels).fit(x, y)
    assert model.coef_ == pytest.approx(np.array([kind(level=level).fit(x, y).coef_ for level in levels]), abs=1e-6)
    far = np.random.default_rng(0).normal(0, 10, (200, 2))
    assert np.all(np.diff(model.predict(far)[:, [1, 2, 0]]) >= 0)


@pytest.mark.parametrize("kind", SUPERQUANTILES)
def test_the_lower_tail_is_the_mean_below_the_level(kind):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60_000, 1))
    model = kind(level=0.1, tail="lower").fit(x, 2 * x[:, 0] + rng.normal(size=len(x)))
    assert model.predict([[1]]) == pytest.approx(2 - stats.norm.pdf(stats.norm.ppf(0.1)) / 0.1, abs=0.04)
    assert model.coef_ == pytest.approx([2], abs=0.03)


@pytest.mark.parametrize("kind", ALL)
def test_score_is_zero_for_the_best_constant_and_falls_with_a_wrong_intercept(kind):
    x, y = spreading(2000)
    model = kind().fit(x, y)
    assert max(model.score(x, y + 1), model.score(x, y - 1)) < model.score(x, y) < 1
    if kind in (fr.QuantileRegressor, fr.SuperquantileRegressor):
        assert kind(max_features=0).fit(x, y).score(x, y) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("option", [{"l1": 0.05}, {"max_features": 2}])
def test_selection_gives_exact_zeros(kind, option):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 8))
    model = kind(level=0.5, **option).fit(x, 3 * x[:, 1] - 2 * x[:, 5] + 0.5 * rng.normal(size=4000))
    assert np.flatnonzero(model.coef_).tolist() == [1, 5]


@pytest.mark.parametrize("model", [fr.ShortfallRegressor(level=0), fr.LocationScaleRegressor(dispersion_columns=[])])
def test_a_penalised_mean_is_scikit_learns_elastic_net(model):
    x, y = random_problem(1, rows=100, width=6)
    peer = linear_model.ElasticNet(alpha=0.4, l1_ratio=0.75, tol=1e-12).fit(x, y)
    assert model.set_params(l1=0.3, l2=0.1).fit(x, y).coef_ == pytest.approx(peer.coef_, abs=1e-7)


def test_grid_search_prefers_a_moderate_lasso_among_many_idle_columns():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, 25))
    search = GridSearchCV(fr.SuperquantileRegressor(level=0.7), {"l1": [0, 0.2, 10]}, cv=3)
    assert search.fit(x, 3 * x[:, 0] + rng.normal(size=150)).best_params_ == {"l1": 0.2}


def test_engel_matches_quantreg():
    # summary(rq(foodexp ~ income, tau = 0.5, data = engel), se = "nid")
    engel = sm.datasets.engel.load_pandas().data
    table = fr.QuantileRegressor().fit(engel[["income"]], engel["foodexp"]).summary()
    assert table["term"].to_list() == ["intercept", "income"]
    assert table["estimate"].to_list() == pytest.approx([81.48225, 0.56018], abs=1e-5)
    assert table["std_error"].to_list() == pytest.approx([19.25066, 0.02828], rel=1e-3)


@pytest.mark.parametrize("kind", ALL)
def test_standard_errors_match_the_spread_of_estimates_over_samples(kind):
    spread = np.std([kind(level=0.8).fit(*spreading(1500, seed)).coef_ for seed in range(100)], axis=0)
    errors = [kind(level=0.8).fit(*spreading(1500, seed)).summary(resamples=60)["std_error"][1:3] for seed in range(3)]
    assert np.mean(errors, axis=0) == pytest.approx(spread, rel=0.25)


@pytest.mark.parametrize("kind", ALL[:4])
def test_the_slope_test_finds_the_heteroskedastic_column(kind):
    table = kind(level=[0.2, 0.5, 0.8]).fit(*spreading(3000)).summary(resamples=60)
    _, spreading_column, steady_column = table["p_same_slope"][:3]
    assert spreading_column < 1e-4
    assert steady_column > 0.02


def test_summary_refuses_rows_that_changed_and_pickles_leave_them_out():
    x, y = spreading(50_000)
    model = fr.QuantileRegressor().fit(x, y)
    assert len(pickle.dumps(model)) < 10_000
    x *= 2
    with pytest.raises(ValueError, match="Fit again"):
        model.summary()
