"""Demand with a known distribution, and stock kept unit by unit, for tests of `Supply`."""

import datetime as dt

import numpy as np
import polars as pl
from scipy import stats

import fractile as fr

MONDAY = dt.date(2026, 3, 2)


class Steady:
    """Demand is exactly the column `level`, whatever the price."""

    by, time = ("item",), "period"

    def mean(self, rows, prices):
        return rows["level"].to_numpy()[:, None] + 0 * prices

    def quantile(self, rows, prices, levels):
        return self.mean(rows, prices)

    superquantile = quantile


class Poisson(Steady):
    def quantile(self, rows, prices, levels):
        counts = stats.poisson.cdf(np.arange(200), rows["level"].to_numpy()[:, None])
        return 1.0 * np.array([np.searchsorted(own, wanted) for own, wanted in zip(counts, levels, strict=True)])

    def superquantile(self, rows, prices, levels):
        quantile, mean = self.quantile(rows, prices, levels), self.mean(rows, prices)
        beyond = mean * stats.poisson.sf(quantile - 1, mean) - quantile * stats.poisson.sf(quantile, mean)
        return quantile + beyond / (1 - levels)


def with_keys(model):
    """The same model, with a group for each item."""
    model.by, model.time = ["item"], "period"
    return model


def lines(item, *pairs, time="period"):
    """A table for `on_order` or `expiring`, from pairs of a period and a quantity."""
    return pl.DataFrame([(item, *pair) for pair in pairs], schema=["item", time, "quantity"], orient="row")


def shop(items=3, days=120, *, level=20, drift=0.0, fading=0.0, closed=(), seed=0):
    """Daily counts at one price, up to the day before `MONDAY`. `closed` has weekdays, from 1 for Monday."""
    generator, shape = np.random.default_rng(seed), (days, items)
    noise = generator.normal(0, 0.25 * (fading > 0) * np.sqrt(1 - fading**2), shape)
    for day in range(1, days):
        noise[day] += fading * noise[day - 1]
    means = level * np.exp(generator.normal(0, drift, shape).cumsum(axis=0) + noise)
    dates = pl.date_range(MONDAY - dt.timedelta(days), MONDAY - dt.timedelta(1), eager=True)
    rows = {"item": np.tile(np.arange(items), days), "date": dates.gather(np.repeat(np.arange(days), items))}
    history = pl.DataFrame(rows | {"price": 2.0, "units": generator.poisson(means).ravel()})
    return history.filter(~pl.col("date").dt.weekday().is_in(list(closed)))


def model(**options):
    return fr.DemandModel(demand="units", price="price", by="item", time="date", **options)


def unit_by_unit(orders, demands, lead_time, life, *, newest=False, on_hand=0):
    """Each period's units sold, discarded and left, from a list of every unit's last period."""
    shelf, found = [life - 1] * on_hand, []
    for period, demand in enumerate(demands):
        shelf += [period + life - 1] * int(orders[period - lead_time] if period >= lead_time else 0)
        sold = min(int(demand), len(shelf))
        shelf = shelf[: len(shelf) - sold] if newest else shelf[sold:]
        discarded, shelf = shelf.count(period), [last for last in shelf if last > period]
        found.append((sold, discarded, len(shelf)))
    return np.array(found).T
