"""Why a row of a plan may not be trusted: stable codes for scripts, and the same in plain words.

To add a flag, give it a note here and a row in docs/reference.md. Then raise it in `decision_flags`,
or in `demand/predict/doubts.py` if it does not depend on the decision.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile._types import Floats, Ints, Mask
from fractile.planning.prices.choice import PriceChoice
from fractile.planning.prices.text import price_text
from fractile.planning.prices.trials import Trials
from fractile.planning.solution import Solution
from fractile.planning.unusual import far_from_recent

NOTES = {
    "receipt_lines": "The history is receipt lines, so this is one customer's order. Total them with --per day.",
    "not_in_list": "A list that was joined to the sales has no row for this group.",
    "no_history": "This group has no usable history, so it has no plan. Pooling would give it one.",
    "invalid_costs": "No plan: a cost is missing, or salvage is not below cost, or emergency cost is not above it.",
    "invalid_limits": "No plan: no price or no order meets this row's limits.",
    "other_period_invalid": "No plan: its stock is tied to another period of its group, which has none.",
    "service_not_met": "min_service is not met, since max_order allows too little.",
    "new_group": "This group has no history, so it is planned as an average of its pool.",
    "too_few_rows": "Too few rows or sales to learn from: only a limit moves the price, and the order is rough.",
    "price_never_changed": "The price never changed, so this group's own history says nothing of other prices.",
    "demand_outlier": "One row holds most of this group's demand, or is a huge return, and sways the plan. Check it.",
    "no_shelf_price": "The price differs from line to line, as for goods sold by weight. Trust no new price.",
    "isolated_price": "A past price is far from all the others. It is left out of the range, but may sway the fit.",
    "demand_rises_with_price": "Demand rose with price, so price probably followed demand. Trust no new price.",
    "price_not_shared": "same_price is not met: a price in its family is kept, and the others cannot match it.",
    "not_converged": "The fit did not converge.",
    "cost_above_price": "The cost is at or above the price, and no higher one is both allowed and well founded.",
    "far_from_recent_trend": "The order is far from recent sales, mainly because demand has just moved.",
    "far_from_recent_day": "The order is far from recent sales, mainly for this period's calendar or drivers.",
    "far_from_recent_price": "The order is far from recent sales, mainly because those were at other prices.",
    "far_from_recent_costs": "The order is far from recent sales, mainly for what waste and running out cost.",
    "far_from_recent_limits": "The order is far from recent sales, mainly because of its pack size or limits.",
    "inactive": "This group has stopped selling, so nothing is ordered. If it is to be sold again, order by hand.",
    "price_effect_unclear": "The effect of price is too weak to tell from noise.",
    "price_varied_little": "The price has varied too little to learn its effect from.",
    "price_outside_history": "The price is outside those that this group has seen.",
    "driver_outside_history": "A driver is far outside what this group has seen.",
    "unseen_category": "A category is new to this group, and is taken as average.",
    "missing_driver": "A driver is missing, and is taken as average.",
    "missing_lag": "An earlier period that a lag needs is missing, and is taken as average.",
    "often_sold_out": "Stock-outs hide demand at this service level, so the order may be too low.",
    "level_beyond_history": "The history is too short to show demand at this service level; the order may be too low.",
    "price_at_limit": "The best price is at a limit; one beyond it might earn more.",
    "order_at_limit": "The order is at its smallest or largest allowed size.",
    "resamples_failed": "Some resamples failed, and the intervals leave them out.",
}
"""The gravest come first."""
KEPT = "The price is kept, since a gain from changing it is not as sure as min_confidence asks."
BARELY_MOVED = "The price moves only as far as its limits need, since more is not as sure as min_confidence asks."
"""Either starts a note that has no flag, since such a row is not in doubt."""
_CURRENT_IS_ISOLATED = "The current price is as far out. Check it, since the gain and max_change start from it."

Details = dict[str, dict[int, str]]
"""By flag and row, what the note goes on to say."""

# A price may leave the range that was seen by this share, as rounding to a price point would, without a flag.
_PRICE_MARGIN = 0.05
# Levels that differ by less than this differ by rounding.
_LEVEL_ROUNDING = 1e-9
# A later period's service is a mean over the stocks that it may find, and remote ones may take this much from it.
_SERVICE_ERROR = 1e-4
_SALVAGE_PAYS = "Here the last period's salvage, less the holding until then, is not below this period's cost."
_NO_SIZE = "Its size is missing or negative."


@dataclass(frozen=True)
class Flags:
    raised: dict[str, Mask]
    details: Details
    remarks: dict[int, str]
    """By row, what ends its note."""


def decision_flags(solution: Solution) -> Flags:
    """All of a plan's flags, the model's included. A row without a plan has NaN, which fails every comparison."""
    inputs, decisions, problem = solution.inputs, solution.decisions, solution.one_by_one
    upcoming, costs, prices, orders = inputs.upcoming, problem.costs, problem.prices, problem.orders
    below_seen = decisions.price < (1 - _PRICE_MARGIN) * upcoming.lowest_price_seen
    above_seen = decisions.price > (1 + _PRICE_MARGIN) * upcoming.highest_price_seen
    held_down = decisions.unlimited_order > orders.most[:, 0]
    held_up = (decisions.unlimited_order < orders.least[:, 0]) & (orders.least[:, 0] > 0)
    rows_above_level = (1 - decisions.critical_level) * upcoming.tail_rows
    is_held = ~np.isnan(decisions.choice.forgone_price)
    # A best price that is not trusted is never charged, but running to a limit is part of the case against it.
    best = np.where(
        is_held & inputs.stance.is_distrusted,
        decisions.choice.forgone_price,
        np.where(is_held, np.nan, decisions.price),
    )
    # Stock on hand may rightly be sold below its cost.
    is_markdown = (orders.on_hand[:, 0] > 0) & ~is_held
    trials = Trials.of(upcoming, decisions.choice.standing, inputs.rules, costs.cost[:, 0])
    flags = upcoming.flags | {
        "no_shelf_price": upcoming.flag("no_shelf_price") & ~inputs.rules.is_kept,
        "price_varied_little": np.isin(np.arange(len(is_held)), trials.rows) & ~upcoming.flag("price_never_changed"),
        "invalid_costs": upcoming.has_forecast & ~inputs.has_valid_costs,
        "invalid_limits": upcoming.has_forecast & ~inputs.has_valid_limits,
        "other_period_invalid": inputs.is_sound & ~inputs.plannable,
        "service_not_met": decisions.in_stock_probability < orders.min_service[:, 0] - _SERVICE_ERROR,
        "price_not_shared": inputs.rules.is_parted,
        "cost_above_price": inputs.plannable
        & (costs.cost[:, 0] >= np.where(is_markdown, prices.high, decisions.price)),
        "price_outside_history": below_seen | above_seen,
        "often_sold_out": decisions.critical_level > upcoming.visible_level + _LEVEL_ROUNDING,
        "level_beyond_history": rows_above_level < 1,
        "price_at_limit": prices.has_choice & ((best == prices.low) | (best == prices.high)),
        "order_at_limit": held_down | held_up,
    }
    flags |= far_from_recent(solution)
    # Nothing else matters to an order of nothing, unless the history itself is misread.
    flags = {code: rows if code == "receipt_lines" else rows & ~upcoming.has_stopped for code, rows in flags.items()}
    is_far_out = ~inputs.stance.is_ordinary & ~np.isnan(upcoming.current_price) & upcoming.flag("isolated_price")
    without_size = np.flatnonzero(~inputs.shared.has_size).tolist() if inputs.shared else []
    salvage_pays = np.flatnonzero(inputs.problem.costs.valid & ~inputs.has_valid_costs).tolist()
    details = {
        "invalid_costs": dict.fromkeys(salvage_pays, _SALVAGE_PAYS),
        "invalid_limits": inputs.rules.conflicts | dict.fromkeys(without_size, _NO_SIZE),
        "isolated_price": dict.fromkeys(np.flatnonzero(is_far_out).tolist(), _CURRENT_IS_ISOLATED),
        **dict.fromkeys(["price_never_changed", "price_varied_little"], trials.advice()),
    }
    remarks = _forgone(decisions.choice, upcoming.current_price, np.flatnonzero(is_held))
    return Flags(flags | {"inactive": upcoming.has_stopped}, details, remarks)


def _forgone(choice: PriceChoice, current: Floats, rows: Ints) -> dict[int, str]:
    remarks = {}
    for row in rows[~np.isnan(current[rows])].tolist():
        remarks[row] = KEPT if choice.price[row] == current[row] else BARELY_MOVED
        # The chance is rounded down, so that it never reads as enough.
        best, percent = price_text(choice.forgone_price[row]), np.floor(100 * choice.forgone_probability[row])
        if not np.isnan(percent) and best != price_text(choice.price[row]):
            remarks[row] += f" The best would be {best}, with a chance of {percent:.0f}%."
    return remarks


def flag_columns(flags: Flags) -> pl.DataFrame:
    """The columns `flags` and `note`, with the gravest first."""
    codes = np.array(sorted(flags.raised, key=list(NOTES).index))
    raised = np.column_stack([flags.raised[code] for code in codes])
    patterns, rows = np.unique(raised, axis=0, return_inverse=True)
    lists, rows = [codes[pattern].tolist() for pattern in patterns], rows.ravel()  # NumPy 2.0.0 gives a second axis.
    table = {
        "flags": [" ".join(own) for own in lists],
        "note": [" ".join(map(NOTES.__getitem__, own)) for own in lists],
    }
    frame = pl.DataFrame(table, schema=dict.fromkeys(table, pl.String))[rows]
    detailed = sorted({row for by_row in (*flags.details.values(), flags.remarks) for row in by_row})
    notes = [_note(lists[rows[row]], row, flags) for row in detailed]
    return frame.with_columns(frame["note"].scatter(detailed, notes)) if detailed else frame


def _note(codes: list[str], row: int, flags: Flags) -> str:
    parts = [part for code in codes for part in (NOTES[code], flags.details.get(code, {}).get(row))]
    return " ".join(filter(None, [*parts, flags.remarks.get(row)]))


def own_words(plan: pl.DataFrame) -> pl.Series:
    """What each row's note says beyond its flags' standing words."""
    return plan["note"].str.replace_many(list(NOTES.values()), [""]).str.replace_all(" +", " ").str.strip_chars()


def needs_attention(plan: pl.DataFrame) -> pl.Series:
    """A row that is only held by a limit does not: under `max_change`, most are."""
    return plan["flags"].str.replace_many(["price_at_limit", "order_at_limit"], [""]).str.strip_chars() != ""


def gravest_first(plan: pl.DataFrame) -> Ints:
    """The order of a plan's rows by their gravest flag, and then as they stand."""
    ranks = {code: rank for rank, code in enumerate(NOTES)}
    return np.argsort([ranks.get(flags.partition(" ")[0], len(ranks)) for flags in plan["flags"]], kind="stable")


def count_flags(plan: pl.DataFrame) -> list[tuple[str, int]]:
    """How many rows have each flag, with the gravest first."""
    patterns = [(set(codes.split()), count) for codes, count in plan["flags"].value_counts().iter_rows()]
    counts = [(code, sum(count for codes, count in patterns if code in codes)) for code in NOTES]
    return [(code, count) for code, count in counts if count]
