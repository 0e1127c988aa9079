"""Frames that are lazy, Arrow, sparse or indexed are read as plain frames are."""

import tracemalloc

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import fractile as fr

KINDS = [getattr(fr, name) for name in fr.__all__ if name.endswith("Regressor")]
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "price": RNG.random(300),
        "aisle": pd.Categorical(RNG.choice([30, 4, 12], 300), categories=[30, 4, 12]),
        "shop": RNG.choice(["quay", "hill"], 300),
        "sales": RNG.normal(size=300),
        "weight": RNG.random(300),
        "week": np.arange(300) // 6,
    }
)
DRIVERS = ["price", "aisle", "shop"]
HOLDERS = {
    "dask": lambda frame: dd.from_pandas(frame, npartitions=3),
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": pa.table,
}


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("kind", [fr.QuantileRegressor, fr.LocationScaleRegressor])
def test_a_lazy_or_arrow_table_gives_the_fit_of_the_frame(kind, holder):
    # Polars has no categories of numbers.
    frame, hold = FRAME.astype({"aisle": str}) if holder == "lazy" else FRAME, HOLDERS[holder]
    x, y, weights, weeks = (hold(frame[names]) for names in (DRIVERS, ["sales"], ["weight"], ["week"]))
    expected, model = kind().fit(frame[DRIVERS], frame["sales"], frame["weight"]), kind().fit(x, y, weights)
    assert model.term_names_ == expected.term_names_
    assert model.predict(x) == pytest.approx(expected.predict(frame[DRIVERS]))
    assert model.score(x, y) == pytest.approx(expected.score(frame[DRIVERS], frame["sales"]))
    assert model.covariance(cluster=weeks) == pytest.approx(expected.covariance(cluster=frame["week"]))
    with pytest.raises(ValueError, match="same order"):
        model.predict(hold(frame[DRIVERS[::-1]]))


def test_a_dask_series_is_the_response_of_a_dask_array():
    x, y = FRAME[["price"]].to_numpy(), FRAME["sales"]
    model = fr.QuantileRegressor().fit(da.from_array(x, chunks=(150, 1)), dd.from_pandas(y, npartitions=3))
    assert model.objective_ == pytest.approx(fr.QuantileRegressor().fit(x, y).objective_)


def test_a_null_in_an_arrow_dictionary_is_located():
    table = pa.table({"shop": pa.array(["quay", "hill", None, "quay"]).dictionary_encode()})
    with pytest.raises(ValueError, match=r'Column "shop" has a missing value .* row 2'):
        fr.QuantileRegressor().fit(table, pa.array([1, 2, 3, 4]))


def test_a_query_whose_rows_change_order_and_a_name_for_the_response_are_refused():
    rng, query = np.random.default_rng(0), pl.LazyFrame({"price": FRAME["price"].to_numpy()})
    shuffled = query.map_batches(lambda rows: rows[rng.permutation(len(rows))])
    with pytest.raises(ValueError, match=r"change from run to run.* collect\(\)"):
        fr.QuantileRegressor().fit(shuffled, FRAME["sales"])
    with pytest.raises(ValueError, match=r'Pass frame\["sales"\]'):
        fr.QuantileRegressor().fit(query, "sales")


@pytest.mark.parametrize("kind", KINDS)
def test_an_index_in_another_order_is_refused_wherever_rows_are_matched(kind):
    frame = FRAME.set_axis(FRAME.index + 1)
    x, y, weights, backwards = frame[["price"]], frame["sales"], frame["weight"], frame[::-1]
    model = kind().fit(x, y)
    for name, call in [
        ("y", lambda: model.fit(x, backwards["sales"])),
        ("y", lambda: model.score(x, backwards[["sales"]])),
        ("sample_weight", lambda: model.fit(x, y, backwards["weight"])),
        ("sample_weight", lambda: model.score(x.to_numpy(), backwards["sales"], weights)),
        ("cluster", lambda: model.summary(cluster=backwards["week"])),
        ("cluster", lambda: model.covariance(cluster=backwards[["week"]])),
    ]:
        with pytest.raises(ValueError, match=f"The index of {name} is in another order"):
            call()


@pytest.mark.parametrize("keys", [["week"], ["shop", "week"]], ids=str)
def test_an_index_with_repeats_or_several_levels_is_compared_too(keys):
    frame = FRAME.set_index(keys)
    with pytest.raises(ValueError, match=r"index of y is in another order.* take both from one frame"):
        fr.QuantileRegressor().fit(frame[["price"]], frame["sales"].sort_values())


@pytest.mark.parametrize("kind", KINDS)
def test_an_index_that_was_reset_is_matched_by_position_with_a_warning(kind):
    """As when the columns of a shuffled frame are scaled, and put in a new frame."""
    shuffled = FRAME.sample(frac=1, random_state=0)
    x, y = shuffled[["price"]].reset_index(drop=True), shuffled["sales"]
    model = kind(level=0.617)
    for call in (
        lambda: model.fit(x, y),
        lambda: model.score(x, y),
        lambda: model.covariance(cluster=shuffled["week"], resamples=3),
    ):
        with pytest.warns(UserWarning, match="index of (y|cluster) is in another order") as caught:
            call()
        assert caught[0].filename == __file__
    assert model.coef_ == pytest.approx(kind(level=0.617).fit(FRAME[["price"]], FRAME["sales"]).coef_, abs=1e-4)


def test_a_pandas_index_that_arrow_stored_as_a_column_gets_a_warning():
    rows = FRAME.sample(200, random_state=0)
    with pytest.warns(UserWarning, match='"__index_level_0__" holds the index'):
        fr.QuantileRegressor().fit(pa.table(rows[["price"]]), rows["sales"])


def test_an_arrow_tensor_is_read_as_an_array():
    x = FRAME[["price"]].to_numpy()
    assert fr.QuantileRegressor().fit(pa.Tensor.from_numpy(x), 3 * x[:, 0]).coef_ == pytest.approx([3])


def test_an_index_with_other_labels_is_matched_by_position():
    """As when each row's drivers are to predict the next row's response."""
    x, y = FRAME[["price"]][:-1], FRAME["sales"][1:]
    assert fr.QuantileRegressor().fit(x, y).coef_ == pytest.approx(fr.QuantileRegressor().fit(x, y.to_numpy()).coef_)


@pytest.mark.parametrize("kind", KINDS)
def test_sparse_columns_beside_labels_give_the_fit_of_dense_ones(kind):
    indicators = pd.get_dummies(FRAME["week"] % 4, prefix="week", sparse=True, drop_first=True)
    mostly_ones = pd.arrays.SparseArray(1 + (FRAME["weight"] > 0.7), fill_value=1)
    x = pd.concat([FRAME[["shop"]], indicators, FRAME[["price", "aisle"]]], axis=1).assign(packs=mostly_ones)
    dense = pd.DataFrame({name: column if name == "aisle" else np.asarray(column) for name, column in x.items()})
    model, expected = (kind(level=0.617).fit(rows, FRAME["sales"], FRAME["weight"]) for rows in (x, dense))
    assert model.term_names_ == expected.term_names_
    with pytest.warns(UserWarning, match="did not see"):
        assert model.predict(x.assign(shop="new")) == pytest.approx(
            expected.predict(dense.assign(shop="new")), abs=1e-6
        )


def test_a_missing_value_in_a_sparse_column_is_located():
    x = pd.DataFrame({"a": [1, 2, 4, 3], "b": pd.arrays.SparseArray([0, 0, np.nan, 1], fill_value=0)})
    with pytest.raises(ValueError, match=r'Column "b" has a missing value .* row 2'):
        fr.QuantileRegressor().fit(x, [1, 2, 3, 4])


def test_sparse_columns_are_never_made_dense():
    shop, y = np.arange(9000) % 200, RNG.normal(size=9000)
    x = pd.get_dummies(shop, prefix="shop", sparse=True, drop_first=True)
    tracemalloc.start()
    try:
        predictions = fr.QuantileRegressor().fit(x, y).predict(x)
        assert tracemalloc.get_traced_memory()[1] < 8 * x.size / 3
    finally:
        tracemalloc.stop()
    assert predictions[:200] == pytest.approx(np.median(y.reshape(-1, 200), axis=0))
