"""Checks of arguments, with messages that say what was found and what to do."""

import difflib
import math
from collections.abc import Collection, Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from fractile._numbers import as_floats
from fractile._types import Floats

# Limits on one-hot encoded labels: the largest matrix takes 4 GB, and fit time grows with the square of the columns.
MAX_EXPANDED_COLUMNS = 1_000
MAX_EXPANDED_CELLS = 500_000_000
# A numeric column with less than this share of text cells is taken to have typing mistakes. With more, it holds labels.
MISTAKEN_SHARE = 0.1
# A whole number whose fraction is all zeros. The label 7.0 is the label 7, but 1.10 is not 1.1.
WHOLE_WITH_ZEROS = r"^(-?\d+)\.0+$"


def check_level(level: object, *, zero: bool = False, one: bool = False, name: str = "level") -> float:
    """Return `level` as a float, or raise unless it is strictly between 0 and 1. `zero` and `one` allow those ends."""
    if isinstance(level, bool) or not isinstance(level, Real):
        raise ValueError(f"{name} must be a number between 0 and 1, not {level!r}.")
    value = float(level)
    if 0 < value < 1 or (zero and value == 0) or (one and value == 1):
        return value
    hint = f" For {value:g}%, write {value / 100:g}." if 1 < value < 100 else ""
    allowed = f"{'at least' if zero else 'above'} 0 and {'at most' if one else 'below'} 1"
    raise ValueError(f"{name} is a probability, {allowed}, but it is {value:g}.{hint}")


def check_number(value: Any, name: str, *, positive: bool = False) -> float:
    """Return `value` as a float, or raise unless it is finite and at least 0 (above 0 if `positive` is set)."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not 0 <= float(value) < np.inf
        or (positive and value == 0)
    ):
        raise ValueError(f"{name} must be a number {'above' if positive else 'of at least'} 0, not {value!r}.")
    return float(value)


def check_count(value: Any, name: str, *, least: int = 1, most: int = 2**62) -> int:
    """Return `value` as an int, or raise unless it is a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most:
        raise ValueError(f"{name} is {int(value):,}, and the limit is {most:,}.")
    return int(value)


def check_switch(value: object, name: str) -> bool:
    """Return `value` as a bool, or raise unless it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def upper_tail_levels(levels: Iterable[Any], *, lower: bool, zero: bool) -> list[float]:
    """Check the levels of a tail, and return them as those of an upper one: for a `lower` tail, that of `-y`.

    `zero` says whether an upper tail may be the whole distribution, as a lower one always may.
    """
    checked = [check_level(level, zero=zero and not lower, one=lower) for level in levels]
    # A level within rounding error of zero must not leave an empty tail.
    return [min(1 - level, math.nextafter(1, 0)) for level in checked] if lower else checked


def check_choice(value: object, name: str, choices: Collection[str]) -> str:
    """Return `value`, or raise unless it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        hint = did_you_mean(value, choices) if isinstance(value, str) else ""
        raise ValueError(f"{name} must be one of {quoted(choices)}, not {value!r}. {hint}".rstrip())
    return value


def check_finite(values: Floats, names: Sequence[str], first_row: int = 0) -> None:
    """Raise if `values` holds NaN or infinity, naming the first such cell.

    `names` describe the columns, and `first_row` is added to the row number in the message.
    """
    table = values.reshape(len(values), len(names))
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(table.sum()) or np.isfinite(table).all():
            return
    row, column = np.unravel_index(np.argmin(np.isfinite(table)), table.shape)
    found = "a missing value (NaN or null)" if np.isnan(table[row, column]) else "infinity"
    raise ValueError(
        f"{names[int(column)]} has {found} in row {first_row + row} (counting from 0). Fill it in or leave the row out."
    )


def check_weights(weights: Any, rows: int, name: str = "sample_weight") -> Floats | None:
    """Return one float weight per row, or None if `weights` is None. A single number is repeated for all rows.

    Raise unless the weights are finite, non-negative and not all zero.
    """
    if weights is None:
        return None
    values = as_floats(weights, name)
    values = np.full(rows, values) if values.ndim == 0 else np.require(values, requirements=["C", "A"])
    if values.shape != (rows,):
        raise ValueError(f"{name} has shape {values.shape}, but there are {rows:,} rows.")
    check_finite(values, [name])
    if values.min() < 0:
        raise ValueError(f"{name} is negative in row {np.argmax(values < 0)} (counting from 0).")
    if not values.any():
        raise ValueError(f"Every weight in {name} is zero. At least one must be above zero.")
    return values


def names(value: Any, option: str) -> list[str]:
    """Return an option that is None, one name or several names as a list without repeats. Raise for anything else."""
    listed = [] if value is None else [value] if isinstance(value, str) else value
    if not hasattr(listed, "__iter__") or not all(isinstance(name, str) for name in listed):
        raise ValueError(f"{option} must be a name or a list of names, not {value!r}.")
    return list(dict.fromkeys(listed))


def quoted(names: Iterable[object], most: int = 12) -> str:
    """Return the names in double quotes and separated by commas, for a message. Those after `most` are only counted."""
    shown = [f'"{name}"' for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


def plain_name(name: str) -> str:
    """Normalise a name for comparison: fold its case, strip it, and collapse each run of whitespace to one space.

    The capital of i is I in most languages and has a dot in Turkish, where I has a small letter without one. So
    all four count as one letter.
    """
    return " ".join(name.split()).casefold().replace("i\N{COMBINING DOT ABOVE}", "i").replace("\u0131", "i")


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """Return a question that suggests the `known` words that are closest to a mistaken one, or "" if none is close."""
    by_case = {one.casefold(): one for one in known}
    near = [by_case[match] for match in difflib.get_close_matches(word.casefold(), by_case, cutoff=0.6)]
    return f"Did you mean {' or '.join(quoted([one]) for one in near)}?" if near else ""


def unknown_column(name: str, columns: Sequence[str], where: str = "") -> ValueError:
    """Return the error for a column name that is not among `columns`, suggesting the closest names."""
    hint = did_you_mean(name, columns) or f"There are {quoted(columns)}."
    return ValueError(f'There is no column "{name}"{where}. {hint}')


def is_too_large_to_expand(rows: int, width: int) -> bool:
    """Return whether labels that make a dense matrix of this shape pass the limit on its columns or on its cells."""
    return width > MAX_EXPANDED_COLUMNS or rows * width > MAX_EXPANDED_CELLS
