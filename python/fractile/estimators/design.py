"""The columns that a formula makes of a frame's rows, by way of the optional library formulaic."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np

from fractile._checks import quoted, unknown_column
from fractile._numbers import library_of
from fractile._types import Floats, Mask
from fractile.estimators.collecting import materialise
from fractile.estimators.formula import INTERCEPT, ParsedFormula, coded_columns, plain_errors, source_columns
from fractile.estimators.frames import is_frame
from fractile.estimators.labels import label_text
from fractile.estimators.row_order import RowIndex

# Up to so many rows are evaluated again by themselves, and must agree to this share of each column's largest value.
_PROBED_ROWS, _ROUNDING = 2000, 1e-9


@dataclass(frozen=True)
class Design:
    """What a fit learnt of a formula's columns, such as categories and knots, in order to make them for new rows."""

    spec: Any
    """formulaic's `ModelSpec` of the ordinary terms."""
    labels: list[str]
    """The columns after the bar, which are passed on as they are, for the estimator to hold as codes."""
    categories: dict[str, dict[str, Any]]
    """For each other column of text or categories, its values by the text by which labels are compared."""
    is_by_row: bool = True
    """False if a row's columns depend on other rows, as `I(x - x.mean())` does, and so cannot be made for new ones."""

    @property
    def columns_by_term(self) -> dict[str, list[str]]:
        """The names of the columns that each of the formula's terms expands to."""
        names = self.spec.column_names
        return {str(term): list(names[span]) for term, span in self.spec.term_slices.items() if term.degree}

    @classmethod
    def learn(cls, formula: ParsedFormula, frame: Any, kept: Mask) -> tuple[Self, Any, Floats]:
        """Return the design, its columns and the response for the rows of `frame` that `kept` marks."""
        response = _evaluate(formula.response, _inputs(formula.response, frame, kept), kept)
        if response.shape[1] != 1 or response.model_spec.factor_contrasts:
            raise ValueError(f'The response "{formula.response}" must be one column of numbers.')
        inputs = _inputs(formula.terms, frame, kept)
        matrix = _evaluate(formula.terms, inputs, kept)
        if both := [name for name in formula.labels if name in matrix.columns]:
            raise ValueError(f'"{both[0]}" stands on both sides of "|". Leave it out of one.')
        categories = {
            name: {label_text(value): value for value in column.unique()}
            for name, column in inputs.items()
            if column.dtype.kind == "O"
        }
        design = cls(matrix.model_spec, formula.labels, categories, _is_by_row(matrix, inputs))
        if empty := [term for term, names in design.columns_by_term.items() if not names]:
            warnings.warn(f"Terms with only one category are left out: {quoted(empty)}.", UserWarning, stacklevel=4)
        return design, design._with_labels(matrix, frame, kept), response.to_numpy(dtype=float)[:, 0]

    def columns_of(self, data: Any) -> tuple[Any, Mask]:
        """Return the columns for the complete rows of a frame, and a mask of those rows."""
        if not self.is_by_row:
            raise ValueError(
                "A term of the formula depends on other rows, as a mean does, so new rows would change its meaning. "
                "Use center() or scale(), or add that column to the frame before the fit."
            )
        frame = as_frame(data, "X")
        kept = complete_rows(frame, [*source_columns(self.spec.formula), *self.labels])
        if not kept.any():
            return None, kept
        inputs = _inputs(self.spec.formula, frame, kept)
        for name, known in self.categories.items():
            # formulaic would copy a number into the indicators of all the categories.
            if inputs[name].dtype.kind != "O":
                as_fitted = {value: known.get(label_text(value), value) for value in inputs[name].unique()}
                inputs[name] = inputs[name].map(as_fitted).astype(object)
        return self._with_labels(_evaluate(self.spec, inputs, kept), frame, kept), kept

    def _with_labels(self, matrix: Any, frame: Any, kept: Mask) -> Any:
        """Return formulaic's matrix as a plain frame, without its column of ones and with the labels."""
        import pandas as pd

        numbers = {name: matrix[name].to_numpy(dtype=float) for name in matrix.columns if name != INTERCEPT}
        if not numbers and not self.labels:
            raise ValueError("The formula has no term but the intercept. For that, use quantile or superquantile.")
        return pd.DataFrame(numbers | {name: _pandas_column(frame, name, kept) for name in self.labels})


@dataclass(frozen=True)
class FittedRows:
    """The rows of a frame that a formula was fitted to, with all their columns, and which of the frame's they are."""

    frame: Any
    kept: Mask
    index: RowIndex | None
    """The pandas index of the whole frame, if it had one."""

    def labels(self, cluster: Any) -> Any:
        """Return the clusters of these rows, from a column's name or a label for each row of the frame or the fit."""
        if isinstance(cluster, str):
            complete_rows(self.frame, [cluster])
            return self.frame[cluster]
        if self.kept.all() or not hasattr(cluster, "__len__") or len(cluster) != len(self.kept):
            return cluster
        if self.index is not None:
            self.index.check_order(cluster, "cluster", stacklevel=5)
        return np.asarray(cluster, dtype=object)[self.kept]


def as_frame(data: Any, name: str) -> Any:
    """Return the argument `name` as a pandas or polars frame in memory, or raise if it is no table with names."""
    frame = materialise(data, name)
    if not is_frame(frame):
        raise ValueError(f"With a formula, {name} must be a frame with named columns, not a {type(data).__name__}.")
    return frame


def complete_rows(frame: Any, names: Sequence[str]) -> Mask:
    """Return a mask of the rows with a value in each of these columns, or raise if the frame lacks a column."""
    is_complete = np.ones(len(frame), dtype=bool)
    for name in names:
        if name not in frame.columns:
            raise unknown_column(name, [str(column) for column in frame.columns])
        column = frame[name]
        if is_frame(column):
            raise ValueError(f'Several columns are named "{name}". Rename all but one.')
        if library_of(column) == "pandas":
            is_complete &= column.notna().to_numpy()
        else:
            is_complete &= (column.fill_nan(None) if column.dtype.is_float() else column).is_not_null().to_numpy()
    return is_complete


def take_rows(frame: Any, kept: Mask) -> Any:
    """Return the marked rows of a frame or column, which later changes to the original do not reach."""
    return frame[kept] if library_of(frame) == "pandas" else frame.filter(kept)


def _pandas_column(frame: Any, name: str, kept: Mask) -> Any:
    """Return the marked rows of a column as a pandas series. Declared categories keep their order, if they occur."""
    import pandas as pd

    column = take_rows(frame[name], kept)
    if library_of(column) == "polars":
        categories = getattr(column.dtype, "categories", None) if str(column.dtype).startswith("Enum") else None
        values = column.to_numpy()
        column = pd.Series(values if categories is None else pd.Categorical(values, categories.to_list()))
    column = column.reset_index(drop=True)
    return column.cat.remove_unused_categories() if isinstance(column.dtype, pd.CategoricalDtype) else column


def _inputs(terms: Any, frame: Any, kept: Mask) -> Any:
    """Return the marked rows of the columns that these terms read, in types that formulaic handles rightly.

    Products of integers can overflow in silence, so numbers become floats, unless `C()` makes categories of them.
    """
    import pandas as pd

    coded, columns = coded_columns(terms), {}
    for name in source_columns(terms):
        column = _pandas_column(frame, name, kept)
        kind = pd.api.types.infer_dtype(column)
        if kind in ("integer", "boolean") and name in coded:
            column = column.astype(np.int64)
        elif kind in ("integer", "boolean", "floating", "mixed-integer-float", "decimal"):
            column = column.astype(float)
        elif kind == "string":
            column = column.astype(object)
        elif kind != "categorical" and name not in coded:
            raise ValueError(f'Column "{name}" holds neither numbers nor text. Convert it, or write C({name}).')
        columns[name] = column
    return pd.DataFrame(columns, index=range(int(kept.sum())))


def _evaluate(terms: Any, inputs: Any, kept: Mask) -> Any:
    """Return the matrix of formulaic's terms or `ModelSpec`. `kept` marks which of the user's rows `inputs` holds."""
    from formulaic.errors import DataMismatchWarning

    with plain_errors(), np.errstate(all="ignore"), warnings.catch_warnings():
        # formulaic would take a category that the fit did not see for the baseline.
        warnings.simplefilter("error", DataMismatchWarning)
        matrix = terms.get_model_matrix(inputs, context=_functions(), na_action="ignore", output="pandas")
    for name in matrix.columns:
        if not (is_finite := np.isfinite(matrix[name].to_numpy(dtype=float))).all():
            row = np.flatnonzero(kept)[np.argmin(is_finite)]
            raise ValueError(f'"{name}" is not a finite number in row {row:,} (counting from 0). Leave such rows out.')
    return matrix


def _is_by_row(matrix: Any, inputs: Any) -> bool:
    """Return whether some of the rows, taken by themselves, get the columns that they have in the whole `matrix`."""
    whole = matrix.to_numpy(dtype=float)
    for rows in (slice(1), slice(0, len(inputs) // 2 + 1, len(inputs) // _PROBED_ROWS + 1)):
        part = inputs.iloc[rows].reset_index(drop=True)
        try:
            alone = _evaluate(matrix.model_spec, part, np.ones(len(part), dtype=bool)).to_numpy(dtype=float)
        except ValueError:
            return False
        if np.any(np.abs(alone - whole[rows]) > _ROUNDING * np.abs(whole).max(axis=0)):
            return False
    return True


@cache
def _functions() -> dict[str, Any]:
    """Return what a formula may call besides formulaic's own functions. It never sees the caller's variables."""
    from formulaic.transforms import TRANSFORMS, stateful_transform

    @stateful_transform  # type: ignore[untyped-decorator, unused-ignore]
    def extended_spline(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
        """A B-spline that goes on beyond the range of the fit, as that of R does."""
        return TRANSFORMS["bs"](x, *arguments, _state=_state, **{"extrapolation": "extend"} | options)

    return {"bs": extended_spline}
