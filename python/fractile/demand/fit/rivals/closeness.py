"""The closeness of each pair of rivals, and the steps that improve it.

A pair's closeness is its set's *strength* times several factors, each of which some pairs share. All start at 1, which
is the nested logit, and leave it only as far as the errors of one-step forecasts demand.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fractile._types import Floats, Ints
from fractile.demand.fit.rivals.regression import Regression
from fractile.demand.fit.rivals.sets import Sets
from fractile.demand.fit.rivals.shrinkage import Mixture
from fractile.demand.tolerances import TINY

# A set's strength is about the share of lost sales that stays within it: none at all, or anything up to 1.
_STRENGTHS = Mixture(
    means=np.append(0, np.arange(0.05, 1, 0.1)),
    deviations=np.append(0, np.full(10, 0.05)),
    votes=np.append(0.5, np.full(10, 0.1)),
)
# A factor is exactly 1, or near it, or 0. In a large set, a close pair's is about the number of groups.
_LARGE_FACTORS = 2.0 ** np.arange(1, 10)
_FACTORS = Mixture(
    means=np.array([1, 1, 0, 0.5, *_LARGE_FACTORS]),
    deviations=np.array([0, 0.25, 0, 0.25, *(_LARGE_FACTORS / 3)]),
    votes=np.array([3, 0.5, 0.25, 0.25, *(2 * _LARGE_FACTORS**-3)]),
    # As in Akaike's criterion, each weight counts one.
    chance_gain=4.0 + len(_LARGE_FACTORS),
)
# A factor of exactly zero could never be learnt back from.
_LEAST_FACTOR = 0.01
# At most this share of a group's lost sales goes to its rivals, since some customers always leave.
_MOST_DIVERSION = 0.97


@dataclass
class _Layer:
    """Factors on the closeness. Each pair takes the one or two factors that its `labels` name."""

    labels: list[Ints]
    factors: Floats
    variances: Floats
    spans_sets: bool

    @classmethod
    def of(cls, *keys: Ints, spans_sets: bool = False) -> Self:
        distinct, labels = np.unique(keys, return_inverse=True)
        return cls(list(labels.reshape(len(keys), -1)), np.ones(len(distinct)), np.zeros(len(distinct)), spans_sets)

    def by_pair(self, values: Floats) -> Floats:
        """Return for each pair the values of its factors, of shape (label, pair)."""
        return np.array([values[labels] for labels in self.labels])

    def total(self, by_pair: Floats) -> Floats:
        """Return for each factor the sum over the pairs that take it."""
        return np.sum([np.bincount(labels, by_pair, len(self.factors)) for labels in self.labels], axis=0)


def _layers(sets: Sets, product_index: Ints) -> list[_Layer]:
    """Return the factors of each pair of products in all the sets that have it, of each pair, and of each group."""
    (groups, rivals), count = sets.pairs, len(sets.index)
    products, others = product_index[groups], product_index[rivals]

    def unordered(one: Ints, other: Ints) -> Ints:
        return np.minimum(one, other) * count + np.maximum(one, other)

    own, shared = _Layer.of(unordered(groups, rivals)), _Layer.of(unordered(products, others), spans_sets=True)
    # One product may take more from another than it loses to it, as a better brand does.
    layers = [own, _Layer.of(groups, rivals), _Layer.of(products * count + others, spans_sets=True)]
    return [shared, *layers] if len(shared.factors) < len(own.factors) else layers


class Closeness:
    """The estimate so far, which starts from no competition at all. `sizes` are the groups' typical demands."""

    def __init__(self, sets: Sets, product_index: Ints, sizes: Floats) -> None:
        (groups, rivals), shares = sets.pairs, sets.shares(sizes)
        self.sets, self.layers = sets, _layers(sets, product_index)
        self.set_of_pair, self.even = sets.index[groups], 1.0 * (groups != rivals)
        self.pair_shares, self.pair_weights = (
            shares[groups] + shares[rivals],
            self.even * shares[groups] * shares[rivals],
        )
        self.shape = self.even
        """By pair, the product of its factors. Times its set's entry in `scales`, that is its closeness."""
        self.scales, self.scale_errors = np.zeros((2, len(sets.sizes)))

    def bounded(self, sizes: Floats) -> Floats:
        """Return the closeness by pair, scaled down around any group that would divert more than it loses."""
        closeness, (groups, rivals) = self.scales[self.set_of_pair] * self.shape, self.sets.pairs
        count, shares = len(sizes), self.sets.shares(sizes)
        weights = closeness * shares[rivals]
        own = shares * np.bincount(groups, weights * closeness, count) / (np.bincount(groups, weights, count) + TINY)
        excess = np.maximum(own + np.bincount(rivals, closeness * shares[groups], count) / _MOST_DIVERSION, 1)
        return closeness / np.maximum(excess[groups], excess[rivals])

    @property
    def relative_errors(self) -> Floats:
        """Return by pair the standard error of its factors' product, as a share of it."""
        return np.sqrt(sum(one.by_pair(one.variances / one.factors**2).sum(axis=0) for one in self.layers))

    @property
    def mean_shape(self) -> Floats:
        """Return each set's mean of `shape`, weighted by sales. Times its scale, that is its strength."""
        weights = self.pair_weights
        return np.bincount(self.set_of_pair, weights * self.shape) / np.bincount(self.set_of_pair, weights)

    def improve_strengths(self, regression: Regression) -> None:
        """Move each set's strength to its posterior mean.

        The factors were fitted to these very errors, which would pass for a greater strength. So the errors are
        compared with an even closeness, as with an instrument.
        """
        mean_shape = self.mean_shape
        effects, evenly = regression.effect(self.shape / mean_shape[self.set_of_pair]), regression.effect(self.even)
        information, score = regression.by_set(evenly, evenly), regression.by_set(evenly, regression.residuals)
        variance = np.maximum(regression.score_variance(evenly, score / (information + TINY)), information) + TINY
        across, strengths = np.maximum(regression.by_set(evenly, effects), 0), self.scales * mean_shape
        posterior = _STRENGTHS.posterior(
            strengths, across * score / variance, across**2 / variance, np.ones(len(score))
        )
        self.scales, self.scale_errors = posterior.mean / mean_shape, np.sqrt(posterior.variance) / mean_shape
        regression.take_out(effects, posterior.mean - strengths)

    def improve_factors(self, regression: Regression) -> None:
        """Move each layer's factors in turn towards their posterior means, each given all the others."""
        information, variances = regression.pair_information()
        for layer in self.layers:
            trust = np.minimum(information / (variances + TINY), 1) / (
                regression.design_effect if layer.spans_sets else 1
            )
            self._improve_layer(layer, regression, information, trust)

    def _improve_layer(self, layer: _Layer, regression: Regression, information: Floats, trust: Floats) -> None:
        """Take one step for a layer. Each pair's `information` counts only by its `trust`, from 0 to 1."""
        closeness, factors = self.scales[self.set_of_pair] * self.shape, layer.factors
        # A group's factor spans many pairs, and so needs an instrument as a strength does.
        instrument = closeness if len(layer.labels) == 1 else self.even
        across = layer.total(trust * instrument * closeness * information) / factors
        relevance = across / (layer.total(trust * instrument**2 * information) + TINY)
        score = relevance * layer.total(trust * instrument * regression.pair_scores())
        # A pair's closeness times its two shares is about the diversion between them, which is at most 1.
        diversion = np.zeros(len(factors))
        for labels in layer.labels:
            np.maximum.at(diversion, labels, closeness * self.pair_shares)
        posterior = _FACTORS.posterior(factors, score, relevance * across, np.maximum(factors / (diversion + TINY), 1))

        move = np.maximum(posterior.mean, _LEAST_FACTOR) / factors - 1
        effects = regression.effect(closeness * layer.by_pair(move).sum(axis=0))
        # Where rivals' offers move together, each factor explains the same errors, and all together would overshoot.
        one_by_one, together = (
            layer.total(closeness**2 * information) @ move**2,
            regression.by_set(effects, effects).sum(),
        )
        stride = min(one_by_one / (together + TINY), 1)
        layer.factors, layer.variances = factors * (1 + stride * move), posterior.variance
        self.shape = self.shape * layer.by_pair(1 + stride * move).prod(axis=0)
        regression.take_out(effects, np.full(len(self.scales), stride))
