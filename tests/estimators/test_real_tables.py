"""Superquantile fits of tables with indicators and heaped responses, which take the short cuts of large fits."""

import numpy as np
import pytest
from scipy import sparse

import fractile as fr
import real_tables
from fractile.solvers.losses import deviation

pytestmark = pytest.mark.filterwarnings(
    "error::sklearn.exceptions.ConvergenceWarning", "ignore:Redundant", "ignore:All slopes are zero"
)


@pytest.mark.sweep
@pytest.mark.parametrize("make", real_tables.SEEDED, ids=lambda make: make.__name__)
def test_the_objective_is_that_of_all_rows_and_both_searches_agree(make):
    x, y = make(12_000)
    model = fr.SuperquantileRegressor(level=0.9).fit(x, y)
    assert model.objective_ == pytest.approx(deviation(y - x @ model.coef_, None, 0.9), rel=1e-11)
    other = fr.SuperquantileRegressor(level=0.9).fit(sparse.csr_array(np.c_[x, 0 * y]), y)
    assert model.objective_ == pytest.approx(other.objective_, rel=2e-9)


def test_a_capped_response_has_no_slopes_and_takes_few_passes():
    x, y = real_tables.weeks_worked(20_000)
    model = fr.SuperquantileRegressor(level=0.9).fit(x, y)
    assert model.coef_.tolist() == [0] * x.shape[1]
    assert model.intercept_ == pytest.approx(52, rel=1e-14)
    assert model.objective_ == pytest.approx(52 - y.mean())
    assert model.n_iter_ < 30
