import numpy as np
import pytest

import fractile as fr
from fractile.markets import COSTS, LIMITS, MARKETS

# Price, order and profit in closed form.
OPTIMA = {
    "normal": (3.3166, 105.566, 178.7405),
    "gamma": (3.2780, 114.766, 167.7619),
    "lognormal": (3.2188, 113.597, 155.8470),
    "student": (3.2810, 111.497, 169.5835),
    "mixture": (3.2928, 135.435, 163.1338),
    "g2": (3.1548, 119.049, 169.0410),
}


@pytest.mark.parametrize("name", OPTIMA)
def test_the_search_finds_the_true_optimum(name):
    best = fr.plan(MARKETS[name], COSTS, limits=LIMITS).row(0, named=True)
    price, order, profit = OPTIMA[name]
    assert best["price"] == pytest.approx(price, abs=1e-4)
    assert best["order"] == pytest.approx(order, abs=3e-3)
    assert best["expected_profit"] == pytest.approx(profit, abs=1e-4)


@pytest.mark.parametrize("name", OPTIMA)
@pytest.mark.parametrize("order", [70, 130])
@pytest.mark.sweep
def test_expected_profit_is_the_mean_over_a_sample(name, order):
    price, demand = MARKETS[name].sample(100_000).to_numpy().T
    sold = np.minimum(demand, order)
    realised = price * sold - order + 0.5 * (order - sold) - (demand - sold)
    errors = realised - MARKETS[name].expected_profit(price, order)
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(len(errors))
