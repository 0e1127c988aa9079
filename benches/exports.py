"""Time and peak memory of a plan from 365 daily files, over those from the same lines in one file. Two minutes."""

import tempfile
from multiprocessing import get_context
from pathlib import Path

import polars as pl

from common import machine, publish, seconds, table
from till import COLUMNS, COMMAND, cost_of, write_till

# The lines of a year, and the products among them.
SHOPS = [(100_000, 60), (2_000_000, 3_000), (10_000_000, 3_000)]
REPEATS = 3


def write_exports(folder: Path, size: int, products: int) -> None:
    write_till(folder / "till.csv", size, products)
    (folder / "days").mkdir()
    lines = pl.read_csv(folder / "till.csv", infer_schema=False)
    for (day,), of_day in lines.group_by(pl.col("sold_at").str.head(10).alias("day")):
        of_day.select(lines.columns).write_csv(folder / "days" / f"{day}.csv")


def least_cost(sales: str, folder: str) -> list[float]:
    command = [COMMAND, "plan", sales, *COLUMNS, "--cost", "0.4 * price", "--out", "plan.csv"]
    return [min(costs) for costs in zip(*(cost_of(command, folder) for _ in range(REPEATS)), strict=True)]


if __name__ == "__main__":
    rows = []
    for size, products in SHOPS:
        with tempfile.TemporaryDirectory() as folder:
            # A child's peak starts at its parent's, so the lines are made elsewhere.
            with get_context("spawn").Pool(1) as pool:
                pool.apply(write_exports, (Path(folder), size, products))
            (time, memory), plan = least_cost("till.csv", folder), Path(folder, "plan.csv").read_bytes()
            daily_time, daily_memory = least_cost("days/*.csv", folder)
            assert Path(folder, "plan.csv").read_bytes() == plan
        ratios = f"**{daily_time / time:.2f}**", f"**{daily_memory / memory:.2f}**"
        rows.append([f"{size:,}", f"{products:,}", f"{seconds(time)}, {memory / 1e6:,.0f} MB", *ratios])
    publish("benchmarks.md", "exports", table(["lines", "products", "one file", "time", "memory"], rows), machine())
