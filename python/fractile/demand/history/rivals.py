"""Which of a history's groups compete."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from fractile._checks import quoted
from fractile._types import Ints, Mask
from fractile.demand.spec import Spec
from fractile.tables.columns import unnamed
from fractile.tables.frames import pick
from fractile.tables.labels import first_match
from fractile.tables.totals.account import counted

MAX_SET_SIZE = 1_000
# Every pair of rivals has a closeness, and learning so many takes a few gigabytes.
MAX_PAIRS = 20_000_000


@dataclass(frozen=True)
class RivalLabels:
    """For each fitted group, the first group of its set, and the first that is the same product in any set."""

    set_index: Ints
    """It is -1 for a group without a label."""
    product_index: Ints

    @classmethod
    def of(cls, frame: pl.DataFrame, group_index: Ints, is_fitted: Mask, spec: Spec) -> tuple[Self, list[str]]:
        """Label the groups of a history's sorted rows by their latest values, and return any warnings too."""
        within, groups = spec.compete_within or [], np.arange(len(is_fitted))
        last, has_label = np.searchsorted(group_index, groups, "right") - 1, np.ones(len(frame), dtype=bool)
        for column in map(unnamed, pick(frame, within)):
            has_label &= (column.fill_nan(None) if column.dtype.is_float() else column).is_not_null().to_numpy()
        labelled = np.maximum.accumulate(np.where(has_label, np.arange(len(frame)), -1))[last]
        is_labelled = ((labelled >= 0) & (group_index[labelled] == groups))[is_fitted]
        keys = pick(frame, spec.labels)[np.where(is_labelled, labelled[is_fitted], last[is_fitted])]
        set_index = np.where(is_labelled, first_match(keys, keys, within), -1)
        sizes = np.bincount(set_index[is_labelled], minlength=len(keys))
        _check_sizes(sizes, keys, within)
        products = first_match(keys, keys, [name for name in spec.by if name not in within])
        return cls(set_index, products), _lone_group_warnings(~is_labelled | (sizes[set_index] == 1), keys, spec)


def _name(keys: pl.DataFrame, columns: list[str], group: int) -> str:
    return quoted([" ".join(str(keys[name][group]) for name in columns)])


def _check_sizes(sizes: Ints, keys: pl.DataFrame, within: list[str]) -> None:
    """Raise if a set has too many groups, or all sets together too many pairs."""
    advice = "Add a column to compete_within (--compete-within) that divides them, such as the store or the category."
    if sizes.max() > MAX_SET_SIZE:
        name = f"The set {_name(keys, within, int(sizes.argmax()))}" if within else "The one set"
        raise ValueError(f"{name} has {sizes.max():,} competing groups, and the limit is {MAX_SET_SIZE:,}. {advice}")
    if (pairs := np.sum(sizes**2)) > MAX_PAIRS:
        raise ValueError(f"The sets have {pairs:,} pairs of groups, and the limit is {MAX_PAIRS:,}. {advice}")


def _lone_group_warnings(is_alone: Mask, keys: pl.DataFrame, spec: Spec) -> list[str]:
    if is_alone.all():
        return [
            "Every set of compete_within has only one group, so nothing competes, and each is planned alone. "
            "Name the columns that rivals share, such as the store or the category, and not the product."
        ]
    if not is_alone.any():
        return []
    return [
        f"Planned without rivals: {counted(int(is_alone.sum()), 'group')} with a blank in compete_within or a set of "
        f"only one group, such as {_name(keys, spec.by, int(is_alone.argmax()))}."
    ]
