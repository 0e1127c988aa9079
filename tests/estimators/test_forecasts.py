"""Calibration, rolling forecasts, and a shortfall's own quantile."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

import fractile as fr


def series(rows=260, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 2))
    return X, X[:, 0] + np.exp(X[:, 1] / 3) * rng.standard_t(5, rows)


@pytest.mark.parametrize("l1", [0, 0.01])
@pytest.mark.parametrize(("level", "tail"), [(0.07, "lower"), ([0.93, 0.81], "upper")])
def test_a_shortfall_fit_gives_the_quantile_regression(level, tail, l1):
    X, y = series(501)
    model = fr.ShortfallRegressor(level=level, tail=tail, l1=l1).fit(X, y)
    assert model.predict_quantile(X) == pytest.approx(fr.QuantileRegressor(level=level, l1=l1).fit(X, y).predict(X))


def test_calibration_keeps_the_level_of_a_wrong_line():
    # Each of 40 exchangeable rows is predicted after calibrating on the other 39, so the shares are exact.
    X, y = series(40)
    model = fr.QuantileRegressor(level=[0.9, 0.11]).fit(*series(seed=1))
    y = y + X[:, 0] ** 2 + 3
    others = ~np.eye(40, dtype=bool)
    predicted = np.array([model.calibrate(X[others[i]], y[others[i]]).predict(X[[i]])[0] for i in range(40)])
    assert (y[:, None] < predicted).sum(axis=0).tolist() == [36, 4]


def test_a_new_fit_is_not_calibrated_and_too_few_rows_are_refused():
    X, y = series()
    model = fr.QuantileRegressor(level=0.95).fit(X, y)
    before = model.predict(X)
    with pytest.raises(ValueError, match="needs at least 19 rows, but there are 18"):
        model.calibrate(X[:18], y[:18])
    assert (model.calibrate(X[:19], y[:19] + 100).predict(X) > before + 90).all()
    assert model.fit(X, y).predict(X) == pytest.approx(before)


@pytest.mark.parametrize("window", [201, None])
@pytest.mark.parametrize(
    "estimator",
    [
        fr.QuantileRegressor(level=[0.1, 0.85]),
        fr.QuantileRegressor(level=0.3, fit_intercept=False),
        fr.QuantileRegressor(level=0.3, l1=0.05, penalty_weights=[0, 1]),
        fr.SuperquantileRegressor(level=0.1, tail="lower"),
        fr.ShortfallRegressor(level=0.1, tail="lower"),
        fr.ShortfallRegressor(level=[0.8, 0.9], l2=0.1),
        fr.LocationScaleRegressor(),
        LinearRegression(),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_rolling_forecast_is_that_of_separate_fits_to_earlier_rows(estimator, window):
    X, y = series()
    forecasts = fr.rolling_forecast(estimator, X, np.append(y[:-1], np.nan), window)
    for row in (201, 202, 233, 259):
        rows = slice(row - (window or row), row)
        assert forecasts[row] == pytest.approx(clone(estimator).fit(X[rows], y[rows]).predict(X[[row]])[0], abs=1e-4)
    assert np.isnan(forecasts[: window or 6]).all()
    assert np.isfinite(forecasts[window or 30 :]).all()


def test_a_rolling_forecast_takes_labels_and_warns_once_of_a_column_that_goes_flat():
    X, y = series()
    frame = pd.DataFrame({"x": X[:, 0], "day": np.tile(list("abcde"), 52)}, index=np.arange(260)[::-1])
    expected = fr.ShortfallRegressor(level=0).fit(frame[59:259], y[59:259]).predict(frame[259:])
    assert fr.rolling_forecast(fr.ShortfallRegressor(level=0), frame, y, 200)[-1] == pytest.approx(expected[0])
    X[100:, 1] = 0
    with pytest.warns(UserWarning, match="First for row 200") as caught:
        fr.rolling_forecast(fr.QuantileRegressor(), X, y, 100)
    assert len(caught) == 1


def test_a_rolling_forecast_names_bad_input():
    X, y = series()
    with pytest.raises(ValueError, match="needs 260 earlier rows"):
        fr.rolling_forecast(fr.QuantileRegressor(), X, y, 260)
    X[255, 1] = np.nan
    with pytest.raises(ValueError, match=r"Column 1 of X.*255"):
        fr.rolling_forecast(fr.QuantileRegressor(), X, y)
    with pytest.raises(ValueError, match="would see the future"):
        fr.rolling_forecast(fr.QuantileRegressor(), pd.DataFrame(X, pd.date_range("2025", periods=260)[::-1]), y)


@pytest.mark.parametrize(
    "estimator",
    [
        fr.QuantileRegressor(level=[0.113, 0.857], positive=["b"]),
        fr.SuperquantileRegressor(level=0.1, tail="lower"),
        fr.ShortfallRegressor(level=0.0517, tail="lower", l1=0.01),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_long_windows_with_labels_give_the_forecasts_of_separate_fits(estimator):
    X, y = series(1300)
    # The label "c" first occurs in a row that is forecast, and "a", the baseline, leaves the windows later.
    shift = np.select([np.arange(1300) < 200, np.arange(1300) < 1050], ["a", "b"], "c")
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "shift": shift})
    forecasts = fr.rolling_forecast(estimator, frame, y, 1001)
    for row in (1001, 1030, 1050, 1130, 1170, 1299):
        expected = clone(estimator).fit(frame[row - 1001 : row], y[row - 1001 : row]).predict(frame[row : row + 1])
        assert forecasts[row] == pytest.approx(expected[0], abs=1e-3)


@pytest.mark.parametrize("kind", [fr.QuantileRegressor, fr.SuperquantileRegressor, fr.ShortfallRegressor])
def test_a_forecast_does_not_change_with_its_own_outcome_or_later_ones(kind):
    X, y = series(1200)
    before = fr.rolling_forecast(kind(level=0.9), X, y, 1000)
    after = fr.rolling_forecast(kind(level=0.9), X, np.where(np.arange(1200) < 1100, y, 50 - y), 1000)
    assert after[1000:1101] == pytest.approx(before[1000:1101], abs=1e-3)
    assert after[-1] > before[-1] + 1


def late_labels():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=300), "shop": list("bc") * 50 + list("bcde") * 50})
    return frame, 5 * frame["x"] + 10 * frame["shop"].map(ord) + rng.normal(size=300)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_subset_is_chosen_once_later_labels_make_too_many_terms():
    (frame, y), model = late_labels(), fr.QuantileRegressor(level=0.713, max_features=2)
    expected = clone(model).fit(frame[57:107], y[57:107]).predict(frame[107:108])
    assert fr.rolling_forecast(model, frame[:110], y[:110], 50)[107] == pytest.approx(expected[0])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_label_in_the_last_row_changes_no_earlier_forecast():
    frame, y = (rows[100:] for rows in late_labels())
    model = fr.QuantileRegressor(l2=0.01, penalty_weights=[0, 1, 2, 3])
    renamed = frame.assign(shop=[*frame["shop"][:-1], "a"])
    before, after = (fr.rolling_forecast(model, rows, y, 100) for rows in (frame, renamed))
    assert after[100:-1] == pytest.approx(before[100:-1])
    assert after[-1] == pytest.approx(clone(model).fit(frame[-101:-1], y[-101:-1]).predict(renamed[-1:])[0])


@pytest.mark.parametrize("kind", [fr.QuantileRegressor, fr.SuperquantileRegressor, fr.ShortfallRegressor])
@pytest.mark.parametrize("l2", [0, 0.1])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_column_that_is_redundant_in_some_windows_is_fitted_as_it_is_alone(kind, l2):
    (X, y), model = series(400), kind(level=0.813, l2=l2)
    X = np.column_stack([X, np.arange(400) % 190 == 5, np.where(np.arange(400) < 250, X[:, 0] + 1, X[:, 1] ** 2)])
    forecasts = fr.rolling_forecast(model, X, y, 100)
    for row in (104, 120, 195, 230, 250, 330, 385):
        expected = clone(model).fit(X[row - 100 : row], y[row - 100 : row]).predict(X[[row]])[0]
        assert forecasts[row] == pytest.approx(expected, abs=1e-3)


def drifting_columns(kind):
    """Columns that `fit` reads or drops in another way in some windows than in the first."""
    rng, row = np.random.default_rng(1), np.arange(130)
    x, brand = rng.normal(size=(130, 2)), rng.choice(["1", "2", "3"], 130)
    if kind == "float32 total":
        return np.c_[x, np.where((row < 20) | (row > 100), x[:, 0] ** 2, x @ [0.3, 0.7] + 100)].astype("float32")
    if kind == "price by brand":
        return pd.DataFrame({"price": brand.astype(float) ** 2 * np.where(row > 70, 1.1, 1), "brand": brand})
    return pd.DataFrame({"x": x[:, 0], "code": np.where(row == 3, "-1", brand)})


@pytest.mark.parametrize("kind", ["float32 total", "price by brand", "text that turns into codes"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_each_window_is_read_as_its_own_fit_would_read_it(kind):
    X, y, model = drifting_columns(kind), series(130)[1], fr.SuperquantileRegressor(level=0.713)
    expected = [
        clone(model).fit(X[end - 41 : end], y[end - 41 : end]).predict(X[end : end + 1])[0] for end in range(41, 130)
    ]
    assert fr.rolling_forecast(model, X, y, 41)[41:] == pytest.approx(expected, abs=2e-3)
