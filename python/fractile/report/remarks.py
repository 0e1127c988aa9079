"""What shared limits, risk and carry-over did to a plan, in sentences for the terminal and the page."""

import numpy as np

from fractile.planning.limits import SHARED
from fractile.planning.shared.limits import SharedLimits
from fractile.planning.shared.steps import SHADOW_COLUMNS
from fractile.planning.solution import Solution
from fractile.report.cells import formatted_like
from fractile.report.safety import SafetyCosts


def about_options(solution: Solution) -> list[str]:
    if limits := solution.inputs.shared:
        return [*(_about_limit(solution, limits, kind) for kind in limits.given), *_about_gains(solution)]
    if solution.inputs.chains:
        return ["Leftovers carry over. Act on each group's first period: the later rows are expectations."]
    return []


def _about_limit(solution: Solution, limits: SharedLimits, kind: int) -> str:
    name, is_set, rows = SHARED[kind], np.isfinite(limits.limits[:, kind]), np.flatnonzero(solution.inputs.plannable)
    if not is_set.any():
        return f"The {name} is empty in every row, so it limits nothing."
    used = (limits.take(rows).used_by(solution.decisions.order[rows]) + limits.taken)[is_set, kind].sum()
    used_text, limit_text = formatted_like([used, limits.limits[is_set, kind].sum()], "expected")
    firsts = np.unique(limits.circle_index, return_index=True)[1]
    shadow_prices = solution.columns[SHADOW_COLUMNS[kind]][firsts][is_set]
    periods = np.unique(np.column_stack([limits.circle_index, solution.inputs.upcoming.period_index]), axis=0)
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


def _about_gains(solution: Solution) -> list[str]:
    gap, is_charged = solution.columns["profit_gap"].max(), solution.one_by_one.costs.charge[:, 0] > 0
    sentences = (
        [f"No plan of the rows that share a limit could add more than {formatted_like([gap], 'gap')[0]}."]
        if gap
        else []
    )
    if np.nan_to_num(solution.decisions.choice.expected_gain[is_charged]).any():
        sentences.append("The gains of new prices are net of the shadow prices.")
    return [" ".join(sentences)] if sentences else []


def about_safety(safety: SafetyCosts) -> str:
    expected, worst = safety.totals
    cost, gain = formatted_like([expected[0] - expected[safety.planned], worst[safety.planned] - worst[0]], "expected")
    return (
        f"Against a plan for expected profit alone, this one gives up {cost} of that, and adds {gain} to the mean "
        f"profit of the worst {100 * safety.worst_share:g}% of outcomes."
    )
