"""A finished plan arranged for a reader, in the terminal or on a page: which columns and rows come first."""

import numpy as np
import polars as pl

from fractile._types import Ints
from fractile.planning.output.notes import ABOUT_PRICE_ONLY, AT_LIMIT, NOTES
from fractile.report.changes import shelf_changes
from fractile.tables.frames import pick


def naming_columns(plan: pl.DataFrame) -> list[str]:
    """Return as many of a plan's first columns as it takes to tell its rows apart."""
    keys = plan.columns[: plan.columns.index("price")]
    return next((keys[:k] for k in range(1, len(keys)) if not pick(plan, keys[:k]).is_duplicated().any()), keys)


def for_reading(plan: pl.DataFrame) -> pl.DataFrame:
    """Reorder a plan's columns for a person: each beside what it is judged by, and none that says nothing."""
    before = {
        "current_price": "price",
        "expected_gain": "order",
        "gain_probability": "order",
        "recent_demand": "expected_demand",
    }
    names = [name for name in plan.columns if name not in ("note", *before)]
    has_changes = (plan["price"] != plan["current_price"]).any()
    for name, follower in before.items():
        if plan[name].count() and (has_changes or name == "recent_demand"):
            names.insert(names.index(follower), name)
    names.sort(key=lambda name: name == "flags")
    return pick(plan, names)


def own_words(plan: pl.DataFrame) -> pl.Series:
    """Return what each row's note says beyond the standing words of its flags."""
    return plan["note"].str.replace_many(list(NOTES.values()), [""]).str.replace_all(" +", " ").str.strip_chars()


def needs_attention(plan: pl.DataFrame) -> pl.Series:
    """Tell for each row whether a flag asks for a look at it before it is acted on.

    A limit that has done its work does not, and nor does a warning about new prices in a row whose price stays.
    """
    doubts = plan["flags"].str.replace_many(list(AT_LIMIT), [""])
    on_order = doubts.str.replace_many(list(ABOUT_PRICE_ONLY), [""])
    has_new_price = pl.Series(shelf_changes(plan) != 0) | plan["current_price"].is_null()
    return doubts.zip_with(has_new_price, on_order).str.strip_chars() != ""


def gravest_first(plan: pl.DataFrame) -> Ints:
    """Return the order in which to list a plan's rows: those that need attention, and then by their gravest flag."""
    ranks = {code: rank for rank, code in enumerate(NOTES)}
    gravest = np.array([ranks.get(flags.partition(" ")[0], len(ranks)) for flags in plan["flags"]])
    return np.lexsort((gravest, ~needs_attention(plan).to_numpy()))


def count_flags(plan: pl.DataFrame) -> list[tuple[str, int]]:
    """Return how many rows have each flag, with the gravest first."""
    patterns = [(set(codes.split()), count) for codes, count in plan["flags"].value_counts().iter_rows()]
    counts = [(code, sum(count for codes, count in patterns if code in codes)) for code in NOTES]
    return [(code, count) for code, count in counts if count]
