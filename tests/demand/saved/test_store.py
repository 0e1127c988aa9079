import copy
import io
import json
import pickle
import pickletools
import zipfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fractile as fr
from histories import model, shop
from plan_cases import MODELS, assert_as_recorded, history, model_results

SAVED = Path(__file__).parents[2] / "saved"
COSTS = fr.LostSales(cost="cost", goodwill=0.5)
RELEASED = SAVED / "models-f2da3ff"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("method", ["auto", "glr", "mqr", "sqr", "shortfall", fr.Mix(mean="mqr", quantile="glr")])
def test_a_loaded_model_gives_the_identical_plan(tmp_path, method):
    options = {"time": "date", "lags": {"units": [1]}, "calendar": "trend", "pool": True, "l2": 0.01}
    fitted = model(method=method, drivers=["promotion", "price * promotion"], **options).fit(shop(weeks=40))
    fitted.save(tmp_path / "m")
    loaded = fr.DemandModel.load(tmp_path / "m")
    assert_frame_equal(fr.plan(loaded, COSTS), fr.plan(fitted, COSTS), check_exact=True)
    assert_frame_equal(loaded.summary(), fitted.summary(), check_exact=True)
    assert repr(loaded) == repr(fitted)


@pytest.mark.parametrize("name", ["auto", "glr", "mqr", "sqr", "shortfall", "mix", "every-option"])
def test_files_of_format_1_still_give_the_plans_they_gave_when_saved(name):
    """These files are never to be rewritten: a new format adds its own."""
    plan = fr.plan(fr.DemandModel.load(SAVED / "format-1" / f"{name}.model"), COSTS)
    then = pl.read_csv(SAVED / "format-1" / "plans.csv").filter(model=name).drop("model")
    assert_frame_equal(plan.select(then.columns), then, rel_tol=1e-4)


@pytest.mark.parametrize("file", sorted({*RELEASED.glob("*.model"), *RELEASED.glob("*.pickle")}), ids=lambda f: f.name)
def test_what_the_release_saved_or_pickled_gives_the_results_it_gave(file):
    loaded = fr.DemandModel.load(file) if file.suffix == ".model" else pickle.loads(file.read_bytes())
    name = "mix" if file.stem == "unfitted" else file.stem
    assert repr(loaded) == repr(model(**MODELS[name.replace("-", " ")]))
    fitted = loaded.fit(history()) if file.stem == "unfitted" else loaded
    assert_as_recorded(model_results(fitted), json.loads((RELEASED / "results.json").read_text())[name])


def test_a_file_is_written_with_the_members_that_the_release_wrote(tmp_path):
    fr.DemandModel.load(RELEASED / "lags.model").save(tmp_path / "m")
    with zipfile.ZipFile(RELEASED / "lags.model") as old, zipfile.ZipFile(tmp_path / "m") as new:
        assert json.loads(new.read("model.json")) == json.loads(old.read("model.json"))
        for name in old.namelist():
            if name.endswith(".npy"):
                np.testing.assert_array_equal(np.load(new.open(name)), np.load(old.open(name)), strict=True)


@pytest.mark.parametrize("duplicate", [lambda one: pickle.loads(pickle.dumps(one)), copy.copy, copy.deepcopy])
def test_a_pickle_holds_the_saved_form_and_names_no_other_class(duplicate):
    asked = model(**MODELS["mix"])
    assert repr(duplicate(asked)) == repr(asked)
    asked.fit(history()).owner = "north"
    assert_frame_equal(fr.plan(duplicate(asked), COSTS), fr.plan(asked, COSTS), check_exact=True)
    assert duplicate(asked).owner == "north"
    texts = [text for _, text, _ in pickletools.genops(pickle.dumps(asked)) if isinstance(text, str)]
    assert texts == ["fractile.demand.model", "DemandModel", "owner", "north", "_saved"]


def as_nan(member):
    np.save(content := io.BytesIO(), np.load(io.BytesIO(member)) * np.nan)
    return content.getvalue()


def rewritten(target, change):
    with zipfile.ZipFile(SAVED / "format-1" / "sqr.model") as old, zipfile.ZipFile(target, "w") as new:
        members = {name: old.read(name) for name in old.namelist()}
        header = json.loads(members["model.json"])
        change(header, members)
        for name, content in (members | {"model.json": json.dumps(header)}).items():
            new.writestr(name, content)
    return target


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, _: header.update(version=2), "newer release"),
        (lambda _, members: members.update({"tails/paths.npy": as_nan(members["tails/paths.npy"])}), "damaged"),
        (lambda _, members: members.pop("shapes/mean.npy"), "damaged"),
        (lambda _, members: members.update({"shapes/mean.npy": members["shapes/units.npy"]}), "damaged"),
        (
            lambda header, _: header["terms"][1].update(text="(select 1 from read_csv('x'))", is_sql=True),
            "damaged",
        ),
    ],
)
def test_a_newer_or_altered_file_gets_a_message(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        fr.DemandModel.load(rewritten(tmp_path / "m", change))


def test_a_truncated_file_gets_a_message(tmp_path):
    (tmp_path / "m").write_bytes((SAVED / "format-1" / "sqr.model").read_bytes()[:3000])
    with pytest.raises(ValueError, match="damaged"):
        fr.DemandModel.load(tmp_path / "m")
