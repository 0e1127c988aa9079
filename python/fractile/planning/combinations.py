"""Options that cannot be given together, each pair with its reason. All others can."""

from collections.abc import Collection

from fractile.planning.costs import Costs
from fractile.planning.limits import SHARED, Limits
from fractile.planning.risk import Risk

BACKTEST, INTERVALS = "a backtest", "bootstrap intervals"
_GROUPS_APART = "stock is carried for each group by itself"
_ROWS_APART = "each resample plans its rows one by one"
_REFUSED = {
    ("holding_cost", "worst_share"): "risk is judged one period at a time",
    **{("holding_cost", name): _GROUPS_APART for name in (*SHARED, "same_price")},
    **{(name, INTERVALS): _ROWS_APART for name in (*SHARED, "holding_cost")},
    ("worst_share", INTERVALS): "they are for expected profit",
    **{(name, BACKTEST): "its simple rules have no way to share a limit" for name in SHARED},
}


def options_given(costs: Costs, limits: Limits, risk: Risk | None = None) -> list[str]:
    """Of those that exclude some other."""
    options = {"holding_cost": costs.holding_cost, "worst_share": risk}
    options |= {name: getattr(limits, name) for name in (*SHARED, "same_price")}
    return [name for name, value in options.items() if value is not None]


def check_together(given: Collection[str]) -> None:
    for (first, second), reason in _REFUSED.items():
        if first in given and second in given:
            raise ValueError(f"{first} cannot be combined with {second}: {reason}. Leave one of them out.")
