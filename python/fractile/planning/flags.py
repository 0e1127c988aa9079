"""Why a row of a plan may not be trusted: stable codes for scripts, and the same in plain words."""

import numpy as np
import polars as pl

from fractile._types import Flags

NOTES = {
    "no_history": "This group has no usable history, so it has no plan. Pooling would give it one.",
    "invalid_costs": "No plan: a cost is missing, or salvage is not below cost, or emergency cost is not above it.",
    "invalid_limits": "No plan: no price or no order meets this row's limits, or the price to keep is missing.",
    "new_group": "This group has no history, so it is planned as an average of its pool.",
    "too_few_rows": "Too few rows to learn the effect of price or drivers; the price is kept and the order is rough.",
    "price_never_changed": "The price never changed, so this group's own history says nothing of other prices.",
    "demand_outlier": "One row holds most of this group's demand, and sways the plan. Check it for a mistake.",
    "demand_rises_with_price": "Demand rose with price, so price probably followed demand. Do not trust this price.",
    "not_converged": "The fit did not converge.",
    "cost_above_price": "The cost is at or above every allowed price.",
    "price_effect_unclear": "The effect of price is too weak to tell from noise.",
    "price_outside_history": "The price is outside those that this group has seen.",
    "driver_outside_history": "A driver is far outside what this group has seen.",
    "unseen_category": "A category is new to this group, and is taken as average.",
    "missing_driver": "A driver is missing, and is taken as average.",
    "missing_lag": "An earlier period that a lag needs is missing, and is taken as average.",
    "often_sold_out": "Stock-outs hide demand at this service level, so the order may be too low.",
    "level_beyond_history": "The history is too short to show demand at this service level; the order may be too low.",
    "price_at_limit": "The best price is at a limit; one beyond it might earn more.",
    "order_at_limit": "The order is at its smallest or largest allowed size.",
    "resamples_failed": "Some resamples failed, and the intervals leave them out.",
}


def describe(flags: dict[str, Flags]) -> pl.DataFrame:
    """The columns `flags` and `note`, with the gravest first; both are empty for a row without any."""
    codes = np.array([code for code in NOTES if code in flags])
    patterns, rows = np.unique(np.column_stack([flags[code] for code in codes]), axis=0, return_inverse=True)
    table = {
        "flags": [" ".join(codes[pattern]) for pattern in patterns],
        "note": [" ".join(NOTES[code] for code in codes[pattern]) for pattern in patterns],
    }
    # NumPy 2.0.0 alone gives `rows` a second axis.
    return pl.DataFrame(table, schema=dict.fromkeys(table, pl.String))[rows.ravel()]


def count_flags(plan: pl.DataFrame) -> list[tuple[str, int]]:
    """How many rows have each flag, with the gravest first."""
    patterns = [(set(codes.split()), count) for codes, count in plan["flags"].value_counts().iter_rows()]
    counts = [(code, sum(count for codes, count in patterns if code in codes)) for code in NOTES]
    return [(code, count) for code, count in counts if count]
