"""The table of coefficients."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from fractile._types import Floats
from fractile.solvers.inference import same_slope_p_value

if TYPE_CHECKING:
    import polars as pl


def coefficient_table(
    names: Sequence[str],
    levels: Floats | None,
    estimates: Floats,
    covariance: Floats,
    scores: Sequence[float],
    confidence: float,
    freedom: float,
) -> "pl.DataFrame":
    """`estimates` is (level, term) and `covariance` (term, level, level). What is unknown is null."""
    import polars as pl

    errors = np.sqrt(np.maximum(np.einsum("jkk->kj", covariance), 0))
    reach = special.stdtrit(freedom, 0.5 + confidence / 2) * errors
    columns: dict[str, Any] = {
        "term": list(names) * len(estimates),
        "estimate": estimates.ravel(),
        "std_error": errors.ravel(),
        "low": (estimates - reach).ravel(),
        "high": (estimates + reach).ravel(),
        "r_squared": np.repeat(scores, len(names)),
    }
    if levels is not None:
        tests = [
            same_slope_p_value(estimates[:, j], covariance[j])
            if j > 0 and len(levels) > 1 and np.isfinite(covariance[j]).all()
            else np.nan
            for j in range(len(names))
        ]
        columns = {
            "level": np.repeat(levels, len(names)),
            **columns,
            "p_same_slope": np.tile(tests, len(levels)),
        }
    return pl.DataFrame(columns).fill_nan(None)
