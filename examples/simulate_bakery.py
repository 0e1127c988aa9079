"""Write the invented seaside bakery in this folder, and its list of events. No real shop is behind them."""

import datetime as dt
from pathlib import Path

import holidays
import numpy as np
import polars as pl

# Each product's price, and its sales on a usual day.
PRODUCTS = {"Baguette": (1.2, 180), "Brioche": (3.5, 25), "Croissant": (1.1, 90)}
FIRST_DAY, LAST_DAY = dt.date(2024, 1, 8), dt.date(2026, 3, 31)
BUSYNESS = np.array([0.8, 0.8, 0.85, 0.9, 1.05, 1.3, 1.4])
EASTERS = [dt.date(2024, 3, 31), dt.date(2025, 4, 20)]
REGATTAS = [dt.date(2024, 6, 14), dt.date(2024, 9, 20), dt.date(2025, 6, 13), dt.date(2025, 10, 3), dt.date(2026, 4, 9)]


def factor(day: dt.date, public: holidays.HolidayBase) -> float:
    """Holidays sell like Sundays, but for Christmas, when the shop is closed. Summer more than doubles the trade."""
    found = BUSYNESS[-1 if day in public else day.weekday()] * ((day.month, day.day) != (12, 25))
    found *= 1 + 1.2 * np.exp(-(((day.timetuple().tm_yday - 215) / 30) ** 2))
    found *= 1.8 if day + dt.timedelta(1) in EASTERS else 1.5 if day in EASTERS else 1
    found *= 2 if (day.month, day.day) in ((12, 24), (12, 31)) else 1
    return found * (1.6 if any(0 <= (day - first).days <= 1 for first in REGATTAS) else 1)


if __name__ == "__main__":
    rng, folder, public = np.random.default_rng(0), Path(__file__).parent, holidays.country_holidays("FR")
    days = pl.date_range(FIRST_DAY, LAST_DAY, eager=True)
    factors = np.array([factor(day, public) for day in days]) * rng.lognormal(0, 0.06, len(days))
    rows = pl.concat(
        pl.DataFrame({"date": days, "product": name, "price": price, "units": rng.poisson(usual * factors)})
        for name, (price, usual) in PRODUCTS.items()
    )
    rows.filter(pl.col("units") > 0).sort("date", "product").write_csv(folder / "simulated_bakery.csv")
    events = pl.DataFrame({"date": REGATTAS, "event": "Regatta"}).with_columns(end=pl.col("date").dt.offset_by("1d"))
    events.write_csv(folder / "simulated_events.csv")
