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
from fractile.planning.problem.numerics import ROUNDING
from fractile.planning.problem.values import RowValues, Value, texts_in
from fractile.planning.search.problem import in_chunks
from fractile.planning.value.quantiles import chance_in_stock, expected_leftover
from fractile.tables.frames import pick, rows_at

USUAL_SHARE = 0.99
"""The share of demand's distribution within which a row is not said to miss."""
# A shelf caps the sales if at most one row sold more than its stock for so many that sold exactly that.
_TIES_FOR_EACH_EXCESS = 10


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
class CostsAndLife:
    """The job's costs and the life of its goods."""

    costs: Costs
    shelf_life: Value | None
    season_end: float
    """The last period of sale, on the scale of `OldPlan.times`. It is infinite if selling goes on."""


@dataclass(frozen=True)
class Scores:
    """How each planned row fared. An array has NaN, or False, where it does not apply."""

    is_reviewed: Mask
    stock: Floats
    """What was on sale, in the reviewed rows whose stock the plan decided."""
    is_sold_out: Mask
    expected: Expectations
    demand: Floats
    """The sales, or for a sold-out row the demand that they imply."""
    service: Floats
    left_over: Floats
    is_discarded: Mask
    """Marks the rows whose leftovers are waste, and are not kept."""
    profit: Floats
    write_off: Floats
    """About how much the promised profit allowed for goods that expire, which `profit` cannot count."""

    @classmethod
    def of(
        cls, plan: OldPlan, outcomes: Outcomes, history: pl.DataFrame, model: FittedModel | None, goods: CostsAndLife
    ) -> Self:
        """Score the plan. `model` gives the spread of demand, and may be None if no planned row has sales yet."""
        sold, order, price, mean = outcomes.sold, *map(plan.numbers, ("order", "price", "expected_demand"))
        is_reviewed = ~np.isnan(sold + order + price)
        is_decided = is_reviewed & (plan.is_at_end(last=False) | (not plan.carries_stock))
        opening = plan.numbers("opening_stock") if "opening_stock" in plan.table.columns else 0
        stock = np.where(is_decided, opening + order * plan.arrives_at_once, np.nan)
        is_sold_out, exceeds = _sold_out_and_exceeding(plan, outcomes, stock, goods.costs)
        charged, expected = np.where(np.isnan(outcomes.price), price, outcomes.price), Expectations.none(len(sold))
        left_over, (profit, write_off) = np.maximum(stock - sold, 0), np.full((2, len(sold)), np.nan)
        is_last = plan.times >= goods.season_end if plan.has_supply else plan.is_at_end(last=True)
        is_discarded = is_last | (not plan.carries_stock)
        if len(at := np.flatnonzero(is_reviewed)):
            assert model
            texts = [*texts_in(goods.costs), *([goods.shelf_life] if isinstance(goods.shelf_life, str) else [])]
            rows = _forecast_rows(plan, outcomes, history, model, at, texts)
            arrays, known = [one[at] for one in (price, charged, mean, stock, sold)], np.flatnonzero(rows.has_forecast)
            for part in (known[chunk] for chunk in in_chunks(known)) if len(known) else ():
                put(expected, at[part], Expectations.of(rows, part, *(one[part] for one in arrays)))
            values = RowValues(rows.frame, rows.price_column)
            expires = values.of(goods.shelf_life) == 1
            is_discarded[at] |= expires
            profit_rule = _ProfitRule(
                RowCosts.of(goods.costs, values), order[at], stock[at], is_discarded[at], expires, plan.has_supply
            )
            profit[at] = profit_rule.profit(charged[at], sold[at], left_over[at])
            if plan.has_supply:
                write_off[at] = (
                    profit_rule.profit(price[at], mean[at], expected.leftover[at]) - plan.numbers("expected_profit")[at]
                )
        is_sold_out &= is_reviewed
        service = np.where(is_sold_out, np.nan_to_num(expected.chance_of_no_more), ~exceeds) + 0 * stock
        demand = np.where(is_sold_out, np.fmax(expected.mean_above_sales, sold), sold)
        return cls(
            is_reviewed, stock, is_sold_out, expected, demand, service, left_over, is_discarded, profit, write_off
        )


def _sold_out_and_exceeding(plan: OldPlan, outcomes: Outcomes, stock: Floats, costs: Costs) -> tuple[Mask, Mask]:
    """Mark the rows that sold out, and those that sold more than the plan's stock."""
    is_at_stock = np.isclose(outcomes.sold, stock, rtol=ROUNDING)
    exceeds = (outcomes.sold > stock) & ~is_at_stock
    if outcomes.is_marked_sold_out is not None:
        return outcomes.is_marked_sold_out.copy(), exceeds
    is_at_stock &= plan.numbers("in_stock_probability") < 1
    is_capped = isinstance(costs, LostSales) and _TIES_FOR_EACH_EXCESS * exceeds.sum() <= is_at_stock.sum()
    return is_at_stock & is_capped, exceeds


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


@dataclass(frozen=True)
class _ProfitRule:
    """The reviewed rows' profit, counted as their plan counts it: with a supply, units are paid for as they leave."""

    costs: RowCosts
    order: Floats
    stock: Floats
    is_discarded: Mask
    expires: Mask
    """Marks the rows whose leftovers last one period, and so pay no holding cost."""
    has_supply: bool

    def profit(self, price: Floats, demand: Floats, left_over: Floats) -> Floats:
        costs, served, discarded = self.costs, self.stock - left_over, left_over * self.is_discarded
        of_short = (0 if costs.loses_sale else price) - costs.shortage_cost[:, 0]
        takings = price * served + of_short * (demand - served) + costs.salvage[:, 0] * discarded
        bought = served + discarded if self.has_supply else self.order
        return takings - costs.cost[:, 0] * bought - costs.holding_cost[:, 0] * left_over * ~self.expires
