"""Side lists, joined on the columns that they share with the lines.

A list is looked up for each line (`joined`), so that it can give a price or serve a filter. One that is keyed only by
group and time is also looked up for whole periods (`for_periods`): those without a sale, and those to come.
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
from fractile.tables.totals.keys import Distinct, plain_labels
from fractile.tables.totals.other_columns import summary
from fractile.tables.totals.periods import DAY, Periods, on_trading_days
from fractile.tables.totals.rules import SideList, Totalling

NOT_IN_LIST = "not_in_list"
"""The column that marks the rows which some list lacks."""


def with_keys(side: SideList, columns: Sequence[str], rules: Totalling, account: Account) -> SideList:
    """The list as it joins to lines of these columns. A quantity or a price is never a key: the lines' own stands."""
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
    """For each row, the list's row with its keys, or null."""
    listed_keys, row_keys = zip(*(_in_like_times(side.frame[key], rows[key], rules) for key in side.keys), strict=True)
    distinct = Distinct.of(list(row_keys))
    labels = {
        f"key{k}": _comparable(*pair, may_be_blank=len(side.keys) > 1)
        for k, pair in enumerate(zip(listed_keys, distinct.columns, strict=True))
    }
    listed, sought = (pl.DataFrame({name: pair[k] for name, pair in labels.items()}) for k in (0, 1))
    listed = listed.with_row_index("row").group_by(sought.columns).agg(pl.first("row"), pl.len())
    found = sought.join(listed, on=sought.columns, how="left", maintain_order="left")
    if len(repeated := found.filter(pl.col("len") > 1)):
        raise ValueError(
            f'"{side.name}" has {repeated["len"][0]} rows for {_describe(side.frame, side.keys, repeated["row"][0])}. '
            "Keep one of them, or give the column that tells them apart the name that it has in the sales."
        )
    return found["row"].gather(distinct.codes)


def _in_like_times(listed: pl.Series, sought: pl.Series, rules: Totalling) -> tuple[pl.Series, pl.Series]:
    """Times match by their period if the list has no more than one in each, and else a date matches its whole day."""
    is_time = listed.name in rules.time[:1]
    listed, sought = unnamed(listed), unnamed(sought)
    if not {listed.dtype.base_type(), sought.dtype.base_type()} <= {pl.Date, pl.Datetime}:
        return listed, sought
    listed, sought = on_the_local_clock(listed), on_the_local_clock(sought)
    if is_time:
        listed, sought = on_trading_days(listed, rules), on_trading_days(sought, rules)
    if is_time and _is_as_fine_as_periods(listed, rules) and not _is_finer_than_periods(listed, rules):
        return Periods.of(rules).starts_of(listed), Periods.of(rules).starts_of(sought)
    kind = pl.Date() if listed.dtype == pl.Date else pl.Datetime("us")
    return listed.cast(kind), sought.cast(kind)


def _is_as_fine_as_periods(times: pl.Series, rules: Totalling) -> bool:
    return rules.per is not None and (times.dtype == pl.Datetime or (times.dtype == pl.Date and rules.per != "hour"))


def _is_finer_than_periods(times: pl.Series, rules: Totalling) -> bool:
    periods, distinct = Periods.of(rules), unnamed(times).drop_nulls().unique().sort()
    is_close = (distinct.dt.epoch("us").diff() < periods.days * DAY).any()
    return is_close or periods.starts_of(distinct).is_duplicated().any()


def _comparable(listed: pl.Series, sought: pl.Series, *, may_be_blank: bool) -> tuple[pl.Series, pl.Series]:
    """A spreadsheet drops a code's leading zeros, so they count only where they tell two codes apart."""
    listed, sought = plain_labels(listed), plain_labels(sought)
    if may_be_blank:
        listed, sought = listed.fill_null(BLANK), sought.fill_null(BLANK)
    bare = [labels.str.replace(r"^0+(\d+)$", "$1") for labels in (listed, sought)]
    is_safe = bare[0].n_unique() == listed.n_unique() and bare[1].n_unique() == sought.n_unique()
    return (bare[0], bare[1]) if is_safe else (listed, sought)


def _describe(frame: pl.DataFrame, keys: list[str], row: int) -> str:
    return " and ".join(f'{key} "{frame[key][row]}"' for key in keys)


def values_at(side: SideList, found: pl.Series) -> list[pl.Series]:
    return [(one.cast(pl.Categorical) if is_text(one) else one).gather(found) for one in side.values]


def joined(lines: pl.DataFrame, side: SideList, is_sale: pl.Series, rules: Totalling, account: Account) -> pl.DataFrame:
    """The lines with the list's columns, and with `NOT_IN_LIST`. Only those that are `is_sale` are reported."""
    found = matches(side, lines, rules)
    has_clock = any(side.frame[key].dtype == pl.Datetime for key in side.keys)
    if has_clock and _speaks_of_groups(side, rules) and (found.is_null() & is_sale).any():
        # Such as each hour's weather, whose times the lines do not share.
        found = matches(side := _totalled(side, rules), lines, rules)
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
        example = _describe(lines, side.keys, reported.arg_max() or 0)
        if is_missing.all():
            listed = f", and the list's first has {_describe(side.frame, side.keys, 0)}" if len(side.frame) else ""
            raise ValueError(
                f'No line matches a row of "{side.name}" in the columns that they share: the first has {example}'
                f"{listed}. Write the keys alike, and rename any column of the list that is not a key."
            )
        lacking = counted(int(reported.sum()), "line")
        account.remarks.append(f'"{side.name}" has no row for {lacking}, such as {example}.')
    if NOT_IN_LIST in lines.columns:
        is_missing |= lines[NOT_IN_LIST]
    return lines.with_columns(*values, is_missing.alias(NOT_IN_LIST))


def for_periods(rules: Totalling) -> list[SideList]:
    """The lists that speak of whole groups, each with no more than one time in a period."""
    return [_totalled(side, rules) for side in rules.lists if _speaks_of_groups(side, rules)]


def _speaks_of_groups(side: SideList, rules: Totalling) -> bool:
    return set(side.keys) <= {*rules.by, *rules.time[:1]}


def _totalled(side: SideList, rules: Totalling) -> SideList:
    """Such as each day's weather, as a week's."""
    time = next((side.frame[key] for key in side.keys if key not in rules.by), None)
    if time is None or not (_is_as_fine_as_periods(time, rules) and _is_finer_than_periods(time, rules)):
        return side
    frame = side.frame[unnamed(time).arg_sort()]
    frame = frame.with_columns(Periods.of(rules).starts_of(on_trading_days(frame[time.name], rules)).alias(time.name))
    keys = {f"key{k}": plain_labels(frame[key]) for k, key in enumerate(side.keys)}
    columns = {f"column{k}": column for k, column in enumerate(frame)}
    rows = pl.DataFrame(keys | columns).group_by(*keys)
    totalled = rows.agg(summary(column, alias, rules) for alias, column in columns.items())
    return replace(side, frame=pl.DataFrame({column.name: totalled[alias] for alias, column in columns.items()}))


def with_listed_values(rows: pl.DataFrame, rules: Totalling, given: Sequence[str]) -> pl.DataFrame:
    """Upcoming rows, with what the lists say of each. The `given` columns stand, as do the rows that a list lacks."""
    missing = []
    for side in (side for side in for_periods(rules) if set(side.keys) <= set(rows.columns)):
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
