"""Which columns hold the quantity, the money and the product. The values settle what the headers leave open."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import combinations, permutations
from typing import NamedTuple

import polars as pl

from fractile._checks import quoted
from fractile.cli.suggest.columns import Columns, has_word, holds_numbers, may_have_a_role
from fractile.cli.suggest.evidence import (
    as_numbers,
    count_distinct,
    find_multiplications,
    is_whole,
    steadiness,
)
from fractile.files.dates import glance
from fractile.tables.columns import is_text, unnamed
from fractile.tables.expressions import written_name

# A label names the product if it leaves prices this steady. One is clearly steadier than another by the margin.
_STEADY, _MARGIN = 0.6, 0.15
# Values are compared in so many rows, and for so many columns of each kind.
_SAMPLE_ROWS, _MOST_COLUMNS = 20_000, 8
# Groups have a row for each time if they fill this share of them. Some start late, or are out of season.
_FILLED_SHARE = 0.5
# A ratio this far from a whole number is not one.
_NOT_WHOLE = 0.01
# Prices without decimals, as in yen, are nearly always multiples of this. Codes and sizes are not.
_ROUND_PRICE = 5
# The usual line of a receipt is for no more units than this.
_FEW_UNITS = 3


class _SteadyMoney(NamedTuple):
    column: pl.Series
    is_total: bool
    """Whether it is for the whole line, and so steady only once it is divided by the quantity."""
    usual_price: float


@dataclass
class Roles:
    """The columns found so far, and what the user should know of how they were found."""

    columns: Columns
    demand: pl.Series | None = None
    price: pl.Series | None = None
    revenue: pl.Series | None = None
    product: pl.Series | None = None
    cost: pl.Series | None = None
    demand_expression: str | None = None
    undecided: dict[str, list[str]] = field(default_factory=dict)
    """By option, the columns among which the values do not decide."""
    remarks: list[str] = field(default_factory=list)

    @property
    def unit_prices(self) -> pl.Series | None:
        if self.price is not None:
            return as_numbers(self.price)
        if self.revenue is None:
            return None
        return (as_numbers(self.revenue) / (1 if self.demand is None else as_numbers(self.demand))).abs()

    def _steadiness(self, values: pl.Series, *, without: tuple[str, ...]) -> float:
        """Under the label that suits the values best."""
        labels = [] if self.product is None else [self.product]
        labels += [one for one in self.columns.labels if one.name not in without][:_MOST_COLUMNS]
        return max((steadiness(values.head(_SAMPLE_ROWS), one.head(_SAMPLE_ROWS)) for one in labels), default=0)

    def find_figures_that_multiply(self) -> None:
        """Look for a quantity and a price that multiply to a third column."""
        if self.demand is not None and (self.price is not None or self.revenue is not None):
            return
        named = [one for one in (self.demand, self.price, self.revenue) if one is not None]
        columns = {one.name: one for one in [*named, *self.columns.measures]}
        if not (multiplications := find_multiplications(list(columns.values()))):
            return
        factors = Counter(name for one in multiplications for name in one.factors)
        able = [name for name in factors if all(one is None or one.name != name for one in (self.price, self.revenue))]
        if self.demand is not None:
            able = [name for name in able if name == self.demand.name]
        # A quantity varies within a product, unlike a price, and is more often whole. It is in every amount.
        scores = {
            name: (1 - self._steadiness(as_numbers(columns[name]), without=tuple(factors)))
            + is_whole(columns[name])
            + factors[name] / len(multiplications)
            for name in able
        }
        if not (ranked := sorted(scores, key=scores.__getitem__, reverse=True)):
            return
        if len(ranked) > 1 and scores[ranked[0]] - scores[ranked[1]] < _MARGIN:
            self.undecided |= {"demand": ranked[:2], "price": ranked[:2]}
            return
        self.demand = self.columns.remove(columns[ranked[0]])
        amounts = {name: one.result for one in multiplications if ranked[0] in one.factors for name in one.factors}
        prices = sorted(set(amounts) - {ranked[0]}, key=lambda name: -as_numbers(columns[name]).abs().sum())
        price = self.price.name if self.price is not None and self.price.name in prices else prices[0]
        self.price = self.columns.remove(columns[price])
        self.remarks.append(
            f'"{ranked[0]}" times "{price}" is "{amounts[price]}", so they are taken for the quantity and the price.'
        )
        if others := [name for name in prices if name != price]:
            self.remarks.append(f"Also for one unit are {quoted(others)}, which may be a cost, or a price before tax.")
        for name in [*others, *amounts.values()]:
            self.columns.remove(columns[name])

    def find_quantity_behind_amount(self) -> None:
        """Look for an amount that is steady within a product once it is divided by another column."""
        if self.price is not None or self.undecided or (self.demand is not None and self.revenue is not None):
            return
        free, best = self.columns.measures[:_MOST_COLUMNS], (_STEADY + _MARGIN, -1)
        # Where a cost grows with the quantity too, the larger amount comes later, and so wins a tie.
        free.sort(key=lambda column: as_numbers(column).abs().sum())
        named = [one for one in (self.demand, self.revenue) if one is not None]
        pairs = [
            (quantity, amount)
            for quantity, amount in permutations([*named, *free], 2)
            if (self.demand is None or quantity is self.demand) and (self.revenue is None or amount is self.revenue)
        ]
        for k, (quantity, amount) in enumerate(pairs):
            money, both = as_numbers(amount).abs(), (quantity.name, amount.name)
            divided = self._steadiness(money / as_numbers(quantity).abs(), without=both)
            # The quantity over the amount is as steady, but then the amount would be the one that is whole.
            is_likely = (is_whole(quantity), -as_numbers(quantity).sum()) > (is_whole(amount), -money.sum())
            if (is_likely or named) and divided > self._steadiness(money, without=both) + _MARGIN:
                best = max(best, (round(divided, 1), k))
        if best[1] >= 0:
            self.demand, self.revenue = (self.columns.remove(one) for one in pairs[best[1]])
            quantity, amount = pairs[best[1]]
            self.remarks.append(
                f'"{amount.name}" grows in step with "{quantity.name}", so they are taken for amount and quantity.'
            )

    def find_quantity_named_like_money(self) -> None:
        """A whole "Sales" or "Amount" is a quantity if it stands beside money of which it is no multiple."""
        if self.demand is not None and not has_word(self.demand.name, "weight"):
            return
        for column in [*([] if self.revenue is None else [self.revenue]), *self.columns.measures]:
            money = self.price if self.price is not None or column is self.revenue else self.revenue
            if money is not None and has_word(column.name, "sales|amount") and is_whole(column):
                ratios = as_numbers(column) / as_numbers(money)
                off = ((ratios - ratios.round()).abs() > _NOT_WHOLE).sum() / max(ratios.count(), 1)
                # A discount makes an amount no multiple of its price either, but leaves it larger than a few units.
                is_quantity = off > 0.5 or (off > _NOT_WHOLE and (as_numbers(column).quantile(0.5) or 0) <= _FEW_UNITS)
                if is_quantity and (
                    self.demand is None or self._steadiness(as_numbers(self.demand), without=()) > _STEADY
                ):
                    self.demand = self.columns.remove(column)
                    self.revenue = None if column is self.revenue else self.revenue
                    self.remarks.append(f'"{column.name}" is whole, and is taken for the quantity and not for money.')
                    return

    def find_steadiest_money(self) -> None:
        """Look for a column that is steady within a product, as it is or for one unit.

        It overrules a named one that is not, such as the total of a whole order. Of several, the lower may be costs.
        """
        if self.undecided:
            return
        free = self.columns.measures[:_MOST_COLUMNS] + ([] if self.cost is None else [self.cost])
        quantity = None if self.demand is None else as_numbers(self.demand).abs()
        names = (*(one.name for one in free), "" if self.demand is None else self.demand.name)
        if (prices := self.unit_prices) is not None and (
            quantity is None
            or self.product is None
            or max(self._steadiness(one, without=names) for one in (prices, prices / quantity)) > _STEADY - _MARGIN
        ):
            return
        steady = []
        for column in free:
            values = as_numbers(column).abs()
            readings = [values] if quantity is None else [values, values / quantity]
            scores = [
                self._steadiness(one, without=names if self.product is not None else (column.name, names[-1]))
                for one in readings
            ]
            # A steady whole number may be a code or a size, unless it is round or grows with the quantity.
            may_be_money = not is_whole(column) or (values % _ROUND_PRICE == 0).all() or scores[-1] > scores[0]
            if max(scores) > _STEADY + _MARGIN and may_be_money and (column is not self.cost or prices is not None):
                is_total = scores[-1] > scores[0]
                usual_price = float(readings[is_total].fill_nan(None).quantile(0.5) or 0)
                steady.append(_SteadyMoney(column, is_total, usual_price))
        if not steady:
            return
        *others, (column, is_total, _) = sorted(steady, key=lambda one: (one.column is not self.cost, one.usual_price))
        self.price, self.revenue = (None, column) if is_total else (column, None)
        self.cost = None if self.columns.remove(column) is self.cost else self.cost
        named = [one.column.name for one in others if one.column is not self.cost]
        self.remarks.append(
            f'"{column.name}" is steady within a product{" for one unit" * is_total}, so it is taken for the money.'
            + f" So is {quoted(named)}, which is lower." * bool(named)
        )

    def find_product_by_price(self) -> None:
        """The label under which the price is steadiest. It overrules a header such as "Name" that fails this test."""
        if (prices := self.unit_prices) is None:
            return
        labels = [*([] if self.product is None else [self.product]), *self.columns.labels]
        scores = [steadiness(prices.head(_SAMPLE_ROWS), one.head(_SAMPLE_ROWS)) for one in labels]
        if not scores or max(scores) < _STEADY or (self.product is not None and scores[0] > max(scores) - _STEADY):
            return
        # A product's name is more use in a plan than its number.
        near = [k for k, score in enumerate(scores) if score > max(scores) - _MARGIN / 3]
        best = labels[min(near, key=lambda k: (holds_numbers(labels[k]), not may_have_a_role(labels[k]), -scores[k]))]
        self.product = self.columns.remove(best)
        self.remarks.append(f'The price is steadiest within "{best.name}", so that is taken for the product.')

    def keys_that_repeat(self, moments: pl.Series, keys: list[pl.Series]) -> list[pl.Series]:
        """The one or two further labels that, with `keys`, come once at each time, as in a ready history."""
        labels = [one for one in self.columns.labels if not (keys and "line" in one.name.lower())][: 2 * _MOST_COLUMNS]
        for added in [*combinations(labels, 1), *combinations(labels, 2)]:
            is_filled = len(moments) >= _FILLED_SHARE * count_distinct([*keys, *added]) * moments.n_unique()
            if is_filled and count_distinct([moments, *keys, *added]) == len(moments):
                self.remarks.append(f"Each time has one row for each {quoted(one.name for one in added)}.")
                for one in added:
                    self.columns.remove(one)
                return list(added)
        return []

    def settle_product(self) -> None:
        """With no other evidence, a lone label is the product, unless prices vary regardless of it."""
        labels = [one for one in self.columns.labels if not holds_numbers(one)]
        if self.product is not None or not labels:
            return
        prices = self.unit_prices
        is_plain = len(labels) == 1 and labels[0].n_unique() > 2
        if is_plain and (prices is None or prices.n_unique() == 1 or steadiness(prices, labels[0]) > _MARGIN):
            self.product = self.columns.remove(labels[0])
            self.remarks.append(f'"{labels[0].name}" is the only label that repeats, so it is taken for the product.')
        else:
            self.undecided["by"] = [one.name for one in labels]

    def _computed_quantity(self) -> str | None:
        """For a quantity such as "3 pcs", or one that only an amount and a price show."""
        for column in self.columns.free:
            has_units = is_text(column) and glance(unnamed(column)).str.contains(r"^-?\d+(\.\d+)? \p{L}").all()
            if has_units and Columns([column]).take("demand") is not None:
                self.columns.remove(column)
                return f"cast(split_part({written_name(column.name)}, ' ', 1) as double)"
        if self.price is None or self.revenue is None:
            return None
        ratios = as_numbers(self.revenue) / as_numbers(self.price)
        if (
            2 * (((ratios - ratios.round()).abs() < _NOT_WHOLE) & (ratios != 0)).sum() < ratios.count()
            or (ratios == 1).all()
        ):
            return None
        return f"round({written_name(self.revenue.name)} / {written_name(self.price.name)})"

    def _take_revenue_for_demand(self, revenue: pl.Series, others: list[pl.Series]) -> None:
        """If it is the sum of the other columns, the file has one for each product, and the user must choose."""
        self.demand, self.revenue = revenue, None
        parts = sum((as_numbers(one).fill_null(0) for one in others), start=0 * as_numbers(revenue))
        if len(others) > 1 and ((parts - as_numbers(revenue)).abs() < _NOT_WHOLE * len(others)).all():
            self.undecided["demand"] = [one.name for one in (*others, revenue)]
        else:
            self.remarks.append(f'"{revenue.name}" is taken for the demand. If it is money, so are the orders.')

    def settle_figures(self, *, are_lines: bool) -> None:
        """Give the roles that are still open to the numbers that are left, if there is only one way to."""
        if "demand" in self.undecided:
            return
        free = self.columns.measures
        whole, fractions = [one for one in free if is_whole(one)], [one for one in free if not is_whole(one)]
        has_money = self.price is not None or self.revenue is not None
        if self.demand is None and (expression := self._computed_quantity()):
            self.demand_expression = expression
            self.remarks.append(f"No column holds the quantity as a number, so it is taken to be {expression}.")
            return
        # A line's amount has been tried against each quantity already.
        if self.demand is None and not (are_lines and self.revenue is not None):
            is_pair = len(free) == 2 and len(whole) == 1
            able = whole if (are_lines or is_pair) and not has_money else free
            if len(able) == 1 and self.revenue is None and (not are_lines or as_numbers(able[0]).mode().min() == 1):
                self.demand = self.columns.remove(able[0])
                self.remarks.append(f'"{able[0].name}" is the only column that looks like a quantity.')
            elif self.revenue is not None:
                self._take_revenue_for_demand(self.revenue, free)
                return
            elif able or not are_lines:
                self.undecided["demand"] = [one.name for one in able]
                return
        # A price stays for a while, which a temperature does not.
        able = [one for one in fractions if are_lines or 2 * (as_numbers(one).diff() == 0).sum() > len(one)]
        if not has_money and (able := [one for one in able if one is not self.demand]):
            if len(able) > 1:
                self.undecided["price"] = [one.name for one in able]
            else:
                self.price = self.columns.remove(able[0])
                self.remarks.append(f'"{able[0].name}" is the only column that looks like money.')
