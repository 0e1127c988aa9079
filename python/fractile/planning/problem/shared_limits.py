"""Which rows share a budget or a capacity, and how much of it their orders may take."""

import warnings
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from fractile._checks import quoted
from fractile._types import Floats, Ints, Mask
from fractile.planning.problem.limits import SHARED, Limits
from fractile.planning.problem.values import RowValues
from fractile.tables.columns import is_text
from fractile.tables.frames import first_alike
from fractile.tables.labels import near_duplicates

BUDGET, CAPACITY = range(len(SHARED))
# A sum may pass its limit by this share, which is rounding: 100 times 1.1 is above 110.
_ROUNDING = 1e-13
# What can keep a plan from taking less of each.
_FLOORS = (("min_order", "min_service"), ("on_hand", "min_order", "min_service"))


class NoRoom(ValueError):
    """Even the least allowed orders exceed a budget or a capacity."""


@dataclass(frozen=True)
class SharedLimits:
    """The budget and capacity of each *limit group*, which is the rows that agree in `limit_by`.

    A last axis of two is for the budget and the capacity.
    """

    limit_group: Ints
    uses: Floats
    """Shape (row, 2): what a unit of the order takes."""
    limits: Floats
    """Shape (group, 2); infinite for none."""
    taken: Floats
    """Shape (group, 2): what the stock on hand takes, that of rows without a plan included."""
    keys: pl.DataFrame
    """Each group's values of `limit_by`."""
    given: tuple[int, ...]
    """Which of the two the user named."""
    floors: tuple[str, ...]
    """For each of the two, the user's limits that take some of it in any plan."""

    @classmethod
    def of(cls, limits: Limits, rows: RowValues, cost: Floats, is_limited: Mask) -> Self | None:
        """Read the user's budget and capacity for the rows that `is_limited` marks; None if neither is given."""
        if not (given := tuple(kind for kind, name in enumerate(SHARED) if getattr(limits, name) is not None)):
            return None
        limit_group, keys = limit_groups(rows, list(limits.limit_by or ()))
        by_row = {name: np.where(is_limited, rows.of(getattr(limits, name)), np.nan) for name in SHARED}
        amounts = np.column_stack([amount_by_group(name, by_row[name], limit_group, keys) for name in SHARED])
        size = rows.of(1 if limits.size is None else limits.size)
        # What a supplier pays for taking a unit does not add to the budget.
        uses = np.column_stack([np.maximum(cost, 0), np.where(size >= 0, size, np.nan)])
        uses = np.where(np.isinf(amounts[limit_group]) | ~is_limited[:, None], 0, uses)
        floors = (" and ".join(name for name in names if getattr(limits, name) is not None) for names in _FLOORS)
        return cls(limit_group, uses, amounts, np.zeros_like(amounts), keys, given, tuple(floors))

    def with_stock(self, on_hand: Floats) -> Self:
        """Set the capacity already taken to what `on_hand`, in units of shape (row, 1), fills. It uses no budget."""
        return replace(self, taken=replace(self, uses=np.nan_to_num(self.uses)).used_by(on_hand[:, 0]) * [0, 1])

    @property
    def has_size(self) -> Mask:
        """Tell for each row whether its `size`, the capacity that a unit takes, is zero or more, or is not needed."""
        return np.isfinite(self.uses[:, CAPACITY])

    @property
    def room(self) -> Floats:
        """Return what each group's limits leave for orders."""
        return self.limits - self.taken

    @property
    def room_with_rounding(self) -> Floats:
        """Return the most that each group's orders may add up to, with an allowance for rounding."""
        return self.room + _ROUNDING * np.abs(self.limits)

    def take(self, rows: Ints) -> Self:
        """Select these rows, and keep all the limit groups."""
        return replace(self, limit_group=self.limit_group[rows], uses=self.uses[rows])

    def used_by(self, orders: Floats) -> Floats:
        """Return how much of each group's limits these orders take."""
        return np.column_stack([np.bincount(self.limit_group, use * orders, len(self.limits)) for use in self.uses.T])

    def spare(self, orders: Floats) -> Floats:
        """Return the room that these orders leave in each group, which is negative where they do not fit."""
        return self.room_with_rounding - self.used_by(orders)

    def charges(self, shadow_prices: Floats) -> Floats:
        """Return each row's charge per unit ordered: the budget and capacity it uses, times their shadow prices."""
        return np.einsum("ik,ik->i", self.uses, shadow_prices[self.limit_group])

    def value_of_room(self, shadow_prices: Floats) -> Floats:
        """Return what each group's room is worth at these shadow prices."""
        return np.sum(shadow_prices * np.where(shadow_prices > 0, self.room, 0), axis=1)

    def check_room_for(self, least_orders: Floats) -> None:
        """Raise unless the least allowed orders fit every limit, and say by how much they do not."""
        lacking, sentences = -self.spare(least_orders), []
        for kind in np.flatnonzero(np.any(lacking > 0, axis=0)):
            group, others = int(lacking[:, kind].argmax()), int(np.sum(lacking[:, kind] > 0)) - 1
            limit, needed = self.limits[group, kind], (self.taken + self.used_by(least_orders))[group, kind]
            where, short = _group_in_words(self.keys, group), needed - limit
            sentences.append(
                f"The {SHARED[kind]} of {limit:,.8g}{where} is {short:,.6g} too small: "
                f"{self.floors[kind] or 'any plan'} would take at least {needed:,.8g}."
                + (f" It is too small for {others:,} more, by no more than that." if others else "")
            )
        if sentences:
            raise NoRoom(" ".join(sentences))


def limit_groups(rows: RowValues, limit_by: list[str]) -> tuple[Ints, pl.DataFrame]:
    """Return each row's limit group, and each group's keys. An empty cell is a key like any other."""
    if not limit_by:
        return np.zeros(len(rows), dtype=np.int64), pl.DataFrame()
    keys = pl.DataFrame({f"key{k}": rows.column(key) for k, key in enumerate(limit_by)})
    firsts, limit_group = np.unique(first_alike(keys), return_inverse=True)
    keys = pl.DataFrame(dict(zip(limit_by, keys[firsts], strict=True)))
    for column in filter(is_text, keys):
        for alike in near_duplicates(column.cast(pl.String))[:1]:
            message = f'In "{column.name}", {quoted(alike)} differ only in case or spaces, and each gets a whole limit.'
            warnings.warn(message, stacklevel=1)
    return limit_group, keys


def _group_in_words(keys: pl.DataFrame, group: int) -> str:
    """Return words such as " for store 3" that name a limit group, or nothing if all rows are one."""
    values = keys.row(group, named=True) if keys.width else {}
    return f" for {', '.join(f'{name} {value}' for name, value in values.items())}" if values else ""


def amount_by_group(name: str, values: Floats, limit_group: Ints, keys: pl.DataFrame, by: str = "limit_by") -> Floats:
    """Return each group's amount of a limit from its rows' `values`: infinite if none; raise if they differ."""
    lowest, highest = np.full((2, limit_group.max() + 1), np.nan)
    np.fmin.at(lowest, limit_group, values)
    np.fmax.at(highest, limit_group, values)
    if np.any(differs := lowest < highest):
        group = int(differs.argmax())
        raise ValueError(
            f"{name} is one amount for all the rows that share it, but{_group_in_words(keys, group)} it is both "
            f"{lowest[group]:,.8g} and {highest[group]:,.8g}. To give some rows their own, name them with {by}."
        )
    return np.where(np.isnan(lowest), np.inf, lowest)
