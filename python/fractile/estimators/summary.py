"""The tables that `summary` and `wald_test` return, and the warnings about their standard errors."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from fractile._checks import quoted
from fractile._types import Floats, Ints
from fractile.inference.columns import MAX_SPARSE_TERMS, MAX_SPARSE_WORK
from fractile.inference.dependence import Clusters, Dependence, Lags
from fractile.inference.uncertainty import LEAST_TAIL_ROWS, Reason, Uncertainty

if TYPE_CHECKING:
    import polars as pl

# With fewer clusters or windows of time, intervals depend mostly on their small-sample correction, and those of a tail
# mean are too narrow.
_FEW_UNITS = 20
# Clusters of unequal weight have a smaller effective number. For a normally distributed column that is constant within
# clusters, it is a third of their count.
_FEW_EFFECTIVE_UNITS = 5

_EXPLANATIONS = {
    Reason.FEW_ROWS: (
        f"too few rows inform them. A term needs about {LEAST_TAIL_ROWS:g} of its rows in the tail, and a label needs "
        "as many of its baseline's. Use more rows or a less extreme level, or merge small categories"
    ),
    Reason.LEVERAGE: (
        "the table has enough rows in the tail, but these terms rest on the few rows of high leverage, which lie far "
        "from the columns' means. Take the logarithm of a skewed column, or use more rows or a less extreme level"
    ),
    Reason.FEW_UNITS: "each rests on too few {units} to show how it varies between them",
    Reason.TIES: (
        "the response is tied where the fit passes, so the estimates stick there. ShortfallRegressor suits a response "
        "with few values, unless those in its tail are all the same"
    ),
    Reason.CONSTANT: (
        "most resamples give one value, where a penalty, a selection, constraints or ties in the response hold them"
    ),
    Reason.ON_BOUND: "each is on a bound that the constraints set, so the bound decides it, and not the rows",
    Reason.TOO_WIDE: (
        f"labels and sparse columns get them up to {MAX_SPARSE_TERMS:,} columns, and {MAX_SPARSE_WORK:,} columns "
        "times rows"
    ),
}
_SMALL_SAMPLE = (
    "the standard errors of rows that stay on their workers come from a sample of {rows:,}, and that sample has too "
    "few rows in the tail to inform these terms. The estimates rest on all rows. In memory, the errors do too"
)


@dataclass(frozen=True)
class Coefficients:
    """The names and estimates of a fit's terms, with the intercept first even if it was not fitted."""

    names: list[str]
    estimates: Floats
    """The coefficients, of shape (level, term)."""
    levels: Floats | None
    """The levels as the user gave them, or None if `level` was a single number."""
    shown: Ints
    """The terms that the table lists."""


def coefficient_table(
    fit: Coefficients, uncertainty: Uncertainty, scores: Sequence[float], confidence: float
) -> "pl.DataFrame":
    """Return the summary frame, with a row for each level and term. A value that is not known is null."""
    import polars as pl

    names, estimates = np.array(fit.names, dtype=object)[fit.shown].tolist(), fit.estimates[:, fit.shown].ravel()
    errors, degrees_of_freedom = (
        uncertainty.errors[:, fit.shown].ravel(),
        uncertainty.degrees_of_freedom[:, fit.shown].ravel(),
    )
    reach = special.stdtrit(degrees_of_freedom, 0.5 + confidence / 2) * errors
    columns: dict[str, Any] = {
        "term": names * len(fit.estimates),
        "estimate": estimates,
        "std_error": errors,
        "low": estimates - reach,
        "high": estimates + reach,
        "r_squared": np.repeat(scores, len(names)),
    }
    if fit.levels is not None:
        tests = [uncertainty.same_slope_p_value(j, fit.estimates[:, j]) if j else np.nan for j in fit.shown]
        same_slope = np.tile(tests, len(fit.levels))
        columns = {"level": np.repeat(fit.levels, len(names)), **columns, "p_same_slope": same_slope}
    columns["p_value"] = 2 * special.stdtr(degrees_of_freedom, -np.abs(estimates / errors))
    return pl.DataFrame(columns).fill_nan(None)


def wald_table(fit: Coefficients, uncertainty: Uncertainty, *, across_levels: bool) -> "pl.DataFrame":
    """Return the test that the shown terms are equal `across_levels`, or else that they are zero, for each level."""
    import polars as pl

    if across_levels:
        tests = [uncertainty.test_of_same_slopes(fit.shown, fit.estimates)]
    else:
        tests = [uncertainty.test_of_zeros(k, fit.shown, fit.estimates) for k in range(len(fit.estimates))]
    table = pl.DataFrame(tests, schema={"statistic": float, "df": int, "p_value": float}, orient="row").fill_nan(None)
    if table["p_value"].has_nulls():
        message = (
            "A test is null. Either one of its terms has no standard error, or the terms outnumber the independent "
            "clusters or tail rows that they rest on, or the model gives all levels the same slopes, or a constraint "
            "rules the hypothesis out."
        )
        warnings.warn(message, UserWarning, stacklevel=3)
    return table if across_levels or fit.levels is None else table.insert_column(0, pl.Series("level", fit.levels))


def standard_error_warnings(
    fit: Coefficients, uncertainty: Uncertainty, dependence: Dependence, rows: int, share: float
) -> list[str]:
    """Return warnings that say why standard errors are missing, or that they rest on too few clusters or rows.

    The errors came from `rows` rows, which are the fraction `share` of the training rows.
    """
    units = "clusters" if isinstance(dependence, Clusters) else "stretches of time"
    messages, is_shown = [], np.isin(np.arange(len(fit.names)), fit.shown)
    of_sample = dict.fromkeys((Reason.FEW_ROWS, Reason.LEVERAGE), _SMALL_SAMPLE) if share < 1 else {}
    for reason, explanation in (_EXPLANATIONS | of_sample).items():
        if (found := (uncertainty.reasons == reason) & is_shown).any():
            where = ""
            if fit.levels is not None and not found.any(axis=1).all():
                where = f" at level {', '.join(f'{level:g}' for level in fit.levels[found.any(axis=1)])}"
            listed = quoted(fit.names[j] for j in np.flatnonzero(found.any(axis=0)))
            messages.append(f"No standard error{where} for {listed}: {explanation.format(units=units, rows=rows)}.")
    caution = "so the intervals may be too narrow, even with their correction for that"
    is_thin = ((uncertainty.reasons == Reason.NONE) & (uncertainty.units < _FEW_EFFECTIVE_UNITS)).any(axis=0)
    is_thin &= is_shown
    if isinstance(dependence, Clusters) and dependence.count < _FEW_UNITS:
        messages.append(f"There are too few clusters ({dependence.count}, where {_FEW_UNITS} are needed), {caution}.")
    elif isinstance(dependence, Lags) and rows < _FEW_UNITS / 2 * dependence.window_length:
        messages.append(f"There are too few rows ({rows:,}) for {dependence.lags:,} lags, {caution}.")
    elif is_thin.any():
        listed = quoted(fit.names[j] for j in np.flatnonzero(is_thin))
        messages.append(f"Too few {units} carry most of the weight for {listed}, {caution}.")
    return messages
