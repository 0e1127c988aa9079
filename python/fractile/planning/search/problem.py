"""A valuation together with what may be chosen, which is all that a search is given."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np

from fractile._records import concatenate, map_arrays, take
from fractile._tasks import run_tasks
from fractile._types import Floats, Ints
from fractile.planning.problem.orders import AllowedOrders
from fractile.planning.problem.price_links import PriceLinks
from fractile.planning.problem.price_policy import PricePolicy
from fractile.planning.problem.prices import AllowedPrices
from fractile.planning.value.valuation import Outcomes, Valuation

Record = TypeVar("Record")
# Rows are searched this many at a time: enough to keep NumPy busy, while their quantiles take some tens of megabytes.
_CHUNK_ROWS = 2_000


@dataclass(frozen=True)
class Problem:
    """One decision for each row. Prices in and values out have the shape (row, k)."""

    valuation: Valuation
    prices: AllowedPrices
    orders: AllowedOrders
    pricing: PricePolicy
    charge: Floats
    """Shape (row, 1): what an ordered unit takes of shared limits, at their shadow prices."""
    links: PriceLinks | None = None
    """None unless some prices must be chosen together with others."""

    def __len__(self) -> int:
        return len(self.charge)

    def take(self, rows: Ints) -> Self:
        limits = (take(record, rows) for record in (self.prices, self.orders, self.pricing))
        links = self.links and take(self.links, rows)
        return type(self)(self.valuation.take(rows), *limits, self.charge[rows], links)  # type: ignore[call-arg, arg-type]

    @property
    def linked(self) -> Ints:
        """Return a label that is shared by the rows whose prices depend on each other."""
        return self.links.linked if self.links else self.pricing.price_group

    def given(self, prices: Floats) -> Self:
        """Return the problem in which each row's rivals charge their entries of `prices`."""
        return replace(self, valuation=self.valuation.given(prices))

    def at_prices(self, prices: Floats) -> Self:
        """Return the problem of the orders alone, once all the prices are settled."""
        pricing = self.pricing.settled_at(prices)
        return replace(self.given(prices), prices=AllowedPrices.only(prices), pricing=pricing, links=None)

    def with_valuation(self, **changes: Any) -> Self:
        """Replace these fields of the valuation, such as its forecast or its stock."""
        return replace(self, valuation=replace(self.valuation, **changes))

    def charged(self, charge: Floats) -> Self:
        """Set each row's charge per unit ordered: the shadow cost of shared limits, which sways but is not paid."""
        return replace(self, charge=charge[:, None])

    def in_money(self) -> Self:
        """Return the problem without the artificial penalty for missing `min_service` in later periods."""
        return replace(self, valuation=self.valuation.in_money())

    def unconstrained(self) -> Self:
        """Return the problem with no limits on orders, no charge, no risk aversion and no stock. Price limits stay."""
        valuation, orders = self.valuation.without_stock(), self.orders.without_limits()
        return replace(self, valuation=valuation, orders=orders, charge=0 * self.charge)

    def service_orders(self, prices: Floats) -> Floats:
        """Return the least order that meets `min_service` at each price, by the forecast before any averaging."""
        if not self.orders.min_service.any():
            return np.zeros_like(prices)
        return self.valuation.service_orders(prices, self.orders)

    def least_orders(self, prices: Floats) -> Floats:
        """Return the least allowed order at each price, which `min_service` raises as far as `max_order` lets it."""
        return self.orders.at_least_moq(np.clip(self.service_orders(prices), self.orders.least, self.orders.most))

    def best_orders(self, prices: Floats) -> Outcomes:
        """Return the outcome of the best allowed order at each price. Under a `moq`, nothing is a candidate apart."""
        least, orders = self.least_orders(prices), self.orders
        best = self.valuation.best_orders(prices, self.charge, replace(orders, least=np.maximum(least, orders.moq)))
        if not orders.moq.any():
            return best
        nothing = self.valuation.best_orders(prices, self.charge, orders.fixed_at(0 * orders.moq))
        is_nothing = (orders.moq > 0) & (least == 0) & (nothing.value >= best.value)
        return map_arrays(lambda one, other: np.where(is_nothing, one, other), nothing, best)

    def values(self, prices: Floats) -> Floats:
        """Return the value of each price with its best order, or minus infinity if no order meets `min_service`."""
        values, most = self.best_orders(prices).value, self.orders.most
        return np.where(self.service_orders(prices) <= most, values, -np.inf) if np.isfinite(most).any() else values


def in_chunks(labels: Ints, size: int | None = None) -> list[Ints]:
    """Return chunks of about `size` row indices, in label order, with no label split. Size 1 gives a chunk a label."""
    rows = np.argsort(labels, kind="stable")
    starts = np.unique(np.searchsorted(labels[rows], labels[rows[:: size or _CHUNK_ROWS]]))
    return np.split(rows, starts[1:])


def by_chunks(
    function: Callable[..., Record], labels: Ints, executor: Executor | None, problem: Problem, *others: Any
) -> Record:
    """Call `function(problem, *others)` on row chunks that keep equal `labels` together; join results in row order."""
    chunks = in_chunks(labels)
    tasks = [
        (problem.take(rows), *(one[rows] if isinstance(one, np.ndarray) else take(one, rows) for one in others))
        for rows in chunks
    ]
    return take(concatenate(run_tasks("Planning", function, tasks, executor)), np.argsort(np.concatenate(chunks)))
