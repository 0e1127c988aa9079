"""Invented daily and weekly shops with holidays, events and seasons, whose true demand is known."""

import datetime as dt

import numpy as np
import polars as pl

import fractile as fr

WEEK = np.array([0.9, 0.9, 0.9, 1.0, 1.2, 1.5, 0.6])
EASTERS = [dt.date(2021, 4, 4), dt.date(2022, 4, 17), dt.date(2023, 4, 9), dt.date(2024, 3, 31)]
COSTS, KEPT = fr.LostSales(cost=0.8), fr.Limits(keep_price=True)


def around_easter(days):
    return [easter + dt.timedelta(days) for easter in EASTERS]


def lifted(dates, factor, products=None):
    """A factor on demand for `shop`, on these dates and for these products."""
    return lambda day, product: factor if day in dates and (products is None or product in products) else 1.0


def shop(first, last, *factors, products=6, size=100.0, seed=0, wander=0.0):
    """Poisson sales with a weekly pattern, times each of `factors(day, product)`. `usual` is their mean."""
    rng, days = np.random.default_rng(seed), pl.date_range(*map(dt.date.fromisoformat, (first, last)), eager=True)
    rows = []
    for product in range(products):
        usual = size * WEEK[days.dt.weekday() - 1] * np.exp(np.cumsum(rng.normal(0, wander, len(days))))
        usual *= [np.prod([factor(day, product) for factor in factors]) for day in days]
        rows.append(
            pl.DataFrame({"date": days, "product": product, "price": 2.0, "usual": usual, "units": rng.poisson(usual)})
        )
    return pl.concat(rows)


def weekly(rows):
    weeks = rows.group_by("product", pl.col("date").dt.truncate("1w"), maintain_order=True)
    return weeks.agg(pl.first("price"), pl.sum("usual", "units"), pl.len()).filter(len=7).drop("len")


def model(**options):
    return fr.DemandModel(demand="units", price="price", by="product", time="date", **options)


def before(rows, day):
    return rows.filter(pl.col("date") < dt.date.fromisoformat(day))


def between(rows, first, last=None):
    return rows.filter(pl.col("date").is_between(*map(dt.date.fromisoformat, (first, last or first))))


def of_truth(fitted, rows):
    """Each row's forecast mean over its true one."""
    return (fitted.predict(rows)["mean"] / rows["usual"]).to_numpy()


def spread(fitted, rows):
    """The width of the forecast's middle 80%, over its mean."""
    low, high = (fitted.predict(rows, level=level) for level in (0.1, 0.9))
    return ((high["quantile"] - low["quantile"]) / high["mean"]).mean()
