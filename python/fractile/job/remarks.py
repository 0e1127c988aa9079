"""Remarks on where the planned rows and their values came from."""

import polars as pl

from fractile._checks import plain_name, quoted
from fractile.demand.model import FittedModel, skipped_days
from fractile.tables.expressions import columns_behind


def name_periods(times: pl.Series, per: str | None) -> str:
    """Return a sentence that names the planned periods, as in "The plan is for Tuesday 2018-01-02"."""
    times = times.alias("time").drop_nulls().unique().sort()
    pattern = "%A %Y-%m-%d" if times.dtype == pl.Date else "%A %Y-%m-%d %H:%M"
    pattern = {"week": f"the week from {pattern}", "month": "%B %Y"}.get(per or "", pattern)
    named = (
        times.dt.strftime(pattern).to_list() if times.dtype.is_temporal() else [f"period {time:g}" for time in times]
    )
    return f"The plan is for {named[0]}{f' to {named[-1]}' if len(named) > 1 else ''}."


def about_next_periods(model: FittedModel, rows: pl.DataFrame, texts: list[str]) -> list[str]:
    """Return remarks that name the planned periods, and say where their drivers' values came from."""
    rules = model.digest.totalling
    remarks = [name_periods(rows[model.spec.time], rules.per if rules else None)] if model.spec.time else []
    if model.spec.time and (closed := skipped_days(model, rows[model.spec.time])):
        remarks.append(f"Not planned where the shop has always been closed then: {', '.join(closed)}.")
    listed = [name for side in (rules.lists if rules else []) for name in side.frame.columns]
    patterns = [] if model.digest.repeating is None else model.digest.repeating.columns
    if repeated := [
        name for name in patterns if name in (model.spec.price, *model.driver_columns, *columns_behind(texts, patterns))
    ]:
        remarks.append(
            f"{', '.join(repeated)}: continued as in the last day or week, in each group where that pattern repeats. "
            "In any other, the latest value stands. To change them, give the coming values with --for."
        )
    drivers = [name for name in model.driver_columns if name not in repeated]
    if special := [name for name in model.digest.passing_marks if name in drivers]:
        remarks.append(
            f"{', '.join(special)}: blank in the coming periods, as in any ordinary one"
            f"{', unless a list has their dates' if set(listed).intersection(special) else ''}. "
            "To plan a special one, give its value with --for."
        )
    if carried := [name for name in drivers if name not in special]:
        remarks.append(
            f"{', '.join(carried)}: carried over from each group's latest row"
            f"{'' if set(listed).isdisjoint(carried) else ', unless a list has the coming values'}. "
            "If they will differ, as after a promotion, give the coming values with --for."
        )
    return remarks


def about_unread_prices(model: FittedModel, upcoming: pl.DataFrame, texts: list[str]) -> list[str]:
    """Return a warning if the upcoming rows lack the price, and have unused numbers that may be meant for it."""
    used = [*model.spec.named_columns, *model.driver_columns, *columns_behind(texts, upcoming.columns)]
    numeric = {plain_name(column.name): column.name for column in upcoming if column.dtype.is_float()}
    unused = [name for plain, name in numeric.items() if plain not in map(plain_name, used)]
    if not unused or plain_name(model.spec.price) in map(plain_name, upcoming.columns):
        return []
    return [
        f"warning: Nothing uses {quoted(unused)} in the file of --for, and each price is the group's latest. "
        f'To give the coming prices, name their column "{model.spec.price}".'
    ]
