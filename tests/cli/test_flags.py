"""Each flag of each command gives what the library gives for that option, and not what it gives without it."""

import json
import re
import warnings
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import cache
from itertools import product
from pathlib import Path

import dask
import numpy as np
import openpyxl
import polars as pl
import pytest
from distributed import LocalCluster
from polars.testing import assert_frame_equal

import fractile as fr
from fractile.cli.parser import build_parser
from histories import shop

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NAMED = {"demand": "units", "price": "price", "by": ["store"]}
REQUIRED = {
    "plan": "--demand units --price price --by store --cost cost",
    "fit": "--demand units --price price --by store",
    "backtest": "--demand units --price price --by store --cost cost --folds 2",
    "regress": "--response units --drivers price promotion",
}

# The flags, and the same in Python. The last option is the one on trial, and it needs those before it.
MODEL = {
    "--drivers promotion 'price * promotion'": {"drivers": ["promotion", "price * promotion"]},
    "--spread": {"spread": []},
    "--spread promotion": {"spread": ["promotion"]},
    "--categorical shelf": {"categorical": ["shelf"]},
    "--pool": {"pool": True},
    "--pool region": {"pool": ["region"]},
    "--no-pool": {"pool": False},
    "--time date": {"time": "date"},
    "--time date --lags units=1,2 price=1": {"time": "date", "lags": {"units": [1, 2], "price": 1}},
    "--time date --calendar trend": {"time": "date", "calendar": ["trend"]},
    "--time week --calendar": {"time": "week", "calendar": []},
    "--time date --baseline fixed": {"time": "date", "baseline": "fixed"},
    "--time date --method glr --baseline moving": {"time": "date", "method": "glr", "baseline": "moving"},
    "--time week --compete-within": {"time": "week", "compete_within": True},
    "--time week --compete-within region": {"time": "week", "compete_within": ["region"]},
    "--instruments shelf": {"instruments": ["shelf"]},
    "--form exponential": {"form": "exponential"},
    "--sold-out sold_out": {"sold_out": "sold_out"},
    "--method sqr": {"method": "sqr"},
    "--method sqr/qr/shortfall": {"method": fr.Mix(mean="sqr", quantile="qr", superquantile="shortfall")},
    "--form additive": {"form": "additive"},
    "--drivers promotion --l1 0.1": {"drivers": ["promotion"], "l1": 0.1},
    "--drivers shelf --l2 cv": {"drivers": ["shelf"], "l2": "cv"},
    "--drivers promotion --max-features 1": {"drivers": ["promotion"], "max_features": 1},
}
EVENTS = pl.DataFrame({"date": ["2024-03-04", "2024-09-02", "2025-02-24"], "event": "fair"})
DATES = {"--holidays de-sh": {"holidays": "DE-SH"}, "--events events.csv": {"events": EVENTS}}
COSTS = {
    "--salvage 0.5": fr.LostSales(cost="cost", salvage=0.5),
    "--goodwill promotion": fr.LostSales(cost="cost", goodwill="promotion"),
    "--emergency-cost 3": fr.EmergencyOrder(cost="cost", emergency_cost=3),
}
LIMITS = {
    "--min-price 3.5": {"min_price": 3.5},
    "--max-price 1.75": {"max_price": 1.75},
    "--price-points 1.99 2.49": {"price_points": [1.99, 2.49]},
    "--price-points ladder": {"price_points": "ladder"},
    "--keep-price": {"keep_price": True},
    "--keep-price region": {"keep_price": "region"},
    "--max-change 0.01": {"max_change": 0.01},
    "--min-margin 0.65": {"min_margin": 0.65},
    "--price-step 0.25": {"price_step": 0.25},
    "--price-ending 0.99": {"price_ending": 0.99},
    "--same-price region": {"same_price": ["region"]},
    "--min-confidence 1": {"min_confidence": 1},
    "--max-average-rise -0.2": {"max_average_rise": -0.2},
    "--pack-size 12": {"pack_size": 12},
    "--min-order 400": {"min_order": 400},
    "--max-order 5": {"max_order": 5},
    "--on-hand store": {"on_hand": "store"},
    "--no-whole-units": {"whole_units": False},
    "--whole-units region": {"whole_units": "region"},
    "--min-service 0.95": {"min_service": 0.95},
    "--budget 50 --limit-by region": {"budget": 50, "limit_by": ["region"]},
    "--capacity 90 --size cost": {"capacity": 90, "size": "cost"},
    "--moq 90": {"moq": 90},
    "--min-order-value 500 --supplier region": {"min_order_value": 500, "supplier": ["region"]},
}
LOTS = pl.DataFrame({"store": ["1", "2"], "week": 61, "quantity": [150, 40]})
SUPPLY = {
    "--lead-time 'region + 1'": {"lead_time": "region + 1"},
    "--shelf-life 2": {"shelf_life": 2},
    "--order-every 3": {"order_every": 3},
    "--season-end 61": {"season_end": 61},
    "--lead-time 2 --on-order lots.csv": {"lead_time": 2, "on_order": LOTS},
    "--lead-time 2 --expiring lots.csv": {"lead_time": 2, "expiring": LOTS},
    "--shelf-life 2 --sells-first newest": {"shelf_life": 2, "sells_first": "newest"},
}
INTERVALS = {
    "--intervals --resamples 5": {"resamples": 5},
    "--intervals --resamples 5 --confidence 0.5": {"resamples": 5, "confidence": 0.5},
    "--intervals --resamples 5 --block 4": {"resamples": 5, "block": 4},
    "--intervals --resamples 5 --seed 3": {"resamples": 5, "seed": 3},
}
REGRESSIONS = {
    "--level 0.5 0.8": fr.SuperquantileRegressor(level=[0.5, 0.8]),
    "--method qr": fr.QuantileRegressor(),
    "--method qr --no-intercept": fr.QuantileRegressor(fit_intercept=False),
    "--method mqr": fr.MixedQuantileRegressor(),
    "--method shortfall": fr.ShortfallRegressor(),
    "--method glr": fr.LocationScaleRegressor(),
    "--tail lower": fr.SuperquantileRegressor(tail="lower"),
    "--l1 0.2": fr.SuperquantileRegressor(l1=0.2),
    "--l1 cv": fr.SuperquantileRegressor(l1="cv"),
    "--l2 0.2": fr.SuperquantileRegressor(l2=0.2),
    "--max-features 1": fr.SuperquantileRegressor(max_features=1),
    "--positive": fr.SuperquantileRegressor(positive=True),
    "--positive price": fr.SuperquantileRegressor(positive=["price"]),
}


@cache
def history():
    """Shuffled, so that `time` matters. The last store's few rows leave its curve to the others' vote."""
    rows = shop(weeks=60, stores=4, seed=3).filter((pl.col("store") < 4) | (pl.col("week") < 22))
    rows = rows.with_columns(region=pl.col("store") % 2, shelf=pl.col("week") % 3, ladder=pl.lit("1.99 2.99"))
    rows = rows.with_columns(sold_out=(pl.col("week") % 9 == 0).cast(pl.Int64), store=pl.col("store").cast(pl.String))
    noise = np.random.default_rng(2).normal(0, 6, len(rows)).round()
    units = pl.when(pl.col("store") == "4").then((150 - 20 * pl.col("price")).round() + noise).otherwise("units")
    return rows.with_columns(units=units.clip(0, 999))[np.random.default_rng(0).permutation(len(rows))]


def library(command, costs=None, limits=None, **options):
    return _library(command, costs, limits, **options) if costs or limits or options else _by_default(command)


@cache
def _by_default(command):
    return _library(command, None, None)


def _library(command, costs, limits, **options):
    model, costs = fr.DemandModel(**NAMED | options), costs or fr.LostSales(cost="cost")
    if command == "backtest":
        return fr.backtest(model, history(), costs, folds=2).rows
    model.fit(history())
    return model.summary() if command == "fit" else fr.plan(model, costs, limits=limits)


def without_last(options):
    return dict(list(options.items())[:-1])


def assert_gives(table, expected, without):
    assert_frame_equal(table, expected)
    assert not table.equals(without)


@pytest.fixture
def table(run):
    """The table that a command writes, given these flags beside those that it requires."""
    history().write_csv("sales.csv")

    def table(command, flags, file="sales.csv"):
        run(f"{command} {file} {REQUIRED[command]} {flags} --out out.parquet")
        return pl.read_parquet("out.parquet")

    return table


# The commands read these flags by one function, and a backtest fits three times, so it tries only some.
@pytest.mark.parametrize(
    ("command", "flags"), [*product(["plan", "fit"], MODEL), *product(["backtest"], list(MODEL)[::4])]
)
@pytest.mark.sweep
def test_model_flags(table, command, flags):
    options = MODEL[flags]
    assert_gives(table(command, flags), library(command, **options), library(command, **without_last(options)))


@pytest.mark.parametrize("command", ["plan", "fit", "backtest"])
@pytest.mark.parametrize("flags", DATES)
def test_date_flags(table, command, flags):
    EVENTS.write_csv("events.csv")
    expected, without = (library(command, time="date", **options) for options in (DATES[flags], {}))
    assert_gives(table(command, f"--time date {flags}"), expected, without)


@pytest.mark.parametrize("command", ["plan", "backtest"])
@pytest.mark.parametrize("flags", COSTS)
def test_cost_flags(table, command, flags):
    assert_gives(table(command, flags), library(command, COSTS[flags]), library(command))


@pytest.mark.parametrize("flags", LIMITS)
@pytest.mark.sweep
def test_limit_flags(table, flags):
    assert_gives(table("plan", flags), library("plan", limits=fr.Limits(**LIMITS[flags])), library("plan"))


@pytest.mark.parametrize("flags", INTERVALS)
@pytest.mark.sweep
def test_interval_flags(table, flags):
    expected, without = (
        fr.bootstrap_plan(fr.DemandModel(**NAMED), history(), fr.LostSales(cost="cost"), **{"resamples": 4} | options)
        for options in (INTERVALS[flags], without_last(INTERVALS[flags]))
    )
    assert_gives(table("plan", flags), expected, without)


def test_risk_flags(table):
    model, flags = fr.DemandModel(**NAMED).fit(history()), "--worst-share 0.2 --risk-weight 0.5"
    assert_frame_equal(
        table("plan", flags), fr.plan(model, fr.LostSales(cost="cost"), worst_share=0.2, risk_weight=0.5)
    )
    bounded = fr.bootstrap_plan(
        model, history(), fr.LostSales(cost="cost"), worst_share=0.2, risk_weight=0.5, resamples=4
    )
    assert_frame_equal(table("plan", f"{flags} --intervals --resamples 4"), bounded)


def test_holding_cost(table):
    model, costs = fr.DemandModel(**NAMED, time="week").fit(history()), fr.LostSales(cost="cost", holding_cost=0.1)
    assert_frame_equal(table("plan", "--time week --periods 2 --holding-cost 0.1"), fr.plan(model, costs, periods=2))
    assert_frame_equal(table("backtest", "--holding-cost 0.1"), library("backtest", costs))


@pytest.mark.parametrize("flags", SUPPLY)
@pytest.mark.sweep
def test_supply_flags(table, flags):
    LOTS.write_csv("lots.csv")
    model, costs = fr.DemandModel(**NAMED, time="week").fit(history()), fr.LostSales(cost="cost", holding_cost=0.1)
    expected, without = (
        fr.plan(model, costs, limits=fr.Limits(on_hand=150), supply=fr.Supply(**options))
        for options in (SUPPLY[flags], without_last(SUPPLY[flags]))
    )
    assert_gives(table("plan", f"--time week --holding-cost 0.1 --on-hand 150 {flags}"), expected, without)


def test_delivery_days_and_a_backtest_with_supply(table, run):
    rows = history().with_columns(date=pl.date(2024, 1, 1) + pl.duration(days="week"))
    rows.write_csv("sales.csv")
    flags = "--time date --since 2024-02-22 --shelf-life 4 --lead-time 1 --delivery-days mon thu"
    model, supply = fr.DemandModel(**NAMED, time="date"), {"shelf_life": 4, "lead_time": 1}
    expected, without = (
        fr.backtest(model, rows, fr.LostSales(cost="cost"), 2, since="2024-02-22", supply=fr.Supply(**options)).rows
        for options in (supply | {"delivery_days": ["mon", "thu"]}, supply)
    )
    assert_gives(table("backtest", flags), expected, without)
    assert "lead time came on top" in run(f"backtest sales.csv {REQUIRED['backtest']} {flags}").err


def test_save_model_and_for(run, table):
    upcoming = pl.DataFrame({"store": ["3", "1"], "promotion": [1, 0], "cost": [0.5, 2.0]})
    upcoming.write_csv("next.csv")
    table("fit", "--drivers promotion --save shop.model")
    run("plan --model shop.model --for next.csv --cost cost --out out.parquet")
    model = fr.DemandModel(**NAMED, drivers=["promotion"]).fit(history())
    assert_frame_equal(pl.read_parquet("out.parquet"), fr.plan(model, fr.LostSales(cost="cost"), upcoming))


def test_folds(table):
    assert table("backtest", "--folds 3")["fold"].n_unique() == 3


@pytest.mark.parametrize("command", ["plan", "backtest"])
def test_report(table, command):
    rows = table(command, "--report page.html")
    if command == "plan":
        count = f'["Prices that change","{(rows["price"] != rows["current_price"]).sum()} of {len(rows)}"'
    else:
        count = f'["Rows tested","{len(rows) // 4}"'
    assert count in Path("page.html").read_text(encoding="utf-8")


def estimates(estimator, x=None, weights=None):
    x = history().select("price", "promotion") if x is None else x
    estimator.fit(x, history()["units"], weights)
    terms = np.column_stack([np.ravel(estimator.intercept_), np.atleast_2d(estimator.coef_)])
    return terms[:, 0 if getattr(estimator, "fit_intercept", True) else 1 :].ravel()


@pytest.mark.parametrize("flags", REGRESSIONS)
@pytest.mark.sweep
def test_regression_flags(table, flags):
    printed = table("regress", flags).filter(~pl.col("term").str.starts_with("dispersion: "))["estimate"].to_numpy()
    assert printed == pytest.approx(estimates(REGRESSIONS[flags]))
    assert printed[:3] != pytest.approx(estimates(fr.SuperquantileRegressor()))


def test_regression_weights_and_categories(table):
    x = history().select("price", "promotion", one=pl.col("shelf") == 1, two=pl.col("shelf") == 2)
    printed = table("regress", "--weights week --categorical shelf")
    assert printed["term"].to_list()[3:] == ["shelf=1", "shelf=2"]
    assert printed["estimate"].to_numpy() == pytest.approx(estimates(fr.SuperquantileRegressor(), x, history()["week"]))


def test_an_infinite_cell_does_not_make_labels_of_a_driver(table):
    rows = history().with_columns(price=pl.when(pl.int_range(pl.len()) == 3).then(np.inf).otherwise("price"))
    rows.write_csv("odd.csv")
    rows.filter(pl.col("price").is_finite()).write_csv("sales.csv")
    assert_frame_equal(table("regress", "", "odd.csv"), table("regress", ""))


ERRORS = {
    "--cluster week": {"cluster": history()["week"]},
    "--cluster 'week % 30'": {"cluster": history()["week"] % 30},
    "--hac-lags 3": {"hac_lags": 3},
    "--hac-lags auto": {"hac_lags": "auto"},
    "--weight-kind sampling": {"weight_kind": "sampling"},
}


@pytest.mark.parametrize("flags", ERRORS)
def test_standard_error_flags(table, flags):
    rows = history()
    model = fr.ShortfallRegressor(level=0.5).fit(rows.select("price", "promotion"), rows["units"], rows["week"])
    printed = table("regress", f"--method shortfall --level 0.5 --weights week {flags}")
    assert_gives(printed, model.summary(**ERRORS[flags]), model.summary())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--cluster weak", 'Did you mean "week"?'),
        ("--cluster week --hac-lags 2", "Give --cluster or --hac-lags, not both"),
        ("--hac-lags 1.5", '--hac-lags must be "auto"'),
        ("--weight-kind sampling", "--weight-kind needs --weights"),
        ("--weights price --weight-kind frequency", "give --weight-kind sampling"),
        ("--no-intercept", "--method sqr does not take --no-intercept"),
    ],
)
def test_mistaken_regression_flags(run, table, flags, message):
    assert message in run(f"regress sales.csv {REQUIRED['regress']} {flags}", status=2).err


@pytest.mark.filterwarnings("default::sklearn.exceptions.ConvergenceWarning")
def test_json_and_time_limit(run):
    command = f"regress sales.csv {REQUIRED['regress']} --json"
    assert json.loads(run(command).out)["status"] == "optimal"
    assert json.loads(run(f"{command} --time-limit 1e-9").out)["status"] == "time_limit"


def test_solver(run):
    command = "regress few.csv --response units --drivers price --json"
    pl.read_csv("sales.csv").head(100).write_csv("few.csv")
    default, rsqr = (json.loads(run(f"{command} {flag}").out) for flag in ("", "--solver rsqr"))
    assert (default["solver"], rsqr["solver"]) == ("auto", "rsqr")
    assert rsqr["objective"] == pytest.approx(default["objective"], rel=1e-8)
    assert "--solver must be" in run(f"{command} --solver simplex", status=2).err
    assert "does not take --solver" in run(f"{command} --solver rsqr --method qr", status=2).err


def test_a_long_fit_shows_its_progress_on_a_terminal_alone(run, monkeypatch):
    monkeypatch.setattr("fractile.cli.terminal._QUIET_SECONDS", 0)
    command = "regress sales.csv --response units --drivers price --solver rsqr"
    assert "Fitting" not in run(command).err
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert re.search(r"Fitting: step \d+, ", run(command).err)


def test_messages_about_a_folder_name_its_own_columns(run):
    warnings.simplefilter("default")
    Path("parts").mkdir()
    frame = pl.read_csv("sales.csv").select("units", x1="price", x2=2 * pl.col("price"), x0="promotion")
    frame.write_parquet("parts/all.parquet")
    command = "regress parts --response units --drivers x1 x2 x0"
    assert 'determine: "x2".' in run(command).err
    for name in ("x0", "units"):
        frame.with_columns(frame[name].scatter(7, None)).write_parquet("parts/all.parquet")
        assert f'Column "{name}"' in run(command, status=2).err
        frame = frame.fill_null(1)


def _with_tildes(rows):
    rows.write_csv("odd", separator="~")


def _with_three_decimals(rows):
    rows.drop("ladder").write_csv("odd", separator=";", decimal_comma=True, float_precision=3)


def _in_ebcdic(rows):
    Path("odd").write_bytes(rows.write_csv().encode("cp037"))


def _beside_another_sheet(rows):
    book = openpyxl.Workbook()
    for sheet, part in ((book.active, rows.head(40)), (book.create_sheet("All"), rows)):
        for row in (part.columns, *part.rows()):
            sheet.append(row)
    book.save("odd")


READING = {
    "--separator '~'": _with_tildes,
    "--decimal ,": _with_three_decimals,
    "--encoding cp037": _in_ebcdic,
    "--sheet All": _beside_another_sheet,
}


@pytest.mark.parametrize("command", REQUIRED)
@pytest.mark.parametrize("flags", READING)
@pytest.mark.sweep
def test_reading_flags_settle_a_file_that_is_refused_without_them(run, table, command, flags):
    READING[flags](history())
    run(f"{command} odd {REQUIRED[command]}", status=2)
    assert_frame_equal(table(command, flags, "odd"), table(command, ""))


@pytest.mark.parametrize("command", REQUIRED)
@pytest.mark.sweep
def test_date_order(run, table, command):
    months = history().with_columns(date=pl.date(2020 + pl.col("week") // 12, pl.col("week") % 12 + 1, 1))
    months.write_csv("sales.csv")
    months.write_csv("odd", date_format="%d/%m/%Y")
    use = "--categorical date --method glr --l2 1" if command == "regress" else "--time date --lags price=1"
    assert "--date-order" in run(f"{command} odd {REQUIRED[command]} {use}", status=2).err
    assert_frame_equal(table(command, f"{use} --date-order dmy", "odd"), table(command, use))


@pytest.fixture
def submitted(monkeypatch):
    """The kinds of executor that were given tasks."""
    from distributed.cfexecutor import ClientExecutor

    kinds = set()

    def watch(kind: type[Executor]):
        submit = kind.submit
        monkeypatch.setattr(kind, "submit", lambda *given: kinds.add(kind.__name__) or submit(*given))

    watch(ProcessPoolExecutor)
    watch(ClientExecutor)
    return kinds


@pytest.fixture(scope="module")
def scheduler():
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, protocol="tcp://", **addresses) as cluster:
        yield cluster


@pytest.mark.parametrize("command", ["plan", "fit", "backtest"])
@pytest.mark.sweep
def test_jobs_and_scheduler_share_the_work_and_keep_the_result(table, submitted, scheduler, command):
    alone = table(command, "")
    assert not submitted
    assert table(command, "--jobs 1").equals(alone)
    assert submitted == {"ProcessPoolExecutor"}
    assert table(command, f"--scheduler {scheduler.scheduler_address}").equals(alone)
    assert "ClientExecutor" in submitted


def test_jobs_and_scheduler_share_a_folders_regression(table, scheduler, monkeypatch):
    Path("parts").mkdir()
    for k, part in enumerate(history().iter_slices(80)):
        part.write_parquet(f"parts/{k}.parquet")
    fit, workers = fr.QuantileRegressor.fit, []
    monkeypatch.setattr(
        fr.QuantileRegressor, "fit", lambda *given: workers.append(dask.config.get("num_workers", None)) or fit(*given)
    )
    here = table("regress", "--method qr --jobs 2", "parts")
    tasks_before = scheduler.scheduler.n_tasks
    there = table("regress", f"--method qr --scheduler {scheduler.scheduler_address}", "parts")
    assert workers == [2, None]
    assert scheduler.scheduler.n_tasks > tasks_before
    for printed in (here, there):
        assert printed["estimate"].to_numpy() == pytest.approx(estimates(fr.QuantileRegressor()))


def test_a_backtest_orders_ahead_beside_ones_own_orders_and_says_how_far(table, run):
    flags = "--time week --periods 3 --gap 2 --since 20 --own-orders cost"
    options = {"periods": 3, "gap": 2, "since": 20, "own_orders": "cost"}
    model, costs = fr.DemandModel(**NAMED, time="week"), fr.LostSales(cost="cost")
    assert_frame_equal(table("backtest", flags), fr.backtest(model, history(), costs, 2, **options).rows)
    assert "3 to 5 periods ahead" in run(f"backtest sales.csv {REQUIRED['backtest']} {flags} --report page.html").err


def test_version(run):
    assert run("--version").out == f"fractile {fr.__version__}\n"


@pytest.mark.parametrize("command", REQUIRED)
def test_no_flag_is_left_untested(command, capsys):
    everywhere = [*READING, "--date-order --jobs --scheduler --out --help"]
    in_test_tills = "--per --revenue --shop --week-start --day-start --with --where"
    with_costs = [*MODEL, *DATES, *COSTS, *LIMITS, *SUPPLY, in_test_tills]
    with_costs += ["--holding-cost --delivery-days --price-block --report"]
    tested = {
        "plan": [*with_costs, *INTERVALS, "--model --for --periods --worst-share --risk-weight"],
        "fit": [*MODEL, *DATES, in_test_tills, "--save"],
        "backtest": [*with_costs, "--periods --gap --since --own-orders"],
        "regress": [*REGRESSIONS, *ERRORS, "--weights --categorical --json --time-limit --solver --report"],
    }
    for name in ("plan", "fit", "backtest"):
        tested[name].append(
            "--save-job --wide" + " --orders --totals-by --show" * (name == "plan")
        )  # In their own files.
    tested["regress"].append("--formula")  # In test_formulas.py.
    with pytest.raises(SystemExit):
        build_parser().parse_args([command, "--help"])
    offered = re.findall(r"^  (?:-h, )?(--[\w-]+)", capsys.readouterr().out.partition("example:")[0], re.MULTILINE)
    assert set(offered) == set(re.findall(r"--[\w-]+", " ".join([REQUIRED[command], *everywhere, *tested[command]])))
