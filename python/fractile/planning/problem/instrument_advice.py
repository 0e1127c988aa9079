"""The warning that a plan rests on an elasticity which the cost, as an instrument, contradicts."""

from fractile._checks import plain_name
from fractile.demand.model import UpcomingRows
from fractile.planning.problem.costs import Costs
from fractile.tables.expressions import mentioned_columns

# Only a cost is likely to leave demand alone. It is the plan's own, or a column with one of these words in its name.
_COST_WORDS = ("cost", "wholesale")


def about_unused_instruments(upcoming: UpcomingRows, costs: Costs) -> list[str]:
    """Return a warning for the first cost column of the history that would change the elasticity clearly, if any."""
    own = set(map(plain_name, mentioned_columns([costs.cost]))) if isinstance(costs.cost, str) else set()
    return [
        f'Past prices may have followed demand, which would make new prices wrong. The changes that "{name}" caused '
        f"show an elasticity of about {instrumented:.1f}, and all changes together one of {plain:.1f}. Unless it moves "
        f'demand by itself, fit with instruments="{name}" (--instruments).'
        for name, (plain, instrumented) in upcoming.candidate_instruments.items()
        if plain_name(name) in own or any(word in name.lower() for word in _COST_WORDS)
    ][:1]
