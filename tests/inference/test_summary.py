"""What a summary's rows and columns hold."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from sklearn.metrics import d2_pinball_score

import fractile as fr
from fractile.report import regression


def spreading(seed=0, rows=2000):
    """The logarithm of the variance is -2 + x1, and the noise is skewed."""
    rng = np.random.default_rng(seed)
    x = rng.random((rows, 2))
    return x, 3 + x[:, 0] + np.exp((x[:, 1] - 2) / 2) * (rng.gamma(4, size=rows) - 4) / 2


def test_each_levels_r_squared_is_that_of_its_own_line_even_where_lines_cross():
    rng = np.random.default_rng(0)
    x, y, levels = rng.normal(size=(200, 8)), rng.normal(size=200), [0.48, 0.5, 0.52]
    model = fr.QuantileRegressor(level=levels).fit(x, y)
    lines = model.intercept_ + x @ model.coef_.T
    assert np.any(np.diff(lines) < -0.01)
    expected = [d2_pinball_score(y, line, alpha=level) for line, level in zip(lines.T, levels, strict=True)]
    assert model.summary().filter(term="intercept")["r_squared"].to_list() == pytest.approx(expected, abs=1e-4)


def test_slopes_are_compared_among_the_levels_that_have_errors():
    x, y = spreading(rows=500)
    with pytest.warns(UserWarning, match="at level 0.999"):
        table = fr.QuantileRegressor(level=[0.2, 0.999, 0.8]).fit(x, y).summary()
    expected = fr.QuantileRegressor(level=[0.2, 0.8]).fit(x, y).summary()
    assert table["p_same_slope"][1:3].to_list() == pytest.approx(expected["p_same_slope"][1:3].to_list(), rel=1e-4)


def test_an_error_that_a_skewed_column_lacks_is_put_down_to_leverage():
    rng = np.random.default_rng(0)
    model = fr.ShortfallRegressor(level=0.9).fit(rng.lognormal(sigma=2, size=(200, 1)), rng.normal(size=200))
    with pytest.warns(UserWarning, match='"x0": the table has enough rows in the tail.* leverage'):
        assert model.summary()["std_error"][1] is None


def test_the_dispersion_follows_the_mean_and_has_the_errors_of_a_gamma_regression():
    x, y = spreading()
    model = fr.LocationScaleRegressor(level=[0.5, 0.9], dispersion_columns=[1]).fit(x, y)
    table = model.summary()
    assert table["term"].to_list() == ["intercept", "x0", "x1"] * 2 + ["dispersion: intercept", "dispersion: x1"] * 2
    assert model.covariance().shape == (2, 3, 3)
    squares, family = (y - model.predict_mean(x)) ** 2, sm.families.Gamma(sm.families.links.Log())
    peer = sm.GLM(squares, sm.add_constant(x[:, 1]), family).fit(cov_type="HC0")
    assert table["estimate"][-2:].to_list() == pytest.approx(peer.params, abs=1e-4)
    assert table["std_error"][-2:].to_list() == pytest.approx(peer.bse, rel=0.1)


@pytest.mark.parametrize("options", [{"robust": True}, {"variance_power": 2, "mean_columns": [0]}], ids=str)
def test_the_dispersions_errors_match_the_scatter_of_its_estimates(options):
    fits = [fr.LocationScaleRegressor(**options).fit(*spreading(seed, 500)) for seed in range(100)]
    errors = np.mean([fit.summary(resamples=20)["std_error"][-2:] for fit in fits[:8]], axis=0)
    assert errors == pytest.approx(np.std([fit.dispersion_coef_ for fit in fits], axis=0), rel=0.25)


def test_the_page_shows_each_term_of_the_dispersion_across_the_levels(monkeypatch):
    pages, levels = [], [0.9, 0.5]
    monkeypatch.setattr(regression, "write_page", lambda *arguments: pages.append(arguments[-1]))
    table = fr.LocationScaleRegressor(level=levels).fit(*spreading(rows=300)).summary()
    regression.write_regression_page("page.html", regression.Regression("", table, levels, [], "", [], []))
    expected = table.group_by("term", maintain_order=True).agg(pl.col("estimate").sort_by("level"))
    assert [(term["name"], term["estimate"]) for term in pages[0]["terms"]] == expected.rows()
