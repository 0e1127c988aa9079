"""A sales history made ready to fit: ordered into groups, with its terms and without unusable rows."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from fractile._checks import quoted
from fractile._types import Flags, Floats, Ints
from fractile.demand.spec import Spec
from fractile.demand.terms import Term, Terms, mentioned_columns
from fractile.demand.timeline import GROUP, PERIOD, Timeline, lag_names, with_lags
from fractile.files.columns import as_text, is_text, numbers, require_columns, respelt, times
from fractile.solvers.problem import Data

_ROW = "__row"
_LARGEST = 1e50


@dataclass(frozen=True)
class Catalogue:
    """What a model remembers of its history, besides the fit."""

    terms: Terms
    timeline: Timeline | None
    latest: pl.DataFrame
    """Each group's latest usable row, whole, but with the group's last time."""
    recent: pl.DataFrame
    """The rows that lags of later periods can refer to."""
    pools: Ints
    rows_used: Ints
    rows_left_out: Ints


@dataclass(frozen=True)
class History:
    """`data` holds the usable rows of the groups that have any, in order of pool, group and time."""

    catalogue: Catalogue
    data: Data
    sold_out: Flags
    source_rows: Ints
    left_out: dict[str, int]
    """How many rows were left out, by reason."""

    @property
    def pools(self) -> Ints:
        """The pool of each group in `data`."""
        return self.catalogue.pools[self.catalogue.rows_used > 0]

    def weighted(self, weights: Floats) -> "History":
        return replace(self, data=replace(self.data, weights=weights))


def _sort_keys(frame: pl.DataFrame, columns: list[str]) -> list[pl.Expr]:
    """Text that is a number sorts as one, so that store 2 comes before store 10."""
    keys = []
    for name in columns:
        text = pl.col(name).cast(pl.String)
        keys += [text.cast(pl.Float64, strict=False), text] if is_text(frame[name]) else [pl.col(name)]
    return keys


def _number_groups(frame: pl.DataFrame, spec: Spec) -> tuple[pl.DataFrame, Ints]:
    """The rows with the number of their group, and the number of each group's pool."""
    if not spec.by:
        return frame.with_columns(pl.lit(0, pl.Int64).alias(GROUP)), np.zeros(1, dtype=np.int64)
    pool = spec.pool or []
    in_time = frame.sort(spec.time, maintain_order=True) if spec.time and set(pool) - set(spec.by) else frame
    groups = in_time.group_by(spec.by).agg(pl.col(name).drop_nulls().last() for name in pool if name not in spec.by)
    groups = groups.sort(_sort_keys(frame, list(dict.fromkeys(pool + spec.by))))
    if pool:
        pools = groups.select(pl.struct(pool).rle_id()).to_series().to_numpy().astype(np.int64)
    else:
        pools = np.arange(len(groups)) * (spec.pool is None)
    numbered = groups.select(*spec.by, pl.int_range(pl.len(), dtype=pl.Int64).alias(GROUP))
    return frame.join(numbered, on=spec.by, maintain_order="left"), pools


def _read_terms(frame: pl.DataFrame, spec: Spec, calendar: list[str]) -> Terms:
    lags = lag_names(spec)
    mean = list(dict.fromkeys([spec.price, *spec.drivers, *spec.categorical, *lags, *calendar]))
    terms = []
    for text in dict.fromkeys(mean + (spec.spread or [])):
        source = lags[text][0] if text in lags else text
        categorical = source in spec.categorical
        term = Term.read(text, frame, categorical=categorical, in_mean=text in mean)
        if leaked := {spec.demand, spec.sold_out}.intersection(term.sources):
            raise ValueError(
                f'The term "{text}" uses "{leaked.pop()}", which is not known in advance. Use a lag of it.'
            )
        in_spread = (spec.mix is None or text == spec.price) if spec.spread is None else text in spec.spread
        log_offset = {spec.price: 0.0, spec.demand: 0.1}.get(source) if term.categories is None else None
        terms.append(replace(term, in_spread=in_spread, log_offset=log_offset))
    return Terms(terms)


def typed(frame: pl.DataFrame, spec: Spec) -> pl.DataFrame:
    """The columns under the names that `spec` uses, with demand, price and time in the types that they need."""
    frame = respelt(frame, spec.roles + mentioned_columns(spec.drivers + (spec.spread or []) + spec.categorical))
    columns = [numbers(frame[name]) for name in (spec.demand, spec.price) if name in frame.columns]
    return frame.with_columns(*columns, *([times(frame[spec.time])] if spec.time in frame.columns else []))


def lag_sources(frame: pl.DataFrame, spec: Spec) -> pl.DataFrame:
    """The columns that have lags, by group and period. A price that is not positive counts as missing."""
    known = frame.select(GROUP, PERIOD, *(name for name in spec.lags if name in frame.columns))
    price = pl.col(spec.price)
    return known.with_columns(pl.when(price > 0).then(price)) if spec.price in known.columns else known


def prepare(frame: pl.DataFrame, spec: Spec) -> History:
    frame = typed(frame, spec)
    require_columns(frame, spec.roles)
    if frame.is_empty():
        raise ValueError("The history has no rows.")
    total, columns = len(frame), frame.columns
    sold_out = numbers(frame[spec.sold_out]).to_numpy() if spec.sold_out else np.zeros(total)
    frame = frame.with_row_index(_ROW)
    # Text among a driver's numbers is reported by its row in the file, so this comes before any reordering.
    for text in {*spec.drivers, *(spec.spread or []), *spec.lags}.intersection(columns).difference(spec.categorical):
        Term.read(text, frame, categorical=False)
    frame = frame.filter(*(as_text(frame[name]).is_not_null() for name in spec.by)) if spec.by else frame
    if frame.is_empty():
        raise ValueError(f"No row can be used: none has a value in all of {quoted(spec.by)}.")
    frame, pools = _number_groups(frame, spec)
    frame = frame.sort([GROUP, spec.time] if spec.time else GROUP, maintain_order=True)

    timeline, recent, calendar = None, pl.DataFrame(), {}
    if spec.time:
        timeline = Timeline.infer(frame, spec.time)
        calendar = timeline.calendar(spec.calendar)
        frame = frame.with_columns(timeline.period(), **calendar)
    if spec.lags:
        repeats = frame.drop_nulls(PERIOD).filter(pl.struct(GROUP, PERIOD).is_duplicated())
        if len(repeats):
            raise ValueError(
                f"Lags need one row for each group and period, but row {repeats[_ROW][0] + 1} shares its "
                f'"{spec.time}" with another. Add the column that tells them apart to by= (--by).'
            )
        known = lag_sources(frame, spec)
        frame = with_lags(frame, known, spec)
        recent = known.filter(pl.col(PERIOD) > pl.col(PERIOD).max().over(GROUP) - max(map(max, spec.lags.values())))

    terms = _read_terms(frame, spec, list(calendar))
    terms.check_size(len(frame))
    x, y, source_rows = (
        terms.matrix(frame),
        frame[spec.demand].to_numpy(),
        frame[_ROW].to_numpy().astype(np.int64),
    )
    lagged = terms.by_column([not set(term.sources).isdisjoint(lag_names(spec)) for term in terms.terms])
    gaps, priced = np.isnan(x), ~(x[:, 0] <= 0)
    complete = ~(gaps[:, ~lagged].any(axis=1) & priced) & ~np.isnan(y + sold_out[source_rows])
    complete &= frame[spec.time].is_not_null().to_numpy() if spec.time else True
    usable = complete & priced & ~gaps[:, lagged].any(axis=1)
    left_out = {
        "a missing value": total - int(complete.sum()),
        "a price of zero or less": int(np.sum(complete & ~priced)),
        "no earlier row for a lag": int(np.sum(complete & priced & ~usable)),
    }
    left_out = {reason: count for reason, count in left_out.items() if count}
    if not usable.any():
        raise ValueError(f"No row can be used: {describe_left_out(left_out)}.")

    if max(np.abs(x[usable]).max(), np.abs(y[usable]).max()) > _LARGEST:
        name = [*terms.names, spec.demand][np.abs(np.column_stack([x, y])[usable]).max(axis=0).argmax()]
        raise ValueError(f'"{name}" has a value above {_LARGEST:g} in size, which cannot be right. Correct it.')

    groups = frame[GROUP].to_numpy()
    sizes, used = np.bincount(groups), np.bincount(groups[usable], minlength=len(pools))
    ends = np.cumsum(sizes)
    latest = np.maximum.reduceat(np.where(complete & priced, np.arange(len(groups)), -1), ends - sizes)
    rows = frame[np.where(latest < 0, ends - 1, latest)].select(columns)
    rows = rows.with_columns(frame[spec.time].gather(ends - 1)) if spec.time else rows
    catalogue = Catalogue(terms, timeline, rows, recent, pools, used, sizes - used)
    data = Data(x[usable], y[usable], None, np.concatenate([[0], np.cumsum(used[used > 0])]))
    return History(catalogue, data, sold_out[source_rows[usable]] > 0, source_rows[usable], left_out)


def describe_left_out(left_out: dict[str, int]) -> str:
    return ", ".join(f"{count:,} with {reason}" for reason, count in left_out.items())
