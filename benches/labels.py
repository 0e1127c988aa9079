"""Tables like real ones, and tables with many labels: `python benches/labels.py [FOLDER]`.

FOLDER holds the real files of `real_tables.py`. The peer for labels is R's quantreg, which must be installed.
"""

import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl
from scipy import sparse

import fractile as fr
import real_tables
from common import machine, peak_bytes, publish, seconds, table, timed

LEVEL = 0.9
KINDS = {"quantile": fr.QuantileRegressor, "superquantile": fr.SuperquantileRegressor}

_R_SCRIPT = """
suppressMessages(library(quantreg)); read <- function(name, kind) readBin(name, kind, file.size(name))
y <- read("y", "double"); columns <- read("columns", "integer"); level <- as.numeric(commandArgs(TRUE))
x <- new("matrix.csr", ra = read("values", "double"), ja = columns, ia = read("starts", "integer"),
         dimension = c(length(y), max(columns)))
times <- c()
for (k in 1:5) times[k] <- system.time(fit <- rq.fit.sfn(x, y, level, control = list(tmpmax = 1e6)))[["elapsed"]]
cat(sprintf("%.17g", c(min(times), mean(fit$residuals * (level - (fit$residuals < 0))))))
"""


def sparse_quantreg(frame: pl.DataFrame, y: np.ndarray) -> tuple[float, float]:
    """The time and the objective of `rq.fit.sfn`, which is given its sparse matrix ready made."""
    parts = [sparse.csr_array(np.column_stack([np.ones(len(y)), frame.select(pl.exclude(pl.String)).to_numpy()]))]
    for column in frame.select(pl.col(pl.String)):
        codes = column.rank("dense").to_numpy() - 1
        parts.append(sparse.csr_array((np.ones(len(y)), codes, np.arange(len(y) + 1)))[:, 1:])
    x = sparse.hstack(parts, format="csr").sorted_indices()
    files = {"y": y, "values": x.data, "columns": np.int32(x.indices + 1), "starts": np.int32(x.indptr + 1)}
    with TemporaryDirectory() as folder:
        for name, values in files.items():
            values.tofile(Path(folder) / name)
        (Path(folder) / "fit.R").write_text(_R_SCRIPT)
        run = subprocess.run(["Rscript", "fit.R", str(LEVEL)], cwd=folder, capture_output=True, text=True, check=True)
    time, objective = map(float, run.stdout.split())
    return time, objective


def proven(kind: type, x: object, y: np.ndarray) -> object:
    model = kind(level=LEVEL).fit(x, y)
    assert model.status_ == "optimal"
    return model


def against_least_squares(folder: Path | None) -> None:
    tables = {make.__name__.replace("_", " "): make() for make in real_tables.SEEDED}
    rows, ratios = [], []
    for name, (x, y) in (tables | (real_tables.real(folder) if folder else {})).items():
        base = timed(lambda x=x, y=y: np.linalg.lstsq(x, y), 15, 2)[0]
        time = timed(lambda x=x, y=y: proven(fr.SuperquantileRegressor, x, y), 15, 2)[0]
        ratios.append(time / base)
        rows.append([name, f"{len(x):,} x {x.shape[1]}", seconds(time), f"{time / base:.2f}"])
    rows.append(["geometric mean", "", "", f"**{np.exp(np.mean(np.log(ratios))):.2f}**"])
    publish("benchmarks.md", "real tables", table(["table", "size", "fractile", "ratio"], rows))


def against_quantreg(folder: Path | None) -> None:
    tables = {"orange juice": real_tables.juice(folder)} if folder else {}
    rows = []
    for name, (frame, y) in (tables | {"seeded": real_tables.labelled(100_000, 1_000)}).items():
        base, objective = sparse_quantreg(frame, y)
        fits = {loss: timed(lambda kind=kind, x=frame, y=y: proven(kind, x, y), 10) for loss, kind in KINDS.items()}
        size = f"{name}, {len(y):,} x {len(fits['quantile'][1].coef_):,}"
        rows.append([size, "R's `rq.fit.sfn`, quantile", seconds(base), "1", f"{objective:.12f}"])
        for loss, (time, model) in fits.items():
            rows.append(["", f"fractile, {loss}", seconds(time), f"**{time / base:.2f}**", f"{model.objective_:.12f}"])
    publish("benchmarks.md", "labels", table(["rows x terms", "fit", "time", "ratio", "objective"], rows))


def time_and_memory(loss: str, rows: int) -> tuple[float, int]:
    """To be run in a fresh process, which has no freed memory to use again."""
    proven(KINDS[loss], *real_tables.labelled(1_000, 10))
    frame, y = real_tables.labelled(rows, rows // 100)
    memory = peak_bytes(lambda: proven(KINDS[loss], frame, y))
    return timed(lambda: proven(KINDS[loss], frame, y), 5, 15)[0], memory


def ten_times_the_size() -> None:
    rows = []
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for loss in KINDS:
            small, large = (pool.submit(time_and_memory, loss, size).result() for size in (100_000, 1_000_000))
            times = seconds(large[0]), f"**{large[0] / small[0]:.1f}**"
            rows.append([loss, *times, f"{large[1] / 1e6:.0f} MB", f"**{large[1] / small[1]:.1f}**"])
    header = ["1,000,000 rows, 10,000 labels", "time", "ratio", "peak memory beyond the input", "ratio"]
    publish("benchmarks.md", "label scaling", table(header, rows), machine("polars"))


if __name__ == "__main__":
    real_folder = Path(sys.argv[1]) if len(sys.argv) > 1 else None
    against_least_squares(real_folder)
    against_quantreg(real_folder)
    ten_times_the_size()
