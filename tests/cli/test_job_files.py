"""A job file gives what its flags give, wherever it is run from."""

import os
import tomllib
from argparse import Action
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fractile as fr
from fractile.job.job_file import read_job_file, write_job_file
from fractile.job.options import all_keys
from histories import model, shop

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FLAGS = "--demand units --price price --by store --time date --drivers promotion --cost cost"
JOB = 'sales = "sales.csv"\ndemand = "units"\nprice = "price"\nby = "store"\ntime = "date"\ncost = "cost"\n'


def written(run, command):
    run(f"{command} --out result.parquet")
    return pl.read_parquet("result.parquet")


def test_a_saved_job_gives_the_plan_of_its_flags_and_of_the_library_from_any_folder(run, monkeypatch):
    Path("jobs [old]").mkdir()
    plan = written(run, f"plan sales.csv {FLAGS} --pack-size 6 --no-pool --save-job 'jobs [old]/shop.toml'")
    history = shop().with_columns(pl.col("store").cast(pl.String))
    fitted = model(time="date", pool=False).fit(history)
    assert_frame_equal(plan, fr.plan(fitted, fr.LostSales(cost="cost"), limits=fr.Limits(pack_size=6)))
    saved = tomllib.loads(Path("jobs [old]/shop.toml").read_text())
    assert (saved["sales"], saved["pack-size"], {"out", "save-job"} & set(saved)) == ("../sales.csv", 6, set())
    job = fr.Job.load("jobs [old]/shop.toml")
    monkeypatch.chdir("jobs [old]")
    assert_frame_equal(written(run, "plan shop.toml"), plan)
    assert_frame_equal(job.plan(), plan)
    assert_frame_equal(job.backtest().rows, written(run, "backtest shop.toml"))


def sample_value(action: Action):
    if action.nargs == 0:
        return action.const
    one = {int: 3, float: 0.25}.get(action.type, 'baker\'s "best" \\ é\n\x7f # [x] = 1')
    return [one, one] if action.nargs in ("+", "*") or action.dest == "lists" else one


@pytest.mark.parametrize("name", sorted(set(all_keys()) - {"save-job", "scheduler"}))
def test_every_key_is_read_as_it_was_written(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    action = all_keys()[name].action
    values = [sample_value(action), *[[]] * (action.nargs == "*"), *[True, False] * (action.nargs == "?")]
    for value in values:
        write_job_file({action.dest: value}, "job.toml")
        assert read_job_file("job.toml") == {action.dest: value}


def test_flags_overrule_the_file_and_its_rival_keys(run):
    Path("shop.toml").write_text("\ufeff" + JOB + "keep_price = true\ngoodwill = 1\nfolds = 2\n")
    changes = "--keep-price no --emergency-cost 3 --drivers promotion"
    assert_frame_equal(written(run, f"plan shop.toml {changes}"), written(run, f"plan sales.csv {FLAGS} {changes}"))
    shop(stores=1).write_csv("other.csv")
    assert len(written(run, "plan shop.toml other.csv")) == 1


def test_other_commands_take_their_own_keys_and_leave_the_plans_files_alone(run):
    Path("shop.toml").write_text(JOB + 'out = "plan.csv"\nreport = "plan.html"\norders = "orders.csv"\n')
    run("fit shop.toml --save shop.model")
    run("backtest shop.toml --folds 1")
    assert sorted(os.listdir()) == ["sales.csv", "shop.model", "shop.toml"]
    from_model = written(run, "plan shop.toml --model shop.model")
    assert_frame_equal(from_model, written(run, "plan shop.toml"))
    assert {"plan.html", "orders.csv"} < set(os.listdir())


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("pak-size = 6", ['"pak-size"', '"pack-size"']),
        ('per = "dya"', ["per", "dya", 'Did you mean "day"']),
        ('periods = "two"', ["periods", "whole number"]),
        ("periods = 1.5", ["periods", "whole number"]),
        ('intervals = "yes"', ["intervals", "true or false"]),
        ("salvage = true", ["salvage", "cannot be true"]),
        ("salvage = [1, 2]", ["salvage", "one value"]),
        ('revenue = "units"', ['"price"', '"revenue"']),
        ("pack-size = 2\npack_size = 3", ['"pack-size"', '"pack_size"']),
        ("[costs]\nsalvage = 0", ["no sections"]),
        ("holidays = FR", ["holidays = FR", "in quotes"]),
        ('scheduler = "tcp://127.0.0.1:1"', ["as a flag"]),
        ('formula = "y ~ print(1)"', ['no key "formula"']),
        ('with = "sale.csv"', ['Did you mean "sales.csv"']),
        ('show = "stor"', ['Did you mean "store"']),
    ],
)
def test_a_mistake_is_named(run, line, words):
    Path("shop.toml").write_text(JOB + line)
    said = run("plan shop.toml", 2).err
    assert [word for word in words if word not in said] == []


def test_a_list_of_files_is_saved_with_a_warning_and_a_pattern_as_typed(run):
    for store in (1, 2):
        shop().filter(store=store).write_csv(f"store{store}.csv")
    assert "will not see newer" in run(f"plan store1.csv store2.csv {FLAGS} --save-job list.toml").err
    assert "will not see newer" not in run(f"plan 'store*.csv' {FLAGS} --save-job pattern.toml").err
    shop().filter(store=3).write_csv("store3.csv")
    assert [len(fr.Job.load(name).plan()) for name in ("list.toml", "pattern.toml")] == [2, 3]


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("plan shop.toml --save-job shop.toml", "also an input"),
        ("plan shop.toml --orders sales.csv", "also an input"),
        ("plan shop.toml --save-job shop.txt", '".toml"'),
        ("plan shop.toml '*.csv' --out plan.csv", "would be read as an input"),
        ("review sales.csv shop.toml --out sales.csv", "also an input"),
    ],
)
def test_no_output_becomes_or_replaces_an_input(run, command, words):
    Path("shop.toml").write_text(JOB)
    assert words in run(command, 2).err
    assert sorted(os.listdir()) == ["sales.csv", "shop.toml"]
