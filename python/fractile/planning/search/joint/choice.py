"""Linked prices: the best together under uncertainty, unless their total gain is too unsure to move them."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from fractile._records import put, take
from fractile._types import Floats, Mask
from fractile.planning.problem.price_groups import any_in_price_group, over_price_groups
from fractile.planning.problem.prices import AllowedPrices, either
from fractile.planning.search.gains import WITHIN_PLAN, error_of_totals, with_uncertainty
from fractile.planning.search.joint.gains import LinkedGains, slopes_through_rivals
from fractile.planning.search.joint.prices import best_linked_prices
from fractile.planning.search.price_choice import PriceChoice, choose_prices
from fractile.planning.search.problem import Problem, by_chunks


def choose_all_prices(
    problem: Problem, executor: Executor | None, proposed: Floats | None = None, *, may_hold: bool = True
) -> PriceChoice:
    """Choose every row's price as `choose_prices` does, but those that are linked together, for their total value.

    Unless it `may_hold` them, linked prices move however unsure their total gain is.
    """
    proposed = np.full(len(problem), np.nan) if proposed is None else proposed
    choice, links = PriceChoice.none(len(problem)), problem.links
    is_linked = np.zeros(len(problem), dtype=bool) if links is None else links.has_rivals
    if len(rows := np.flatnonzero(~is_linked)):
        alone = problem.take(rows) if is_linked.any() else problem
        put(choice, rows, by_chunks(choose_prices, alone.pricing.price_group, executor, alone, proposed[rows]))
    # A cap that the rows' own best prices keep changes nothing.
    if links and len(rows := np.flatnonzero(is_linked | links.breaks_a_cap(choice.price))):
        arrays = proposed[rows], np.full(len(rows), may_hold)
        put(choice, rows, by_chunks(_choose_linked, links.linked[rows], executor, problem.take(rows), *arrays))
    return choice


def _choose_linked(problem: Problem, proposed: Floats, may_hold: Mask) -> PriceChoice:
    """Choose the prices of whole linked parts."""
    pricing, choice, uncertain = problem.pricing, PriceChoice.none(len(problem)), None
    if pricing.needs_uncertainty.any():
        uncertain, elasticity = with_uncertainty(problem, slopes_through_rivals(problem))
        put(choice.elasticity, pricing.needs_uncertainty, take(elasticity, pricing.needs_uncertainty))
    searched, best = _search(uncertain if uncertain and pricing.averages_over_uncertainty else problem, proposed)
    choice.price[:] = best
    links, current = searched.links, pricing.current_price
    assert links is not None
    is_sound = pricing.knows_effect & ~pricing.is_distrusted

    least = np.where((pricing.min_confidence > 0) & ~np.isnan(pricing.least_change), pricing.least_change, best)
    # A cap that the least changes break overrules the confidence.
    may_hold = may_hold & (best != least) & ~links.breaks_a_cap(least)
    gains = None
    if uncertain and may_hold.any():
        gains = LinkedGains.of(uncertain, least, best, is_sound | (best == least))
        is_held = may_hold & (gains.probability < over_price_groups(np.maximum, pricing.min_confidence, links.linked))
        choice.price[is_held], choice.forgone_price[is_held] = least[is_held], best[is_held]
        choice.forgone_probability[is_held] = np.where(gains.total > 0, gains.probability, np.nan)[is_held]

    start = np.where(np.isnan(current), choice.price, current)
    has_moved = any_in_price_group(choice.price != start, links.linked)
    if uncertain and has_moved.any():
        is_known = is_sound | (choice.price == start)
        if gains is None or not np.array_equal(
            [start[has_moved], choice.price[has_moved]], [least[has_moved], best[has_moved]]
        ):
            gains = LinkedGains.of(uncertain, start, choice.price, is_known)
        is_known &= has_moved & ~np.isnan(current) & (links.has_rivals | (choice.price != current))
        # The rows' errors are only ever added up again, so each takes the equal part that gives back the total's.
        per_unit = error_of_totals(1.0 * is_known, links.linked, pricing.series_index, WITHIN_PLAN)
        error = gains.error / np.maximum(per_unit, 1)
        found = np.where(is_known, [gains.own, error, gains.probability], np.nan)
        choice.expected_gain[:], choice.gain_error[:], choice.gain_probability[:] = found
    is_unaffected = (choice.price == current) & ~(has_moved & links.has_rivals)
    choice.expected_gain[is_unaffected] = choice.gain_error[is_unaffected] = 0
    return choice


def _search(problem: Problem, proposed: Floats) -> tuple[Problem, Floats]:
    """Return the problem as it was searched, and its best prices. A price at which nothing would be sold stays.

    Nobody can pay such a price, so it can neither send customers to rivals nor make room under a cap.
    """
    pricing = problem.pricing
    while True:
        searched = _within_reach(problem, proposed)
        best = best_linked_prices(searched)
        has_moved = np.isnan(proposed) & (np.abs(best - pricing.least_change) > 0)
        if not has_moved.any():
            return searched, best
        at_best = searched.given(best)
        is_empty = at_best.valuation.sells_nothing(best[:, None], at_best.best_orders(best[:, None]).order)
        if not (stays := has_moved & ~any_in_price_group(~is_empty, pricing.price_group)).any():
            return searched, best
        proposed = np.where(stays, pricing.least_change, proposed)


def _within_reach(problem: Problem, proposed: Floats) -> Problem:
    """Fix the prices that are proposed, or whose effect is not to be trusted, and lift the caps that no prices keep."""
    pricing, links = problem.pricing, problem.links
    assert links is not None
    allowed = either(np.isnan(proposed), problem.prices, AllowedPrices.only(proposed))
    has_sound_row = any_in_price_group(pricing.knows_effect & ~pricing.is_distrusted, pricing.price_group)
    stays = (pricing.min_confidence > 0) & (pricing.is_noise | ~has_sound_row) & ~np.isnan(pricing.least_change)
    guarded = either(stays, AllowedPrices.only(pricing.least_change), allowed)
    is_out_of_reach = links.spare(allowed.low) < 0
    links = replace(links, sales=links.sales * ~is_out_of_reach)
    # A cap is a hard limit, so it may need those prices too. Where it cannot be kept, none moves further from it.
    allowed = either(links.breaks_a_cap(guarded.low), allowed, guarded)
    stays = (
        any_in_price_group(is_out_of_reach, pricing.price_group) & ~np.isnan(pricing.least_change) & allowed.has_choice
    )
    allowed = either(stays, AllowedPrices.only(pricing.least_change), allowed)
    links = replace(links, sales=links.sales * (links.spare(allowed.low) >= 0))
    floors = _least_stocked_prices(problem)
    floors[replace(links, floors=floors).spare(allowed.low) < 0] = 0
    return replace(problem, prices=allowed, links=replace(links, floors=floors))


def _least_stocked_prices(problem: Problem) -> Floats:
    """Return the prices at which the chance of meeting demand would be half that at the current ones.

    A deeper cut is hardly worth stocking, and so costs next to nothing. It must not pay for other rows' rises.
    """
    costs, prices = problem.valuation.costs, problem.pricing.reference_price[:, None]
    overage, level = costs.cost + problem.charge - costs.salvage, costs.critical_level(prices, problem.charge)
    margin = costs.underage_plus_overage(prices) - overage / (1 - level / 2)
    may_run_out = costs.loses_sale & (problem.orders.min_service == 0)
    return np.where(may_run_out, prices - np.maximum(margin, 0), 0)[:, 0]
