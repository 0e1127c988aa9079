"""Standard errors beside those of R's quantreg 5.94, statsmodels, and refits."""

from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import fractile as fr
from samples import clustered, in_time, independent, refitted_errors, surveyed

KINDS = [fr.QuantileRegressor, fr.SuperquantileRegressor, fr.ShortfallRegressor]
ENGEL = sm.datasets.engel.load_pandas().data


def errors(model, **options):
    return model.summary(**options)["std_error"].to_numpy()


def test_quantile_covariances_are_quantregs():
    # summary(rq(foodexp ~ income, tau, engel), se = "nid", covariance = TRUE)$cov
    expected = {
        0.1: [864.22352, -1.1286190, -1.1286190, 1.6192711e-3],
        0.25: [457.63348, -0.59247747, -0.59247747, 8.4420892e-4],
        0.75: [265.86531, -0.36308978, -0.36308978, 5.4005894e-4],
        0.9: [501.55319, -0.60324975, -0.60324975, 8.1172126e-4],
    }
    model = fr.QuantileRegressor(level=list(expected)).fit(ENGEL[["income"]], ENGEL["foodexp"])
    assert model.covariance() == pytest.approx(np.reshape(list(expected.values()), (4, 2, 2)), rel=1e-5)


def test_a_median_through_the_origin_is_quantregs():
    # summary(rq(foodexp ~ 0 + income, 0.5, engel), se = "nid")
    table = fr.QuantileRegressor(fit_intercept=False).fit(ENGEL[["income"]], ENGEL["foodexp"]).summary()
    assert table.select("term", "estimate", "std_error").rows() == [
        ("income", pytest.approx(0.64643023), pytest.approx(0.011037351, rel=1e-5))
    ]


def test_clustered_quantile_errors_are_near_quantregs_wild_bootstrap():
    # set.seed(1); summary(rq(y ~ a + b, 0.75, d), se = "boot", cluster = d$g, R = 2000)
    drawn = clustered(0, clusters=200, rows=6000)
    model = drawn.fit(fr.QuantileRegressor(level=0.75))
    assert errors(model, **drawn.options) == pytest.approx([0.054342, 0.037907, 0.020394], rel=0.08)
    # With a cluster for each row: summary(rq(y ~ a + b, 0.75, d), se = "ker"), whose kernel is normal and wider.
    assert errors(model, cluster=np.arange(6000)) == pytest.approx([0.017097, 0.016802, 0.017323], rel=0.1)


@pytest.mark.parametrize(
    "kind", [partial(fr.ShortfallRegressor, level=0), partial(fr.LocationScaleRegressor, dispersion_columns=[])]
)
def test_a_means_covariance_is_that_of_statsmodels(kind):
    drawn = in_time(0, rows=6000)
    model, peer, cluster = drawn.fit(kind()), sm.OLS(drawn.y, sm.add_constant(drawn.x)), np.arange(6000) // 10
    assert model.covariance() == pytest.approx(peer.fit(cov_type="HC3").cov_params(), rel=1e-6)
    assert model.summary()["p_value"][2] == pytest.approx(peer.fit(cov_type="HC3", use_t=True).pvalues[2])
    for options, expected in [
        ({"hac_lags": 5}, peer.fit(cov_type="HAC", cov_kwds={"maxlags": 5})),
        ({"cluster": cluster}, peer.fit(cov_type="cluster", cov_kwds={"groups": cluster})),
    ]:
        scale = np.outer(expected.bse, expected.bse)
        assert model.covariance(**options) / scale == pytest.approx(expected.cov_params() / scale, abs=0.02)


def test_a_weighted_means_errors_are_those_of_statsmodels():
    drawn = surveyed(0)
    expected = sm.WLS(drawn.y, sm.add_constant(drawn.x), drawn.weights).fit(cov_type="HC3").bse
    assert errors(drawn.fit(fr.ShortfallRegressor(level=0)), **drawn.options) == pytest.approx(expected)


def test_few_clusters_get_the_errors_of_the_jackknife():
    drawn = clustered(1, clusters=20, rows=400)
    x, cluster = sm.add_constant(drawn.x), drawn.options["cluster"]
    fits = [np.linalg.lstsq(x[cluster != k], drawn.y[cluster != k])[0] for k in range(-1, 20)]
    jackknife = np.sqrt(np.sum((np.array(fits[1:]) - fits[0]) ** 2, axis=0))
    assert errors(drawn.fit(fr.ShortfallRegressor(level=0)), cluster=cluster) == pytest.approx(jackknife, rel=0.02)


@pytest.mark.parametrize(
    ("drawn", "block"), [(clustered(0, 200, 4000), None), (in_time(0, 4000), 20)], ids=["clusters", "blocks"]
)
def test_superquantile_errors_are_those_of_refits_even_if_the_spread_varies(drawn, block):
    term = drawn.x[:, 0]
    drawn, model = drawn._replace(y=term + (drawn.y - term) * np.exp(term / 3)), fr.SuperquantileRegressor(level=0.7)
    own = errors(drawn.fit(model), **({"hac_lags": block - 1} if block else drawn.options))
    assert own == pytest.approx(refitted_errors(model, drawn, 300, block), rel=0.15)


@pytest.mark.parametrize("options", [{"l2": 1e-9}, {"max_features": 1}], ids=str)
@pytest.mark.parametrize("draw", [partial(clustered, clusters=100), in_time], ids=["clusters", "blocks"])
@pytest.mark.sweep
def test_the_bootstrap_draws_whole_clusters_and_blocks(options, draw):
    drawn = draw(0)
    groups = {"groups": drawn.options["cluster"]} if "cluster" in drawn.options else None
    peer = sm.OLS(drawn.y, sm.add_constant(drawn.x)).fit(
        cov_type="cluster" if groups else "HAC", cov_kwds=groups or {"maxlags": 25}
    )
    with pytest.warns(UserWarning, match="most resamples") if "max_features" in options else np.errstate():
        found = errors(drawn.fit(fr.ShortfallRegressor(level=0, **options)), resamples=100, **drawn.options)
    assert found[:2] == pytest.approx(peer.bse[:2], rel=0.2)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("draw", [clustered, in_time, surveyed, independent])
@pytest.mark.sweep
def test_errors_match_the_scatter_over_samples(kind, draw):
    samples = [draw(seed, rows=1000) for seed in range(150)]
    fits = [drawn.fit(kind(level=0.7)) for drawn in samples]
    covariances = [fit.covariance(**drawn.options) for fit, drawn in zip(fits[:25], samples, strict=False)]
    scatter = np.std([[fit.intercept_, *fit.coef_] for fit in fits], axis=0)
    assert np.sqrt(np.mean(covariances, axis=0).diagonal()) == pytest.approx(scatter, rel=0.2)


@pytest.mark.parametrize("kind", KINDS)
def test_errors_beside_thousands_of_labels_are_near_those_of_theory(kind, monkeypatch):
    monkeypatch.setattr("fractile.inference.columns.MAX_SPARSE_TERMS", 1000)
    rng, label = np.random.default_rng(0), np.arange(40_000) % 2000
    x = np.column_stack([rng.normal(size=40_000) + rng.normal(size=2000)[label], label])
    model = kind(level=0.5, categorical=[1]).fit(x, x[:, 0] + rng.normal(size=40_000) + rng.normal(size=2000)[label])
    # For normal noise: the scores' deviation over the mean curvature, and then over the root of the rows within labels.
    z = stats.norm.ppf(1 - (np.arange(10_000) + 0.5) / 20_000)
    theory = {
        fr.QuantileRegressor: 0.5 / stats.norm.pdf(0),
        fr.SuperquantileRegressor: np.sqrt(3) / np.mean(stats.norm.pdf(z) / stats.norm.sf(z)),
        fr.ShortfallRegressor: np.sqrt(2 - 2 / np.pi),
    }[kind] / np.sqrt(38_000)
    for options in ({}, {"cluster": label}):
        with pytest.warns(UserWarning, match="No standard error") as told:
            found = errors(model, **options)
        assert any("sparse columns get them up to" in str(warning.message) for warning in told)
        assert found[1] == pytest.approx(theory, rel=0.12)
        assert np.isnan(found[2:]).all()


@pytest.mark.parametrize("is_clustered", [False, True])
def test_superquantile_errors_under_noise_with_an_upper_limit_are_the_spread_of_the_estimates(is_clustered):
    cluster, slopes = np.repeat(np.arange(60), 30), []
    for rng in map(np.random.default_rng, range(150)):
        x = rng.normal(size=60)[cluster] + 0.3 * rng.normal(size=len(cluster))
        model = fr.SuperquantileRegressor(level=0.5).fit(x[:, None], x + rng.random(len(x)))
        slopes.append(model.summary(cluster=cluster if is_clustered else None).select("estimate", "std_error").row(1))
    estimates, errors = np.transpose(slopes)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(estimates.std(), rel=0.25)
