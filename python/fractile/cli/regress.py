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
from fractile.cli.options import flag, given, read, reading_options
from fractile.cli.terminal import print_result, progress_of_fit, say, show
from fractile.cli.workers import MAX_JOBS, cluster
from fractile.estimators import regress as formulas
from fractile.estimators.collecting import NamedDaskArray
from fractile.estimators.design import complete_rows
from fractile.estimators.formula import ParsedFormula
from fractile.estimators.frames import is_frame
from fractile.estimators.sampling import Sampling
from fractile.files.folders import parquet_array
from fractile.files.read import read_file
from fractile.files.write import write_table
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
    r"positive or constraints|(?<=for )positive\b": "--positive",
    r"time_limit=(\S+) seconds": r"--time-limit \1",
    r'(?<!")\btime_limit\b': "--time-limit",
    r"^sample_weight\b": "The column of --weights",
    r"ShortfallRegressor suits": "--method shortfall suits",
}


def _build_estimator(options: Namespace) -> Any:
    """Return the unfitted estimator that --method selects. Raise a `ValueError` for an option that it lacks."""
    estimator = formulas.ESTIMATORS[check_choice(options.method, "--method", formulas.ESTIMATORS)]()
    settings = given(options, ["level", "tail", "solver", "fit_intercept", "l1", "l2", "max_features", "time_limit"])
    if options.positive is not None:
        settings["positive"] = options.positive or True
    if unknown := [name for name in settings if name not in estimator.get_params()]:
        raise ValueError(f"--method {options.method} does not take {flag(unknown[0])}.")
    if len(settings.get("level", [])) == 1:
        settings["level"] = settings["level"][0]
    return estimator.set_params(**settings)


@dataclass(frozen=True)
class _RegressionData:
    """The data of a regression: predictors, response, and optional row weights and cluster labels."""

    x: Any
    y: Any
    weights: Any
    cluster: pl.Series | None = None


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


def _data_from_file(options: Namespace, outcomes: list[str]) -> _RegressionData:
    """Read the regression's data from one file, dropping rows that have a missing value with a warning.

    `outcomes` names the response column and then any weight column. Categorical predictors are encoded as enums.
    """
    categorical, clustering = options.categorical or [], [options.cluster] if options.cluster else []
    texts = list(dict.fromkeys(options.drivers + categorical))
    named = outcomes + mentioned_columns([options.response, *texts, *clustering])
    frame = respelt(read(options.file, options), named)
    if options.response not in frame.columns and re.search(r"[-+*/^(]", options.response):
        frame = frame.with_columns(_computed_response(options.response, frame))
    require_columns(frame, outcomes)
    columns = [Term.read(text, frame, categorical=text in categorical).column(frame) for text in texts]
    clusters = [Term.read(text, frame, categorical=True).column(frame) for text in clustering]
    rest = np.column_stack([numbers(frame[name]).to_numpy() for name in outcomes])
    complete = np.all([column.is_not_null().to_numpy() for column in columns + clusters], axis=0)
    complete &= ~np.isnan(rest).any(axis=1)
    if not complete.any():
        raise ValueError(f"No row has all of the response{', the cluster' if clusters else ''} and the drivers.")
    if not complete.all():
        warnings.warn(f"Rows left out: {np.sum(~complete):,} with a missing value.", stacklevel=1)
    x = pl.DataFrame({text: column.filter(complete) for text, column in zip(texts, columns, strict=True)})
    weights = rest[complete, 1] if options.weights else None
    return _RegressionData(x, rest[complete, 0], weights, clusters[0].filter(complete) if clusters else None)


def _data_from_folder(options: Namespace, outcomes: list[str], workers: ExitStack) -> _RegressionData:
    """Return the regression's data from a folder of Parquet files, as lazy Dask arrays.

    `outcomes` names the response column and then any weight column. The Dask client or worker count that the options
    ask for stays active until `workers` is closed.
    """
    if options.solver not in (None, "auto"):
        raise ValueError(f"--solver {options.solver} needs the rows in memory, so give one file and not a folder.")
    if options.categorical or options.method not in ("sqr", "qr"):
        raise ValueError("A folder takes --method sqr or qr, and columns of numbers as drivers.")
    if related := given(options, ["cluster", "hac_lags"]):
        raise ValueError(f"{flag(next(iter(related)))} needs the rows in memory, so give one file and not a folder.")
    names = list(dict.fromkeys(options.drivers))
    array = parquet_array(Path(options.file), names + outcomes)
    if options.scheduler:
        workers.enter_context(cluster(options.scheduler))
    elif options.jobs is not None:
        import dask

        workers.enter_context(dask.config.set(num_workers=check_count(options.jobs, "--jobs", most=MAX_JOBS)))
    x = NamedDaskArray(array[:, : len(names)], names, options.response)
    return _RegressionData(x, array[:, len(names)], array[:, -1] if options.weights else None)


def _fit_formula(options: Namespace, unfitted: Any) -> tuple[Any, _RegressionData]:
    """Fit --formula to one file, with the settings of the estimator `unfitted`. Return the fit and its data."""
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
    if not (is_complete := complete_rows(frame, used + others)).all():
        warnings.warn(f"Rows left out: {np.sum(~is_complete):,} with a missing value.", stacklevel=1)
    frame = frame.filter(is_complete)
    settings = unfitted.get_params()
    settings = {name: value for name, value in settings.items() if name not in ("categorical", "fit_intercept")}
    with progress_of_fit():
        fitted = formulas.regress(options.formula, frame, method=options.method, weights=options.weights, **settings)
    return fitted, _RegressionData(None, fitted._rows.y, None, frame[options.cluster] if options.cluster else None)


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


def _fit_regression(options: Namespace) -> tuple[Any, _RegressionData, pl.DataFrame]:
    """Read the data and fit the regression. Return the estimator, the data and the table of coefficients."""
    estimator, outcomes = _build_estimator(options), [options.response, *filter(None, [options.weights])]
    if options.formula is None and not (options.response and options.drivers):
        raise ValueError("Give both --response and --drivers, or a --formula.")
    if options.response in (options.drivers or []):
        raise ValueError(f'"{options.response}" is the response, so it cannot be a driver too.')
    if options.weight_kind and not options.weights:
        raise ValueError("--weight-kind needs --weights.")
    Sampling(options.cluster, options.hac_lags, options.weight_kind)  # A mistake in these need not wait for the fit.
    is_folder = Path(options.file).is_dir()
    with ExitStack() as workers:
        if options.formula is not None:
            estimator, rows = _fit_formula(options, estimator)
        else:
            rows = _data_from_folder(options, outcomes, workers) if is_folder else _data_from_file(options, outcomes)
            with progress_of_fit():
                estimator.fit(rows.x, rows.y, rows.weights)
        table = estimator.summary(cluster=rows.cluster, hac_lags=options.hac_lags, weight_kind=options.weight_kind)
    return estimator, rows, table


def _write_report(
    options: Namespace, estimator: Any, rows: _RegressionData, table: pl.DataFrame, remarks: list[str]
) -> None:
    """Write the HTML report of a fitted regression to the path of --report."""
    from fractile.report.regression import Regression, write_regression_page

    totals = [("Rows", f"{len(rows.y):,}"), ("Converged", "yes" if estimator.converged_ else "no")]
    if hasattr(estimator, "gap_"):
        totals.append(("Proven gap", f"{np.max(estimator.gap_):.1g}"))
    related = "take the rows to be independent"
    if rows.cluster is not None:
        totals.append(("Clusters", f"{rows.cluster.n_unique():,}"))
        related = f"allow for related rows with the same {options.cluster}"
    elif options.hac_lags:
        related = f"allow for rows that are related in time (lags: {options.hac_lags})"
    weighted = f" The weights are taken as {options.weight_kind} weights." if options.weight_kind else ""
    response = options.response or options.formula.partition("~")[0].strip()
    regression = Regression(
        title=f"{_TITLES[options.method]} regression of {response}",
        summary=table,
        levels=np.atleast_1d(estimator.level).tolist(),
        totals=totals,
        method=f"The bands are 95% intervals for each level alone, which {related}.{weighted}",
        remarks=remarks,
        label_columns=[column.name for column in rows.x if column.dtype == pl.Enum] if is_frame(rows.x) else [],
    )
    write_regression_page(options.report, regression)


def regress(options: Namespace) -> None:
    """Run the `regress` command: fit the regression, print its coefficients, and write any requested files."""
    with _collect_warnings() as remarks:
        estimator, rows, table = _fit_regression(options)
    facts = {
        "method": options.method,
        "level": estimator.level,
        **({"tail": estimator.tail} if hasattr(estimator, "tail") else {}),
        "rows": len(rows.y),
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
        _write_report(options, estimator, rows, table, remarks)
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
