"""A plan's revenue, margin and volume, before and after its changes of price."""

import numpy as np
import polars as pl

from fractile.planning.output.sums import Trade
from fractile.report.cells import formatted_like


def trade_table(before: Trade | None, after: Trade) -> pl.DataFrame:
    """Return the totals as text, over the rows that both have. Without `before`, there is one column of them."""
    trades = {"planned": after} if before is None else {"at today's prices": before, "at the new prices": after}
    is_known = np.all([~np.isnan(trade.margin) for trade in trades.values()], axis=0)
    lines = []
    for name, field in {"Revenue": "revenue", "Margin": "margin", "Volume, in units": "volume"}.items():
        totals = [float(getattr(trade, field)[is_known].sum()) for trade in trades.values()]
        change = [f"{(totals[1] - totals[0]) / abs(totals[0]):+.1%}" if totals[0] else ""] if before else []
        lines.append([name, *formatted_like(totals, "expected"), *change])
    return pl.DataFrame(lines, schema=["expected", *trades, *["change"] * bool(before)], orient="row")
