"""What the formats share: arrays that are saved under names of their own, and the terms and digest of a history."""

from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np

from fractile.demand.fitted import FittedModel
from fractile.demand.history.digest import HistoryDigest
from fractile.demand.history.periods import Timeline
from fractile.demand.history.terms import column_roles
from fractile.demand.saved.archive import Archive
from fractile.demand.spec import Mix, Spec
from fractile.tables.terms import Term, Terms

PLAIN_OPTIONS = (
    *("demand", "price", "drivers", "spread", "categorical", "by", "pool", "time", "lags", "calendar"),
    *("sold_out", "form", "l1", "l2", "max_features"),
)
"""The options that every format saves under their names in `Spec`, with no conversion."""


@dataclass(frozen=True)
class Member:
    kind: str
    """NumPy's code: `f` for fractions, `i` for whole numbers and `b` for flags."""
    axes: str
    """The names of the axes. Axes of one name have one length throughout a file."""
    path: str | None = None
    """The dotted attribute that holds the array in memory, unless it is converted."""


def arrays_of(record: Any, members: dict[str, Member]) -> dict[str, Any]:
    """Return the arrays of `record` that `members` lists, by the names that they are saved under."""
    return {name: attrgetter(member.path)(record) for name, member in members.items() if member.path}


def fields_of(record: str, members: dict[str, Member], arrays: dict[str, Any]) -> dict[str, Any]:
    """Return `{field: array}` for the `members` that belong to the object at the dotted path `record` ("" for root)."""
    places = {name: member.path.rpartition(".") for name, member in members.items() if member.path}
    return {field: arrays[name] for name, (owner, _, field) in places.items() if owner == record}


def check_arrays(
    arrays: dict[str, Any], members: dict[str, Member], digest: HistoryDigest, spec: Spec, **lengths: int
) -> None:
    """Raise ValueError if a member has the wrong dtype or shape, or is not finite. `lengths` sizes named axes."""
    columns, fitted_pools = len(digest.terms.names), digest.pool_index[digest.is_fitted]
    newcomers = 0 if spec.pool is None else len(np.unique(fitted_pools))
    lengths |= {"group": len(digest.latest_rows), "fit": len(fitted_pools) + newcomers}
    lengths |= {"column": columns, "coef": 1 + columns, "pair": 2}
    for name, member in members.items():
        array = arrays[name]
        axis_sizes = zip(member.axes.split(), array.shape, strict=True)
        shape = tuple(lengths.setdefault(axis, size) for axis, size in axis_sizes)
        if array.dtype.kind != member.kind or array.shape != shape or not np.isfinite(array).all():
            raise ValueError(f'The array "{name}" is not as the format describes it.')


def read_spec(options: dict[str, Any], **others: Any) -> Spec:
    method = Mix(**options["method"]) if isinstance(options["method"], dict) else options["method"]
    return Spec(method=method, **{name: options[name] for name in PLAIN_OPTIONS}, **others)


def describe_history(model: FittedModel) -> dict[str, Any]:
    """Return the header's entries for the penalties, the terms and the period."""
    terms, roles, timeline = model.digest.terms, model.digest.roles, model.digest.timeline
    return {
        "penalties": {"l1": model.penalties.l1, "l2": model.penalties.l2},
        "terms": [
            {
                "text": term.text,
                "is_sql": term.is_sql,
                "categories": term.categories,
                "is_checked": term.is_checked,
                "special_days": list(term.special_days),
                "in_mean": roles.in_mean[span.start],
                "in_spread": roles.in_spread[span.start],
                "log_offset": None if np.isnan(roles.log_offset[span.start]) else roles.log_offset[span.start],
            }
            for term, span in zip(terms.terms, terms.spans, strict=True)
        ],
        "timeline": timeline
        and {"unit": timeline.unit, "step": timeline.step, "origin": timeline.origin, "cycle": timeline.cycle},
    }


def _term(entry: dict[str, Any]) -> Term:
    is_checked, special_days = bool(entry.get("is_checked")), tuple(entry.get("special_days", ()))
    return Term(entry["text"], entry["is_sql"], entry["categories"], is_checked, special_days)


def read_digest(archive: Archive, spec: Spec, tables: tuple[str, str], arrays: dict[str, Any]) -> HistoryDigest:
    """Read a history's digest. `tables` names the latest rows and those for lags; `arrays` has its other fields."""
    entries, timeline = archive.header["terms"], archive.header["timeline"]
    terms = Terms([_term(entry) for entry in entries])
    in_mean, in_spread, offsets = ([entry[key] for entry in entries] for key in ("in_mean", "in_spread", "log_offset"))
    latest_rows, lag_sources = (archive.tables[name] for name in tables)
    return HistoryDigest(
        terms=terms,
        roles=column_roles(terms, spec, in_mean, in_spread, np.array(offsets, dtype=float)),
        timeline=timeline
        and Timeline(timeline["unit"], timeline["step"], timeline["origin"], int(timeline.get("cycle", 1))),
        latest_rows=latest_rows,
        lag_sources=lag_sources,
        **arrays,
    )
