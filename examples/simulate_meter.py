"""Write an invented electricity retailer's half-hours: `python examples/simulate_meter.py`.

The load has a morning and an evening peak, rises in the cold and in the heat, and falls with the tariff. The tariff
has a peak band, and each band's price changes from week to week. Tomorrow's rows have a forecast of the temperature,
and the wholesale price for buying ahead.
"""

import datetime as dt
from pathlib import Path

import numpy as np
import polars as pl
from scipy import signal

DAYS, SLOTS, ELASTICITY = 70, 48, -1.4
START = dt.datetime(2025, 9, 22)

if __name__ == "__main__":
    rng, folder = np.random.default_rng(0), Path(__file__).parent
    day, slot = np.divmod(np.arange((DAYS + 1) * SLOTS), SLOTS)
    hour, is_weekend = slot / 2, day % 7 >= 5
    is_peak, week = (hour >= 16) & (hour < 20), np.minimum(day, DAYS - 1) // 7
    usual_price = np.where(is_peak, 0.3, 0.18)
    price = (usual_price * rng.choice([0.8, 0.9, 1, 1.1, 1.2], (DAYS // 7, 2))[week, 1 * is_peak]).round(2)
    weather = signal.lfilter([1], [1, -0.99], rng.normal(0, 0.5, len(day)))
    temperature = (19 - day / 6 - 4 * np.cos(2 * np.pi * (hour - 3) / 24) + weather).round(1)
    shape = (
        400 + 300 * np.exp(-(((hour - 18.5) / 2.5) ** 2)) + 180 * np.exp(-(((hour - 7.5 - 2 * is_weekend) / 1.5) ** 2))
    )
    errors = signal.lfilter([1], [1, -0.95], rng.normal(0, 0.015, len(day)))
    load = shape * np.exp(((temperature - 17) / 20) ** 2 + ELASTICITY * (price / usual_price - 1) + errors)
    rows = pl.DataFrame(
        {
            "time": [(START + dt.timedelta(minutes=30 * k)).strftime("%Y-%m-%d %H:%M") for k in range(len(day))],
            "tariff": price,
            "temperature": temperature,
        }
    )
    # The history ends at noon, when tomorrow is bought.
    known = DAYS * SLOTS - SLOTS // 2
    rows.with_columns(load=load.round(1))[:known].write_csv(folder / "simulated_meter.csv")
    tomorrow = rows.with_columns(band=np.where(is_peak, "peak", "base"), wholesale=(shape / 8000).round(3))
    tomorrow[-SLOTS:].write_csv(folder / "simulated_tomorrow.csv")
