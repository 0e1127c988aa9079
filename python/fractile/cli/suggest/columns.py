"""A file's columns, told apart by their names and their cells."""

import re
from dataclasses import dataclass

import polars as pl

from fractile.files.dates import glance, looks_like_date, parse_clocks
from fractile.tables.columns import is_text, unnamed
from fractile.tables.totals.rules import WEEKDAYS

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
        "description|bezeichnung|brand|name|ean|upc|barcode",
    ],
    "variant": ["variation|variant|price point|^((item|product|cup|pizza) )?(size|größe|taille)$"],
    "driver": ["promo(tion)?|offer|deal|feat(ure)?|holiday"],
}
"""For each role, the words that its column's name may have; the surest come first."""
_NOT_A_ROLE = (
    "category|type|group|class|department|customer|client|cashier|billing|shipping|tax|vat|discount|line (no|number|id)"
)
_RECEIPT = "receipt|invoice|transaction|ticket|basket|order|bon|beleg"
_LINE_TOTAL = r"\b(total|line|ext\w*) price|price total"
# A column with over this share of empty cells may be filled on each receipt's first line alone.
_PATCHY_SHARE = 0.25


@dataclass
class Columns:
    """Each is given one role at most."""

    free: list[pl.Series]

    def take(self, role: str, *, numeric: bool = False) -> pl.Series | None:
        able = [one for one in self.free if _holds_numbers(one) or not numeric]
        able = [one for one in able if not re.search(rf"\b({_NOT_A_ROLE})\b", _words(one.name))]
        named = [
            (rank, one)
            for rank, words in enumerate(_NAMES[role])
            for one in able
            if re.search(rf"\b({words})\b", _words(one.name)) and not _holds_weekdays(one)
        ]
        # A product's name is more use in a plan than its number.
        named.sort(
            key=lambda pair: (_is_patchy(pair[1]), pair[0], _holds_numbers(pair[1]) != numeric, len(pair[1].name))
        )
        return self.remove(named[0][1] if named else None)

    def take_time(self) -> pl.Series | None:
        if not (dated := [one for one in self.free if _is_dated(one)]):
            return self.take("time")
        dated = [one for one in dated if not _is_patchy(one)] or dated
        named = Columns(dated).take("time")
        return self.remove(dated[0] if named is None else named)

    def take_clock(self) -> pl.Series | None:
        return self.remove(next(filter(_is_clock, self.free), None))

    def take_line_total(self) -> pl.Series | None:
        """Such as a "total price", which is not the price of one unit."""
        return self.remove(next((one for one in self.free if re.search(_LINE_TOTAL, _words(one.name))), None))

    def take_product(self) -> pl.Series | None:
        """If no name says so, the labels that repeat and have the most kinds."""
        if (named := self.take("product")) is not None:
            return named
        labels = [one for one in self.free if is_text(one) and not re.search(_RECEIPT, _words(one.name))]
        labels = [one for one in labels if 2 * one.n_unique() < len(one)]
        labels = [one for one in labels if not (_holds_weekdays(one) or _is_dated(one) or _holds_numbers(one))]
        return self.remove(max(labels, key=pl.Series.n_unique, default=None))

    def remove(self, column: pl.Series | None) -> pl.Series | None:
        self.free = [one for one in self.free if one is not column]
        return column


def names_a_receipt(name: str) -> bool:
    return bool(re.search(rf"\b({_RECEIPT}) ?(id|no|nr|number)?$", _words(name))) and _words(name) != "order"


def _words(name: str) -> str:
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).casefold().strip()


def _is_patchy(column: pl.Series) -> bool:
    return column.null_count() > _PATCHY_SHARE * len(column)


def _holds_weekdays(column: pl.Series) -> bool:
    spellings = [*WEEKDAYS, *(name[:3] for name in WEEKDAYS)]
    return is_text(column) and glance(unnamed(column)).str.to_lowercase().is_in(spellings).all()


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
