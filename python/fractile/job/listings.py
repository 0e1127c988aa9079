"""What a job makes of its plan besides the table: the order list, sums by any keys, and the page."""

import warnings
from argparse import Namespace

import numpy as np
import polars as pl

from fractile._checks import plain_name
from fractile.demand.model import past_sales
from fractile.job.objects import USUAL_SUPPLIER
from fractile.job.planning import PlanRun
from fractile.planning.output.order_list import OrderList
from fractile.planning.output.sums import Trade, totals_by
from fractile.planning.problem.shared_limits import NoRoom
from fractile.report.changes import Changes
from fractile.report.trade import trade_table


def order_list(run: PlanRun, options: Namespace) -> OrderList:
    """Return the orders to place, by the columns of --supplier, or else by a column "supplier" if there is one."""
    spec, frame = run.model.spec, run.rows.frame
    suppliers = run.columns(options.supplier or [name for name in frame.columns if plain_name(name) == USUAL_SUPPLIER])
    names = [one for one in (*run.columns(spec.by), *run.columns(options.show or [])) if one.name != spec.time]
    names = [one for one in names if plain_name(one.name) not in (plain_name(other.name) for other in suppliers)]
    times = frame[spec.time] if spec.time in frame.columns else None
    return OrderList.of(run.solution, run.table, suppliers, names, times)


def plan_totals(run: PlanRun, options: Namespace) -> pl.DataFrame | None:
    """Return the sums that --totals-by asks for, or None."""
    return totals_by(run.solution, run.table, run.columns(options.totals_by)) if options.totals_by else None


def _trade_at_current_prices(run: PlanRun) -> Trade | None:
    """Return the expected trade if no price changed, each row with its best order. None if the limits allow no plan."""
    current, open_orders = run.rows.current_price, np.full(len(run.table), np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The plan has given its own.
        try:
            prices = np.where(np.isnan(current), run.solution.decisions.price, current)
            return Trade.of(run.valuer.value(run.rows, prices, open_orders)[0])
        except NoRoom:
            return None


def write_plan_report(run: PlanRun, path: str, changes: Changes, totals: pl.DataFrame | None) -> None:
    """Write the plan's page, with the sums of --totals-by if there are any."""
    # The charts' library is slow to load.
    from fractile.report.page import PageExtras, periods_to_show, write_plan_page
    from fractile.report.series import PlanView

    frame = run.rows.frame
    past = past_sales(run.model, run.history, frame, periods_to_show(len(frame))) if run.history else None
    trade = trade_table(_trade_at_current_prices(run) if changes.rises + changes.cuts else None, Trade.of(run.solution))
    extras = PageExtras(run.remarks, run.sales.account if run.sales else [], run.shown, trade, totals)
    write_plan_page(path, PlanView(run.solution, run.table, past, run.safety), changes, run.model, extras)
