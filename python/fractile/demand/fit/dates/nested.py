"""Effects of labels within kinds, shrunk as far as the data show that they are alike.

    value = size * (the kind's effect + the label's effect) + the day's own effect + noise

An *owner* (a pool or a group) has all three effects, which are normal around zero. Their variances are shared within a
pool, and are estimated by MacKay's fixed point. A label's may be well above its kind's, as under Student's law, so that
Christmas is not shrunk as a minor holiday is. The effects then count as far as the odds favour there being any.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fractile._types import Floats, Ints
from fractile.demand.fit.dates.parameters import TAIL_FREEDOM, NestedEffects
from fractile.demand.history.events.calendar import DISTANCES
from fractile.demand.history.events.public import Source
from fractile.demand.tolerances import TINY

_ROUNDS = 8
# A prior variance counts as this many effects that are known exactly: that of kinds and of labels, and that of days.
_PRIOR_EFFECTS, _PRIOR_DAYS = 0.3, 2.0
# Variances that were fitted to noise explain a little of it, so a source's log odds must make up for this much.
# Events start ahead, since their user expects them to matter.
_HANDICAPS = {Source.HOLIDAY: 1.5, Source.OBSERVANCE: 1.5, Source.EVENT: -1.0}


@dataclass(frozen=True)
class Observed:
    """Noisy effects, each of one owner and label on one day."""

    owners: Ints
    labels: Ints
    values: Floats
    noise: Floats
    """The variance of each value, had the day been an ordinary one."""
    sizes: Floats | float = 1.0


def _sums(index: Ints, values: Floats, length: int) -> Floats:
    return np.bincount(index, values, length).astype(float)


class _Tree:
    """Who belongs to what.

    A *node* is an owner's label and a *root* an owner's kind; a pool's are a *sort* and a *family*.
    """

    def __init__(self, observed: Observed, pools: Ints, kinds: Ints, kind_count: int) -> None:
        self.keys, self.node = np.unique(observed.owners * len(kinds) + observed.labels, return_inverse=True)
        owner, label = np.divmod(self.keys, len(kinds))
        self.root = owner * kind_count + kinds[label]
        sorts, self.sort = np.unique(pools[owner] * len(kinds) + label, return_inverse=True)
        self.family = sorts // len(kinds) * kind_count + kinds[sorts % len(kinds)]
        self.family_of_root = (pools[:, None] * kind_count + np.arange(kind_count)).ravel()
        self.family_of_node = self.family[self.sort]


@dataclass(frozen=True)
class _Variance:
    """A variance for each family, and each sort's multiple of it."""

    of_families: Floats
    multiples: Floats

    def of_nodes(self, tree: _Tree) -> Floats:
        return (self.of_families[tree.family] * self.multiples)[tree.sort]

    def refitted(self, squares: Floats, counts: Floats, tree: _Tree, prior: Floats, prior_count: float) -> "_Variance":
        """Take one step from the nodes' squared effects, and the effective numbers of effects behind them."""
        squares, counts = (_sums(tree.sort, one, len(tree.family)) for one in (squares, counts))
        sums, totals = (_sums(tree.family, one, len(prior)) for one in (squares / self.multiples, counts))
        of_families = (sums + prior_count * prior) / (totals + prior_count)
        return _Variance(of_families, (TAIL_FREEDOM + squares / of_families[tree.family]) / (TAIL_FREEDOM + counts))


class _Posterior:
    """The exact posterior under given variances: of each root's kind, and of each node's label and days."""

    def __init__(self, observed: Observed, tree: _Tree, of_roots: Floats, between: Floats, yearly: Floats) -> None:
        node, root, size, value = tree.node, tree.root, observed.sizes, observed.values
        of_day = yearly[node]
        weights = 1 / (observed.noise + of_day)
        sized = weights * size
        precision, score = (_sums(node, sized * one, len(root)) for one in (size, value))
        borrowed = 1 / (1 + between * precision)
        self.root_variance = 1 / (1 / of_roots + _sums(root, borrowed * precision, len(of_roots)))
        self.root_mean = self.root_variance * _sums(root, borrowed * score, len(of_roots))
        root_mean, root_variance = self.root_mean[root], borrowed * self.root_variance[root]
        departure = between * borrowed * (score - precision * root_mean)
        self.mean, self.variance = root_mean + departure, borrowed * (between + root_variance)

        self.label_squares = departure**2
        self.label_counts = (1 - borrowed) * (1 - precision * root_variance)
        own_share, leverage = of_day * weights, size * sized * self.variance[node]
        self.day_squares = _sums(node, (own_share * (value - size * self.mean[node])) ** 2, len(root))
        self.day_counts = _sums(node, own_share * np.maximum(1 - leverage, TINY), len(root))
        self._weights, self._borrowed, self._score = weights, borrowed, score

    def log_odds(self, observed: Observed, tree: _Tree, of_roots: Floats, between: Floats) -> Floats:
        """Return each root's log odds of its values under these variances, against their having no effects at all."""
        weights, borrowed = self._weights, self._borrowed
        of_values = np.log(weights * observed.noise) + observed.values**2 * (1 / observed.noise - weights)
        of_nodes = _sums(tree.node, of_values, len(tree.root)) + np.log(borrowed) + between * borrowed * self._score**2
        of_root = np.log(self.root_variance / of_roots) + self.root_mean**2 / self.root_variance
        return (_sums(tree.root, of_nodes, len(of_roots)) + of_root) / 2


def fit_nested(observed: Observed, pools: Ints, kinds: Ints, prior: Floats, yearly_share: float) -> NestedEffects:
    """Fit the effects. `pools` has each owner's pool, and `kinds` each label's kind.

    `prior` is the variance that is expected of each kind, and `yearly_share` that of days over that of labels.
    """
    tree, prior = _Tree(observed, pools, kinds, len(prior)), np.tile(prior, pools.max() + 1)
    of_kinds, labels, tails = prior, _Variance(prior, np.ones(len(tree.family))), np.ones(len(tree.keys))
    days = replace(labels, of_families=yearly_share * prior)
    for _ in range(_ROUNDS):
        of_roots, between, yearly = of_kinds[tree.family_of_root], labels.of_nodes(tree), days.of_nodes(tree)
        of_labels = tails * between
        found = _Posterior(observed, tree, of_roots, of_labels, tails * yearly)
        # One owner's effect may be far larger than its fellows', as that of lamb is at Easter.
        squares = found.label_squares / between + found.day_squares / yearly
        tails = (TAIL_FREEDOM + 1 + squares) / (TAIL_FREEDOM + 1 + found.label_counts + found.day_counts)
        squares, counts = (
            _sums(tree.family_of_root, one, len(prior))
            for one in (found.root_mean**2, 1 - found.root_variance / of_roots)
        )
        of_kinds = (squares + _PRIOR_EFFECTS * prior) / (counts + _PRIOR_EFFECTS)
        labels = labels.refitted(found.label_squares / tails, found.label_counts, tree, prior, _PRIOR_EFFECTS)
        days = days.refitted(
            found.day_squares / tails, found.day_counts, tree, yearly_share * labels.of_families, _PRIOR_DAYS
        )
    log_odds = _sums(tree.family_of_root, found.log_odds(observed, tree, of_roots, of_labels), len(prior))
    by_source = log_odds.reshape(-1, len(Source), len(DISTANCES)).sum(axis=2) - [_HANDICAPS[one] for one in Source]
    belief = special.expit(by_source.repeat(len(DISTANCES))) * special.expit(log_odds)
    unseen = found.root_variance + (labels.of_families + days.of_families)[tree.family_of_root]
    by_kind = ((belief[tree.family_of_root] * one).reshape(len(pools), -1) for one in (found.root_mean, unseen))
    seen = (belief[tree.family_of_node] * one for one in (found.mean, found.variance + tails * yearly))
    return NestedEffects(tree.keys, *seen, *by_kind)
