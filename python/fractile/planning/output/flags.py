"""Which rows of a plan may not be trusted, and why. A flag is raised only if it bears on its row's decision."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile._types import Floats, Ints, Mask
from fractile.planning.output.notes import ABOUT_PRICE_ONLY, BARELY_MOVED, KEPT, NOTES
from fractile.planning.output.price_tests import PriceTests
from fractile.planning.output.price_text import price_text
from fractile.planning.output.unusual import far_from_recent, is_overstocked
from fractile.planning.problem.costs import RowCosts
from fractile.planning.problem.numerics import ROUNDING
from fractile.planning.search.decisions import Decisions
from fractile.planning.search.inputs import SolvedPlan
from fractile.planning.search.minimums import Settlement
from fractile.planning.search.price_choice import PriceChoice

_CURRENT_IS_ISOLATED = "The current price is as far out. Check it, since the gain and max_change start from it."

Details = dict[str, dict[int, str]]
"""By flag and row, what the note goes on to say."""

# A price may leave the range that was seen by this share, as rounding to a price point would, without a flag.
_PRICE_MARGIN = 0.05
# A later period's service is a mean over the stocks that it may find, and remote ones may take this much from it.
_SERVICE_ERROR = 1e-4
_SALVAGE_PAYS = "Here the last period's salvage, less the holding until then, is not below this period's cost."
_BOUNDED_TO_COST = "Here the default bound on a rise stands in the way, and max_change or max_price would lift it."
_WHY_NO_ORDER = ("closed", "season_over", "season_may_return")
_STOCK_IS_FREE = "Here the holding_cost is missing: without it or a shelf life, stock is free."
_LIFE_TOO_SHORT = "Here the goods expire before the next delivery, so no order can meet it."
_SETTLEMENTS = {
    "topped_up": Settlement.TOPPED_UP,
    "put_off": Settlement.PUT_OFF,
    "below_supplier_minimum": Settlement.NOT_MET,
}
_NO_SIZE = "Its size is missing or negative."


@dataclass(frozen=True)
class Flags:
    """The rows that have each flag, and what their notes say beyond the flag's standing words."""

    raised: dict[str, Mask]
    details: Details
    remarks: dict[int, str]
    """By row, what ends its note."""


def decision_flags(solution: SolvedPlan) -> Flags:
    """Return the rows that have each of a plan's warning flags, the model's included, and the details for notes."""
    inputs, decisions, problem = solution.inputs, solution.decisions, solution.inputs.problem
    upcoming, costs, prices, orders = inputs.upcoming, problem.valuation.costs, problem.prices, problem.orders
    below_seen = decisions.price < (1 - _PRICE_MARGIN) * upcoming.lowest_price_seen
    above_seen = decisions.price > (1 + _PRICE_MARGIN) * upcoming.highest_price_seen
    can_order = inputs.simulated.can_order if inputs.simulated else inputs.plannable
    held_down = (decisions.unlimited_order > orders.most[:, 0]) & can_order
    held_up = (decisions.unlimited_order < orders.least[:, 0]) & (orders.least[:, 0] > 0)
    moq, is_settled = orders.moq[:, 0], decisions.settlement > 0
    below_moq = (decisions.unlimited_order > orders.pack_size[:, 0] / 2) & (decisions.unlimited_order < moq)
    below_moq &= inputs.is_decision & ~is_settled & (decisions.order <= moq)
    service = decisions.in_stock_probability
    if inputs.simulated:
        service = np.where(inputs.is_decision, solution.columns["service_after_arrival"], np.nan)
    is_in_basket = (decisions.order > 0) | (decisions.wanted_order > 0)
    rows_above_level = (1 - decisions.critical_level) * upcoming.tail_rows
    is_held = ~np.isnan(decisions.choice.forgone_price)
    stays_for_noise = problem.pricing.is_noise & (problem.pricing.min_confidence > 0)
    # Stock on hand may rightly be sold below its cost.
    is_markdown = (decisions.opening_stock > 0) & ~is_held
    price_tests = PriceTests.of(upcoming, decisions.choice.elasticity, inputs.rules, costs.cost[:, 0])
    flags = upcoming.flags | {
        "price_limits_conflict": inputs.rules.has_conflict & inputs.plannable,
        "negative_stock": inputs.has_negative_stock,
        "overstock": is_overstocked(solution),
        "price_varied_little": np.isin(np.arange(len(is_held)), price_tests.rows)
        & ~upcoming.flag("price_never_changed"),
        "invalid_costs": upcoming.has_forecast & ~inputs.has_valid_costs,
        "invalid_limits": upcoming.has_forecast & ~inputs.has_valid_limits,
        "other_period_invalid": inputs.is_sound & ~inputs.plannable,
        "service_not_met": service < orders.min_service[:, 0] - _SERVICE_ERROR,
        "average_rise_exceeded": inputs.plannable
        & (problem.links.spare(decisions.price) < 0 if problem.links else False),
        "price_not_shared": inputs.rules.is_not_shared,
        "cost_above_price": inputs.plannable
        & (costs.cost[:, 0] >= np.where(is_markdown, prices.high, decisions.price)),
        "price_outside_history": below_seen | above_seen,
        "often_sold_out": decisions.critical_level > upcoming.visible_level + ROUNDING,
        "level_beyond_history": rows_above_level < 1,
        "price_at_limit": prices.has_choice & prices.is_at_an_end(decisions.price) & ~is_held & ~stays_for_noise,
        "order_at_limit": held_down | held_up | below_moq,
        **{code: is_in_basket & (decisions.settlement == kind) for code, kind in _SETTLEMENTS.items()},
    }
    # A returning product has no recent sales to be far from.
    flags |= {code: rows & ~upcoming.flag("season_returning") for code, rows in far_from_recent(solution).items()}
    chooses_price = inputs.plannable & ~inputs.rules.is_kept
    flags |= {code: flags[code] & chooses_price for code in ABOUT_PRICE_ONLY if code in flags}
    # Nothing else matters to an order of nothing, unless the history itself is misread.
    flags = {
        code: rows if code in ("receipt_lines", *_WHY_NO_ORDER) else rows & ~upcoming.has_stopped
        for code, rows in flags.items()
    }
    is_far_out = (
        ~problem.pricing.is_within_history & ~np.isnan(upcoming.current_price) & upcoming.flag("isolated_price")
    )
    without_size = np.flatnonzero(~inputs.shared.has_size).tolist() if inputs.shared else []
    salvage_pays = np.flatnonzero(costs.valid & ~inputs.has_valid_costs).tolist()
    is_bounded_to_cost = (prices.high <= costs.cost[:, 0]) & (inputs.rules.unbounded.high > costs.cost[:, 0])
    expires_early = decisions.order < orders.most[:, 0] if inputs.simulated else False
    details = {
        "invalid_costs": _invalid_cost_sentences(costs)
        | dict.fromkeys(salvage_pays, _STOCK_IS_FREE if inputs.outlook else _SALVAGE_PAYS),
        "price_limits_conflict": inputs.rules.conflicts,
        "service_not_met": dict.fromkeys(
            np.flatnonzero(flags["service_not_met"] & expires_early).tolist(), _LIFE_TOO_SHORT
        ),
        "order_at_limit": {
            row: f"Without its moq it would be {decisions.unlimited_order[row]:,.3g}."
            for row in np.flatnonzero(below_moq).tolist()
        },
        **dict.fromkeys(["topped_up", "put_off"], _without_minimum(decisions)),
        "cost_above_price": dict.fromkeys(np.flatnonzero(is_bounded_to_cost).tolist(), _BOUNDED_TO_COST),
        "invalid_limits": inputs.rules.conflicts | dict.fromkeys(without_size, _NO_SIZE),
        "isolated_price": dict.fromkeys(np.flatnonzero(is_far_out).tolist(), _CURRENT_IS_ISOLATED),
        **dict.fromkeys(["price_never_changed", "price_varied_little"], price_tests.advice()),
    }
    is_slight = np.abs(decisions.choice.forgone_price / decisions.price - 1) < problem.pricing.smallest_move
    is_slight &= np.isnan(decisions.choice.forgone_probability)
    remarks = _forgone_price_remarks(decisions.choice, upcoming.current_price, np.flatnonzero(is_held & ~is_slight))
    for row, reason in upcoming.reasons().items():
        remarks[row] = f"{reason} {remarks.get(row, '')}".strip()
    is_explained = np.any([upcoming.flag(code) for code in _WHY_NO_ORDER], axis=0)
    return Flags(flags | {"inactive": upcoming.has_stopped & ~is_explained}, details, remarks)


def _without_minimum(decisions: Decisions) -> dict[int, str]:
    """Return a sentence for each row whose order was changed by its supplier's minimum."""
    wanted = decisions.wanted_order
    rows = np.flatnonzero((decisions.settlement > 0) & ~np.isclose(decisions.order, wanted, rtol=1e-3))
    return {row: f"This row would otherwise order {wanted[row]:,.6g}." for row in rows.tolist()}


def _invalid_cost_sentences(costs: RowCosts) -> dict[int, str]:
    """Return a sentence that lists the costs of each row whose costs are not valid."""
    named = {"cost": costs.cost, "salvage": costs.salvage}
    named["goodwill" if costs.loses_sale else "emergency cost"] = costs.shortage_cost
    named |= {"holding cost": costs.holding_cost} if costs.holding_cost.any() else {}
    sentences = {}
    for row in np.flatnonzero(~costs.valid).tolist():
        values = [f"{name} {'missing' if np.isnan(own[row, 0]) else f'{own[row, 0]:g}'}" for name, own in named.items()]
        sentences[row] = f"This row has {', '.join(values)}."
    return sentences


def _forgone_price_remarks(choice: PriceChoice, current: Floats, rows: Ints) -> dict[int, str]:
    """Return by row a remark that a better price was too unsure, skipping `rows` whose `current` price is NaN.

    The remark names that price and its chance of a gain, if the chance is known and the price differs as printed.
    """
    remarks = {}
    for row in rows[~np.isnan(current[rows])].tolist():
        remarks[row] = KEPT if choice.price[row] == current[row] else BARELY_MOVED
        # The chance is rounded down, so that it never reads as enough.
        best, percent = price_text(choice.forgone_price[row]), np.floor(100 * choice.forgone_probability[row])
        if not np.isnan(percent) and best != price_text(choice.price[row]):
            remarks[row] += f" The best would be {best}, with a chance of {percent:.0f}%."
    return remarks


def flag_columns(flags: Flags) -> pl.DataFrame:
    """Return a plan's text columns: `flags`, each row's codes with the gravest first, and `note`, their meaning."""
    codes = np.array(sorted(flags.raised, key=list(NOTES).index))
    raised = np.column_stack([flags.raised[code] for code in codes])
    _, firsts, rows = np.unique(raised @ (1 << np.arange(len(codes))), return_index=True, return_inverse=True)
    lists = [codes[pattern].tolist() for pattern in raised[firsts]]
    table = {
        "flags": [" ".join(own) for own in lists],
        "note": [" ".join(map(NOTES.__getitem__, own)) for own in lists],
    }
    frame = pl.DataFrame(table, schema=dict.fromkeys(table, pl.String))[rows]
    detailed = sorted({row for by_row in (*flags.details.values(), flags.remarks) for row in by_row})
    notes = [_note(lists[rows[row]], row, flags) for row in detailed]
    return frame.with_columns(frame["note"].scatter(detailed, notes)) if detailed else frame


def _note(codes: list[str], row: int, flags: Flags) -> str:
    """Join the notes of one row's flags, their details and its remark."""
    parts = [part for code in codes for part in (NOTES[code], flags.details.get(code, {}).get(row))]
    return " ".join(filter(None, [*parts, flags.remarks.get(row)]))
