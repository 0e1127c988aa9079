"""Backtests of a value at risk and an expected shortfall."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fractile as fr

QUANTILE, TAIL_MEAN = stats.norm.ppf(0.05), -stats.norm.pdf(stats.norm.ppf(0.05)) / 0.05


def returns(seed=0, days=2500):
    rng = np.random.default_rng(seed)
    scale = np.exp(np.sin(np.arange(days) / 50))
    return scale * rng.normal(size=days), scale


def test_the_likelihood_ratios_are_the_g_tests_of_scipy():
    y, _ = returns()
    hits = y < -1.5
    table = fr.coverage_tests(y, np.full(len(y), -1.5), 0.1, tail="lower")
    kupiec = stats.power_divergence([hits.sum(), (~hits).sum()], [250, 2250], lambda_="log-likelihood")
    pairs = stats.contingency.crosstab(hits[:-1], hits[1:]).count
    independence = stats.chi2_contingency(pairs, correction=False, lambda_="log-likelihood")
    both = kupiec.statistic + independence.statistic
    assert table["statistic"].to_list() == pytest.approx([kupiec.statistic, independence.statistic, both])
    assert table["p_value"].to_list() == pytest.approx([kupiec.pvalue, independence.pvalue, np.exp(-both / 2)])
    assert table["exceedances"][0] == hits.sum()


def test_right_forecasts_are_seldom_rejected_and_a_shallow_shortfall_is():
    def p_values(seed, depth):
        y, scale = returns(seed)
        return fr.coverage_tests(y, QUANTILE * scale, 0.05, depth * TAIL_MEAN * scale, "lower")["p_value"].to_numpy()

    assert np.mean([p_values(seed, 1) < 0.05 for seed in range(1000)], axis=0) == pytest.approx([0.05] * 4, abs=0.02)
    assert all(p_values(seed, 0.9)[3] < 0.01 for seed in range(10))


def test_losses_give_the_tests_of_returns_and_periods_without_a_forecast_are_left_out():
    y, scale = returns()
    lower = fr.coverage_tests(y[250:], QUANTILE * scale[250:], 0.05, TAIL_MEAN * scale[250:], "lower")
    scale[:250] = np.nan
    upper = fr.coverage_tests(-y, -QUANTILE * scale, 0.95, -TAIL_MEAN * scale)
    assert upper.drop("test").to_numpy() == pytest.approx(lower.drop("test").to_numpy())


def test_without_exceedances_the_shortfall_is_not_tested():
    with pytest.warns(UserWarning, match="shortfall is not tested"):
        table = fr.coverage_tests(np.zeros(500), np.ones(500), 0.95, np.full(500, 2))
    assert table["statistic"].to_list() == pytest.approx([-1000 * np.log(0.95), 0, -1000 * np.log(0.95), None])


def test_mistakes_are_named():
    y, scale = returns()
    with pytest.raises(ValueError, match='Check tail="upper"'):
        fr.coverage_tests(y, QUANTILE * scale, 0.05, TAIL_MEAN * scale)
    with pytest.raises(ValueError, match="quantile has 2,499"):
        fr.coverage_tests(y, scale[1:], 0.9)
    with pytest.raises(ValueError, match=r"row 2,?499"):
        fr.coverage_tests(np.append(y[:-1], np.nan), scale, 0.9)
    days = pd.date_range("2015", periods=len(y))
    with pytest.raises(ValueError, match="index"):
        fr.coverage_tests(pd.Series(y, days), pd.Series(scale, days)[::-1], 0.9)
