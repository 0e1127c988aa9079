"""A file's columns, told apart by their headers and the kind of their cells."""

import re
from dataclasses import dataclass

import polars as pl

from fractile.cli.suggest.evidence import as_numbers, counts_rows
from fractile.files.dates import glance, looks_like_date, parse_clocks
from fractile.tables.columns import is_text, unnamed
from fractile.tables.totals.rules import WEEKDAYS

_NAMES = {
    "cost": ["costs?|cogs|(purchase|buy(ing)?|wholesale) price|kosten|ek|einkauf\\w*|achat|compra|coût|cost[eo]|custo"],
    "sold_out": ["sold ?out|stock ?outs?|out of stock|oos"],
    "price": [
        "(unit|item|selling) ?price|price (each|per)|einzelpreis",
        "price|preis|prix|precio|prezzo|prijs|rrp|tariff",
    ],
    "demand": [
        "(qty|quantity|units|pieces) sold|sold (qty|quantity|units)",
        "qty|quantity|menge|anzahl|quantité|cantidad|aantal",
        "units|demand|pieces|pcs|count|volume|sold|weight|kg",
    ],
    "revenue": [
        "revenue|turnover|umsatz|line total",
        "line (amount|value)|net (sales|amount)",
        "amount|total|sales|value|net|gross|betrag|summe|montant|importe",
    ],
    "time": ["date|datum|fecha|timestamp|datetime", "day|week|month|period|time|dt"],
    "shop": ["store|shop|branch|outlet|site|location|filiale|magasin|tienda"],
    "product": [
        "sku|stock ?code|plu",
        "product|item|article|artikel|produit|producto",
        "description|bezeichnung",
        "brand|name|ean|upc|barcode",
    ],
    "variant": ["variation|variant|price point|^((item|product|cup|pizza) )?(size|größe|taille)$"],
    "driver": ["promo(tion)?|offer|deal|feat(ure)?|holiday"],
}
"""For each role, the words that its column's name may have; the surest come first."""
_NOT_A_ROLE = (
    "category|type|group|class|department|customer|client|cashier|billing|shipping|delivery|address|tax|vat|gst|"
    "discounts?|line (no|number|id)|customers|contact|staff|employee|supplier|fuel|oil|competitor|on hand|in stock|"
    "made|produced|waste\\w*"
)
# As in "Price excl. VAT", which is a price, where "VAT amount" is no revenue.
_ABOUT_TAX = (
    r"\b((excl\w*|incl\w*|ex|inc|net of|after|before|with|without|w o|pre|post|less|plus) (tax|vat|gst|discounts?)"
    r"|(tax|vat|gst) (excl|incl)\w*|discount(?= price)|(?<=price )(tax|vat|gst))\b"
)
_IDENTIFIER = r"\b(id|no|nr|number|code|ref|zip|postcode|phone|year|hour|line|age|stock|on hand)$"
_NO_GROUP = "customers?|client|cashier|billing|shipping|delivery|address|year|payment|line( no| number| id)?$"
_OTHER_DATE = r"ship\w*|due|deliver\w*|paid|payment|updated|modified|birth|expir\w*|liefer\w*"
# Whole numbers that are all above this are codes.
_LEAST_CODE = 10**7
_RECEIPT = "receipt|invoice|transaction|ticket|basket|order|bon|beleg"
_LINE_TOTAL = r"\b(total|line|ext\w*) price|price total"
# A column with over this share of empty cells may be filled on each receipt's first line alone.
_PATCHY_SHARE = 0.25


@dataclass
class Columns:
    """Each is given one role at most."""

    free: list[pl.Series]

    def take(self, role: str, *, numeric: bool = False) -> pl.Series | None:
        """The column whose header names this role."""
        able = [one for one in self.free if (holds_numbers(one) or not numeric) and may_have_a_role(one)]
        named = [
            (rank, one)
            for rank, words in enumerate(_NAMES[role])
            for one in able
            if has_word(one.name, words) and not _holds_weekdays(one)
        ]
        # A product's name is more use in a plan than its number.
        named.sort(
            key=lambda pair: (_is_patchy(pair[1]), pair[0], holds_numbers(pair[1]) != numeric, len(pair[1].name))
        )
        return self.remove(named[0][1] if named else None)

    def take_time(self) -> pl.Series | None:
        """A column of dates, or else one whose header says that its numbers count periods."""
        if not (dated := [one for one in self.free if is_dated(one)]):
            return self.remove(Columns([one for one in self.free if _has_digits(one)]).take("time"))
        dated = [one for one in dated if not _is_patchy(one)] or dated
        # Beside a date, a column of its months has fewer values.
        most = max(unnamed(one).cast(pl.String).str.head(len("2025-03-31")).n_unique() for one in dated)
        dated = [one for one in dated if 2 * unnamed(one).n_unique() > most]
        dated = [one for one in dated if not has_word(one.name, _OTHER_DATE)] or dated
        named = Columns(dated).take("time")
        return self.remove(dated[0] if named is None else named)

    def take_clock(self) -> pl.Series | None:
        return self.remove(next(filter(_is_clock, self.free), None))

    def take_line_total(self) -> pl.Series | None:
        """Such as a "total price", which is not the price of one unit."""
        return self.remove(next((one for one in self.free if re.search(_LINE_TOTAL, _words(one.name))), None))

    @property
    def measures(self) -> list[pl.Series]:
        """The free columns that could hold a quantity or money."""
        able = [one for one in self.free if holds_numbers(one) and may_have_a_role(one) and not _is_patchy(one)]
        able = [one for one in able if not (re.search(_IDENTIFIER, _words(one.name)) or names_a_receipt(one.name))]
        able = [one for one in able if not counts_rows(one) and 2 * (as_numbers(one) < 0).sum() < len(one)]
        able = [one for one in able if not (one.dtype.is_integer() and (unnamed(one) >= _LEAST_CODE).all())]
        return [one for one in able if not as_numbers(one).drop_nulls().is_in([0.0, 1.0]).all()]

    @property
    def labels(self) -> list[pl.Series]:
        """The free columns that could name a group: text or whole numbers that repeat. Text comes first."""
        able = [one for one in self.free if is_text(one) or one.dtype.is_integer()]
        able = [one for one in able if 1 < unnamed(one).drop_nulls().n_unique() < len(one) / 2 and not _is_patchy(one)]
        able = [one for one in able if not (_holds_weekdays(one) or is_dated(one) or names_a_receipt(one.name))]
        return sorted((one for one in able if not has_word(one.name, _NO_GROUP)), key=holds_numbers)

    def remove(self, column: pl.Series | None) -> pl.Series | None:
        self.free = [one for one in self.free if one is not column]
        return column


def names_a_receipt(name: str) -> bool:
    return bool(re.search(rf"\b({_RECEIPT}) ?(id|no|nr|number)?$", _words(name))) and _words(name) != "order"


def may_have_a_role(column: pl.Series) -> bool:
    """False for such as a customer's name or the amount of tax."""
    return not re.search(rf"\b({_NOT_A_ROLE})\b", re.sub(_ABOUT_TAX, "", _words(column.name)))


def has_word(name: str, words: str) -> bool:
    return bool(re.search(rf"\b({words})\b", _words(name)))


def mentions_tax(name: str) -> bool:
    return has_word(name, "tax|vat|gst|net|gross|netto|brutto")


def _words(name: str) -> str:
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).casefold().strip()


def _is_patchy(column: pl.Series) -> bool:
    return column.null_count() > _PATCHY_SHARE * len(column)


def _holds_weekdays(column: pl.Series) -> bool:
    spellings = [*WEEKDAYS, *(name[:3] for name in WEEKDAYS)]
    return is_text(column) and glance(unnamed(column)).str.to_lowercase().is_in(spellings).all()


def holds_numbers(column: pl.Series) -> bool:
    """Numbers with two readings are still text here."""
    first = glance(unnamed(column))
    return column.dtype.is_numeric() or (
        is_text(column) and len(first) > 0 and first.str.contains(r"^\W*\d[\d.,]*\W*$").all()
    )


def is_dated(column: pl.Series) -> bool:
    """Also for such as 20250331 and 2025-W14."""
    if column.dtype in (pl.Date, pl.Datetime):
        return True
    if not (is_text(column) or column.dtype.is_integer()):
        return False
    first = glance(unnamed(column))
    is_numbered = first.str.contains(r"^(19|20)\d\d(-W\d\d|(0[1-9]|1[0-2])[0-3]\d)$")
    has_year = first.str.contains(r"\d{4}|\D.+\D\d\d|^\D+\d\d$")
    return 2 * (is_numbered | (looks_like_date(first) & has_year)).sum() > len(first)


def _has_digits(column: pl.Series) -> bool:
    """Numbers, or dates in a spelling that is not read, but no label such as "Model 3"."""
    return holds_numbers(column) or (is_text(column) and glance(unnamed(column)).str.contains(r"\d{4}|\d\D+\d").all())


def _is_clock(column: pl.Series) -> bool:
    return column.dtype == pl.Time or (is_text(column) and parse_clocks(glance(unnamed(column))).count() > 0)
