"""Time and peak memory of totalling a till's CSV, beside a bare polars query that only sums it."""

import os
import subprocess
import sys
import tempfile
import time
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import polars as pl

from common import machine, publish, seconds, table

SIZES = (2_000_000, 20_000_000)
PRODUCTS, DAYS = 3_000, 365
REFUNDED_SHARE, LINES_A_RECEIPT = 0.005, 4
COLUMNS = ["--per", "day", "--time", "sold_at", "--by", "product", "--demand", "quantity", "--revenue", "amount"]
COMMAND = "import sys; from fractile.cli import main; sys.exit(main())"
SCAN = "import polars as pl, fractile as fr; lines = pl.scan_csv('till.csv', try_parse_dates=True); "
JOBS = {
    "a bare polars sum": [
        SCAN + "lines.group_by('product', pl.col('sold_at').dt.date()).agg(pl.sum('quantity', 'amount'))"
        ".collect(engine='streaming')"
    ],
    "`fractile.totals` of a `LazyFrame`": [
        SCAN + "fr.totals(lines.drop('receipt'), time='sold_at', per='day', by='product', demand='quantity', "
        "revenue='amount')"
    ],
    "`fractile totals`": [COMMAND, "totals", "till.csv", *COLUMNS, "--out", "totals.parquet"],
    "`fractile plan`": [COMMAND, "plan", "till.csv", *COLUMNS, "--cost", "0.4 * price", "--out", "plan.csv"],
}


def write_till(path: Path, size: int, products: int = PRODUCTS) -> None:
    rng = np.random.default_rng(0)
    popularity = rng.lognormal(0, 1, products)
    product = rng.choice(products, size, p=popularity / popularity.sum())
    day = rng.integers(DAYS, size=size)
    prices = rng.uniform(1, 9, (products, 1)) * rng.choice([0.8, 1, 1, 1.1], (products, DAYS // 7 + 1))
    quantity = rng.integers(1, 4, size) * np.where(rng.random(size) < REFUNDED_SHARE, -1, 1)
    moments = 86_400 * (20_089 + day) + rng.integers(8 * 3_600, 20 * 3_600, size)
    lines = pl.DataFrame({"sold_at": moments, "product": product, "quantity": quantity})
    lines = lines.with_columns(amount=quantity * prices.round(2)[product, day // 7]).sort("sold_at").lazy()
    lines.with_columns(
        sold_at=pl.from_epoch("sold_at"),
        product=pl.format("Invented product {}", "product"),
        receipt=pl.format("R{}", pl.int_range(pl.len()) // LINES_A_RECEIPT),
    ).sink_csv(path, datetime_format="%Y-%m-%d %H:%M:%S", float_precision=2)


def cost_of(arguments: list[str], folder: str) -> tuple[float, int]:
    """The seconds and the peak bytes of a whole process, on Linux."""
    start = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([sys.executable, "-c", *arguments], cwd=folder, **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed.")
    return time.perf_counter() - start, 1024 * usage.ru_maxrss


if __name__ == "__main__":
    rows = []
    for size in SIZES:
        with tempfile.TemporaryDirectory() as folder:
            # A child's peak starts at its parent's, so the lines are made elsewhere.
            with get_context("spawn").Pool(1) as pool:
                pool.apply(write_till, (Path(folder, "till.csv"), size))
            costs = {name: cost_of(arguments, folder) for name, arguments in JOBS.items()}
        bare = costs["a bare polars sum"][0]
        rows += [
            [f"{size:,}", name, seconds(spent), f"{spent / bare:.1f}", f"{peak / 1e9:.2f} GB"]
            for name, (spent, peak) in costs.items()
        ]
    publish("benchmarks.md", "till", table(["lines", "job", "time", "ratio", "peak memory"], rows), machine("polars"))
