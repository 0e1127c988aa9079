import json
import zipfile
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fractile as fr
from histories import model, shop

SAVED = Path(__file__).parents[1] / "saved"
COSTS = fr.LostSales(cost="cost", goodwill=0.5)
pytestmark = pytest.mark.filterwarnings("ignore:Rows left out")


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
