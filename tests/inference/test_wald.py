"""Tests of several terms at once, and terms and clusters by name."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import fractile as fr


def table(rows=3000, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"a": rng.random(rows), "b": rng.random(rows), "shop": rng.integers(30, size=rows)})
    return X, X["a"] + (1 + X["b"]) * rng.normal(size=rows)


def test_the_tests_of_quantiles_are_those_of_quantreg():
    # quantreg 6.1 on this table, whose F is the statistic over its degrees of freedom:
    # anova(rq(y ~ a + b + shop, tau, d), rq(y ~ a, tau, d)), and anova(rq(y ~ a + b + shop, c(.25, .5, .75), d))
    model = fr.QuantileRegressor(level=[0.25, 0.5, 0.75]).fit(*table())
    at_each, across = model.wald_test(["b", "shop"]), model.wald_test(across_levels=True)
    assert (at_each["statistic"] / 2).to_list() == pytest.approx([15.191368, 0.63440402, 27.48552], rel=1e-4)
    assert at_each["p_value"].to_list() == pytest.approx([2.7271031e-07, 0.53032263, 1.4838131e-12], rel=0.02)
    assert (across["statistic"][0] / 6, across["df"][0]) == pytest.approx((20.58784, 6), rel=1e-4)


def test_the_test_of_a_mean_is_that_of_statsmodels():
    X, y = table()
    ours = fr.ShortfallRegressor(level=0).fit(X, y).wald_test(["b", "shop"]).row(0, named=True)
    peer = sm.OLS(y, sm.add_constant(X)).fit(cov_type="HC3").wald_test("b = 0, shop = 0", scalar=True)
    assert ours == pytest.approx({"statistic": peer.statistic, "df": 2, "p_value": peer.pvalue}, rel=0.01)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (fr.QuantileRegressor, {}),
        (fr.QuantileRegressor, {"cluster": "shop"}),
        (fr.SuperquantileRegressor, {"hac_lags": 3}),
        (fr.ShortfallRegressor, {}),
        (fr.MixedQuantileRegressor, {"resamples": 10}),
    ],
)
def test_the_test_of_one_term_is_that_of_the_summary(estimator, options):
    model = estimator(level=[0.7, 0.9]).fit(*table())
    summary = model.summary(terms="b", **options)
    assert model.wald_test("b", **options)["p_value"].to_list() == pytest.approx(summary["p_value"].to_list())
    across = model.wald_test("b", across_levels=True, **options)
    assert np.log(across["p_value"][0]) == pytest.approx(np.log(summary["p_same_slope"][0]), rel=0.05)


def test_the_variance_of_a_clustered_difference_between_levels_is_near_that_of_the_estimates():
    cluster, differences, statistics = np.repeat(np.arange(60), 30), [], []
    for rng in map(np.random.default_rng, range(200)):
        x = rng.normal(size=(60, 3))[cluster] + 0.3 * rng.normal(size=(len(cluster), 3))
        model = fr.ShortfallRegressor(level=[0.6, 0.8]).fit(x, rng.normal(size=60)[cluster] + rng.normal(size=len(x)))
        differences.append(model.coef_[1, 0] - model.coef_[0, 0])
        statistics.append(model.wald_test("x0", across_levels=True, cluster=cluster)["statistic"][0])
    # The whole jackknife correction would make it four times as large.
    assert 0.5 < np.mean(np.square(differences) / statistics) / np.var(differences) < 2


def test_the_statistic_does_not_depend_on_units_and_skips_redundant_terms():
    X, y = table()
    expected = fr.QuantileRegressor().fit(X, y).wald_test()
    with pytest.warns(UserWarning, match="twice"):
        model = fr.QuantileRegressor().fit(X.assign(a=X["a"] * 1e9, b=X["b"] / 1e9, twice=2 * X["shop"]), y)
    assert model.wald_test().to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-4)


@pytest.mark.parametrize("categorical", [None, ["shop"]])
def test_a_column_gives_its_clusters_and_its_terms_by_name(categorical):
    X, y = table()
    model = fr.QuantileRegressor(categorical=categorical).fit(X, y)
    with pytest.warns(UserWarning, match="No standard error") if categorical else np.errstate():
        whole = model.summary(cluster=X["shop"])
    named = model.summary(terms=["b", "a"], cluster="shop")
    assert named["term"].to_list() == ["a", "b"]
    assert named["std_error"].to_list() == pytest.approx(whole["std_error"][1:3].to_list())
    assert model.wald_test("shop")["df"][0] == (29 if categorical else 1)


def test_a_location_scale_summary_can_list_a_term_of_the_dispersion():
    model = fr.LocationScaleRegressor().fit(*table())
    names = ["a", "dispersion: b"]
    assert model.summary(terms=names).rows() == [row for row in model.summary().rows() if row[0] in names]


def test_more_terms_than_clusters_give_no_test():
    X, y = table()
    model = fr.QuantileRegressor().fit(np.random.default_rng(1).normal(size=(len(y), 35)), y)
    with pytest.warns(UserWarning, match="A test is null"):
        assert model.wald_test(cluster=X["shop"])["p_value"][0] is None


def test_mistakes_are_named():
    model = fr.QuantileRegressor().fit(*table())
    with pytest.raises(ValueError, match=r'no term "shops" for terms. Did you mean "shop"'):
        model.wald_test("shops")
    with pytest.raises(ValueError, match="several levels"):
        model.wald_test(across_levels=True)
    with pytest.raises(ValueError, match="terms is empty"):
        model.summary(terms=[])
