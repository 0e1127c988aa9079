"""The coverage and the cost of coefficients' standard errors. `intervals.py` runs these."""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import fractile as fr
from common import machine, publish, table, timed

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from samples import Drawn, clustered, in_time, independent, refitted_errors, surveyed

PAGE = "benchmarks.md"
SETS = 2000
KINDS = {
    "quantile": fr.QuantileRegressor,
    "superquantile": fr.SuperquantileRegressor,
    "shortfall": fr.ShortfallRegressor,
}
DESIGNS: dict[str, Callable[[int], Drawn]] = {
    "50 clusters": clustered,
    "10 clusters": partial(clustered, clusters=10),
    "time": in_time,
    "survey": surveyed,
    "independent": independent,
}


def covers(model: Any, **options: Any) -> bool:
    """A null interval counts as a miss."""
    low, high = model.summary(confidence=0.9, **options).select("low", "high").row(1)
    return low is not None and low <= 1 <= high


def coverage() -> None:
    def cell(estimator: Any, draw: Callable[[int], Drawn]) -> str:
        hits = [(covers(drawn.fit(estimator), **drawn.options), covers(estimator)) for drawn in map(draw, range(SETS))]
        told, untold = np.mean(hits, axis=0)
        return f"**{told:.1%}**" + (f" ({untold:.0%})" if draw(0).options else "")

    with warnings.catch_warnings(action="ignore", category=UserWarning):
        lines = [
            [name, level, *(cell(kind(level=level), draw) for kind in KINDS.values())]
            for name, draw in DESIGNS.items()
            for level in (0.5, 0.9)
        ]
    publish(PAGE, "coverage", table(["rows", "level", *KINDS], lines))


def against_the_bootstrap(block: int = 25) -> None:
    model, lines = fr.SuperquantileRegressor(level=0.8), []
    peers = {
        "50 whole clusters": (clustered, None),
        "200 whole clusters": (partial(clustered, clusters=200), None),
        f"blocks of {block} rows, and {block - 1} lags": (in_time, block),
    }
    for name, (draw, length) in peers.items():
        ratios = []
        for drawn in map(draw, range(20)):
            own = drawn.fit(model).summary(**({"hac_lags": length - 1} if length else drawn.options))["std_error"]
            ratios.append(own.to_numpy() / refitted_errors(model, drawn, 400, length))
        lines.append([name, *(f"{np.median(r):.2f} ({min(r):.2f} to {max(r):.2f})" for r in np.transpose(ratios)[:2])])
    publish(PAGE, "bootstrap", table(["resampled", "intercept", "slope"], lines))


def speed(rows: int = 1_000_000) -> None:
    rng, lines = np.random.default_rng(0), []
    cluster = rng.integers(1000, size=rows)
    for width in (3, 10, 30):
        x = rng.normal(size=(rows, width))
        y = x.sum(axis=1) + rng.normal(size=rows) + rng.normal(size=1000)[cluster]
        lines.append([width])
        for kind in KINDS.values():
            fit, model = timed(partial(kind(level=0.9).fit, x, y), repeats=9)
            summary, _ = timed(partial(model.summary, cluster=cluster), repeats=9)
            lines[-1].append(f"**{summary / fit:.1f}**")
    publish(PAGE, "speed", table(["columns", *KINDS], lines), machine())
