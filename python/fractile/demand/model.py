"""The public face of the demand model."""

import os
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Self

import numpy as np
import polars as pl

from fractile._checks import check_level
from fractile._types import Floats
from fractile.demand import storage
from fractile.demand.history import describe_left_out, prepare
from fractile.demand.protocol import Outlook
from fractile.demand.situation import FittedModel
from fractile.demand.spec import Mix, Spec, lag_lists, names
from fractile.demand.surface import fit_surface
from fractile.demand.tuning import resolve_penalties
from fractile.files.columns import as_frame, beside, require_columns, respelt

_Names = str | Sequence[str] | None
_PREDICTED_ROWS = 50_000


class DemandModel:
    """The mean, quantiles and superquantiles of demand at any price, with no assumed distribution.

    `drivers` are the mean's terms besides price, and `spread` those that the spread depends on; a
    term is a column's name or a SQL expression. `by` fits each group apart, and `pool` lets groups
    with the same values of those columns (or all groups, if True) borrow from each other. `time`
    orders the rows, and allows `lags` and `calendar` terms. `sold_out` marks rows whose sales are
    only a lower bound on demand. docs/reference.md describes every option.

    >>> history = {"price": [2, 3] * 10, "units": [30, 20] * 10}
    >>> model = DemandModel(demand="units", price="price", form="additive").fit(history)
    >>> model.predict({"price": [2.5]})["mean"].round(6).to_list()
    [25.0]
    """

    def __init__(
        self,
        *,
        demand: str,
        price: str,
        drivers: _Names = None,
        spread: _Names = None,
        categorical: _Names = None,
        by: _Names = None,
        pool: _Names | bool = None,
        time: str | None = None,
        lags: Mapping[str, int | Sequence[int]] | None = None,
        calendar: _Names = None,
        sold_out: str | None = None,
        method: str | Mix = "auto",
        form: str = "auto",
        l1: float | str = 0.0,
        l2: float | str = 0.0,
        max_features: int | None = None,
    ) -> None:
        for option, value in {"demand": demand, "price": price, "time": time, "sold_out": sold_out}.items():
            if not isinstance(value, str) and (value is not None or option in ("demand", "price")):
                raise ValueError(f"{option} must be the name of a column, not {value!r}.")
        self._spec = Spec(
            demand=demand,
            price=price,
            drivers=names(drivers, "drivers"),
            spread=None if spread is None else names(spread, "spread"),
            categorical=names(categorical, "categorical"),
            by=names(by, "by"),
            pool=[] if pool is True else names(pool or None, "pool") or None,
            time=time,
            lags=lag_lists(lags),
            calendar=names(calendar, "calendar"),
            sold_out=sold_out,
            method=method,
            form=form,
            l1=l1,
            l2=l2,
            max_features=max_features,
        )
        self._fit: FittedModel | None = None

    def __repr__(self) -> str:
        given = {name: value for name, value in vars(self._spec).items() if value and value != "auto"}
        return f"DemandModel({', '.join(f'{name}={value!r}' for name, value in given.items())})"

    @property
    def _fitted(self) -> FittedModel:
        if self._fit is None:
            raise ValueError("The model has not been fitted. Call fit(history) first.")
        return self._fit

    def fit(self, history: Any, *, executor: Executor | None = None) -> Self:
        """Fit to a polars or pandas frame. Rows that cannot be used are counted in a warning."""
        prepared = prepare(as_frame(history, "history"), self._spec)
        if prepared.left_out:
            warnings.warn(f"Rows left out: {describe_left_out(prepared.left_out)}.", stacklevel=2)
        spec = resolve_penalties(prepared, self._spec, executor)
        self._fit = FittedModel(spec, prepared.catalogue, fit_surface(prepared, spec, executor))
        if unsettled := np.sum(~self._fit.surface.converged[: len(prepared.data.sizes)]):
            warnings.warn(f"The fit did not converge for {unsettled:,} group(s); see summary().", stacklevel=2)
        return self

    def summary(self) -> pl.DataFrame:
        """For each group: the rows used, the form and method, and the price elasticity at its mean price.

        `level_specific` is the weight of level-specific tails against one noise distribution.
        """
        fit, spec = self._fitted, self._fitted.spec
        situation = fit.situation(None, [])
        own = fit.surface.take(np.maximum(fit.slots, 0))
        means = situation.curves.at(own.experience.typical[:, :1] * np.exp([-1e-4, 0, 1e-4])).mean
        elasticity = (means[:, 2] - means[:, 0]) / 2e-4 / np.where(means[:, 1] > 0, means[:, 1], np.nan)
        blend, method = own.tails.blend, spec.method
        chosen = np.select([blend == 0, blend < 1], ["location-scale", "blend"], "level-specific")
        named = f"{method.mean}/{method.quantile}/{method.superquantile}" if isinstance(method, Mix) else method
        used = own.shapes.mean[:, 1:] != 0
        columns = {
            "form": np.where(own.shapes.multiplicative, "multiplicative", "additive"),
            "method": chosen if spec.mix is None else np.full(len(blend), named),
            "level_specific": blend,
            "elasticity": np.where(situation.hold_price, np.nan, elasticity),
            "converged": own.converged,
        }
        if self._spec.l1 or self._spec.l2 or spec.max_features:
            labels = np.array(fit.catalogue.terms.names)
            columns |= {name: np.full(len(blend), getattr(spec, name)) for name in ("l1", "l2")}
            columns["terms"] = np.array([", ".join(labels[row]) for row in used])
        counts = pl.DataFrame({"rows": fit.catalogue.rows_used, "rows_left_out": fit.catalogue.rows_left_out})
        fits = pl.DataFrame(columns).fill_nan(None).select(pl.when(pl.Series(situation.known)).then(pl.all()))
        return beside(fit.catalogue.latest.select(spec.by), counts.hstack(fits))

    def predict(self, upcoming: Any, *, level: float = 0.8) -> pl.DataFrame:
        """`upcoming`'s rows, in order, with `mean`, `quantile` and `superquantile` at their prices.

        They are null for a row without a price, a driver or a known group. Such rows, and those with
        a category that their group has never had, are counted in a warning.
        """
        level, rows, fit = check_level(level), as_frame(upcoming, "upcoming"), self._fitted
        if not fit.surface.levels[0] <= level <= fit.surface.levels[-1]:
            raise ValueError(f"A demand model covers the levels from 0.001 to 0.999, not {level:g}.")
        require_columns(respelt(rows, [fit.spec.price]), [fit.spec.price], " in the upcoming rows")
        situation = fit.situation(rows, [])
        usable = situation.known & ~np.isnan(situation.current_price) & ~situation.flags["missing_driver"]
        values = np.full((len(rows), 3), np.nan)
        for chunk in np.array_split(np.flatnonzero(usable), len(rows) // _PREDICTED_ROWS + 1) if usable.any() else []:
            outlook = situation.curves.take(chunk).at(situation.current_price[chunk, None])
            values[chunk] = np.hstack([outlook.mean, *outlook.tails(np.full((len(chunk), 1), level))])
        doubts = {
            "without a price, a driver or a known group, and so without a prediction": ~usable,
            "with a category never seen, which is taken as average": usable & situation.flags["unseen_category"],
        }
        if found := [f"{rows.sum():,} row(s) {reason}" for reason, rows in doubts.items() if rows.any()]:
            warnings.warn("; ".join(found) + ".", stacklevel=2)
        return beside(rows, pl.DataFrame(values, ["mean", "quantile", "superquantile"], orient="row").fill_nan(None))

    def _outlook(self, rows: pl.DataFrame, prices: Floats) -> Outlook:
        situation = self._fitted.situation(as_frame(rows, "rows"), [])
        if not situation.known.all():
            raise ValueError(f"Row {np.argmin(situation.known)} (counting from 0) is of a group without a history.")
        return situation.curves.at(np.asarray(prices, dtype=float))

    def mean(self, rows: pl.DataFrame, prices: Floats) -> Floats:
        """As in `Demand`: `prices` has shape (len(rows), k)."""
        return self._outlook(rows, prices).mean

    def quantile(self, rows: pl.DataFrame, prices: Floats, levels: Floats) -> Floats:
        return self._outlook(rows, prices).tails(np.broadcast_to(levels, np.shape(prices)))[0]

    def superquantile(self, rows: pl.DataFrame, prices: Floats, levels: Floats) -> Floats:
        return self._outlook(rows, prices).tails(np.broadcast_to(levels, np.shape(prices)))[1]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model, whole or not at all. It includes each group's latest row."""
        storage.save(path, self._spec, self._fitted)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model that this or an earlier release saved. The file is data, and runs no code."""
        model = cls.__new__(cls)
        model._spec, model._fit = storage.load(path)
        return model
