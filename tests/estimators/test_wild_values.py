"""Codes for "missing", such as 1e13 or 9.97e36, left among real values."""

import warnings
from functools import partial

import numpy as np
import pytest

import fractile as fr

KINDS = [fr.QuantileRegressor, fr.SuperquantileRegressor, partial(fr.MixedQuantileRegressor, level=0.5, n_nodes=4)]


def line(rows, width=3):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, width))
    return x, x @ np.arange(1, width + 1) + rng.normal(size=rows)


@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.parametrize("rows", [500, 30_000])
@pytest.mark.parametrize("code", [1e11, 1e13, 1e20])
@pytest.mark.parametrize("l1", [0, 1e-9])
@pytest.mark.sweep
def test_a_wild_row_does_not_make_its_columns_redundant(kind, rows, code, l1):
    """Slopes that sum to zero do not see that row, so their best fit bounds the optimum."""
    x, y = line(rows)
    x[345] = code
    rival = kind().fit(x[:, 1:] - x[:, :1], y).objective_
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = kind(l1=l1, tol=1e-5).fit(x, y)
    assert not any(str(warning.message).startswith("Redundant") for warning in caught)
    assert model.objective_ * (1 - model.gap_) <= rival * (1 + 1e-6)
    # One row is free to be fitted, which cannot gain more than this.
    assert model.objective_ > 0.95 * rival
    assert model.status_ == ("optimal" if code < 1e14 else "stalled")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("options", [{}, {"l2": 0.1}, {"max_features": 2}], ids=str)
@pytest.mark.parametrize("code", [1e12, 9.97e36, -1e100])
def test_a_wild_response_gives_the_slopes_of_a_merely_large_one(kind, options, code):
    x, y = line(300, width=4)
    mild, wild = (kind(**options).fit(x, np.append([value] * 2, y[2:])) for value in (np.sign(code) * 1e3, code))
    assert wild.status_ == "optimal"
    assert wild.coef_ == pytest.approx(mild.coef_, abs=1e-3)
    if kind is fr.QuantileRegressor:
        assert wild.intercept_ == pytest.approx(mild.intercept_, abs=1e-3)
        assert wild.objective_ == pytest.approx(abs(code) / 300)
    elif kind is fr.SuperquantileRegressor and code > 0:
        assert wild.intercept_ == pytest.approx(2 * code / 30)


def test_a_column_that_singles_out_a_wild_response_takes_it():
    x, y = line(300)
    x[:, 0], y[0] = np.arange(300) == 0, 1e12
    assert fr.QuantileRegressor(max_features=1).fit(x, y).coef_ == pytest.approx([1e12, 0, 0])
