"""The Rust core. Arrays are float64 and contiguous; `offsets` bound groups of consecutive rows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.floating[Any]]
_Ints = NDArray[np.int64]
_Counts = NDArray[np.uintp]
_Mask = NDArray[np.bool_]
_ConvexFits = tuple[_Floats, _Floats, _Floats, _Counts, NDArray[np.uint8], _Mask, _Mask]

def set_serial(serial: bool) -> bool:
    """Keep this thread's native work on this thread, or not. Returns the previous setting."""

def checksum(values: _Floats) -> int:
    """Changes with any bit of the values, and with their order."""

def tails(sample: _Floats, weights: _Floats | None, offsets: _Ints, levels: Sequence[float]) -> tuple[_Floats, _Floats]:
    """Quantiles and superquantiles, each of shape (groups, levels)."""

def product_limit(sample: _Floats, weights: _Floats, censored: _Mask, offsets: _Ints) -> tuple[_Floats, _Floats]:
    """Each value's Kaplan-Meier probability within its group, and the probability below it."""

def linear(x: _Floats, coefs: _Floats, offsets: _Ints) -> _Floats:
    """Each row's value under its group's intercept and slopes."""

def grams(x: _Floats, y: _Floats, weights: _Floats | None, offsets: _Ints) -> _Floats:
    """Each group's weighted Gram matrix of `[1, x, y]`."""

def triangle(x: _Floats, y: _Floats, weights: _Floats | None, centre: tuple[Sequence[float], float]) -> _Floats:
    """Return the upper triangle of a QR factorisation of the weighted `[1, x, y]`, less the centre of `x` and `y`."""

def most_violated_sets(
    x: _Floats, y: _Floats, weights: _Floats | None, residuals: _Floats, thresholds: Sequence[float]
) -> _Floats:
    """For each threshold, the weighted sums of `[1, x, y]` over the rows with a larger residual."""

def fit_convex(x: _Floats, y: _Floats, weights: _Floats | None, offsets: _Ints, task: object) -> _ConvexFits:
    """The fields of `solvers.problem.Fits` for a `solvers.task.Task`."""

def fit_sparse(
    dense: _Floats,
    sparse: tuple[_Ints, NDArray[np.int32], _Floats, int],
    y: _Floats,
    weights: _Floats | None,
    task: object,
) -> _ConvexFits:
    """As `fit_convex`; `sparse` is compressed rows and their width."""

def fit_partitioned(transport: Callable[[_Floats, bool], _Floats], width: int, task: object) -> _ConvexFits:
    """As `fit_convex`; `transport(request, add)` adds or concatenates every partition's `serve`."""

def serve(x: _Floats, y: _Floats, weights: _Floats | None, request: _Floats) -> _Floats:
    """One partition's reply to a request of `fit_partitioned`."""

def fit_location_scale(
    mean: tuple[_Floats, _Floats],
    dispersion: tuple[_Floats, _Floats],
    y: _Floats,
    weights: _Floats | None,
    offsets: _Ints,
    noises: _Floats,
    options: object,
) -> tuple[_Floats, _Floats, _Counts, _Mask, _Mask, _Mask, _Mask]:
    """The fields of `solvers.location_scale.Fits`. Each part is its columns and its priors.

    `noises` holds each group's variance power, floor and clip.
    """

def fitted(columns: object, coef: _Floats) -> _Floats:
    """Each row of an `inference.sample.Arrays` times `coef`."""

def squared_lengths(columns: object, times: _Floats) -> _Floats:
    """The squared length of each row times a matrix."""

def dense_gram(columns: object, factors: _Floats) -> _Floats:
    """Of the intercept's and the dense columns, with a factor for each row."""

def column_sums(columns: object, factors: _Floats, by: tuple[_Ints, int] | None) -> _Floats:
    """The rows times their factors, summed for each group. `by` is the rows' codes and the number of groups."""

def tally(columns: object, scores: object, units: tuple[_Ints, int] | None) -> list[_Floats]:
    """The fields of `inference.pooling.Tally`, for an `inference.pooling.Scores`. Without `units`, each row is one."""

def hidden_effects(columns: object, scores: object, units: _Ints, moves: _Floats) -> _Floats:
    """What each unit's effects would gain if its fitted values fell by its loadings times its row of `moves`."""

class Workbook:
    """An xlsx, xlsb, xls or ods file. A damaged one gives a `ValueError`. Rows and columns count from 0."""

    def __init__(self, content: bytes) -> None: ...
    def sheets(self) -> list[tuple[str, bool]]:
        """Each sheet's name, and whether it is a grid of cells that the user can see."""

    def cells(self, sheet: str) -> tuple[NDArray[np.uint32], NDArray[np.uint32], NDArray[np.uint8], _Floats, list[str]]:
        """Each filled cell's row, column, kind and value; then the distinct texts, which text cells' values index."""

    def formulas(self, sheet: str) -> list[tuple[int, int]]: ...
    def merged_downwards(self, sheet: str) -> list[tuple[int, int, int]]:
        """The first column, first row and last row of each merged range that spans several rows."""

def net_refunds(units: _Floats, prices: _Floats, periods: _Ints, offsets: _Ints) -> _Floats:
    """Each line's units once its group's refunds are taken off. A refund that undoes no sale stays negative."""

def running_sums(
    columns: _Floats, periods: _Ints, offsets: _Ints, half_lives: Sequence[float], wanted: _Ints
) -> _Floats:
    """Discounted sums up to each of the `wanted` rows, which are in order; shape (wanted, half-life, column)."""

def one_step(series: object, half_lives: _Floats, anchor_rows: float, least_level: float) -> list[_Floats]:
    """The fields of `solvers.filters.OneStep` for a `solvers.filters.Series`."""

def plan_stock(periods: object, offsets: _Ints, on_hand: _Floats, salvage: _Floats) -> tuple[_Floats, list[_Floats]]:
    """Return a column for each field of `planning.value.lattice.Expectations`, and each row's bends."""

def supply_rules(products: object) -> _Floats:
    """Return each product's best rule for later orders: its safety factor, its weight on the stock, and its profit."""

def supply_orders(products: object, offers: object, aims: _Floats, bounds: _Floats) -> _Floats:
    """Return, for each row and offer, the best order between each pair of `bounds`, with its mean and worst profit.

    A row of `aims` has the charge, the risk weight, the worst share and the pack size.
    """

def supply_service_orders(products: object, offers: object, levels: _Floats, pack_sizes: _Floats) -> _Floats:
    """Return, for each row and offer, the least order that meets the row's service level after its arrival."""

def supply_expectations(products: object, offers: object, orders: _Floats) -> _Floats:
    """Return, for each row and offer, the fields of `planning.value.simulation.Projection` in each period."""

def expected_leftovers(levels: _Floats, quantiles: _Floats, floors: _Floats, stocks: _Floats) -> _Floats:
    """Return `E max(stock - demand, 0)` for each stock, whose demand has that row of rising quantiles."""

def inverses(matrices: _Floats, size: int) -> _Floats:
    """Invert each row of `matrices`, which is a positive definite matrix of this size."""

def value_orders(periods: object, aims: _Floats, bends: list[_Floats], orders: _Floats | None) -> _Floats:
    """Return each order, its expected and worst earnings, and the best stock, by row, price and order."""
