"""The columns that a formula reads, by the rules for any frame, and in types that formulaic handles rightly."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from fractile._numbers import library_of
from fractile._types import Mask
from fractile.estimators.formula import Uses
from fractile.estimators.frames import TimeUnits, column_to_floats, holds_times, is_plain_text, labels_in
from fractile.estimators.kept_rows import take_rows
from fractile.estimators.labels import DistinctValues, Labels, warn_if_quantity

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class Categories(NamedTuple):
    """The labels that a column had in the fit, and a pandas series of their values, in that column's type."""

    labels: Labels
    values: Any

    def values_for(self, column: DistinctValues) -> Any:
        """Return each row's label as the fit spelt it, so that 7 is "7". One that the fit did not see stays text."""
        codes = self.labels.codes(column)
        values = self.values.iloc[codes].reset_index(drop=True)
        if (codes >= 0).all():
            return values
        return values.astype(object).where(codes >= 0, np.array(column.names, dtype=object)[column.places])


@dataclass(frozen=True)
class Sources:
    """How a fit read the columns that a formula names: as categories, or as numbers with the units of their dates."""

    uses: Uses
    categories: dict[str, Categories]
    time_units: TimeUnits
    date_types: dict[str, Any]
    """The pandas type, with its unit and zone, of each column that stays one of dates or durations."""

    @classmethod
    def learn(cls, uses: Uses, frame: Any, kept: Mask) -> tuple[Self, Any]:
        """Return how to read these columns, and a pandas frame of the rows that `kept` marks."""
        import pandas as pd

        sources, columns = cls(uses, {}, {}, {}), {}
        for name in uses.columns:
            column = take_rows(frame[name], kept)
            if (distinct := sources._labels_in(column, name)) is None:
                columns[name] = sources._numbers_or_dates(frame, name, kept, fitting=True)
                continue
            firsts = np.unique(distinct.places, return_index=True)[1]
            values = _widened(pandas_column(frame, name, kept).iloc[firsts])
            if values.dtype == np.int64 and name in uses.as_numbers | uses.as_values and _are_exact_floats(values):
                values = values.astype(float)
            sources.categories[name] = Categories(Labels.learn(distinct, None, has_baseline=False), values)
            columns[name] = sources.categories[name].values_for(distinct)
        return sources, pd.DataFrame(columns, index=range(int(kept.sum())))

    def _labels_in(self, column: Any, name: str) -> DistinctValues | None:
        """Return the distinct values of a column of the fit, if its type or the formula makes labels of them."""
        uses, label = self.uses, f'Column "{name}"'
        distinct = DistinctValues.of(column, label) if name in uses.coded else labels_in(column, label)
        if distinct and name in uses.whole - uses.coded:
            warn_if_quantity(distinct, label, "write it inside C()")
        if name not in uses.as_text or _holds_times(column):
            return distinct
        if not is_plain_text(column) and not labels_in(column, label):
            raise ValueError(f"{label} is not text, but the formula reads it as text. Write numbers without quotes.")
        if distinct is None and name in uses.as_numbers | uses.as_values:
            raise ValueError(f'The formula uses "{name}" both as text and as a number. Write numbers without quotes.')
        distinct = distinct or DistinctValues.of(column, label)
        if any(map(_ISO_DATE.match, uses.as_text[name])) and not all(map(_ISO_DATE.match, distinct.names)):
            raise ValueError(f"{label} holds text, but the formula compares it with a date. Convert it to dates first.")
        return distinct

    def read(self, frame: Any, kept: Mask) -> Any:
        """Return a pandas frame of the marked rows of a new frame, with the types that the columns had in the fit."""
        import pandas as pd

        columns = {}
        for name in self.uses.columns:
            if name in self.categories:
                distinct = DistinctValues.of(take_rows(frame[name], kept), f'Column "{name}"')
                if name in self.uses.as_text:
                    self._check_still_text(frame, name, kept, distinct)
                columns[name] = self.categories[name].values_for(distinct)
            else:
                columns[name] = self._numbers_or_dates(frame, name, kept, fitting=False)
        return pd.DataFrame(columns, index=range(int(kept.sum())))

    def _check_still_text(self, frame: Any, name: str, kept: Mask, distinct: DistinctValues) -> None:
        """Raise if a column that is compared with text now holds numbers, and some match no label of the fit."""
        has_new_label = (self.categories[name].labels.codes(distinct) < 0).any()
        if has_new_label and _widened(pandas_column(frame, name, kept)).dtype.kind != "O":
            raise ValueError(f'Column "{name}" must hold text, as it did in the fit, with any leading zeros.')

    def _numbers_or_dates(self, frame: Any, name: str, kept: Mask, *, fitting: bool) -> Any:
        """Return a column as floats, whose products cannot overflow in silence, unless the formula needs its type."""
        is_value = name in self.uses.as_values or name in self.uses.as_text
        if name in self.date_types or (fitting and is_value and _holds_times(frame[name])):
            return self._dates(pandas_column(frame, name, kept), name)
        position = self.uses.columns.index(name)
        numbers = column_to_floats(frame[name], f'Column "{name}"', position, self.time_units, fitting=fitting)[kept]
        if name in self.uses.within_codes and position not in self.time_units and not _are_exact_floats(numbers):
            codes = _widened(pandas_column(frame, name, kept))
            return codes if codes.dtype == np.int64 else numbers
        return numbers

    def _dates(self, column: Any, name: str) -> Any:
        """Return a column of dates or durations in the unit and the zone that it had in the fit."""
        if name in self.uses.as_numbers:
            raise ValueError(
                f'The formula uses "{name}" both as a date and as a number. Take the number from it yourself, as in '
                "I(day.dt.year + day.dt.day_of_year / 366) or I(duration.dt.days), or use a copy of the column."
            )
        kind = self.date_types.setdefault(name, column.dtype)
        if column.dtype.kind != kind.kind or _has_zone(column.dtype) != _has_zone(kind):
            raise ValueError(f'Column "{name}" holds {column.dtype}, but it held {kind} in the fit. Convert it.')
        return column.astype(kind)


def _holds_times(column: Any) -> bool:
    """Return whether a column holds dates or durations, also in Arrow's types that NumPy lacks."""
    return getattr(column.dtype, "kind", None) in ("m", "M") or holds_times(column)


def _are_exact_floats(numbers: Any) -> bool:
    """Return whether whole numbers of this size keep all their digits as floats."""
    return bool(np.abs(numbers).max() < 2**53)


def _has_zone(kind: Any) -> bool:
    """Return whether a pandas type, which may wrap one of Arrow's, has a time zone."""
    return getattr(getattr(kind, "pyarrow_dtype", kind), "tz", None) is not None


def pandas_column(frame: Any, name: str, kept: Mask) -> Any:
    """Return the marked rows of a column as a pandas series. Declared categories keep their order, if they occur."""
    import pandas as pd

    column = take_rows(frame[name], kept)
    if library_of(column) == "polars":
        categories = getattr(column.dtype, "categories", None) if str(column.dtype).startswith("Enum") else None
        values, zone = column.to_numpy(), getattr(column.dtype, "time_zone", None)
        column = pd.Series(values if categories is None else pd.Categorical(values, categories.to_list()))
        # NumPy has no zones, and the hours and days would be those of UTC.
        column = column.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else column
    column = column.reset_index(drop=True)
    return column.cat.remove_unused_categories() if isinstance(column.dtype, pd.CategoricalDtype) else column


def _widened(values: Any) -> Any:
    """Return a pandas series as plain text, as pandas' own categories, or as numbers of the widest type."""
    import pandas as pd

    if str(values.dtype).startswith("dictionary"):  # formulaic would take Arrow's labels for numbers.
        return pd.Series(pd.Categorical(values.tolist(), list(dict.fromkeys(values.tolist()))))
    kinds = {"string": object, "integer": np.int64, "boolean": np.int64, "floating": float, "decimal": float}
    return values.astype(kinds.get(pd.api.types.infer_dtype(values), values.dtype))
