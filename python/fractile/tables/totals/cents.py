"""Recovery of shelf prices from line amounts that the till has rounded to cents."""

import polars as pl

_CENT = 0.01
# Whole amounts are taken to be rounded, as yen are, only where that moves a price by under a hundredth.
_LEAST_WHOLE_PRICE = 50
# The ranges of two single units that only touch are a cent apart, and so shrink by this share of a cent. The others
# grow, since an amount that lay halfway between two cents has its price at the very end of its range.
_SLACK = 1e-6
# A shelf price is sought with up to so many decimals, as one for a gram may need.
_MOST_DIGITS = 6


def recover_shelf_prices(group: pl.Series, period: pl.Series, quantity: pl.Series, price: pl.Series) -> pl.Series:
    """Return each line's unit price, with prices that differ only through rounding replaced by one shelf price.

    Each argument has one value per receipt line. `price` is the line's rounded amount divided by its quantity, so the
    true price lies in the range `price` +/- 0.005 / `quantity`. The range of a group's period is the intersection of
    the ranges of its lines; if that is empty, the lines keep their prices. The periods of a group whose ranges overlap
    all get the common price with the fewest digits.
    """
    lines = pl.LazyFrame({"group": group, "period": period, "size": quantity.abs(), "price": price})
    each, size = pl.col("price"), pl.col("size")
    is_paid = (each > 0) & each.is_finite()
    paid, is_whole = lines.filter(is_paid), _is_multiple(each * size, 1).all() & (each.min() >= _LEAST_WHOLE_PRICE)
    units = paid.group_by("group").agg(
        unit=pl.when(is_whole).then(1.0).otherwise(_CENT),
        is_rounded=_is_multiple(each * size, _CENT).all()
        & ~pl.when(is_whole).then(_is_multiple(each, 1).all()).otherwise(_is_multiple(each, _CENT).all()),
    )
    if (rounded := units.filter("is_rounded").collect()).is_empty():
        return price
    reach = pl.col("unit") * (0.5 / size + pl.when(size != 1).then(2 * _SLACK).otherwise(-_SLACK))
    ranges = paid.join(rounded.lazy(), on="group").group_by("group", "period")
    periods = ranges.agg(low=(each - reach).max(), high=(each + reach).min()).filter(pl.col("low") <= pl.col("high"))
    found = periods.collect()
    found = found.join(_shelf_prices(found.drop("period")), on=["group", "low", "high"]).select(
        "group", "period", "shelf"
    )
    joined = lines.join(found.lazy(), on=["group", "period"], how="left", maintain_order="left")
    shelf = pl.when(is_paid).then("shelf")
    return joined.select(pl.coalesce(shelf, each).alias(price.name)).collect().to_series()


def _shelf_prices(ranges: pl.DataFrame) -> pl.DataFrame:
    """Return each distinct price range (`group`, `low`, `high`) with a `shelf` price that lies within it.

    From the lowest up, a group's ranges share one price as long as they all overlap.
    """
    ranges, runs = ranges.unique().sort("group", "low", "high"), [0]
    last_group, ceiling = None, 0.0
    for group, low, high in ranges.select("group", "low", "high").iter_rows():
        goes_on = group == last_group and low <= ceiling
        runs.append(runs[-1] + (not goes_on))
        last_group, ceiling = group, min(ceiling, high) if goes_on else high
    least, most = pl.max("low").over("run"), pl.min("high").over("run")
    middle = (least + most) / 2
    rounded = [middle.round(digits) for digits in range(_MOST_DIGITS + 1)]
    shelf = pl.coalesce(*(pl.when(price.is_between(least, most)).then(price) for price in rounded), middle)
    return ranges.with_columns(run=pl.Series(runs[1:], dtype=pl.Int64)).select("group", "low", "high", shelf=shelf)


def _is_multiple(values: pl.Expr, unit: float | pl.Expr) -> pl.Expr:
    """Return an expression for whether each value is a whole multiple of `unit`, up to floating-point error."""
    return (values / unit - (values / unit).round()).abs() < _SLACK
