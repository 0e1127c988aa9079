"""The headline jobs under this build and another, in turns: `python benches/builds.py OTHER_PYTHON`.

OTHER_PYTHON is an interpreter that has the other build installed, such as the last release.
"""

import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

import fractile as fr
from common import LEVEL, count_data, many_histories, regression_data, seconds, table, timed

TURNS = 5


def jobs(folder: Path) -> dict[str, Callable[[], object]]:
    tall, wide, small = regression_data(1_000_000, 10), regression_data(100_000, 200), regression_data(5_000, 2)
    medium, fifty, counts = regression_data(100_000, 10), regression_data(100_000, 50), count_data(1_000_000)
    tiny, history = regression_data(10_000, 10), many_histories(10_000, 150)
    superquantile, quantile = fr.SuperquantileRegressor(level=LEVEL), fr.QuantileRegressor(level=LEVEL)
    mixed = fr.MixedQuantileRegressor(level=LEVEL, homoskedastic=range(1, 10))
    small_history, costs = many_histories(10, 150), fr.LostSales(cost=1)
    named = {"demand": "units", "price": "price", "drivers": ["promotion"], "by": ["group"]}
    pooled, published = fr.DemandModel(**named, pool=True), fr.DemandModel(**named, method="sqr")
    medium_history, packs = many_histories(1_000, 150), fr.Limits(pack_size=6)
    medium_history.write_csv(csv := folder / "history.csv")
    model, moving = fr.DemandModel(**named), fr.DemandModel(**named, time="date")
    dated = history.with_columns(date=pl.date(2024, 1, 1) + pl.duration(days=pl.int_range(pl.len()).over("group")))
    return {
        "superquantile, 1,000,000 x 10": lambda: superquantile.fit(*tall),
        "superquantile, 100,000 x 200": lambda: superquantile.fit(*wide),
        "superquantile, 5,000 x 2": lambda: superquantile.fit(*small),
        "superquantile, 1,000,000 counts": lambda: superquantile.fit(*counts),
        "quantile, 1,000,000 x 10": lambda: quantile.fit(*tall),
        "quantile, 100,000 x 50": lambda: quantile.fit(*fifty),
        "quantile, 100,000 x 10": lambda: quantile.fit(*medium),
        "quantile, 10,000 x 10": lambda: quantile.fit(*tiny),
        "19 quantiles, 100,000 x 10": lambda: fr.QuantileRegressor(level=np.arange(1, 20) / 20).fit(*medium),
        "lasso, 100,000 x 200": lambda: fr.SuperquantileRegressor(level=LEVEL, l1=0.01).fit(*wide),
        "mixed quantile, 9 slopes shared": lambda: mixed.fit(*medium),
        "fit and plan, 10,000 groups": lambda: fr.plan(model.fit(history), costs),
        "fit and plan, 10,000 groups with dates": lambda: fr.plan(moving.fit(dated), costs),
        "pooled, in packs, 1,000 groups": lambda: fr.plan(pooled.fit(medium_history), costs, limits=packs),
        'method="sqr", 10 groups': lambda: fr.plan(published.fit(small_history), costs),
        "20 resamples, 10 groups": lambda: fr.bootstrap_plan(model, small_history, costs, resamples=20),
        "backtest, 1,000 groups": lambda: fr.backtest(model, medium_history, costs),
        "read_table, 150,000 rows": lambda: fr.read_table(csv),
    }


def measure(python: str) -> dict[str, float]:
    return json.loads(subprocess.run([python, __file__], check=True, stdout=subprocess.PIPE).stdout)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        with TemporaryDirectory() as folder:
            print(json.dumps({name: timed(job, 200, 1)[0] for name, job in jobs(Path(folder)).items()}))
    else:
        turns = [(measure(sys.executable), measure(sys.argv[1])) for _ in range(TURNS)]
        best = {name: [min(turn[build][name] for turn in turns) for build in (0, 1)] for name in turns[0][0]}
        rows = [[name, seconds(this), seconds(other), f"{this / other:.2f}"] for name, (this, other) in best.items()]
        print(table(["job", "this build", "the other", "ratio"], rows))
