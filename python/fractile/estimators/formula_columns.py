"""The columns that a formula makes of a frame's rows, by way of the optional library formulaic."""

import math
import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from fractile._checks import MAX_EXPANDED_CELLS, MAX_EXPANDED_COLUMNS, is_too_large_to_expand, quoted
from fractile._types import Floats, Mask
from fractile.estimators.formula import INTERCEPT, TIMES_ADVICE, ParsedFormula, Uses, plain_errors
from fractile.estimators.formula_sources import Sources, pandas_column
from fractile.estimators.kept_rows import as_frame, complete_rows
from fractile.estimators.single_precision import float32_columns

# Up to so many rows are evaluated again by themselves, and must agree to this share of each column's largest value.
_PROBED_ROWS, _ROUNDING = 2000, 1e-9


@dataclass(frozen=True)
class FormulaColumns:
    """What a fit learnt of a formula's columns, such as categories and knots, in order to make them for new rows."""

    spec: Any
    """formulaic's `ModelSpec` of the ordinary terms."""
    sources: Sources
    labels: list[str]
    """The columns after the bar, which are passed on as they are, for the design to hold as codes."""
    is_by_row: bool
    """False if a row's columns depend on other rows, as `I(x - x.mean())` does, and so cannot be made for new ones."""

    @property
    def columns_by_term(self) -> dict[str, list[str]]:
        """The names of the columns that each of the formula's terms expands to."""
        names = self.spec.column_names
        return {str(term): list(names[span]) for term, span in self.spec.term_slices.items() if term.degree}

    @classmethod
    def learn(cls, formula: ParsedFormula, frame: Any, kept: Mask) -> tuple["RowsOfFormula", Floats]:
        """Return the formula's columns, and its response, for the rows of `frame` that `kept` marks."""
        response = _evaluate(formula.response, Sources.learn(Uses.of(formula.response), frame, kept)[1], kept)
        if response.shape[1] != 1 or response.model_spec.factor_contrasts:
            raise ValueError(f'The response "{formula.response}" must be one column of numbers.')
        sources, inputs = Sources.learn(Uses.of(formula.terms), frame, kept)
        _check_size(formula.terms, sources, len(inputs))
        matrix = _evaluate(formula.terms, inputs, kept)
        if both := [name for name in formula.labels if name in matrix.columns]:
            raise ValueError(f'"{both[0]}" stands on both sides of "|". Leave it out of one.')
        learnt = cls(matrix.model_spec, sources, formula.labels, _is_by_row(matrix, inputs))
        if empty := [term for term, names in learnt.columns_by_term.items() if not names]:
            warnings.warn(f"Terms with only one category are left out: {quoted(empty)}.", UserWarning, stacklevel=4)
        return RowsOfFormula(learnt._with_labels(matrix, frame, kept), learnt), response.to_numpy(dtype=float)[:, 0]

    def columns_of(self, data: Any) -> tuple[Any, Mask]:
        """Return the columns for the complete rows of a frame, and a mask of those rows."""
        if not self.is_by_row:
            raise ValueError(
                "A term of the formula depends on other rows, as a mean does, so new rows would change its meaning. "
                "Use center() or scale(), or add that column to the frame before the fit."
            )
        frame = as_frame(data, "X")
        if not (kept := complete_rows(frame, [*self.sources.uses.columns, *self.labels])).any():
            raise ValueError("No row has all the columns that the formula uses.")
        return self._with_labels(_evaluate(self.spec, self.sources.read(frame, kept), kept), frame, kept), kept

    def _with_labels(self, matrix: Any, frame: Any, kept: Mask) -> Any:
        """Return formulaic's matrix as a plain frame, without its column of ones and with the labels."""
        import pandas as pd

        # A float32 column that is a term by itself keeps its type, by which the design knows its rounding error.
        single = {frame.columns[j] for j in np.flatnonzero(float32_columns(frame)).tolist()}
        numbers = {
            name: matrix[name].to_numpy(dtype=np.float32 if name in single else float)
            for name in matrix.columns
            if name != INTERCEPT
        }
        if not numbers and not self.labels:
            raise ValueError("The formula has no term but the intercept. For that, use quantile or superquantile.")
        return pd.DataFrame(numbers | {name: pandas_column(frame, name, kept) for name in self.labels})


class RowsOfFormula(NamedTuple):
    """A frame to use as `X` in a fit, with the formula that made its columns."""

    frame: Any
    formula: FormulaColumns


def _check_size(terms: Any, sources: Sources, rows: int) -> None:
    """Raise if the categories before the bar would expand to more dense columns than a fit can hold."""
    widths = {
        str(term): math.prod(
            len(sources.categories[name].values) for name in Uses.of([term]).whole & {*sources.categories}
        )
        for term in terms
    }
    if is_too_large_to_expand(rows, width := sum(widths.values())):
        raise ValueError(
            f"The formula expands to about {width:,} columns of {rows:,} rows; the limits are {MAX_EXPANDED_COLUMNS:,} "
            f'columns and {MAX_EXPANDED_CELLS:,} cells. The widest term is "{max(widths, key=widths.__getitem__)}". '
            'Put a column of many labels after "|", where it is held as codes.'
        )


def _evaluate(terms: Any, inputs: Any, kept: Mask) -> Any:
    """Return the matrix of formulaic's terms or `ModelSpec`. `kept` marks which of the user's rows `inputs` holds."""
    from formulaic.errors import DataMismatchWarning

    with plain_errors(), np.errstate(all="ignore"), warnings.catch_warnings():
        # formulaic would take a category that the fit did not see for the baseline.
        warnings.simplefilter("error", DataMismatchWarning)
        matrix = terms.get_model_matrix(inputs, context=_functions(), na_action="ignore", output="pandas")
    for name in matrix.columns:
        if matrix[name].dtype.kind in "mM":
            raise ValueError(f"The formula cannot be used: {TIMES_ADVICE}")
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
