"""Estimators that a released commit pickled, beside what it predicted with them. Never rewrite these files."""

import json
import pickle
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from sklearn.base import clone

import fractile as fr

PICKLES = sorted((Path(__file__).parents[1] / "saved").glob("pickles-*/*.pickle"))
released = pytest.mark.parametrize("path", PICKLES, ids=lambda path: f"{path.parent.name}-{path.stem}")


def load(path):
    expected = json.loads((path.parent / "expected.json").read_text())
    return pickle.loads(path.read_bytes()), pl.DataFrame(expected["rows"]), expected["models"][path.stem]


def test_every_estimator_has_a_released_pickle():
    kinds = {type(load(path)[0]).__name__ for path in PICKLES}
    assert kinds == {name for name in fr.__all__ if name.endswith("Regressor")}


@released
def test_a_released_pickle_predicts_as_it_did(path):
    model, rows, expected = load(path)
    assert model.predict(rows) == pytest.approx(np.array(expected["predictions"]), rel=1e-12)
    assert " ".join(repr(model).split()) == expected["repr"]


@released
def test_a_released_pickle_can_be_cloned_and_fitted_again(path):
    model, rows, expected = load(path)
    assert clone(model).get_params() == type(model)().get_params() | expected["parameters"]
    rng = np.random.default_rng(0)
    x, y = pl.DataFrame(rng.random((200, 3)), rows.columns, orient="row"), rng.normal(size=200)
    assert np.array_equal(model.fit(x, y).coef_, type(model)(**expected["parameters"]).fit(x, y).coef_)


@released
def test_a_parameter_that_a_pickle_lacks_takes_its_default(path):
    model = load(path)[0]
    del model.max_iter
    assert clone(pickle.loads(pickle.dumps(model))).max_iter == type(model)().max_iter
