"""Estimators that a released commit pickled, beside the results that it gave with them. Never rewrite these files."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.base import clone

import fractile as fr

PICKLES = sorted((Path(__file__).parents[1] / "saved").glob("pickles-*/*.pickle"))
FORMS = {
    "polars": lambda frame: frame,
    "pandas": lambda frame: pd.DataFrame(frame.to_dict(as_series=False)),
    "array": lambda frame: frame.to_numpy(),
    "sparse": lambda frame: sparse.csr_array(frame.to_numpy()),
}


def each_of(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda path: f"{path.parent.name}-{path.stem}")


released = each_of(PICKLES)
# The oldest release recorded its predictions alone.
fully_recorded = each_of([path for path in PICKLES if path.parent.name != "pickles-f2da3ff"])


def load(path, repeats=1):
    """The estimator, some new rows in the form that it was fitted to, and the release's results for them."""
    recorded = json.loads((path.parent / "expected.json").read_text())
    expected = recorded["models"][path.stem] | {"response": recorded.get("response")}
    rows = pl.concat([pl.DataFrame(recorded["rows"])] * repeats).with_columns(pl.col("^day$").str.to_date())
    rows = FORMS[expected.get("form", "polars")](rows.select(expected.get("columns", rows.columns)))
    return pickle.loads(path.read_bytes()), rows, expected


def test_every_estimator_has_a_released_pickle():
    kinds = {type(load(path)[0]).__name__ for path in PICKLES}
    assert kinds == {name for name in fr.__all__ if name.endswith("Regressor")}


@released
def test_a_released_pickle_predicts_as_it_did(path):
    model, rows, expected = load(path)
    assert model.predict(rows) == pytest.approx(np.array(expected["predictions"]), rel=1e-12)
    assert " ".join(repr(model).split()) == expected["repr"]


@fully_recorded
def test_a_released_pickle_keeps_its_score_and_attributes(path):
    model, rows, expected = load(path)
    assert model.score(rows, expected["response"]) == pytest.approx(expected["score"], rel=1e-9)
    assert {name: np.asarray(getattr(model, name)).tolist() for name in expected["attributes"]} == expected[
        "attributes"
    ]
    for method in {"predict_mean", "predict_quantile"} & set(expected):
        assert getattr(model, method)(rows) == pytest.approx(np.array(expected[method]), rel=1e-12)
    with pytest.raises(ValueError, match="not pickled"):
        model.summary()


@released
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_released_pickle_can_be_cloned_and_fitted_again(path):
    model, x, expected = load(path, repeats=10)
    assert clone(model).get_params() == type(model)().get_params() | expected["parameters"]
    y = np.random.default_rng(0).gamma(5, size=x.shape[0])
    assert np.array_equal(model.fit(x, y).coef_, type(model)(**expected["parameters"]).fit(x, y).coef_)


def test_a_parameter_that_a_pickle_lacks_takes_its_default():
    for path in PICKLES:
        model = load(path)[0]
        del model.max_iter
        assert clone(pickle.loads(pickle.dumps(model))).max_iter == type(model)().max_iter
