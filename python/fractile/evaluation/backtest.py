"""Rolling-origin backtests of the order, at the prices that were really charged."""

import datetime as dt
import warnings
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from fractile._tasks import run_tasks
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import (
    DemandModel,
    FittedFuture,
    History,
    Spec,
    build_history,
    clean_table,
    describe_left_out,
    in_long_silence,
    spec_of,
    upcoming_rows,
)
from fractile.evaluation.baselines import BASELINES, baselines_for
from fractile.evaluation.folds import RowFacts, fit_fold
from fractile.evaluation.ledger import TestedSupply
from fractile.evaluation.orderers import FittedOrderer, GivenOrderer, Orderer
from fractile.evaluation.schedule import OrderSchedule, Timing
from fractile.evaluation.simulate import simulate
from fractile.evaluation.supply_methods import WEEKS_OF_COVER, SupplyTest
from fractile.planning.plan import texts_of
from fractile.planning.problem.costs import Costs, RowCosts, check_costs
from fractile.planning.problem.limits import ON_PRICE, Limits, check_limits
from fractile.planning.problem.supply import Supply
from fractile.planning.problem.values import RowValues
from fractile.planning.search.problem import in_chunks
from fractile.planning.stock.state import StockMovement, StockState
from fractile.tables.clean import CleanTable
from fractile.tables.frames import beside, first_alike, pick

OWN_ORDERS = "own orders"
METHODS = ["fractile", *BASELINES, WEEKS_OF_COVER, OWN_ORDERS]


@dataclass(frozen=True)
class Backtest:
    """`summary` has a row for each method, and `rows` one for each method and tested row of the history."""

    summary: pl.DataFrame
    rows: pl.DataFrame


def horizon_remark(result: Backtest) -> str:
    """Return a sentence that says how far ahead the orders were made."""
    nearest, furthest = result.rows["periods_ahead"].min(), result.rows["periods_ahead"].max()
    span = f"{furthest!s}" if nearest == furthest else f"{nearest!s} to {furthest!s}"
    remark = f"The orders were made {span} periods ahead, and no method knew the sales in between."
    if furthest == 1:
        remark = "Each order was made one period ahead, knowing the sales of the period before."
    if WEEKS_OF_COVER in result.summary["method"]:
        remark += (
            " Any lead time came on top of that. No method knew the later prices and drivers, so offers lower the"
            " service that is achieved."
        )
    return remark


def sold_out_remarks(result: Backtest) -> list[str]:
    """Return the caveat that a backtest with sold-out rows needs, or nothing if it has none."""
    if not (count := result.summary["sold_out_rows"][0]):
        return []
    return [
        f"On {count:,} sold-out rows, sales stand in for demand. That flatters the service, and counts as waste "
        "what a larger order would have sold, so the profits favour small orders."
    ]


def below_cost_remarks(result: Backtest) -> list[str]:
    """Return a remark on the rows that got no order because they sold below cost, or nothing if there are none."""
    own = result.rows.filter(method=METHODS[0])
    unserved = own.filter(pl.col("below_cost"), pl.col("order") == 0)
    if unserved.is_empty():
        return []
    missed, total = (float(rows["demand"].clip(0).sum()) for rows in (unserved, own))
    return [
        f"{len(unserved):,} of {len(own):,} rows, with {missed / (total or 1):.0%} of the demand, got no order because "
        "their price was at or below the cost. If offers have a lower cost, give a column of costs; to stock them at a "
        "loss, give goodwill (--goodwill), min_service (--min-service) or an emergency cost (--emergency-cost)."
    ]


def backtest(
    model: DemandModel,
    history: Any,
    costs: Costs,
    folds: int = 4,
    *,
    limits: Limits | None = None,
    executor: Executor | None = None,
    periods: int | None = None,
    gap: int = 0,
    since: str | dt.date | float | None = None,
    own_orders: str | None = None,
    supply: Supply | None = None,
) -> Backtest:
    """Order for the later half of the history as `plan` would have, beside simple rules.

    Prices stay as they were charged, since what other prices would have sold is unknown. The methods are `fractile`;
    `least squares`, with a normal safety stock; the `sample quantile` of all sales before the fold; and the quantile of
    `recent sales`, which are those of the last 28 days, or of the last 13 periods of a week or more.
    Periods of a day or less add `same time`: the sales at the same time of the last known day or week, whichever has
    done better, plus a margin from its recent errors. All have the same information.

    Parameters
    ----------
    model : DemandModel
        The options to fit with. It need not be fitted, and is not changed.
    history : polars or pandas frame, or dict of columns
        The sales history. The rows of a group that has stopped selling are left out, with a warning, since their zeros
        would flatter every method.
    costs : LostSales or EmergencyOrder
        The costs, as for `plan`. With a `holding_cost`, each method carries its own leftovers.
    folds : int, default=4
        How many times to fit, each time to the rows before that fold. Between fits, a moving level sees each period
        once it has been ordered for.
    limits : Limits, optional
        The limits on orders, which bind every method. Each period has the whole `budget` and `capacity`, and a simple
        rule that needs more is cut back in proportion. Limits on price have no effect.
    executor : concurrent.futures.Executor, optional
        Workers to share the folds among.
    periods : int, optional
        How many open periods are ordered for at once, from what was known before the first of them. By default it is
        one. A block that makes whole days or weeks starts where they do, at midnight or on Monday.
    gap : int, default=0
        How many further open periods before each block are not yet known. Half-hours that are bought at noon for the
        next day are `periods=48, gap=24`.
    since : str, date or number, optional
        The first period to test, such as `"2024-03-01"`. By default it is the middle of the history.
    own_orders : str, optional
        A column of what was really ordered, which becomes the method `own orders`. No limit binds it, and it promises
        no service. Rows without a value are left out for every method.
    supply : Supply, optional
        The supply, as for `plan`, which is the same for every method. Its tables, its columns and `on_hand` are those
        of each group's first tested row. It adds the method `weeks of cover`, which orders up to the mean recent sales
        of the lead time and two order intervals, or of as long as the goods last.

    Returns
    -------
    Backtest
        An object with two polars frames. Its `rows` has a row for each `method` and tested row of the history:

        - `fold`, `price`, `demand`, `sold_out`, `order`, `profit`: what was ordered, and what it earned. On a sold-out
          row the sales stand in for demand, so a larger order that would have sold counts as waste.
        - `waste`, `shortage`: the units left over, and the units short.
        - `service_promised`, `in_stock`: the method's own chance that its stock would meet demand, and whether it did.
        - `below_cost`: whether a sale was not worth its cost.
        - `periods_ahead`: how many open periods before this one the last known sales were. The summary has the most.
        - `closing_stock`, with a `holding_cost` or `supply`: the units carried into the next period.

        Its `summary` totals those for each method, and adds:

        - `rows`, `sold_out_rows`, `rows_without_order`: how many were tested, sold out, and got no order.
        - `service_achieved`: the share of the rows in which the stock met demand.

    Notes
    -----
    With a `holding_cost`, stock starts from the `on_hand` of a group's first tested row, and passes untouched through a
    row that is left out. The plan looks up to seven periods ahead, and takes them to be average ones at the recent
    price. The simple rules order up to their quantile at `(price - cost) / (price - cost + holding_cost)`. `waste` is
    then the returns, and what is left at the very end.
    Where `periods` or `gap` hide the stock that an order will find, each method projects it from its own forecast.

    With `supply`, `fractile` makes a whole plan in each period, from a model that has followed the sales so far. It
    knows that period's price and drivers, and takes later ones to be usual. `order` is what was placed in a row's
    period, and `profit` is its revenue less the cost of what it sold, held and discarded. The simple rules order up to
    their quantile of demand until the next delivery. Nothing is on its way at first, unless `on_order` says so.

    A simple rule scales its orders up to `min_order_value` if they make half of it, or if it is running out of goods
    that last long enough. Otherwise it puts them off.
    If the least allowed orders of a period exceed a budget or a capacity, the error names that period. If they would
    fit but for leftover stock, they are placed with a warning.

    Examples
    --------
    >>> import fractile as fr
    >>> history = fr.markets.MARKETS["normal"].sample(400)
    >>> result = fr.backtest(fr.DemandModel(demand="demand", price="price"), history, fr.markets.COSTS)
    >>> result.summary["method"].to_list()
    ['fractile', 'least squares', 'sample quantile', 'recent sales']
    """
    if not isinstance(model, DemandModel):
        raise ValueError("backtest fits the model again, so it needs a DemandModel.")
    timing, spec = Timing(folds, periods, gap, since), spec_of(model)
    check_costs(costs)
    limits = _without_price_limits(check_limits(limits))
    if not isinstance(own_orders, str | None):
        raise ValueError(f"own_orders must be the name of a column, not {own_orders!r}.")
    table = clean_table(history, spec, "history", [*texts_of(costs, limits, supply), *filter(None, [own_orders])])
    whole, frame, groups = build_history(table, spec), table.frame, first_alike(_group_keys(table.frame, spec))
    schedule, values = OrderSchedule.of(frame, whole, groups, timing), RowValues(frame, spec.price)
    fold_index, given_orders = schedule.fold_index, _given_orders(values, own_orders)
    usable, sold_out, is_planned, is_below_cost = np.zeros((4, len(frame)), dtype=bool)
    usable[whole.source_rows], sold_out[whole.source_rows] = True, whole.sold_out
    has_stopped, carries_over = (
        _has_stopped_selling(whole, frame) & usable,
        costs.holding_cost is not None and not supply,
    )
    in_time = np.lexsort((schedule.periods, fold_index, groups))
    periods_left = _later_rows(in_time[usable[in_time]], groups)[0] if carries_over else None
    row_facts = RowFacts(schedule, usable, sold_out, periods_left, supply is not None)
    tasks = [(table, spec, costs, limits, row_facts, fold + 1) for fold in range(fold_index.max())]
    methods = run_tasks("Backtesting", fit_fold, tasks, executor)
    for fold, fitted in enumerate(methods, start=1):
        is_planned[fold_index == fold] = fitted.policy.plannable
        is_below_cost[fold_index == fold] = fitted.critical_level == 0

    has_stopped &= is_planned
    tested = usable & is_planned & ~has_stopped
    left_out = dict(whole.left_out)
    if untested := int(np.sum(usable & (fold_index > 0) & ~is_planned)):
        left_out["no earlier history or no valid costs and limits"] = untested
    if has_stopped.any():
        left_out["a group that had stopped selling"] = int(has_stopped.sum())
    if (lacks_order := tested & np.isnan(given_orders)).any():
        left_out[f'no order in "{own_orders}"'], tested = int(lacks_order.sum()), tested & ~lacks_order
    if left_out:
        warnings.warn(f"Rows left out: {describe_left_out(left_out)}.", stacklevel=2)
    for remark in whole.remarks:
        warnings.warn(remark, stacklevel=2)
    if periods is None and len(schedule.cycles) > 1:
        warnings.warn(_about_whole_days(schedule), stacklevel=2)
    if not tested.any():
        needs = "valid costs and limits" + ", an order of your own" * (own_orders is not None)
        raise ValueError(f"No row could be tested: none has {needs}, and an earlier row of a group that sells.")
    successor, turn = np.full(len(frame), -1), np.zeros_like(fold_index)
    if carries_over or supply:
        successor, turn = _later_rows(in_time[tested[in_time]], groups)[1], _turns(groups, schedule.periods)
    price, demand = (frame[name].to_numpy() for name in (spec.price, spec.demand))
    names, row_costs = [METHODS[0], *baselines_for(schedule.cycles)], RowCosts.of(costs, values)
    given = given_orders if own_orders else None
    if supply:
        model_at_end, rows = methods[-1].model, in_time[tested[in_time]]
        assert model_at_end is not None
        future = FittedFuture.of(model_at_end, upcoming_rows(model_at_end, CleanTable(frame[rows])))
        layout = TestedSupply.of(supply, limits, future, rows, groups, schedule.periods)
        tested &= layout.step <= layout.last_step[layout.group]
    rows = np.flatnonzero(tested)
    turns = [rows[step] for step in in_chunks(fold_index[rows] * (turn.max() + 1) + turn[rows], 1)]
    if supply:
        test = SupplyTest(table, costs, row_costs, limits, supply, layout, schedule, methods, turns, price, demand)
        names, outcomes = [*names, WEEKS_OF_COVER], test.outcomes(given, executor)
    else:
        rules = [None, *range(len(names) - 1)]
        orderers: list[Orderer] = [FittedOrderer(rule, methods, schedule, successor, executor) for rule in rules]
        orderers += [] if given is None else [GivenOrderer(given)]
        start = StockState(np.maximum(values.of(limits.on_hand, 0), 0)[:, None])
        outcomes = (
            _outcomes(orderer, start, turns, successor, row_costs, price[:, None], demand[:, None])
            for orderer in orderers
        )
    by_method, keys = [], pick(frame, [*spec.by, *filter(None, [spec.time])])
    for name, own in zip(names + [OWN_ORDERS] * (given is not None), outcomes, strict=True):
        columns = {"fold": fold_index, "price": price, "demand": demand, "sold_out": sold_out} | own
        columns |= {"below_cost": is_below_cost, "periods_ahead": schedule.periods_ahead}
        columns = {
            key: one[rows].ravel() for key, one in columns.items() if key != "closing_stock" or carries_over or supply
        }
        by_method.append(
            beside(keys[rows] if keys.width else keys, pl.DataFrame({"method": name} | columns, nan_to_null=True))
        )
    tested_rows = pl.concat(by_method)
    result = Backtest(_summary(tested_rows), tested_rows)
    for remark in below_cost_remarks(result):
        warnings.warn(remark, stacklevel=2)
    return result


def _given_orders(values: RowValues, name: str | None) -> Floats:
    """Return the user's own order for each row, with NaN where there is none. Without a `name`, return zeros."""
    orders = values.of(name or 0)
    for row in np.flatnonzero((orders < 0) | np.isinf(orders))[:1].tolist():
        raise ValueError(
            f'own_orders: "{name}" is {orders[row]:g} in row {row + 1}. Correct it, or leave the cell empty.'
        )
    return orders


def _about_whole_days(schedule: OrderSchedule) -> str:
    """Return the warning for periods shorter than a day that were ordered for one by one."""
    days = np.unique(schedule.clock) // schedule.cycles[0]
    usual = np.bincount(np.unique(days, return_counts=True)[1]).argmax()
    return (
        "Each period was ordered for by itself, from the sales just before it. If you order a whole day ahead, that "
        f"flatters every method: give periods={usual} (--periods {usual}), and gap (--gap) for the periods between "
        "the order and the day. periods=1 turns this warning off."
    )


def _outcomes(
    orderer: Orderer,
    start: StockState,
    turns: list[Ints],
    successor: Ints,
    costs: RowCosts,
    price: Floats,
    demand: Floats,
) -> dict[str, Any]:
    """Return the columns of one method's rows, where orders arrive at once."""
    moved = simulate(orderer.orders_for, start, demand, turns, successor)
    stock = moved.opening.on_hand + moved.order
    return {
        "order": moved.order,
        "profit": _profit(costs, price, demand, moved),
        "waste": moved.waste,
        "shortage": moved.shortage,
        "service_promised": orderer.promised(stock[:, 0]),
        "in_stock": demand <= stock,
        "closing_stock": np.minimum(moved.closing.on_hand + moved.waste, stock),
    }


def _profit(costs: RowCosts, price: Floats, demand: Floats, moved: StockMovement) -> Floats:
    """Return each period's cash profit. Opening stock was paid for earlier; what is carried on earns no salvage."""
    opening, closing = moved.opening.on_hand, moved.closing.on_hand
    profit = costs.profit(price, opening + moved.order, demand, moved.shortage) + costs.cost * opening
    return profit - costs.salvage * closing - costs.holding_cost * (closing + moved.waste)


def _later_rows(in_time: Ints, groups: Ints) -> tuple[Ints, Ints]:
    """Return, by row, how many of `in_time` (rows sorted by group and time) follow in its group, and the next or -1."""
    counts, successor = np.zeros_like(groups), np.full(len(groups), -1)
    counts[in_time] = np.searchsorted(groups[in_time], groups[in_time], side="right") - 1 - np.arange(len(in_time))
    successor[in_time] = np.where(counts[in_time] > 0, np.roll(in_time, -1), -1)
    return counts, successor


def _turns(groups: Ints, periods: Ints) -> Ints:
    """Return each row's step in the simulation: its period's rank, with a group's rows in one period taken in turn."""
    turn = pl.struct("period", repeat=pl.int_range(pl.len()).over("group", "period")).rank("dense").cast(pl.Int64)
    return pl.DataFrame({"group": groups, "period": periods}).select(turn).to_series().to_numpy()


def _has_stopped_selling(whole: History, frame: pl.DataFrame) -> Mask:
    """Tell for each row whether it sold nothing, and its group never sold or had stopped by then.

    A plan orders nothing for such a row and nothing is missed, so it would only flatter every method's service.
    """
    digest, data, has_stopped = whole.digest, whole.data, np.zeros(len(frame), dtype=bool)
    is_sale = (data.y != 0) | whole.sold_out
    has_stopped[whole.source_rows] = data.per_row(data.total(is_sale) == 0)
    if whole.spec.time and digest.timeline:
        periods = digest.timeline.periods(frame[whole.spec.time].gather(whole.source_rows)).to_numpy()
        group_index = data.per_row(np.arange(len(data.sizes)))
        has_stopped[whole.source_rows] |= in_long_silence(group_index, periods, is_sale, digest.timeline)
    return has_stopped


def _without_price_limits(limits: Limits) -> Limits:
    """Drop the limits on price, with a warning if any was given."""
    if any(getattr(limits, name) is not None for name in ON_PRICE):
        warnings.warn("A backtest keeps the prices that were charged, so limits on price have no effect.", stacklevel=3)
    limit_by = None if limits.budget is None and limits.capacity is None else limits.limit_by
    return replace(limits, keep_price=False, limit_by=limit_by, **dict.fromkeys(ON_PRICE))


def _group_keys(frame: pl.DataFrame, spec: Spec) -> pl.DataFrame:
    return pl.DataFrame({"all": np.zeros(len(frame))} | {f"key{k}": frame[key] for k, key in enumerate(spec.by)})


def _summary(rows: pl.DataFrame) -> pl.DataFrame:
    """Total the tested rows for each method."""
    return rows.group_by("method", maintain_order=True).agg(
        pl.len().cast(pl.Int64).alias("rows"),
        pl.col("profit", "waste", "shortage").sum(),
        pl.col("service_promised").mean(),
        pl.col("in_stock").mean().alias("service_achieved"),
        pl.col("sold_out").sum().cast(pl.Int64).alias("sold_out_rows"),
        (pl.col("order") == 0).sum().cast(pl.Int64).alias("rows_without_order"),
        pl.col("periods_ahead").max(),
    )
