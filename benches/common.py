"""What the benchmarks share: their data, their clock, and the way that results reach the docs."""

import os
import platform
import re
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import polars as pl

import fractile as fr

# Simulated prices change in every period, which a plan would point out each time.
warnings.filterwarnings("ignore", message=".* often changes")
matplotlib.use("Agg")
matplotlib.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "font.size": 9})

DOCS = Path(__file__).parents[1] / "docs"
LEVEL = 0.85
SPREAD = ["price", "price * price"]
BLUE, ORANGE, GREY, GREEN = "#1f62a8", "#d9590f", "#8b939c", "#2d8a4e"


def regression_data(rows: int, width: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    x = rng.random((rows, width))
    return x, x @ np.linspace(-1, 1, width) + (1 + 2 * x[:, 0]) * rng.standard_t(5, rows)


def count_data(rows: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.choice([1.99, 2.49, 2.99, 3.49], rows), np.eye(7)[rng.integers(7, size=rows), 1:]])
    return x, rng.poisson(20 - 4 * x[:, 0] + 3 * x[:, 5]).astype(float)


def many_histories(groups: int, size: int) -> pl.DataFrame:
    rng = np.random.default_rng(0)
    price, promotion = rng.uniform(1.5, 4, groups * size), 1.0 * (rng.random(groups * size) < 0.2)
    units = np.repeat(rng.lognormal(5, 1, groups), size) * 1.6**promotion / price**2 * rng.lognormal(0, 0.3, len(price))
    return pl.DataFrame(
        {"group": np.arange(len(price)) // size, "price": price, "promotion": promotion, "units": units}
    )


def samples(market: str, rows: int, count: int = 200) -> pl.DataFrame:
    """Seeded data sets, numbered in the column `set`."""
    draw = fr.markets.MARKETS[market].sample
    return pl.concat(draw(rows, seed=[rows, k]).with_columns(set=pl.lit(k)) for k in range(count))


def market_model(**options: Any) -> fr.DemandModel:
    return fr.DemandModel(demand="demand", price="price", **options)


def market_plan(history: pl.DataFrame, **options: Any) -> pl.DataFrame:
    return fr.plan(market_model(**options).fit(history), fr.markets.COSTS, limits=fr.markets.LIMITS)


def timed(work: Callable[[], Any], repeats: int = 5, budget: float = 4.0) -> tuple[float, Any]:
    """The best time of up to `repeats` runs, and the last result."""
    time.sleep(0.3)  # The last tool's threads may still be spinning.
    times: list[float] = []
    while len(times) < repeats and sum(times) < budget:
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def peak_bytes(work: Callable[[], Any]) -> int:
    """The most memory that the work takes beyond what the process held before. It needs Linux."""

    def memory(field: str) -> int:
        return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    Path("/proc/self/clear_refs").write_text("5")
    before = memory("VmRSS")
    work()
    return memory("VmHWM") - before


def seconds(value: float) -> str:
    return f"{value * 1e3:.3g} ms" if value < 1 else f"{value:.3g} s"


def machine(*packages: str) -> str:
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(f"{package} {version(package)}" for package in ("numpy", *packages))
    processor = name[1] if name else platform.processor()
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}."


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def publish(page: str, name: str, *parts: str) -> None:
    """Print the parts, and put them between the page's markers for `name`."""
    text, path = "\n\n".join(parts), DOCS / "explanations" / page
    print(text, end="\n\n", flush=True)
    before, rest = path.read_text().split(f"<!-- {name} -->")
    path.write_text(f"{before}<!-- {name} -->\n{text}\n{rest[rest.index('<!-- end -->') :]}")


def save(figure: Any, name: str) -> None:
    figure.savefig(DOCS / "images" / f"{name}.png", dpi=110, bbox_inches="tight")
