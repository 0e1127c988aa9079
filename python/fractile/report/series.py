"""The numbers behind the charts of a plan."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from fractile._types import Floats, Ints
from fractile.demand.history import typed
from fractile.demand.model import DemandModel
from fractile.demand.protocol import Demand
from fractile.files.columns import as_frame
from fractile.planning.costs import Costs
from fractile.planning.limits import Limits
from fractile.planning.plan import Task

_POINTS = 25
_BANDS = {"q05": 0.05, "q25": 0.25, "q75": 0.75, "q95": 0.95}

Series = dict[str, Floats]
"""Named arrays for one row of a plan; a chart's traces refer to them by name."""

AXES = {
    "price": ["prices", "past_price", "price", "price_interval"],
    "demand": ["mean", *_BANDS, "past_demand", "stock", "stock_interval"],
    "profit": ["profits", "profit", "profit_interval"],
}


@dataclass(frozen=True)
class PlanView:
    """A plan with what it was made from. Without a history the charts show no past sales."""

    model: Demand
    costs: Costs
    upcoming: Any
    limits: Limits | None
    history: Any
    table: pl.DataFrame

    @cached_property
    def _task(self) -> Task:
        return Task.of(self.model, self.costs, self.upcoming, self.limits)

    @cached_property
    def _past(self) -> tuple[Floats, Ints, Ints]:
        """Past prices and demand in order of group, and each planned row's start and end among them."""
        if self.history is None or not isinstance(self.model, DemandModel):
            return np.empty((0, 2)), *np.zeros((2, len(self.table)), dtype=np.int64)  # type: ignore[return-value]
        fit = self.model._fitted
        history = typed(as_frame(self.history, "history"), fit.spec)
        history = history.filter(pl.col(fit.spec.price) > 0).drop_nulls(fit.spec.demand)
        groups, planned = fit.groups(history), fit.groups(self._task.situation.rows)
        order = np.argsort(groups, kind="stable")
        starts, ends = (np.searchsorted(groups[order], planned, side=side) for side in ("left", "right"))
        return (
            history.select(fit.spec.price, fit.spec.demand).to_numpy()[order],
            starts,
            np.where(planned < 0, starts, ends),
        )

    def _results(self, name: str, rows: Ints) -> tuple[Floats, Floats]:
        """A result's values, and its intervals, which are empty if the plan has none."""
        ends = [
            self.table[end].to_numpy()[rows] for end in (f"{name}_low", f"{name}_high") if end in self.table.columns
        ]
        return self.table[name].to_numpy()[rows, None], np.array(ends).reshape(-1, len(rows)).T

    def series(self, rows: Ints, most_past: int) -> list[Series]:
        """For rows that have a plan. A longer history is thinned evenly to `most_past` points."""
        situation, problem = self._task.situation, self._task.problem.take(rows)
        limits, held = problem.limits, situation.hold_price[rows]
        # Where the price is held, the bands are drawn just wide enough to be seen.
        low = np.where(held, 0.99 * limits.low, np.fmin(limits.low, situation.lowest_price[rows]))
        high = np.where(held, 1.01 * limits.high, np.fmax(limits.high, situation.highest_price[rows]))
        prices = np.linspace(low, high, _POINTS, axis=1)
        outlook = problem.curves.at(prices)
        columns = {"prices": prices, "mean": outlook.mean, "profits": problem.best_order(prices).profit}
        columns |= {name: outlook.tails(np.full(prices.shape, level))[0] for name, level in _BANDS.items()}
        columns["price"], columns["price_interval"] = self._results("price", rows)
        columns["profit"], columns["profit_interval"] = self._results("expected_profit", rows)
        columns["stock"], columns["stock_interval"] = (part + limits.on_hand for part in self._results("order", rows))
        columns["profits"][held] = np.nan
        past, starts, ends = self._past
        out = []
        for k, row in enumerate(rows):
            points = past[starts[row] : ends[row] : -(-(ends[row] - starts[row]) // most_past) or 1]
            own = {
                name: values[k] if np.isfinite(values[k, :1]).all() else values[k, :0]
                for name, values in columns.items()
            }
            out.append(own | {"past_price": points[:, 0], "past_demand": points[:, 1]})
        return out
