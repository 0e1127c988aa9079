"""Dask arrays that are not as tidy as they declare."""

import dask
import dask.array as da
import numpy as np
import pytest
from sklearn.preprocessing import SplineTransformer

import fractile as fr
from references import random_problem

X, Y = random_problem(1, rows=600, width=2)
both = pytest.mark.parametrize("kind", [fr.SuperquantileRegressor, fr.QuantileRegressor])
pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning", "ignore:Redundant")


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def chunked(values, rows=200):
    return da.from_array(values, chunks=(rows, *values.shape[1:]))


def assert_as_in_memory(model, x=X, y=Y, weights=None):
    whole = type(model)(**model.get_params()).fit(x, y, weights)
    assert model.objective_ == pytest.approx(whole.objective_, rel=2 * model.tol)


def test_the_lower_tail_of_an_unsigned_response_does_not_wrap_around():
    counts = np.random.default_rng(1).poisson(np.exp(1 + 0.3 * X[:, 0])).astype(np.uint32)
    model = fr.SuperquantileRegressor(level=0.3, tail="lower")
    expected = model.fit(X, counts.astype(float)).intercept_
    for y in (counts, chunked(counts)):
        assert model.fit(chunked(X), y).intercept_ == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (chunked(X).map_blocks(lambda chunk: np.hstack([chunk, chunk**2]), dtype=float), Y),
        (chunked(X).map_blocks(lambda chunk: chunk[:, :1], dtype=float), Y),
        (chunked(X).map_blocks(lambda chunk: chunk[:, 0], meta=X[:0]), Y),
        (chunked(X).map_blocks(lambda chunk: chunk[1:], dtype=float), Y),
        (da.from_array(X, (200, 1)).map_blocks(lambda chunk: np.tile(chunk, 2), dtype=float), Y),
        (chunked(X), chunked(Y, 300).map_blocks(lambda chunk: np.append(0, chunk), dtype=float)),
    ],
    ids=["wider", "narrower", "flat", "shorter", "wider before joining", "longer before cutting"],
)
def test_a_chunk_of_another_shape_than_declared_is_refused(x, y):
    with pytest.raises(ValueError, match=r"A chunk of \w has shape"):
        fr.QuantileRegressor().fit(x, y)


def test_rows_that_were_dropped_from_x_and_y_alike_are_fitted():
    x, y = (chunked(values).map_blocks(lambda chunk: chunk[:150], dtype=float) for values in (X, Y))
    model, kept = fr.QuantileRegressor().fit(x, y), np.arange(600) % 200 < 150
    whole = fr.QuantileRegressor().fit(X[kept], Y[kept])
    assert model.summary()["std_error"].to_list() == pytest.approx(whole.summary()["std_error"].to_list())


@both
@pytest.mark.parametrize("y", [Y, chunked(Y), chunked(Y, (0, 600))], ids=["numpy", "other chunks", "empty too"])
@pytest.mark.sweep
def test_empty_and_weightless_partitions_change_nothing(kind, y):
    x, weights = chunked(X, (0, 250, 0, 0, 300, 50, 0)), 1.0 * (np.arange(600) < 550)
    model = kind(level=[0.8]).fit(x, y, weights)
    assert_as_in_memory(model, weights=weights)
    assert model.predict(x).compute() == pytest.approx(model.predict(X))


def test_an_array_without_rows_is_refused():
    with pytest.raises(ValueError, match="no row"):
        fr.QuantileRegressor().fit(chunked(X[:0]), Y[:0])


def test_a_masked_cell_is_located():
    with pytest.raises(ValueError, match=r"response y has a missing value .* row 333"):
        fr.QuantileRegressor().fit(chunked(X), da.ma.masked_equal(chunked(Y), Y[333]))


def test_repeated_fits_see_their_own_rows_when_dask_merges_calls():
    model = fr.QuantileRegressor()
    with dask.config.set(delayed_pure=True):
        for y in (Y, Y, 2 * Y, Y):
            assert_as_in_memory(model.fit(chunked(X), y), y=y)


def test_rows_that_change_between_passes_are_refused():
    rng = np.random.default_rng(0)
    noisy = chunked(X).map_blocks(lambda chunk: chunk + 1e-3 * rng.normal(size=chunk.shape), dtype=float)
    with pytest.raises(ValueError, match="other values when they were computed again"):
        fr.QuantileRegressor().fit(noisy, Y)


@both
def test_a_loose_tolerance_is_proven(kind):
    rng = np.random.default_rng(0)
    x = rng.random((200_000, 10))
    y = x.sum(axis=1) + rng.standard_t(5, len(x))
    assert_as_in_memory(kind(level=0.85, tol=1e-4).fit(chunked(x, len(x)), y), x, y)


@both
@pytest.mark.parametrize("l1", [0, 1e-3])
def test_redundant_and_ill_conditioned_columns_give_the_fit_in_memory(kind, l1):
    spline = SplineTransformer(n_knots=2, degree=2).fit_transform(X[:, :1])
    x = np.column_stack([spline, X[:, 1], X[:, 1] + 1e-5 * X[:, 1] ** 2])
    with pytest.warns(UserWarning, match='Redundant columns.*: "x2"'):
        model = kind(level=0.8, l1=l1).fit(chunked(x, 300), Y)
    assert_as_in_memory(model, x)
    assert l1 or model.coef_[2] == 0


@pytest.mark.parametrize("change", ["noise beside timestamps", "signs", "order of y"])
def test_a_change_that_keeps_the_sum_of_squares_is_refused(change):
    rng, x = np.random.default_rng(0), chunked(np.column_stack([X[:, 0], 1.7e9 + np.arange(len(X))]), 300)
    changes = {
        "noise beside timestamps": lambda block: block + rng.normal(size=block.shape) * [1, 0],
        "signs": lambda block: block * np.column_stack([rng.choice([-1, 1], len(block)), np.ones(len(block))]),
    }
    x = x.map_blocks(lambda block: changes.get(change, np.asarray)(block), dtype=float, name=change)
    y = chunked(Y, 300).map_blocks(lambda block: block if change in changes else rng.permutation(block), dtype=float)
    with pytest.raises(ValueError, match="other values when they were computed again"):
        fr.QuantileRegressor().fit(x, y)


def test_dates_keep_their_unit():
    days = np.arange(600).astype("M8[D]")[:, None]
    model = fr.QuantileRegressor().fit(chunked(days, 200), np.arange(600.0))
    assert model.predict(days.astype("M8[s]")) == pytest.approx(np.arange(600), abs=1e-6)


def fit_counting_reads(model, x, y, weights=None):
    sizes = []
    counted = chunked(x, len(x) // 2).map_blocks(lambda chunk: sizes.append(len(chunk)) or chunk, meta=x[:0])
    model.fit(counted, y, weights)
    return sum(sizes) / len(x)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("rows", "width", "level"),
    [(100_000, 10, 0.85), (100_000, 40, 0.85), (260_000, 40, 0.1)],
    ids=["10", "40", "binned"],
)
def test_a_superquantile_fit_makes_few_reads_whatever_its_columns(rows, width, level):
    rng = np.random.default_rng(0)
    x, weights = rng.random((rows, width)), rng.integers(1, 3, rows)
    y, model = x.sum(axis=1) + (1 + x[:, 0]) * rng.standard_t(5, rows), fr.SuperquantileRegressor(level=level)
    assert fit_counting_reads(model, x, y, weights) <= 14
    assert_as_in_memory(model, x, y, weights)


def reads_of(model, x, y):
    reads = []
    counted = chunked(x, len(x) // 2).map_blocks(lambda chunk: reads.append(1) or chunk, meta=x[:0])
    model.fit(counted, chunked(y, len(y) // 2))
    return len(reads) / 2


def test_a_thin_tail_takes_few_reads():
    x, y = random_problem(2, rows=100_000, width=10)
    model = fr.SuperquantileRegressor(level=0.9999)
    assert reads_of(model, x, y) <= 20
    assert_as_in_memory(model, x, y)


@pytest.mark.filterwarnings("ignore:All slopes are zero")
@pytest.mark.parametrize("model", [fr.QuantileRegressor(level=0.9), fr.SuperquantileRegressor(level=0.5)])
def test_claims_that_are_mostly_zero_take_few_reads(model):
    rng = np.random.default_rng(0)
    x = rng.random((60_000, 8))
    y = (rng.random(len(x)) < 0.02 + 0.06 * x[:, 0]) * rng.lognormal(7 + x[:, 1], 1.5)
    assert reads_of(model, x, y) <= 20
    assert not model.coef_.any()
    assert_as_in_memory(model, x, y)


def test_standard_errors_come_from_a_sample_that_suits_the_tail_or_blame_it():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.random(1_000_000), np.arange(1_000_000) % 10_000 == 0])
    y = x.sum(axis=1) + rng.normal(size=len(x))
    with pytest.warns(UserWarning, match='for "x1": .* that sample has too few rows'):
        fr.QuantileRegressor(level=0.9).fit(chunked(x, 500_000), y).summary()
    thin = fr.QuantileRegressor(level=0.9999)
    errors = [thin.fit(rows, y).summary()["std_error"][1] for rows in (x[:, :1], chunked(x[:, :1], 500_000))]
    assert errors[0] == pytest.approx(errors[1], rel=0.01)
