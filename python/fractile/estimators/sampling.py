"""How a fit's rows were drawn, from the options of `summary` and `covariance`."""

import warnings
from collections.abc import Mapping, Set
from dataclasses import dataclass
from typing import Any

import numpy as np

from fractile._checks import check_choice, check_count
from fractile._numbers import library_of
from fractile._types import Floats, Ints
from fractile.estimators.collecting import materialise_column
from fractile.estimators.labels import codes_of
from fractile.estimators.row_order import RowIndex
from fractile.inference.dependence import MOST_LAG_SHARE, Clusters, Dependence, Independent, Lags
from fractile.inference.sample import Sample
from fractile.solvers.partitions import is_dask_array
from fractile.solvers.problem import Data

# Whole-number weights are clearly counts of repeated rows if some are one and their mean is below this. Survey weights
# are larger.
_MOST_MEAN_COUNT = 4
# The `stacklevel` that points a warning at the caller of `summary` or `covariance`.
_CALLER_STACKLEVEL = 5


@dataclass(frozen=True)
class Sampling:
    """The checked options of `summary` and `covariance` that say how the rows were sampled."""

    cluster: Any
    hac_lags: int | str | None
    weight_kind: str | None

    def __post_init__(self) -> None:
        if self.cluster is not None and self.hac_lags is not None:
            raise ValueError("Give cluster or hac_lags, not both. Clusters already allow for time within each of them.")
        if self.weight_kind is not None:
            check_choice(self.weight_kind, "weight_kind", ("sampling", "frequency"))
        if isinstance(self.hac_lags, str) and self.hac_lags != "auto":
            raise ValueError(f'hac_lags must be "auto" or a whole number of at least 0, not {self.hac_lags!r}.')
        if self.hac_lags is not None and not isinstance(self.hac_lags, str):
            check_count(self.hac_lags, "hac_lags", least=0)

    def require_independent_rows(self) -> None:
        """Raise if `cluster` or `hac_lags` is set, since only a sample of a Dask array's rows is fetched."""
        for name, value in {"cluster": self.cluster, "hac_lags": self.hac_lags}.items():
            if value is not None:
                raise ValueError(f"{name} needs the rows in memory. Call compute() on the Dask array, and fit again.")

    def sample(self, data: Data) -> Sample:
        """Return the rows that have weight, marked as having frequency weights or sampling weights."""
        return Sample.of(data, are_counts=data.weights is None or self._are_frequency_weights(data.weights))

    def _are_frequency_weights(self, weights: Floats) -> bool:
        """Return whether the weights count repeated rows, from `weight_kind` or else from being whole numbers.

        Raise if `weight_kind="frequency"` cannot hold, and warn if the guess is doubtful.
        """
        if self.weight_kind == "sampling":
            return False
        is_whole = weights == np.round(weights)
        if self.weight_kind == "frequency":
            if not is_whole.all():
                raise ValueError(
                    f'weight_kind="frequency" needs whole numbers, but a weight is {weights[~is_whole][0]:g}. '
                    'For a survey\'s weights, give weight_kind="sampling".'
                )
            if self.hac_lags is not None and weights.max() > 1:
                raise ValueError('With hac_lags each row is one period, so weight_kind cannot be "frequency".')
            return True
        if not is_whole.all() or self.hac_lags is not None:
            return False
        counts = weights[weights > 0]
        if counts.min() > 1 or counts.mean() >= _MOST_MEAN_COUNT:
            message = (
                f"The weights are whole numbers, and are taken to count repeated rows: {counts.sum():,.0f} from "
                f'{len(counts):,}. If they do, give weight_kind="frequency". If they are a survey\'s weights or sizes, '
                'these standard errors are too small: give weight_kind="sampling".'
            )
            warnings.warn(message, UserWarning, stacklevel=_CALLER_STACKLEVEL)
        return True

    def dependence(self, data: Data, row_index: RowIndex | None) -> Dependence | None:
        """Return the dependence among the rows that have weight, or None if the lags are yet to be chosen.

        `row_index` is the pandas index of the fit, against which the order of `cluster` is checked.
        """
        has_weight = slice(None) if data.weights is None else data.weights > 0
        if self.cluster is not None:
            clusters = Clusters.of(_cluster_codes(self.cluster, len(data.y), row_index)[has_weight])
            if clusters.count < 2:
                raise ValueError("cluster has only one label, and standard errors need many clusters.")
            return clusters
        if isinstance(self.hac_lags, str):
            return None
        if self.hac_lags and self.hac_lags >= (rows := len(data.y[has_weight])):
            raise ValueError(
                f"hac_lags is {self.hac_lags:,}, but there are only {rows:,} rows. "
                f'Give "auto", or at most about {int(MOST_LAG_SHARE * rows):,}.'
            )
        return Lags(int(self.hac_lags)) if self.hac_lags else Independent()


def _cluster_codes(cluster: Any, rows: int, row_index: RowIndex | None) -> Ints:
    """Check that `cluster` has a label for each of the fit's rows, and return an integer code for each."""
    cluster = np.asarray(cluster) if is_dask_array(cluster) else materialise_column(cluster, "cluster")
    if isinstance(cluster, str | bytes | Mapping | Set) or not hasattr(cluster, "__len__"):
        raise ValueError(f'cluster takes a label for each row, such as frame["store"], not {cluster!r:.60}.')
    if row_index is not None:
        row_index.check_order(cluster, "cluster", stacklevel=_CALLER_STACKLEVEL)
    if not library_of(cluster) and not isinstance(cluster, np.ndarray):
        # NumPy would make text of a missing number among text, and a table of tuples.
        cluster = np.fromiter(cluster, object)
    if len(cluster.shape) == 2 and cluster.shape[1] == 1:
        cluster = np.ravel(cluster)
    if len(cluster.shape) != 1:
        raise ValueError(f"cluster takes one label for each row, but its shape is {cluster.shape}. Use one column.")
    if len(cluster) != rows:
        raise ValueError(f"cluster has {len(cluster):,} labels, but the fit had {rows:,} rows.")
    codes = codes_of(cluster, "cluster")
    if codes.min() < 0:
        raise ValueError(f"cluster has a missing label in row {np.argmin(codes)} (counting from 0). Fill it in.")
    return codes
