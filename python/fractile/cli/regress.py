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

from fractile._checks import check_choice
from fractile.cli.regress_input import fit_file, fit_folder
from fractile.cli.terminal import print_result, progress_of_fit, say, show
from fractile.estimators.regress import ESTIMATORS
from fractile.estimators.sampling import Sampling
from fractile.files.write import write_table
from fractile.job.options import flag, given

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
            if options.formula is None and Path(options.file).is_dir():
                fit_folder(options, estimator, workers)
            else:
                clusters = fit_file(options, estimator)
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
        label_columns=[estimator._design.column_names[j] for j in estimator._design.labels],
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
