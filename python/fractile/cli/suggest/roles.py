"""Inference of the quantity, money and product columns from their values, where the headers do not tell."""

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
    within_group_constancy,
)
from fractile.files.dates import glance
from fractile.tables.columns import is_text, unnamed
from fractile.tables.expressions import written_name

# A label identifies the product if the prices' `within_group_constancy` reaches the threshold. One score is clearly
# higher than another if it leads by the margin.
_CONSTANCY_THRESHOLD, _MARGIN = 0.6, 0.15
# Values are compared in at most this many rows, and for at most this many columns of each kind.
_SAMPLE_ROWS, _MAX_COLUMNS = 20_000, 8
# A table counts as having a row for each group and time if this share of the combinations is present. Some groups start
# late, or are out of season.
_FILLED_SHARE = 0.5
# A ratio that is further than this from an integer does not count as one.
_INTEGER_TOLERANCE = 0.01
# Prices without decimals, as in yen, are nearly always multiples of this. Codes and sizes are not.
_ROUND_PRICE = 5
# The median receipt line is for at most this many units.
_FEW_UNITS = 3


class _MoneyCandidate(NamedTuple):
    """A column that may hold money, being nearly constant within each product, and its median unit price."""

    column: pl.Series
    is_total: bool
    """Whether it is the total of a line, and so is constant only after division by the quantity."""
    usual_price: float


@dataclass
class Roles:
    """The columns identified so far as quantity, money and product, with remarks on how they were found."""

    columns: Columns
    demand: pl.Series | None = None
    price: pl.Series | None = None
    revenue: pl.Series | None = None
    product: pl.Series | None = None
    cost: pl.Series | None = None
    demand_expression: str | None = None
    undecided: dict[str, list[str]] = field(default_factory=dict)
    """For each option that the values could not decide, the names of the candidate columns."""
    remarks: list[str] = field(default_factory=list)

    @property
    def unit_prices(self) -> pl.Series | None:
        """Return each row's unit price, from the price column or as revenue over quantity; None without either."""
        if self.price is not None:
            return as_numbers(self.price)
        if self.revenue is None:
            return None
        return (as_numbers(self.revenue) / (1 if self.demand is None else as_numbers(self.demand))).abs()

    def _best_constancy(self, values: pl.Series, *, without: tuple[str, ...]) -> float:
        """Return the highest `within_group_constancy` of `values` over the product and other label columns.

        Other labels whose names are in `without` are not tried.
        """
        labels = [] if self.product is None else [self.product]
        labels += [one for one in self.columns.labels if one.name not in without][:_MAX_COLUMNS]
        return max(
            (within_group_constancy(values.head(_SAMPLE_ROWS), one.head(_SAMPLE_ROWS)) for one in labels), default=0
        )

    def find_quantity_and_price_by_multiplication(self) -> None:
        """Assign the quantity and the price to two columns whose product is a third column, if there are such."""
        if self.demand is not None and (self.price is not None or self.revenue is not None):
            return
        named = [one for one in (self.demand, self.price, self.revenue) if one is not None]
        columns = {one.name: one for one in [*named, *self.columns.measures]}
        if not (multiplications := find_multiplications(list(columns.values()))):
            return
        factors = Counter(name for one in multiplications for name in one.factors)
        candidates = [
            name for name in factors if all(one is None or one.name != name for one in (self.price, self.revenue))
        ]
        if self.demand is not None:
            candidates = [name for name in candidates if name == self.demand.name]
        # Unlike a price, a quantity varies within a product, is more often an integer, and is a factor of every amount.
        scores = {
            name: (1 - self._best_constancy(as_numbers(columns[name]), without=tuple(factors)))
            + is_whole(columns[name])
            + factors[name] / len(multiplications)
            for name in candidates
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

    def find_quantity_and_revenue_by_ratio(self) -> None:
        """Assign the revenue and the quantity to two columns whose ratio is nearly constant within each product."""
        if self.price is not None or self.undecided or (self.demand is not None and self.revenue is not None):
            return
        unassigned, best = self.columns.measures[:_MAX_COLUMNS], (_CONSTANCY_THRESHOLD + _MARGIN, -1)
        # Where a cost grows with the quantity too, the larger amount comes later, and so wins a tie.
        unassigned.sort(key=lambda column: as_numbers(column).abs().sum())
        named = [one for one in (self.demand, self.revenue) if one is not None]
        pairs = [
            (quantity, amount)
            for quantity, amount in permutations([*named, *unassigned], 2)
            if (self.demand is None or quantity is self.demand) and (self.revenue is None or amount is self.revenue)
        ]
        for k, (quantity, amount) in enumerate(pairs):
            money, both = as_numbers(amount).abs(), (quantity.name, amount.name)
            divided = self._best_constancy(money / as_numbers(quantity).abs(), without=both)
            # The inverse ratio is just as constant, so the column of integers, or else the smaller one, must be the
            # quantity.
            is_likely = (is_whole(quantity), -as_numbers(quantity).sum()) > (is_whole(amount), -money.sum())
            if (is_likely or named) and divided > self._best_constancy(money, without=both) + _MARGIN:
                best = max(best, (round(divided, 1), k))
        if best[1] >= 0:
            self.demand, self.revenue = (self.columns.remove(one) for one in pairs[best[1]])
            quantity, amount = pairs[best[1]]
            self.remarks.append(
                f'"{amount.name}" grows in step with "{quantity.name}", so they are taken for amount and quantity.'
            )

    def find_quantity_named_like_money(self) -> None:
        """Assign the quantity to an integer "Sales" or "Amount" column that is not a multiple of the money column."""
        if self.demand is not None and not has_word(self.demand.name, "weight"):
            return
        for column in [*([] if self.revenue is None else [self.revenue]), *self.columns.measures]:
            money = self.price if self.price is not None or column is self.revenue else self.revenue
            if money is not None and has_word(column.name, "sales|amount") and is_whole(column):
                ratios = as_numbers(column) / as_numbers(money)
                off = ((ratios - ratios.round()).abs() > _INTEGER_TOLERANCE).sum() / max(ratios.count(), 1)
                # A discounted amount is not a multiple of its price either, but it is larger than a quantity of a few
                # units.
                is_quantity = off > 0.5 or (
                    off > _INTEGER_TOLERANCE and (as_numbers(column).quantile(0.5) or 0) <= _FEW_UNITS
                )
                if is_quantity and (
                    self.demand is None
                    or self._best_constancy(as_numbers(self.demand), without=()) > _CONSTANCY_THRESHOLD
                ):
                    self.demand = self.columns.remove(column)
                    self.revenue = None if column is self.revenue else self.revenue
                    self.remarks.append(f'"{column.name}" is whole, and is taken for the quantity and not for money.')
                    return

    def find_money_by_constancy(self) -> None:
        """Assign the price or revenue to a column that is nearly constant within each product, as it is or per unit.

        It overrules a column chosen by its header that is not constant, such as the total of a whole order. Of several
        candidates the highest is taken, since the lower may be costs.
        """
        if self.undecided:
            return
        unassigned = self.columns.measures[:_MAX_COLUMNS] + ([] if self.cost is None else [self.cost])
        quantity = None if self.demand is None else as_numbers(self.demand).abs()
        names = (*(one.name for one in unassigned), "" if self.demand is None else self.demand.name)
        if (prices := self.unit_prices) is not None and (
            quantity is None
            or self.product is None
            or max(self._best_constancy(one, without=names) for one in (prices, prices / quantity))
            > _CONSTANCY_THRESHOLD - _MARGIN
        ):
            return
        steady = []
        for column in unassigned:
            values = as_numbers(column).abs()
            readings = [values] if quantity is None else [values, values / quantity]
            scores = [
                self._best_constancy(one, without=names if self.product is not None else (column.name, names[-1]))
                for one in readings
            ]
            # A constant integer may be a code or a size, unless it is round or grows with the quantity.
            may_be_money = not is_whole(column) or (values % _ROUND_PRICE == 0).all() or scores[-1] > scores[0]
            if (
                max(scores) > _CONSTANCY_THRESHOLD + _MARGIN
                and may_be_money
                and (column is not self.cost or prices is not None)
            ):
                is_total = scores[-1] > scores[0]
                usual_price = float(readings[is_total].fill_nan(None).quantile(0.5) or 0)
                steady.append(_MoneyCandidate(column, is_total, usual_price))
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
        """Assign the product to the label column within which the unit price is most nearly constant.

        It overrules a column chosen by its header, such as "Name", within which the price is far from constant.
        """
        if (prices := self.unit_prices) is None:
            return
        labels = [*([] if self.product is None else [self.product]), *self.columns.labels]
        scores = [within_group_constancy(prices.head(_SAMPLE_ROWS), one.head(_SAMPLE_ROWS)) for one in labels]
        if (
            not scores
            or max(scores) < _CONSTANCY_THRESHOLD
            or (self.product is not None and scores[0] > max(scores) - _CONSTANCY_THRESHOLD)
        ):
            return
        # A product's name is more use in a plan than its number.
        near = [k for k, score in enumerate(scores) if score > max(scores) - _MARGIN / 3]
        best = labels[min(near, key=lambda k: (holds_numbers(labels[k]), not may_have_a_role(labels[k]), -scores[k]))]
        self.product = self.columns.remove(best)
        self.remarks.append(f'The price is steadiest within "{best.name}", so that is taken for the product.')

    def take_panel_keys(self, moments: pl.Series, keys: list[pl.Series]) -> list[pl.Series]:
        """Remove and return one or two label columns that, with `keys` and the time, identify each row uniquely.

        That is the shape of a history with one row for each group and period. Return an empty list if there are none.
        """
        labels = [one for one in self.columns.labels if not (keys and "line" in one.name.lower())][: 2 * _MAX_COLUMNS]
        for added in [*combinations(labels, 1), *combinations(labels, 2)]:
            is_filled = len(moments) >= _FILLED_SHARE * count_distinct([*keys, *added]) * moments.n_unique()
            if is_filled and count_distinct([moments, *keys, *added]) == len(moments):
                self.remarks.append(f"Each time has one row for each {quoted(one.name for one in added)}.")
                for one in added:
                    self.columns.remove(one)
                return list(added)
        return []

    def assign_product_by_elimination(self) -> None:
        """If no product was found, assign it to the only label column, unless prices vary regardless of that label.

        If there are text labels but none can be chosen, record them as undecided.
        """
        labels = [one for one in self.columns.labels if not holds_numbers(one)]
        if self.product is not None or not labels:
            return
        prices = self.unit_prices
        is_plain = len(labels) == 1 and labels[0].n_unique() > 2
        if is_plain and (
            prices is None or prices.n_unique() == 1 or within_group_constancy(prices, labels[0]) > _MARGIN
        ):
            self.product = self.columns.remove(labels[0])
            self.remarks.append(f'"{labels[0].name}" is the only label that repeats, so it is taken for the product.')
        else:
            self.undecided["by"] = [one.name for one in labels]

    def _quantity_expression(self) -> str | None:
        """Return an SQL expression for the quantity, from text such as "3 pcs" or as revenue over price, or None."""
        for column in self.columns.unassigned:
            has_units = is_text(column) and glance(unnamed(column)).str.contains(r"^-?\d+(\.\d+)? \p{L}").all()
            if has_units and Columns([column]).take("demand") is not None:
                self.columns.remove(column)
                return f"cast(split_part({written_name(column.name)}, ' ', 1) as double)"
        if self.price is None or self.revenue is None:
            return None
        ratios = as_numbers(self.revenue) / as_numbers(self.price)
        if (
            2 * (((ratios - ratios.round()).abs() < _INTEGER_TOLERANCE) & (ratios != 0)).sum() < ratios.count()
            or (ratios == 1).all()
        ):
            return None
        return f"round({written_name(self.revenue.name)} / {written_name(self.price.name)})"

    def _take_revenue_for_demand(self, revenue: pl.Series, others: list[pl.Series]) -> None:
        """Reassign the revenue column as the demand.

        If it is the sum of the `others`, the file has a column for each product, and the demand is left undecided.
        """
        self.demand, self.revenue = revenue, None
        parts = sum((as_numbers(one).fill_null(0) for one in others), start=0 * as_numbers(revenue))
        if len(others) > 1 and ((parts - as_numbers(revenue)).abs() < _INTEGER_TOLERANCE * len(others)).all():
            self.undecided["demand"] = [one.name for one in (*others, revenue)]
        else:
            self.remarks.append(f'"{revenue.name}" is taken for the demand. If it is money, so are the orders.')

    def assign_numbers_by_elimination(self, *, are_lines: bool) -> None:
        """Assign the demand and price, if still unknown, to the remaining numeric columns by elimination.

        A role with several candidates is recorded as undecided. `are_lines` says whether the rows are receipt lines.
        """
        if "demand" in self.undecided:
            return
        unassigned = self.columns.measures
        whole, fractions = (
            [one for one in unassigned if is_whole(one)],
            [one for one in unassigned if not is_whole(one)],
        )
        has_money = self.price is not None or self.revenue is not None
        if self.demand is None and (expression := self._quantity_expression()):
            self.demand_expression = expression
            self.remarks.append(f"No column holds the quantity as a number, so it is taken to be {expression}.")
            return
        # For receipt lines with a revenue column, each possible quantity has been tested against it already.
        if self.demand is None and not (are_lines and self.revenue is not None):
            is_pair = len(unassigned) == 2 and len(whole) == 1
            candidates = whole if (are_lines or is_pair) and not has_money else unassigned
            if (
                len(candidates) == 1
                and self.revenue is None
                and (not are_lines or as_numbers(candidates[0]).mode().min() == 1)
            ):
                self.demand = self.columns.remove(candidates[0])
                self.remarks.append(f'"{candidates[0].name}" is the only column that looks like a quantity.')
            elif self.revenue is not None:
                self._take_revenue_for_demand(self.revenue, unassigned)
                return
            elif candidates or not are_lines:
                self.undecided["demand"] = [one.name for one in candidates]
                return
        # A price often stays the same from one row to the next, unlike a driver such as temperature.
        candidates = [one for one in fractions if are_lines or 2 * (as_numbers(one).diff() == 0).sum() > len(one)]
        if not has_money and (candidates := [one for one in candidates if one is not self.demand]):
            if len(candidates) > 1:
                self.undecided["price"] = [one.name for one in candidates]
            else:
                self.price = self.columns.remove(candidates[0])
                self.remarks.append(f'"{candidates[0].name}" is the only column that looks like money.')
