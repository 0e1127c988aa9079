"""The `regress` command."""

import json
import re
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from fractile._checks import check_choice, check_count
from fractile.cli.terminal import print_result, progress_of_fit, say, show
from fractile.cli.workers import MAX_JOBS, cluster
from fractile.estimators.collecting import NamedDaskArray
from fractile.estimators.design import complete_rows
from fractile.estimators.formula import ParsedFormula
from fractile.estimators.inputs import column_names
from fractile.estimators.regress import ESTIMATORS, NamedColumns, fit_to_frame
from fractile.estimators.sampling import Sampling
from fractile.files.folders import parquet_array
from fractile.files.read import read_file
from fractile.files.write import write_table
from fractile.job.inputs import reading_options
from fractile.job.objects import columns_named
from fractile.job.options import flag, given
from fractile.tables.columns import is_text, numbers
from fractile.tables.expressions import mentioned_columns
from fractile.tables.frames import require_columns, respelt
from fractile.tables.terms import Term

_TITLES = {
    "sqr": "Superquantile",
    "qr": "Quantile",
    "mqr": "Mixed-quantile",
    "shortfall": "Shortfall",
    "glr": "Location-scale",
}
# Patterns that respell Python arguments in messages as flags. A name in quotes is the user's column, and is left alone.
_FLAG_SPELLINGS = {
    r'weight_kind="(\w+)"': r"--weight-kind \1",
    r'(?<!")\bweight_kind\b': "--weight-kind",
    r'(?<!")\bhac_lags\b': "--hac-lags",
    r"^(Give )?cluster\b": r"\1--cluster",
    r'solver="(\w+)"': r"--solver \1",
    r'method="(\w+)"': r"--method \1",
    r"^solver\b": "--solver",
    r'^l1="cv"': "--l1 cv",
    r"(?<=cv and )max_features": "--max-features",
    r"call compute\(\) on the Dask array": "one file and not a folder",
    r"positive or constraints|(?<=for )positive\b": "--positive",
    r"time_limit=(\S+) seconds": r"--time-limit \1",
    r'(?<!")\btime_limit\b': "--time-limit",
    r"^sample_weight\b": "The column of --weights",
    r"ShortfallRegressor suits": "--method shortfall suits",
}


def _build_estimator(options: Namespace) -> Any:
    """Return the unfitted estimator that --method selects. Raise a `ValueError` for an option that it lacks."""
    estimator = ESTIMATORS[check_choice(options.method, "--method", ESTIMATORS)]()
    settings = given(options, ["level", "tail", "solver", "fit_intercept", "l1", "l2", "max_features", "time_limit"])
    if options.positive is not None:
        settings["positive"] = options.positive or True
    if unknown := [name for name in settings if name not in estimator.get_params()]:
        raise ValueError(f"--method {options.method} does not take {flag(unknown[0])}.")
    if len(settings.get("level", [])) == 1:
        settings["level"] = settings["level"][0]
    return estimator.set_params(**settings)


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


def _fit_drivers(options: Namespace, estimator: Any) -> pl.Series | None:
    """Fit --response and --drivers to one file, and return the clusters of the rows that were used, if any."""
    categorical, outcomes = options.categorical or [], [options.response, *filter(None, [options.weights])]
    texts = list(dict.fromkeys(options.drivers + categorical))
    named = outcomes + mentioned_columns([options.response, *texts, *filter(None, [options.cluster])])
    keys = [options.cluster] if options.cluster not in (None, options.response, *options.drivers) else []
    frame = respelt(read_file(options.file, columns_named(options, None), **reading_options(options, keys)), named)
    if options.response not in frame.columns and re.search(r"[-+*/^(]", options.response):
        frame = frame.with_columns(_computed_response(options.response, frame))
    require_columns(frame, outcomes)
    columns = {text: Term.read(text, frame, categorical=text in categorical).column(frame) for text in texts}
    # These carry their roles in their names, since a driver may be the same column read another way.
    roles = {role: f"{text} ({role})" for role, text in given(options, ["response", "weights", "cluster"]).items()}
    for role, name in roles.items():
        text = getattr(options, role)
        columns[name] = (
            Term.read(text, frame, categorical=True).column(frame) if role == "cluster" else numbers(frame[text])
        )
    model = NamedColumns(roles["response"], texts)
    fit_to_frame(estimator, model, pl.DataFrame(columns), roles.get("weights"), list(columns))
    return estimator._frame.labels(roles.get("cluster"))


def _fit_folder(options: Namespace, estimator: Any, workers: ExitStack) -> None:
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


def _fit_formula(options: Namespace, estimator: Any) -> pl.Series | None:
    """Fit --formula to one file, and return the clusters of the rows that were used, if any."""
    if replaced := given(options, ["response", "drivers", "categorical", "fit_intercept"]):
        raise ValueError(f"--formula says what {flag(next(iter(replaced)))} would. Give only one of them.")
    if Path(options.file).is_dir():
        raise ValueError("--formula needs the rows in memory, so give one file and not a folder.")
    formula, others = ParsedFormula.of(options.formula), list(given(options, ["weights", "cluster"]).values())
    used = formula.sources
    labels = formula.labels + ([options.cluster] if options.cluster and options.cluster not in used else [])
    frame = respelt(read_file(options.file, used + others, **reading_options(options, labels)), used + others)
    require_columns(frame, used)
    for name in (name for name in used if name not in formula.coded):
        # One cell such as "inf" leaves a column of numbers as text, which must not become categories.
        if is_text(frame[name]) and Term.read(name, frame, categorical=False).categories is None:
            frame = frame.with_columns(numbers(frame[name]).alias(name))
    fit_to_frame(estimator, formula, frame, options.weights, others)
    return estimator._frame.labels(options.cluster)


def _respell_as_flags(message: str) -> str:
    """Return the message with Python argument names replaced by their command-line flags."""
    for pattern, spelling in _FLAG_SPELLINGS.items():
        message = re.sub(pattern, spelling, message)
    return message


@contextmanager
def _collect_warnings() -> Iterator[list[str]]:
    """Yield a list that collects the distinct warnings of the block, which are still shown.

    Python argument names in the warnings, and in any `ValueError`, are respelt as command-line flags.
    """
    remarks, show_warning = list[str](), warnings.showwarning

    def record_warning(message: Warning | str, *where: Any) -> None:
        """Record and show a warning, unless the same one has been shown already."""
        # The fit and its summary may give the same warning.
        if (remark := _respell_as_flags(str(message))) not in remarks:
            remarks.append(remark)
            show_warning(remark, *where)

    with warnings.catch_warnings():
        warnings.showwarning = record_warning  # type: ignore[assignment]
        try:
            yield remarks
        except ValueError as error:
            error.args = (_respell_as_flags(str(error)),)
            raise


@dataclass(frozen=True)
class _Fit:
    """A fitted estimator, its table of coefficients, its number of rows, and their clusters if they have any."""

    estimator: Any
    table: pl.DataFrame
    rows: int
    clusters: pl.Series | None


def _fit_regression(options: Namespace) -> _Fit:
    """Read the data, fit the regression, and find its standard errors."""
    estimator, clusters = _build_estimator(options), None
    if options.formula is None and not (options.response and options.drivers):
        raise ValueError("Give both --response and --drivers, or a --formula.")
    if options.response in (options.drivers or []):
        raise ValueError(f'"{options.response}" is the response, so it cannot be a driver too.')
    if options.weight_kind and not options.weights:
        raise ValueError("--weight-kind needs --weights.")
    Sampling(options.cluster, options.hac_lags, options.weight_kind)  # A mistake in these need not wait for the fit.
    with ExitStack() as workers:
        with progress_of_fit():
            if options.formula is not None:
                clusters = _fit_formula(options, estimator)
            elif Path(options.file).is_dir():
                _fit_folder(options, estimator, workers)
            else:
                clusters = _fit_drivers(options, estimator)
        table = estimator.summary(cluster=clusters, hac_lags=options.hac_lags, weight_kind=options.weight_kind)
    rows = estimator._rows.count_weighted() if estimator._frame is None else len(estimator._frame.frame)
    return _Fit(estimator, table, rows, clusters)


def _write_report(options: Namespace, fit: _Fit, remarks: list[str]) -> None:
    """Write the HTML report of a fitted regression to the path of --report."""
    from fractile.report.regression import Regression, write_regression_page

    estimator = fit.estimator
    totals = [("Rows", f"{fit.rows:,}"), ("Converged", "yes" if estimator.converged_ else "no")]
    if hasattr(estimator, "gap_"):
        totals.append(("Proven gap", f"{np.max(estimator.gap_):.1g}"))
    related = "take the rows to be independent"
    if fit.clusters is not None:
        totals.append(("Clusters", f"{fit.clusters.n_unique():,}"))
        related = f"allow for related rows with the same {options.cluster}"
    elif options.hac_lags:
        related = f"allow for rows that are related in time (lags: {options.hac_lags})"
    weighted = f" The weights are taken as {options.weight_kind} weights." if options.weight_kind else ""
    response = options.response or options.formula.partition("~")[0].strip()
    regression = Regression(
        title=f"{_TITLES[options.method]} regression of {response}",
        summary=fit.table,
        levels=np.atleast_1d(estimator.level).tolist(),
        totals=totals,
        method=f"The bands are 95% intervals for each level alone, which {related}.{weighted}",
        remarks=remarks,
        label_columns=[column_names(estimator)[j] for j in estimator._labels],
    )
    write_regression_page(options.report, regression)


def regress(options: Namespace) -> None:
    """Run the `regress` command: fit the regression, print its coefficients, and write any requested files."""
    with _collect_warnings() as remarks:
        fit = _fit_regression(options)
    estimator, table = fit.estimator, fit.table
    facts = {
        "method": options.method,
        "level": estimator.level,
        **({"tail": estimator.tail} if hasattr(estimator, "tail") else {}),
        "rows": fit.rows,
        "converged": estimator.converged_,
    }
    facts |= {
        name: np.array(getattr(estimator, f"{name}_")).tolist()
        for name in ("l1", "objective", "gap", "status", "solver")
        if hasattr(estimator, f"{name}_")
    }
    if options.out:
        write_table(table, options.out)
    if options.report:
        _write_report(options, fit, remarks)
    if options.json:
        print_result(json.dumps(facts | {"coefficients": table.to_dicts()}, indent=2))
    else:
        show(table)
        shown = (
            f"{name} {value:.10g}" if isinstance(value, float) else f"{name} {value}" for name, value in facts.items()
        )
        print_result("\n" + ", ".join(shown))
    if options.report:
        say(f'Wrote the report to "{options.report}".')
