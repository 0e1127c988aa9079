"""The orders of a plan that are to be placed now, as a list for each supplier."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from fractile.planning.output.sums import order_costs
from fractile.planning.search.inputs import SolvedPlan
from fractile.tables.frames import beside, pick
from fractile.tables.labels import as_labels

_NO_SUPPLIER = "No supplier"
# Sums of money are rounded to this many decimals, which only removes the error of binary fractions.
_DECIMALS = 8


@dataclass(frozen=True)
class OrderList:
    """A row for each order above zero, in order of supplier."""

    lines: pl.DataFrame
    suppliers: list[str]
    """Each line's supplier as one name, which is empty if the plan has no suppliers."""

    @classmethod
    def of(
        cls,
        solution: SolvedPlan,
        plan: pl.DataFrame,
        suppliers: list[pl.Series],
        names: list[pl.Series],
        times: pl.Series | None,
    ) -> Self:
        """List the decided orders of `plan`. `suppliers`, `names` and `times` are columns for the plan's rows."""
        inputs, units = solution.inputs, solution.decisions.order
        pack_size = inputs.usual_orders.pack_size[:, 0]
        in_packs = np.divide(units, pack_size, out=np.full(len(units), np.nan), where=pack_size > 0)
        figures = pl.DataFrame(
            {
                "packs": in_packs.round(_DECIMALS),
                "pack_size": np.where(pack_size > 0, pack_size, np.nan),
                "units": units,
                "unit_cost": inputs.problem.valuation.costs.cost[:, 0].round(_DECIMALS),
                "cost": order_costs(solution).round(_DECIMALS),
            }
        ).fill_nan(None)
        if (arrives := plan.get_column("arrives", default=times)) is not None:
            figures = figures.with_columns(arrives.alias("arrives"))
        labels = pl.DataFrame({one.name: one for one in (*suppliers, *names)})
        rows = np.flatnonzero(inputs.is_decision & (units > 0))
        parts = [as_labels(one).gather(rows).to_list() for one in suppliers]
        own = [" ".join(filter(None, cells)) or _NO_SUPPLIER for cells in zip(*parts, strict=True)] or [""] * len(rows)
        order = sorted(range(len(rows)), key=own.__getitem__)
        figures = figures[rows[order]]
        whole = [one.cast(pl.Int64) for one in pick(figures, ["packs", "pack_size", "units"]) if (one % 1 == 0).all()]
        labels = labels[rows[order]] if labels.width else labels
        return cls(beside(labels, figures.with_columns(whole)), [own[k] for k in order])

    def by_supplier(self) -> dict[str, pl.DataFrame]:
        """Return each supplier's lines, by name."""
        starts = [k for k, name in enumerate(self.suppliers) if k == 0 or name != self.suppliers[k - 1]]
        ends = [*starts[1:], len(self.lines)]
        return {self.suppliers[start]: self.lines[start:end] for start, end in zip(starts, ends, strict=False)}
