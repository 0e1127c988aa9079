"""Speed and memory on tables that are wide, thin-tailed, unevenly weighted or heaped: `python benches/shapes.py`."""

import multiprocessing
import warnings
from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

import fractile as fr
import real_tables
from common import machine, peak_bytes, publish, regression_data, seconds, table, timed

Superquantile, Quantile = fr.SuperquantileRegressor, fr.QuantileRegressor


def few_effects(rows: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Normal columns, of which five matter."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(rows, width))
    return x, x[:, :5].sum(axis=1) + rng.standard_t(3, rows)


def weighted(rows: int, width: int) -> tuple[np.ndarray, ...]:
    return *regression_data(rows, width), np.random.default_rng(1).lognormal(0, 4, rows)


def counts_by_steps(rows: int = 30_000) -> tuple[np.ndarray, np.ndarray]:
    """Counts that three small integers move, beside seven columns that do not."""
    rng = np.random.default_rng(1)
    steps = rng.poisson([0.6, 0.05, 2.5], (rows, 3))
    counts = rng.negative_binomial(0.5, 0.5 / (0.55 + steps @ [0.6, 0.5, 0.03]))
    return np.column_stack([steps, rng.normal(size=(rows, 7))]), counts.astype(float)


def cases() -> Iterator[tuple[str, object, tuple[np.ndarray, ...]]]:
    yield "wide", Superquantile(level=0.9), few_effects(1000, 200)
    yield "wide", Superquantile(level=0.95), few_effects(10_000, 500)
    yield "lasso", Superquantile(level=0.9, l1=0.1), few_effects(1000, 200)
    yield "lasso", Quantile(l1=0.1), few_effects(500, 2000)
    yield "ridge", Quantile(l2=0.1), few_effects(1000, 500)
    yield "thin tail", Superquantile(level=0.99999), regression_data(1_000_000, 10)
    yield "thin tail", Superquantile(level=0.9999), regression_data(1_000_000, 40)
    yield "uneven weights", Superquantile(level=0.9), weighted(1_000_000, 8)
    yield "uneven weights", Quantile(), weighted(1_000_000, 8)
    yield "uneven weights, wide", Superquantile(level=0.5), weighted(8000, 100)
    yield "ratings", Superquantile(level=0.5), real_tables.ratings()
    yield "claims, mostly zero", Superquantile(level=0.5), real_tables.claims()
    yield "counts that some columns move", Superquantile(level=0.5), counts_by_steps()


def least_squares_seconds(x: np.ndarray, y: np.ndarray) -> float:
    """The better of one thread and all."""
    with threadpool_limits(1):
        on_one = timed(lambda: np.linalg.lstsq(x, y))[0]
    return min(on_one, timed(lambda: np.linalg.lstsq(x, y))[0])


def memory(level: float) -> int:
    """To be run in a fresh process, which has no freed memory to use again."""
    model, (x, y) = Superquantile(level=level), regression_data(6_000_000, 10)
    Superquantile().fit(x[:1000], y[:1000])
    return peak_bytes(lambda: model.fit(x, y))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "All slopes are zero")
    rows = []
    for name, model, data in cases():
        time, base = timed(lambda model=model, data=data: model.fit(*data))[0], least_squares_seconds(*data[:2])
        assert model.status_ == "optimal"
        fit = f"{type(model).__name__.removesuffix('Regressor').lower()}, {model.level}"
        size = "{:,} x {:,}".format(*data[0].shape)
        rows.append([name, size, fit, seconds(time), f"**{time / base:.2f}**", model.n_iter_])
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        usual, thin = (pool.apply(memory, (level,)) for level in (0.9, 0.999999))
    publish(
        "benchmarks.md",
        "shapes",
        table(["table", "size", "fit and level", "time", "ratio to `lstsq`", "passes"], rows),
        f"At 6,000,000 x 10, a superquantile fit's peak memory beyond the input is {usual / 1e6:.0f} MB at level 0.9, "
        f"and {thin / 1e6:.0f} MB at level 0.999999.",
        machine(),
    )
