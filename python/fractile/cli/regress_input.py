"""The rows that `fractile regress` fits: a file's, by a formula or by named terms, or those of a folder."""

import re
import warnings
from argparse import Namespace
from collections.abc import Collection
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from fractile._checks import WHOLE_WITH_ZEROS, check_count, quoted
from fractile.cli.workers import MAX_JOBS, cluster
from fractile.estimators.collecting import NamedDaskArray
from fractile.estimators.formula import ParsedFormula, Uses
from fractile.estimators.kept_rows import complete_rows
from fractile.estimators.regress import NamedColumns, fit_to_frame
from fractile.files.folders import parquet_array
from fractile.files.read import read_file
from fractile.job.inputs import reading_options
from fractile.job.objects import columns_named
from fractile.job.options import flag, given
from fractile.tables.columns import is_text, numbers, unnamed
from fractile.tables.expressions import mentioned_columns
from fractile.tables.frames import require_columns, respelt
from fractile.tables.terms import Term


class _ModelFrame(NamedTuple):
    """A model, the frame that it reads, and the names of the frame's weights and clusters, if it has any."""

    model: ParsedFormula | NamedColumns
    frame: pl.DataFrame
    weights: str | None
    cluster: str | None


def fit_file(options: Namespace, estimator: Any) -> pl.Series | None:
    """Fit the model of the options to one file, and return the clusters of the rows that were used, if any."""
    model, frame, weights, clusters = _read_drivers(options) if options.formula is None else _read_formula(options)
    fit_to_frame(estimator, model, frame, weights, [clusters] if clusters else [])
    return estimator._frame.labels(clusters)


def _read_drivers(options: Namespace) -> _ModelFrame:
    """Read the file, and make a column of each of --response, --drivers, --weights and --cluster."""
    categorical, outcomes = options.categorical or [], [options.response, *filter(None, [options.weights])]
    texts = list(dict.fromkeys(options.drivers + categorical))
    named = outcomes + mentioned_columns([options.response, *texts, *filter(None, [options.cluster])])
    keys = [options.cluster] if options.cluster not in (None, options.response, *options.drivers) else []
    frame = respelt(read_file(options.file, columns_named(options, None), **reading_options(options, keys)), named)
    if options.response not in frame.columns and re.search(r"[-+*/^(]", options.response):
        frame = frame.with_columns(_computed_response(options.response, frame))
    require_columns(frame, outcomes)
    as_written = _with_codes_as_written(frame, categorical, options)
    columns = {
        text: _term_column(text, as_written if text in frame.columns else frame, categorical=text in categorical)
        for text in texts
    }
    # These carry their roles in their names, since a driver may be the same column read another way.
    roles = {role: f"{text} ({role})" for role, text in given(options, ["response", "weights", "cluster"]).items()}
    for role, name in roles.items():
        text = getattr(options, role)
        columns[name] = _term_column(text, frame, categorical=True) if role == "cluster" else numbers(frame[text])
    model = NamedColumns(roles["response"], texts)
    return _ModelFrame(model, pl.DataFrame(columns), roles.get("weights"), roles.get("cluster"))


def _read_formula(options: Namespace) -> _ModelFrame:
    """Read the columns of the file that --formula, --weights and --cluster name."""
    if replaced := given(options, ["response", "drivers", "categorical", "fit_intercept"]):
        raise ValueError(f"--formula says what {flag(next(iter(replaced)))} would. Give only one of them.")
    if Path(options.file).is_dir():
        raise ValueError("--formula needs the rows in memory, so give one file and not a folder.")
    formula, others = ParsedFormula.of(options.formula), list(given(options, ["weights", "cluster"]).values())
    used, uses = formula.sources, Uses.of(formula.terms)
    labels = formula.labels + ([options.cluster] if options.cluster and options.cluster not in used else [])
    frame = respelt(read_file(options.file, used + others, **reading_options(options, labels)), used + others)
    require_columns(frame, used)
    frame = _with_codes_as_written(frame, sorted(uses.coded - uses.as_numbers - uses.as_values), options)
    for name in (name for name in used if name not in {*formula.labels, *uses.coded} and is_text(frame[name])):
        # One cell such as "inf" leaves a column of numbers as text. It counts as missing, as it does in a driver.
        if Term.read(name, frame, categorical=False).categories is None:
            frame = frame.with_columns(numbers(frame[name]))
    return _ModelFrame(formula, frame, options.weights, options.cluster)


def _term_column(text: str, frame: pl.DataFrame, *, categorical: bool) -> pl.Series:
    """Return a column or an expression as categories, dates or numbers, for the design to read as any frame's."""
    term = Term.read(text, frame, categorical=categorical)
    kind = frame[text].dtype if text in frame.columns else pl.Float64
    if term.categories is None and kind.is_temporal():
        return unnamed(frame[text])
    # By this type the design knows the rounding error of a column.
    return term.column(frame).cast(pl.Float32) if term.categories is None and kind == pl.Float32 else term.column(frame)


def _with_codes_as_written(frame: pl.DataFrame, names: Collection[str], options: Namespace) -> pl.DataFrame:
    """Return the frame with each of these columns of labels as text, if as numbers it would merge 1.1 and 1.10."""
    if not (doubtful := [name for name in names if name in frame.columns and frame[name].dtype.is_float()]):
        return frame
    with warnings.catch_warnings(action="ignore"):  # The first reading has given them.
        written = respelt(read_file(options.file, doubtful, **reading_options(options, doubtful)), doubtful)
    for name in (name for name in doubtful if is_text(written[name])):
        codes = (
            unnamed(written[name])
            .str.replace(WHOLE_WITH_ZEROS, "$1")
            .set(unnamed(frame[name]).fill_nan(None).is_null(), None)
        )
        pairs = pl.DataFrame({"number": frame[name], "code": codes}).unique().sort("number", "code")
        if len(alike := pairs.filter(pl.col("number").is_duplicated())):
            examples = quoted(alike["code"][:2])
            warnings.warn(
                f'Column "{name}" has labels that are one number, and are kept apart: {examples}.', stacklevel=2
            )
            frame = frame.with_columns(codes.alias(name))
    return frame


def _computed_response(text: str, frame: pl.DataFrame) -> pl.Series:
    """Return the values of an expression for --response, or raise where it is undefined although no value is missing.

    To leave such rows out, as those where a logarithm fails, would cut off one tail of the response.
    """
    term = Term.read(text, frame, categorical=False)
    values = numbers(term.values(frame))
    if (is_undefined := complete_rows(frame, term.sources) & ~np.isfinite(values.to_numpy())).any():
        raise ValueError(
            f'The response "{text}" is not a finite number in {is_undefined.sum():,} rows, of which the first is row '
            f"{np.argmax(is_undefined) + 1:,}. Change the expression, or leave such rows out."
        )
    return values.alias(text)


def fit_folder(options: Namespace, estimator: Any, workers: ExitStack) -> None:
    """Fit --response and --drivers to a folder of Parquet files, as lazy Dask arrays.

    The Dask client or worker count that the options ask for stays active until `workers` is closed.
    """
    if options.solver not in (None, "auto"):
        raise ValueError(f"--solver {options.solver} needs the rows in memory, so give one file and not a folder.")
    if options.categorical or options.method not in ("sqr", "qr"):
        raise ValueError("A folder takes --method sqr or qr, and columns of numbers as drivers.")
    if related := given(options, ["cluster", "hac_lags"]):
        raise ValueError(f"{flag(next(iter(related)))} needs the rows in memory, so give one file and not a folder.")
    names = list(dict.fromkeys(options.drivers))
    array = parquet_array(Path(options.file), [*names, options.response, *filter(None, [options.weights])])
    if options.scheduler:
        workers.enter_context(cluster(options.scheduler))
    elif options.jobs is not None:
        import dask

        workers.enter_context(dask.config.set(num_workers=check_count(options.jobs, "--jobs", most=MAX_JOBS)))
    x = NamedDaskArray(array[:, : len(names)], names, options.response)
    estimator.fit(x, array[:, len(names)], array[:, -1] if options.weights else None)
