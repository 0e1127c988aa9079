"""How often tests reject a true null and clustered intervals cover. Three minutes."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import fractile as fr
from common import publish, table

SETS, CLUSTERS, CLUSTER_ROWS, DAYS = 1000, 60, 30, 2500
KINDS = {
    "quantile": fr.QuantileRegressor,
    "superquantile": fr.SuperquantileRegressor,
    "shortfall": fr.ShortfallRegressor,
}
# Each row's own noise, and the standard deviation of what its cluster shares.
NOISES = {
    "normal, with a cluster effect": (stats.norm(), 1),
    "t(4), with a cluster effect": (stats.t(4), 1),
    "normal": (stats.norm(), 0),
    "uniform": (stats.uniform(), 0),
}


def wald_p_values(kind: Any, seed: int, *, is_clustered: bool) -> list[float]:
    """Test one slope, three slopes, and three across levels, where the response depends on no column."""
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(CLUSTERS), CLUSTER_ROWS)
    x, y = rng.normal(size=(len(cluster), 3)), rng.normal(size=len(cluster))
    if is_clustered:
        x, y = 0.3 * x + rng.normal(size=(CLUSTERS, 3))[cluster], y + rng.normal(size=CLUSTERS)[cluster]
    model, options = kind(level=[0.6, 0.8]).fit(x, y), {"cluster": cluster} if is_clustered else {}
    tests = (model.wald_test(*what, **options) for what in (["x0"], [], [None, True]))
    return [test["p_value"].fill_null(1)[-1] for test in tests]


def is_covered(noise: str, level: float, seed: int) -> bool:
    """Return whether a 95% superquantile interval holds a slope whose column varies mostly between clusters."""
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(CLUSTERS), CLUSTER_ROWS)
    x = rng.normal(size=CLUSTERS)[cluster] + 0.3 * rng.normal(size=len(cluster))
    of_rows, shared = NOISES[noise]
    y = x + of_rows.rvs(len(x), random_state=rng) + shared * rng.normal(size=CLUSTERS)[cluster]
    slope = fr.SuperquantileRegressor(level=level).fit(x[:, None], y).summary(cluster=cluster).row(1, named=True)
    return bool(slope["low"] < 1 < slope["high"])


def coverage_p_values(seed: int) -> list[float]:
    """Test the true value at risk and shortfall of simulated returns."""
    rng, quantile = np.random.default_rng(seed), stats.t.ppf(0.05, 5)
    scale, mean = rng.lognormal(0, 0.4, DAYS), -(5 + quantile**2) / 4 * stats.t.pdf(quantile, 5) / 0.05
    returns = scale * rng.standard_t(5, DAYS)
    return fr.coverage_tests(returns, quantile * scale, 0.05, mean * scale, "lower")["p_value"].to_list()


def rejections(p_values: Any) -> list[str]:
    return [f"{share:.1%}" for share in np.mean([np.less(p_values(seed), 0.05) for seed in range(SETS)], axis=0)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    lines = [
        [name, rows, *rejections(partial(wald_p_values, kind, is_clustered=rows != "independent"))]
        for rows in ("independent", f"{CLUSTERS} clusters")
        for name, kind in KINDS.items()
    ]
    of_wald = table(["fit", "rows", "one slope", "three slopes", "three across levels"], lines)
    of_coverage = table(["kupiec", "independence", "christoffersen", "shortfall"], [rejections(coverage_p_values)])
    publish("benchmarks.md", "test sizes", of_wald, of_coverage)
    lines = [
        [level, *(f"{np.mean([is_covered(noise, level, seed) for seed in range(SETS)]):.1%}" for noise in NOISES)]
        for level in (0.5, 0.9)
    ]
    publish("benchmarks.md", "clustered superquantile", table(["level", *NOISES], lines))
