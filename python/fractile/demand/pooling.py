"""Empirical Bayes: how alike a pool's groups are, and so how much each may borrow."""

import numpy as np
from scipy import special

from fractile._types import Floats, Ints


def pool_starts(pools: Ints) -> Ints:
    """The first group of each pool. `pools` is sorted."""
    return np.flatnonzero(np.diff(pools, prepend=-1))


def pool_sums(values: Floats, pools: Ints) -> Floats:
    """For each group, the sum over its pool. `pools` is sorted."""
    starts = pool_starts(pools)
    return np.repeat(np.add.reduceat(values, starts), np.diff(starts, append=len(pools)), axis=0)


def shrunk_variances(variances: Floats, freedom: Floats, pools: Ints) -> Floats:
    """Each group's variance, moved towards its pool's as far as its own sampling error warrants."""
    errors = 3 / np.maximum(freedom, 1e-9)  # Of the logarithm; 2 for normal noise, and demand has longer tails.
    weights = 1 / (errors + 0.1)
    logs, total = np.log(np.maximum(variances, 1e-12)) + np.minimum(errors / 3, 1), pool_sums(weights, pools)
    typical = pool_sums(weights * logs, pools) / total
    between = np.maximum(pool_sums(weights * ((logs - typical) ** 2 - errors) * (freedom > 0), pools) / total, 0.05)
    return np.exp(typical + (logs - typical) * between / (between + errors))


def normal_prior(information: Floats, evidence: Floats, pools: Ints) -> tuple[Floats, Floats]:
    """Each group's prior means and precisions for k coefficients that are at most about 1.

    A group's log-likelihood is `evidence . b - b' information b / 2`.

    The pool's mean and variance of each coefficient are found by MacKay's fixed point. One imagined
    sibling at a quarter of the mean's size keeps a small pool from looking perfectly alike.
    """
    eye, means, variances = np.eye(evidence.shape[1]), np.zeros_like(evidence), np.ones_like(evidence)
    for _ in range(20):
        covariance = np.linalg.inv(information + eye / variances[:, None])
        pull = np.einsum("gij,gj->gi", covariance, evidence - np.einsum("gij,gj->gi", information, means))
        learnt = np.clip(1 - np.einsum("gii->gi", covariance) / variances, 0, 1)
        siblings = pool_sums(learnt, pools)
        shift = pool_sums(pull, pools) / (siblings + 1e-9)
        means = means + 0.7 * shift
        scatter = pool_sums((pull - learnt * shift) ** 2, pools)
        variances = (scatter + (0.25 * means) ** 2 + 1e-4) / np.maximum(siblings, 1)
    # A lone group must not be pulled towards itself.
    return means, (siblings - learnt > 1e-6) / variances


def vote(log_odds: Floats) -> Floats:
    """Each group's log odds, after adding the share of the other groups that favour the same side."""
    prior = np.zeros(len(log_odds))
    for _ in range(30):
        chances = special.expit(log_odds + prior)
        prior = special.logit((chances.sum() - chances + 0.5) / len(chances))
    return log_odds + prior
