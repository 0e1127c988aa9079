"""Time and memory at ten million rows. Each size runs in a fresh process; the memory figure needs Linux."""

import multiprocessing

import fractile as fr
from common import LEVEL, peak_bytes, publish, regression_data, table, timed


def measure(name: str, rows: int) -> tuple[float, float]:
    """The time, and the peak bytes a row beyond what the process held before."""
    model, (x, y) = getattr(fr, name)(level=LEVEL), regression_data(rows, 10)
    model.fit(x[:1000], y[:1000])
    extra = peak_bytes(lambda: model.fit(x, y)) / rows
    return timed(lambda: model.fit(x, y))[0], extra


if __name__ == "__main__":
    lines = []
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in ("SuperquantileRegressor", "QuantileRegressor"):
            (small, _), (large, extra) = (pool.apply(measure, (name, rows)) for rows in (10**6, 10**7))
            lines.append([f"`{name}`", f"**{large / small:.1f}**", f"**{extra:.1f}**"])
    header = ["estimator", "time, as a ratio", "bytes a row beyond the input"]
    publish("benchmarks.md", "scaling", table(header, lines))
