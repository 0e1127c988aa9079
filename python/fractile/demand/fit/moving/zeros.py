"""Runs of zeros that are not ordinary demand: before a launch, and in a short pause."""

import numpy as np
from scipy import special

from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.moving.constants import Constants

# A run of zeros less likely than this is not chance.
_LAUNCH_CHANCE = 1e-4


def _log_choices(rows: Ints, sales: Ints) -> Floats:
    return special.gammaln(rows + 1) - special.gammaln(sales + 1) - special.gammaln(rows - sales + 1)


def before_launch(demand: Floats, offsets: Ints) -> Mask:
    """Mark a group's leading zeros if too many for chance, as before a launch. `offsets` bound the groups' rows."""
    rows, starts, is_sale = np.arange(len(demand)), offsets[:-1], demand != 0
    first_sales = np.minimum(np.minimum.reduceat(np.where(is_sale, rows, len(rows)), starts), offsets[1:])
    sales, later_rows = np.add.reduceat(is_sale, starts), offsets[1:] - first_sales
    # The chance that all the sales would fall among those later rows, if the order of the rows were random.
    is_late = _log_choices(later_rows, sales) - _log_choices(np.diff(offsets), sales) < np.log(_LAUNCH_CHANCE)
    return rows < np.repeat(first_sales * is_late, np.diff(offsets))


def with_pauses_bridged(demand: Floats, effect: Floats, offsets: Ints, constants: Constants) -> Floats:
    """Replace the first few zeros after steady sales by their level times `effect`, the row's factor on demand."""
    if demand.all():
        return demand
    rows = np.flatnonzero((demand != 0) | (effect > constants.closed_effect))
    bounds, is_zero = np.searchsorted(rows, offsets), demand[rows] == 0
    zeros = np.flatnonzero(is_zero)
    starts = zeros[np.diff(zeros, prepend=-1) > constants.steady_rows]
    groups = np.searchsorted(bounds, starts, "right") - 1
    before = rows[starts[:, None] - np.arange(1, constants.steady_rows + 1)]
    sales = demand[before] / effect[before]
    usual, bridged = sales.mean(axis=1), demand.copy()
    is_steady = sales.min(axis=1) > constants.steady_share * usual
    is_paused = is_steady & (starts - constants.steady_rows >= bounds[groups])
    for step in range(constants.pause_rows):
        places = np.minimum(starts + step, len(rows) - 1)
        is_paused &= (starts + step < bounds[groups + 1]) & is_zero[places]
        paused = rows[places[is_paused]]
        bridged[paused] = usual[is_paused] * effect[paused]
    return bridged
