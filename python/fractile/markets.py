"""The six simulated markets of Harsha, Natarajan and Subramanian, whose best decisions are known exactly.

Each is a `fractile.Demand`, so it can be planned with, and it scores any plan made from its samples.

Attributes
----------
MARKETS : mapping of str to Market
    The markets by name: "normal", "gamma", "lognormal", "student", "mixture" and "g2".
COSTS : LostSales
    Their costs: a unit costs 1, a leftover fetches 0.5, and a lost sale costs 1 of goodwill.
LIMITS : Limits
    Their range of prices, from 1.5 to 4.

Examples
--------
>>> import fractile as fr
>>> market = fr.markets.MARKETS["normal"]
>>> model = fr.DemandModel(demand="demand", price="price").fit(market.sample(500, seed=0))
>>> plan = fr.plan(model, fr.markets.COSTS, limits=fr.markets.LIMITS)
>>> bool(market.regret(plan["price"], plan["order"])[0] < 0.01)
True
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType

import numpy as np
import polars as pl
from numpy.typing import ArrayLike
from scipy import special

from fractile._types import Floats
from fractile.planning.plan import plan
from fractile.planning.problem.costs import LostSales
from fractile.planning.problem.limits import Limits

__all__ = ["COSTS", "LIMITS", "MARKETS", "Market"]

_COST, _SALVAGE, _GOODWILL, _LOW, _HIGH = 1.0, 0.5, 1.0, 1.5, 4.0
COSTS = LostSales(cost=_COST, salvage=_SALVAGE, goodwill=_GOODWILL)
LIMITS = Limits(min_price=_LOW, max_price=_HIGH)

_Function = Callable[[Floats], Floats]


@dataclass(frozen=True)
class _Noise:
    """A distribution with mean zero, given by its quantile function and `excess(z) = E max(noise - z, 0)`."""

    quantile: _Function
    excess: _Function


def _normal_excess(z: Floats) -> Floats:
    """Return `E max(X - z, 0)` for a standard normal X."""
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi) - z * special.ndtr(-z)


def _gamma_excess(z: Floats) -> Floats:
    """Return `E max(X - z, 0)`, where X is a gamma variable of shape 2 and scale 1, minus its mean."""
    return np.where(z > -2, (z + 4) * np.exp(-np.maximum(z + 2, 0)), -z)


def _lognormal_excess(z: Floats) -> Floats:
    """Return `E max(X - z, 0)`, where X is a standard lognormal variable minus its mean."""
    strike = z + np.exp(0.5)
    log = np.log(np.maximum(strike, 1e-300))
    return np.exp(0.5) * special.ndtr(1 - log) - strike * special.ndtr(-log)


def _student_excess(z: Floats) -> Floats:
    """Return `E max(X - z, 0)`, where X has Student's t distribution with 3 degrees of freedom."""
    return 3 * np.sqrt(3) / (np.pi * (3 + z * z)) - z * special.stdtr(3, -z)


def _mixture_quantile(level: Floats) -> Floats:
    """Return the quantiles of an equal mixture of N(-2, 1) and N(2, 1), found by bisection."""
    low, high = special.ndtri(level) - 2, special.ndtri(level) + 2
    for _ in range(52):
        middle = (low + high) / 2
        below = special.ndtr(middle - 2) + special.ndtr(middle + 2) < 2 * level
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return low


@dataclass(frozen=True)
class Market:
    """A simulated market whose distribution of demand is known exactly at every price.

    Demand is `centre + lower * min(noise, 0) + upper * max(noise, 0)`, where `centre`, `lower` and `upper` are
    polynomials in the price. Take a market from `MARKETS`.

    Examples
    --------
    >>> import fractile as fr
    >>> fr.plan(fr.markets.MARKETS["gamma"], fr.markets.COSTS, limits=fr.markets.LIMITS)["price"].round(2).to_list()
    [3.28]
    """

    _noise: _Noise
    _polynomials: tuple[list[float], list[float], list[float]] = ([200, -35], [36, -12, 2.1], [36, -12, 2.1])

    def _centre_and_scales(self, prices: Floats) -> list[Floats]:
        """Return the centre of demand and the scales of negative and of positive noise, at each price."""
        return [np.polynomial.polynomial.polyval(prices, polynomial) for polynomial in self._polynomials]

    def _expected_shortage(self, prices: Floats, orders: Floats) -> Floats:
        """Return the expected unmet demand, `E max(demand - order, 0)`, for each price and order."""
        centre, lower, upper = self._centre_and_scales(prices)
        excess, above = self._noise.excess, orders - centre
        below = lower * excess(above / lower) + (upper - lower) * excess(np.zeros(1))
        return np.where(above >= 0, upper * excess(above / upper), below)

    def mean(self, rows: pl.DataFrame | None, prices: Floats) -> Floats:
        """Return the exact mean of demand at each candidate price.

        Parameters
        ----------
        rows : polars.DataFrame or None
            Ignored, since a market has no drivers.
        prices : ndarray of shape (n, k)
            The k candidate prices of each row.

        Returns
        -------
        ndarray of shape (n, k)
            The expected demands.

        Examples
        --------
        >>> import numpy as np
        >>> import fractile as fr
        >>> market = fr.markets.MARKETS["normal"]
        >>> market.mean(None, np.array([[2.0, 3.0]])).round(1).tolist()
        [[130.0, 95.0]]
        """
        centre, lower, upper = self._centre_and_scales(prices)
        return centre + (upper - lower) * self._noise.excess(np.zeros(1))

    def quantile(self, rows: pl.DataFrame | None, prices: Floats, levels: Floats) -> Floats:
        """Return the exact quantile of demand at each candidate price and level.

        Parameters
        ----------
        rows : polars.DataFrame or None
            Ignored, since a market has no drivers.
        prices : ndarray of shape (n, k)
            The k candidate prices of each row.
        levels : ndarray of shape (n, k)
            The probability level for each candidate.

        Returns
        -------
        ndarray of shape (n, k)
            The demands that are not exceeded with those probabilities.

        Examples
        --------
        >>> import numpy as np
        >>> import fractile as fr
        >>> market = fr.markets.MARKETS["normal"]
        >>> market.quantile(None, np.array([[2.0]]), np.array([[0.9]])).round(1).tolist()
        [[156.1]]
        """
        (centre, lower, upper), noise = self._centre_and_scales(prices), self._noise.quantile(levels)
        return centre + np.where(noise < 0, lower, upper) * noise

    def superquantile(self, rows: pl.DataFrame | None, prices: Floats, levels: Floats) -> Floats:
        """Return the exact superquantile (CVaR) of demand at each candidate price and level.

        Parameters
        ----------
        rows : polars.DataFrame or None
            Ignored, since a market has no drivers.
        prices : ndarray of shape (n, k)
            The k candidate prices of each row.
        levels : ndarray of shape (n, k)
            The probability level for each candidate.

        Returns
        -------
        ndarray of shape (n, k)
            The means of the quantiles from each level to 1.

        Examples
        --------
        >>> import numpy as np
        >>> import fractile as fr
        >>> market = fr.markets.MARKETS["normal"]
        >>> market.superquantile(None, np.array([[2.0]]), np.array([[0.9]])).round(1).tolist()
        [[165.8]]
        """
        quantiles = self.quantile(rows, prices, levels)
        return quantiles + self._expected_shortage(prices, quantiles) / (1 - levels)

    def sample(self, rows: int, *, seed: int | list[int] = 0) -> pl.DataFrame:
        """Draw a random history of prices and demands.

        Parameters
        ----------
        rows : int
            The number of observations.
        seed : int or list of int, default 0
            The seed of the random generator.

        Returns
        -------
        polars.DataFrame
            The columns `price`, which is uniform within `LIMITS`, and `demand`.

        Examples
        --------
        >>> import fractile as fr
        >>> fr.markets.MARKETS["normal"].sample(100).shape
        (100, 2)
        """
        generator = np.random.default_rng(seed)
        prices = generator.uniform(_LOW, _HIGH, rows)
        return pl.DataFrame({"price": prices, "demand": self.quantile(None, prices, generator.uniform(1e-16, 1, rows))})

    def expected_profit(self, price: ArrayLike, order: ArrayLike | None = None) -> Floats:
        """Return the exact expected profit of each price and order under `COSTS`.

        Parameters
        ----------
        price : array-like
            The selling prices.
        order : array-like, optional
            The quantities ordered. By default, each is the best order for its price.

        Returns
        -------
        numpy.ndarray
            The expected profits, in the shape that `price` and `order` broadcast to.

        Examples
        --------
        >>> import fractile as fr
        >>> fr.markets.MARKETS["normal"].expected_profit([3.32]).round(1).tolist()
        [178.7]
        """
        prices = np.asarray(price, dtype=float)
        loss = prices - _SALVAGE + _GOODWILL
        best = self.quantile(None, prices, 1 - (_COST - _SALVAGE) / loss)
        orders = best if order is None else np.asarray(order, dtype=float)
        margin = (prices - _SALVAGE) * self.mean(None, prices) - (_COST - _SALVAGE) * orders
        return margin - loss * self._expected_shortage(prices, orders)

    @cached_property
    def _best_profit(self) -> float:
        """The expected profit of the optimal price and order under `COSTS` and `LIMITS`."""
        return float(plan(self, COSTS, limits=LIMITS)["expected_profit"][0])

    def regret(self, price: ArrayLike, order: ArrayLike | None = None) -> Floats:
        """Return the share of the best expected profit that each price and order loses.

        Parameters
        ----------
        price : array-like
            The selling prices.
        order : array-like, optional
            The quantities ordered. By default, each is the best order for its price.

        Returns
        -------
        numpy.ndarray
            One minus the expected profit over the best that is possible within `LIMITS`.

        Examples
        --------
        >>> import fractile as fr
        >>> fr.markets.MARKETS["normal"].regret([3.32, 3.0]).round(2).tolist()
        [0.0, 0.02]
        """
        return 1 - self.expected_profit(price, order) / self._best_profit


_NORMAL = _Noise(special.ndtri, _normal_excess)

MARKETS: Mapping[str, Market] = MappingProxyType(
    {
        "normal": Market(_NORMAL),
        "gamma": Market(_Noise(lambda a: special.gammaincinv(2, a) - 2, _gamma_excess)),
        "lognormal": Market(_Noise(lambda a: np.exp(special.ndtri(a)) - np.exp(0.5), _lognormal_excess)),
        "student": Market(_Noise(lambda a: special.stdtrit(3, a), _student_excess)),
        "mixture": Market(_Noise(_mixture_quantile, lambda z: (_normal_excess(z - 2) + _normal_excess(z + 2)) / 2)),
        "g2": Market(_NORMAL, ([215, -37, -1.1968], [36, -4], [0, 0, 3])),
    }
)
