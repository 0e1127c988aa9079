"""A finished plan's changes of price, summed up."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl
from scipy import special

from fractile._types import Floats
from fractile.planning.search.gains import WITHIN_PLAN, Gains, error_of_sum, with_uncertainty
from fractile.planning.search.inputs import SolvedPlan
from fractile.planning.search.problem import Problem, in_chunks

RANGE_CHANCE = 0.9
"""The chance that a gain lies within its range."""
RANGE_ERRORS = float(special.ndtri((1 + RANGE_CHANCE) / 2))
# A till's mean price of 1.8912 that becomes 1.89 is no change on the shelf. Rounding to cents is, beyond this share.
_ROUNDING_SHARE = 0.005


def shelf_changes(plan: pl.DataFrame) -> Floats:
    """Return each row's relative change of price, `price / current_price - 1`.

    It is zero if either price is missing, or if the new one is just the current one rounded to cents and within 0.5%.
    """
    is_rounded = plan["price"].to_numpy() == plan["current_price"].to_numpy().round(2)
    share = np.nan_to_num((plan["price"] / plan["current_price"] - 1).to_numpy(), posinf=0, neginf=0)
    return np.where(is_rounded & (np.abs(share) < _ROUNDING_SHARE), 0, share)


def gains_at(problem: Problem, prices: Floats) -> Gains:
    """Return the expected gain in profit, and its standard error, of moving from current prices to `prices`.

    `prices` has the shape (row, candidate). The demand model must have an estimate of its own uncertainty.
    """
    return Gains.of(with_uncertainty(problem)[0], problem.pricing.reference_price, prices)


@dataclass(frozen=True)
class Changes:
    """How many of a plan's prices rise and fall, and the total gain from them with its range."""

    rises: int
    cuts: int
    unknown: int
    """How many of them have no gain to add to the total."""
    gain: float | None
    """None if no changed price has a known gain."""
    low: float
    high: float

    @classmethod
    def of(cls, solution: SolvedPlan, plan: pl.DataFrame) -> Self:
        """Count the price rises and cuts in the table `plan`, and total their expected gain in profit.

        `low` and `high` bound the total with the chance `RANGE_CHANCE`, allowing for errors that rows have in common.
        `solution` is the solved plan from which the table was made.
        """
        price, change = plan["price"].to_numpy(), shelf_changes(plan)
        rises, cuts = int(np.sum(change > 0)), int(np.sum(change < 0))
        unknown = int(np.sum((change != 0) & plan["expected_gain"].is_null().to_numpy()))
        if not len(rows := np.flatnonzero(plan["gain_probability"].is_not_null())):
            return cls(rises, cuts, unknown, None, np.nan, np.nan)
        parts = (rows[chunk] for chunk in in_chunks(rows))
        errors = solution.decisions.choice.gain_error[rows]
        if not (solution.inputs.simulated or solution.inputs.problem.links):
            errors = np.concatenate([gains_at(solution.problem_of(one), price[one, None]).error[:, 0] for one in parts])
        # A group's periods all rest on one slope.
        by_group: Floats = np.bincount(solution.inputs.upcoming.group_index[rows] + 1, errors).astype(float)
        gain = float(plan["expected_gain"].sum())
        reach = RANGE_ERRORS * float(
            error_of_sum(by_group.sum(keepdims=True), np.sum(by_group**2, keepdims=True), WITHIN_PLAN)[0]
        )
        return cls(rises, cuts, unknown, gain, gain - reach, gain + reach)
