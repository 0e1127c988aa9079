"""Seeded problems of the kinds that break solvers: collinear, rare, tied, wildly scaled, weighted, penalised."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.optimize import LinearConstraint
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer

import fractile as fr

# The full LP of a superquantile fit has a variable for each row and each rank in the tail.
MOST_RANK_TERMS = 1500


def _driver(rng: Generator, rows: int) -> np.ndarray:
    """One column as real ones come: even, skewed, a count, or a ladder of prices."""
    return [
        rng.uniform(0, 1, rows),
        rng.exponential(size=rows),
        rng.lognormal(0, 1.5, rows),
        rng.poisson(3, rows).astype(float),
        rng.choice([1.99, 2.49, 2.59, 2.99, 3.49, 9.99], rows, p=[0.2, 0.3, 0.05, 0.3, 0.14, 0.01]),
    ][rng.integers(5)]


def splines(rng: Generator, rows: int) -> np.ndarray:
    def basis() -> np.ndarray:
        knots, degree, bias = rng.integers(3, 12), rng.integers(1, 4), rng.random() < 0.8
        return SplineTransformer(int(knots), int(degree), include_bias=bias).fit_transform(_driver(rng, rows)[:, None])

    return np.hstack([basis() for _ in range(rng.integers(1, 3))])


def polynomials(rng: Generator, rows: int) -> np.ndarray:
    if rng.random() < 0.3:
        return PolynomialFeatures(3).fit_transform(np.column_stack([_driver(rng, rows), _driver(rng, rows)]))
    low, high, degree = [(0, 1, 10), (10, 20, 8), (-3, 3, 12), (1990, 2025, 3), (0, 1000, 6)][rng.integers(5)]
    return rng.uniform(low, high, (rows, 1)) ** np.arange(1, rng.integers(2, degree + 1) + 1)


def labels(rng: Generator, rows: int) -> np.ndarray:
    """Every indicator of shops, some of them rare, and of the regions that hold them."""
    count = int(rng.integers(3, 14))
    shops = rng.choice(count - 1, rows, p=rng.dirichlet(np.full(count - 1, 0.7)))
    shops[rng.integers(rows)] = count - 1
    shop_columns, region_columns = np.eye(count)[shops], np.eye(count)[shops // 3][:, : (count + 2) // 3]
    parts = [shop_columns, region_columns, shop_columns * _driver(rng, rows)[:, None], _driver(rng, rows)[:, None]]
    return np.hstack([parts[k] for k in rng.permutation(4) if k == 0 or rng.random() < 0.4])


def near_copies(rng: Generator, rows: int) -> np.ndarray:
    x = rng.normal(size=(rows, rng.integers(1, 5)))
    count = rng.integers(1, 4)
    copies = x @ rng.integers(-2, 3, (x.shape[1], count)) + 10.0 ** rng.uniform(-16, -2, count) * rng.normal(
        size=(rows, count)
    )
    return rng.permutation(np.hstack([x, copies]), axis=1)


def ties(rng: Generator, rows: int) -> np.ndarray:
    return rng.integers(0, rng.integers(2, 5), (rows, rng.integers(1, 9))).astype(float)


def wild_scales(rng: Generator, rows: int) -> np.ndarray:
    width = rng.integers(1, 7)
    x = rng.standard_t(rng.choice([1, 3, 30]), (rows, width))
    return (x + (rng.random(width) < 0.4) * 10.0 ** rng.uniform(0, 6, width)) * 10.0 ** rng.uniform(-9, 9, width)


def coded_labels(rng: Generator, rows: int) -> np.ndarray:
    """Codes in the first two columns: shops of very unequal size, and their regions or else weeks. Then numbers."""
    count = int(rng.integers(2, max(3, min(60, rows // 2))))
    shops = rng.choice(count, rows, p=rng.dirichlet(np.full(count, rng.choice([0.3, 3]))))
    others = shops // 4 if rng.random() < 0.3 else rng.integers(rng.integers(1, 9), size=rows)
    numbers = [np.empty((rows, 0)), _driver(rng, rows)[:, None], rng.normal(size=(count, 1))[shops]]
    numbers += [design(rng, rows) for design in (ties, near_copies, wild_scales, polynomials)]
    return np.column_stack([shops, others, numbers[rng.integers(len(numbers))]]).astype(float)


def sparse_matrix(rng: Generator, rows: int) -> np.ndarray:
    """Mostly zeros: scattered values in any units, or one of the other designs."""
    if rng.random() < 0.5:
        return np.hstack([(splines, labels)[rng.integers(2)](rng, rows), _driver(rng, rows)[:, None]])
    width = rng.integers(2, 30)
    values = rng.poisson(2, (rows, width)) if rng.random() < 0.5 else rng.standard_t(3, (rows, width))
    return values * (rng.random((rows, width)) < rng.uniform(0.01, 0.3, width)) * 10.0 ** rng.uniform(-4, 4, width)


def _indicators(codes: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """For each label that has weight but the first, unless it is the only one."""
    known = np.unique(codes if weights is None else codes[weights > 0])
    return 1.0 * (codes[:, None] == known[min(1, len(known) - 1) :])


DESIGNS: list[Callable[[Generator, int], np.ndarray]] = [
    splines,
    polynomials,
    labels,
    near_copies,
    ties,
    wild_scales,
    coded_labels,
    sparse_matrix,
]


def _response(rng: Generator, x: np.ndarray, tied: bool) -> np.ndarray:
    sizes = np.where(x.std(axis=0) > 0, x.std(axis=0), 1)
    signal = (x - x.mean(axis=0)) / sizes @ rng.normal(size=x.shape[1])
    noise = [
        rng.normal(size=len(x)),
        rng.standard_t(2, len(x)),
        np.sqrt(1 + np.abs(signal)) * rng.exponential(size=len(x)),
    ]
    y = signal + noise[rng.integers(3)] * rng.choice([1, 1, 1, 1e-3])
    if tied or rng.random() < 0.2:
        y = np.maximum(y.round(), 0 if rng.random() < 0.5 else -np.inf)
    return y if rng.random() < 0.7 else (y + rng.choice([0, 1e4])) * 10.0 ** rng.uniform(-6, 6)


def _weights(rng: Generator, rows: int) -> np.ndarray | None:
    if rng.random() < 0.6:
        return None
    weights = [rng.integers(0, 4, rows), rng.integers(50, 500, rows), rng.lognormal(0, 3, rows)][rng.integers(3)]
    return np.append(1.0, weights[1:])


@dataclass(frozen=True)
class Problem:
    design: str
    kind: str
    """`"quantile"`, `"superquantile"`, `"rsqr"` or `"mixed"`."""
    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None
    level: float
    l1: float
    l2: float
    given: Any = None
    """What the estimator is given in the place of `x`, if anything: codes, or a sparse matrix."""

    constraints: LinearConstraint | None = None
    feasible: np.ndarray | None = None
    """Slopes that meet the constraints, or None if there are no constraints or no such slopes."""

    NODES = 3

    @property
    def shared(self) -> list[int]:
        """The columns whose slope a mixed-quantile fit has in common between its nodes."""
        return list(range(0, self.x.shape[1], 2))

    def fitted(self, **options: Any) -> Any:
        return self.estimator(**options).fit(self.x if self.given is None else self.given, self.y, self.weights)

    def estimator(self, **options: Any) -> Any:
        options |= {"level": self.level, "l1": self.l1, "l2": self.l2, "constraints": self.constraints}
        options["categorical"] = [0, 1] if self.design == "coded_labels" else None
        if self.kind == "quantile":
            return fr.QuantileRegressor(**options)
        if self.kind == "mixed":
            return fr.MixedQuantileRegressor(homoskedastic=self.shared, n_nodes=self.NODES, **options)
        return fr.SuperquantileRegressor(solver="rsqr" if self.kind == "rsqr" else "auto", **options)


Shape = tuple[np.ndarray, np.ndarray, np.ndarray | None, float]
"""Columns, response, weights and level."""


def _mixed_columns(rng: Generator, rows: int, width: int) -> np.ndarray:
    """Normal and correlated columns, or indicators, or numbers as they come, or a hard design beside those."""
    if (kind := rng.integers(4)) == 0:
        return rng.normal(size=(rows, width)) + rng.choice([0, 1, 30]) * rng.normal(size=(rows, 1))
    if kind == 1:
        return 1.0 * (rng.random((rows, width)) < rng.uniform(0.01, 0.5, width))
    drivers = np.column_stack([_driver(rng, rows) for _ in range(width)])
    return drivers if kind == 2 else np.hstack([DESIGNS[rng.integers(6)](rng, rows), drivers])[:, :width]


def wide(rng: Generator) -> Shape:
    """Few rows for each column, or more columns than rows."""
    rows = int(rng.integers(30, 130))
    x = _mixed_columns(rng, rows, int(rng.integers(12, 110)))
    y = _response(rng, x[:, : rng.choice([3, x.shape[1]])], tied=False)
    return x, y, _weights(rng, rows), max(rng.choice([0.5, 0.8, 0.9, 0.99]), 1 - MOST_RANK_TERMS / 3 / rows**2)


def thin_tailed(rng: Generator) -> Shape:
    """Enough rows for a working set, and at most a few of them in the tail."""
    rows = int(rng.integers(5000, 6000))
    x = _mixed_columns(rng, rows, int(rng.integers(1, 16)))
    weights = rng.integers(1, 4, rows) if rng.random() < 0.3 else None
    return x, _response(rng, x, tied=False), weights, 1 - rng.choice([1e-3, 0.9, 1.5, 3]) / rows


def heaped(rng: Generator) -> Shape:
    """Ratings, or claims that are mostly zero, which the columns move a little or not at all."""
    rows = int(rng.integers(40, 300))
    x = _mixed_columns(rng, rows, int(rng.integers(1, 8)))
    latent = rng.choice([0, 0.2, 1]) * (x[:, 0] - x[:, 0].mean()) / (x[:, 0].std() or 1) + rng.normal(size=rows)
    y = np.clip(latent.round(), -2, 1) if rng.random() < 0.5 else (latent > 1.5) * rng.lognormal(0, 1.5, rows)
    y = y if rng.random() < 0.7 else (y + rng.choice([0, 0.1, 1e4])) * 10.0 ** rng.uniform(-6, 6)
    return x, y, _weights(rng, rows), max(rng.choice([0.2, 0.5, 0.8, 0.9]), 1 - 4 * MOST_RANK_TERMS / rows**2)


def heavy_rows(rng: Generator) -> Shape:
    """A tall table in which a few rows have most of the weight."""
    rows = int(rng.integers(5000, 9000))
    x = np.column_stack([_driver(rng, rows) for _ in range(rng.integers(1, 3))])
    weights = rng.lognormal(0, rng.uniform(2.5, 6), rows) * (rng.random(rows) < rng.choice([0.8, 1]))
    return x, _response(rng, x, tied=False), weights, rng.choice([0.001, 0.1, 0.5, 0.9, 0.99])


SHAPES = [wide, thin_tailed, heaped, heavy_rows]
FIRST_SHAPED_SEED = 17_000


def _shaped_problem(rng: Generator, shape: Callable[[Generator], Shape]) -> Problem:
    x, y, weights, level = shape(rng)
    kind = str(rng.choice(["quantile", "superquantile"], p=[0.35, 0.65]))
    l1, l2 = (rng.random(2) < [0.5 if shape is wide else 0.2, 0.2]) * 10.0 ** rng.uniform(-4, 0, 2)
    return Problem(shape.__name__, kind, x, y, weights, float(level), float(l1), float(l2 / (np.std(y) or 1)))


def design_of(seed: int) -> Callable[..., Any]:
    kinds = SHAPES if seed >= FIRST_SHAPED_SEED else DESIGNS
    return kinds[seed % len(kinds)]


def hard_problem(seed: int, rows: int | None = None) -> Problem:
    """Without `rows`, it is small enough for an independent solver. Later seeds have `SHAPES`, with their own rows."""
    rng, design = np.random.default_rng([seed, 2026]), design_of(seed)
    if design in SHAPES:
        return _shaped_problem(rng, design)
    kind = str(rng.choice(["quantile", "superquantile", "rsqr", "mixed"], p=[0.5, 0.35, 0.05, 0.1]))
    if design in (coded_labels, sparse_matrix) and kind != "quantile":
        kind = "superquantile"  # The others would make the columns dense.
    levels = [0.5, 0.75, 0.9, 0.95, 0.99, 0.999, 1 - 1e-9] + (
        [0.1, 0.01, 1e-4, 1e-15] if kind == "quantile" else [0.0, 0.2]
    )
    level = float(rng.choice(levels))
    most = {"quantile": 1500, "mixed": 300}.get(kind) or min(400, (MOST_RANK_TERMS / (1 - level)) ** 0.5)
    rows = rows or int(np.exp(rng.uniform(np.log(12), np.log(most))))
    x = design(rng, rows)
    y, weights = _response(rng, x, design is ties), _weights(rng, rows)
    given = sparse.csr_array(x) if design is sparse_matrix else None
    if design is coded_labels:
        given, x = x, np.hstack([_indicators(x[:, 0], weights), _indicators(x[:, 1], weights), x[:, 2:]])
    l1, l2 = (rng.random(2) < 0.25) * 10.0 ** rng.uniform(-6, 0, 2)
    return Problem(design.__name__, kind, x, y, weights, level, float(l1), float(l2 / (np.std(y) or 1)), given)
