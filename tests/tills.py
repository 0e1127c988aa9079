"""Seeded till exports, and their totals by plain loops."""

import datetime as dt
from collections import defaultdict

import numpy as np
import polars as pl

MONDAY = dt.date(2025, 3, 3)
PRICES = {"Bun": 1.0, "Oat": 2.5, "Rye": 4.0}


def day(number):
    return MONDAY + dt.timedelta(number)


def line(number, item, quantity, price=None, hour=12):
    price = PRICES.get(item, 3.0) if price is None else price
    at = dt.datetime.combine(day(number), dt.time()) + dt.timedelta(minutes=round(60 * hour))
    return {"at": at, "item": item, "quantity": quantity, "amount": quantity * price}


def till(days=41, rates=None, closed=(6,), seed=0):
    """Lines from 8:00 to 18:00, at so many a day. By default the last day is a Saturday, and Sundays are closed."""
    rng, rates = np.random.default_rng(seed), rates or {"Bun": 12, "Oat": 6, "Rye": 1}
    lines = [
        line(number, item, int(rng.integers(1, 4)), hour=hour)
        for number in range(days)
        for item, rate in rates.items()
        for hour in rng.uniform(8, 18, rng.poisson(rate))
        if number % 7 not in closed
    ]
    ends = [line(0, next(iter(rates)), 1, hour=8), line(days - 1, next(iter(rates)), 1, hour=18)]
    return pl.DataFrame(lines + ends).sort("at")


def adding(lines, *more):
    return pl.concat([lines, pl.DataFrame(more)], how="diagonal_relaxed")


def by_hand(lines, start=lambda at: at.date()):
    """Each item's quantity in each period that had any sale, from the item's first on."""
    sold = defaultdict(lambda: defaultdict(int))
    for row in lines.iter_rows(named=True):
        sold[row["item"]][start(row["at"])] += row["quantity"]
    periods = {period for own in sold.values() for period in own}
    return {
        (item, period): own.get(period, 0) for item, own in sold.items() for period in periods if period >= min(own)
    }


def quantities(history, name="quantity"):
    return {(item, at): quantity for item, at, quantity in history.select("item", "at", name).rows()}
