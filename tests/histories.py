"""Seeded sales histories whose truth is known."""

import datetime

import numpy as np
import polars as pl

import fractile as fr


def shop(weeks=80, stores=3, seed=0):
    """units = 400 store / price^2, half as much again on promotion, with lognormal noise of mean one."""
    rng = np.random.default_rng(seed)
    store, week = np.divmod(np.arange(stores * weeks), weeks)
    price, promotion = rng.uniform(1.5, 4, len(week)).round(2), 1 * (rng.random(len(week)) < 0.25)
    units = 400 * (store + 1) / price**2 * 1.5**promotion * rng.lognormal(-0.02, 0.2, len(week))
    dates = [datetime.date(2024, 1, 1) + datetime.timedelta(weeks=int(k)) for k in week]
    columns = {"store": store + 1, "week": week, "date": dates, "price": price, "promotion": promotion}
    return pl.DataFrame(columns | {"cost": 1.25, "units": units.round()})


def drifting(periods=104, stores=60, seed=0, drift=0.05, size=80):
    """Poisson counts of `truth = level exp(2 - price / 2)`, where the level wanders and the price follows it up."""
    rng = np.random.default_rng(seed)
    level = size * np.exp(np.cumsum(rng.normal(0, drift, (stores, periods)), axis=1))
    price = (4 * (level / size) ** 0.2 * rng.uniform(0.8, 1.2, level.shape)).round(2)
    store, week = np.divmod(np.arange(level.size), periods)
    truth = (level * np.exp(2 - price / 2)).ravel()
    return pl.DataFrame(
        {"store": store, "week": week, "price": price.ravel(), "truth": truth, "units": rng.poisson(truth)}
    )


def model(**options):
    return fr.DemandModel(**{"demand": "units", "price": "price", "drivers": ["promotion"], "by": ["store"]} | options)


def market_model(**options):
    return fr.DemandModel(demand="demand", price="price", **options)


def flags(plan):
    return [set(codes.split()) for codes in plan["flags"]]
