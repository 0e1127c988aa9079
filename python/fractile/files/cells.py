"""Type inference for columns of text: numbers, yes/no flags and dates, read as a person would read them."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import polars as pl

from fractile._checks import plain_name, quoted
from fractile.files.dates import GLANCE_CELLS, AmbiguousCell, glance, looks_like_date, parse_dates

TEXT_TYPES = (pl.String, pl.Categorical, pl.Enum)
_FORMULA_ERRORS = ["#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"]
MISSING = ["", "na", "n/a", "nan", "null", "none", "-", "--", "\N{EN DASH}", "\N{EM DASH}", *_FORMULA_ERRORS]
FLAG_WORDS = {"yes": 1, "y": 1, "true": 1, "no": 0, "n": 0, "false": 0}
# Currency signs and codes. The cent sign is excluded, because it denotes a different unit.
_CURRENCY = (
    r"(?:US|R|HK|S|[ACN]Z?)?[\p{Sc}--\xA2]|[円元원]"
    r"|(?:EUR|USD|GBP|CHF|SEK|NOK|DKK|ISK|PLN|CZK|HUF|RON|BGN|TRY|RUB|UAH|AUD|NZD|CAD|MXN|BRL|JPY|CNY|KRW|INR|ZAR|AED)\b"
    r"|(?:kr|zł|Kč|Ft|TL|lei|руб|грн|лв)\b\.?|^(?:Rs\.?|RM|Rp)\s"  # noqa: RUF001
)
# Identifiers that only look like numbers: 007, 1E5, TL-100, or more digits than an integer can hold.
_CODE = r"^(?:0\d+|\d+E\d+|\d{19,}|\p{L}+-\d+)$"
# These currencies are also ordinary abbreviations (feet, rooms), so they count as currencies only in a column whose
# numbers have decimals or thousands separators.
_AMBIGUOUS_CURRENCY = r"\b(?:Ft|TL|RM|TRY|RON)"
_CURRENCY_CODES = {"€": "EUR", "£": "GBP", "$": "USD", "円": "JPY", "zł": "PLN", "Kč": "CZK"}


def _number_pattern(decimal: str) -> str:
    """Return a regular expression for a number with this decimal mark and optional thousands separators."""
    thousands = {".": "[, ']", ",": "[. ']"}[decimal]
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{thousands}\d{{2,3}})*{thousands}\d{{3}})"
    return rf"^[+\-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+\-]?\d+)?%?$"


@dataclass(frozen=True)
class Conventions:
    """Settings for parsing text cells. The column names in `keys` and `names` are normalised by `plain_name`.

    `decimal` is the user's decimal mark, "." or ",", and `date_order` is "dmy", "mdy" or "ymd". Each is None if the
    user gave none, and is then inferred from the cells.
    """

    decimal: str | None = None
    date_order: str | None = None
    keys: frozenset[str] = frozenset()
    """The names of the columns that must stay text."""
    names: frozenset[str] | None = None
    """The names of the columns that will be used, or None if unknown. Other columns stay text if ambiguous."""
    usual_decimal: str | None = None
    """The decimal mark that the file's separator implies: a point for commas, and a comma for semicolons."""

    def keep_text(self, name: str) -> bool:
        """Return whether the named column must stay text."""
        return plain_name(name) in self.keys

    def wanted(self, name: str) -> bool:
        """Return whether the named column will be used. If the used columns are unknown, all count as used."""
        return self.names is None or plain_name(name) in self.names


def _try_parse_integers(column: pl.Series) -> pl.Series | None:
    """Return a text column as integers if it holds only plain ones without leading zeros, else None (fast path)."""
    first = column.head(GLANCE_CELLS)
    if first.cast(pl.Int64, strict=False).null_count() > first.null_count():
        return None
    values = column.cast(pl.Int64, strict=False)
    padded = column.str.starts_with("0").sum() > (values == 0).sum() or column.str.starts_with("00").any()
    return values if values.null_count() == column.null_count() and not padded else None


def _try_parse_datetimes(column: pl.Series, conventions: Conventions) -> pl.Series | None:
    """Parse a column of dates with times of day, or return None if it holds anything else or is not used.

    This is a fast path: such a column may have too many distinct values to parse one by one.
    """
    name, column, first = column.name, column.alias(""), glance(column.alias(""))
    if not (looks_like_date(first) & first.str.contains(":", literal=True)).any() or not conventions.wanted(name):
        return None
    if column.dtype == pl.String:
        short = column.filter(column.str.len_bytes() <= max(map(len, MISSING))).unique()
        missing = short.filter(short.str.strip_chars().str.to_lowercase().is_in(MISSING))
        column = column.replace(missing, None) if len(missing) else column
    return parse_dates(column, conventions.date_order, name)


def _without_spreadsheet_marks(cells: pl.Series) -> pl.Series:
    """Return the cells with spreadsheet notation undone: ="007" becomes 007, "$ -" becomes 0, and '=x becomes =x."""
    # Exports write ="007" to keep leading zeros, and the accounting format shows zero as a currency sign and a dash.
    cells = cells.str.replace(r'^="([^"]*)"$', "$1").str.replace(r"^(?:\p{Sc}\s*-|-\s*\p{Sc})$", "0")
    # Spreadsheets, and this package's own writer, put an apostrophe before text that looks like a formula.
    return cells.str.replace(r"^'([=+\-@])", "$1")


def _warn_of_rounded_keys(name: str, cells: pl.Series) -> None:
    """Warn if a key column has values such as 4.00638E+12, which a spreadsheet has rounded."""
    if len(rounded := cells.filter(cells.str.contains(r"^\d[.,]\d+E\+\d\d$"))):
        warnings.warn(
            f'Column "{name}" has keys such as {rounded.sort()[0]}. A spreadsheet has rounded them, and so may have '
            "merged different ones. Use the original export.",
            stacklevel=1,
        )


class _DistinctValues:
    """A text column reduced to its distinct values, so that each value is parsed only once.

    `raw` holds the distinct values, `present` those that do not mean "missing", and `cells` the latter after cleaning.
    `number_texts` holds the cells without currency signs, or None if they cannot be numbers. `decimal_marks` lists the
    decimal marks under which every cell is a valid number.
    """

    def __init__(self, column: pl.Series) -> None:
        # The column is left unnamed, because polars would treat a name such as ^x$ as a regular expression.
        self.name, self.column = column.name, column.alias("")
        self.raw = self.column.unique().drop_nulls().cast(pl.String)
        cells = self.raw.str.strip_chars().str.normalize("NFC")
        missing = cells.str.to_lowercase().is_in(MISSING)
        others = cells.filter(~missing)
        # "NA" is a real value among codes such as EU and APAC, and "None" is a real value among words.
        if (
            len(others)
            and others.str.contains("^[A-Z]{2,5}$").all()
            and not others.str.to_lowercase().is_in(list(FLAG_WORDS)).all()
        ):
            missing &= cells != "NA"
        if others.str.contains(r"^\p{L}").any():
            missing &= cells.str.to_lowercase() != "none"
        self.present, self.cells = self.raw.filter(~missing), _without_spreadsheet_marks(cells.filter(~missing))
        self.number_texts = (
            self._normalised_number_texts() if self.cells.head(GLANCE_CELLS).str.contains(r"\d").all() else None
        )
        readable = self.number_texts is not None and not self.cells.str.contains(_CODE).any()
        if readable and self.cells.head(GLANCE_CELLS).str.contains(_AMBIGUOUS_CURRENCY).any():
            readable = self.cells.str.contains(r"\d[.,\s]\d\d").any()
        self.decimal_marks = [
            m
            for m in ".,"
            if readable and self.number_texts is not None and self.number_texts.str.contains(_number_pattern(m)).all()
        ]

    def _normalised_number_texts(self) -> pl.Series:
        """Return the cells without currency signs, and with negatives such as (5) and 5- rewritten as -5."""
        cells = self.cells.str.replace_all(_CURRENCY, "").str.replace_all(r"\s", " ").str.strip_chars()
        cells = cells.str.replace_many(
            ["\N{MINUS SIGN}", "\N{RIGHT SINGLE QUOTATION MARK}", " %", "- "], ["-", "'", "%", "-"]
        )
        cells = cells.str.replace(r"(\d)[.,][\-\u2013]+$", "$1")  # 25,- is a whole price.
        return cells.str.replace(r"^\( ?(.*?) ?\)$", "-$1").str.replace(r"^([^\-]+)-$", "-$1")

    def currencies(self) -> pl.Series | None:
        """Return each row's currency sign if the column holds amounts in several currencies, else None."""
        signs = self.cells.str.extract(_CURRENCY, 0).str.strip_chars(". ") if self.decimal_marks else pl.Series([])
        are_several = signs.drop_nulls().cast(pl.String).replace(_CURRENCY_CODES).n_unique() > 1
        return self.expand_to_rows(signs) if are_several else None

    def expand_to_rows(self, values: pl.Series) -> pl.Series:
        """Return the full-length column, given one parsed value for each distinct non-missing cell."""
        if len(self.present) == len(self.raw) and values.dtype == pl.String and (values == self.present).all():
            return self.column
        kind = self.column.dtype
        values = values.cast(kind) if values.dtype == pl.String else values
        return self.column.replace_strict(self.present.cast(kind), values, default=None, return_dtype=values.dtype)

    def numbers(self, decimal: str) -> pl.Series:
        """Parse the distinct cells as numbers with this decimal mark. Percentages are divided by 100."""
        assert self.number_texts is not None
        plain = self.number_texts.str.replace_all(rf"[^\d+\-eE{decimal}]", "").str.replace(",", ".", literal=True)
        percent = self.number_texts.str.ends_with("%")
        if not percent.any() and not plain.str.contains("[.eE]").any():
            return plain.cast(pl.Int64)
        return plain.cast(pl.Float64) / (1 + 99 * percent.cast(pl.Float64))

    def parse(self, conventions: Conventions, decimal: str | None) -> pl.Series:
        """Parse the distinct cells as 0/1 flags, numbers or dates, or return them as text if none of these fits.

        `decimal` is the file's decimal mark, if known. Raise `AmbiguousCell` if the cells can be read in two ways.
        """
        flags = self.cells.str.to_lowercase()
        if flags.is_in([*FLAG_WORDS, "0", "1"]).all():
            return flags.replace_strict({**FLAG_WORDS, "0": 0, "1": 1}, return_dtype=pl.Int64).cast(pl.Int64)
        if not self.decimal_marks or (conventions.decimal and conventions.decimal not in self.decimal_marks):
            dates = parse_dates(self.cells, conventions.date_order, self.name)
            return self.cells if dates is None else dates
        if len(self.decimal_marks) == 1 or decimal:
            return self.numbers(self.decimal_marks[0] if len(self.decimal_marks) == 1 else str(decimal))
        # In a column of numbers with three decimals, every cell would have the point. Next to a cell such as 987, the
        # point of 1.234 may be a thousands separator.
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
    """Return a binary column decoded as UTF-8 text, or in hexadecimal if it is not valid UTF-8."""
    try:
        return keys.alias("").cast(pl.String).alias(keys.name)
    except pl.exceptions.PolarsError:
        return keys.alias("").bin.encode("hex").alias(keys.name)


def _add_currencies(columns: dict[str, pl.Series], name: str, signs: pl.Series, conventions: Conventions) -> None:
    """Add the currency signs to `columns` as "<name> currency", so that an expression can convert the amounts.

    Warn of the mixed currencies if the amounts are used, unless the new column is known to be used too.
    """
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
    """Return the frame with each text column parsed as numbers, 0/1 flags or dates if all its cells allow that.

    Other text is trimmed, a categorical column that remains text stays categorical, and cells such as "n/a" become
    null. Amounts in several currencies get a further column, "<name> currency". A column that can be read in two ways
    raises `AmbiguousCell` if `conventions` says that it is used, and otherwise stays text.
    """
    columns = {column.name: column for column in frame}

    def parse_or_defer(column: pl.Series) -> _DistinctValues | None:
        """Parse the column into `columns` by a fast path and return None, or else return its distinct values."""
        if not conventions.keep_text(column.name):
            values = _try_parse_integers(column.alias("")) if column.dtype == pl.String else None
            if values is not None or (values := _try_parse_datetimes(column, conventions)) is not None:
                columns[column.name] = values
                return None
        return _DistinctValues(column)

    with ThreadPoolExecutor(pl.thread_pool_size()) as threads:
        pending = list(
            filter(
                None, threads.map(parse_or_defer, [one for one in frame if one.dtype in (pl.String, pl.Categorical)])
            )
        )
    # A file has one decimal mark, so a column with an unambiguous mark decides it for the ambiguous columns.
    marks = {
        one.name: one.decimal_marks[0]
        for one in pending
        if len(one.decimal_marks) == 1 and not conventions.keep_text(one.name)
    }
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
            values = one.cells if conventions.keep_text(name) else one.parse(conventions, decimal)
        except AmbiguousCell:
            if conventions.wanted(name):
                raise
            values = one.cells
        columns[name] = one.expand_to_rows(values)
        if values.dtype.is_numeric() and (signs := one.currencies()) is not None:
            _add_currencies(columns, name, signs, conventions)
    return pl.DataFrame(columns)
