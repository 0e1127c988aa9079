"""A demand model's terms, and the part that each of their columns plays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from fractile._types import Floats, Ints, Mask
from fractile.demand.history.lags import lags_by_name
from fractile.demand.history.sources import CONTROL, SOURCES, Role, computed_names
from fractile.demand.spec import Spec
from fractile.tables.expressions import mentioned_columns
from fractile.tables.special_days import marks_special_days
from fractile.tables.terms import Term, Terms

PRICE = 0
"""The price's column among the terms."""
# Lagged demand can be zero, so this share of the group's typical demand is added before its logarithm is taken.
_DEMAND_LOG_OFFSET = 0.1


@dataclass(frozen=True)
class ColumnRoles:
    """The part that each column of the terms' matrix plays. `role` is the `Role` of the column's term."""

    in_mean: Mask
    in_spread: Mask
    log_offset: Floats
    """A curve in logarithms takes `ln(value + log_offset * typical demand)`. NaN keeps the column as it is."""
    follows_price: Mask
    """Whether the column changes with the row's own price."""
    role: Ints

    @cached_property
    def is_lagged(self) -> Mask:
        return self.role == Role.LAG

    @cached_property
    def is_calendar(self) -> Mask:
        return self.role == Role.CALENDAR

    @cached_property
    def is_driver(self) -> Mask:
        """Mark every column but the price."""
        return np.arange(len(self.in_mean)) != PRICE

    @cached_property
    def is_control(self) -> Mask:
        return self.role == Role.CONTROL

    @cached_property
    def is_penalised(self) -> Mask:
        """Mark the columns that a penalty or `max_features` may shrink or drop: all but the price and its control."""
        return self.is_driver & ~self.is_control

    @cached_property
    def is_offer(self) -> Mask:
        """Mark the columns of the user's drivers and of lags: all but the price, its control and the calendar."""
        return self.is_penalised & ~self.is_calendar

    @property
    def has_price_terms(self) -> bool:
        """Return whether the mean has a price-dependent term besides the price itself, such as `price * promotion`."""
        return bool(np.any(self.follows_price & self.in_mean & self.is_driver))


def column_roles(terms: Terms, spec: Spec, in_mean: list[bool], in_spread: list[bool], offsets: Floats) -> ColumnRoles:
    """Expand per-term settings to the matrix's columns. `offsets` are the terms' `ColumnRoles.log_offset` values."""
    # An expression of a lag is missing where the lag is, and so is a lag too.
    computed, lags = computed_names(spec), set(lags_by_name(spec))
    roles = [computed.get(one.text, Role.OFFER if lags.isdisjoint(one.sources) else Role.LAG) for one in terms.terms]
    return ColumnRoles(
        in_mean=terms.by_column(in_mean),
        in_spread=terms.by_column(in_spread),
        log_offset=terms.by_column(offsets.tolist()),
        follows_price=terms.by_column([spec.price in term.sources for term in terms.terms]),
        role=terms.by_column(roles),
    )


def read_terms(frame: pl.DataFrame, spec: Spec) -> tuple[Terms, ColumnRoles]:
    """Return the terms and their roles, in order: price, drivers, lags, calendar, and those of the spread alone."""
    lags = lags_by_name(spec)
    mean = list(dict.fromkeys(name for source in SOURCES for name in source.names(spec)))
    spread = spec.spread_terms([text for text in mean if text != CONTROL])
    log_offsets = {spec.price: 0.0, spec.demand: _DEMAND_LOG_OFFSET}
    texts, listed, offsets = list(dict.fromkeys(mean + spread)), [], []
    named = set(mentioned_columns([*spec.given_terms, *spec.lags])) - {spec.demand, spec.price, spec.time, *lags}
    special = {column.name for column in frame if column.name in named and marks_special_days(column)}
    special |= {name for name, lag in lags.items() if lag.column in special}
    for text in texts:
        source = lags[text].column if text in lags else text
        term = Term.read(text, frame, categorical=source in spec.categorical, special_days=special)
        if leaked := {spec.demand, spec.sold_out}.intersection(term.sources):
            raise ValueError(
                f'The term "{text}" uses "{leaked.pop()}", which is not known in advance. Use a lag of it.'
            )
        listed.append(term)
        offsets.append(log_offsets.get(source, np.nan) if term.categories is None else np.nan)
    terms = Terms(listed)
    terms.check_size(len(frame))
    in_mean, in_spread = [text in mean for text in texts], [text in spread for text in texts]
    return terms, column_roles(terms, spec, in_mean, in_spread, np.array(offsets))
