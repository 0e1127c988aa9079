"""The simple rules that a backtest sets beside the model. To add one, enter it in `BASELINES`."""

from collections.abc import Callable

import numpy as np
from scipy import special

from fractile._levels import LEVELS, bracket
from fractile._types import Floats, Ints
from fractile.demand.model import History, UpcomingInGroups
from fractile.solvers.location_scale import least_squares
from fractile.solvers.problem import Settings

# Keeps the normal quantile finite at a level of zero, where the order is nothing anyway.
_LEAST_LEVEL = 1e-9


def _own_group(history: History, rows: UpcomingInGroups) -> Ints:
    """Each row's group in `history.data`. A newcomer has none and is never tested, so any will do for it."""
    return np.minimum(rows.forecast.fit_index, len(history.data.sizes) - 1)


def _least_squares(history: History, rows: UpcomingInGroups, levels: Floats) -> Floats:
    """Each group's least-squares mean on the model's terms, plus a normal safety stock."""
    in_mean, groups = history.digest.roles.in_mean, _own_group(history, rows)
    data = history.data.columns(in_mean)
    fits = least_squares(data, Settings())
    freedom = np.maximum(data.masses - 1 - np.sum(~fits.redundant, axis=1), 1)
    deviations = np.sqrt(data.total((data.y - data.linear(fits.mean)) ** 2) / freedom)
    x = rows.forecast.x[:, in_mean]
    x = np.where(np.isnan(x), data.mean(data.x)[groups], x)
    means = fits.mean[groups, 0] + np.einsum("ij,ij->i", x, fits.mean[groups, 1:])
    return means + deviations[groups] * special.ndtri(np.clip(levels, _LEAST_LEVEL, 1))


def _sample_quantile(history: History, rows: UpcomingInGroups, levels: Floats) -> Floats:
    """The quantile of each group's past sales, whatever the price."""
    quantiles, _ = history.data.tails(history.data.y, LEVELS)
    return bracket(LEVELS, levels).interpolate(quantiles[_own_group(history, rows)])


BASELINES: dict[str, Callable[[History, UpcomingInGroups, Floats], Floats]] = {
    "least squares": _least_squares,
    "sample quantile": _sample_quantile,
}
"""Each estimates, from the history, the quantile of each row's demand at that row's level."""


def baseline_orders(history: History, rows: UpcomingInGroups, critical_level: Floats) -> list[Floats]:
    """An order for each row by each of `BASELINES`: nothing where a sale is not worth its cost."""
    quantiles = [baseline(history, rows, critical_level) for baseline in BASELINES.values()]
    return [np.where(critical_level > 0, np.maximum(quantile, 0), 0) for quantile in quantiles]
