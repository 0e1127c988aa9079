"""A spread of methods and options, whose results are recorded in `saved/`.

`python tests/plan_cases.py` records today's results again. Do that only for a change that is meant to move them.
"""

import json
import warnings
from itertools import compress
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import fractile as fr
from fractile.planning.output.notes import ABOUT_PRICE_ONLY
from histories import model, shop

RECORD = Path(__file__).parent / "saved" / "plans.json"
COSTS = fr.LostSales(cost="cost", salvage=0.2, goodwill=0.5)
# Store 9 is new, and the last row has no price.
UPCOMING = pl.DataFrame(
    {"store": [2, 1, 9, 3], "promotion": [1, 0, 0, 0], "price": [2.5, 3.0, 2.0, None], "size": [1.5, 1.0, 3.0, 1.0]}
).with_columns(date=pl.date(2025, 2, 24), week=60, cost=1.25, region=pl.lit("north"))


def history():
    """Store 1 is multiplicative, store 2 additive with a skew that follows price, and store 3 often sells nothing."""
    rows, rng = shop(weeks=60), np.random.default_rng(1)
    price, store = rows["price"].to_numpy(), rows["store"].to_numpy()
    linear = 300 - 60 * price + 15 * (rng.exponential(size=len(rows)) - 1) * np.sign(price - 2.75)
    units = np.select([store == 1, store == 2], [rows["units"], linear.round(1)], rng.poisson(4 / price))
    stock = np.where(store == 3, 4, rng.uniform(100, 260, len(rows)).round())
    return rows.with_columns(
        units=units,
        sales=np.minimum(units, stock),
        out=1 * (units > stock),
        size=rng.choice([1.0, 1.5, 3.0], len(rows)),
        region=pl.Series(np.where(store < 3, "north", "south")),
    )


MODELS = {
    "default": {},
    "one group": {"by": None, "categorical": "store"},
    "additive": {"form": "additive"},
    "multiplicative": {"form": "multiplicative"},
    **{name: {"method": name} for name in ("glr", "mqr", "sqr", "shortfall")},
    "mix": {"method": fr.Mix(mean="mqr", quantile="glr"), "spread": ["price", "promotion"]},
    "one pool": {"pool": True},
    "pools": {"pool": "region", "method": "sqr"},
    "sold out": {"demand": "sales", "sold_out": "out"},
    "sold out in a pool": {"demand": "sales", "sold_out": "out", "pool": True, "method": "glr"},
    "lags": {"time": "date", "lags": {"units": [1, 2], "price": 1}, "calendar": ["trend", "season"]},
    "price terms": {"drivers": ["promotion", "price * promotion", "price * price"], "time": "week"},
    "numeric labels": {"categorical": "size", "l2": 0.05},
    "chosen penalties": {"categorical": "size", "l1": "cv", "l2": "cv", "time": "week"},
    "fixed level": {"time": "date", "baseline": "fixed", "pool": False},
    "moving": {"time": "date"},
    "moving in pools": {"time": "week", "pool": "region", "demand": "sales", "sold_out": "out"},
    "published and moving": {"time": "week", "method": "sqr", "baseline": "moving"},
    "exponential": {"form": "exponential"},
    "best subset": {"drivers": ["promotion", "week", "size"], "max_features": 2},
}
LIMITS = {
    "packs": fr.Limits(pack_size=12, on_hand=5, max_order=240),
    "points": fr.Limits(price_points=[1.99, 2.49, 3.49], min_order=20),
    "kept": fr.Limits(keep_price=True),
    "wide": fr.Limits(min_price=0.5, max_price=9),
}


def model_results(fitted, limits=None):
    """What a fitted model gives without its history."""
    return {
        "summary": fitted.summary(),
        "next": fr.plan(fitted, COSTS, None, limits),
        "upcoming": fr.plan(fitted, COSTS, UPCOMING, limits),
        "predicted": fitted.predict(UPCOMING, level=0.9).select("mean", "quantile", "superquantile"),
    }


def results(case):
    if case in MODELS:
        return model_results(model(**MODELS[case]).fit(history()))
    if case in LIMITS:
        emergency = fr.EmergencyOrder(cost=1, emergency_cost=3)
        return {
            "fitted": fr.plan(model().fit(history()), COSTS, UPCOMING, LIMITS[case]),
            "emergency": fr.plan(model(method="sqr").fit(history()), emergency, None, LIMITS[case]),
        }
    options = MODELS[case.removeprefix("evaluated ")]
    return {
        "backtest": fr.backtest(model(**options), history(), COSTS, folds=2).summary,
        "intervals": fr.bootstrap_plan(model(**options), history(), COSTS, resamples=6, block=2),
    }


CASES = [*MODELS, *LIMITS, *(f"evaluated {name}" for name in ("default", "sqr", "one pool", "moving"))]


def as_json(frames):
    """The notes are left out, since their wording is free to change."""
    return {name: json.loads(frame.drop("note", strict=False).write_json()) for name, frame in frames.items()}


def assert_as_recorded(frames, record):
    """To the step of the price search, which rounding on another machine can move a price by."""
    found = as_json(frames)
    for name, rows in record.items():
        for row, recorded in zip(found[name], rows, strict=True):
            for column, value in recorded.items():
                expected = pytest.approx(value, rel=1e-4, abs=1e-9) if isinstance(value, float) else value
                assert row[column] == expected, (name, column)


def assert_as_released(frames, record):
    """As `assert_as_recorded`, but for two corrections to the plans of saved models.

    A price stops a quarter away from the current one, and flags that do not bear on a kept price's order are gone.
    """
    frames, record, dropped = dict(frames), dict(record), {*ABOUT_PRICE_ONLY, "far_from_recent_price"}
    for name in [name for name, rows in record.items() if "order" in rows[0]]:
        plan, rows = frames[name], record[name]
        moves = np.array([row["price"] or np.nan for row in rows]) / plan["current_price"].to_numpy() - 1
        new_moves = (plan["price"] / plan["current_price"] - 1).to_numpy()
        is_stopped = np.isclose(np.abs(new_moves), 0.25) & (moves * np.sign(new_moves) > 0.25)
        frames[name] = plan.filter(~is_stopped)
        record[name] = [
            row | {"flags": " ".join(code for code in row["flags"].split() if code not in dropped)}
            if name == "kept"
            else row
            for row in compress(rows, ~is_stopped)
        ]
    assert_as_recorded(frames, record)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    lines = [f"{json.dumps(case)}: {json.dumps(as_json(results(case)))}" for case in CASES]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
