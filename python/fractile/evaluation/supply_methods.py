"""The methods of a backtest with `Supply`: real plans, made period by period, and simple rules with the same stock."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from fractile._levels import LEVELS
from fractile._records import take
from fractile._types import Floats, Ints
from fractile.demand.model import FittedFuture, FittedModel, caught_up, upcoming_rows
from fractile.evaluation.baselines import baselines_for
from fractile.evaluation.folds import FoldMethods
from fractile.evaluation.ledger import Movements, TestedSupply, run_with_supply
from fractile.evaluation.schedule import OrderSchedule
from fractile.planning.problem.costs import Costs, RowCosts
from fractile.planning.problem.limits import Limits
from fractile.planning.problem.orders import up_to_packs
from fractile.planning.problem.supply import Supply
from fractile.planning.search.inputs import PlanInputs
from fractile.planning.stock.outlook import Outlook, Resumed
from fractile.planning.stock.pipeline import Pipeline
from fractile.planning.stock.state import StockState
from fractile.tables.clean import CleanTable

WEEKS_OF_COVER = "weeks of cover"
_ON_HAND = "the stock on hand"
# A rule that follows offers is averaged over this many weeks, or longer periods, to give its usual demand.
_USUAL_CYCLES = 13
# A simple rule that is running out buys for up to so many periods, to meet a minimum.
_LONGEST_TOP_UP = 366


@dataclass(frozen=True)
class SupplyTest:
    """Everything that the methods share. Arrays have an entry for each row of the history."""

    table: CleanTable
    costs: Costs
    row_costs: RowCosts
    limits: Limits
    supply: Supply
    tested: TestedSupply
    schedule: OrderSchedule
    folds: list[FoldMethods]
    turns: list[Ints]
    price: Floats
    demand: Floats

    def outcomes(self, own_orders: Floats | None, executor: Executor | None) -> Iterator[dict[str, Any]]:
        """Yield the columns of each method's rows: the plan's, the baselines', weeks of cover, and any own orders."""
        names = baselines_for(self.schedule.cycles)
        methods: list[_Method] = [_Plans(self, executor), *(_SimpleRule(self, k) for k in range(len(names)))]
        methods.append(_WeeksOfCover(self, names.index("recent sales")))
        for method in methods + ([] if own_orders is None else [_GivenOrders(self, own_orders)]):
            moved = run_with_supply(
                method.orders_for, self.tested, self.turns, self.schedule, self.demand, method.means
            )
            yield {
                "order": moved.order,
                "profit": self._profit(moved),
                "waste": moved.waste + np.maximum(-self.demand, 0),
                "shortage": np.maximum(self.demand - moved.sold, 0),
                "service_promised": method.promised(),
                "in_stock": moved.in_stock,
                "closing_stock": moved.closing_stock,
            }

    def _profit(self, moved: Movements) -> Floats:
        """Return each row's revenue less the cost of what it sold, held and discarded, and less refunds."""
        costs, short = take(self.row_costs, np.s_[:, 0]), np.maximum(self.demand - moved.sold, 0)
        returns = np.maximum(-self.demand, 0)
        profit = (self.price - costs.cost) * moved.sold - (self.price - costs.salvage) * returns
        profit += ((0 if costs.loses_sale else self.price) - costs.shortage_cost) * short
        return profit - costs.holding_cost * moved.held - (costs.cost - costs.salvage) * moved.waste

    def by_row(self, of_fold: Callable[[FoldMethods, Ints], Floats]) -> Floats:
        """Join an array of each fold, which is worked out from its methods and its rows."""
        values = np.zeros(len(self.demand))
        for index, fold in enumerate(self.folds, start=1):
            rows = np.flatnonzero(self.schedule.fold_index == index)
            values[rows] = of_fold(fold, rows)
        return values


class _Method:
    """A way of ordering, which by default expects no demand and promises nothing."""

    def __init__(self, test: SupplyTest) -> None:
        self.test, self.tested = test, test.tested
        self.means: Floats = np.zeros(len(test.demand))

    def orders_for(self, rows: Ints, stock: Pipeline) -> tuple[Floats, Ints]:
        raise NotImplementedError

    def promised(self) -> Floats:
        return np.full(len(self.means), np.nan)

    def _waits(self, rows: Ints) -> Ints:
        """Return the periods until these rows' orders arrive."""
        return self.tested.deliveries.arrival[self.tested.at(rows)] - self.tested.step[rows]


class _GivenOrders(_Method):
    def __init__(self, test: SupplyTest, orders: Floats) -> None:
        super().__init__(test)
        self.orders = orders

    def orders_for(self, rows: Ints, stock: Pipeline) -> tuple[Floats, Ints]:
        return self.orders[rows], self._waits(rows)


class _Plans(_Method):
    """In each period, the plan of a model that has followed the sales known by then."""

    def __init__(self, test: SupplyTest, executor: Executor | None) -> None:
        super().__init__(test)
        self.executor, self.means = executor, test.by_row(lambda fold, _: fold.typical_demand(None))
        self.chances: Floats = np.full(self.tested.grid.is_open.shape, np.nan)
        self.fold = 0

    def _model_for(self, row: int) -> FittedModel:
        """Return the fit of the row's fold, after it has seen all that is known when the row is ordered for."""
        schedule = self.test.schedule
        if (fold := schedule.fold_index[row]) != self.fold:
            self.fold, self.is_seen, model = fold, schedule.known_before(fold), self.test.folds[fold - 1].model
            assert model is not None
            self.model = model
        if self.model.spec.time and np.any(is_new := ~self.is_seen & (schedule.periods <= schedule.as_of[row])):
            self.model, self.is_seen = (
                caught_up(self.model, self.test.table.filter(is_new)).model,
                self.is_seen | is_new,
            )
        return self.model

    def orders_for(self, rows: Ints, stock: Pipeline) -> tuple[Floats, Ints]:
        test, (groups, steps) = self.test, self.tested.at(rows)
        if not (self.tested.deliveries.can_order[groups, steps].any() or np.isnan(self.chances[groups, steps]).any()):
            return np.zeros(len(rows)), self._waits(rows)
        model, frame = self._model_for(rows[0]), test.table.frame[rows].with_columns(pl.Series(_ON_HAND, stock.on_hand))
        upcoming = upcoming_rows(model, CleanTable(frame))
        # Each tested row was on sale, and all are of one period even without a time column.
        upcoming = replace(
            upcoming,
            has_stopped=np.zeros(len(rows), dtype=bool),
            flags=upcoming.flags | {"closed": np.zeros(len(rows), dtype=bool)},
        )
        supply, limits = test.supply, replace(test.limits, on_hand=_ON_HAND)
        if supply.season_end is not None and not model.spec.time:
            supply = replace(supply, season_end=int(np.max(self.tested.last_step[groups] - steps)) + 1)
        resumed = Resumed(stock, take(self.tested.terms, groups), steps + self.tested.delay[groups])
        outlook = Outlook.of(supply, limits, FittedFuture.of(model, upcoming), resumed)
        inputs = PlanInputs.of(upcoming, test.costs, limits, prices=upcoming.current_price, outlook=outlook)
        solution, deliveries = inputs.solve(self.executor), outlook.groups.deliveries
        if solution.projection is None:
            self.chances[groups, steps] = solution.decisions.in_stock_probability
        else:
            # A period's service is promised by the order that must cover it.
            ahead = np.arange(min(solution.projection.in_stock.shape[1], self.chances.shape[1] - steps.max()))
            at, chances = (groups[:, None], steps[:, None] + ahead), solution.projection.in_stock[solution.places]
            is_covered = deliveries.can_order[:, :1] & (ahead >= deliveries.arrival[:, :1])
            is_new = (is_covered | np.isnan(self.chances[at])) & (ahead < outlook.groups.periods[:, None])
            self.chances[at] = np.where(
                is_new & inputs.plannable[:, None], chances[:, ahead].clip(0, 1), self.chances[at]
            )
        return np.nan_to_num(solution.decisions.order), deliveries.arrival[:, 0]

    def promised(self) -> Floats:
        return self.chances[self.tested.group, self.tested.step]


class _SimpleRule(_Method):
    """Raise the stock and what is on order to a quantile of all demand until the next delivery.

    That demand has the rule's usual mean in each open period, and a margin that grows with the root of their number.
    """

    def __init__(self, test: SupplyTest, rule: int) -> None:
        super().__init__(test)
        tested, self.rule = self.tested, rule
        self.means = np.maximum(test.by_row(lambda fold, _: fold.rules[rule].means), 0)
        self.place_in_fold = test.by_row(lambda _, rows: 1.0 * np.arange(len(rows))).astype(np.int64)
        # A rule may tell a Saturday from a Monday, and one an offer from an ordinary week, so its means are averaged.
        rows, cycles = np.concatenate(test.turns), test.schedule.cycles
        follows_offers = baselines_for(cycles)[rule] == "least squares"
        window = max(cycles, default=1) * (_USUAL_CYCLES if follows_offers else 1)
        usual = pl.col("mean").rolling_mean(window, min_samples=1).over("group")
        self.usual = np.zeros(len(self.means))
        self.usual[rows] = pl.DataFrame({"group": tested.group[rows], "mean": self.means[rows]}).select(usual)["mean"]
        self.open_before = np.pad(np.cumsum(tested.grid.is_open, axis=1), ((0, 0), (1, 0)))
        at, self.positions = (tested.group, tested.step), np.full(len(self.means), np.nan)
        self.arrival, self.next_arrival = tested.deliveries.arrival[at], tested.deliveries.next_arrival[at]
        life = tested.terms.shelf_life[tested.group]
        self.spoilt = np.minimum(self.arrival + life, tested.last_step[tested.group] + 1)
        # An order that comes later can do nothing about today's own demand.
        self.todays = np.where(self.arrival == tested.step, self.means, self.usual)
        self.targets = self._targets()

    def _open_periods(self, rows: Ints, until: Ints | Floats) -> Floats:
        """Count the open periods from each row's own up to the step before `until`."""
        groups, steps = self.tested.at(rows)
        ends = np.clip(until, 0, self.open_before.shape[1] - 1).astype(np.int64)
        return np.maximum(self.open_before[groups, ends] - self.open_before[groups, steps], 1.0)

    def _targets(self) -> Floats:
        test, until = self.test, np.minimum(self.next_arrival, self.spoilt)
        interval, life = (np.maximum(end - self.arrival, 1.0)[:, None] for end in (until, self.spoilt))
        with np.errstate(invalid="ignore"):
            levels = np.nan_to_num(test.row_costs.kept_over(interval, life).critical_level(test.price[:, None]))[:, 0]
        floors = test.by_row(lambda fold, _: fold.policy.problem.orders.min_service[:, 0])
        levels = np.maximum(levels, floors).clip(0, LEVELS[-1])
        quantiles = test.by_row(lambda fold, rows: fold.rules[self.rule].quantile(levels[rows]))
        periods = self._open_periods(np.arange(len(levels)), until)
        return (levels > 0) * (self.todays + (periods - 1) * self.usual + np.sqrt(periods) * (quantiles - self.means))

    def orders_for(self, rows: Ints, stock: Pipeline) -> tuple[Floats, Ints]:
        fold, places = self.test.folds[self.test.schedule.fold_index[rows[0]] - 1], self.place_in_fold[rows]
        can_order, waits = self.tested.deliveries.can_order[self.tested.at(rows)], self._waits(rows)
        allowed = take(fold.policy.problem.orders, places).fixed_at(np.where(can_order, np.nan, 0)[:, None])
        is_in_time = np.arange(stock.due.shape[1]) < (self.next_arrival[rows] - self.tested.step[rows])[:, None]
        position = stock.on_hand + np.sum(stock.due * is_in_time, axis=1)
        need = (self.targets[rows] - position)[:, None] - np.minimum(allowed.pack_size, 1) / 2
        orders = allowed.at_least_moq(np.clip(up_to_packs(need, allowed.pack_size), allowed.least, allowed.most))
        before = (self._open_periods(rows, self.arrival[rows] + 1) - 1) * self.usual[rows]
        left, life = StockState(np.maximum(position - before, 0)[:, None]), self.spoilt[rows] - self.arrival[rows]
        could_sell = self.usual[rows] * np.minimum(life, _LONGEST_TOP_UP)
        orders = fold.within_limits(places, orders, allowed, left, could_sell)[:, 0]
        self.positions[rows] = np.where(can_order, position + orders, np.nan)
        return orders, waits

    def promised(self) -> Floats:
        """Return the rule's chance that what it had ordered would last through each row, if nothing expired."""
        tested, placed = self.tested, np.flatnonzero(~np.isnan(self.positions))
        placed, covering = (
            placed[np.argsort(tested.step[placed], kind="stable")],
            np.full(tested.grid.is_open.shape, -1),
        )
        np.maximum.at(covering, (tested.group[placed], self.arrival[placed]), np.arange(len(placed)))
        found = np.maximum.accumulate(covering, axis=1)[tested.group, tested.step]
        source = np.append(placed, 0)[found]
        periods = self._open_periods(source, tested.step + 1)
        margin = (self.positions[source] - self.todays[source] - (periods - 1) * self.usual[source]) / np.sqrt(periods)
        stocks = np.nan_to_num(self.means + margin)
        return np.where(
            found >= 0, self.test.by_row(lambda fold, rows: fold.rules[self.rule].chance_within(stocks[rows])), np.nan
        )


class _WeeksOfCover(_SimpleRule):
    """Order up to the mean recent sales of the lead time and two order intervals, or of as long as the goods last."""

    def _targets(self) -> Floats:
        until = np.minimum(2 * self.next_arrival - self.arrival, self.spoilt)
        return self.means * self._open_periods(np.arange(len(until)), until)

    def promised(self) -> Floats:
        return _Method.promised(self)
