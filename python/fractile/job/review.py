"""The review of an earlier plan against a job's sales."""

import warnings
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from fractile._types import Mask
from fractile.demand.model import FittedModel, Spec, chart_times, fit_and_warn, spec_of
from fractile.evaluation.review.matching import OldPlan, Outcomes
from fractile.evaluation.review.result import Review
from fractile.evaluation.review.scoring import CostsAndLife, Scores
from fractile.job.inputs import read_list
from fractile.job.messages import tell
from fractile.job.objects import cost_texts, costs_from, season_end_from
from fractile.job.planning import model_and_sales, saved_model
from fractile.job.sales import Sales, read_sales_for
from fractile.tables.clean import CleanTable
from fractile.tables.frames import as_frame, require_columns, respelt, rows_at


def _model_before(sales: Sales, history: CleanTable, spec: Spec, is_earlier: Mask) -> FittedModel:
    """Fit the job's model to the rows before the plan, which gives the forecast that the plan had."""
    if not is_earlier.any():
        raise ValueError("A review needs the sales from before the plan too, to tell a miss from chance.")
    earlier, totals = history.filter(is_earlier), sales.totals
    if totals and totals.is_weighed is not None:
        last = earlier.frame[spec.time or ""].alias("").sort().tail(1)
        totals = replace(totals, last_period=last, is_weighed=totals.is_weighed.filter(is_earlier))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The plan gave these when it was made.
        return fit_and_warn(replace(sales, totals=totals).history(earlier, spec), None)


def review_plan(options: Namespace, old_plan: Any) -> tuple[Review, Sales]:
    """Set a plan, given as a frame or a file's name, against the job's sales. Return the review and those sales."""
    if options.sales is None:
        raise ValueError("Name the sales, or a job file that does, as in: fractile review plan.csv shop.toml")
    saved, costs = saved_model(options), costs_from(options)
    if saved:
        spec, sales = saved.spec, read_sales_for(saved, options)
    else:
        model, sales = model_and_sales(options)
        spec = spec_of(model)
    if spec.time is None:
        raise ValueError("A review needs --time, to find the sales of the planned periods.")
    if isinstance(old_plan, str):
        old_plan = read_list(old_plan, None, date_order=options.date_order, text=[*spec.by, "flags", "note"])
    history = sales.clean(spec, cost_texts(options))
    require_columns(history.frame, spec.named_columns)
    plan = OldPlan.of(as_frame(old_plan, "old_plan"), spec, history.frame.schema[spec.time])
    outcomes = Outcomes.of(plan, history.frame, spec, sales.totals.rules if sales.totals else None)
    shown = [name for name in options.show or [] if name not in plan.keys.columns]
    listed, sold = respelt(plan.table, shown), respelt(history.frame, shown)
    require_columns(pl.DataFrame(schema={**listed.schema, **sold.schema}), shown, " for --show")
    names = [(listed if name in listed.columns else rows_at(sold, outcomes.rows))[name] for name in shown]
    fitted = saved
    if fitted is None and not np.isnan(outcomes.sold).all():
        fitted = _model_before(sales, history, spec, outcomes.is_before_plan)
    if options.on_hand is not None and "opening_stock" not in plan.table.columns:
        message = 'The plan has no column "opening_stock", so it is reviewed as if no stock had been on hand.'
        tell(f"warning: {message}", is_warning=True)
    end = chart_times(season_end_from(options))[0] if options.season_end else np.inf
    scores = Scores.of(plan, outcomes, history.frame, fitted, CostsAndLife(costs, options.shelf_life, end))
    return Review.of(plan, outcomes, scores, names), sales
