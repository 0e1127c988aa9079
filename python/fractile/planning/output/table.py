"""A plan as a table."""

import polars as pl

from fractile._types import Floats
from fractile.planning.output.flags import Flags, decision_flags, flag_columns
from fractile.planning.search.inputs import SolvedPlan
from fractile.tables.frames import beside, pick

_RESULT_COLUMNS = ["price", "order", "expected_demand", "expected_profit", "in_stock_probability"]


def plan_table(
    solution: SolvedPlan, flags: Flags | None = None, intervals: dict[str, Floats] | None = None
) -> pl.DataFrame:
    """Lay out each row's keys, its results with any `intervals`, its flags, its gain, and what the options add."""
    upcoming, decisions, results = solution.inputs.upcoming, solution.decisions, {}
    for name in _RESULT_COLUMNS:
        results[name] = getattr(decisions, name)
        if intervals and name in intervals:
            results[f"{name}_low"], results[f"{name}_high"] = intervals[name]
    table = pl.DataFrame(results).hstack(flag_columns(flags or decision_flags(solution)))
    table = table.with_columns(
        recent_demand=upcoming.recent_demand,
        current_price=upcoming.current_price,
        expected_gain=decisions.choice.expected_gain,
        gain_probability=decisions.choice.gain_probability,
        **solution.columns,
    )
    return beside(pick(upcoming.frame, upcoming.shown_columns), table.fill_nan(None))


def naming_columns(plan: pl.DataFrame) -> list[str]:
    """Return as many of a plan's first columns as it takes to tell its rows apart."""
    keys = plan.columns[: plan.columns.index("price")]
    return next((keys[:k] for k in range(1, len(keys)) if not pick(plan, keys[:k]).is_duplicated().any()), keys)


def for_reading(plan: pl.DataFrame) -> pl.DataFrame:
    """Reorder a plan's columns for a person: each beside what it is judged by, and none that says nothing."""
    before = {
        "current_price": "price",
        "expected_gain": "order",
        "gain_probability": "order",
        "recent_demand": "expected_demand",
    }
    names = [name for name in plan.columns if name not in ("note", *before)]
    has_changes = (plan["price"] != plan["current_price"]).any()
    for name, follower in before.items():
        if plan[name].count() and (has_changes or name == "recent_demand"):
            names.insert(names.index(follower), name)
    names.sort(key=lambda name: name == "flags")
    return pick(plan, names)
