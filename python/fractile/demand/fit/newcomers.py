"""Fits for groups without a history: one for each pool, after those of the fitted groups."""

from dataclasses import replace
from typing import Any

import numpy as np

from fractile._records import map_arrays
from fractile.demand.fit.curves import CURVES
from fractile.demand.fit.parameters import Parameters
from fractile.demand.fit.pools import Pools


def with_newcomers(parameters: Parameters, pools: Pools) -> Parameters:
    """A newcomer is the average of those of its pool's groups that have its commonest curve."""
    curve_index = parameters.mean_and_spread.scaling.curve_index
    counts = pools.sums(1.0 * (curve_index[:, None] == np.arange(len(CURVES))))
    commonest = len(CURVES) - 1 - counts[:, ::-1].argmax(axis=1)  # The later curve wins a tie.
    weights = (curve_index == commonest) / counts.max(axis=1)

    def with_averages(values: Any) -> Any:
        averages = np.add.reduceat((values.T * weights).T, pools.first_groups)
        # Flags go by the majority. Indices are the same in all the groups that count.
        return np.concatenate([values, averages if values.dtype.kind == "f" else averages.round().astype(values.dtype)])

    lowest, highest = parameters.coverage.lowest_terms, parameters.coverage.highest_terms
    coverage = replace(
        map_arrays(with_averages, parameters.coverage),
        lowest_terms=np.concatenate([lowest, np.minimum.reduceat(lowest, pools.first_groups)]),
        highest_terms=np.concatenate([highest, np.maximum.reduceat(highest, pools.first_groups)]),
    )
    return replace(
        parameters,
        mean_and_spread=map_arrays(with_averages, parameters.mean_and_spread),
        evidence=map_arrays(with_averages, parameters.evidence),
        tails=map_arrays(with_averages, parameters.tails),
        coverage=coverage,
    )
