"""How often a fit reads a Dask array, and fits of 100,000,000 x 10 (8.8 GB) on two local workers of 2 GB each."""

import warnings

import dask
import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import fractile as fr
from common import LEVEL, machine, publish, regression_data, seconds, table, timed

ROWS = 1_000_000
READ_JOBS = [(400_000, LEVEL, 0), (4_000_000, LEVEL, 0), (4_000_000, 0.9999, 0), (4_000_000, LEVEL, 0.95)]
JOBS = [(fr.SuperquantileRegressor, 100), (fr.QuantileRegressor, 100)]


def chunk(seed: int) -> np.ndarray:
    """Made again for each pass, as a file would be read again."""
    rng = np.random.default_rng(seed)
    columns = rng.random((11, ROWS))
    columns[10] = np.linspace(-1, 1, 10) @ columns[:10] + (1 + 2 * columns[0]) * rng.standard_t(5, ROWS)
    return columns.T


def measure(kind: type, chunks: int) -> list[str]:
    rows = da.concatenate([da.from_delayed(dask.delayed(chunk)(k), (ROWS, 11), float) for k in range(chunks)])
    one_pass = timed(rows.sum().compute, 1)[0]
    spent, model = timed(lambda: kind(level=LEVEL).fit(rows[:, :10], rows[:, 10]), 1)
    assert model.status_ == "optimal"
    figures = seconds(spent), seconds(one_pass), f"{spent / one_pass:.0f}", f"{model.gap_:.0e}"
    return [f"`{kind.__name__}`", f"{chunks * ROWS:,}", *figures]


def reads(rows: int, width: int, level: float, zeros: float) -> int:
    """How often a superquantile fit computes a chunk, when this share of the responses are `zeros`."""
    x, y = regression_data(rows, width)
    if zeros:
        y = np.abs(y) * (np.random.default_rng(1).random(rows) > zeros)
    calls = []

    def counted(chunk: np.ndarray) -> np.ndarray:
        calls.append(len(chunk))
        return chunk

    chunks = da.from_array(x, (rows // 8, width), name=False).map_blocks(counted, meta=x[:0])
    assert fr.SuperquantileRegressor(level=level).fit(chunks, y).status_ == "optimal"
    return sum(calls) // rows


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "All slopes are zero")
    counts = [
        [f"{rows:,}", level, f"{zeros:.0%}", *(reads(rows, width, level, zeros) for width in (10, 40))]
        for rows, level, zeros in READ_JOBS
    ]
    publish("benchmarks.md", "reads", table(["rows", "level", "zeros", "reads of 10 columns", "of 40 columns"], counts))
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="2GB", **options) as cluster,
        Client(cluster),
    ):
        lines = [measure(kind, chunks) for kind, chunks in JOBS]
    header = ["estimator", "rows", "time", "a plain sum of the array", "ratio", "gap"]
    publish("benchmarks.md", "cluster", table(header, lines), machine("dask"))
