"""Which rows share a budget or a capacity, and how much of it their orders may take."""

import warnings
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from fractile._checks import quoted
from fractile._types import Floats, Ints, Mask
from fractile.planning.limits import SHARED, Limits
from fractile.planning.values import RowValues
from fractile.tables.columns import is_text
from fractile.tables.frames import first_alike
from fractile.tables.labels import near_duplicates

BUDGET, CAPACITY = range(len(SHARED))
# A sum may pass its limit by this share, which is rounding: 100 times 1.1 is above 110.
_ROUNDING = 1e-13
# What can keep a plan from taking less of each.
_FLOORS = (("min_order", "min_service"), ("on_hand", "min_order", "min_service"))


@dataclass(frozen=True)
class SharedLimits:
    """The rows that agree in `limit_by` are a *circle*. A last axis of two is for the budget and the capacity."""

    circle_index: Ints
    uses: Floats
    """Shape (row, 2): what a unit of the order takes."""
    limits: Floats
    """Shape (circle, 2); infinite for none."""
    taken: Floats
    """Shape (circle, 2): by the stock on hand, that of rows without a plan included."""
    keys: pl.DataFrame
    """Each circle's values of `limit_by`."""
    given: tuple[int, ...]
    """Which of the two the user named."""
    floors: tuple[str, ...]
    """For each of the two, the user's limits that take some of it in any plan."""

    @classmethod
    def of(cls, limits: Limits, rows: RowValues, cost: Floats, on_hand: Floats) -> Self | None:
        if not (given := tuple(kind for kind, name in enumerate(SHARED) if getattr(limits, name) is not None)):
            return None
        circle_index, keys = _circles(rows, list(limits.limit_by or ()))
        amounts = np.column_stack([_one_for_each(name, limits, rows, circle_index, keys) for name in SHARED])
        size = rows.of(1 if limits.size is None else limits.size)
        # What a supplier pays for taking a unit does not add to the budget.
        uses = np.column_stack([np.maximum(cost, 0), np.where(size >= 0, size, np.nan)])
        uses = np.where(np.isinf(amounts[circle_index]), 0, uses)
        taken = np.zeros_like(amounts)
        taken[:, CAPACITY] = np.bincount(circle_index, np.nan_to_num(uses[:, CAPACITY]) * on_hand)
        floors = (" and ".join(name for name in names if getattr(limits, name) is not None) for names in _FLOORS)
        return cls(circle_index, uses, amounts, taken, keys, given, tuple(floors))

    @property
    def has_size(self) -> Mask:
        """For each row, unless it has a capacity to share and no sound size."""
        return np.isfinite(self.uses[:, CAPACITY])

    @property
    def room(self) -> Floats:
        """Shape (circle, 2): what is left for orders."""
        return self.limits - self.taken

    @property
    def room_with_rounding(self) -> Floats:
        """The most that orders may add up to."""
        return self.room + _ROUNDING * np.abs(self.limits)

    def take(self, rows: Ints) -> Self:
        """These rows, with all the circles."""
        return replace(self, circle_index=self.circle_index[rows], uses=self.uses[rows])

    def used_by(self, orders: Floats) -> Floats:
        """Shape (circle, 2)."""
        return np.column_stack([np.bincount(self.circle_index, use * orders, len(self.limits)) for use in self.uses.T])

    def spare(self, orders: Floats) -> Floats:
        """Shape (circle, 2): the room that these leave, which is negative where they do not fit."""
        return self.room_with_rounding - self.used_by(orders)

    def charges(self, shadow_prices: Floats) -> Floats:
        """On a unit of each row's order, from shadow prices of shape (circle, 2)."""
        return np.einsum("ik,ik->i", self.uses, shadow_prices[self.circle_index])

    def worth_of_room(self, shadow_prices: Floats) -> Floats:
        """For each circle."""
        return np.sum(shadow_prices * np.where(shadow_prices > 0, self.room, 0), axis=1)

    def check_room_for(self, least_orders: Floats) -> None:
        lacking, sentences = -self.spare(least_orders), []
        for kind in np.flatnonzero(np.any(lacking > 0, axis=0)):
            circle, others = int(lacking[:, kind].argmax()), int(np.sum(lacking[:, kind] > 0)) - 1
            limit, needed = self.limits[circle, kind], (self.taken + self.used_by(least_orders))[circle, kind]
            where, short = _for_circle(self.keys, circle), needed - limit
            sentences.append(
                f"The {SHARED[kind]} of {limit:,.8g}{where} is {short:,.6g} too small: "
                f"{self.floors[kind] or 'any plan'} would take at least {needed:,.8g}."
                + (f" It is too small for {others:,} more, by no more than that." if others else "")
            )
        if sentences:
            raise ValueError(" ".join(sentences))


def _circles(rows: RowValues, limit_by: list[str]) -> tuple[Ints, pl.DataFrame]:
    """Each row's circle, and each circle's keys. An empty cell is a key like any other."""
    if not limit_by:
        return np.zeros(len(rows), dtype=np.int64), pl.DataFrame()
    keys = pl.DataFrame({f"key{k}": rows.column(key) for k, key in enumerate(limit_by)})
    firsts, circle_index = np.unique(first_alike(keys), return_inverse=True)
    keys = pl.DataFrame(dict(zip(limit_by, keys[firsts], strict=True)))
    for column in filter(is_text, keys):
        for alike in near_duplicates(column.cast(pl.String))[:1]:
            message = f'In "{column.name}", {quoted(alike)} differ only in case or spaces, and each gets a whole limit.'
            warnings.warn(message, stacklevel=1)
    return circle_index, keys


def _for_circle(keys: pl.DataFrame, circle: int) -> str:
    values = keys.row(circle, named=True) if keys.width else {}
    return f" for {', '.join(f'{name} {value}' for name, value in values.items())}" if values else ""


def _one_for_each(name: str, limits: Limits, rows: RowValues, circle_index: Ints, keys: pl.DataFrame) -> Floats:
    """Each circle's limit. Any of its rows may give it, and those that do must agree."""
    values, (lowest, highest) = rows.of(getattr(limits, name)), np.full((2, circle_index.max() + 1), np.nan)
    np.fmin.at(lowest, circle_index, values)
    np.fmax.at(highest, circle_index, values)
    if np.any(differs := lowest < highest):
        circle = int(differs.argmax())
        raise ValueError(
            f"{name} is one amount for all the rows that share it, but{_for_circle(keys, circle)} it is both "
            f"{lowest[circle]:,.8g} and {highest[circle]:,.8g}. To give some rows their own, name them with limit_by."
        )
    return np.where(np.isnan(lowest), np.inf, lowest)
