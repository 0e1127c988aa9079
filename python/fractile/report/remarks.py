"""What shared limits, risk and carry-over did to a plan, in sentences for the terminal and the page."""

import numpy as np

from fractile.planning.problem.limits import SHARED
from fractile.planning.problem.shared_limits import SharedLimits
from fractile.planning.search.inputs import SolvedPlan
from fractile.planning.search.shared.steps import SHADOW_COLUMNS
from fractile.report.cells import formatted_like
from fractile.report.safety import SafetyCosts


def about_options(solution: SolvedPlan) -> list[str]:
    """Return sentences on how carry-over, a shared budget or capacity, and linked prices affected a plan."""
    limits, remarks = solution.shared or solution.inputs.shared, []
    if solution.inputs.chains and not solution.inputs.is_decision.all():
        remarks.append("Leftovers carry over. Act on each group's first period: the later rows are expectations.")
        if limits or solution.problem.valuation.risk:
            remarks[0] += " A budget, a capacity or risk binds the first period alone."
    if limits:
        remarks += [*(_about_limit(solution, limits, kind) for kind in limits.given), *_about_gains(solution)]
    return remarks + _about_links(solution)


def _about_links(solution: SolvedPlan) -> list[str]:
    """Return sentences on prices that were chosen together, and on how their mean moves under `max_average_rise`."""
    links, remarks = solution.inputs.problem.links, []
    if links and (links.has_rivals & ~solution.inputs.problem.pricing.is_distrusted).any():
        remarks.append("Rivals are priced together. A row's gain is its own part, and its chance is the whole set's.")
    if links and (is_capped := links.sales > 0).any():
        prices = solution.decisions.price, solution.inputs.upcoming.current_price
        new, old = (links.sales[is_capped] @ np.where(np.isnan(one), prices[1], one)[is_capped] for one in prices)
        remarks.append(
            f"The mean price changes by {np.round(new / old - 1, 3) + 0.0:+.1%}. "
            "Under max_average_rise, some prices may fall so that others can rise."
        )
    return remarks


def _about_limit(solution: SolvedPlan, limits: SharedLimits, kind: int) -> str:
    """Return sentences on how much of a shared limit the plan uses, and the profit that one more unit would add.

    `kind` is the limit's index in `SHARED`, which selects the budget or the capacity.
    """
    name, is_set, rows = SHARED[kind], np.isfinite(limits.limits[:, kind]), np.flatnonzero(solution.inputs.plannable)
    if not is_set.any():
        return f"The {name} is empty in every row, so it limits nothing."
    used = (limits.take(rows).used_by(solution.decisions.order[rows]) + limits.taken)[is_set, kind].sum()
    used_text, limit_text = formatted_like([used, limits.limits[is_set, kind].sum()], "expected")
    decisions = np.flatnonzero(solution.inputs.is_decision)
    groups, firsts = np.unique(limits.limit_group[decisions], return_index=True)
    shadow_prices = solution.columns[SHADOW_COLUMNS[kind]][decisions[firsts]][is_set[groups]]
    periods = np.unique(np.column_stack([limits.limit_group, solution.inputs.upcoming.period_index])[decisions], axis=0)
    words = f"The plan takes {used_text} of the {name} of {limit_text}"
    if len(shadow_prices) > 1:
        words = (
            f"The {name} is set {len(shadow_prices):,} times, to {limit_text} in all, and the plan takes {used_text}"
        )
    words += ", over all its periods together. " if len(periods) > len(firsts) else ". "
    if not shadow_prices.any():
        return words + "More would add nothing."
    if len(shadow_prices) == 1:
        return words + f"One more unit would add about {shadow_prices[0]:.3g} to the profit."
    binding = f"{np.count_nonzero(shadow_prices):,} of {len(shadow_prices):,}"
    return words + f"It binds in {binding} cases, where one more unit would add up to {shadow_prices.max():.3g}."


def _about_gains(solution: SolvedPlan) -> list[str]:
    """Return at most one remark on a plan under a shared budget or capacity.

    It gives the largest optimality gap in profit, if there is one, and says that the gains from new prices are net of
    the limits' shadow prices, if any gain was charged them.
    """
    gap, is_charged = float(np.nan_to_num(solution.columns["profit_gap"]).max()), solution.decisions.charge > 0
    sentences = (
        [f"No plan of the rows that share a limit could add more than {formatted_like([gap], 'gap')[0]}."]
        if gap
        else []
    )
    if np.nan_to_num(solution.decisions.choice.expected_gain[is_charged]).any():
        sentences.append("The gains of new prices are net of the shadow prices.")
    return [" ".join(sentences)] if sentences else []


def about_safety(safety: SafetyCosts) -> str:
    """Return a sentence that compares a risk-averse plan with the one that maximises expected profit alone.

    It gives the expected profit that is lost, and the rise in the mean profit of the worst outcomes.
    """
    expected, worst = safety.totals
    cost, gain = formatted_like([expected[0] - expected[safety.planned], worst[safety.planned] - worst[0]], "expected")
    return (
        f"Against a plan for expected profit alone, this one gives up {cost} of that, and adds {gain} to the mean "
        f"profit of the worst {100 * safety.worst_share:g}% of outcomes."
    )
