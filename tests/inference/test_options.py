"""What the options of `summary` and `covariance` mean, and how they may be given."""

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import fractile as fr
from samples import clustered, in_time

pytestmark = pytest.mark.filterwarnings("error")
KINDS = [fr.QuantileRegressor, fr.SuperquantileRegressor, fr.ShortfallRegressor]
X, Y, _, OPTIONS = clustered(0, clusters=40, rows=803)
CLUSTER = OPTIONS["cluster"]
COUNTS = np.random.default_rng(0).integers(0, 4, len(Y))
RELATED = [{}, OPTIONS, {"hac_lags": 3}]
related = pytest.mark.parametrize("options", RELATED, ids=lambda options: "".join(options))


@pytest.mark.parametrize("kind", [*KINDS, fr.LocationScaleRegressor, fr.MixedQuantileRegressor])
@related
@pytest.mark.sweep
def test_sampling_weights_give_the_same_errors_at_any_scale(kind, options):
    whole, scaled = (
        kind(level=0.73).fit(X, Y, factor * COUNTS).covariance(resamples=5, **options, **told)
        for factor, told in [(100, {"weight_kind": "sampling"}), (1.1e-7, {})]
    )
    assert whole == pytest.approx(scaled, rel=1e-4)


@pytest.mark.parametrize("kind", [*KINDS, fr.LocationScaleRegressor])
@pytest.mark.parametrize("is_clustered", [False, True])
def test_frequency_weights_give_the_errors_of_repeated_rows(kind, is_clustered):
    rows, model = np.repeat(np.arange(len(Y)), COUNTS), kind(level=[0.41, 0.73])
    repeated = model.fit(X[rows], Y[rows]).summary(cluster=CLUSTER[rows] if is_clustered else None)
    for told in ({}, {"weight_kind": "frequency"}):
        weighted = model.fit(X, Y, COUNTS).summary(cluster=CLUSTER if is_clustered else None, **told)
        assert weighted.drop("term").to_numpy() == pytest.approx(repeated.drop("term").to_numpy(), 1e-4, nan_ok=True)


@pytest.mark.parametrize("weights", [COUNTS * 2, COUNTS**3], ids=["no ones", "large"])
def test_whole_weights_that_may_be_a_surveys_get_a_warning_and_stay_counts(weights):
    model = fr.ShortfallRegressor().fit(X, Y, weights)
    with pytest.warns(UserWarning, match='weight_kind="sampling"') as told:
        assert_frame_equal(model.summary(), model.summary(weight_kind="frequency"))
    assert [warning.filename for warning in told] == [__file__]


@pytest.mark.parametrize("kind", [*KINDS, fr.MixedQuantileRegressor])
@related
@pytest.mark.sweep
def test_the_table_agrees_with_the_covariance_and_its_p_values_with_its_intervals(kind, options):
    model, options = kind(level=[0.8, 0.5]).fit(X, Y), options | {"resamples": 10}
    table, covariance = model.summary(**options), model.covariance(**options)
    assert table.columns[-2:] == ["p_same_slope", "p_value"]
    assert np.sqrt(np.einsum("kjj->kj", covariance)).ravel() == pytest.approx(table["std_error"].to_numpy())
    assert np.linalg.eigvalsh(covariance).min() > 0
    edge = model.summary(confidence=1 - table["p_value"][2], **options)
    assert min(abs(edge["low"][2]), abs(edge["high"][2])) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@related
@pytest.mark.sweep
def test_covariances_follow_the_columns_through_any_mixing_offset_and_scale(kind, options):
    mixing = np.array([[1, 300, 1e-68], [0, 1, 1e-69], [0, 0, 1e-70]])
    plain = kind(level=0.73).fit(X, Y).covariance(**options)
    mixed = kind(level=0.73).fit(np.asfortranarray(mixing[0, 1:] + X @ mixing[1:, 1:]), Y).covariance(**options)
    back = np.array([[1, -300, 2900], [0, 1, -10], [0, 0, 1e70]])
    # Only the last term is the same comparison in both, so only its correction is the same.
    assert mixed[2, 2] == pytest.approx(plain[2, 2] * 1e140, rel=1e-3)
    assert mixed == pytest.approx(back @ plain @ back.T, rel=0.05)


@pytest.mark.parametrize("kind", KINDS)
@related
@pytest.mark.sweep
def test_labels_get_the_covariance_of_their_indicators_however_it_is_cut_up(kind, options, monkeypatch):
    label = np.arange(len(Y)) // 3 % 6
    dense = kind(level=0.61).fit(np.column_stack([X, np.eye(6)[label, 1:]]), Y).covariance(**options)
    monkeypatch.setattr("fractile.inference.pooling._MOST_SPARSE_BLOCK", 2)
    monkeypatch.setattr("fractile.inference.covariance._MAX_CELLS_IN_MEMORY", 1)
    coded = kind(level=0.61, categorical=[2]).fit(np.column_stack([X, label]), Y).covariance(**options)
    scale = np.sqrt(np.outer(dense.diagonal(), dense.diagonal()))
    # Labels that are codes do not share in the correction for clusters.
    assert coded / scale == pytest.approx(dense / scale, abs=0.2 if "cluster" in options else 1e-4)


@pytest.mark.parametrize("kind", KINDS)
@related
@pytest.mark.sweep
def test_the_error_of_a_prediction_does_not_depend_on_the_columns_offsets(kind, options):
    row, centred = np.array([1, 2020, 100]), kind(level=0.8).fit(X, Y).covariance(**options)
    shifted = kind(level=0.8).fit(X + row[1:], Y).covariance(**options)
    assert np.sqrt(row @ shifted @ row) == pytest.approx(np.sqrt(centred[0, 0]), rel=0.1)


@pytest.mark.parametrize("kind", KINDS)
def test_large_counts_of_rows_are_not_taken_for_a_tied_response(kind):
    model = kind().fit(X, Y, np.full(len(Y), 200))
    once = model.covariance(weight_kind="sampling").diagonal()
    assert np.sqrt(200 * model.covariance(weight_kind="frequency").diagonal()) == pytest.approx(np.sqrt(once), rel=0.4)


def test_the_slope_test_keeps_its_size_among_clusters():
    def p_value(drawn):
        return drawn.fit(fr.QuantileRegressor(level=[0.25, 0.5, 0.75])).summary(**drawn.options)["p_same_slope"][1]

    p_values = np.array([p_value(clustered(seed, rows=1000)) for seed in range(100)])
    assert stats.binomtest(np.sum(p_values < 0.1), 100, 0.1, "greater").pvalue > 0.05
    # Among clusters the test is cautious, but it must still find slopes that differ.
    drawn = clustered(0, rows=1000)
    assert p_value(drawn._replace(y=drawn.y * np.exp(drawn.x[:, 0] / 2))) < 0.01


def test_automatic_lags_follow_the_persistence():
    for autocorrelation in (0, 0.8):
        model = in_time(0, 8000, autocorrelation).fit(fr.ShortfallRegressor(level=0))
        theory = np.sqrt((1 + autocorrelation**2) / (1 - autocorrelation**2) / 8000)
        assert model.summary(hac_lags="auto")["std_error"][1] == pytest.approx(theory, rel=0.12)
    assert_frame_equal(model.summary(hac_lags=0), model.summary())


@pytest.mark.parametrize(
    "spelt",
    [
        CLUSTER.tolist(),
        (CLUSTER * 6 - 120).astype(np.int8),
        CLUSTER * 10**15,
        CLUSTER / 7,
        CLUSTER.astype("M8[D]"),
        CLUSTER.astype(str),
        CLUSTER[:, None],
        [(k // 5, k % 5) for k in CLUSTER],
        pd.Series(CLUSTER, index=np.arange(len(Y))[::-1]).astype(str),
        pd.Series(CLUSTER, dtype="Int64"),
        pd.Categorical(CLUSTER, categories=range(-3, 60)),
        pl.Series(CLUSTER).cast(pl.String),
        pl.DataFrame({"store": CLUSTER}),
    ],
)
def test_any_spelling_of_the_clusters_gives_the_same_table(spelt):
    model = fr.ShortfallRegressor().fit(X, Y)
    assert_frame_equal(model.summary(cluster=spelt), model.summary(cluster=CLUSTER))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": CLUSTER[1:]}, "802 labels, but the fit had 803 rows"),
        ({"cluster": "store"}, "a label for each row"),
        ({"cluster": dict(enumerate(CLUSTER))}, "a label for each row"),
        ({"cluster": X}, "one column"),
        ({"cluster": np.zeros(len(Y))}, "only one label"),
        ({"cluster": ["a", np.nan, *["b"] * 801]}, "missing label in row 1 "),
        ({"cluster": pl.Series([1, 2, None, *[3] * 800])}, "missing label in row 2 "),
        ({"cluster": CLUSTER, "hac_lags": 2}, "cluster or hac_lags, not both"),
        ({"hac_lags": -1}, "hac_lags must be a whole number"),
        ({"hac_lags": True}, "hac_lags must be a whole number"),
        ({"hac_lags": "all"}, 'hac_lags must be "auto"'),
        ({"hac_lags": 803}, "only 803 rows"),
        ({"weight_kind": "survey"}, "weight_kind must be one of"),
        ({"weight_kind": "frequency"}, "needs whole numbers, but a weight is"),
    ],
)
def test_a_mistaken_option_is_named(options, message):
    model = fr.ShortfallRegressor().fit(X, Y, COUNTS + 0.5)
    for method in (model.summary, model.covariance):
        with pytest.raises(ValueError, match=message):
            method(**options)


def test_rows_on_dask_refuse_clusters_and_lags_by_name():
    model = fr.QuantileRegressor().fit(da.from_array(X, chunks=400), Y)
    for options in RELATED[1:]:
        with pytest.raises(ValueError, match=f"{next(iter(options))} needs the rows in memory"):
            model.summary(**options)


@pytest.mark.parametrize("changed", [0, 1, 2], ids=["x", "y", "weights"])
def test_a_change_of_one_cell_since_the_fit_is_noticed(changed):
    arrays = np.tile(X, (50, 1)), np.tile(Y, 50), np.full(50 * len(Y), 0.5)
    model = fr.QuantileRegressor().fit(*arrays)
    arrays[changed].flat[12_345] *= 2
    with pytest.raises(ValueError, match="were changed"):
        model.covariance()
