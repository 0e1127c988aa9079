"""Time as a count of periods, and the terms that come from it: lags and the calendar."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile.demand.spec import Spec

GROUP, PERIOD = "__group", "__period"
_DAY = 86_400e6


@dataclass(frozen=True)
class Timeline:
    """A period is `step` months, microseconds, or units of a column of numbers."""

    column: str
    unit: str
    step: float
    origin: float

    @classmethod
    def infer(cls, frame: pl.DataFrame, column: str) -> "Timeline":
        """The period is the commonest distance between a group's successive times."""

        def measured(unit: str) -> "Timeline":
            places = frame.select(GROUP, place=cls(column, unit, 1, 0)._place()).drop_nulls().sort(GROUP, "place")
            gaps = places.select(pl.col("place").diff().filter(pl.col(GROUP).diff() == 0)).to_series()
            gaps = gaps.filter(gaps > 0).round_sig_figs(9)
            step = gaps.mode().sort()[0] if len(gaps) else _DAY if unit == "microseconds" else 1.0
            return cls(column, unit, step, places["place"][0] if len(places) else 0.0)

        if frame[column].dtype.is_numeric():
            return measured("number")
        timeline = measured("microseconds")
        days = frame[column].drop_nulls().dt.day()
        monthly = timeline.step > 28 * _DAY or (timeline.step == 28 * _DAY and days.n_unique() == 1)
        return measured("months") if monthly and (days.n_unique() == 1 or (days >= 28).all()) else timeline

    def _place(self) -> pl.Expr:
        time = pl.col(self.column)
        if self.unit == "months":
            return (time.dt.year() * 12 + time.dt.month()).cast(pl.Float64)
        return (time if self.unit == "number" else time.dt.epoch("us")).cast(pl.Float64)

    def period(self) -> pl.Expr:
        return ((self._place() - self.origin) / self.step + 0.5).floor().cast(pl.Int64).alias(PERIOD)

    def following(self, kind: pl.DataType) -> pl.Expr:
        """The time one period later."""
        time = pl.col(self.column)
        if self.unit == "number":
            return time + (int(self.step) if kind.is_integer() else self.step)
        if self.unit == "months":
            later = time.dt.offset_by(f"{int(self.step)}mo")
            return pl.when(time.dt.day() == time.dt.month_end().dt.day()).then(later.dt.month_end()).otherwise(later)
        return time.dt.offset_by(f"{int(self.step // _DAY)}d" if self.step % _DAY == 0 else f"{int(self.step)}us")

    def calendar(self, requested: list[str]) -> dict[str, pl.Expr]:
        """Columns for the weekday (a category), two harmonics of the year, and the trend in periods."""
        if self.unit == "number" and (dated := set(requested) - {"trend"}):
            raise ValueError(f'The calendar term "{min(dated)}" needs dates, but "{self.column}" holds numbers.')
        time, columns = pl.col(self.column), {}
        if "weekday" in requested:
            columns["weekday"] = time.dt.strftime("%a")
        if "season" in requested:
            angle = time.dt.ordinal_day() * (2 * np.pi / 365.25)
            for k in (1, 2):
                columns |= {f"sin{k}": (k * angle).sin(), f"cos{k}": (k * angle).cos()}
        if "trend" in requested:
            columns["trend"] = self.period()
        return {f"{self.column}_{name}": value for name, value in columns.items()}


def lag_names(spec: Spec) -> dict[str, tuple[str, int]]:
    return {f"{column}_lag{lag}": (column, lag) for column, lags in spec.lags.items() for lag in lags}


def with_lags(frame: pl.DataFrame, known: pl.DataFrame, spec: Spec) -> pl.DataFrame:
    """`frame` with each lag looked up in `known` by group and period, so that a gap gives a null."""
    for name, (column, lag) in lag_names(spec).items():
        earlier = known.select(GROUP, pl.col(PERIOD) + lag, pl.col(column).alias(name)).drop_nulls()
        earlier = earlier.unique([GROUP, PERIOD], keep="last", maintain_order=True)
        frame = frame.drop(name, strict=False).join(earlier, on=[GROUP, PERIOD], how="left", maintain_order="left")
    return frame
