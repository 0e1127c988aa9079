"""Formatting of values for display in tables."""

import math

import polars as pl

from fractile.planning.output.price_text import price_text
from fractile.tables.columns import unnamed
from fractile.tables.labels import as_labels

_SIGNIFICANT_DIGIT_COLUMNS = ("estimate", "std_error", "low", "high", "level", "l1", "l2")
# The columns of the summaries, whose numbers come as text because each row has a format of its own.
_FORMATTED_FIGURES = ("promised", "achieved", "rows", "planned", "at today's prices", "at the new prices", "change")
# A review's columns of units, which are formatted as orders are.
_COUNTS = ("stock", "sold", "left_over")
# Smaller p-values are shown as "<0.0001", since the approximations behind them do not hold so far into the tail.
_MIN_P_VALUE = 0.0001


def holds_figures(column: pl.Series) -> bool:
    """Return whether a column is aligned on the right, as numbers are even when they have been formatted already."""
    return column.dtype.is_numeric() or column.name in _FORMATTED_FIGURES


def formatted_like(values: list[float], name: str) -> list[str]:
    """Return the numbers as display text, formatted as a column called `name` would be."""
    return formatted(pl.Series(name, values, dtype=pl.Float64))


def formatted(column: pl.Series) -> list[str]:
    """Return a column's values as display text, with "" for null. The column's name selects special formats.

    Floats share one number of decimals, enough for three significant digits of the median magnitude. Prices and
    p-values are formatted one by one.
    """
    name, column = column.name, unnamed(column)
    if not column.dtype.is_float():
        column = as_labels(column) if column.dtype == pl.Binary else column
        text = column.dt.strftime("%Y-%m-%d %H:%M") if column.dtype == pl.Datetime else column.cast(pl.String)
        return text.fill_null("").to_list()
    if name.startswith(("price", "current_price")):
        return ["" if value is None else price_text(value) for value in column]
    if name in ("p_value", "p_same_slope"):
        return [
            "" if value is None else f"{value:.3g}" if value >= _MIN_P_VALUE else f"<{_MIN_P_VALUE:g}"
            for value in column
        ]
    sizes = column.filter(column.is_finite() & (column != 0)).abs().sort()
    decimals = max(0, 2 - math.floor(math.log10(sizes[len(sizes) // 2]))) if len(sizes) else 0
    if name == "expected_waste":
        decimals = min(max(decimals, 1), 2)
    elif name == "expected_gain" and len(sizes) and sizes[-1] >= 1:
        decimals = min(decimals, 2)
    elif name.startswith(("order", "expected", "recent", "worst", "usual")) or name in _COUNTS:
        decimals = 0 if (sizes % 1 == 0).all() else max(decimals, 1)
    elif name == "service_after_arrival":
        decimals = 3
    elif name == "gain_probability":
        column, decimals = column.clip(0.01, 0.99), 2  # No estimate is certain.
    pattern = ".6g" if name in _SIGNIFICANT_DIGIT_COLUMNS or decimals > 8 else f",.{decimals}f"
    return ["" if value is None else format(value, pattern) for value in column]
