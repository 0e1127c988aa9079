"""A plan as a table."""

import polars as pl

from fractile._types import Floats
from fractile.planning.output.flags import Flags, decision_flags, flag_columns
from fractile.planning.output.supply_columns import added_columns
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
        **added_columns(solution),
    )
    return beside(pick(upcoming.frame, upcoming.shown_columns), table.fill_nan(None))
