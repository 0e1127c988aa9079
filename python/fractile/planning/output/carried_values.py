"""What a user must know of a price or a cost that a plan took from a group's latest row."""

import numpy as np

from fractile._checks import plain_name
from fractile.planning.problem.costs import Costs
from fractile.planning.problem.values import texts_in
from fractile.planning.search.inputs import SolvedPlan
from fractile.tables.expressions import mentioned_columns


def about_carried_values(solution: SolvedPlan, costs: Costs) -> list[str]:
    """Return a warning for each often-changing price or cost column whose latest value the plan relies on."""
    upcoming, sentences = solution.inputs.upcoming, []
    in_costs = set(map(plain_name, mentioned_columns(texts_in(costs))))
    in_costs |= {plain_name(upcoming.price_column)} if "price" in in_costs else set()
    is_kept = solution.decisions.price == upcoming.current_price
    for name, is_carried in upcoming.unsteady_columns.items():
        matters = (plain_name(name) in in_costs) | (is_kept & (name == upcoming.price_column))
        if count := np.sum(is_carried & matters & solution.inputs.plannable):
            sentences.append(
                f'"{name}" often changes, and is carried over from the latest row for {count:,} of {len(is_kept):,} '
                "planned rows. If it will differ, as after an offer, give its values in the upcoming rows (--for)."
            )
    return sentences
