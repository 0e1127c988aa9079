"""The numbers behind the charts of a plan."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from fractile._records import take
from fractile._types import Floats, Ints
from fractile.demand.model import BAND_LEVELS, PastSales, chart_times
from fractile.planning.problem.prices import AllowedPrices
from fractile.planning.search.inputs import PlanInputs, SolvedPlan
from fractile.report.changes import RANGE_ERRORS, gains_at
from fractile.report.rivals import RivalsProfit
from fractile.report.safety import SafetyCosts

# Enough prices for a curve to look smooth, and few enough for thousands of rows to fit in one page.
_POINTS = 25
_BANDS = {"q05": 0.05, "q25": 0.25, "q75": 0.75, "q95": 0.95}
# Where the price's effect is unknown, the bands reach this share to each side of it: just wide enough to be seen.
_SLIVER = 0.01
_EXPECTED_PROFIT = "Expected profit"

Series = dict[str, Floats]
"""Named arrays for one row of a plan; a chart's traces refer to them by name."""

AXES = {
    "price": ["prices", "past_price", "special_price", "price", "price_interval", "today"],
    "demand": ["mean", *_BANDS, "past_demand", "special_demand", "stock", "stock_interval"],
    "profit": ["profits", "profit", "profit_interval", "todays_profit", "profits_low", "profits_high"],
    "safety": ["safe_expected", "safe_worst", "expected", "worst"],
    "time": ["times", "planned_time"],
    "sales": ["sales", "sales_low", "sales_high", "planned_demand", "planned_band"],
    "charged": ["charged"],
    "ahead": ["times_ahead"],
    "units": ["on_order", "this_order", "later_orders", "closing_stock", "discarded"],
    "chance": ["runs_out"],
}


@dataclass(frozen=True)
class PlanView:
    """A plan's table, with what it was made from, ready to be drawn."""

    solution: SolvedPlan
    table: pl.DataFrame
    past: PastSales | None
    safety: SafetyCosts | None = None

    @property
    def inputs(self) -> PlanInputs:
        return self.solution.inputs

    @property
    def aim(self) -> str:
        """The title of the profit chart's y axis, which names the objective that each row's price maximises.

        "Mixed profit" is the blend of expected and worst-outcome profit that a risk-averse plan maximises.
        """
        problem = self.solution.problem
        profit = "Mixed profit" if problem.valuation.risk else _EXPECTED_PROFIT
        if self.inputs.chains:
            profit = f"{'Mixed profit' if problem.valuation.risk else 'Profit'} and worth of leftovers"
        if self._rivals:
            profit = f"{profit}<br>plus the rivals' change"
        return f"{profit}<br>less shadow prices" if problem.charge.any() else profit

    @cached_property
    def _rivals(self) -> RivalsProfit | None:
        """How the profit of each row's rivals follows its price, if any prices were chosen for that."""
        solution, links = self.solution, self.inputs.problem.links
        if not (links and links.has_rivals.any()):
            return None
        rows = np.flatnonzero(self.inputs.plannable & (self.inputs.is_decision | (self.inputs.simulated is None)))
        prices = np.empty(len(solution.problem))
        prices[solution.places[rows]] = self.table["price"].to_numpy()[rows]
        return RivalsProfit.of(solution.problem, prices)

    def _for_rivals(self, rows: Ints, prices: Floats) -> Floats:
        """Return what each row's rivals earn at its prices of shape (row, k), beyond that at its planned one."""
        return self._rivals.gains(self.solution.places[rows], prices) if self._rivals else np.zeros_like(prices)

    def series(self, rows: Ints, most_past: int) -> list[Series]:
        """Return a dictionary of named chart series for each of the plan's `rows`, with the names that `AXES` lists.

        A series that a row lacks is empty. `most_past` is the most past sales to plot against price for one row.
        """
        if self.inputs.simulated:
            # Only a group's first period has a valuation.
            rows = self.inputs.simulated.chains.first[rows]
        columns = self._curves(rows) | self._choices(rows) | self._today(rows) | self._planned_period(rows)
        columns |= self._profit_band(rows, columns["prices"], columns["todays_profit"]) | self._safety(rows)
        # A series that a row lacks starts with NaN, and is drawn empty.
        is_drawn = {name: np.all(np.isfinite(values[:, :1]), axis=1) for name, values in columns.items()}
        return [
            {name: values[k] if is_drawn[name][k] else values[k, :0] for name, values in columns.items()}
            | self._past(row, most_past)
            | self._stock(row)
            for k, row in enumerate(rows)
        ]

    def _curves(self, rows: Ints) -> Series:
        """Return a grid of prices, with the mean and quantiles of demand and the best order's objective at each.

        Each array has the shape (row, price). The grid spans the allowed, past and current prices. Where demand's
        response to price is unknown, it spans only a sliver around the held price and the current one, and profits are
        NaN.
        """
        upcoming, problem = self.inputs.upcoming, self.solution.problem_of(rows)
        allowed, is_held = problem.prices, upcoming.price_effect_unknown[rows]
        low = np.where(is_held, (1 - _SLIVER) * allowed.low, np.fmin(allowed.low, upcoming.lowest_price_seen[rows]))
        high = np.where(is_held, (1 + _SLIVER) * allowed.high, np.fmax(allowed.high, upcoming.highest_price_seen[rows]))
        current = upcoming.current_price[rows]
        prices = AllowedPrices.between(np.fmin(low, current), np.fmax(high, current)).grid(_POINTS)
        demand = problem.valuation.forecast.at(prices)
        profits = np.where(is_held[:, None], np.nan, problem.best_orders(prices).value + self._for_rivals(rows, prices))
        bands = {name: demand.quantile(np.full(prices.shape, level)) for name, level in _BANDS.items()}
        return {"prices": prices, "mean": demand.mean, "profits": profits, **bands}

    def _profit_band(self, rows: Ints, prices: Floats, todays_profit: Floats) -> Series:
        """Return the lower and upper edges of the uncertainty band around the profit curve, of shape (row, price).

        They are the profit at the current price plus the ends of the `RANGE_CHANCE` interval for the gain from moving
        to each of `prices`. They are NaN if the model has no estimate of its uncertainty or of the response to price.
        """
        upcoming, low, high = self.inputs.upcoming, *np.full((2, *prices.shape), np.nan)
        if upcoming.has_uncertainty:
            gains = gains_at(self.solution.problem_of(rows), prices)
            middle = np.where(upcoming.price_effect_unknown[rows, None], np.nan, todays_profit + gains.expected)
            middle += self._for_rivals(rows, prices) - self._for_rivals(rows, upcoming.current_price[rows, None])
            low, high = middle - RANGE_ERRORS * gains.error, middle + RANGE_ERRORS * gains.error
        return {"profits_low": low, "profits_high": high}

    def _today(self, rows: Ints) -> Series:
        """Return each row's current price, and its profit with the best order."""
        current, problem = self.inputs.upcoming.current_price[rows, None], self.solution.problem_of(rows)
        profit = problem.best_orders(np.where(current > 0, current, problem.prices.low[:, None])).value
        return {
            "today": current,
            "todays_profit": np.where(current > 0, profit + self._for_rivals(rows, current), np.nan),
        }

    def _planned_period(self, rows: Ints) -> Series:
        """Return the planned period's time, with its mean demand and band at the plan's price."""
        prices = self.table["price"].to_numpy()
        demand = self.inputs.problem.given(prices).valuation.forecast.take(rows).at(prices[rows, None])
        band = np.hstack([demand.quantile(np.full((len(rows), 1), level)) for level in BAND_LEVELS])
        times = np.full(len(rows), np.nan) if self.past is None else self.past.upcoming_time[rows] - self.origin
        return {"planned_time": times[:, None], "planned_demand": demand.mean, "planned_band": band}

    @cached_property
    def origin(self) -> float:
        """The time that is subtracted from all charted times to keep them small: the latest past time, rounded down."""
        return 0.0 if self.past is None or not len(self.past.time) else float(np.floor(self.past.time.max()))

    def _choices(self, rows: Ints) -> Series:
        """Return the plan's own price, profit and stock, of shape (row, 1), and any intervals, of shape (row, 2).

        Stock is what is on sale in the row's own period. Profit is the objective that `aim` names, and not always the
        expected one.
        """
        on_hand, columns = self.solution.decisions.opening_stock[rows, None], {}
        for series, result, added in (
            ("price", "price", 0),
            ("profit", "expected_profit", 0),
            ("stock", "order", on_hand),
        ):
            ends = [end for end in (f"{result}_low", f"{result}_high") if end in self.table.columns]
            columns[series] = self.table[result].to_numpy()[rows, None] + added
            intervals = np.array([self.table[end].to_numpy()[rows] for end in ends]).reshape(-1, len(rows))
            columns[f"{series}_interval"] = intervals.T + added
        if self.aim != _EXPECTED_PROFIT:
            problem, orders = self.solution.problem_of(rows), (columns["stock"] - on_hand)[None]
            columns["profit"] = problem.valuation.outcomes(columns["price"], orders, problem.charge).value[0]
        if outlook := self.inputs.simulated:
            groups, own = outlook.groups, outlook.group[rows]
            due, is_later = groups.stock.pipeline.due[own, :1], groups.deliveries.arrival[own, :1] > 0
            for series in ("stock", "stock_interval"):
                columns[series] = due + np.where(is_later, on_hand, columns[series])
        return columns

    def _safety(self, rows: Ints) -> Series:
        """Return each row's expected and mean worst-outcome profit at every risk weight, and at the plan's own weight.

        With carry-over, each row gets the sum over its group's periods. The series are empty for a plan without risk.
        """
        if (safety := self.safety) is None:
            return dict.fromkeys(AXES["safety"], np.empty((len(rows), 0)))
        # Stock that carries over earns in later periods, so each of a group's rows shows their sum.
        first = self.inputs.chains.first if self.inputs.chains else np.arange(len(self.table))
        expected, worst = np.zeros((2, *safety.worst_profit.shape))
        np.add.at(expected, first, safety.expected_profit)
        np.add.at(worst, first, safety.worst_profit)
        expected, worst, planned = expected[first[rows]], worst[first[rows]], [safety.planned]
        return {
            "safe_expected": expected,
            "safe_worst": worst,
            "expected": expected[:, planned],
            "worst": worst[:, planned],
        }

    def _stock(self, row: int) -> Series:
        """Return a group's expected deliveries, stock, waste and chance of running out in the periods ahead, if any."""
        if (outlook := self.inputs.simulated) is None or self.solution.projection is None:
            return dict.fromkeys([*AXES["ahead"], *AXES["units"], *AXES["chance"]], np.empty(0))
        group, groups = outlook.group[row], outlook.groups
        steps = np.arange(groups.periods[group])
        own, arrival = (
            take(self.solution.projection, (self.solution.places[row], steps)),
            groups.deliveries.arrival[group, steps],
        )
        due = np.append(groups.stock.pipeline.due[group], 0 * steps)[steps]
        return {
            "times_ahead": chart_times(outlook.grid.at(0 * steps + group, steps)) - self.origin,
            "on_order": due,
            "this_order": own.order[0] * (steps == arrival[0]),
            "later_orders": np.bincount(arrival[1:], own.order[1:], len(steps))[steps].astype(float),
            "closing_stock": own.closing_stock,
            "discarded": own.discarded,
            "runs_out": np.maximum(1 - own.in_stock, 0).round(6),
        }

    def _past(self, row: int, most: int) -> Series:
        """Return the chart series of past sales for the group of the plan's row `row`, or empty ones without a history.

        The sales against price, of ordinary and of special days, are thinned to at most `most` points.
        The other series give the time, sales,
        forecast band and price of the latest periods that have a band.
        """
        if (past := self.past) is None:
            against_price = ["past_price", "past_demand", "special_price", "special_demand"]
            return dict.fromkeys([*against_price, "times", "sales", "sales_low", "sales_high", "charged"], np.empty(0))
        start, end = past.starts[row], past.ends[row]
        thinned = np.arange(start, end, max(1, math.ceil((end - start) / most)))
        thinned, special = thinned[~past.is_special[thinned]], thinned[past.is_special[thinned]]
        latest = start + np.flatnonzero(~np.isnan(past.low[start:end]))
        return {
            "past_price": past.price[thinned],
            "past_demand": past.demand[thinned],
            "special_price": past.price[special],
            "special_demand": past.demand[special],
            "times": past.time[latest] - self.origin,
            "sales": past.demand[latest],
            "sales_low": past.low[latest],
            "sales_high": past.high[latest],
            "charged": past.price[latest],
        }
