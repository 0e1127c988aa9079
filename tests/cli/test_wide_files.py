"""A wide file gives the plan of the long one."""

import shlex

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from fractile.files.write import write_table
from histories import shop

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LONG = shop(weeks=30).select("date", "units", product=pl.format("Jam {}", "store"))
TERMS = "--price 1 --cost '0.4 * price' --keep-price"


def planned(run, command):
    run(f"{command} --out plan.parquet")
    return pl.read_parquet("plan.parquet")


def plan_of_long(run, long=LONG):
    long.write_csv("long.csv")
    return planned(run, f"plan long.csv --time date --by product --demand units {TERMS}")


def suggested(run, name):
    return shlex.join(shlex.split(run(f"plan {name}", 2).err.splitlines()[-1])[1:])


@pytest.mark.parametrize(
    ("name", "spelling"), [("wide.csv", "%d/%m/%Y"), ("wide.xlsx", "%G-W%V"), ("wide.parquet", "%F")]
)
def test_the_suggested_command_plans_a_column_for_each_date(run, name, spelling):
    wide = LONG.with_columns(pl.col("date").dt.strftime(spelling)).pivot("date", index="product")
    write_table(wide.with_columns(Total=pl.sum_horizontal(pl.exclude("product"))), name)
    assert_frame_equal(planned(run, suggested(run, name)), plan_of_long(run))


def test_the_suggested_command_takes_no_part_of_the_date_and_no_total_for_a_product(run):
    wide = LONG.pivot("product", index="date")
    others = {"Total": pl.sum_horizontal(pl.exclude("date")), "Monat": pl.col("date").dt.month(), "Year": 2024}
    wide.with_columns(**others).write_csv("wide.csv")
    assert_frame_equal(planned(run, suggested(run, "wide.csv")), plan_of_long(run))


def test_a_driver_is_no_product(run):
    LONG.pivot("product", index="date").with_columns(rain=pl.int_range(pl.len()) % 3).write_csv("wide.csv")
    plan = planned(run, f"plan wide.csv --wide products --time date --drivers rain {TERMS}")
    assert plan["product"].to_list() == ["Jam 1", "Jam 2", "Jam 3"]


def test_wide_exports_with_other_dates_are_one_history(run):
    wide = LONG.pivot("date", index="product")
    wide[:, :20].write_csv("wide1.csv")
    wide[:, [0, *range(15, 31)]].write_csv("wide2.csv")
    assert_frame_equal(planned(run, f"plan 'wide?.csv' --wide dates --by product {TERMS}"), plan_of_long(run))


@pytest.mark.parametrize("has_zero", [False, True])
def test_a_blank_is_a_zero_only_in_a_table_without_zeros_and_after_the_first_sale(run, has_zero):
    units = LONG["units"].clone().scatter([0, 1, 25], None).scatter(40, 0 if has_zero else 5)
    LONG.with_columns(units).pivot("date", index="product").write_csv("wide.csv")
    long = LONG.with_columns(units if has_zero else units.clone().scatter(25, 0)).drop_nulls()
    assert_frame_equal(planned(run, f"plan wide.csv --wide dates --by product {TERMS}"), plan_of_long(run, long))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("wide.csv --wide dates", "with --by"),
        ("wide.csv --wide date --by product", 'Did you mean "dates"'),
        ("wide.csv --wide products", "--time"),
        ("sales.csv --wide dates --by store", "needs headers such as"),
    ],
)
def test_a_mistake_is_named(run, flags, words):
    LONG.pivot("date", index="product").write_csv("wide.csv")
    assert words in run(f"plan {flags} {TERMS}", 2).err


@pytest.mark.parametrize(
    "headers",
    [
        [f"week {week % 52 + 1}" for week in range(44, 56)],
        ["Jul", "Aug", "Sep", "Oct", "Nov", "Dec", "Jan", "Feb", "Mar", "Apr", "May", "Jun"],
    ],
)
@pytest.mark.parametrize("step", [1, -1])
def test_headers_without_a_year_run_on_past_the_new_year_in_either_order(run, headers, step):
    cells = dict(list(zip(headers, range(100, 220, 10), strict=True))[::step])
    pl.DataFrame({"product": ["Jam"], **cells, "2025": [sum(cells.values())]}).write_csv("wide.csv")
    assert 'not read as periods: "2025"' in run(f"plan wide.csv --wide dates {TERMS} --out plan.csv").err
    assert 180 < pl.read_csv("plan.csv")["expected_demand"][0] < 250


def test_a_product_with_text_in_some_cells_is_named_and_a_sum_is_no_product(run):
    wide = LONG.pivot("product", index="date").with_columns(All=pl.sum_horizontal(pl.exclude("date")))
    wide.write_csv("wide.csv")
    assert len(planned(run, f"plan wide.csv --wide products --time date {TERMS}")) == 3
    wide.with_columns(wide["Jam 2"].cast(pl.String).scatter(range(5), "x")).write_csv("wide.csv")
    assert '"Jam 2" has text' in run(f"plan wide.csv --wide products --time date {TERMS}", 2).err


@pytest.mark.parametrize(("on", "shape"), [("date", "dates --by product"), ("product", "products --time date")])
def test_a_pivot_table_cut_into_short_files_keeps_its_zeros_and_its_products(run, on, shape):
    units = LONG["units"].clone().scatter([10, 11, 12, 40], 0).scatter([5, 35, 65], [7, 3, 4])
    long = LONG.with_columns(units)
    for (week,), part in long.filter(pl.col("units") > 0).group_by(
        pl.col("date").dt.week() // (2 if on == "date" else 1)
    ):
        wide = part.pivot(on, index="product" if on == "date" else "date")
        wide.with_columns(**{"Jam 1": None} if week == 11 and on == "product" else {}).write_csv(f"wide{week}.csv")
    assert_frame_equal(planned(run, f"plan 'wide*.csv' --wide {shape} {TERMS}"), plan_of_long(run, long))
