"""Fits for groups without a history: one for each pool, after those of the fitted groups."""

from dataclasses import replace
from typing import Any

import numpy as np

from fractile._records import map_arrays
from fractile._types import Ints
from fractile.demand.fit.curves import CURVES
from fractile.demand.fit.fixed import FixedFit
from fractile.demand.fit.parameters import Coverage, Evidence
from fractile.demand.fit.pools import Pools

# A pool of one has no prior. Its newcomers' variance is then its own over this.
_LEAST_BORROWED = 0.01


class Newcomers:
    """A newcomer is the average of those of its pool's groups that have its commonest curve."""

    def __init__(self, curve_index: Ints, pools: Pools) -> None:
        counts = pools.sums(1.0 * (curve_index[:, None] == np.arange(len(CURVES))))
        commonest = len(CURVES) - 1 - counts[:, ::-1].argmax(axis=1)  # The later curve wins a tie.
        self.weights, self.first_groups = (curve_index == commonest) / counts.max(axis=1), pools.first_groups

    def appended(self, values: Any) -> Any:
        """Return `values`, which have a row for each group, followed by each pool's average for its new groups."""
        averages = np.add.reduceat((values.T * self.weights).T, self.first_groups)
        # Flags go by the majority. Indices are the same in all the groups that count.
        return np.concatenate([values, averages if values.dtype.kind == "f" else averages.round().astype(values.dtype)])

    def evidence(self, evidence: Evidence) -> Evidence:
        """Append the new groups' evidence. Their variance is the prior's: a group's own over the share it borrowed."""
        own = evidence.price_covariance
        assert own is not None
        priors = self.appended(own / np.clip(evidence.borrowed, _LEAST_BORROWED, 1)[:, None, None])[len(own) :]
        return replace(map_arrays(self.appended, evidence), price_covariance=np.concatenate([own, priors]))

    def coverage(self, coverage: Coverage) -> Coverage:
        """Append each pool's coverage for its new groups: the widest ranges of its groups, and averages otherwise."""
        lowest, highest, prices = coverage.lowest_terms, coverage.highest_terms, coverage.price_range
        pools_prices = [end.reduceat(prices[:, k], self.first_groups) for k, end in enumerate((np.minimum, np.maximum))]
        return replace(
            map_arrays(self.appended, coverage),
            lowest_terms=np.concatenate([lowest, np.minimum.reduceat(lowest, self.first_groups)]),
            highest_terms=np.concatenate([highest, np.maximum.reduceat(highest, self.first_groups)]),
            ordinary_prices=np.concatenate([prices, np.column_stack(pools_prices)]),
        )


def with_newcomers(parameters: FixedFit, pools: Pools) -> FixedFit:
    """Append to the parameters one fit for each pool's new groups."""
    newcomers = Newcomers(parameters.curve_index, pools)
    return replace(
        parameters,
        mean_and_spread=map_arrays(newcomers.appended, parameters.mean_and_spread),
        evidence=newcomers.evidence(parameters.evidence),
        tails=map_arrays(newcomers.appended, parameters.tails),
        coverage=newcomers.coverage(parameters.coverage),
    )
