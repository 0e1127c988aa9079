"""Empirical Bayes with a mixture of normal priors, which can hold most effects at one value and leave a few far out."""

from dataclasses import dataclass

import numpy as np

from fractile._types import Floats
from fractile.demand.tolerances import TINY

_ROUNDS = 30
# The mixture is learnt from about this many estimates. More would change nothing.
_MOST_ESTIMATES = 20_000
# So many posteriors are worked out at a time, which keeps them in the cache.
_CHUNK_ESTIMATES = 2_000


@dataclass(frozen=True)
class Posterior:
    mean: Floats
    variance: Floats


@dataclass(frozen=True)
class Mixture:
    """Normal components, whose weights are learnt from the estimates. They start from `votes`, which are imagined."""

    means: Floats
    deviations: Floats
    votes: Floats
    chance_gain: float = 0.0
    """What learnt weights may add to the log-likelihood by chance. They are used only as far as they add more."""

    def posterior(self, current: Floats, score: Floats, information: Floats, highest: Floats) -> Posterior:
        """Return each effect's posterior, from the slope and curvature of its log-likelihood at its `current` value.

        A component is ruled out where it lies wholly above the effect's `highest` possible value.
        """
        count, effects = len(current), np.array([current, score, information, highest])[..., None]
        weights = self._weights(self._components(*effects[:, :: count // _MOST_ESTIMATES + 1])[0])
        found = Posterior(np.empty(count), np.empty(count))
        for start in range(0, count, _CHUNK_ESTIMATES):
            part = slice(start, start + _CHUNK_ESTIMATES)
            likelihoods, means, variances = self._components(*effects[:, part])
            total = likelihoods @ weights
            found.mean[part] = mean = (likelihoods * means) @ weights / total
            found.variance[part] = (likelihoods * (variances + (means - mean[:, None]) ** 2)) @ weights / total
        return found

    def _components(
        self, current: Floats, score: Floats, information: Floats, highest: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return by effect and component the marginal likelihood, and the posterior's mean and variance."""
        distance, narrowing = self.means - current, 1 + information * self.deviations**2
        slope, variances = score - information * distance, self.deviations**2 / narrowing
        # This form needs no division by the information, which may be zero.
        logs = distance * (slope + information * distance / 2) + slope**2 * variances / 2
        logs[self.means - 2 * self.deviations > highest] = -np.inf
        likelihoods = np.exp(logs - logs.max(axis=1, keepdims=True)) / np.sqrt(narrowing)
        return likelihoods, np.maximum(self.means + slope * variances, 0), variances

    def _weights(self, likelihoods: Floats) -> Floats:
        """Find the components' weights by expectation and maximisation."""
        weights = self.votes
        for _ in range(_ROUNDS):
            weights = self.votes + weights * (1 / (likelihoods @ weights + TINY**2) @ likelihoods)
        imagined, learnt = self.votes / self.votes.sum(), weights / weights.sum()
        gain = np.sum(np.log((likelihoods @ learnt + TINY**2) / (likelihoods @ imagined + TINY**2)))
        return learnt + (imagined - learnt) * self.chance_gain / max(gain, self.chance_gain, TINY)
