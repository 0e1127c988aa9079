"""Repair of float32 columns that are linear combinations of others, such as a total or the last of some shares.

Rounding to seven digits leaves such a column a little apart from the others. The solvers work to sixteen digits, and
would fit that noise with huge slopes. So the column is replaced by the exact combination that it stands for, which
moves it by no more than the rounding of that combination, and every solver then finds it redundant.

Predictions use the column as it was given, so a replaced column must never get a huge slope. It could if it were not
clearly redundant: if the combination failed in some rows, or rested on columns that are themselves nearly redundant,
as in a spectrum or among high powers. Such a column is left as it is.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fractile._numbers import as_floats
from fractile._types import Floats, Ints, Mask
from fractile.estimators.frames import is_frame
from fractile.solvers.partitions import checked_rechunk

# One unit in the last place of a float32 is at most this share of its value.
_ROUNDING = float(np.finfo(np.float32).eps)
# A sum of many terms is rounded many times, so single rows may be off by this many times the usual error.
_ROUNDING_MARGIN = 2.0
# A column is clearly distinct from earlier ones if it differs from them by this many times the rounding error.
_CLEARLY_DISTINCT = 100.0
# Float32 holds whole numbers up to this size exactly.
_LARGEST_EXACT = 2**24
# A column that others determine to this share of its length is redundant for the solvers as it is.
_EXACTLY_REDUNDANT = 1e-10
# Combinations are looked for in this many rows, and two more for each column. Only what is found costs a full pass.
_SAMPLED_ROWS = 1000
# The search grows with the cube of the columns. Beyond this many, the solvers' warning of near redundancy must do.
_MOST_COLUMNS = 1000


def float32_columns(x: Any) -> Mask | bool:
    """Return a mask of a frame's float32 columns, or for an array whether its dtype is float32."""
    if is_frame(x):
        return np.array(["float32" in (name := str(kind).lower()) or name == "float[pyarrow]" for kind in x.dtypes])
    return str(getattr(x, "dtype", "")) == "float32"


@dataclass(frozen=True)
class _Combinations:
    """Linear dependences among the columns that hold up to float32 rounding, as found in a sample of the rows."""

    factors: dict[int, Floats]
    """For each dependent column, the multiples of the centred columns that sum to zero. Its own is one."""
    centre: Floats
    roundings: Floats
    """Each column's rounding error, as a share of its value."""
    usual_errors: Floats
    """Each column's rounding error at its root mean square."""

    @classmethod
    def find(cls, sample: Floats, is_float32: Mask, has_constant: bool) -> Self | None:
        """Return the linear dependences in `sample`, or None if it has none or is too wide, empty or not finite."""
        if not len(sample) or sample.shape[1] > _MOST_COLUMNS or not np.isfinite(np.einsum("ij,ij->", sample, sample)):
            return None
        is_exact = np.all((sample == np.round(sample)) & (np.abs(sample) <= _LARGEST_EXACT), axis=0)
        if not (roundings := _ROUNDING * (is_float32 & ~is_exact)).any():
            return None
        centre, usual_errors = sample.mean(axis=0) * has_constant, roundings * np.sqrt(np.mean(sample**2, axis=0))
        factors = dict(_vanishing_combinations(sample - centre, usual_errors))
        return cls(factors, centre, roundings, usual_errors) if factors else None

    @np.errstate(all="ignore")
    def made_exact(self, rows: Any, required: Ints | slice = slice(0)) -> Floats:
        """Return a float64 copy of `rows` with each dependent column set to the exact combination of the other columns.

        A row is changed only if it already satisfies the combination up to float32 rounding. `required` indexes the
        rows that must all do so, or else that column is left alone. By default no row is required.
        """
        x = np.array(as_floats(rows, "X"))
        for column, factors in self.factors.items() if x.shape[1:] == self.centre.shape else []:
            used = np.flatnonzero(factors)
            remainders = (x[:, used] - self.centre[used]) @ factors[used]
            errors = np.abs(x[:, used]) @ np.abs(self.roundings * factors)[used] + np.abs(factors) @ self.usual_errors
            if (cancels := np.abs(remainders) < _ROUNDING_MARGIN * errors)[required].all():
                x[:, column] -= np.where(cancels, remainders, 0)
        return x


def with_exact_combinations(x: Floats, is_float32: Mask, weights: Floats | None, *, has_constant: bool) -> Floats:
    """Return `x`, or a copy in which columns that depend on earlier ones up to rounding depend on them exactly.

    `has_constant` says whether a constant counts among the earlier columns.
    """
    live = np.arange(len(x)) if weights is None else np.flatnonzero(weights)
    sample = x[live[:: max(len(live) // (_SAMPLED_ROWS + 2 * x.shape[1]), 1)]]
    combinations = _Combinations.find(sample, is_float32, has_constant)
    return x if combinations is None else combinations.made_exact(x, required=live)


def dask_with_exact_combinations(x: Any, *, has_constant: bool) -> Any:
    """Return a Dask array in which columns that depend on earlier ones up to rounding depend on them exactly.

    Only its first rows are fetched, and only if it is float32.
    """
    if x.dtype != np.float32 or x.ndim != 2 or np.isnan(x.shape).any():
        return x
    rows, is_float32 = checked_rechunk(x, (x.chunks[0], (x.shape[1],)), "X"), np.ones(x.shape[1], dtype=bool)
    sample = as_floats(rows[: _SAMPLED_ROWS + 2 * x.shape[1]].compute(), "X")
    combinations = _Combinations.find(sample, is_float32, has_constant) if sample.shape[1:] == x.shape[1:] else None
    return x if combinations is None else rows.map_blocks(combinations.made_exact, meta=np.empty((0, 0)))


def _vanishing_combinations(sample: Floats, errors: Floats) -> Iterator[tuple[int, Floats]]:
    """Yield each column that earlier ones determine to within their `errors`, with the factors that cancel it.

    This is Gram and Schmidt's method on the triangle of a QR factorisation. The column's own factor is one.
    """
    triangle = np.linalg.qr(sample, mode="r") / np.sqrt(len(sample))
    lengths, width = np.linalg.norm(triangle, axis=0), sample.shape[1]
    # Each row of `directions` is the combination of columns that the same row of `recipes` gives.
    directions, recipes, rank = np.zeros((width, len(triangle))), np.zeros((width, width)), 0
    is_marginal = np.zeros(width, dtype=bool)
    for column in range(width):
        remainder, factors = triangle[:, column].copy(), np.eye(1, width, column)[0]
        for _ in range(2):  # A second round restores the digits that cancel in the first.
            parts = directions[:rank] @ remainder
            remainder -= parts @ directions[:rank]
            factors -= parts @ recipes[:rank]
        length, allowed = np.linalg.norm(remainder), np.abs(factors) @ errors
        if length <= _EXACTLY_REDUNDANT * lengths[column]:
            continue
        if length > allowed:
            directions[rank], recipes[rank], rank = remainder / length, factors / length, rank + 1
            is_marginal[column] = length < _CLEARLY_DISTINCT * allowed
            continue
        # A column that takes no part still has a tiny factor, from the noise, which would tie it to the others.
        factors[:column] *= np.abs(factors[:column]) * lengths[:column] > allowed
        if not factors[is_marginal].any():
            yield column, factors
