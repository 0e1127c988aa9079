"""A saved model forecasts and updates by its own constants, whatever a later release has tuned."""

import pickle
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fractile as fr
from fractile.demand.fit.moving.constants import Constants
from histories import drifting
from plan_cases import UPCOMING

SAVED = Path(__file__).parents[2] / "saved"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def tune(monkeypatch):
    """Change every default that is a single number."""

    def change():
        tuned = [value if isinstance(value, tuple) else value * 2 for value in Constants()]
        monkeypatch.setattr(Constants.__new__, "__defaults__", tuple(tuned))

    return change


@pytest.mark.parametrize("options", [{}, {"method": "glr", "baseline": "moving"}], ids=str)
def test_tuning_changes_new_fits_and_no_saved_one(tmp_path, tune, options):
    history = drifting(60, 4).with_columns(pl.col("units") * pl.when(pl.col("week") % 17 == 0).then(9).otherwise(1))
    past, upcoming = history.filter(pl.col("week") < 45), history.filter(week=59).with_columns(week=61)
    model = fr.DemandModel(demand="units", price="price", by="store", time="week", **options)
    model.fit(past).save(tmp_path / "model")
    before = model.update(history).predict(upcoming)
    tune()
    assert_frame_equal(fr.DemandModel.load(tmp_path / "model").update(history).predict(upcoming), before)
    assert not model.fit(past).update(history).predict(upcoming).equals(before)


def test_a_model_from_before_constants_were_saved_keeps_those_of_its_release(tune):
    path = SAVED / "models-b5601dd" / "moving.model"
    before = fr.DemandModel.load(path).predict(UPCOMING)
    tune()
    assert_frame_equal(fr.DemandModel.load(path).predict(UPCOMING), before)


def test_costs_and_limits_open_from_the_modules_that_old_pickles_name():
    for module, value in {"costs": fr.LostSales(cost=2), "limits": fr.Limits(max_order=5)}.items():
        old = pickle.dumps(value, protocol=0).replace(f"problem.{module}".encode(), module.encode())
        assert b"problem" not in old
        assert pickle.loads(old) == value
