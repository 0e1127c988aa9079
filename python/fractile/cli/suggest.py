"""The command that a file's columns suggest. It is only ever printed: a guess is never run."""

import re
import shlex
import warnings
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl

from fractile._checks import quoted
from fractile.cli.options import flag, reading_options
from fractile.files.dates import AmbiguousCell, glance, looks_like_date, parse_clocks, parse_dates
from fractile.files.read import read_file
from fractile.tables.columns import is_text, unnamed
from fractile.tables.times import times

_NAMES = {
    "cost": ["costs?|cogs|purchase price|buy(ing)? price|wholesale price|kosten|ek"],
    "sold_out": ["sold ?out|stock ?outs?|out of stock|oos"],
    "price": [
        "(unit|item|selling) ?price|price (each|per)|einzelpreis",
        "price|preis|prix|precio|prezzo|prijs|rrp|tariff",
    ],
    "demand": [
        "qty|quantity|menge|anzahl|quantité|cantidad|aantal",
        "units|demand|pieces|pcs|count|volume|sold|weight|kg",
    ],
    "revenue": [
        "revenue|turnover|umsatz|line total",
        "amount|total|sales|value|net|gross|betrag|summe|montant|importe",
    ],
    "time": ["date|datum|fecha|timestamp|datetime", "day|week|month|period|time|dt"],
    "clock": ["time|hour|uhrzeit|zeit|heure|hora"],
    "shop": ["store|shop|branch|outlet|site|location|filiale|magasin|tienda"],
    "product": [
        "sku|stock ?code|plu",
        "product|item|article|artikel|produit|producto",
        "description|brand|name|ean|upc|barcode",
    ],
    "driver": ["promo(tion)?|offer|deal|feat(ure)?|holiday"],
}
"""For each role, the words that its column's name may have; the surest come first."""
_NOT_A_ROLE = "category|type|group|class|department|customer|client|cashier|tax|vat|discount|line (no|number|id)"
_RECEIPT = "receipt|invoice|transaction|ticket|basket|order|bon|beleg"
# Rows are receipt lines if this share of them repeat a group and time.
_REPEATED_SHARE = 0.05
# Each shop's product is planned apart if it has at least a line in this many days.
_DAYS_A_LINE = 7
# A share of the price that stands in for a cost, until the user gives theirs.
_ASSUMED_COST = 0.4


class Suggestion(ValueError):
    """A mistake whose message ends with a command on a line of its own."""

    def __init__(self, message: str, command: str) -> None:
        super().__init__(message)
        self.command = command


def _words(name: str) -> str:
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).casefold().strip()


@dataclass
class _Columns:
    """Each is given one role at most."""

    free: list[pl.Series]
    remarks: list[str] = field(default_factory=list)

    def take(self, role: str, *, numeric: bool = False) -> pl.Series | None:
        able = [one for one in self.free if _holds_numbers(one) or not numeric]
        able = [one for one in able if not re.search(rf"\b({_NOT_A_ROLE})\b", _words(one.name))]
        for words in _NAMES[role]:
            if found := [one for one in able if re.search(rf"\b({words})\b", _words(one.name))]:
                # A product's name is more use in a plan than its number.
                return self.remove(min(found, key=lambda one: (_holds_numbers(one) != numeric, len(one.name))))
        return None

    def remove(self, column: pl.Series | None) -> pl.Series | None:
        self.free = [one for one in self.free if one is not column]
        return column


def _holds_numbers(column: pl.Series) -> bool:
    """Numbers with two readings are still text here."""
    first = glance(unnamed(column))
    return column.dtype.is_numeric() or (
        is_text(column) and len(first) > 0 and first.str.contains(r"^\W*\d[\d.,]*\W*$").all()
    )


def _is_dated(column: pl.Series) -> bool:
    return column.dtype in (pl.Date, pl.Datetime) or (
        is_text(column) and looks_like_date(glance(unnamed(column))).any()
    )


def _is_clock(column: pl.Series) -> bool:
    return column.dtype == pl.Time or (is_text(column) and parse_clocks(glance(unnamed(column))).count() > 0)


def _times(column: pl.Series, flags: dict[str, list[str]], remarks: list[str]) -> pl.Series | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            return unnamed(times(column))
    except AmbiguousCell:
        flags["date_order"] = ["dmy"]
        remarks.append("The dates could be read two ways: write mdy if the month comes first, or ymd if the year does.")
        return parse_dates(unnamed(column), "dmy", column.name)
    except ValueError:
        return None


def _flags(frame: pl.DataFrame, remarks: list[str]) -> dict[str, list[str]]:
    columns, flags = _Columns([one for one in frame if one.count()]), dict[str, list[str]]()
    dated = _Columns([one for one in columns.free if _is_dated(one)])
    time = dated.take("time") if dated.free else columns.take("time")
    time = columns.remove(dated.free[0] if time is None and dated.free else time)
    clock = columns.remove(next(filter(_is_clock, columns.free), None))
    found = {role: columns.take(role, numeric=True) for role in ("cost", "sold_out")}
    # A "total price" is of the whole line.
    line_total = next(
        (one for one in columns.free if re.search(r"\b(total|line|ext\w*) price|price total", _words(one.name))), None
    )
    columns.remove(line_total)
    found |= {role: columns.take(role, numeric=True) for role in ("price", "demand", "revenue", "driver")}
    shop, product = columns.take("shop"), columns.take("product")
    if product is None:
        labels = [one for one in columns.free if is_text(one) and not re.search(_RECEIPT, _words(one.name))]
        product = max((one for one in labels if 2 * one.n_unique() < len(one)), key=pl.Series.n_unique, default=None)
    keys = [key for key in (shop, product) if key is not None and key.n_unique() > 1]

    moments = None if time is None else _times(time, flags, remarks)
    are_lines = moments is not None and moments.dtype.is_temporal() and _are_lines(moments, keys, clock, frame.columns)
    if are_lines and moments is not None and len(keys) == 2:
        if _DAYS_A_LINE * len(frame) < _count_distinct(keys) * moments.dt.date().n_unique():
            remarks.append(f'Sales are too few to plan for each "{keys.pop(0).name}", so it adds them up.')
        else:
            flags["shop"] = [keys[0].name]
    revenue = found["revenue"] if line_total is None else line_total
    if found["demand"] is None and not are_lines:
        found["demand"], revenue = revenue, None
    named: dict[str, Sequence[pl.Series | None]] = {
        "time": [time, clock if are_lines or (moments is not None and not _is_unique([moments, *keys])) else None],
        "by": keys,
        "demand": [found["demand"]],
        "price": [found["price"]],
        "revenue": [revenue if found["price"] is None else None],
        "drivers": [found["driver"]],
        "sold_out": [found["sold_out"]],
        "cost": [found["cost"]],
    }
    chosen = {name: [one.name for one in listed if one is not None] for name, listed in named.items()}
    return ({"per": ["day"]} if are_lines else {}) | {name: value for name, value in chosen.items() if value} | flags


def _count_distinct(columns: list[pl.Series]) -> int:
    return pl.DataFrame({f"key{k}": one for k, one in enumerate(columns)}).n_unique()


def _is_unique(columns: list[pl.Series]) -> bool:
    return _count_distinct(columns) > (1 - _REPEATED_SHARE) * len(columns[0])


def _are_lines(moments: pl.Series, keys: list[pl.Series], clock: pl.Series | None, names: list[str]) -> bool:
    """Unless each row has a group and a round time of its own."""
    if clock is not None and moments.dtype == pl.Date:
        clocks = parse_clocks(unnamed(clock)) if is_text(clock) else unnamed(clock).cast(pl.Duration("us"))
        moments = moments.cast(pl.Datetime("us")) + clocks
    has_odd_minutes = moments.dtype == pl.Datetime and 2 * (moments.dt.minute() % 15 != 0).sum() > len(moments)
    has_receipts = any(
        re.search(rf"\b({_RECEIPT}) ?(id|no|nr|number)?$", _words(name)) and _words(name) != "order" for name in names
    )
    return has_odd_minutes or has_receipts or not _is_unique([moments, *keys])


def suggestion(options: Namespace, arguments: list[str]) -> Suggestion:
    """The user's own arguments, followed by those that they lack."""
    frame = read_file(options.file, [], extent="start", **reading_options(options, []))
    remarks: list[str] = []
    flags = _flags(frame, remarks)
    listed = [one for path in options.lists or [] for one in read_file(path, []) if one.name not in frame.columns]
    from_lists = _Columns(listed)
    for role in ("cost", "price"):
        if (column := from_lists.take(role, numeric=True)) is not None and (role == "cost" or "revenue" not in flags):
            flags.setdefault(role, [column.name])
    if options.command == "totals":
        flags = {"per": ["day"]} | flags
    elif "price" not in flags and "revenue" not in flags:
        flags["price"] = ["1"]
        remarks.append("No column looks like a price: put yours in place of 1, or join a list of them with --with.")
    if "demand" not in flags and "per" in flags:
        remarks.append("No column looks like a quantity, so each line counts as one unit.")
    elif "demand" not in flags:
        flags["demand"] = ["COLUMN"]
        remarks.append(f"Put the column of units sold in place of COLUMN. There are {quoted(frame.columns)}.")
    if "cost" not in flags and getattr(options, "cost", True) is None:
        flags["cost"] = [f"{_ASSUMED_COST} * price"]
        remarks.append(f"No column looks like a cost, so it assumes {_ASSUMED_COST:.0%} of the price: put in your own.")

    lacking = {name: value for name, value in flags.items() if getattr(options, name, True) is None}
    words = ["fractile", *arguments, *(word for name, value in lacking.items() for word in (flag(name), *value))]
    kind = "receipt lines" if "per" in flags else "a row for each period"
    message = f'Say what the columns are. "{options.file}" seems to hold {kind}; check this command, and run it.'
    return Suggestion(" ".join([message, *remarks]), shlex.join(words))
