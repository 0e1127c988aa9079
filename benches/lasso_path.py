"""The time of a path of 50 lasso penalties, in single fits. About two minutes."""

from functools import partial
from typing import Any

import numpy as np

import fractile as fr
from common import machine, publish, table, timed
from fractile.estimators.cross_validation import FOLDS

ESTIMATORS = {
    "quantile": fr.QuantileRegressor,
    "superquantile": fr.SuperquantileRegressor,
    "shortfall": fr.ShortfallRegressor,
}
SHAPES = [(1_000_000, 10), (100_000, 50), (10_000, 100), (2_000, 300), (200, 1_000)]


def ratio(kind: Any, rows: int, width: int) -> str:
    rng = np.random.default_rng(3)
    x = rng.normal(size=(rows, width))
    y = x[:, :5] @ [1, -1, 0.5, -0.3, 0.1] + rng.standard_t(5, rows)
    whole, model = timed(partial(kind(level=0.9, l1="cv").fit, x, y))
    single = timed(partial(kind(level=0.9, l1=model.l1_).fit, x, y))[0]
    return f"{(whole - single) / FOLDS / single:.1f}"


if __name__ == "__main__":
    lines = [[f"{n:,} x {d:,}", *(ratio(kind, n, d) for kind in ESTIMATORS.values())] for n, d in SHAPES]
    publish("benchmarks.md", "lasso path", table(["table", *ESTIMATORS], lines), machine())
