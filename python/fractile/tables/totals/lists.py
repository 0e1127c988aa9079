"""Side lists, joined on the columns that they share with the lines."""

from dataclasses import dataclass
from typing import Self

import polars as pl

from fractile._checks import quoted
from fractile.tables.columns import is_text, unnamed
from fractile.tables.frames import pick, respelt
from fractile.tables.totals.account import Account, counted
from fractile.tables.totals.keys import Distinct, plain_labels
from fractile.tables.totals.rules import SideList, Totalling

NOT_IN_LIST = "not_in_list"
"""The column that marks the rows which some list lacks."""


@dataclass(frozen=True)
class Join:
    name: str
    frame: pl.DataFrame
    keys: list[str]

    @classmethod
    def of(cls, side: SideList, lines: pl.DataFrame, rules: Totalling) -> Self:
        """A quantity or a price is never a key. If both tables have it, the lines' own stands."""
        frame = respelt(side.frame, [*lines.columns, *rules.named_columns])
        frame = pick(frame, [name for name in frame.columns if name not in rules.figures or name not in lines.columns])
        keys = [name for name in frame.columns if name in lines.columns]
        if not keys:
            raise ValueError(
                f'"{side.name}" shares no column with the sales, so it cannot be joined. It has '
                f"{quoted(side.frame.columns)}; give its key the name that it has among {quoted(lines.columns)}."
            )
        return cls(side.name, frame, keys)

    @property
    def values(self) -> pl.DataFrame:
        return pick(self.frame, [name for name in self.frame.columns if name not in self.keys])

    def matches(self, rows: pl.DataFrame) -> pl.Series:
        """For each row, the list's row with its keys, or null. A time matches a list of dates by its day."""
        is_dated = [self.frame[key].dtype == pl.Date and rows[key].dtype == pl.Datetime for key in self.keys]
        columns = [unnamed(rows[key]) for key in self.keys]
        distinct = Distinct.of([one.dt.date() if dated else one for one, dated in zip(columns, is_dated, strict=True)])
        sought = pl.DataFrame({f"key{k}": plain_labels(labels) for k, labels in enumerate(distinct.columns)})
        listed = pl.DataFrame({f"key{k}": plain_labels(self.frame[key]) for k, key in enumerate(self.keys)})
        listed = listed.with_row_index("row").group_by(sought.columns).agg(pl.first("row"), pl.len())
        found = sought.join(listed, on=sought.columns, how="left", maintain_order="left")
        if len(repeated := found.filter(pl.col("len") > 1)):
            key = _describe(self.frame, self.keys, repeated["row"][0])
            raise ValueError(f'"{self.name}" has {repeated["len"][0]} rows for {key}. Keep one of them.')
        return found["row"].gather(distinct.codes)

    def columns_for(self, matches: pl.Series) -> list[pl.Series]:
        return [(one.cast(pl.Categorical) if is_text(one) else one).gather(matches) for one in self.values]


def _describe(frame: pl.DataFrame, keys: list[str], row: int) -> str:
    return " and ".join(f'{key} "{frame[key][row]}"' for key in keys)


def joined(lines: pl.DataFrame, join: Join, is_sale: pl.Series, account: Account) -> pl.DataFrame:
    """The lines with the list's columns, and with `NOT_IN_LIST`. Only those that are `is_sale` are reported."""
    matches = join.matches(lines)
    is_missing = matches.is_null()
    account.overview.append(f'Joined "{join.name}" on {quoted(join.keys)}.')
    if (reported := is_missing & is_sale).any():
        example = _describe(lines, join.keys, reported.arg_max() or 0)
        if is_missing.all():
            raise ValueError(
                f'No line matches a row of "{join.name}" in the columns that they share: the first has {example}. '
                "Rename any column of the list that is not a key."
            )
        lacking = counted(int(reported.sum()), "line")
        account.remarks.append(f'"{join.name}" has no row for {lacking}, such as {example}.')
    if NOT_IN_LIST in lines.columns:
        is_missing |= lines[NOT_IN_LIST]
    return lines.with_columns(*join.columns_for(matches), is_missing.alias(NOT_IN_LIST))


def with_listed_values(rows: pl.DataFrame, rules: Totalling, *, replacing: bool) -> pl.DataFrame:
    """Rows of groups, with what the lists say of each group. Without `replacing`, the rows' own columns stand."""
    missing = []
    for side in rules.lists:
        frame = respelt(side.frame, [*rules.named_columns, *rows.columns])
        join = Join(side.name, frame, [name for name in frame.columns if name in (*rules.by, *rules.time)])
        # A list that needs a further key, such as one that the totals merge, says nothing of a whole group.
        if not join.keys or not set(join.keys) <= set(rows.columns) or pick(frame, join.keys).is_duplicated().any():
            continue
        matches = join.matches(rows)
        for listed in (one for one in join.values if one.name not in rules.figures):
            values = unnamed(listed).gather(matches)
            if listed.name not in rows.columns:
                rows = rows.with_columns(values.alias(listed.name))
            elif replacing:
                rows = rows.with_columns(pl.coalesce(values, unnamed(rows[listed.name])).alias(listed.name))
        if set(join.keys) <= set(rules.by):
            missing.append(matches.is_null())
    return rows.with_columns(pl.any_horizontal(missing).alias(NOT_IN_LIST)) if missing else rows
