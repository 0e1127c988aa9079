"""Assignment of lines to groups by their labels, ignoring case and spacing. Each distinct label is processed once."""

from dataclasses import dataclass
from typing import Self

import polars as pl

from fractile._checks import quoted
from fractile.tables.columns import is_text, unnamed
from fractile.tables.labels import BLANK, as_labels, normalise_label
from fractile.tables.totals.account import Account, counted

# A key is optional, as a size is, if this share of its empty cells are in products that never have it.
_OPTIONAL_SHARE = 0.1


@dataclass(frozen=True)
class Distinct:
    """A factorisation of columns: their distinct rows, the count of each, and each input row's index among them."""

    columns: list[pl.Series]
    counts: pl.Series
    codes: pl.Series

    @classmethod
    def of(cls, columns: list[pl.Series]) -> Self:
        """Factorise columns of equal length. The distinct rows are sorted, and nulls equal each other."""
        keys = pl.LazyFrame({f"key{k}": column for k, column in enumerate(columns)})
        names = keys.collect_schema().names()
        rows = keys.group_by(names).len().collect(engine="streaming").sort(names).with_row_index("code")
        codes = keys.join(rows.lazy(), on=names, how="left", nulls_equal=True, maintain_order="left").select("code")
        distinct = [rows[name].cast(pl.String) if is_text(rows[name]) else rows[name] for name in names]
        return cls(distinct, rows["len"], codes.collect(engine="streaming").to_series())


def normalise_labels(column: pl.Series) -> pl.Series:
    """Normalise a column's labels for comparison (case, spacing, "7.0" as "7"), with null for an empty label."""
    labels = as_labels(column).str.replace(r"^(-?\d+)\.0+$", "$1")
    plain = {label: normalise_label(label) or None for label in labels.drop_nulls().unique()}
    return labels.replace_strict(plain, default=None, return_dtype=pl.String) if plain else labels


def fill_optional_keys(
    lines: pl.DataFrame, by: list[str], is_kept: pl.Series, earlier: pl.DataFrame | None
) -> pl.DataFrame:
    """Return the lines with `BLANK` for the nulls of an optional key, such as a size that some products never have.

    A column of `by` is optional if enough of its nulls, among the lines with `is_kept`, belong to products that never
    have it, or if it holds `BLANK` in `earlier`, the history that these lines continue. Nulls in other keys stay null.
    """
    keys = [lines[name] for name in by if name in lines.columns]
    for key in (key for key in keys if len(keys) > 1 and key.has_nulls()):
        others = {f"key{k}": other for k, other in enumerate(keys) if other is not key}
        rows = pl.LazyFrame(others | {"is_blank": key.is_null(), "is_kept": is_kept}).filter(
            "is_kept", pl.any_horizontal(pl.col(*others).is_not_null())
        )
        products = rows.group_by(*others).agg(blank=pl.sum("is_blank"), never=pl.col("is_blank").all())
        counts = products.collect(engine="streaming")
        is_known = earlier is not None and BLANK in as_labels(earlier[key.name])
        if is_known or counts.filter("never")["blank"].sum() > _OPTIONAL_SHARE * int(counts["blank"].sum()):
            lines = lines.with_columns(as_labels(key).cast(pl.Categorical).fill_null(BLANK).alias(key.name))
    return lines


@dataclass(frozen=True)
class Groups:
    """The groups that the lines fall into, such as each product in each store, and the group of each line."""

    keys: pl.DataFrame
    """A row for each group, in order of its labels. It has no column if all lines are one group."""
    codes: pl.Series
    """The group index of each line, or null if the line lacks a label."""
    of_earlier: pl.Series | None
    """The group index of each row of the earlier history that these lines continue, if there is one."""

    def __len__(self) -> int:
        return len(self.keys) if self.keys.width else 1


def assign_groups(lines: pl.DataFrame, by: list[str], earlier: pl.DataFrame | None, account: Account) -> Groups:
    """Group the lines by their labels in the columns `by`, merging labels that differ only in case or spacing.

    `earlier` has rows of the history that these lines continue, if any. Its groups are included and keep their
    spelling. Merged spellings are reported in `account`.
    """
    if not by:
        zeros = pl.zeros(len(lines), pl.UInt32, eager=True)
        return Groups(pl.DataFrame(), zeros, None if earlier is None else zeros.head(1))
    distinct, keys = Distinct.of([lines[name] for name in by]), dict[str, pl.Series]()
    for name, labels in zip(by, distinct.columns, strict=True):
        weights = distinct.counts.cast(pl.Float64)
        if earlier is not None:
            known = unnamed(earlier[name])
            is_alike = known.dtype == labels.dtype
            labels = labels.append(known) if is_alike else as_labels(labels).append(as_labels(known))
            weights = weights.extend_constant(float("inf"), len(known))
        keys[f"key{len(keys)}"] = _merge_spellings(labels, weights, name, account) if is_text(labels) else labels
    rows = pl.DataFrame(keys).fill_nan(None)
    groups = rows.drop_nulls().unique().sort(rows.columns).with_row_index("group")
    numbers = rows.join(groups, on=rows.columns, how="left", maintain_order="left")["group"]
    return Groups(
        keys=pl.DataFrame({name: groups[alias] for name, alias in zip(by, keys, strict=True)}),
        codes=numbers.gather(distinct.codes),
        of_earlier=None if earlier is None else numbers.tail(len(earlier)),
    )


def _merge_spellings(labels: pl.Series, weights: pl.Series, name: str, account: Account) -> pl.Series:
    """Replace labels that differ only in case or spacing by their spelling of most weight, and report the merges."""
    rows = pl.DataFrame({"label": labels, "plain": normalise_labels(labels), "weight": weights})
    spellings = rows.drop_nulls().group_by("plain", "label").agg(pl.sum("weight"))
    spellings = spellings.sort("weight", "label", descending=[True, False]).group_by("plain").agg("label")
    if len(merged := spellings.filter(pl.col("label").list.len() > 1).sort("plain")):
        account.remarks.append(
            f'Merged the spellings of {counted(len(merged), "label")} in "{name}" that differ only in letter case '
            f"or spaces, such as {quoted(merged['label'][0])}."
        )
    chosen = spellings["label"].list.first().str.strip_chars()
    return rows["plain"].replace_strict(spellings["plain"], chosen, default=None, return_dtype=pl.String)
