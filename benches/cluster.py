"""One exact fit of 100,000,000 x 10 (8.8 GB) on two local workers of 2 GB each."""

import resource
import time

import dask
import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import fractile as fr
from common import LEVEL, machine, publish, seconds, table

CHUNKS, ROWS = 100, 1_000_000


def chunk(seed: int) -> np.ndarray:
    """Made again for each pass, as a file would be read again."""
    rng = np.random.default_rng(seed)
    columns = rng.random((11, ROWS))
    columns[10] = np.linspace(-1, 1, 10) @ columns[:10] + (1 + 2 * columns[0]) * rng.standard_t(5, ROWS)
    return columns.T


def peak_memory() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


if __name__ == "__main__":
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="2GB", **options) as cluster,
        Client(cluster) as client,
    ):
        rows = da.concatenate([da.from_delayed(dask.delayed(chunk)(k), (ROWS, 11), float) for k in range(CHUNKS)])
        start = time.perf_counter()
        rows.sum().compute()
        one_pass, lines = time.perf_counter() - start, []
        for kind in (fr.QuantileRegressor, fr.SuperquantileRegressor):
            start = time.perf_counter()
            model = kind(level=LEVEL).fit(rows[:, :10], rows[:, 10])
            spent, peak = time.perf_counter() - start, max(client.run(peak_memory).values())
            lines.append(
                [f"`{kind.__name__}`", seconds(spent), f"{spent / one_pass:.0f}", f"{model.gap_:.0e}", f"{peak:.2f} GB"]
            )
            print(lines[-1], model.n_iter_, flush=True)
    header = ["estimator", "time", f"in sums of the array ({seconds(one_pass)})", "gap", "peak of a worker"]
    publish("large-jobs.md", "cluster", table(header, lines), machine("dask"))
