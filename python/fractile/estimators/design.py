"""The columns that a formula makes of a frame's rows, by way of the optional library formulaic."""

import ast
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np

from fractile._checks import unknown_column
from fractile._numbers import library_of
from fractile._types import Floats, Mask
from fractile.estimators.collecting import materialise
from fractile.estimators.frames import is_frame

_INTERCEPT = "Intercept"
# A column whose name is no Python identifier is written `like this` or Q("like this").
_QUOTED_NAME = r"""`([^`]*)`|\bQ\(['"](.*?)['"]\)"""
# formulaic's modules and codings of categories, which stand in a formula without being called.
_RESERVED_NAMES = ("np", "contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")


@dataclass(frozen=True)
class ParsedFormula:
    """A formula's response and ordinary terms, as formulaic holds them, and the columns of labels after its bar."""

    response: Any
    terms: Any
    labels: list[str]

    @classmethod
    def of(cls, text: str) -> Self:
        """Parse a formula such as `"log(wage) ~ age + sex | firm"`, or raise a `ValueError` that says what is wrong."""
        try:
            import formulaic
        except ImportError:
            raise ValueError(
                'Formulas need formulaic. Install fractile with its extra: pip install ".[formula]"'
            ) from None
        if not isinstance(text, str):
            raise ValueError(f'The formula must be text, such as "y ~ a + b", and not a {type(text).__name__}.')
        with _plain_errors():
            formula = formulaic.Formula(text)
        if not hasattr(formula, "lhs") or isinstance(formula.lhs, tuple) or len(formula.lhs) != 1:
            raise ValueError(f'The formula needs one response before "~", as in "y ~ a + b", but it is "{text}".')
        terms, *after_bars = formula.rhs if isinstance(formula.rhs, tuple) else [formula.rhs]
        labels = [term for part in after_bars for term in part if term.degree]
        for term in labels:
            if len(term.factors) > 1 or term.factors[0].eval_method.value != "lookup":
                raise ValueError(f'Only columns may follow "|", and "{term}" is not one. Add it to the frame first.')
        return cls(formula.lhs, terms, list(dict.fromkeys(term.factors[0].expr for term in labels)))

    @property
    def sources(self) -> list[str]:
        """The names of the columns that the formula reads."""
        return list(dict.fromkeys([*_sources(self.response), *_sources(self.terms), *self.labels]))

    @property
    def has_intercept(self) -> bool:
        return any(not term.degree for term in self.terms)


@dataclass(frozen=True)
class Design:
    """What a fit learnt of a formula's columns, such as categories and knots, in order to make them for new rows."""

    spec: Any
    """formulaic's `ModelSpec` of the ordinary terms."""
    labels: list[str]
    """The columns after the bar, which are passed on as they are, for the estimator to hold as codes."""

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
        matrix = _evaluate(formula.terms, _inputs(formula.terms, frame, kept), kept)
        if both := [name for name in formula.labels if name in matrix.columns]:
            raise ValueError(f'"{both[0]}" stands on both sides of "|". Leave it out of one.')
        design = cls(matrix.model_spec, formula.labels)
        return design, design._with_labels(matrix, frame, kept), response.to_numpy(dtype=float)[:, 0]

    def columns_of(self, data: Any) -> tuple[Any, Mask]:
        """Return the columns for the complete rows of a frame, and a mask of those rows."""
        frame = as_frame(data, "X")
        kept = complete_rows(frame, [*_sources(self.spec.formula), *self.labels])
        if not kept.any():
            return None, kept
        inputs = _inputs(self.spec.formula, frame, kept)
        return self._with_labels(_evaluate(self.spec, inputs, kept), frame, kept), kept

    def _with_labels(self, matrix: Any, frame: Any, kept: Mask) -> Any:
        """Return formulaic's matrix as a plain frame, without its column of ones and with the labels."""
        import pandas as pd

        numbers = {name: matrix[name].to_numpy(dtype=float) for name in matrix.columns if name != _INTERCEPT}
        if not numbers and not self.labels:
            raise ValueError("The formula has no term but the intercept. For that, use quantile or superquantile.")
        return pd.DataFrame(numbers | {name: _pandas_column(frame, name, kept) for name in self.labels})


@dataclass(frozen=True)
class FittedRows:
    """The rows of a frame that a formula was fitted to, with all their columns, and which of the frame's they are."""

    frame: Any
    kept: Mask

    def labels(self, cluster: Any) -> Any:
        """Return the clusters of these rows, from a column's name or a label for each row of the frame or the fit."""
        if isinstance(cluster, str):
            complete_rows(self.frame, [cluster])
            return self.frame[cluster]
        if self.kept.all() or not hasattr(cluster, "__len__") or len(cluster) != len(self.kept):
            return cluster
        return take_rows(cluster, self.kept) if library_of(cluster) else np.asarray(cluster, dtype=object)[self.kept]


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
        if library_of(column) == "pandas":
            is_complete &= column.notna().to_numpy()
        else:
            is_complete &= (column.fill_nan(None) if column.dtype.is_float() else column).is_not_null().to_numpy()
    return is_complete


def take_rows(frame: Any, kept: Mask) -> Any:
    """Return the marked rows of a frame or column, which later changes to the original do not reach."""
    return frame[kept] if library_of(frame) == "pandas" else frame.filter(kept)


def _sources(terms: Any) -> list[str]:
    """Return the names of the columns that formulaic's terms read."""
    return list(dict.fromkeys(name for term in terms for factor in term.factors for name in _columns_in(factor)))


def _columns_in(factor: Any) -> list[str]:
    """Return the columns that one factor of a term reads. formulaic's own list lacks those inside `bs` and `center`."""
    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    nodes = list(ast.walk(ast.parse(re.sub(_QUOTED_NAME, "0", factor.expr).strip(), mode="eval")))
    functions = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    names = [node.id for node in nodes if isinstance(node, ast.Name) and id(node) not in functions]
    quoted = ["".join(groups) for groups in re.findall(_QUOTED_NAME, factor.expr)]
    return [name for name in names if name not in _RESERVED_NAMES] + quoted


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

    factors = [factor for term in terms for factor in term.factors]
    coded = {name for one in factors if one.expr.startswith("C(") for name in _columns_in(one)}
    columns = {}
    for name in _sources(terms):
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

    with _plain_errors(), np.errstate(all="ignore"), warnings.catch_warnings():
        # formulaic would take a category that the fit did not see for the baseline.
        warnings.simplefilter("error", DataMismatchWarning)
        matrix = terms.get_model_matrix(inputs, context=_functions(), na_action="ignore", output="pandas")
    for name in matrix.columns:
        if not (is_finite := np.isfinite(matrix[name].to_numpy(dtype=float))).all():
            row = np.flatnonzero(kept)[np.argmin(is_finite)]
            raise ValueError(f'"{name}" is not a finite number in row {row:,} (counting from 0). Leave such rows out.')
    return matrix


@cache
def _functions() -> dict[str, Any]:
    """Return what a formula may call besides formulaic's own functions. It never sees the caller's variables."""
    from formulaic.transforms import TRANSFORMS, stateful_transform

    @stateful_transform  # type: ignore[untyped-decorator, unused-ignore]
    def extended_spline(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
        """A B-spline that goes on beyond the range of the fit, as that of R does."""
        return TRANSFORMS["bs"](x, *arguments, _state=_state, **{"extrapolation": "extend"} | options)

    return {"bs": extended_spline}


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Turn formulaic's errors into a `ValueError` of one line."""
    from formulaic.errors import DataMismatchWarning, FormulaicError

    try:
        yield
    except DataMismatchWarning as warning:
        unseen = str(warning).partition("{")[2].partition("}")[0]
        raise ValueError(
            f"These rows have categories that the fit did not see: {unseen}. Leave them out, or put their column "
            'after "|", where a new label gets the mean effect.'
        ) from None
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"The formula cannot be used: {str(error).splitlines()[0]}") from error
