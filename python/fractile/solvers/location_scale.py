"""Joint fits of a mean and a dispersion, `y = mu + sqrt(phi mu^power) noise`, and least squares."""

from dataclasses import dataclass

import numpy as np

from fractile import _core
from fractile._types import Floats, Mask
from fractile.solvers.problem import Data, Settings, aligned

LINKS = ("identity", "log", "sqrt")
# The Gram matrix of this many takes 3 GB, and a failed allocation would end the process.
MAX_COLUMNS = 20_000


@dataclass(frozen=True)
class Options:
    """The links, estimation method and stopping rules of a location-scale fit. The Rust core reads these fields."""

    mean_link: str = "identity"
    dispersion_link: str = "log"
    robust: bool = False
    reml: bool = False
    tol: float = 1e-8
    max_iter: int = 500


@dataclass(frozen=True)
class Prior:
    """The penalty `l1 |b - centre| + l2 (b - centre)^2 / 2` on each slope `b`. Arrays may differ by group."""

    l1: Floats | float = 0.0
    l2: Floats | float = 0.0
    centre: Floats | float = 0.0

    def packed(self, groups: int, width: int) -> Floats:
        """Return `l1`, `l2` and `centre` in one array of shape (groups, 3, width), as the Rust core reads them."""
        out = np.empty((groups, 3, width))
        out[:, 0], out[:, 1], out[:, 2] = self.l1, self.l2, self.centre
        return out


NO_PRIOR = Prior()


@dataclass(frozen=True)
class Fits:
    """Location-scale fits, with a row for each group.

    Coefficients are on the link's scale, with the intercept first.
    """

    mean: Floats
    dispersion: Floats
    iterations: np.typing.NDArray[np.uintp]
    converged: Mask
    floored: Mask
    """Whether the dispersion was kept from collapsing onto a row that the mean passes through."""
    redundant: Mask
    nearly_redundant: Mask


def fit(
    data: Data,
    spread: Floats,
    options: Options,
    power: Floats | float = 0.0,
    priors: tuple[Prior, Prior] = (NO_PRIOR, NO_PRIOR),
    floor: Floats | float = 0.0,
    clip: Floats | float = np.inf,
) -> Fits:
    """Fit each group's mean on `data.x` and its dispersion on the matrix `spread`, by quasi-likelihood.

    The variance is the dispersion times the mean to the `power`. `priors` holds the penalties on the mean's slopes and
    on the dispersion's. A mean link other than the identity, or a non-zero power, needs a positive mean response.

    Each residual's size is mixed with `floor` times the mean size, which shrinks the dispersion towards a constant. A
    residual pulls on the slopes as if it were at most `clip` times its row's scale, but on the mean's level in full.
    `power`, `floor` and `clip` may have a value for each group.
    """
    if (width := max(data.width, spread.shape[1])) > MAX_COLUMNS:
        raise ValueError(f"This fit has {width:,} columns, and the limit is {MAX_COLUMNS:,}. Use fewer columns.")
    groups = len(data.sizes)
    mean = data.x, priors[0].packed(groups, data.width)
    dispersion = aligned(spread), priors[1].packed(groups, spread.shape[1])
    noises = np.column_stack([np.full(groups, value, dtype=float) for value in (power, floor, clip)])
    return Fits(*_core.fit_location_scale(mean, dispersion, data.y, data.weights, data.offsets, noises, options))


def least_squares(data: Data, settings: Settings) -> Fits:
    """Minimise half the mean squared residual plus the penalty."""
    options = Options(tol=max(settings.tol, 1e-12), max_iter=settings.max_iter)
    return fit(data, np.empty((len(data.y), 0)), options, priors=(Prior(settings.l1, settings.l2), NO_PRIOR))


def invert_link(link: str, eta: Floats) -> Floats:
    """Return the mean or dispersion at the linear predictor `eta`.

    Under the link "sqrt", a negative `eta` gives zero.
    """
    if link == "log":
        return np.exp(np.minimum(eta, 600))
    return eta if link == "identity" else np.maximum(eta, 0) ** 2


def times(link: str, coefs: Floats, factors: Floats) -> Floats:
    """Return coefficients whose fitted mean or dispersion is `factors` times that of `coefs`, under this link.

    `coefs` has a row for each group, with the intercept first, and `factors` has a value for each group.
    """
    if link == "log":
        return np.column_stack([coefs[:, 0] + np.log(factors), coefs[:, 1:]])
    return coefs * (factors if link == "identity" else np.sqrt(factors))[:, None]


def inverse_link_derivative(link: str, value: Floats) -> Floats:
    """Return the derivative of the mean or dispersion in its linear predictor, where it equals `value`."""
    return value if link == "log" else np.ones_like(value) if link == "identity" else 2 * np.sqrt(value)
