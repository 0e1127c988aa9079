"""What some candidate prices are worth to each row, in a form that is quick to add up for any choice among them."""

from dataclasses import dataclass, replace

import numpy as np

from fractile._types import Floats, Ints
from fractile.demand.model import Markets
from fractile.planning.search.problem import Problem, in_chunks

# The response of a value to demand is measured over a rise of this share. Whole units would make a smaller one noisy.
_RISE = 0.05
# Prices are tried this many at a time, which bounds the memory that their quantiles take.
_BLOCK = 64


@dataclass(frozen=True)
class ValueTable:
    """Each row's candidates, of shape (row, k). A value is taken as linear in the factor that rivals put on demand."""

    prices: Floats
    values: Floats
    """With the rivals' prices that `markets` assumes."""
    slopes: Floats
    """What each value would gain per share of more demand."""
    pulls: Floats
    log_factors: Floats
    markets: Markets | None
    """None where no rows compete, and the three fields above are zero."""


class RowValuer:
    """Values a problem's rows for any prices of their rivals, a chunk at a time, and keeps what each has cached."""

    def __init__(self, problem: Problem, *, keeps_service: bool = True) -> None:
        """If it `keeps_service`, a price at which no order meets `min_service` is worth minus infinity."""
        self.keeps_service = keeps_service
        chunks = in_chunks(np.arange(len(problem)))
        self.markets = problem.valuation.markets
        self.parts: list[tuple[Ints, Problem]] = [
            (rows, problem if len(chunks) == 1 else problem.take(rows)) for rows in chunks
        ]

    def table(self, candidates: Floats, assumed: Floats, *, are_close: bool = False) -> ValueTable:
        """Value each row's candidates while its rivals charge the `assumed` prices.

        Candidates that `are_close` all take the first one's slope.
        """
        markets = self.markets and self.markets.given(assumed)
        values = self._values(candidates, markets, 1)
        if markets is None:
            return ValueTable(candidates, values, *np.zeros((3, *values.shape)), None)  # type: ignore[call-arg]
        tried = np.s_[:, : 1 if are_close else None]
        with np.errstate(invalid="ignore"):
            slopes = (self._values(candidates[tried], markets, 1 + _RISE) - values[tried]) / _RISE + 0 * candidates
        pulls = markets.pulls(candidates)
        log_factors = markets.weights.log_factor(pulls, markets.standing.rivals_pull[:, None])
        return ValueTable(candidates, values, np.where(np.isfinite(slopes), slopes, 0), pulls, log_factors, markets)

    def values(self, prices: Floats) -> Floats:
        """Return each row's exact value when all charge these prices."""
        return self._values(prices[:, None], self.markets and self.markets.given(prices), 1)[:, 0]

    def _values(self, prices: Floats, markets: Markets | None, scale: float) -> Floats:
        found = []
        for rows, part in self.parts:
            if markets:
                part = replace(part, valuation=part.valuation.among(markets.take(rows), scale))
            blocks = np.array_split(prices[rows], prices.shape[1] // _BLOCK + 1, axis=1)
            found.append(
                np.hstack(
                    [part.values(block) if self.keeps_service else part.best_orders(block).value for block in blocks]
                )
            )
        return np.concatenate(found)
