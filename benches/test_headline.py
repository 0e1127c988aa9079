"""The headline fits beside least squares, for pytest-benchmark: `pytest benches`."""

import numpy as np
import pytest

import fractile as fr
from common import LEVEL, regression_data


@pytest.fixture(scope="module")
def data():
    return regression_data(1_000_000, 10)


def test_least_squares(benchmark, data):
    assert benchmark(np.linalg.lstsq, *data)[2] == 10


@pytest.mark.parametrize("kind", [fr.SuperquantileRegressor, fr.QuantileRegressor])
def test_exact_fit(benchmark, data, kind):
    assert benchmark(kind(level=LEVEL).fit, *data).gap_ <= 1e-9
