"""Rows to predict or plan: their groups, their terms, and what the history cannot vouch for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from fractile._types import Flags, Floats, Ints
from fractile.demand.curves import FittedCurves
from fractile.demand.history import Catalogue, lag_sources, typed
from fractile.demand.protocol import Situation
from fractile.demand.spec import Spec
from fractile.demand.surface import Surface
from fractile.demand.terms import Terms
from fractile.demand.timeline import GROUP, PERIOD, lag_names, with_lags
from fractile.files.columns import as_text, require_columns, respelt

# A driver is far outside the history when it lies beyond it by this share of its range.
_FAR = 0.5


def _lookup(rows: pl.DataFrame, table: pl.DataFrame, keys: list[str], values: Ints) -> Ints:
    """For each row, the value of the table's first row with the same keys; else -1."""
    if not keys:
        return np.full(len(rows), values[0])
    left, right = (pl.DataFrame([as_text(frame[name]) for name in keys]) for frame in (rows, table))
    right = right.with_columns(pl.Series(GROUP, values)).unique(keys, keep="first")
    return left.join(right, on=keys, how="left", maintain_order="left")[GROUP].fill_null(-1).to_numpy()


@dataclass(frozen=True)
class FittedModel:
    spec: Spec
    catalogue: Catalogue
    surface: Surface

    @cached_property
    def _newcomer_slots(self) -> Ints:
        """For each group, the slot of its pool's newcomers; -1 without pooling or without a fitted sibling."""
        pools, fitted = self.catalogue.pools, self.catalogue.rows_used > 0
        live = np.unique(pools[fitted])
        return np.where(
            np.isin(pools, live) & (self.spec.pool is not None),
            fitted.sum() + np.searchsorted(live, pools),
            -1,
        )

    @cached_property
    def slots(self) -> Ints:
        fitted = self.catalogue.rows_used > 0
        return np.where(fitted, np.cumsum(fitted) - 1, self._newcomer_slots)

    @cached_property
    def inputs(self) -> list[str]:
        """The columns that terms need from a user, besides the price."""
        timeline = self.catalogue.timeline
        derived = [
            self.spec.price,
            *lag_names(self.spec),
            *(timeline.calendar(self.spec.calendar) if timeline else []),
        ]
        return [name for name in self.catalogue.terms.sources if name not in derived]

    def next_period(self) -> pl.DataFrame:
        """Each group's latest row, one period on, and without what is not yet known."""
        latest, timeline = self.catalogue.latest, self.catalogue.timeline
        if timeline:
            latest = latest.with_columns(timeline.following(latest.schema[timeline.column]))
        return latest.drop(self.spec.demand, *filter(None, [self.spec.sold_out]))

    def groups(self, rows: pl.DataFrame) -> Ints:
        """Each row's group, or -1."""
        require_columns(rows, self.spec.by)
        return _lookup(rows, self.catalogue.latest, self.spec.by, np.arange(len(self.catalogue.latest)))

    def _locate(self, rows: pl.DataFrame) -> tuple[Ints, Ints]:
        """Each row's group and slot, or -1."""
        latest, pool = self.catalogue.latest, self.spec.pool
        groups = self.groups(rows)
        slots = np.where(groups >= 0, self.slots[groups], -1)
        if pool is not None and (groups < 0).any():
            require_columns(rows, pool, " in the upcoming rows, which a new group needs to find its pool")
            slots = np.where(groups >= 0, slots, _lookup(rows, latest, pool, self._newcomer_slots))
        return groups, slots

    def _with_time_terms(self, rows: pl.DataFrame, groups: Ints) -> pl.DataFrame:
        spec, timeline = self.spec, self.catalogue.timeline
        if timeline is None or not (spec.lags or spec.calendar):
            return rows
        require_columns(rows, [timeline.column], " in the upcoming rows")
        if rows[timeline.column].dtype.is_numeric() != (timeline.unit == "number"):
            raise ValueError(
                f'Column "{timeline.column}" holds dates in one of history and upcoming, and numbers in the other.'
            )
        new = rows.select(pl.struct(spec.by).rank("dense")).to_series().to_numpy().astype(np.int64) if spec.by else 1
        numbered = pl.Series(GROUP, np.where(groups >= 0, groups, -new))
        rows = rows.with_columns(numbered, timeline.period(), **timeline.calendar(spec.calendar))
        if spec.lags:
            known = pl.concat([lag_sources(rows, spec), self.catalogue.recent], how="diagonal_relaxed")
            rows = with_lags(rows, known, spec)
        return rows.drop(GROUP, PERIOD)

    def situation(self, upcoming: pl.DataFrame | None, extras: list[str]) -> Situation:
        """The price and the `extras` (costs and limits) carry over from the latest row if `upcoming` lacks them."""
        spec, latest = self.spec, respelt(self.catalogue.latest, extras)
        rows = respelt(self.next_period() if upcoming is None else typed(upcoming, spec), extras)
        require_columns(rows, [*spec.by, *self.inputs], " in the upcoming rows")
        groups, slots = self._locate(rows)
        carried = [name for name in dict.fromkeys([spec.price, *extras]) if name not in rows.columns]
        require_columns(pl.DataFrame(schema={**latest.schema, **rows.schema}), carried)
        index = pl.Series(groups).replace(-1, None)
        rows = self._with_time_terms(rows.with_columns(latest[name].gather(index) for name in carried), groups)

        terms, known, slots = self.catalogue.terms, slots >= 0, np.maximum(slots, 0)
        seen = self.surface.experience
        lowest, highest = seen.lowest[slots], seen.highest[slots]
        current = rows[spec.price].to_numpy()
        current = np.where(current > 0, current, np.nan)
        priced = rows.with_columns(pl.Series(spec.price, np.where(np.isnan(current), seen.typical[slots, 0], current)))
        x = terms.matrix(priced)
        flags = _term_flags(x, terms, spec, (lowest, highest))
        curves = FittedCurves(spec, terms, self.surface, slots, x, priced.select(terms.sources))
        flags |= self._fit_flags(curves, groups)
        flags = {"no_history": ~known} | {code: rows & known for code, rows in flags.items()}
        shown = [name for name in (*spec.by, spec.time, *self.inputs) if name and name in rows.columns]
        return Situation(
            rows=rows,
            shown=list(dict.fromkeys(shown)),
            curves=curves,
            known=known,
            current_price=current,
            lowest_price=lowest[:, 0],
            highest_price=highest[:, 0],
            hold_price=self.surface.shapes.scales[slots, 0] == 0,
            nonnegative=seen.nonnegative[slots],
            reach=seen.reach[slots],
            history_rows=seen.rows[slots],
            flags=flags,
        )

    def _fit_flags(self, curves: FittedCurves, groups: Ints) -> dict[str, Flags]:
        shapes, seen = curves.own.shapes, curves.own.experience
        learnt, ends = shapes.scales[:, 0] > 0, np.column_stack([seen.lowest[:, 0], seen.highest[:, 0]])
        rise = np.diff(curves.at(ends * [1, 1 + 1e-6]).raw_mean)[:, 0]
        rises = learnt & (rise > 1e-12 * shapes.units)
        alone = sum(self.spec.price in term.sources and term.in_mean for term in self.catalogue.terms.terms) == 1
        return {
            "new_group": (groups < 0) | (self.catalogue.rows_used[groups] == 0),
            "too_few_rows": shapes.too_few_rows,
            "price_never_changed": (ends[:, 0] == ends[:, 1]) & ~shapes.too_few_rows,
            "demand_rises_with_price": rises,
            "price_effect_unclear": learnt & ~rises & alone & (np.abs(shapes.mean[:, 1]) < 2 * shapes.price_error),
            "demand_outlier": seen.dominated,
            "not_converged": ~curves.own.converged,
        }


def _term_flags(x: Floats, terms: Terms, spec: Spec, seen: tuple[Floats, Floats]) -> dict[str, Flags]:
    """Flag each row's doubtful terms, and blank in `x` the categories that its group has never had."""
    lowest, highest = seen
    lags, missing = set(lag_names(spec)), np.isnan(x)
    lagged = terms.by_column([not lags.isdisjoint(term.sources) for term in terms.terms])
    unseen, far = np.zeros((2, len(x)), dtype=bool)
    for term, span in zip(terms.terms, terms.spans, strict=True):
        if term.categories is not None:
            new = (x[:, span] * highest[:, span]).sum(axis=1) == 0
            x[new, span], unseen = np.nan, unseen | new
        elif spec.price not in term.sources:
            low, high, values = lowest[:, span.start], highest[:, span.start], x[:, span.start]
            margin = _FAR * (high - low) + 1e-9 * np.abs(high)
            far |= (values < low - margin) | (values > high + margin)
    return {
        "missing_driver": np.any(missing[:, ~lagged], axis=1),
        "missing_lag": np.any(missing[:, lagged], axis=1),
        "unseen_category": unseen,
        "driver_outside_history": far,
    }
