"""From columns of text to numbers, flags and dates, as a person would read them."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import polars as pl

from fractile._checks import plain_name, quoted
from fractile.files.dates import GLANCE_CELLS, AmbiguousCell, glance, looks_like_date, parse_dates

_FORMULA_ERRORS = ["#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"]
MISSING = ["", "na", "n/a", "nan", "null", "none", "-", "--", "\N{EN DASH}", "\N{EM DASH}", *_FORMULA_ERRORS]
FLAG_WORDS = {"yes": 1, "y": 1, "true": 1, "no": 0, "n": 0, "false": 0}
# Without the cent, which is another unit.
_CURRENCY = (
    r"(?:US|R|HK|S|[ACN]Z?)?[\p{Sc}--\xA2]|[円元원]"
    r"|(?:EUR|USD|GBP|CHF|SEK|NOK|DKK|ISK|PLN|CZK|HUF|RON|BGN|TRY|RUB|UAH|AUD|NZD|CAD|MXN|BRL|JPY|CNY|KRW|INR|ZAR|AED)\b"
    r"|(?:kr|zł|Kč|Ft|TL|lei|руб|грн|лв)\b\.?|^(?:Rs\.?|RM|Rp)\s"  # noqa: RUF001
)
# Codes that only look like numbers: leading zeros, 1E5, and more digits than a number keeps.
_CODE = r"^(?:0\d+|\d+E\d+|\d{19,}|\p{L}+-\d+)$"
# These are also feet, rooms and the like, and so are currencies only beside decimals or thousands.
_SIGN_OR_WORD = r"\b(?:Ft|TL|RM|TRY|RON)"
_CODES_OF_SIGNS = {"€": "EUR", "£": "GBP", "$": "USD", "円": "JPY", "zł": "PLN", "Kč": "CZK"}


def _number_pattern(decimal: str) -> str:
    thousands = {".": "[, ']", ",": "[. ']"}[decimal]
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{thousands}\d{{2,3}})*{thousands}\d{{3}})"
    return rf"^[+\-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+\-]?\d+)?%?$"


@dataclass(frozen=True)
class Conventions:
    """`decimal` and `date_order` settle what a column cannot. Names are as `plain_name` gives them."""

    decimal: str | None = None
    date_order: str | None = None
    keys: frozenset[str] = frozenset()
    """The columns that stay text."""
    names: frozenset[str] | None = None
    """The columns that will be used, if that is known. Any other stays text where it has two readings."""
    usual_decimal: str | None = None
    """The mark that goes with the file's separator: a point with commas, and a comma with semicolons."""

    def keep_text(self, name: str) -> bool:
        return plain_name(name) in self.keys

    def wanted(self, name: str) -> bool:
        return self.names is None or plain_name(name) in self.names


def _whole_numbers(column: pl.Series) -> pl.Series | None:
    """A quick path for a column that holds plain whole numbers only."""
    first = column.head(GLANCE_CELLS)
    if first.cast(pl.Int64, strict=False).null_count() > first.null_count():
        return None
    values = column.cast(pl.Int64, strict=False)
    padded = column.str.starts_with("0").sum() > (values == 0).sum() or column.str.starts_with("00").any()
    return values if values.null_count() == column.null_count() and not padded else None


def _times(column: pl.Series, conventions: Conventions) -> pl.Series | None:
    """A quick path for dates with a time of day, which may be too many to read one by one."""
    name, column, first = column.name, column.alias(""), glance(column.alias(""))
    if not (looks_like_date(first) & first.str.contains(":", literal=True)).any() or not conventions.wanted(name):
        return None
    if column.dtype == pl.String:
        short = column.filter(column.str.len_bytes() <= max(map(len, MISSING))).unique()
        missing = short.filter(short.str.strip_chars().str.to_lowercase().is_in(MISSING))
        column = column.replace(missing, None) if len(missing) else column
    return parse_dates(column, conventions.date_order, name)


def _without_spreadsheet_marks(cells: pl.Series) -> pl.Series:
    # Exports write ="007" to keep the zeros, and the accounting format shows nothing as a currency sign and a dash.
    cells = cells.str.replace(r'^="([^"]*)"$', "$1").str.replace(r"^(?:\p{Sc}\s*-|-\s*\p{Sc})$", "0")
    # An apostrophe before a formula is the guard that our own files, and spreadsheets, put there.
    return cells.str.replace(r"^'([=+\-@])", "$1")


def _warn_of_rounded_keys(name: str, cells: pl.Series) -> None:
    if len(rounded := cells.filter(cells.str.contains(r"^\d[.,]\d+E\+\d\d$"))):
        warnings.warn(
            f'Column "{name}" has keys such as {rounded.sort()[0]}. A spreadsheet has rounded them, and so may have '
            "merged different ones. Use the original export.",
            stacklevel=1,
        )


class _Distinct:
    """A column by its distinct cells, so that each is read once."""

    def __init__(self, column: pl.Series) -> None:
        # polars would take a name such as ^x$ for a pattern.
        self.name, self.column = column.name, column.alias("")
        self.raw = self.column.unique().drop_nulls().cast(pl.String)
        cells = self.raw.str.strip_chars().str.normalize("NFC")
        missing = cells.str.to_lowercase().is_in(MISSING)
        others = cells.filter(~missing)
        # Among codes such as EU and APAC, NA is one of them; among words, so is None.
        if (
            len(others)
            and others.str.contains("^[A-Z]{2,5}$").all()
            and not others.str.to_lowercase().is_in(list(FLAG_WORDS)).all()
        ):
            missing &= cells != "NA"
        if others.str.contains(r"^\p{L}").any():
            missing &= cells.str.to_lowercase() != "none"
        self.present, self.cells = self.raw.filter(~missing), _without_spreadsheet_marks(cells.filter(~missing))
        self.bare = self._bare_numbers() if self.cells.head(GLANCE_CELLS).str.contains(r"\d").all() else None
        readable = self.bare is not None and not self.cells.str.contains(_CODE).any()
        if readable and self.cells.head(GLANCE_CELLS).str.contains(_SIGN_OR_WORD).any():
            readable = self.cells.str.contains(r"\d[.,\s]\d\d").any()
        self.marks = [
            m for m in ".," if readable and self.bare is not None and self.bare.str.contains(_number_pattern(m)).all()
        ]

    def _bare_numbers(self) -> pl.Series:
        cells = self.cells.str.replace_all(_CURRENCY, "").str.replace_all(r"\s", " ").str.strip_chars()
        cells = cells.str.replace_many(
            ["\N{MINUS SIGN}", "\N{RIGHT SINGLE QUOTATION MARK}", " %", "- "], ["-", "'", "%", "-"]
        )
        cells = cells.str.replace(r"(\d)[.,][\-\u2013]+$", "$1")  # 25,- is a whole price.
        return cells.str.replace(r"^\( ?(.*?) ?\)$", "-$1").str.replace(r"^([^\-]+)-$", "-$1")

    def currencies(self) -> pl.Series | None:
        """Each cell's currency sign, if the column holds amounts in more than one."""
        signs = self.cells.str.extract(_CURRENCY, 0).str.strip_chars(". ") if self.marks else pl.Series([])
        are_several = signs.drop_nulls().cast(pl.String).replace(_CODES_OF_SIGNS).n_unique() > 1
        return self.spread(signs) if are_several else None

    def spread(self, values: pl.Series) -> pl.Series:
        """The column, given the value of each distinct cell."""
        if len(self.present) == len(self.raw) and values.dtype == pl.String and (values == self.present).all():
            return self.column
        kind = self.column.dtype
        values = values.cast(kind) if values.dtype == pl.String else values
        return self.column.replace_strict(self.present.cast(kind), values, default=None, return_dtype=values.dtype)

    def numbers(self, decimal: str) -> pl.Series:
        assert self.bare is not None
        plain = self.bare.str.replace_all(rf"[^\d+\-eE{decimal}]", "").str.replace(",", ".", literal=True)
        percent = self.bare.str.ends_with("%")
        if not percent.any() and not plain.str.contains("[.eE]").any():
            return plain.cast(pl.Int64)
        return plain.cast(pl.Float64) / (1 + 99 * percent.cast(pl.Float64))

    def read(self, conventions: Conventions, decimal: str | None) -> pl.Series:
        flags = self.cells.str.to_lowercase()
        if flags.is_in([*FLAG_WORDS, "0", "1"]).all():
            return flags.replace_strict({**FLAG_WORDS, "0": 0, "1": 1}, return_dtype=pl.Int64).cast(pl.Int64)
        if not self.marks or (conventions.decimal and conventions.decimal not in self.marks):
            dates = parse_dates(self.cells, conventions.date_order, self.name)
            return self.cells if dates is None else dates
        if len(self.marks) == 1 or decimal:
            return self.numbers(self.marks[0] if len(self.marks) == 1 else str(decimal))
        # Fractions with three decimals would all have the point. Beside 987, the point of 1.234 may set off thousands.
        has_point = self.cells.str.contains(".", literal=True)
        is_fraction = conventions.usual_decimal == "." or (conventions.usual_decimal is None and has_point.all())
        doubtful = self.cells.filter(self.cells.str.contains("," if is_fraction else "[.,]"))
        if len(doubtful):
            raise AmbiguousCell(
                f'Column "{self.name}" has numbers such as {doubtful.sort()[0]}, where the mark could set off '
                'thousands or decimals. Name the decimal mark with decimal="." or "," (--decimal).'
            )
        return self.numbers(".")


def bytes_as_text(keys: pl.Series) -> pl.Series:
    """Bytes as the text that they hold, or else in hexadecimal."""
    try:
        return keys.alias("").cast(pl.String).alias(keys.name)
    except pl.exceptions.PolarsError:
        return keys.alias("").bin.encode("hex").alias(keys.name)


def _add_currencies(columns: dict[str, pl.Series], name: str, signs: pl.Series, conventions: Conventions) -> None:
    """Keep the signs in a column of their own, so that an expression can convert the amounts."""
    own = f"{name} currency"
    columns.setdefault(own, signs)
    if conventions.wanted(name) and (conventions.names is None or not conventions.wanted(own)):
        found = signs.drop_nulls().value_counts(sort=True).to_series().to_list()
        rates = " ".join(f"when '{sign}' then RATE" for sign in found[1:])
        warnings.warn(
            f'Column "{name}" has amounts in several currencies ({quoted(found)}), which must not be mixed. The '
            f'signs are kept in the column "{own}". To convert the amounts, give this expression with your rates: '
            f'"{name}" * case "{own}" {rates} else 1 end',
            stacklevel=1,
        )


def convert(frame: pl.DataFrame, conventions: Conventions) -> pl.DataFrame:
    """Each column of text in the type that all its cells have; otherwise as trimmed text.

    Text that is held as codes stays so.
    """
    columns = {column.name: column for column in frame}

    def inspect(column: pl.Series) -> _Distinct | None:
        if not conventions.keep_text(column.name):
            values = _whole_numbers(column.alias("")) if column.dtype == pl.String else None
            if values is not None or (values := _times(column, conventions)) is not None:
                columns[column.name] = values
                return None
        return _Distinct(column)

    with ThreadPoolExecutor(pl.thread_pool_size()) as threads:
        pending = list(
            filter(None, threads.map(inspect, [one for one in frame if one.dtype in (pl.String, pl.Categorical)]))
        )
    # A file has one decimal mark, so a column that shows it settles those that do not.
    marks = {one.name: one.marks[0] for one in pending if len(one.marks) == 1 and not conventions.keep_text(one.name)}
    marks |= {column.name: "." for column in frame if column.dtype == pl.Float64}
    # An unused column may hold codes or lists, so it cannot overrule the mark that goes with the separator.
    shown = {
        mark for name, mark in marks.items() if conventions.wanted(name) or conventions.usual_decimal in (None, mark)
    }
    decimal = conventions.decimal or (shown.pop() if len(shown) == 1 else None)
    for one in pending:
        name = one.name
        if conventions.keep_text(name):
            _warn_of_rounded_keys(name, one.cells)
        try:
            values = one.cells if conventions.keep_text(name) else one.read(conventions, decimal)
        except AmbiguousCell:
            if conventions.wanted(name):
                raise
            values = one.cells
        columns[name] = one.spread(values)
        if values.dtype.is_numeric() and (signs := one.currencies()) is not None:
            _add_currencies(columns, name, signs, conventions)
    return pl.DataFrame(columns)
