"""Costs that are worked out from a row's own sales, such as `cogs / quantity`."""

from collections.abc import Iterable

import polars as pl

from fractile._checks import plain_name
from fractile.demand.spec import Spec
from fractile.tables.expressions import evaluate, mentioned_columns
from fractile.tables.frames import require_columns, respelt


def with_unit_costs(frame: pl.DataFrame, values: Iterable[str], spec: Spec) -> pl.DataFrame:
    """Add a column per expression in `values` that uses demand. A row with no finite value takes its group's last."""
    for text in values:
        if spec.demand not in frame.columns or plain_name(text) in map(plain_name, frame.columns):
            continue
        names = mentioned_columns([text])
        if plain_name(spec.demand) in map(plain_name, names):
            require_columns(frame, [*spec.by, *filter(None, [spec.time])])
            spelt = respelt(frame, names)
            if spec.price in spelt.columns and "price" not in map(plain_name, spelt.columns):
                spelt = spelt.with_columns(spelt[spec.price].alias("price"))
            frame = frame.with_columns(_forward_fill_by_group(evaluate(text, spelt), frame, spec).alias(text))
    return frame


def _forward_fill_by_group(values: pl.Series, frame: pl.DataFrame, spec: Spec) -> pl.Series:
    """Return the values with each one that is not finite replaced by its group's latest earlier finite value."""
    if not values.dtype.is_float():
        return values
    keys = {f"key{k}": frame[name] for k, name in enumerate(spec.by)} or {"key": pl.zeros(len(frame), eager=True)}
    time = frame[spec.time] if spec.time else pl.int_range(len(frame), eager=True)
    known = pl.when(pl.col("value").is_finite()).then("value")
    rows = pl.DataFrame({"value": values, "time": time, **keys})
    return rows.select(known.forward_fill().over(list(keys), order_by="time")).to_series()
