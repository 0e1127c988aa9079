"""Tables like those that users bring: indicators, small integers and labels, with a rounded or heaped response.

The real ones are read from a folder that holds the files named here. The others are seeded.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import polars as pl

Table = tuple[np.ndarray, np.ndarray]


def _indicators(codes: np.ndarray) -> np.ndarray:
    values, places = np.unique(codes, return_inverse=True)
    return np.eye(len(values))[places][:, 1:]


def _choice(rng: np.random.Generator, rows: int, count: int) -> np.ndarray:
    """Codes of which some are common and others rare."""
    return rng.choice(count, rows, p=rng.dirichlet(np.full(count, 2.0)))


def _with_effects(rng: np.random.Generator, *columns: np.ndarray) -> Table:
    """The columns side by side, and a sum of effects whose spread is about one."""
    x = np.column_stack(columns).astype(float)
    return x, (x - x.mean(axis=0)) / x.std(axis=0) @ rng.normal(size=x.shape[1]) / np.sqrt(x.shape[1])


def wages(rows: int = 150_000) -> Table:
    """The log of earnings, which most people give to the nearest thousand."""
    rng = np.random.default_rng(1)
    age, regions, trades = rng.integers(18, 66, rows), _choice(rng, rows, 9), _choice(rng, rows, 12)
    flags = rng.random((rows, 3)) < [0.5, 0.6, 0.1]
    x, effect = _with_effects(
        rng, age, age**2, rng.binomial(20, 0.65, rows), flags, *map(_indicators, (regions, trades))
    )
    earnings = np.exp(10.4 + 0.4 * effect + 0.6 * rng.normal(size=rows))
    return x, np.log(np.clip(np.where(rng.random(rows) < 0.7, earnings.round(-3), earnings.round()), 1e3, 2.5e5))


def weeks_worked(rows: int = 250_000) -> Table:
    """From 0 to 52, and mostly at one of those ends."""
    rng = np.random.default_rng(2)
    x, effect = _with_effects(
        rng, rng.integers(21, 36, rows), rng.random((rows, 6)) < [0.5, 0.5, 0.4, 0.05, 0.07, 0.06]
    )
    return x, np.clip(15 + 12 * effect + 55 * rng.normal(size=rows), 0, 52).round()


def delays(rows: int = 300_000) -> Table:
    """Whole minutes, with a long tail."""
    rng = np.random.default_rng(3)
    labels = [_indicators(_choice(rng, rows, count)) for count in (12, 16, 3)]
    distance = rng.lognormal(6.7, 0.7, 200).round()[_choice(rng, rows, 200)]
    x, effect = _with_effects(rng, rng.integers(5, 24, rows), distance, *labels)
    late = (rng.random(rows) < 0.25) * rng.exponential(45, rows) * np.exp(0.3 * effect)
    return x, (3 * effect + 12 * rng.normal(size=rows) + late).round()


def visits(rows: int = 60_000) -> Table:
    """A count that is often zero."""
    rng = np.random.default_rng(4)
    flags = rng.random((rows, 8)) < rng.uniform(0.03, 0.5, 8)
    x, effect = _with_effects(rng, rng.poisson(1.2, rows), rng.integers(1, 6, rows), rng.integers(2, 9, rows), flags)
    return x, rng.negative_binomial(0.8, 0.8 / (0.8 + np.exp(0.7 + 0.5 * effect))).astype(float)


def claims(rows: int = 70_000) -> Table:
    """An amount that is zero in nine rows of ten."""
    rng = np.random.default_rng(5)
    labels = [_indicators(_choice(rng, rows, count)) for count in (13, 6, 6)]
    x, effect = _with_effects(rng, rng.lognormal(0.4, 0.6, rows).round(2), rng.integers(1, 5, rows), *labels)
    return x, (rng.random(rows) < 0.09 * np.exp(0.3 * effect)) * np.maximum(rng.lognormal(6.8, 1.2, rows), 200).round()


def ratings(rows: int = 100_000) -> Table:
    """From 1 to 5."""
    rng = np.random.default_rng(6)
    labels = [_indicators(_choice(rng, rows, count)) for count in (14, 6)]
    x, effect = _with_effects(rng, rng.integers(1, 9, rows), rng.random(rows) < 0.4, *labels)
    return x, np.clip(3.2 + 0.4 * effect + 1.2 * rng.normal(size=rows), 1, 5).round()


def birth_weights(rows: int = 200_000) -> Table:
    """Grams, converted from whole ounces."""
    rng = np.random.default_rng(7)
    x, effect = _with_effects(rng, rng.integers(16, 45, rows), rng.poisson(6, rows) * 5, rng.random((rows, 3)) < 0.3)
    return x, ((118 + 5 * effect + 16 * rng.standard_t(6, rows)).round() * 28.35).round()


def hours(rows: int = 80_000) -> Table:
    """A week's hours, which are 40 for half of the people."""
    rng = np.random.default_rng(8)
    labels = [_indicators(_choice(rng, rows, count)) for count in (7, 14, 6, 12)]
    x, effect = _with_effects(
        rng, rng.integers(17, 80, rows), rng.integers(1, 17, rows), rng.random(rows) < 0.33, *labels
    )
    return x, np.where(rng.random(rows) < 0.5, 40, 5 * np.clip(8 + effect + 3 * rng.normal(size=rows), 1, 20).round())


SEEDED: list[Callable[[], Table]] = [wages, weeks_worked, delays, visits, claims, ratings, birth_weights, hours]


def real(folder: Path) -> dict[str, Table]:
    fresh = pl.read_csv(folder / "fresh_retail.csv", try_parse_dates=True)
    numbers = fresh.select("discount", "holiday_flag", "activity_flag", "stockout_hours_6_22").to_numpy()
    labels = [_indicators(column.to_numpy()) for column in (fresh["dt"].dt.weekday(), fresh["first_category_id"])]
    lines = pl.read_csv(folder / "grocery_receipts.csv.gz", try_parse_dates=True)
    time = lines.select(pl.col(pl.Datetime)).to_series()
    calendar = [
        time.dt.hour().to_numpy(),
        *(_indicators(part.to_numpy()) for part in (time.dt.weekday(), time.dt.month())),
    ]
    return {
        "fresh food (real)": (np.column_stack([numbers, *labels]).astype(float), fresh["sale_amount"].to_numpy()),
        "receipt lines (real)": (
            np.column_stack([lines["quantity"], *calendar]).astype(float),
            lines["amount"].to_numpy(),
        ),
    }


def juice(folder: Path) -> tuple[pl.DataFrame, np.ndarray]:
    """Log units, on log price, two flags, and a label for each store's brand and for each week."""
    sales = pl.read_csv(folder / "orange_juice.csv")
    labels = pl.format("{} {}", "store", "brand").alias("series"), pl.col("week").cast(pl.String)
    return sales.select(pl.col("price").log(), "feat", "deal", *labels), np.log(sales["units"].to_numpy())


def labelled(rows: int, labels: int) -> tuple[pl.DataFrame, np.ndarray]:
    """Three numbers and a column of labels, each with its own level and spread."""
    rng = np.random.default_rng(0)
    x, codes = rng.normal(size=(rows, 3)), rng.integers(labels, size=rows)
    levels, spreads = rng.normal(size=labels), rng.lognormal(0, 0.3, labels)
    frame = pl.DataFrame(x, ["a", "b", "c"], orient="row").with_columns(label=pl.Series(codes).cast(pl.String))
    return frame, x @ [1, -0.5, 0.2] + levels[codes] + spreads[codes] * rng.standard_t(5, rows)
