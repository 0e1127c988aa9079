"""The `regress` command."""

import json
import warnings
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import fractile
from fractile._checks import check_choice, check_count
from fractile.cli.options import MAX_JOBS, cluster, flag, given, read
from fractile.cli.terminal import print_result, show
from fractile.files.folders import parquet_array
from fractile.files.write import write_table
from fractile.tables.columns import numbers
from fractile.tables.expressions import mentioned_columns
from fractile.tables.frames import require_columns, respelt
from fractile.tables.terms import Term

_ESTIMATORS = {
    "sqr": "SuperquantileRegressor",
    "qr": "QuantileRegressor",
    "mqr": "MixedQuantileRegressor",
    "shortfall": "ShortfallRegressor",
    "glr": "LocationScaleRegressor",
}


def _estimator(options: Namespace) -> Any:
    estimator = getattr(fractile, _ESTIMATORS[check_choice(options.method, "--method", _ESTIMATORS)])()
    settings = given(options, ["level", "tail", "l1", "l2", "max_features", "time_limit"])
    if unknown := [name for name in settings if name not in estimator.get_params()]:
        raise ValueError(f"--method {options.method} does not take {flag(unknown[0])}.")
    if len(settings.get("level", [])) == 1:
        settings["level"] = settings["level"][0]
    return estimator.set_params(**settings)


def _table(options: Namespace, outcomes: list[str]) -> tuple[pl.DataFrame, Any]:
    """The drivers, with labels as codes, and the outcomes as columns of an array."""
    categorical = options.categorical or []
    texts = list(dict.fromkeys(options.drivers + categorical))
    frame = respelt(read(options.file, options), outcomes + mentioned_columns(texts))
    require_columns(frame, outcomes)
    columns = [Term.read(text, frame, categorical=text in categorical).column(frame) for text in texts]
    rest = np.column_stack([numbers(frame[name]).to_numpy() for name in outcomes])
    complete = np.all([column.is_not_null().to_numpy() for column in columns], axis=0) & ~np.isnan(rest).any(axis=1)
    if not complete.any():
        raise ValueError("No row has all of the response and the drivers.")
    if not complete.all():
        warnings.warn(f"Rows left out: {np.sum(~complete):,} with a missing value.", stacklevel=1)
    drivers = {text: column.filter(complete) for text, column in zip(texts, columns, strict=True)}
    return pl.DataFrame(drivers), rest[complete]


def regress(options: Namespace) -> None:
    estimator, outcomes = _estimator(options), [options.response, *filter(None, [options.weights])]
    if options.response in options.drivers:
        raise ValueError(f'"{options.response}" is the response, so it cannot be a driver too.')
    with ExitStack() as stack:
        if Path(options.file).is_dir():
            if options.categorical or options.method not in ("sqr", "qr"):
                raise ValueError("A folder takes --method sqr or qr, and columns of numbers as drivers.")
            names = list(dict.fromkeys(options.drivers))
            array = parquet_array(Path(options.file), names + outcomes)
            x, rest = array[:, : len(names)], array[:, len(names) :]
            if options.scheduler:
                stack.enter_context(cluster(options.scheduler))
            elif options.jobs is not None:
                import dask

                stack.enter_context(dask.config.set(num_workers=check_count(options.jobs, "--jobs", most=MAX_JOBS)))
        else:
            x, rest = _table(options, outcomes)
            names = None
        estimator.fit(x, rest[:, 0], rest[:, 1] if options.weights else None)
        table = estimator.summary()
    if names is not None:
        table = table.with_columns(term=pl.Series(["intercept", *names] * (len(table) // (len(names) + 1))))
    facts = {
        "method": options.method,
        "level": estimator.level,
        "rows": x.shape[0],
        "converged": estimator.converged_,
    }
    facts |= {
        name: np.array(getattr(estimator, f"{name}_")).tolist()
        for name in ("objective", "gap", "status")
        if hasattr(estimator, f"{name}_")
    }
    if options.out:
        write_table(table, options.out)
    if options.json:
        print_result(json.dumps(facts | {"coefficients": table.to_dicts()}, indent=2))
    else:
        show(table)
        print_result(
            "\n"
            + ", ".join(
                f"{name} {value:.10g}" if isinstance(value, float) else f"{name} {value}"
                for name, value in facts.items()
            )
        )
