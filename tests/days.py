"""Invented histories with periods shorter than a day, whose true demand is known."""

import datetime as dt

import numpy as np
import polars as pl
from scipy import signal

import fractile as fr

START = dt.datetime(2024, 1, 1)  # A Monday.
POWER = fr.EmergencyOrder(cost=0.05, emergency_cost=0.15, salvage=0.02)
KEPT = fr.Limits(keep_price=True)


def meter(days, slots=24, seed=0, start=START, zone=None, memory=0.9):
    """A load with an evening peak, a late morning at weekends, and errors that persist. `usual` is without those."""
    step = dt.timedelta(days=1) / slots
    times = pl.datetime_range(start, start + dt.timedelta(days=days), step, closed="left", time_zone=zone, eager=True)
    hour, is_weekend = (times.dt.hour() + times.dt.minute() / 60).to_numpy(), (times.dt.weekday() > 5).to_numpy()
    usual = 100 + 60 * np.exp(-(((hour - 19) / 2) ** 2)) + 50 * np.exp(-(((hour - 7 - 3 * is_weekend) / 1.5) ** 2))
    errors = signal.lfilter([1], [1, -memory], np.random.default_rng(seed).normal(0, 0.02, len(times)))
    return pl.DataFrame({"time": times, "price": 0.2, "usual": usual, "load": usual * np.exp(errors)})


def bakery(days, products=8, size=3.0, seed=0):
    """Hourly counts from 7:00 to 18:00, never on Sundays. Saturdays are busier and later. `usual` is their mean."""
    rng, hours = np.random.default_rng(seed), meter(days).select("time")
    hours = hours.filter(pl.col("time").dt.hour().is_between(7, 18), pl.col("time").dt.weekday() < 7)
    hour, is_saturday = hours["time"].dt.hour().to_numpy(), (hours["time"].dt.weekday() == 6).to_numpy()
    rows = []
    for product in range(products):
        peak = rng.uniform(8, 13) + 3 * is_saturday
        usual = size * rng.lognormal(0, 0.7) * (0.15 + np.exp(-(((hour - peak) / 2) ** 2))) * (1 + 0.6 * is_saturday)
        rows.append(hours.with_columns(product=product, price=2.0, usual=usual, load=rng.poisson(usual)))
    return pl.concat(rows)


def load_model(**options):
    return fr.DemandModel(demand="load", price="price", time="time", **options)


def split(rows, days):
    """The rows before their last so many days, and those days."""
    cut = rows["time"].dt.date().max() - dt.timedelta(days=days - 1)
    return rows.filter(pl.col("time").dt.date() < cut), rows.filter(pl.col("time").dt.date() >= cut)
