"""A finished plan arranged for a reader, in the terminal or on a page: which columns and rows come first."""

import numpy as np
import polars as pl

from fractile._types import Ints
from fractile.planning.output.notes import ABOUT_PRICE_ONLY, AT_LIMIT, NOTES
from fractile.report.changes import shelf_changes
from fractile.tables.frames import pick


def naming_columns(plan: pl.DataFrame) -> list[str]:
    """Return the names of the fewest leading columns that identify each row of a plan, or all those before `price`."""
    keys = plan.columns[: plan.columns.index("price")]
    return next((keys[:k] for k in range(1, len(keys)) if not pick(plan, keys[:k]).is_duplicated().any()), keys)


def with_names_in_front(plan: pl.DataFrame, shown: pl.DataFrame, by: list[str]) -> pl.DataFrame:
    """Return a plan with the `shown` columns, such as a product's name, after those of its group, `by`."""
    return pl.DataFrame([*plan[:, : len(by)], *shown, *plan[:, len(by) :]])


def for_reading(plan: pl.DataFrame) -> pl.DataFrame:
    """Return a plan with its columns arranged for display: `note` and `opening_stock` go, and `flags` is last.

    `current_price` goes before `price`, the two gain columns before `order`, and `recent_demand` before
    `expected_demand`. Each of these four is dropped if it is all null, and the first three also if no price changes.
    """
    before = {
        "current_price": "price",
        "expected_gain": "order",
        "gain_probability": "order",
        "recent_demand": "expected_demand",
    }
    names = [name for name in plan.columns if name not in ("note", "opening_stock", *before)]
    has_changes = (plan["price"] != plan["current_price"]).any()
    for name, follower in before.items():
        if plan[name].count() and (has_changes or name == "recent_demand"):
            names.insert(names.index(follower), name)
    names.sort(key=lambda name: name == "flags")
    return pick(plan, names)


def own_words(plan: pl.DataFrame) -> pl.Series:
    """Return the text specific to each row: its `note` without the standard sentences of its flags."""
    return plan["note"].str.replace_many(list(NOTES.values()), [""]).str.replace_all(" +", " ").str.strip_chars()


def needs_attention(plan: pl.DataFrame) -> pl.Series:
    """Return for each row whether it has a flag that a person should review before acting on the plan.

    Flags that only say a limit was reached (`AT_LIMIT`) do not count. Flags that concern only a new price
    (`ABOUT_PRICE_ONLY`) do not count in a row whose price is unchanged.
    """
    doubts = plan["flags"].str.replace_many(list(AT_LIMIT), [""])
    on_order = doubts.str.replace_many(list(ABOUT_PRICE_ONLY), [""])
    has_new_price = pl.Series(shelf_changes(plan) != 0) | plan["current_price"].is_null()
    return doubts.zip_with(has_new_price, on_order).str.strip_chars() != ""


def gravest_first(plan: pl.DataFrame) -> Ints:
    """Return the row indices in display order: rows that need attention first, and then by their most serious flag."""
    ranks = {code: rank for rank, code in enumerate(NOTES)}
    gravest = np.array([ranks.get(flags.partition(" ")[0], len(ranks)) for flags in plan["flags"]])
    return np.lexsort((gravest, ~needs_attention(plan).to_numpy()))


def count_flags(plan: pl.DataFrame) -> list[tuple[str, int]]:
    """Return how many rows have each flag, with the gravest first."""
    patterns = [(set(codes.split()), count) for codes, count in plan["flags"].value_counts().iter_rows()]
    counts = [(code, sum(count for codes, count in patterns if code in codes)) for code in NOTES]
    return [(code, count) for code, count in counts if count]
