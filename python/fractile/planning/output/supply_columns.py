"""The columns that stock and `Supply` add to a plan."""

import numpy as np
import polars as pl

from fractile._types import Floats
from fractile.planning.search.inputs import SolvedPlan
from fractile.planning.search.problem import in_chunks
from fractile.planning.value.quantiles import expected_leftover


def added_columns(solution: SolvedPlan) -> dict[str, Floats | pl.Series]:
    """Return the columns that a plan's options add, in their order."""
    inputs, decisions, columns = solution.inputs, solution.decisions, dict(solution.columns)
    opening = {"opening_stock": inputs.opening_stock} if inputs.has_stock else {}
    if (outlook := inputs.outlook) is None:
        return {**columns, **opening}
    stock = columns.pop("expected_stock", 0 * decisions.order)
    if inputs.simulated:
        waste, service = columns.pop("expected_waste"), columns.pop("service_after_arrival")
    else:
        waste, service = _leftovers(solution), np.where(inputs.plannable, decisions.in_stock_probability, np.nan)
    # A group that has stopped selling will discard all that it has, unless that keeps.
    groups, stopped = outlook.groups, inputs.upcoming.has_stopped
    perishes = np.isfinite(np.minimum(groups.supply.shelf_life, groups.periods_after))
    unsold = perishes * (groups.stock.expired + groups.stock.pipeline.on_hand + groups.stock.pipeline.due.sum(axis=1))
    waste = np.where(stopped, outlook.chains.is_first * unsold[outlook.group], waste)
    arrives = outlook.arrives(inputs.plannable & (outlook.can_order | (decisions.order > 0)))
    columns |= {"expected_stock": stock} if inputs.has_holding_cost else {}
    return {**columns, **opening, "arrives": arrives, "expected_waste": waste, "service_after_arrival": service}


def _leftovers(solution: SolvedPlan) -> Floats:
    """Return what each row is expected to leave unsold, in a plan whose periods stand alone."""
    decisions, rows = solution.decisions, np.flatnonzero(solution.inputs.plannable)
    leftovers, stock = np.full(len(decisions.order), np.nan), decisions.order + decisions.opening_stock
    for part in (rows[chunk] for chunk in in_chunks(rows)) if len(rows) else ():
        demand = solution.inputs.upcoming.forecast.take(part).at(decisions.price[part, None])
        leftovers[part] = expected_leftover(demand.quantile_grid(), stock[part, None])[:, 0]
    return np.minimum(leftovers, stock)
