"""Input as people hold it: frames with labels, dates, objects and nulls, and masked arrays."""

import contextlib
import datetime
import pickle
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fractile as fr
from references import random_problem

X, Y = random_problem(1, rows=91, width=1)
COUNTS = np.arange(91) % 13
DAYS = np.datetime64("2024-01-01") + np.arange(91)
KINDS = [
    fr.SuperquantileRegressor,
    fr.QuantileRegressor,
    fr.MixedQuantileRegressor,
    fr.ShortfallRegressor,
    fr.LocationScaleRegressor,
]


def beside_x(column):
    library = pl if isinstance(column, pl.Series) else pd
    return library.DataFrame({"x": X[:, 0], "other": column})


def predictions(x, y=Y, weights=None):
    return fr.QuantileRegressor().fit(x, y, weights).predict(x)


def with_gap(column):
    gap = np.arange(91) == 5
    return (
        pl.select(pl.when(pl.Series(~gap)).then(column)).to_series()
        if isinstance(column, pl.Series)
        else column.mask(gap)
    )


NUMBERS = {
    "nullable integers": lambda: pd.Series(COUNTS, dtype="Int64"),
    "nullable floats": lambda: pd.Series(COUNTS, dtype="Float32"),
    "objects": lambda: pd.Series([np.int64(0), *(COUNTS[1:] / 4)], dtype=object),
    "decimals": lambda: pd.Series([Decimal(int(count)) / 4 for count in COUNTS]),
    "fractions as text": lambda: pd.Series(COUNTS / 4).astype("string"),
    "sparse": lambda: pd.Series(pd.arrays.SparseArray(1.0 * COUNTS, fill_value=0.0)),
    "dates": lambda: pd.Series(DAYS[COUNTS]),
    "dates in a zone": lambda: pd.Series(DAYS[COUNTS]).dt.tz_localize("UTC"),
    "durations": lambda: pd.Series(pd.to_timedelta(COUNTS, "h")),
    "polars integers": lambda: pl.Series(COUNTS),
    "polars wide integers": lambda: pl.Series(COUNTS).cast(pl.Int128),
    "polars decimals": lambda: pl.Series(COUNTS / 4).cast(pl.Decimal(10, 2)),
    "polars dates": lambda: pl.Series(DAYS[COUNTS]),
    "polars times of day": lambda: pl.Series([datetime.time(int(count)) for count in COUNTS]),
    "polars times": lambda: pl.Series(DAYS[COUNTS]).cast(pl.Datetime("ns", "UTC")),
}


@pytest.mark.parametrize("column", NUMBERS.values(), ids=NUMBERS)
def test_a_quantity_of_any_type_gives_the_same_fit_and_is_left_unchanged(column):
    frame = beside_x(column())
    assert predictions(frame) == pytest.approx(predictions(np.column_stack([X, COUNTS])), abs=1e-8)
    assert frame.equals(beside_x(column()))


@pytest.mark.parametrize("column", NUMBERS.values(), ids=NUMBERS)
def test_a_missing_value_of_any_type_is_located(column):
    with pytest.raises(ValueError, match=r'Column "other" has a missing value .* row 5 '):
        predictions(beside_x(with_gap(column())))


@pytest.mark.parametrize(
    "column",
    [
        pd.Series([*COUNTS[:-1].astype(str), "n/a"]),
        pl.Series([*COUNTS[:-1].astype(str), "n/a"]),
        pd.Series([*COUNTS[:-1], "n/a"], dtype=object),
        pd.Series([datetime.date(2024, 1, 1 + int(count)) for count in COUNTS]),
        pd.Series(pd.period_range("2024-01", periods=91, freq="M")),
        pd.Series(COUNTS + 1j),
        pd.Series(list(COUNTS + 1j), dtype=object),
        pd.Series([[1, 2]] * 91),
        pl.Series([[1, 2]] * 91),
        pl.Series([[1, 2]] * 91, dtype=pl.Array(pl.Int64, 2)),
    ],
    ids=lambda column: str(column.dtype),
)
def test_a_column_that_is_neither_quantity_nor_labels_is_named(column):
    with pytest.raises(ValueError, match='Column "other"'):
        predictions(beside_x(column))


def test_two_numeric_categories_and_nullable_flags_are_indicators():
    expected = predictions(np.column_stack([X, COUNTS % 2]))
    for kind in ("category", "boolean"):
        assert predictions(beside_x(pd.Series(COUNTS % 2).astype(kind))) == pytest.approx(expected)


def test_text_in_an_array_is_located():
    x = np.column_stack([X, COUNTS]).astype(object)
    x[7, 1] = "n/a"
    with pytest.raises(ValueError, match=r'Column 1 of X is not numeric: row 7 .* "n/a"'):
        predictions(x)


def test_dates_in_another_unit_get_the_same_predictions():
    frame = beside_x(pd.Series(DAYS.astype("datetime64[ns]")))
    model = pickle.loads(pickle.dumps(fr.QuantileRegressor().fit(frame, Y)))
    for other in (pd.Series(DAYS.astype("datetime64[s]")), pl.Series(DAYS)):
        assert model.predict(beside_x(other)) == pytest.approx(model.predict(frame))


def masked(values, cell=5):
    return np.ma.masked_array(values, np.arange(values.size).reshape(values.shape) == cell)


@pytest.mark.parametrize("kind", KINDS)
def test_masked_cells_are_missing_values(kind):
    for name, arguments in {
        "Column 0 of X": (masked(X), Y),
        "The response y": (X, masked(COUNTS)),
        "sample_weight": (X, Y, masked(COUNTS)),
    }.items():
        with pytest.raises(ValueError, match=f"{name} has a missing value .* row 5 "):
            kind().fit(*arguments)
    model = kind().fit(masked(X, cell=-1), masked(Y, cell=-1))
    assert model.predict(X) == pytest.approx(kind().fit(X, Y).predict(X))
    with pytest.raises(ValueError, match="missing value"):
        model.predict(masked(X))


@pytest.mark.parametrize("sample", [masked(COUNTS), masked(DAYS), with_gap(pd.Series(COUNTS, dtype="Int64"))], ids=type)
def test_a_sample_with_a_gap_is_refused(sample):
    with pytest.raises(ValueError, match=r"missing value .* row 5 "):
        fr.quantile(sample, 0.5)


def test_a_nullable_response_and_weights_are_numbers():
    counts = pd.Series(COUNTS, dtype="UInt8", name="units")
    assert predictions(X, counts, counts) == pytest.approx(predictions(X, COUNTS, COUNTS))
    with pytest.raises(ValueError, match=r'"units" has a missing value .* row 5 '):
        predictions(X, with_gap(counts))


def test_an_object_column_of_a_history_keeps_its_fractions():
    prices = np.append(3, np.random.default_rng(0).uniform(2, 4, 90))
    history = pd.DataFrame({"price": pd.Series([np.int64(3), *prices[1:]], dtype=object), "units": 100 - 20 * prices})
    model = fr.DemandModel(demand="units", price="price", form="additive").fit(history)
    assert model.predict(pd.DataFrame({"price": [2.5]}))["mean"][0] == pytest.approx(50)


@pytest.mark.parametrize("kind", [*KINDS, lambda **options: fr.SuperquantileRegressor(solver="rsqr", **options)])
@pytest.mark.sweep
def test_values_at_the_ends_of_the_floats_give_a_finite_fit_or_a_message(kind):
    sizes, fitted = [0, 1e-320, 1e-200, 1e-154, 1e-15, 1e15, 1e154, 1e200, 1e308], 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        rows = rng.choice([1, 3, 30])
        arrays = [rng.random((rows, 2)), rng.random(rows), rng.random(rows)]
        arrays[seed % 3][: rng.choice([1, rows])] *= rng.choice(sizes)
        l1, l2 = rng.choice(sizes, 2) * (rng.random(2) < 0.2)
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
            model = kind(level=rng.choice([1e-300, 0.5, 1 - 1e-16]), l1=l1, l2=l2, max_iter=200).fit(*arrays)
            assert np.isfinite([model.intercept_, *model.coef_]).all()
            fitted += 1
    assert fitted > 50


def test_a_column_must_keep_its_kind_of_time():
    dated = fr.QuantileRegressor().fit(beside_x(pd.Series(DAYS)), Y)
    assert dated.predict(beside_x(pd.Series(list(DAYS), dtype=object))) == pytest.approx(
        dated.predict(beside_x(pd.Series(DAYS)))
    )
    with pytest.raises(ValueError, match=r'"other" holds dates .* durations'):
        dated.predict(beside_x(pd.Series(DAYS - DAYS[0])))
    with pytest.raises(ValueError, match=r'"other" holds dates .* plain numbers'):
        fr.QuantileRegressor().fit(beside_x(pd.Series(COUNTS)), Y).predict(beside_x(pd.Series(DAYS)))


def test_what_a_frame_or_a_mask_leaves_in_an_array_or_a_list_is_located():
    for x in (beside_x(with_gap(pd.Series(COUNTS, dtype="Int64"))).to_numpy(), list(masked(X))):
        with pytest.raises(ValueError, match=r"of X has a missing value .* row 5 "):
            predictions(x)
