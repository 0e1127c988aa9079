"""What a plan's page shows of competition: who takes sales from whom, and what a price earns for its rivals."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import polars as pl

from fractile._types import Floats, Ints
from fractile.demand.model import FittedModel, Markets, cross_effects_of
from fractile.planning.search.joint.table import RowValuer
from fractile.planning.search.problem import Problem

# A chart shows a group with so many of its main rivals. More would leave no room for their names.
_SHOWN_RIVALS = 14


def diversions(model: FittedModel, groups: Ints) -> dict[str, Any] | None:
    """Return the page's data on the rivals of these groups, or None if the model has none.

    `groups` repeats the argument. By group, `names` has its name within its set, and `losses` its main rivals, each
    with the percent of its lost sales that goes there.
    """
    if model.rivals is None:
        return None
    effects = cross_effects_of(model)
    pairs = pl.DataFrame(
        {"group": effects.groups, "rival": effects.rivals, "percent": (100 * effects.diversion).round(1)}
    )
    pairs = pairs.filter(pl.col("percent").rank("ordinal", descending=True).over("group") <= _SHOWN_RIVALS)
    shown = np.union1d(groups, pairs.filter(pl.col("group").is_in(groups.tolist()))["rival"].to_numpy())
    losses: dict[int, dict[int, float]] = {}
    for group, rival, percent in pairs.filter(pl.col("group").is_in(shown.tolist())).rows():
        losses.setdefault(group, {})[rival] = percent
    spec, latest = model.spec, model.digest.latest_rows
    columns = [latest[name].to_list() for name in spec.by if name not in (spec.compete_within or [])]
    names = {group: " ".join(str(column[group]) for column in columns) for group in losses}
    return {"groups": groups.tolist(), "names": names, "losses": losses}


@dataclass(frozen=True)
class RivalsProfit:
    """How the value of each row's rivals follows its price, to first order in their demand."""

    markets: Markets
    slopes: Floats

    @classmethod
    def of(cls, problem: Problem, prices: Floats) -> Self:
        """Value a problem with rivals around its planned prices."""
        table = RowValuer(problem, keeps_service=False).table(prices[:, None], prices)
        assert table.markets is not None
        return cls(table.markets, table.slopes[:, 0])

    def gains(self, rows: Ints, prices: Floats) -> Floats:
        """Return what the rivals of these rows gain if each, by itself, charges its prices of shape (row, k)."""
        distinct, firsts, places = np.unique(rows, return_index=True, return_inverse=True)
        standing, pairs, gains = self.markets.standing, self.markets.pairs, np.zeros_like(prices[firsts])
        moved = self.markets.take(distinct).pulls(prices[firsts]) - standing.pull[distinct, None]
        is_wanted = np.isin(pairs.rivals, distinct)
        affected, mover = pairs.rows[is_wanted], np.searchsorted(distinct, pairs.rivals[is_wanted])
        own, before = self.markets.take(affected), standing.rivals_pull[affected, None]
        after, pulls = before + pairs.weight[is_wanted, None] * moved[mover], standing.pull[affected, None]
        change = own.weights.log_factor(pulls, after) - own.weights.log_factor(pulls, before)
        np.add.at(gains, mover, self.slopes[affected, None] * np.expm1(change))
        return gains[places]
