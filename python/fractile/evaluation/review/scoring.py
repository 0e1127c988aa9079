"""What a plan's stock would have made of the demand that came, beside what the plan promised."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import polars as pl

from fractile._levels import cell_widths
from fractile._records import put
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import FittedModel, UpcomingRows
from fractile.evaluation.review.matching import OldPlan, Outcomes
from fractile.planning.output.sums import quantiles_around
from fractile.planning.plan import rows_to_plan
from fractile.planning.problem.costs import Costs, LostSales, RowCosts
from fractile.planning.problem.values import RowValues, Value, texts_in
from fractile.planning.search.problem import in_chunks
from fractile.planning.value.quantiles import chance_in_stock, expected_leftover
from fractile.tables.frames import pick, rows_at

USUAL_SHARE = 0.99
"""The share of demand's distribution within which a row is not said to miss."""
# A shelf caps the sales if at most one row sold more than its stock for so many that sold exactly that.
_TIES_FOR_EACH_EXCESS = 10
# Sales within this share of the stock are equal to it.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Expectations:
    """What the forecast says of each planned row, centred on the plan's own expected demand. NaN without a forecast."""

    leftover: Floats
    """The mean leftover of the stock at the planned price. The others are at the price that was charged."""
    mean: Floats
    variance: Floats
    low: Floats
    high: Floats
    mean_above_sales: Floats
    """The mean demand, given that it was at least the sales."""
    chance_of_no_more: Floats
    """The chance, given the same, that the stock met it."""

    @classmethod
    def none(cls, rows: int) -> Self:
        return cls(*np.full((len(fields(cls)), rows), np.nan))

    @classmethod
    def of(
        cls, rows: UpcomingRows, part: Ints, planned: Floats, charged: Floats, mean: Floats, stock: Floats, sold: Floats
    ) -> Self:
        """Work these out for the `part` of the rows. The other arrays have an entry for each of that part."""
        forecast, half_step = rows.forecast.take(part), rows.counts_whole[part] / 2
        leftover = expected_leftover(quantiles_around(forecast, planned, mean), np.nan_to_num(stock)[:, None])[:, 0]
        before, after = forecast.at(np.column_stack([planned, charged])).mean.T
        mean = mean * np.divide(after, before, out=np.ones(len(part)), where=(before > 0) & (after >= 0))
        grid = quantiles_around(forecast, charged, mean)
        quantiles, widths = grid.quantiles[:, 0], cell_widths(grid.levels)
        ends = (np.abs(grid.levels - level).argmin() for level in ((1 - USUAL_SHARE) / 2, (1 + USUAL_SHARE) / 2))
        low, high = (np.where(half_step > 0, quantiles[:, end].round(), quantiles[:, end]) + 0.0 for end in ends)
        # A smooth distribution stands for counts, so a count of k is all of it from k - 1/2 to k + 1/2.
        above = widths * (quantiles >= (sold - half_step)[:, None])
        tail = np.divide((above * quantiles).sum(axis=1), above.sum(axis=1), out=sold.copy(), where=above.any(axis=1))
        least, most = (
            chance_in_stock(grid, one[:, None])[:, 0] for one in (sold - half_step, np.nan_to_num(stock) + half_step)
        )
        chance = np.clip((most - least) / (1 - least), 0, 1)
        variance = (quantiles - (quantiles @ widths)[:, None]) ** 2 @ widths
        return cls(leftover, mean, variance, low, high, np.maximum(tail, sold), chance)


@dataclass(frozen=True)
class Scores:
    """How each planned row fared. An array has NaN, or False, where it does not apply."""

    is_reviewed: Mask
    stock: Floats
    """What was on sale, in the reviewed rows whose stock the plan decided."""
    is_sold_out: Mask
    is_at_stock: Mask
    """Marks the rows that sold exactly their stock, whether or not that hid any demand."""
    expected: Expectations
    demand: Floats
    """The sales, or for a sold-out row the demand that they imply."""
    service: Floats
    left_over: Floats
    shortage: Floats
    profit: Floats
    is_discarded: Mask
    """Marks the rows whose leftovers are waste, and are not kept."""

    @classmethod
    def of(
        cls,
        plan: OldPlan,
        outcomes: Outcomes,
        history: pl.DataFrame,
        model: FittedModel | None,
        costs: Costs,
        shelf_life: Value | None,
    ) -> Self:
        """Score the plan. `model` gives the spread of demand, and may be None if no planned row has sales yet."""
        sold, order, price = outcomes.sold, plan.numbers("order"), plan.numbers("price")
        is_reviewed = ~np.isnan(sold + order + price)
        is_decided = is_reviewed & (plan.is_at_end(last=False) | (not plan.carries_stock))
        opening = plan.numbers("opening_stock") if "opening_stock" in plan.table.columns else 0
        stock = np.where(is_decided, opening + order * plan.arrives_at_once, np.nan)
        is_at_stock = np.isclose(sold, stock, rtol=_ROUNDING) & (plan.numbers("in_stock_probability") < 1)
        exceeds = (sold > stock) & ~np.isclose(sold, stock, rtol=_ROUNDING)
        if (is_sold_out := outcomes.is_marked_sold_out) is None:
            is_capped = isinstance(costs, LostSales) and _TIES_FOR_EACH_EXCESS * exceeds.sum() <= is_at_stock.sum()
            is_sold_out = is_at_stock & is_capped
        is_sold_out = is_sold_out & is_reviewed

        charged, expected = np.where(np.isnan(outcomes.price), price, outcomes.price), Expectations.none(len(sold))
        left_over, shortage = np.maximum(stock - sold, 0), np.maximum(sold - stock, 0)
        profit, is_discarded = np.full(len(sold), np.nan), np.full(len(sold), not plan.carries_stock)
        if len(reviewed := np.flatnonzero(is_reviewed)):
            assert model
            texts = [*texts_in(costs), *([shelf_life] if isinstance(shelf_life, str) else [])]
            rows = _forecast_rows(plan, outcomes, history, model, reviewed, texts)
            arrays = [one[reviewed] for one in (price, charged, plan.numbers("expected_demand"), stock, sold)]
            known = np.flatnonzero(rows.has_forecast)
            for part in (known[chunk] for chunk in in_chunks(known)) if len(known) else ():
                put(expected, reviewed[part], Expectations.of(rows, part, *(one[part] for one in arrays)))
            values = RowValues(rows.frame, rows.price_column)
            if plan.carries_stock:
                ends = values.of(shelf_life) == 1 if plan.has_supply else plan.is_at_end(last=True)[reviewed]
                is_discarded[reviewed] = ends
            flows = (
                one[reviewed]
                for one in (charged, order, np.minimum(sold, stock), left_over, shortage, left_over * is_discarded)
            )
            profit[reviewed] = _profit(RowCosts.of(costs, values), *flows, has_supply=plan.has_supply)
        service = np.where(is_sold_out, np.nan_to_num(expected.chance_of_no_more), ~exceeds) + 0 * stock
        demand = np.where(is_sold_out, np.fmax(expected.mean_above_sales, sold), sold)
        return cls(
            is_reviewed,
            stock,
            is_sold_out,
            is_at_stock,
            expected,
            demand,
            service,
            left_over,
            shortage,
            profit,
            is_discarded,
        )


def _forecast_rows(
    plan: OldPlan, outcomes: Outcomes, history: pl.DataFrame, model: FittedModel, reviewed: Ints, texts: list[str]
) -> UpcomingRows:
    """Return the reviewed rows as the plan saw them: with its drivers, and the prices that were current then."""
    spec, keys = model.spec, plan.keys[reviewed]
    found = rows_at(history, outcomes.rows[reviewed])
    # The history may spell a group otherwise by now.
    labels = [found[name].cast(pl.String).fill_null(keys[name].cast(pl.String)) for name in spec.by]
    drivers = [name for name in model.driver_columns if name not in (*keys.columns, spec.price)]
    planned = [(plan.table[reviewed] if name in plan.table.columns else found)[name] for name in drivers]
    current = np.where(plan.numbers("current_price") > 0, plan.numbers("current_price"), plan.numbers("price"))
    frame = pl.DataFrame([*labels, *pick(keys, keys.columns[-1:]), *planned, pl.Series(spec.price, current[reviewed])])
    return rows_to_plan(model, frame, texts, 1)


def _profit(
    costs: RowCosts,
    price: Floats,
    order: Floats,
    served: Floats,
    left_over: Floats,
    shortage: Floats,
    discarded: Floats,
    *,
    has_supply: bool,
) -> Floats:
    """Return each row's profit, counted as its plan counts it: with a supply, units are paid for as they leave."""
    cost, salvage, holding = costs.cost[:, 0], costs.salvage[:, 0], costs.holding_cost[:, 0]
    takings = price * served + ((0 if costs.loses_sale else price) - costs.shortage_cost[:, 0]) * shortage
    if has_supply:
        return takings - cost * served - (cost - salvage) * discarded - holding * (left_over - discarded)
    return takings - cost * order + salvage * discarded - holding * left_over
