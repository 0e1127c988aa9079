"""Joins of side tables ("lists"), such as one of costs, on the columns that they share with the receipt lines.

A list is looked up for each line (`join_list`), so that it can give a price or serve a filter. One that is keyed only
by group and time is also looked up for whole periods (`lists_by_period`): those without a sale, and future ones.
"""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from fractile._checks import quoted
from fractile.tables.columns import is_text, unnamed
from fractile.tables.frames import pick, respelt
from fractile.tables.labels import BLANK
from fractile.tables.special_days import is_mostly_blank, marks_special_days
from fractile.tables.times import on_the_local_clock
from fractile.tables.totals.account import Account, counted
from fractile.tables.totals.keys import Distinct, normalise_labels
from fractile.tables.totals.other_columns import period_aggregate
from fractile.tables.totals.periods import DAY, Periods, on_trading_days
from fractile.tables.totals.rules import SideList, Totalling

NOT_IN_LIST = "not_in_list"
"""The name of the Boolean column that marks the rows which have no match in some side table."""


def with_keys(side: SideList, columns: Sequence[str], rules: Totalling, account: Account) -> SideList:
    """Return the side table with its join keys set to the columns that it shares with the lines. Raise if none.

    A quantity or a price is never a key. If the lines have their own, the side table's is dropped.
    """
    frame = respelt(side.frame, [*columns, *rules.named_columns, rules.price_name])
    own = {name for name in rules.figures if name in columns}
    own |= {rules.price_name} if rules.has_price and not isinstance(rules.price, str) else set()
    if passed_over := [name for name in frame.columns if name in own]:
        account.overview.append(f'Passed over {quoted(passed_over)} in "{side.name}", since the sales give that.')
    frame = pick(frame, [name for name in frame.columns if name not in own])
    if not (keys := [name for name in frame.columns if name in columns]):
        raise ValueError(
            f'"{side.name}" shares no column with the sales, so it cannot be joined. It has '
            f"{quoted(side.frame.columns)}; give its key the name that it has among {quoted(columns)}."
        )
    return SideList(side.name, frame, keys)


def matches(side: SideList, rows: pl.DataFrame, rules: Totalling) -> pl.Series:
    """Return, for each of `rows`, the index of the side table's row with the same keys, or null. Raise if several."""
    listed_keys, row_keys = zip(
        *(_align_time_keys(side.frame[key], rows[key], rules) for key in side.keys), strict=True
    )
    distinct = Distinct.of(list(row_keys))
    labels = {
        f"key{k}": _normalise_key_pair(*pair, may_be_blank=len(side.keys) > 1)
        for k, pair in enumerate(zip(listed_keys, distinct.columns, strict=True))
    }
    listed, sought = (pl.DataFrame({name: pair[k] for name, pair in labels.items()}) for k in (0, 1))
    listed = listed.with_row_index("row").group_by(sought.columns).agg(pl.first("row"), pl.len())
    found = sought.join(listed, on=sought.columns, how="left", maintain_order="left")
    if len(repeated := found.filter(pl.col("len") > 1)):
        raise ValueError(
            f'"{side.name}" has {repeated["len"][0]} rows for '
            f"{_describe_keys(side.frame, side.keys, repeated['row'][0])}. "
            "Keep one of them, or give the column that tells them apart the name that it has in the sales."
        )
    return found["row"].gather(distinct.codes)


def _align_time_keys(listed: pl.Series, sought: pl.Series, rules: Totalling) -> tuple[pl.Series, pl.Series]:
    """Return a key column of the side table (`listed`) and of the rows (`sought`), converted so that they can match.

    Times become the starts of their periods, unless the side table's times are finer than the periods. Otherwise a date
    in the side table matches its whole day. Keys that are not dates or times keep their values.
    """
    is_time = listed.name in rules.time[:1]
    listed, sought = unnamed(listed), unnamed(sought)
    if not {listed.dtype.base_type(), sought.dtype.base_type()} <= {pl.Date, pl.Datetime}:
        return listed, sought
    listed, sought = on_the_local_clock(listed), on_the_local_clock(sought)
    if is_time:
        listed, sought = on_trading_days(listed, rules), on_trading_days(sought, rules)
    if is_time and _dtype_resolves_periods(listed, rules) and not _is_finer_than_periods(listed, rules):
        return Periods.of(rules).starts_of(listed), Periods.of(rules).starts_of(sought)
    kind = pl.Date() if listed.dtype == pl.Date else pl.Datetime("us")
    return listed.cast(kind), sought.cast(kind)


def _dtype_resolves_periods(times: pl.Series, rules: Totalling) -> bool:
    """Return whether the dtype of `times` can identify a period: a datetime, or a date unless periods are hours."""
    return rules.per is not None and (times.dtype == pl.Datetime or (times.dtype == pl.Date and rules.per != "hour"))


def _is_finer_than_periods(times: pl.Series, rules: Totalling) -> bool:
    """Return whether two distinct times fall in the same period, or lie less than a period apart."""
    periods, distinct = Periods.of(rules), unnamed(times).drop_nulls().unique().sort()
    is_close = (distinct.dt.epoch("us").diff() < periods.days * DAY).any()
    return is_close or periods.starts_of(distinct).is_duplicated().any()


def _normalise_key_pair(listed: pl.Series, sought: pl.Series, *, may_be_blank: bool) -> tuple[pl.Series, pl.Series]:
    """Return a key's labels in the side table (`listed`) and in the rows (`sought`), normalised for joining.

    With `may_be_blank`, empty labels match each other. A spreadsheet drops a code's leading zeros, so these are
    stripped unless they tell two codes apart.
    """
    listed, sought = normalise_labels(listed), normalise_labels(sought)
    if may_be_blank:
        listed, sought = listed.fill_null(BLANK), sought.fill_null(BLANK)
    bare = [labels.str.replace(r"^0+(\d+)$", "$1") for labels in (listed, sought)]
    is_safe = bare[0].n_unique() == listed.n_unique() and bare[1].n_unique() == sought.n_unique()
    return (bare[0], bare[1]) if is_safe else (listed, sought)


def _describe_keys(frame: pl.DataFrame, keys: list[str], row: int) -> str:
    """Return one row's keys for a message, such as `store "A" and item "Rye"`."""
    return " and ".join(f'{key} "{frame[key][row]}"' for key in keys)


def values_at(side: SideList, found: pl.Series) -> list[pl.Series]:
    """Return the side table's non-key columns at the row indices `found`, with null where an index is null."""
    return [(one.cast(pl.Categorical) if is_text(one) else one).gather(found) for one in side.values]


def join_list(
    lines: pl.DataFrame, side: SideList, is_sale: pl.Series, rules: Totalling, account: Account
) -> pl.DataFrame:
    """Return the lines with a side table's columns left-joined, and with `NOT_IN_LIST` true where no row matches.

    `account` gets a warning for the unmatched lines that the mask `is_sale` selects, and a `ValueError` is raised if no
    line matches at all. A table of only some dates, such as holidays, neither marks nor reports unmatched lines.
    """
    found = matches(side, lines, rules)
    has_clock = any(side.frame[key].dtype == pl.Datetime for key in side.keys)
    if has_clock and _is_keyed_by_group_and_time(side, rules) and (found.is_null() & is_sale).any():
        # The lines do not share the times of a table such as each hour's weather, so match it by period.
        found = matches(side := _aggregate_to_periods(side, rules), lines, rules)
    is_missing, values = found.is_null(), values_at(side, found)
    account.overview.append(f'Joined "{side.name}" on {quoted(side.keys)}.')
    if (
        set(rules.time[:1]).intersection(side.keys)
        and values
        and (is_mostly_blank(found) or all(map(marks_special_days, values)))
    ):
        account.overview.append(f'"{side.name}" lists only some dates, so its columns are blank on the others.')
        return lines.with_columns(*values)
    if (reported := is_missing & is_sale).any():
        example = _describe_keys(lines, side.keys, reported.arg_max() or 0)
        if is_missing.all():
            listed = f", and the list's first has {_describe_keys(side.frame, side.keys, 0)}" if len(side.frame) else ""
            raise ValueError(
                f'No line matches a row of "{side.name}" in the columns that they share: the first has {example}'
                f"{listed}. Write the keys alike, and rename any column of the list that is not a key."
            )
        lacking = counted(int(reported.sum()), "line")
        account.remarks.append(f'"{side.name}" has no row for {lacking}, such as {example}.')
    if NOT_IN_LIST in lines.columns:
        is_missing |= lines[NOT_IN_LIST]
    return lines.with_columns(*values, is_missing.alias(NOT_IN_LIST))


def lists_by_period(rules: Totalling) -> list[SideList]:
    """Return the side tables that are keyed only by group and time, each aggregated to at most one time per period."""
    return [_aggregate_to_periods(side, rules) for side in rules.lists if _is_keyed_by_group_and_time(side, rules)]


def _is_keyed_by_group_and_time(side: SideList, rules: Totalling) -> bool:
    """Return whether every key of the side table is a group column or the time column."""
    return set(side.keys) <= {*rules.by, *rules.time[:1]}


def _aggregate_to_periods(side: SideList, rules: Totalling) -> SideList:
    """Aggregate a side table that is finer than the periods, such as daily weather to weeks. Others are unchanged."""
    time = next((side.frame[key] for key in side.keys if key not in rules.by), None)
    if time is None or not (_dtype_resolves_periods(time, rules) and _is_finer_than_periods(time, rules)):
        return side
    frame = side.frame[unnamed(time).arg_sort()]
    frame = frame.with_columns(Periods.of(rules).starts_of(on_trading_days(frame[time.name], rules)).alias(time.name))
    keys = {f"key{k}": normalise_labels(frame[key]) for k, key in enumerate(side.keys)}
    columns = {f"column{k}": column for k, column in enumerate(frame)}
    rows = pl.DataFrame(keys | columns).group_by(*keys)
    totalled = rows.agg(period_aggregate(column, alias, rules) for alias, column in columns.items())
    return replace(side, frame=pl.DataFrame({column.name: totalled[alias] for alias, column in columns.items()}))


def with_listed_values(rows: pl.DataFrame, rules: Totalling, given: Sequence[str]) -> pl.DataFrame:
    """Return the `rows` of future periods with the values of the side tables that are keyed by group and time.

    The columns named in `given` keep their values, as do the rows that a side table lacks. Demand, revenue and the
    sold-out mark are never filled in. `NOT_IN_LIST` marks the rows that a table keyed by group alone lacks.
    """
    missing = []
    for side in (side for side in lists_by_period(rules) if set(side.keys) <= set(rows.columns)):
        found = matches(side, rows, rules)
        for listed in respelt(side.values, rows.columns):
            if listed.name in (*given, rules.demand, rules.revenue, rules.sold_out):
                continue
            values = unnamed(listed).gather(found)
            if listed.name in rows.columns:
                carried = unnamed(rows[listed.name])
                values = pl.select(pl.when(found.is_null()).then(carried).otherwise(values)).to_series()
            rows = rows.with_columns(values.alias(listed.name))
        if set(side.keys) <= set(rules.by):
            missing.append(found.is_null())
    return rows.with_columns(pl.any_horizontal(missing).alias(NOT_IN_LIST)) if missing else rows
