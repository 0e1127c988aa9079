"""Shelf prices from amounts that the till has rounded to cents."""

import polars as pl

_CENT = 0.01
# Whole amounts are taken to be rounded, as yen are, only where that moves a price by under a hundredth.
_LEAST_WHOLE_PRICE = 50
# Two prices whose ranges only touch are a cent apart. The ranges shrink by this share so as to keep them so.
_SLACK = 1e-6


def without_rounding(group: pl.Series, quantity: pl.Series, price: pl.Series) -> pl.Series:
    """Each line's price, given as its amount over its quantity, with those that rounding alone sets apart made one.

    An amount allows any price within half a cent over the quantity. Where the ranges of a group's lines overlap and
    have some price in common, they all get that price: one in whole cents if there is one, and else their mean.
    """
    lines = pl.LazyFrame({"group": group, "size": quantity.abs(), "price": price})
    cost, size = pl.col("price"), pl.col("size")
    kinds = lines.filter(cost > 0, cost.is_finite()).group_by("group", "size", "price").len().collect()
    is_in_cents, is_whole = (_is_multiple(cost * size, unit).all().over("group") for unit in (_CENT, 1))
    unit = pl.when(is_whole & (cost.min().over("group") >= _LEAST_WHOLE_PRICE)).then(1.0).otherwise(_CENT)
    kinds = kinds.with_columns(unit=unit).filter(is_in_cents, ~_is_multiple(cost, pl.col("unit")).all().over("group"))
    if kinds.is_empty():
        return price
    reach = (1 - _SLACK) * pl.col("unit") / 2 / size
    ranges = kinds.with_columns(low=cost - reach, high=cost + reach).sort("group", "low")
    starts_anew = (pl.col("low") > pl.col("high").cum_max().shift().over("group")).fill_null(True)
    ranges = ranges.with_columns(run=starts_anew.cum_sum())
    low, high, weight = pl.max("low"), pl.min("high"), size * pl.col("len")
    # An amount that lies halfway between two cents is at the very end of its range.
    slack = 2 * _SLACK * pl.first("unit") / size.min()
    rounded = (((low + high) / 2 / pl.first("unit")).round() * pl.first("unit")).round(2)
    mean = ((cost * weight).sum() / weight.sum()).clip(pl.min_horizontal(low, high), high)
    shelf = pl.when(rounded.is_between(low - slack, high + slack)).then(rounded).otherwise(mean)
    runs = ranges.group_by("run").agg(shelf=pl.when(low <= high + slack).then(shelf))
    found = ranges.join(runs, on="run").select("group", "size", "price", "shelf").lazy()
    joined = lines.join(found, on=["group", "size", "price"], how="left", maintain_order="left")
    return joined.select(pl.coalesce("shelf", "price").alias(price.name)).collect().to_series()


def _is_multiple(values: pl.Expr, unit: float | pl.Expr) -> pl.Expr:
    return (values / unit - (values / unit).round()).abs() < _SLACK
