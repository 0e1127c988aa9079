"""Regression on the rows of a frame, from a formula or from named columns."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fractile._checks import check_choice, quoted
from fractile._numbers import as_floats
from fractile.estimators.convex import MixedQuantileRegressor, QuantileRegressor, SuperquantileRegressor
from fractile.estimators.formula import ParsedFormula
from fractile.estimators.formula_columns import FormulaColumns
from fractile.estimators.kept_rows import FittedRows, as_frame, complete_rows, take_rows
from fractile.estimators.location_scale import LocationScaleRegressor
from fractile.estimators.row_order import common_index
from fractile.estimators.shortfall import ShortfallRegressor

ESTIMATORS: dict[str, type[Any]] = {
    "sqr": SuperquantileRegressor,
    "qr": QuantileRegressor,
    "mqr": MixedQuantileRegressor,
    "shortfall": ShortfallRegressor,
    "glr": LocationScaleRegressor,
}
"""The estimator that each name of a method stands for."""


def regress(
    formula: str,
    data: Any,
    *,
    method: str = "sqr",
    level: float | Sequence[float] | None = None,
    weights: Any = None,
    **options: Any,
) -> Any:
    """Fit a regression that a formula describes, such as `"log(wage) ~ bs(age, df=5) + school * sex | firm"`.

    This needs the extra `formula`. A formula is run as Python, so take it only from a source that you trust.

    Parameters
    ----------
    formula : str
        The response, `~`, and the terms, in the syntax of formulaic, which follows R. Columns after `|` are labels
        (fixed effects). They are held as codes, so there may be tens of thousands, and `summary` leaves them out
        unless its `terms` names them. Names are those of columns, and never of your variables.
    data : frame
        A pandas or polars frame, or a table that `fit` would bring into memory. Rows with a missing value in a column
        that is used are left out, with a warning that counts them.
    method : {"sqr", "qr", "shortfall", "mqr", "glr"}, default="sqr"
        The estimator: `SuperquantileRegressor`, `QuantileRegressor`, `ShortfallRegressor`, `MixedQuantileRegressor` or
        `LocationScaleRegressor`.
    level : float or sequence of float, optional
        The level or levels. The default is the estimator's own.
    weights : str or array-like of shape (n,), optional
        The name of a column of row weights, or the weights themselves.
    **options : dict
        Other parameters of the estimator, such as `tail` or `l1`. Those that list columns take the names of terms,
        which formulaic reorders; so write `constraints` in the order of a free fit's `term_names_`.
        `positive=True`, and `Bounds` of one value, leave the labels after the bar free.

    Returns
    -------
    estimator
        The fitted estimator. Its methods take raw frames for `X`, and a prediction is NaN for a row with a missing
        value. Predictions, and the `y` of `score` and `calibrate`, are on the scale of the formula's response. Only
        `fit` and scikit-learn's `clone` forget the formula, and take their columns as they are.

    Notes
    -----
    Columns are read as `fit` reads those of a frame. So a date is a number as a term, or in `bs(day, df=4)`. Other
    expressions see it as a pandas date in the zone of the fit, as in `C(day.dt.month)` or `I(day >= "2024-04-01")`.
    Categories before the bar get a dense column each, up to 1,000 in all.

    Beyond the range of the fit, `bs` continues its outermost polynomial, which soon goes astray; `cr` continues as a
    line. A category that the fit did not see is refused before the bar, and gets the mean effect after it.

    Examples
    --------
    >>> import polars as pl
    >>> import fractile as fr
    >>> data = pl.DataFrame({"area": [1.0, 2, 4, 8], "rent": [3.0, 6, 12, 24]})
    >>> model = fr.regress("log(rent) ~ log(area)", data, method="qr")
    >>> model.term_names_, model.coef_.round(6).tolist()
    (['log(area)'], [1.0])
    """
    estimator = ESTIMATORS[check_choice(method, "method", ESTIMATORS)]()
    parsed, frame = ParsedFormula.of(formula), as_frame(data, "data")
    allowed = sorted(set(estimator.get_params()) - {"categorical", "fit_intercept", "level"})
    if unknown := [name for name in options if name not in allowed]:
        raise ValueError(f'method="{method}" does not take {unknown[0]} with a formula. It takes {quoted(allowed)}.')
    if level is not None:
        options["level"] = level
    return fit_to_frame(estimator.set_params(**options), parsed, frame, weights)


@dataclass(frozen=True)
class NamedColumns:
    """A model whose response and predictors are columns of a frame as they stand, which needs no formula."""

    response: str
    predictors: list[str]

    @property
    def sources(self) -> list[str]:
        """The names of the columns that the model reads."""
        return [self.response, *self.predictors]


def fit_to_frame(
    estimator: Any, model: ParsedFormula | NamedColumns, frame: Any, weights: Any, also_needed: Sequence[str] = ()
) -> Any:
    """Fit the estimator to the rows of a frame that have all the model's columns, and those `also_needed`.

    The other rows are counted in a warning. `weights` is None, a column's name or a weight for each row of the frame.
    The estimator is returned, and remembers its rows, so that any of their columns can name its clusters.
    """
    names = [*model.sources, *([weights] if isinstance(weights, str) else []), *also_needed]
    kept, index = complete_rows(frame, names), common_index({"data": frame}, stacklevel=3)
    if weights is not None:
        common_index({"data": frame, "weights": weights}, stacklevel=3)
        weights = as_floats(frame[weights] if isinstance(weights, str) else weights, "weights")
        if weights.shape != kept.shape:
            raise ValueError(f"data has {len(kept):,} rows, but weights has the shape {weights.shape}.")
    if not kept.any():
        raise ValueError(f"No row has a value in each of {quoted(dict.fromkeys(names))}.")
    if not kept.all():
        warnings.warn(f"Rows left out: {np.sum(~kept):,} with a missing value.", UserWarning, stacklevel=3)
    rows = take_rows(frame, kept)
    if isinstance(model, NamedColumns):
        columns, response = rows[model.predictors], rows[model.response].to_numpy()
    else:
        if not model.has_intercept:
            if "fit_intercept" not in estimator.get_params():
                raise ValueError('This method needs an intercept. Only method="qr" and method="shortfall" do without.')
            estimator.set_params(fit_intercept=False)
        columns, response = FormulaColumns.learn(model, frame, kept)
        estimator.set_params(categorical=model.labels or None)
    estimator.fit(columns, response, None if weights is None else weights[kept])
    estimator._frame = FittedRows(rows, kept, index)
    estimator._row_index = common_index({"data": rows}, stacklevel=3)
    return estimator
