"""Number a history's groups, and the pools of groups that borrow from each other, in the order of their labels."""

import numpy as np
import polars as pl

from fractile._types import Ints
from fractile.demand.spec import Spec
from fractile.tables.columns import is_text


def _sort_keys(groups: pl.DataFrame, columns: list[str]) -> list[pl.Expr]:
    """Return sort keys for these columns that order numeric text as numbers, so that store 2 precedes store 10."""
    keys = []
    for name in columns:
        text = pl.col(name).cast(pl.String)
        keys += [text.cast(pl.Float64, strict=False), text] if is_text(groups[name]) else [pl.col(name)]
    return keys


def number_groups(frame: pl.DataFrame, spec: Spec) -> tuple[Ints, Ints]:
    """Return each row's group number, and each group's pool by its latest values. Groups sort by pool, then label."""
    if not spec.by:
        return np.zeros(len(frame), dtype=np.int64), np.zeros(1, dtype=np.int64)
    aliases = {name: f"key{k}" for k, name in enumerate([*spec.by, *(spec.pool or [])])}
    keys = pl.DataFrame({alias: frame[name] for name, alias in aliases.items()})
    by, pool = [aliases[name] for name in spec.by], [aliases[name] for name in spec.pool or []]
    changeable = [alias for alias in pool if alias not in by]

    in_time = keys
    if spec.time and changeable:
        in_time = keys.with_columns(time=frame[spec.time]).sort("time", maintain_order=True)
    groups = in_time.group_by(by).agg(pl.col(alias).drop_nulls().last() for alias in changeable)
    groups = groups.sort(_sort_keys(groups, list(dict.fromkeys(pool + by))))

    if spec.pool is None:  # Without pooling, each group is a pool of its own.
        pool_index = np.arange(len(groups))
    elif pool:  # A pool for each value of its columns.
        pool_index = groups.select(pl.struct(pool).rle_id()).to_series().to_numpy()
    else:  # One pool of all groups.
        pool_index = np.zeros(len(groups), dtype=np.int64)
    group_index = keys.join(groups.select(by).with_row_index("group"), on=by, maintain_order="left")["group"]
    return group_index.to_numpy().astype(np.int64), pool_index.astype(np.int64)
