import multiprocessing
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import parametrize_with_checks

import fractile as fr
from references import random_problem

CONVEX = {
    "sqr": fr.SuperquantileRegressor,
    "rsqr": partial(fr.SuperquantileRegressor, solver="rsqr"),
    "lp": partial(fr.SuperquantileRegressor, solver="lp"),
    "qr": fr.QuantileRegressor,
    "mqr": fr.MixedQuantileRegressor,
    "mqr-shared": partial(fr.MixedQuantileRegressor, homoskedastic=[0]),
}
ALL = CONVEX | {"shortfall": fr.ShortfallRegressor, "glr": fr.LocationScaleRegressor}
convex = pytest.mark.parametrize("kind", CONVEX.values(), ids=CONVEX)
every = pytest.mark.parametrize("kind", ALL.values(), ids=ALL)
pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning", "ignore:The dispersion")


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks([ALL[name]() for name in ("sqr", "qr", "mqr", "shortfall", "glr")])
def test_scikit_learn_contract(estimator, check):
    check(estimator)


@every
def test_redundant_columns_are_named_and_change_nothing(kind):
    x, y = random_problem(1, rows=140, width=1)
    days = {f"day{k}": 1.0 * (np.arange(140) % 7 == k) for k in range(7)}
    frame = pl.DataFrame({"x": x[:, 0], **days, "flat": 0.1, "again": days["day0"]})
    with pytest.warns(UserWarning, match='"day6", "flat", "again"'):
        model = kind(level=0.82).fit(frame, y)
    lean = frame.drop("day6", "flat", "again")
    assert model.predict(frame) == pytest.approx(kind(level=0.82).fit(lean, y).predict(lean), abs=1e-6)


@every
def test_more_columns_than_rows_are_fitted_exactly(kind):
    x, y = random_problem(1, rows=6, width=10)
    with pytest.warns(UserWarning, match="Redundant"):
        assert kind().fit(x, y).predict(x) == pytest.approx(y, abs=1e-8)


@every
@pytest.mark.parametrize("slopes", [[0, 0], [2, -3]], ids=["constant", "exact"])
@pytest.mark.parametrize("rows", [3, 50])
def test_an_exact_fit_has_no_gap(kind, slopes, rows):
    x, _ = random_problem(1, rows=rows, width=2)
    model = kind().fit(x, 0.7 + x @ slopes)
    assert [model.intercept_, *model.coef_] == pytest.approx([0.7, *slopes], abs=1e-9)
    assert getattr(model, "gap_", 0) == 0
    assert model.score(x, 0.7 + x @ slopes) == pytest.approx(1)


@pytest.mark.parametrize("name", ["sqr", "qr", "mqr-shared"])
@pytest.mark.parametrize("repeats", [True, False])
def test_thousands_of_ties_end_in_a_proof(name, repeats):
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.choice([1.99, 2.49, 2.99], 20_000), np.eye(7)[rng.integers(7, size=20_000), 1:]])
    x[:, 1] += 0 if repeats else rng.normal(size=20_000)
    assert CONVEX[name]().fit(x, rng.poisson(4 - x[:, 0])).gap_ <= 1e-9


@every
def test_scales_and_offsets_do_not_change_the_fit(kind):
    x, y = random_problem(2, rows=90, width=3)
    x, y = x.round(2), (y * 1024).round() / 1024
    scaled = x * [1e-8, 1e12, 100] + [0, 0, 1.7e9]
    expected = kind(level=0.83).fit(x, y).predict(x)
    assert kind(level=0.83).fit(scaled, y + 1e9).predict(scaled) - 1e9 == pytest.approx(expected, abs=1e-4)


@convex
@pytest.mark.parametrize("sign", [1, -1])
def test_a_huge_response_counts_as_merely_the_largest(kind, sign):
    x, y = random_problem(4, rows=250, width=2)
    x[7] = 0
    slopes = [kind(level=0.9).fit(x, np.where(np.arange(250) == 7, sign * big, y)).coef_ for big in (1e3, 1e12)]
    assert slopes[1] == pytest.approx(slopes[0], abs=1e-6)


@every
@pytest.mark.parametrize("level", [0.001, 0.999])
def test_extreme_levels_are_solved(kind, level):
    assert kind(level=level).fit(*random_problem(1, rows=40)).converged_


@every
@pytest.mark.parametrize(("level", "message"), [(1, "below 1"), (-0.1, "-0.1"), (90, "write 0.9"), ("high", "number")])
def test_a_bad_level_gets_a_message(kind, level, message):
    with pytest.raises(ValueError, match=message):
        kind(level=level).fit(*random_problem(1))


@every
@pytest.mark.parametrize("frame", [pl.DataFrame, pd.DataFrame])
@pytest.mark.parametrize("bad", [None, float("nan"), float("inf")])
def test_a_missing_value_is_located(kind, frame, bad):
    with pytest.raises(ValueError, match=r'Column "b" has .* in row 2'):
        kind().fit(frame({"a": [1.0, 2, 3, 5], "b": [1.0, 0, bad, bad]}), [1, 2, 3, 4])


@pytest.mark.parametrize("name", ["sqr", "qr"])
@pytest.mark.parametrize("bad", [np.nan, -np.inf])
def test_a_missing_value_that_no_sample_holds_is_located(name, bad):
    x, y = random_problem(1, rows=200_000, width=2)
    x[123_457, 1] = bad
    with pytest.raises(ValueError, match=r"Column 1 of X has .* in row 123457"):
        CONVEX[name]().fit(x, y)


@every
def test_any_layout_or_type_gives_the_same_fit_and_is_left_unchanged(kind):
    x, y = random_problem(1, rows=70, width=3)
    x = 1.0 * (x > 0)
    frozen = x.copy()
    frozen.flags.writeable = False
    expected = kind(level=0.83).fit(x, y)
    strided = np.repeat(x, 2, axis=1)[:, ::2]
    for variant in (x.astype(int), x.astype(bool), x.astype("f4"), np.asfortranarray(x), strided, frozen):
        model = kind(level=0.83).fit(variant, np.repeat(y, 2)[::2])
        assert model.score(x, y) == pytest.approx(expected.score(x, y), abs=1e-7)
        assert np.array_equal(variant, x)


@every
def test_whole_weights_equal_repeated_and_removed_rows(kind):
    x, y = random_problem(1, rows=60, width=2)
    weights = np.random.default_rng(0).integers(0, 4, 60)
    weighted = kind(level=0.83).fit(x, y, weights)
    repeated = kind(level=0.83).fit(np.repeat(x, weights, axis=0), np.repeat(y, weights))
    assert weighted.predict(x) == pytest.approx(repeated.predict(x), abs=1e-6)


@pytest.mark.parametrize("name", ["lp", "rsqr"])
def test_a_size_that_cannot_finish_is_refused(name):
    with pytest.raises(ValueError, match=r'limit is .* solver="auto"'):
        CONVEX[name]().fit(*random_problem(1, rows=100_000))


@pytest.mark.parametrize("name", ["sqr", "rsqr", "qr", "mqr-shared"])
@pytest.mark.parametrize("limit", [{"max_iter": 1}, {"time_limit": 1e-7}])
def test_a_limit_reached_gives_a_warning_and_the_true_gap(name, limit):
    x, y = random_problem(1, rows=3000, width=4)
    with pytest.warns(ConvergenceWarning):
        stopped = CONVEX[name](level=0.98, **limit).fit(x, y)
    optimum = CONVEX[name](level=0.98).fit(x, y).objective_
    assert not stopped.converged_
    assert stopped.objective_ * (1 - stopped.gap_) <= optimum * (1 + 1e-12) < stopped.objective_


def _slopes(_=None):
    return fr.SuperquantileRegressor().fit(*random_problem(1, rows=200_000, width=3)).coef_.tolist()


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_fits_work_in_a_forked_child_and_in_threads():
    expected = _slopes()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(_slopes).get(timeout=60) == expected
    with ThreadPoolExecutor(3) as threads:
        assert list(threads.map(_slopes, range(3))) == [expected] * 3


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("model", "rows"),
    [
        ("SuperquantileRegressor(level=np.linspace(0, 0.9, 5000))", 10**6),
        ("SuperquantileRegressor(level=0.5, solver='lp')", 600),
    ],
)
@pytest.mark.sweep
@pytest.mark.once
def test_ctrl_c_ends_a_fit_that_would_take_minutes(model, rows):
    script = f"""
import signal, numpy as np, fractile as fr, fractile.solvers.linear_programs
signal.signal(signal.SIGINT, signal.default_int_handler)
model, x = fr.{model}, np.random.default_rng(0).normal(size=({rows}, 4))
print(flush=True)
model.fit(x[:, 1:], x[:, 0])
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        child.stdout.readline()
        time.sleep(1)
        child.send_signal(signal.SIGINT)
        try:
            assert b"KeyboardInterrupt" in child.communicate(timeout=15)[1]
        finally:
            child.kill()


def test_a_lower_tail_thinner_than_rounding_error_is_the_least_value():
    model = fr.SuperquantileRegressor(level=1e-300, tail="lower").fit([[0], [0], [1], [1]], [0, 2, 3, 5])
    assert model.predict([[0], [1]]) == pytest.approx([0, 3])


def test_too_many_columns_for_a_location_scale_fit_are_refused():
    with pytest.raises(ValueError, match="limit is 20,000"):
        fr.LocationScaleRegressor().fit(np.ones((3, 20_001)), [1, 2, 4])
