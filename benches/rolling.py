"""The time of a rolling forecast of 2,500 days, over that of 2,500 separate fits. Two minutes."""

import warnings
from typing import Any

import fractile as fr
from common import machine, publish, regression_data, table, timed

DAYS = 2500
KINDS = {
    "quantile": fr.QuantileRegressor,
    "superquantile": fr.SuperquantileRegressor,
    "shortfall": fr.ShortfallRegressor,
}
# The window, which None makes an expanding one, and the number of columns.
SHAPES = [(250, 3), (250, 10), (1000, 3), (None, 3), (10_000, 10)]


def ratio(estimator: Any, window: int | None, width: int) -> str:
    # An expanding window starts with one row in the tail for each term.
    first = window or round((width + 1) / (1 - estimator.level))
    x, y = regression_data(first + DAYS, width)

    def separately() -> None:
        for end in range(first, len(y)):
            start = end - window if window else 0
            estimator.fit(x[start:end], y[start:end]).predict(x[end : end + 1])

    return f"{timed(lambda: fr.rolling_forecast(estimator, x, y, window))[0] / timed(separately)[0]:.2f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    lines = [
        [
            f"{window:,}" if window else "expanding",
            width,
            *(ratio(kind(level=0.95), window, width) for kind in KINDS.values()),
        ]
        for window, width in SHAPES
    ]
    publish("benchmarks.md", "rolling", table(["window", "columns", *KINDS], lines), machine())
