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
from plan_cases import MODELS, assert_as_released, history, model_results

SAVED = Path(__file__).parents[2] / "saved"
COSTS = fr.LostSales(cost="cost", goodwill=0.5)
FRACTIONS = fr.Limits(whole_units=False)
RELEASED, FORMAT_2 = SAVED / "models-f2da3ff", SAVED / "format-2"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("method", ["auto", "glr", "mqr", "sqr", "shortfall", fr.Mix(mean="mqr", quantile="glr")])
@pytest.mark.parametrize("baseline", ["fixed", "moving"])
@pytest.mark.sweep
def test_a_loaded_model_gives_the_identical_plan(tmp_path, method, baseline):
    options = {"time": "date", "lags": {"units": [1]}, "calendar": "trend", "pool": True, "l2": 0.01}
    fitted = model(method=method, baseline=baseline, drivers=["promotion", "price * promotion"], **options).fit(
        shop(weeks=40)
    )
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
    assert_as_released({"next": plan}, {"next": then.to_dicts()})


@pytest.mark.parametrize("file", sorted({*RELEASED.glob("*.model"), *RELEASED.glob("*.pickle")}), ids=lambda f: f.name)
def test_what_the_release_saved_or_pickled_gives_the_results_it_gave(file):
    loaded = fr.DemandModel.load(file) if file.suffix == ".model" else pickle.loads(file.read_bytes())
    name = "mix" if file.stem == "unfitted" else file.stem
    assert repr(loaded) == repr(model(**{"baseline": "fixed", "pool": False} | MODELS[name.replace("-", " ")]))
    if file.stem == "unfitted":
        # A new fit orders whole units unless it is told otherwise, and knows a flag that the release did not.
        results = model_results(loaded.fit(history()), FRACTIONS)
        known = pl.col("flags").str.replace("price_varied_little ?", "").str.strip_chars()
        results |= {name: results[name].with_columns(known) for name in ("next", "upcoming")}
    else:
        results = model_results(loaded)
    assert_as_released(results, json.loads((RELEASED / "results.json").read_text())[name])


@pytest.mark.parametrize("file", sorted(RELEASED.glob("*.model")), ids=lambda file: file.name)
@pytest.mark.sweep
def test_a_model_of_format_1_that_is_saved_again_keeps_its_results(tmp_path, file):
    old = fr.DemandModel.load(file)
    old.save(tmp_path / "m")
    for name, frame in model_results(fr.DemandModel.load(tmp_path / "m")).items():
        assert_frame_equal(frame, model_results(old)[name], check_exact=True)


@pytest.mark.parametrize("file", sorted(FORMAT_2.glob("*.model")), ids=lambda file: file.name)
def test_files_of_format_2_still_give_the_results_they_gave_when_saved(file):
    """Nor are these ever to be rewritten. They hold the meaning of each signal and constant that a forecast uses."""
    recorded = json.loads((FORMAT_2 / "results.json").read_text())[file.stem]
    assert_as_released(model_results(fr.DemandModel.load(file)), recorded)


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


def rewritten(target, change, source=SAVED / "format-1" / "sqr.model"):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        members = {name: old.read(name) for name in old.namelist()}
        header = json.loads(members["model.json"])
        change(header, members)
        for name, content in (members | {"model.json": json.dumps(header)}).items():
            new.writestr(name, content)
    return target


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, _: header.update(version=3), "newer release"),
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


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, _: header.update(curves=["logistic"] * 3), 'curve "logistic", from a newer release'),
        (lambda _, members: members.update({"track/demand.npy": as_nan(members["track/demand.npy"])}), "damaged"),
        (lambda _, members: members.update({"track/offsets.npy": members["groups/pool.npy"]}), "damaged"),
        (lambda _, members: members.pop("blend/mean.npy"), "damaged"),
    ],
)
def test_an_altered_file_of_format_2_gets_a_message(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        fr.DemandModel.load(rewritten(tmp_path / "m", change, FORMAT_2 / "moving.model"))


def test_a_truncated_file_gets_a_message(tmp_path):
    (tmp_path / "m").write_bytes((SAVED / "format-1" / "sqr.model").read_bytes()[:3000])
    with pytest.raises(ValueError, match="damaged"):
        fr.DemandModel.load(tmp_path / "m")
