"""Instruments: columns that move the price but not demand, such as a wholesale cost.

The *first stage* regresses each group's price on its instruments and its other terms. The residual holds whatever made
the price follow demand. As a further term, the *control*, it leaves the price's slope to be learnt from the instruments
alone. For a straight line that is two-stage least squares. docs/explanations/demand-model.md has the rest.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from fractile._checks import MISTAKEN_SHARE, quoted
from fractile._types import Floats, Ints, Mask
from fractile.demand.history.sources import CONTROL
from fractile.demand.history.terms import PRICE, ColumnRoles
from fractile.demand.spec import Spec
from fractile.demand.tolerances import FINE_ROUNDING, TINY
from fractile.solvers.filters import running_sums
from fractile.solvers.problem import Data
from fractile.tables.terms import Term, Terms

WEAK_F = 10.0
"""Below this first-stage F statistic, instruments count as weak. It is the rule of thumb of Staiger and Stock."""
# A moving level takes up slow changes, so the first stage looks at departures from a running mean of this half-life.
_HALF_LIFE = 8.0
# Chance makes a few useless instruments look strong. With more than this share strong, the weak can borrow from them.
_STRONG_SHARE = 0.05
# Sums of squares of standardised columns below this share of the rows are rounding error.
_NO_VARIATION = 1e-9
_LARGEST_F = 1e12

# Unused columns are tried as instruments on about so many rows, and no more than so many of them.
_SCREENED_ROWS, _SCREENED_COLUMNS = 20_000, 20
# A change of the elasticity is clear from so many standard errors on, if it is also this share of the larger one. A
# smaller share can come from the curve's shape alone, since offers and costs move the price over different ranges.
_CLEAR_ERRORS, _CLEAR_SHARE = 3.0, 0.3
# Sales can be zero, so this share of the group's mean is added before their logarithm is taken.
_SALES_OFFSET = 0.05


def instrument_values(frame: pl.DataFrame, spec: Spec) -> Floats:
    """Return the instruments' columns, with NaN where a value is missing. Raise for one that cannot be valid."""
    terms = Terms([Term.read(text, frame.drop(CONTROL, strict=False), categorical=False) for text in spec.instruments])
    for term in terms.terms:
        if own := {spec.demand, spec.price, spec.sold_out}.intersection(term.sources):
            raise ValueError(
                f'The instrument "{term.text}" uses "{own.pop()}". An instrument must not depend on the sales or on '
                "the price that was chosen. Name a column such as the wholesale cost."
            )
    terms.check_size(len(frame))
    values = terms.matrix(frame)
    for column in values.T:
        # Exports write an unknown cost as 0, and one such row would outweigh all the cost's real changes.
        is_zero, is_positive = column == 0, column > 0
        is_rare = 0 < is_zero.sum() < MISTAKEN_SHARE * is_positive.sum()
        if is_rare and not np.any(column < 0) and np.ptp(column[is_positive]):
            column[is_zero] = np.nan
    return values


@dataclass(frozen=True)
class _Departures:
    """How columns vary within each group, once its level and its terms other than the price are taken out."""

    data: Data
    """The other terms as `x`."""
    periods: Ints | None
    """None if the level is fixed."""

    @classmethod
    def of(cls, data: Data, roles: ColumnRoles, periods: Ints | None) -> Self:
        return cls(replace(data, x=_standardised(data, data.columns(roles.in_mean & ~roles.follows_price).x)), periods)

    def around_level(self, columns: Floats) -> Floats:
        """Return the columns less their running means, or as they are if the level is fixed."""
        if self.periods is None:
            return columns
        counted = np.column_stack([np.ones(len(columns)), columns])
        sums = running_sums(counted, self.periods, self.data.offsets, [_HALF_LIFE], None)[:, 0]
        return columns - sums[:, 1:] / sums[:, :1]

    def products(self, columns: Floats) -> tuple[Floats, Floats, Floats]:
        """Regress the columns on the other terms. Return the residuals' Gram matrices, the slopes, and the freedom."""
        together, known = self.around_level(np.column_stack([self.data.x, columns])), 1 + self.data.width
        grams = replace(self.data, x=together[:, :-1].copy(), y=together[:, -1].copy()).grams()
        inverse, rank = _inverse(grams[:, :known, :known], self.data.masses)
        slopes = inverse @ grams[:, :known, known:]
        return grams[:, known:, known:] - grams[:, known:, :known] @ slopes, slopes, self.data.masses - rank

    def residuals(self, column: Floats, slopes: Floats) -> Floats:
        """Return a column less what the other terms explain of it by these slopes."""
        return column - self.data.linear(slopes)


def _standardised(data: Data, columns: Floats) -> Floats:
    """Give each group's columns mean 0 and variance 1. A constant column, and a missing value, become zero."""
    is_known, values = ~np.isnan(columns), np.nan_to_num(columns)
    means = data.total(values) / np.maximum(data.total(is_known), 1)
    values = (values - data.per_row(means)) * is_known
    deviations = np.sqrt(data.mean(values**2))
    return values / data.per_row(np.where(deviations > FINE_ROUNDING * np.abs(means), deviations, np.inf))


def _inverse(grams: Floats, rows: Floats) -> tuple[Floats, Ints]:
    """Return the pseudo-inverse and the rank of each group's Gram matrix of standardised columns."""
    sizes, directions = np.linalg.eigh(grams)
    is_used = sizes > _NO_VARIATION * rows[:, None]
    return (directions / np.where(is_used, sizes, np.inf)[:, None]) @ directions.mT, is_used.sum(axis=1)


def _in_logarithms(values: Floats) -> Floats:
    """Take the logarithm of each column that is positive throughout."""
    is_positive = ~np.any(values <= 0, axis=0)
    return np.where(is_positive, np.log(np.where(is_positive, values, 1)), values)


@dataclass(frozen=True)
class FirstStage:
    """Each row's unexplained price, and each group's F statistic for its instruments."""

    control: Floats
    f_statistic: Floats

    @classmethod
    def of(cls, data: Data, instruments: Floats, roles: ColumnRoles, periods: Ints | None) -> Self:
        """Regress the price or its logarithm, whichever is the likelier for all the groups together."""
        departures, price = _Departures.of(data, roles, periods), data.x[:, PRICE]
        # On the scale of its geometric mean, the price has the same Jacobian as its logarithm (Box and Cox).
        logs = np.log(price) - data.per_row(data.mean(np.log(price)))
        stages = [
            cls._on(departures, np.expm1(logs), instruments),
            cls._on(departures, logs, _in_logarithms(instruments)),
        ]
        return min(stages, key=lambda stage: stage[1])[0]

    @classmethod
    def _on(cls, departures: _Departures, price: Floats, instruments: Floats) -> tuple[Self, float]:
        """Return one first stage, and its misfit: twice the negative log-likelihood, up to a constant."""
        data = departures.data
        instruments = _standardised(data, instruments)
        grams, on_terms, freedom = departures.products(np.column_stack([instruments, price]))
        inverse, rank = _inverse(grams[:, :-1, :-1], data.masses)
        slopes = (inverse @ grams[:, :-1, -1:])[..., 0]
        explained = np.einsum("gi,gi->g", slopes, grams[:, :-1, -1])
        unexplained = np.maximum(grams[:, -1, -1] - explained, TINY**2)
        moved = departures.residuals(
            np.einsum("ij,ij->i", instruments, data.per_row(slopes)), (on_terms[..., :-1] @ slopes[..., None])[..., 0]
        )
        control = departures.residuals(price, on_terms[..., -1]) - moved
        f_statistic = explained / np.maximum(rank, 1) * np.maximum(freedom - rank, 0) / unexplained
        if departures.periods is not None:
            # Two slow series agree by chance more often than their rows suggest (Bartlett).
            both = np.prod(_autocorrelations(data, departures.around_level(np.column_stack([moved, control]))), axis=1)
            f_statistic *= np.minimum((1 - both) / (1 + both), 1)
        # Where the instruments set the price exactly, what is left is rounding error and no term.
        control = (control - data.per_row(data.mean(control))) * data.per_row(unexplained > _NO_VARIATION * explained)
        return cls(control, np.clip(f_statistic, 0, _LARGEST_F)), float(data.masses @ np.log(unexplained))

    def usable_control(self, data: Data, lenders: Ints) -> Floats:
        """Return the control, but zero for weak groups with no strong ones to borrow from. `lenders` labels those.

        There it would only make the price's slope, and so the orders, wildly unsure.
        """
        is_strong = self.f_statistic >= WEAK_F
        can_borrow = np.bincount(lenders, is_strong) > _STRONG_SHARE * np.bincount(lenders)
        return self.control * data.per_row(is_strong | can_borrow[lenders])


def _autocorrelations(data: Data, columns: Floats) -> Floats:
    """Return each group's correlation of each column with its value in the row before."""
    columns = columns - data.per_row(data.mean(columns))
    before = np.roll(columns, 1, axis=0)
    before[data.offsets[:-1]] = 0
    return data.total(columns * before) / (data.total(columns**2) + TINY**2)


def weak_instrument_warnings(f_statistic: Floats, spec: Spec) -> list[str]:
    """Return a warning if the instruments say nothing of the price, or too little in most groups."""
    names, is_weak = quoted(spec.instruments), f_statistic < WEAK_F
    if not f_statistic.any():
        return [
            f"The instrument {names} never varies within a group, or only as the drivers do, or the price never does. "
            "So it cannot show the effect of price, and plans keep their prices. Name another, or leave it out. "
            "A blank counts as unknown, so write 0 where a test did not run."
        ]
    if 2 * is_weak.sum() <= len(is_weak):
        return []
    return [
        f"The instrument {names} is weak for {is_weak.sum():,} of {len(is_weak):,} groups: it explains too little of "
        f"their prices (instrument_f is below {WEAK_F:g}). Plans keep those prices, unless min_confidence is 0."
    ]


def candidate_instruments(
    unused: list[pl.Series], places: Ints, data: Data, roles: ColumnRoles, periods: Ints | None
) -> dict[str, list[float]]:
    """Find the `unused` columns that would be strong instruments and change the elasticity clearly.

    `places` are those of the data's rows in these columns. Return for each the elasticity without it and with
    it, from regressions in logarithms on a sample of the groups. The test is that of Durbin, Wu and Hausman.
    """
    columns = [one for one in unused if one.dtype.is_numeric() and one.min() != one.max()][:_SCREENED_COLUMNS]
    if not columns:
        return {}
    rows, data = _sample(data)
    data, names = replace(data, y=np.maximum(data.y, 0)), [one.name for one in columns]
    candidates = np.column_stack([one.gather(places[rows]).cast(pl.Float64).to_numpy() for one in columns])
    candidates = _standardised(data, _in_logarithms(np.where(np.isfinite(candidates), candidates, np.nan)))
    sales = np.log(data.y + data.per_row(_SALES_OFFSET * data.mean(data.y) + TINY))
    departures = _Departures.of(data, roles, None if periods is None else periods[rows])
    grams, _, freedom = departures.products(np.column_stack([candidates, np.log(data.x[:, PRICE]), sales]))
    found = {name: _elasticities(grams[:, [k, -2, -1]][..., [k, -2, -1]], freedom) for k, name in enumerate(names)}
    return {name: pair for name, pair in found.items() if pair}


def _sample(data: Data) -> tuple[Ints, Data]:
    """Return the latest rows of evenly spaced groups, as indices and as data."""
    groups = np.arange(0, len(data.sizes), len(data.y) // _SCREENED_ROWS + 1)
    sizes = np.minimum(data.sizes[groups], _SCREENED_ROWS)
    rows = np.repeat(data.offsets[groups + 1] - np.cumsum(sizes), sizes) + np.arange(sizes.sum())
    return rows, Data(data.x[rows], data.y[rows], None, np.append(0, np.cumsum(sizes)))


def _elasticities(grams: Floats, freedom: Floats) -> list[float]:
    """Return the plain and the instrumented elasticity if they differ clearly, from Gram matrices of (z, price, y)."""
    (zz, zp, zy), (_, pp, py), yy = grams[:, 0].T, grams[:, 1].T, grams[:, 2, 2]
    varies: Mask = (np.minimum(zz, np.minimum(pp, yy)) > _NO_VARIATION * freedom) & (freedom > 2)
    (zz, zp, zy, pp, py, yy), freedom = np.array([zz, zp, zy, pp, py, yy])[:, varies], freedom[varies]
    explained = zp**2 / zz
    is_strong = (zp > 0) & (explained * (freedom - 1) > WEAK_F * (pp - explained))
    if 2 * is_strong.sum() <= len(is_strong):
        return []
    weights = (zp > 0) * freedom / np.maximum(yy - py**2 / pp, _NO_VARIATION * yy)
    plain, instrumented = weights @ py / (weights @ pp), weights @ (zp * zy / zz) / (weights @ explained)
    error = np.sqrt(max(1 / (weights @ explained) - 1 / (weights @ pp), 0))
    is_clear = abs(instrumented - plain) > max(_CLEAR_ERRORS * error, _CLEAR_SHARE * max(abs(plain), abs(instrumented)))
    # A cost raises the price and so lowers the sales. A column that rises with both is a total, such as the revenue.
    return [float(plain), float(instrumented)] if is_clear and instrumented < 0 else []
