"""Finding a fit's terms by name: for a summary, a test, a penalty, a constraint or a cluster."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fractile._checks import check_number, unknown_column
from fractile._numbers import as_floats, library_of
from fractile._types import Floats, Mask
from fractile.estimators.inputs import column_names, term_names
from fractile.estimators.labels import term_counts
from fractile.solvers.problem import Data


def _slopes_by_column(estimator: Any) -> dict[str, list[int]]:
    """Return the positions in `coef_` of each column's slopes, by the column's name."""
    counts = term_counts(estimator._labels, estimator.n_features_in_)
    runs = np.split(np.arange(counts.sum()), np.cumsum(counts)[:-1])
    return {name: run.tolist() for name, run in zip(column_names(estimator), runs, strict=True)}


def _slopes_by_name(estimator: Any) -> dict[str, list[int]]:
    """Return the positions in `coef_` that each name stands for: a slope's own, a column's, or a formula's term's."""
    of_columns = _slopes_by_column(estimator)
    of_formula = {} if estimator._formula is None else estimator._formula.columns_by_term
    grouped = {term: [j for name in names for j in of_columns[name]] for term, names in of_formula.items()}
    return {name: [j] for j, name in enumerate(term_names(estimator))} | of_columns | grouped


def _look_up(name: Any, positions: Mapping[str, list[int]], option: str) -> list[int]:
    """Return the positions for a name that `option` lists, or raise with the closest names. Spaces do not matter."""
    if not isinstance(name, str):
        raise ValueError(f"{option} takes the names of terms or columns, not {name!r}.")
    if name in positions:
        return positions[name]
    for known, found in positions.items():
        if known.replace(" ", "") == name.replace(" ", ""):
            return found
    raise ValueError(str(unknown_column(name, list(positions), f" for {option}")).replace("no column", "no term", 1))


def slopes_named(estimator: Any, names: Iterable[str], option: str) -> Mask:
    """Return a mask of the slopes that the names of terms or columns in `option` stand for."""
    positions, is_named = _slopes_by_name(estimator), np.zeros(len(term_names(estimator)), dtype=bool)
    for name in names:
        is_named[_look_up(name, positions, option)] = True
    return is_named


def chosen_terms(estimator: Any, terms: str | Iterable[str] | None, further: Iterable[str] = ()) -> Mask:
    """Return a mask, over the intercept, the slopes and the terms named `further`, of those that `terms` names.

    None stands for all of them but the labels that follow the bar of a formula.
    """
    slopes = _slopes_by_name(estimator)
    count, further = 1 + len(term_names(estimator)), list(further)
    is_chosen = np.full(count + len(further), terms is None)
    if terms is None:
        for name in [] if estimator._formula is None else estimator._formula.labels:
            is_chosen[1 + np.array(slopes[name])] = False
        return is_chosen
    positions = {"intercept": [0]} if estimator._has_intercept else {}
    positions |= {name: [1 + j for j in found] for name, found in slopes.items()}
    positions |= {name: [count + j] for j, name in enumerate(further)}
    for name in terms if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]:
        is_chosen[_look_up(name, positions, "terms")] = True
    if not is_chosen.any():
        raise ValueError("terms is empty. Name a term, or leave it out for all of them.")
    return is_chosen


def penalty_factors(estimator: Any, weights: Any) -> Floats:
    """Check `penalty_weights`, and return the factor of each slope's penalty."""
    counts = term_counts(estimator._labels, estimator.n_features_in_)
    is_named_series = library_of(weights) == "pandas" and all(isinstance(name, str) for name in weights.index)
    if isinstance(weights, Mapping) or is_named_series:
        factors, positions = np.ones(counts.sum()), _slopes_by_name(estimator)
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


def cluster_labels(estimator: Any, name: Any, data: Data) -> Any:
    """Return the labels of the fit's rows for the option `cluster`, which may be the `name` of a column.

    A fit to a formula knows all the columns of its frame, and any other fit those of X.
    """
    if estimator._frame is not None:
        return estimator._frame.labels(name)
    if not isinstance(name, str):
        return name
    if name not in (columns := _slopes_by_column(estimator)):
        raise ValueError(
            f'cluster takes a label for each row, such as frame["{name}"], or the name of a column of X. '
            f"{unknown_column(name, list(columns), ' in X')}"
        )
    # Each category's indicator is given a number of its own, and the baseline has zero.
    numbers = np.zeros(data.width)
    numbers[columns[name]] = 1 + np.arange(len(columns[name]))
    return data.x @ numbers
