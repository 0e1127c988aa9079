"""Identification of a file's columns from their headers and the types of their cells."""

import re
from dataclasses import dataclass

import polars as pl

from fractile.cli.suggest.evidence import as_numbers, is_serial_number
from fractile.files.dates import glance, looks_like_date, parse_clocks
from fractile.tables.columns import is_text, unnamed
from fractile.tables.totals.rules import WEEKDAYS

_HEADER_PATTERNS = {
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
"""For each role, the patterns of words that its column's header may contain, the most reliable first."""
_NOT_A_ROLE = (
    "category|type|group|class|department|customer|client|cashier|billing|shipping|delivery|address|tax|vat|gst|"
    "discounts?|line (no|number|id)|customers|contact|staff|employee|supplier|fuel|oil|competitor|on hand|in stock|"
    "made|produced|waste\\w*"
)
# Phrases that only qualify a header: "Price excl. VAT" is still a price, whereas "VAT amount" is not revenue.
_ABOUT_TAX = (
    r"\b((excl\w*|incl\w*|ex|inc|net of|after|before|with|without|w o|pre|post|less|plus) (tax|vat|gst|discounts?)"
    r"|(tax|vat|gst) (excl|incl)\w*|discount(?= price)|(?<=price )(tax|vat|gst))\b"
)
_IDENTIFIER = r"\b(id|no|nr|number|code|ref|zip|postcode|phone|year|hour|line|age|stock|on hand)$"
_NO_GROUP = "customers?|client|cashier|billing|shipping|delivery|address|year|payment|line( no| number| id)?$"
_OTHER_DATE = r"ship\w*|due|deliver\w*|paid|payment|updated|modified|birth|expir\w*|liefer\w*"
# A column of integers that are all at least this large holds identifiers, not amounts.
_MIN_IDENTIFIER_VALUE = 10**7
_RECEIPT = "receipt|invoice|transaction|ticket|basket|order|bon|beleg"
_LINE_TOTAL = r"\b(total|line|ext\w*) price|price total"
# A column with over this share of empty cells may be filled on each receipt's first line alone.
_MAX_NULL_SHARE = 0.25


@dataclass
class Columns:
    """The columns of a file that have no role yet. Taking a column removes it, so that each gets at most one role."""

    unassigned: list[pl.Series]

    def take(self, role: str, *, numeric: bool = False) -> pl.Series | None:
        """Remove and return the column whose header best matches a role, such as "price", or None if none does.

        With `numeric`, only columns of numbers are considered.
        """
        able = [one for one in self.unassigned if (holds_numbers(one) or not numeric) and may_have_a_role(one)]
        named = [
            (rank, one)
            for rank, words in enumerate(_HEADER_PATTERNS[role])
            for one in able
            if has_word(one.name, words) and not _holds_weekdays(one)
        ]
        # A product's name is more use in a plan than its number.
        named.sort(
            key=lambda pair: (_has_many_nulls(pair[1]), pair[0], holds_numbers(pair[1]) != numeric, len(pair[1].name))
        )
        return self.remove(named[0][1] if named else None)

    def take_time(self) -> pl.Series | None:
        """Remove and return the time column: one of dates, or else one whose header names a period. None if neither."""
        if not (dated := [one for one in self.unassigned if holds_dates(one)]):
            return self.remove(Columns([one for one in self.unassigned if _may_hold_periods(one)]).take("time"))
        dated = [one for one in dated if not _has_many_nulls(one)] or dated
        # Prefer a column of dates to one of their months, which has far fewer distinct values.
        most = max(unnamed(one).cast(pl.String).str.head(len("2025-03-31")).n_unique() for one in dated)
        dated = [one for one in dated if 2 * unnamed(one).n_unique() > most]
        dated = [one for one in dated if not has_word(one.name, _OTHER_DATE)] or dated
        named = Columns(dated).take("time")
        return self.remove(dated[0] if named is None else named)

    def take_time_of_day(self) -> pl.Series | None:
        """Remove and return the first column of times of day, or None if there is none."""
        return self.remove(next(filter(_holds_times_of_day, self.unassigned), None))

    def take_line_total(self) -> pl.Series | None:
        """Remove and return a column named like "total price", which is not a unit price, or None if there is none."""
        return self.remove(
            next((one for one in self.unassigned if re.search(_LINE_TOTAL, _header_words(one.name))), None)
        )

    @property
    def measures(self) -> list[pl.Series]:
        """Return the unassigned numeric columns that could hold a quantity or money."""
        able = [
            one for one in self.unassigned if holds_numbers(one) and may_have_a_role(one) and not _has_many_nulls(one)
        ]
        able = [
            one for one in able if not (re.search(_IDENTIFIER, _header_words(one.name)) or names_a_receipt(one.name))
        ]
        able = [one for one in able if not is_serial_number(one) and 2 * (as_numbers(one) < 0).sum() < len(one)]
        able = [one for one in able if not (one.dtype.is_integer() and (unnamed(one) >= _MIN_IDENTIFIER_VALUE).all())]
        return [one for one in able if not as_numbers(one).drop_nulls().is_in([0.0, 1.0]).all()]

    @property
    def labels(self) -> list[pl.Series]:
        """Return the unassigned columns that could identify a group: repeating text, then repeating integers."""
        able = [one for one in self.unassigned if is_text(one) or one.dtype.is_integer()]
        able = [
            one for one in able if 1 < unnamed(one).drop_nulls().n_unique() < len(one) / 2 and not _has_many_nulls(one)
        ]
        able = [one for one in able if not (_holds_weekdays(one) or holds_dates(one) or names_a_receipt(one.name))]
        return sorted((one for one in able if not has_word(one.name, _NO_GROUP)), key=holds_numbers)

    def remove(self, column: pl.Series | None) -> pl.Series | None:
        """Remove a column from the unassigned ones, and return it."""
        self.unassigned = [one for one in self.unassigned if one is not column]
        return column


def names_a_receipt(name: str) -> bool:
    """Return whether a header names a receipt's identifier, such as "Invoice No" or "order_id"."""
    return (
        bool(re.search(rf"\b({_RECEIPT}) ?(id|no|nr|number)?$", _header_words(name))) and _header_words(name) != "order"
    )


def may_have_a_role(column: pl.Series) -> bool:
    """Return False if the header names something that a plan does not use, such as a customer or a tax amount."""
    return not re.search(rf"\b({_NOT_A_ROLE})\b", re.sub(_ABOUT_TAX, "", _header_words(column.name)))


def has_word(name: str, words: str) -> bool:
    """Return whether the header `name` contains, as whole words, a match of the regular expression `words`."""
    return bool(re.search(rf"\b({words})\b", _header_words(name)))


def mentions_tax(name: str) -> bool:
    """Return whether a header has a word about tax, such as VAT, net or gross."""
    return has_word(name, "tax|vat|gst|net|gross|netto|brutto")


def _header_words(name: str) -> str:
    """Return a header as lower-case words separated by spaces, splitting at punctuation and in camelCase."""
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).casefold().strip()


def _has_many_nulls(column: pl.Series) -> bool:
    """Return whether more than `_MAX_NULL_SHARE` of the column's cells are null."""
    return column.null_count() > _MAX_NULL_SHARE * len(column)


def _holds_weekdays(column: pl.Series) -> bool:
    """Return whether the column's first cells are all English weekday names, in full or abbreviated."""
    spellings = [*WEEKDAYS, *(name[:3] for name in WEEKDAYS)]
    return is_text(column) and glance(unnamed(column)).str.to_lowercase().is_in(spellings).all()


def holds_numbers(column: pl.Series) -> bool:
    """Return whether a column is numeric, or is text that looks so, as numbers with an ambiguous decimal mark do."""
    first = glance(unnamed(column))
    return column.dtype.is_numeric() or (
        is_text(column) and len(first) > 0 and first.str.contains(r"^\W*\d[\d.,]*\W*$").all()
    )


def holds_dates(column: pl.Series) -> bool:
    """Return whether a column holds dates, including those written like 20250331 or 2025-W14."""
    if column.dtype in (pl.Date, pl.Datetime):
        return True
    if not (is_text(column) or column.dtype.is_integer()):
        return False
    first = glance(unnamed(column))
    is_numbered = first.str.contains(r"^(19|20)\d\d(-W\d\d|(0[1-9]|1[0-2])[0-3]\d)$")
    has_year = first.str.contains(r"\d{4}|\D.+\D\d\d|^\D+\d\d$")
    return 2 * (is_numbered | (looks_like_date(first) & has_year)).sum() > len(first)


def _may_hold_periods(column: pl.Series) -> bool:
    """Return whether a column holds numbers, or what may be dates in an unknown format, but not labels ("Model 3")."""
    return holds_numbers(column) or (is_text(column) and glance(unnamed(column)).str.contains(r"\d{4}|\d\D+\d").all())


def _holds_times_of_day(column: pl.Series) -> bool:
    """Return whether a column holds times of day, as a time type or as text."""
    return column.dtype == pl.Time or (is_text(column) and parse_clocks(glance(unnamed(column))).count() > 0)
