"""From parsed options to the library's objects."""

import asyncio
import dataclasses
import inspect
import multiprocessing
import os
from argparse import Namespace
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl

from fractile._checks import check_count
from fractile.demand.model import DemandModel, Mix, Spec
from fractile.files.read import read_file
from fractile.files.write import check_format
from fractile.planning.costs import Costs, EmergencyOrder, LostSales
from fractile.planning.limits import Limits
from fractile.tables.expressions import mentioned_columns

MODEL_OPTIONS = list(inspect.signature(DemandModel).parameters)
_COST_OPTIONS = ["cost", "salvage", "goodwill", "emergency_cost", "holding_cost"]
_LIMIT_OPTIONS = [field.name for field in dataclasses.fields(Limits)]
_REGRESSION_COLUMNS = ["response", "drivers", "categorical", "weights", "cluster"]
_COLUMN_OPTIONS = [*_COST_OPTIONS, *_LIMIT_OPTIONS, *_REGRESSION_COLUMNS, "last"]
"""Those that can name a column, beside a demand model's."""
# More processes than any one machine has cores for.
MAX_JOBS = 512
# A scheduler that is running answers well within this.
_CONNECT_SECONDS = 10


def given(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def flag(name: str) -> str:
    return "--no-intercept" if name == "fit_intercept" else "--" + name.replace("_", "-")


def _lags(entries: list[str]) -> dict[str, list[int]]:
    lags: dict[str, list[int]] = {}
    for entry in entries:
        column, _, steps = entry.rpartition("=")
        if not column or not all(step.strip().isdecimal() for step in steps.split(",")):
            raise ValueError(f'--lags takes a column and periods, such as units=1 or units=1,7, not "{entry}".')
        lags.setdefault(column, []).extend(map(int, steps.split(",")))
    return lags


def model_from(options: Namespace, price_column: str | None = None) -> DemandModel:
    """`price_column` is the price's name once the file has been read, which may differ from its flag's value."""
    if options.demand is None and options.per is None:
        raise ValueError("Name the column for --demand, or count receipt lines with --per.")
    if options.price is None and options.revenue is None:
        raise ValueError("Name the column for --price or for --revenue, or give one price for all, as in --price 2.50.")
    chosen = given(options, MODEL_OPTIONS)
    chosen |= {"demand": options.demand or "units", "price": price_column or options.price or "price"}
    if options.time:
        chosen["time"] = options.time[0]
    if "lags" in chosen:
        chosen["lags"] = _lags(chosen["lags"])
    if chosen.get("pool") == []:
        chosen["pool"] = True
    if len(parts := chosen.get("method", "").split("/")) == 3:
        chosen["method"] = Mix(mean=parts[0], quantile=parts[1], superquantile=parts[2])
    return DemandModel(**chosen)


def costs_from(options: Namespace) -> Costs:
    if options.cost is None:
        raise ValueError('Give the --cost of one unit: a number, a column, or an expression such as "0.4 * price".')
    chosen = given(options, _COST_OPTIONS)
    return EmergencyOrder(**chosen) if "emergency_cost" in chosen else LostSales(**chosen)


def cost_texts(options: Namespace) -> list[str]:
    """The costs and the ends of the price that are columns or expressions."""
    return [
        value for value in given(options, [*_COST_OPTIONS, "min_price", "max_price"]).values() if isinstance(value, str)
    ]


def limits_from(options: Namespace) -> Limits:
    chosen = given(options, _LIMIT_OPTIONS)
    if len(points := chosen.get("price_points", [])) == 1 and isinstance(points[0], str):
        chosen["price_points"] = points[0]
    return Limits(**chosen)


def columns_named(options: Namespace, spec: Spec | None) -> list[str]:
    """Those that the model, the costs, the limits and the regression may refer to."""
    mentioned = [*spec.named_columns, *spec.given_terms] if spec else []
    for value in given(options, _COLUMN_OPTIONS).values():
        mentioned += [entry for entry in (value if isinstance(value, list) else [value]) if isinstance(entry, str)]
    return mentioned_columns(mentioned)


def reading_options(options: Namespace, keys: list[str]) -> dict[str, Any]:
    """For `read_file`. Group keys stay text."""
    # As a number, the price points "149 199 249" would be one price.
    points = [column for column in getattr(options, "price_points", None) or [] if isinstance(column, str)]
    return given(options, ["separator", "decimal", "encoding", "date_order", "sheet"]) | {"text": keys + points}


def read(path: str, options: Namespace, spec: Spec | None = None) -> pl.DataFrame:
    """A column that no option mentions may be ambiguous, since nothing rests on it."""
    keys = [*spec.by, *(spec.pool or [])] if spec else []
    if (cluster := getattr(options, "cluster", None)) and cluster not in [options.response, *options.drivers]:
        keys.append(cluster)
    return read_file(path, columns_named(options, spec), **reading_options(options, keys))


def check_outputs(options: Namespace) -> None:
    """Refuse, before any work is done, an output that cannot be written or would replace another file of the run."""
    inputs = [*given(options, ["file", "upcoming", "model"]).values(), *(getattr(options, "lists", None) or [])]
    taken = {Path(path): "an input" for path in inputs}
    for name, text in given(options, ["out", "report", "save"]).items():
        path = Path(text)
        try:
            path.exists()
        except OSError as error:
            raise ValueError(f'Cannot write "{text}": {error.strerror}.') from error
        for other, role in taken.items():
            same = path.resolve() == other.resolve() or (path.exists() and other.exists() and path.samefile(other))
            if same or (other.is_dir() and path.suffix == ".parquet" and other.resolve() in path.resolve().parents):
                raise ValueError(f'{flag(name)} "{text}" is also {role}. Choose another name.')
        if not path.resolve().parent.is_dir():
            raise ValueError(f'Cannot write "{text}": the folder "{path.parent}" does not exist.')
        if name == "out":
            check_format(path)
        taken[path] = f"the file for {flag(name)}"


@contextmanager
def cluster(address: str) -> Iterator[Any]:
    """A client of a Dask cluster, on which Dask arrays are then computed too."""
    try:
        from distributed import Client
        from distributed.comm import connect
    except ImportError:
        raise ValueError('--scheduler needs Dask. Install fractile with its extra: pip install ".[dask]"') from None

    async def greet() -> None:
        (await asyncio.wait_for(connect(address, timeout=_CONNECT_SECONDS), _CONNECT_SECONDS)).abort()

    try:
        # A client's own time limit does not cover a port that takes the connection and then says nothing.
        asyncio.run(greet())
        client = Client(address, timeout=_CONNECT_SECONDS)
    except OSError as error:
        raise ValueError(f'No Dask scheduler answers at "{address}".') from error
    with client:
        yield client


@contextmanager
def executor_from(options: Namespace) -> Iterator[Executor | None]:
    if options.scheduler:
        with cluster(options.scheduler) as client:
            yield client.get_executor(pure=False)
    elif options.jobs is not None:
        jobs = check_count(options.jobs, "--jobs", most=MAX_JOBS)
        # Each worker has one core, which its libraries learn from the environment as they load.
        os.environ.update(dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"], "1"))
        with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as executor:
            yield executor
    else:
        yield None
