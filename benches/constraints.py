"""Constrained fits against free ones, and the portfolio of least CVaR against HiGHS. About seven minutes."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog

import fractile as fr
from common import machine, publish, regression_data, seconds, table, timed

ROWS, WIDTH = 1_000_000, 10
SCENARIOS, ASSETS, LEVEL = 100_000, 100, 0.95
ESTIMATORS = {
    "quantile": fr.QuantileRegressor,
    "superquantile": fr.SuperquantileRegressor,
    "mixed quantile": fr.MixedQuantileRegressor,
    "shortfall": fr.ShortfallRegressor,
}
# The free slopes rise from -1 to 1 and more, so that each of these binds.
CONSTRAINTS: dict[str, dict[str, Any]] = {
    "positive": {"positive": True},
    "within 0.3": {"constraints": Bounds(-0.3, 0.3)},
    "falling": {"constraints": LinearConstraint(np.diff(np.eye(WIDTH), axis=0), ub=0)},
    "shares": {"positive": True, "constraints": LinearConstraint(np.ones(WIDTH), 1, 1)},
}


def ratios(kind: Any) -> list[str]:
    x, y = regression_data(ROWS, WIDTH)
    fits = [timed(partial(kind(level=0.9, **options).fit, x, y)) for options in ({}, *CONSTRAINTS.values())]
    assert all(model.converged_ for _, model in fits)
    return [seconds(fits[0][0]), *(f"{time / fits[0][0]:.1f}" for time, _ in fits[1:])]


def simulated_returns() -> np.ndarray:
    """Three common factors and each asset's own noise, all with heavy tails."""
    rng = np.random.default_rng(0)
    common = rng.standard_t(4, (SCENARIOS, 3)) @ (rng.random((3, ASSETS)) * [[1], [0.4], [0.4]])
    own = rng.standard_t(4, (SCENARIOS, ASSETS)) * rng.uniform(0.5, 2, ASSETS)
    return 0.01 * (common + own) + rng.uniform(0, 1e-3, ASSETS)


def by_fractile(returns: np.ndarray) -> np.ndarray:
    means, budget = returns.mean(axis=0), LinearConstraint(np.ones(ASSETS), 1, 1)
    model = fr.QuantileRegressor(
        level=LEVEL, positive=True, constraints=budget, l1=1 - LEVEL, penalty_weights=means.max() - means
    )
    return model.fit(returns, np.zeros(SCENARIOS)).coef_


def by_usual_program(returns: np.ndarray) -> np.ndarray:
    """Rockafellar and Uryasev's program, in the shares, the value at risk, and each scenario's loss beyond it."""
    costs = np.concatenate([np.zeros(ASSETS), [1], np.full(SCENARIOS, 1 / (1 - LEVEL) / SCENARIOS)])
    rows = -sparse.hstack([returns, np.ones((SCENARIOS, 1)), sparse.eye_array(SCENARIOS)])
    bounds, budget = [(0, None)] * ASSETS + [(None, None)] + [(0, None)] * SCENARIOS, [np.arange(len(costs)) < ASSETS]
    return linprog(costs, rows, np.zeros(SCENARIOS), budget, [1], bounds).x[:ASSETS]


def by_dual_program(returns: np.ndarray) -> np.ndarray:
    """Its dual, which has a constraint for each asset and not for each scenario."""
    costs, rows = np.append(np.zeros(SCENARIOS), -1), np.column_stack([returns.T, np.ones(ASSETS)])
    bounds = [(0, 1 / (1 - LEVEL) / SCENARIOS)] * SCENARIOS + [(None, None)]
    return -linprog(costs, rows, np.zeros(ASSETS), [costs + 1], [1], bounds).ineqlin.marginals


def portfolios() -> list[list[str]]:
    returns = simulated_returns()
    ways = {"fractile": by_fractile, "HiGHS, the usual program": by_usual_program, "HiGHS, its dual": by_dual_program}
    runs = {name: timed(partial(way, returns)) for name, way in ways.items()}
    return [
        [name, seconds(time), f"{time / runs['fractile'][0]:,.0f}", f"{fr.superquantile(-returns @ shares, LEVEL):.9f}"]
        for name, (time, shares) in runs.items()
    ]


if __name__ == "__main__":
    lines = [[name, *ratios(kind)] for name, kind in ESTIMATORS.items()]
    publish("benchmarks.md", "constraints", table(["fit", "free", *CONSTRAINTS], lines))
    publish("benchmarks.md", "portfolio", table(["solver", "time", "ratio", "CVaR"], portfolios()), machine("scipy"))
