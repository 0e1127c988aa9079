"""Finding a design's terms by name: for a summary, a test, a penalty, a constraint or a cluster."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from fractile._checks import check_number, unknown_column
from fractile._numbers import as_floats, library_of
from fractile._types import Floats, Mask
from fractile.estimators.design import Design
from fractile.solvers.problem import Data


def _look_up(name: Any, positions: Mapping[str, list[int]], option: str, noun: str = "term") -> list[int]:
    """Return the positions for a name that `option` lists, or raise with the closest names. Spaces do not matter."""
    if not isinstance(name, str):
        raise ValueError(f"{option} takes the names of terms or columns, not {name!r}.")
    if name in positions:
        return positions[name]
    for known, found in positions.items():
        if known.replace(" ", "") == name.replace(" ", ""):
            return found
    raise ValueError(str(unknown_column(name, list(positions), f" for {option}")).replace("no column", f"no {noun}", 1))


def columns_listed(design: Design, listed: Any, option: str, *, default: bool = False) -> Mask:
    """Return a mask of the columns that the value `listed` of `option` names, or all `default` if it is None.

    It may list them by position, by their own name or that of a formula's term, or as one boolean each.
    """
    if listed is None:
        return np.full(design.width, default)
    columns: Sequence[Any] = [listed] if isinstance(listed, str | Integral) else list(listed)
    if len(columns) == design.width and all(isinstance(column, bool | np.bool_) for column in columns):
        return np.array(columns)
    chosen, positions, width = np.zeros(design.width, dtype=bool), design.columns_by_name, design.width
    for column in columns:
        if isinstance(column, str):
            chosen[_look_up(column, positions, option, "column")] = True
        elif isinstance(column, Integral) and not isinstance(column, bool) and -width <= int(column) < width:
            chosen[int(column)] = True
        else:
            raise ValueError(f"{option} lists {column!r}, but X has columns 0 to {width - 1}.")
    return chosen


def slopes_listed(design: Design, listed: Any, option: str, *, default: bool = False) -> Mask:
    """Return a mask of the slopes of the columns that `columns_listed` marks."""
    return np.repeat(columns_listed(design, listed, option, default=default), design.slope_counts)


def slopes_named(design: Design, names: Iterable[str], option: str) -> Mask:
    """Return a mask of the slopes that the names of terms or columns in `option` stand for."""
    positions, is_named = design.slopes_by_name, np.zeros(design.slope_counts.sum(), dtype=bool)
    for name in names:
        is_named[_look_up(name, positions, option)] = True
    return is_named


def chosen_terms(
    design: Design, terms: str | Iterable[str] | None, further: Iterable[str] = (), *, has_intercept: bool
) -> Mask:
    """Return a mask, over the intercept, the slopes and the terms named `further`, of those that `terms` names.

    None stands for all of them but the labels that follow the bar of a formula.
    """
    count, further = 1 + int(design.slope_counts.sum()), list(further)
    if terms is None:
        return ~np.pad(design.is_fixed_effect, (1, len(further)))
    positions = {"intercept": [0]} if has_intercept else {}
    positions |= {name: [1 + j for j in found] for name, found in design.slopes_by_name.items()}
    positions |= {name: [count + j] for j, name in enumerate(further)}
    is_chosen = np.zeros(count + len(further), dtype=bool)
    for name in terms if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]:
        is_chosen[_look_up(name, positions, "terms")] = True
    if not is_chosen.any():
        raise ValueError("terms is empty. Name a term, or leave it out for all of them.")
    return is_chosen


def penalty_factors(design: Design, weights: Any) -> Floats:
    """Check `penalty_weights`, and return the factor of each slope's penalty."""
    counts = design.slope_counts
    is_named_series = library_of(weights) == "pandas" and all(isinstance(name, str) for name in weights.index)
    if isinstance(weights, Mapping) or is_named_series:
        factors, positions = np.ones(counts.sum()), design.slopes_by_name
        for name, weight in weights.items():
            factors[_look_up(name, positions, "penalty_weights")] = check_number(weight, f'The weight of "{name}"')
        return factors
    factors = as_floats(weights, "penalty_weights")
    if factors.shape not in ((len(counts),), (counts.sum(),)):
        raise ValueError(
            f"penalty_weights needs a number for each of the {len(counts):,} columns or the {counts.sum():,} terms, "
            f"but its shape is {factors.shape}."
        )
    if not np.all(np.isfinite(factors) & (factors >= 0)):
        raise ValueError("penalty_weights must be finite numbers of at least 0.")
    return np.repeat(factors, counts) if len(factors) == len(counts) else factors


def cluster_labels(design: Design, name: Any, data: Data) -> Any:
    """Return the labels of the fit's rows for the option `cluster`, which may be the `name` of a column of X."""
    if not isinstance(name, str):
        return name
    if name not in design.column_names:
        raise ValueError(
            f'cluster takes a label for each row, such as frame["{name}"], or the name of a column of X. '
            f"{unknown_column(name, design.column_names, ' in X')}"
        )
    # Each category's indicator is given a number of its own, and the baseline has zero.
    numbers, slopes = np.zeros(data.width), design.slopes_by_name[name]
    numbers[slopes] = 1 + np.arange(len(slopes))
    return data.x @ numbers
