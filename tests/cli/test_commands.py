import json
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fractile as fr
from fractile.demand.model import fit_model
from histories import model, shop

MODEL = "sales.csv --demand units --price price --drivers promotion --by store"
pytestmark = pytest.mark.filterwarnings("default::UserWarning")


def test_plan_writes_the_librarys_plan_and_warns_of_carried_drivers(run):
    output = run(
        f"plan {MODEL} --cost cost --salvage 0.2 --goodwill 1 --pack-size 6 --price-points 1.99 2.49 --out p.csv"
    )
    costs, limits = (
        fr.LostSales(cost="cost", salvage=0.2, goodwill=1),
        fr.Limits(pack_size=6, price_points=[1.99, 2.49]),
    )
    assert_frame_equal(pl.read_csv("p.csv")[:, :7], fr.plan(model().fit(shop()), costs, limits=limits)[:, :7])
    assert "expected_profit" in output.out
    assert "--for" in output.err


def test_a_saved_model_gives_the_same_plan(run):
    options = f"{MODEL} --time date --lags units=1,2 --calendar trend --pool --method mqr/qr/sqr"
    assert "Rows left out: 6" in run(f"fit {options} --save m").err
    pl.DataFrame({"Store": ["2", "9"], "promotion": 1, "date": "2025-07-14", "cost": 1}).write_csv("next.csv")
    costs = "--for next.csv --cost cost --emergency-cost 3"
    assert run(f"plan --model m {costs}").out == run(f"plan {options} {costs}").out


def test_intervals_fit_the_history_once(run, monkeypatch):
    fits = []
    monkeypatch.setattr("fractile.demand.model.fit_model", lambda *given: fits.append(1) or fit_model(*given))
    run(f"plan {MODEL} --cost 1 --intervals --resamples 2 --report page.html")
    assert len(fits) == 1


def test_column_names_are_never_taken_for_patterns(run):
    names = {"units": "*", "price": "^p.*$", "store": "^s$", "week": "^.*$", "cost": "^c$", "promotion": "^d$"}
    shop().rename(names).write_csv("odd.csv")
    command = "--demand {units} --price {price} --by {store} --time {week} --cost {cost} --drivers {promotion}"
    run(f"plan odd.csv {command.format(**names)} --out odd.parquet")
    run(f"plan sales.csv {command.format(**{name: name for name in names})} --out plain.parquet")
    assert pl.read_parquet("odd.parquet").rows() == pl.read_parquet("plain.parquet").rows()


@pytest.mark.once
def test_workers_do_not_change_the_intervals(run):
    command = f"plan {MODEL} --cost 1 --intervals --resamples 6 --seed 3"
    assert "price_low" in run(command).out
    assert run(f"{command} --jobs 2").out == run(command).out


def test_keys_stay_text_and_cannot_drive_the_terminal(run):
    keys = ["007", "1E5", "\x1b[2J[bold]"]
    history = shop().with_columns(pl.col("store").replace_strict([1, 2, 3], keys))
    history.rename(str.upper).write_csv("sales.csv")
    output = run(f"plan {MODEL} --cost cost --out p.json")
    assert sorted(row["store"] for row in json.loads(Path("p.json").read_text())) == sorted(keys)
    assert "\\x1b[2J[bold]" in output.out


def test_backtest_shows_the_baselines(run):
    assert "sample quantile" in run(f"backtest {MODEL} --time week --cost cost --folds 2 --out rows.parquet").out
    assert len(pl.read_parquet("rows.parquet")) == 4 * 120


def test_backtest_says_that_sold_out_rows_favour_small_orders(run):
    shop().with_columns(empty=pl.col("week").rank("dense") % 10 == 0).write_csv("sales.csv")
    command = f"backtest {MODEL} --time week --cost cost --folds 1"
    assert "favour small orders" in run(f"{command} --sold-out empty").err
    assert "favour small orders" not in run(command).err


@pytest.mark.parametrize(
    ("method", "kind"),
    [("sqr", fr.SuperquantileRegressor), ("qr", fr.QuantileRegressor), ("glr", fr.LocationScaleRegressor)],
)
def test_regress_prints_the_estimators_summary(run, method, kind):
    result = json.loads(
        run(f"regress sales.csv --response units --drivers price promotion --level 0.8 --method {method} --json").out
    )
    expected = kind(level=0.8).fit(shop().select("price", "promotion"), shop()["units"]).summary()
    assert_frame_equal(pl.DataFrame(result["coefficients"]), expected)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"plan {MODEL} --cost cots", 'Did you mean "cost"'),
        (f"plan {MODEL} --cost 1 --salvage 2", "must be below"),
        (f"plan {MODEL} --cost 1 --out ./sales.csv", "also an input"),
        (f"plan {MODEL} --cost 1 --out p.csv --report p.csv", "also the file for --out"),
        (f"plan {MODEL} --cost 1 --out p.doc", "format"),
        (f"plan {MODEL} --cost 1 --out nowhere/p.csv", "does not exist"),
        (f"plan {MODEL} --cost 1 --goodwill 1 --emergency-cost 2", "not allowed with"),
        (f"plan {MODEL} --cost 1 --lags units", "units=1"),
        (f"plan {MODEL} --cost 1 --resamples 9", "needs --intervals"),
        (f"plan {MODEL}", "--cost"),
        ("plan missing.csv --demand a --price b --cost 1", "No such file"),
        ("plan sales.csv --cost 1", "--demand"),
        ("plan --model sales.csv --cost 1", "not a saved"),
        ("regress sales.csv --response units --drivers price --level 90", "write 0.9"),
        (
            "regress sales.csv --response units --drivers price --method qr --tail lower",
            "does not take --tail",
        ),
    ],
)
def test_a_mistake_is_a_short_message_and_status_2(run, command, message):
    output = run(command, status=2)
    assert message in output.err
    assert len(output.err.splitlines()) <= 2
    assert not output.out


@pytest.mark.parametrize("command", ["plan", "fit", "backtest", "regress"])
def test_help_has_an_example_and_loads_nothing_heavy(command):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "fractile", command, "--help"],
        capture_output=True,
        text=True,
    )
    assert f"example:\n  fractile {command} " in done.stdout
    assert not {"numpy", "polars", "rich"}.intersection(done.stderr.split())


@pytest.mark.parametrize(
    ("cell", "points"), [("149 199 249", {149, 199, 249}), ("2,49", {2.49}), ("1,99 2,49", {1.99, 2.49})]
)
def test_a_cell_of_price_points_is_not_one_number(run, cell, points):
    shop().with_columns(points=pl.lit(cell)).write_csv("sales.csv")
    run(f"plan {MODEL} --cost 1 --price-points points --out p.parquet")
    assert set(pl.read_parquet("p.parquet")["price"]) <= points


def test_a_plan_with_no_column_to_name_its_row_still_gives_its_note(run):
    shop(stores=1).with_columns(price=2.0).write_csv("one.csv")
    assert "The plan: Test " in run("plan one.csv --demand units --price price --cost 1 --report page.html").err
