"""Detection of lines that must not be added up: drafts among sales, several currencies or units, and whole baskets."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile._checks import plain_name, quoted
from fractile.files.pieces import MOST_KINDS
from fractile.tables.columns import is_text, unnamed
from fractile.tables.expressions import written_name
from fractile.tables.sql.tokens import text_in_sql

SAMPLE_LINES = 100_000
"""The number of a file's first lines that are examined."""
# A column of currencies may have more labels than one of other kinds of line.
_MOST_CURRENCIES = 60

_NO_SALE = re.compile(
    r"(un)?void\w*|cancell?(ed|ation)?( .*)?|cancela[dc]\w*|"
    r"draft|quot(e|ation)( sent)?|estimate|pro ?forma|deleted|failed|declined|rejected|"
    r"storn\w*|entwurf|annul\w*|brouillon|devis|anul\w*|borrador|presupuesto|bozza|preventivo|rascunho|"
    r"geannuleerd|iptal\w*|отмен\w*|черновик|(已)?取消|作废|キャンセル"
)
_REFUND = re.compile(
    r"return(s|ed)?|refund(s|ed)?|credit (note|memo)|retour\w*|rückgabe|gutschrift|devoluci?[oó]n|reso|zwrot|iade|"
    r"возврат|退货|返品"
)
# A label on a larger share of the lines is something that is sold, such as a return ticket.
_REFUND_SHARE = 0.15
# In a ledger that has a kind of voucher for sales, these are the other kinds.
_SALES, _OTHER_VOUCHERS = re.compile(r"sales?( invoice)?"), re.compile(r"payment|receipt|purchase.*|journal|contra")
_SINGLES = r"each|ea|pcs?|pieces?|units?|st(k|ück)?|szt|ud|шт"
_UNITS = re.compile(
    rf"({_SINGLES}|box(es)?|bx|cases?|cs|cartons?|ctn|packs?|pk|dozen|doz|crate|pallet|kgs?|g|lbs?|oz|l|ml|"
    r"karton|kiste|caja|colis|кг)\b.{0,8}"
)
_UNIT_HEADER = re.compile(r"uom|unit|unit of measure(ment)?|(mengen)?einheit|unité|unidad")
# A size costs up to about twice the next smaller. A box or another currency is further off than this factor.
_UNIT_FACTOR = 2.5
_BETWEEN_ITEMS = re.compile(r"\s*(?:[,;|+\n\uff0c\u3001]|\s/\s)\s*")
_COUNT = re.compile(r"^\d+( ?[x\u00d7*] ?| )|(\s+x|\s*[\u00d7*]) ?\d+$|\s*\(\d+\)$", re.IGNORECASE)
# A menu may have a few set meals, such as "Coffee + Cake". Baskets are on this share of lines, and outnumber items.
_BASKET_SHARE = 0.1
# Baskets are certain if they outnumber items so many times, or twice with the same items in other orders or numbers.
_CERTAIN_BASKET_RATIO = 4


@dataclass(frozen=True)
class Mixture:
    """A warning about a column which shows that the lines should not all be added up."""

    remark: str
    condition: str | None = None
    """The filter that would leave out the lines that are not sales."""


@dataclass(frozen=True)
class SampledLines:
    """The first lines of a file: each one's group, whether it is a refund, and its unit price if known.

    `demand` is the name of the quantity column, or None without one. It and `money` are used to word a warning's
    advice.
    """

    groups: pl.Series
    is_negative: pl.Series
    unit_prices: pl.Series | None
    demand: str | None
    money: tuple[str, str] | None
    """The option, `price` or `revenue`, and its column."""


def find_mixture(column: pl.Series, lines: SampledLines, *, by_price: bool = False) -> Mixture | None:
    """Return a warning if the column shows non-sales, or several currencies or units, among the lines, else None.

    With `by_price`, labels in any language are taken for units of measure if their prices differ enough.
    """
    name, values = column.name, unnamed(column)
    if not is_text(values):
        return _flagged_non_sales_warning(name, values, lines)
    if not 1 <= values.drop_nulls().n_unique() <= _MOST_CURRENCIES:
        return None
    labels = values.cast(pl.String)
    counts = labels.drop_nulls().value_counts().sort("count", "", descending=[True, False])
    commonest = {plain_name(kind): kind for kind in counts.to_series().reverse()}
    labels = labels.replace({kind: commonest[plain_name(kind)] for kind in counts.to_series()})
    kinds = [kind for kind in counts.to_series() if kind in commonest.values()]
    # A label that follows the product, as the category Draft does in a pub, mixes nothing.
    pairs = pl.DataFrame({"group": lines.groups, "label": labels}).unique()
    if not pairs["group"].is_duplicated().any():
        return None
    if len(kinds) <= MOST_KINDS and (found := _labelled_non_sales_warning(name, labels, lines)):
        return found
    if not pairs.drop_nulls()["group"].is_duplicated().any():
        return None
    if _are_currencies(kinds):
        return _currency_warning(name, kinds, lines)
    if len(kinds) > MOST_KINDS:
        return None
    factors = _price_factors(labels, kinds, lines)
    are_units = _UNIT_HEADER.fullmatch(plain_name(name)) or all(_UNITS.fullmatch(plain_name(kind)) for kind in kinds)
    differ = any(abs(np.log(factor)) >= np.log(_UNIT_FACTOR) for factor in factors.values())
    return _unit_of_measure_warning(name, kinds, factors, lines) if are_units or (by_price and differ) else None


def _flagged_non_sales_warning(name: str, values: pl.Series, lines: SampledLines) -> Mixture | None:
    """Return a warning if a yes/no column such as `voided` marks lines that have no minus sign, else None."""
    word = re.sub(r"^is[ _]?|\?$", "", plain_name(name))
    if not (_NO_SALE.fullmatch(word) or _REFUND.fullmatch(word)) or values.dtype not in (pl.Boolean, pl.Int64):
        return None
    marks = values.cast(pl.Int64)
    if marks.max() != 1 or not ((marks == 1) & ~lines.is_negative).any():
        return None
    condition = f"coalesce({written_name(name)}, 0) = 0" if marks.has_nulls() else f"{written_name(name)} = 0"
    return Mixture(f'Some lines are marked in "{name}", and have no minus sign.', condition)


def _labelled_non_sales_warning(name: str, labels: pl.Series, lines: SampledLines) -> Mixture | None:
    """Return a warning if labels such as "draft" or "refund" mark some lines as not being sales, else None.

    Lines with a minus sign are ignored, since they are netted against sales and so do no harm.
    """
    plain = {kind: plain_name(kind) for kind in labels.filter(~lines.is_negative).drop_nulls().unique().sort()}
    is_ledger = any(map(_SALES.fullmatch, plain.values()))
    kinds = [
        kind
        for kind, word in plain.items()
        if _NO_SALE.fullmatch(word)
        or (is_ledger and _OTHER_VOUCHERS.fullmatch(word))
        or (_REFUND.fullmatch(word) and (labels == kind).sum() <= _REFUND_SHARE * len(labels))
    ]
    if not kinds or labels.is_in(kinds).fill_null(False).all():
        return None
    test = f"!= {text_in_sql(kinds[0])}" if len(kinds) == 1 else f"not in ({', '.join(map(text_in_sql, kinds))})"
    remark = f'"{name}" marks some lines as {quoted(kinds)}. They seem to be no sales, and have no minus sign.'
    if labels.null_count() and labels.drop_nulls().n_unique() > len(kinds):
        remark += " If only the first line of an order has that column, fill it down, or its other lines will count."
    return Mixture(remark, f"{written_name(name)} {test}")


def _are_currencies(kinds: list[str]) -> bool:
    """Return whether the labels are all currency signs or all three-letter currency codes."""
    if pl.Series(kinds).str.contains(r"^\p{Sc}$").all():
        return True
    if not all(re.fullmatch("[A-Za-z]{3}", kind) for kind in kinds):
        return False
    from babel.numbers import is_currency

    return all(is_currency(kind.upper()) or kind.upper() == "RMB" for kind in kinds)


def _factor_case_sql(name: str, factors: dict[str, str]) -> str:
    """Return a SQL `case` that maps each label of the column `name` to its factor, and any other label to 1."""
    branches = " ".join(f"when {text_in_sql(kind)} then {factor}" for kind, factor in factors.items())
    return f"case {written_name(name)} {branches} else 1 end"


def _currency_warning(name: str, kinds: list[str], lines: SampledLines) -> Mixture | None:
    """Return the warning for several currencies, with an expression to convert them, or None without a money column."""
    if lines.money is None:
        return None
    option, money = lines.money
    converted = f"{written_name(money)} * {_factor_case_sql(name, dict.fromkeys(kinds[1:], 'RATE'))}"
    remark = f'"{name}" shows several currencies ({quoted(kinds)}), whose amounts would be mixed.'
    return Mixture(f'{remark} To convert them, put your rates into --{option} "{converted}".')


def _price_factors(labels: pl.Series, kinds: list[str], lines: SampledLines) -> dict[str, float]:
    """Return each label's unit price as a multiple of that of the commonest label, or {} without prices.

    `labels` has each line's label, and `kinds` the distinct ones with the commonest first. A multiple is the median,
    over the groups that have both labels, of the ratio of their median prices.
    """
    if lines.unit_prices is None:
        return {}
    rows = pl.DataFrame({"group": lines.groups, "label": labels, "price": lines.unit_prices})
    rows = rows.filter(pl.col("price") > 0, pl.col("price").is_finite())
    prices = rows.drop_nulls().group_by("group", "label").agg(pl.median("price"))
    both = prices.join(prices.filter(label=kinds[0]), on="group")
    return dict(both.group_by("label").agg((pl.col("price") / pl.col("price_right")).median()).iter_rows())


def _unit_of_measure_warning(name: str, kinds: list[str], factors: dict[str, float], lines: SampledLines) -> Mixture:
    """Return the warning that column `name` mixes units of measure, with expressions that convert to single units.

    `kinds` are the column's distinct labels, and `factors` their prices as multiples of that of the commonest label.
    """
    singles = [kind for kind in kinds if re.fullmatch(_SINGLES, plain_name(kind))]
    smallest = min(factors, key=factors.__getitem__) if factors else (singles or kinds)[0]
    sizes = _factor_case_sql(name, {kind: "SIZE" for kind in kinds if kind != smallest})
    advice = f'--demand "{written_name(lines.demand)} * {sizes}"' if lines.demand else f'--demand "{sizes}"'
    if lines.money and lines.money[0] == "price":
        advice += f' --price "{written_name(lines.money[1])} / {sizes}"'
    ratio = (
        f" The price differs {max(factors.values()) / factors[smallest]:.3g}-fold."
        if len(set(factors.values())) > 1
        else ""
    )
    return Mixture(
        f'"{name}" seems to tell units of measure apart ({quoted(kinds)}), whose quantities would be added up.{ratio} '
        f"To count single units, put your sizes into {advice}; or add the column to --by.",
    )


def about_baskets(column: pl.Series) -> list[str]:
    """Return a list with one warning if many cells may list several products, else an empty list.

    "1 x Bun, 2 x Rye" is such a basket, and "Shirt, red" is not. Raise if the cells plainly are baskets: there are then
    far more combinations than a menu or a range of colours has.
    """
    if not is_text(column):
        return []
    counts = unnamed(column).head(SAMPLE_LINES).drop_nulls().cast(pl.String).value_counts().sort("")
    if not counts.to_series().str.contains(_BETWEEN_ITEMS.pattern).any():
        return []
    parts = {
        label: [part.strip("'\" ") for part in _BETWEEN_ITEMS.split(label.strip("[] "))] for label in counts.to_series()
    }
    items = {label: [plain_name(_COUNT.sub("", part)) for part in own] for label, own in parts.items()}
    # An item may come alone, or first as well as later, which a product's colour or size does not.
    firsts, laters = {own[0] for own in items.values()}, {item for own in items.values() for item in own[1:]}
    known = {own[0] for own in items.values() if len(own) == 1} | (firsts & laters)

    def is_basket(label: str) -> bool:
        """Return whether the label has several parts, and either each has a count or two are known products."""
        has_counts = all(map(_COUNT.search, parts[label]))
        return len(items[label]) > 1 and (has_counts or sum(item in known for item in items[label]) > 1)

    baskets = Counter({label: count for label, count in counts.iter_rows() if is_basket(label)})
    kinds = {item for label in baskets for item in items[label]}
    if not baskets or baskets.total() < _BASKET_SHARE * int(counts["count"].sum()) or len(baskets) < len(kinds):
        return []
    found = f'cells of "{column.name}", such as "{baskets.most_common(1)[0][0]}",'
    advice = "plan needs a line for each product: ask the till for an export by item."
    has_any_order = len({frozenset(items[label]) for label in baskets}) < len(baskets)
    if len(baskets) >= _CERTAIN_BASKET_RATIO * len(kinds) or (has_any_order and len(baskets) >= 2 * len(kinds)):
        raise ValueError(f"Many {found} list a whole basket of several products. A {advice}")
    return [f"Some {found} may list a whole basket of several products. If so, a {advice}"]
