"""The best plan so far, which each step may improve, and how far it can be from the best of all."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fractile._records import put, take
from fractile._types import Floats, Ints, Mask
from fractile.planning.decisions import Decisions
from fractile.planning.shared.sharing import Sharing

# A gap below this share of a block's profits is far less than their sampling error, and is left.
_SMALL_GAP = 5e-4
# One below this share is rounding, and reads as zero.
_ROUNDING = 1e-9


@dataclass
class Best:
    decisions: Decisions
    value: Floats
    """For each block; minus infinity until it has a plan that fits."""
    bound: Floats
    """For each block, no plan has a higher value."""

    @classmethod
    def none(cls, sharing: Sharing, bound: Floats) -> Self:
        return cls(Decisions.none(len(sharing)), np.full(sharing.blocks, -np.inf), bound)

    def is_open(self, sharing: Sharing, share: float = _SMALL_GAP) -> Mask:
        """For each block, whether its gap is worth more work."""
        profits = sharing.total(np.abs(np.nan_to_num(self.decisions.value)))
        return (sharing.sizes > 0) & (self.bound - self.value > share * profits)

    def gap(self, sharing: Sharing) -> Floats:
        return np.where(self.is_open(sharing, _ROUNDING), self.bound - self.value, 0)

    def offer(self, part: Sharing, rows: Ints, decisions: Decisions, worth_of_doubt: Floats | None = None) -> None:
        """Take these rows' decisions in the blocks where they fit and are better.

        `worth_of_doubt` is what each row's new price gains beyond the model's own forecast.
        """
        value = part.total(decisions.value)
        bonus = np.zeros_like(value) if worth_of_doubt is None else part.total(worth_of_doubt)
        wins = (part.sizes > 0) & part.has_room_for(decisions.order) & (value + bonus > self.value)
        put(self.decisions, rows[part.rows_of(wins)], take(decisions, part.rows_of(wins)))
        self.value[wins] = value[wins]
        # The bound is on value plus worth of doubt, and is kept in terms of the best plan's value alone.
        self.bound[wins] -= bonus[wins]
