"""The order list, the totals and the shown columns repeat the plan."""

import datetime as dt

import openpyxl
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fractile as fr
from histories import shop

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LONG_NAME = "Hill & Dale: eggs/milk [north] and more"
STOCK = pl.DataFrame(
    {
        "store": [1, 2, 3, 4, 5],
        "name": ["=1+1", "<b>Rye</b>", "007", "Tea", "Salt"],
        "supplier": [LONG_NAME, LONG_NAME.upper(), "=cmd", None, "=cmd"],
        "pack": [6, 12, 1, 4, 5],
        "stock": [0, 10, 0, 0, 100_000],
    }
)
PLAN = (
    "plan sales.csv --demand units --price price --by store --time date --with stock.csv --cost cost --keep-price "
    "--pack-size pack --on-hand stock --show name"
)


@pytest.fixture(autouse=True)
def files(run):
    shop(weeks=40, stores=5).with_columns(price=2.0).write_csv("sales.csv")
    STOCK.write_csv("stock.csv")


def test_the_list_has_the_first_periods_orders_in_packs_with_their_cost_and_arrival(run):
    run(f"{PLAN} --lead-time 2 --holding-cost 0.02 --periods 2 --orders orders.parquet --out plan.parquet")
    plan, orders = pl.read_parquet("plan.parquet"), pl.read_parquet("orders.parquet").sort("store")
    first = plan.filter(pl.col("date") == pl.min("date"))
    assert (first["order"] > 0).to_list() == [True] * 4 + [False]
    assert orders["units"].to_list() == first["order"][:4].to_list() == (orders["packs"] * STOCK["pack"][:4]).to_list()
    assert orders["cost"].to_list() == pytest.approx((1.25 * orders["units"]).to_list())
    assert set(orders["arrives"]) == {first["date"][0] + dt.timedelta(weeks=2)}
    assert_frame_equal(orders["name", "supplier"], STOCK["name", "supplier"][:4])
    assert first["opening_stock"].to_list() == STOCK["stock"].to_list()


def test_a_workbook_has_a_sheet_for_each_supplier_and_its_names_are_text(run):
    run(f"{PLAN} --orders orders.xlsx")
    book = openpyxl.load_workbook("orders.xlsx")
    assert {sheet["A2"].value for sheet in book} == {LONG_NAME, LONG_NAME.upper(), "=cmd", None}
    assert [sheet.max_row for sheet in book] == [2] * 4
    assert {(sheet["C2"].value, sheet["C2"].data_type) for sheet in book} == {(name, "s") for name in STOCK["name"][:4]}
    assert "No supplier" in book.sheetnames


def test_an_empty_list_replaces_yesterdays(run):
    run(f"{PLAN} --orders orders.xlsx")
    assert "Nothing is to be ordered" in run(f"{PLAN} --orders orders.xlsx --max-order 0").err
    assert [sheet.max_row for sheet in openpyxl.load_workbook("orders.xlsx")] == [1]


def test_a_product_without_a_plan_is_not_dropped_from_the_list_in_silence(run):
    STOCK.with_columns(unit=pl.Series([1, None, 1, 1, 1])).write_csv("stock.csv")
    assert "lacks 1 row that could not be planned" in run(f"{PLAN} --cost unit --orders orders.csv").err


def test_totals_follow_the_plan_in_its_workbook_and_shown_columns_change_nothing(run):
    run(f"{PLAN.removesuffix('--show name')} --out bare.parquet")
    assert "order_cost" in run(f"{PLAN} --totals-by supplier --out plan.xlsx").out
    plan, totals = fr.read_table("plan.xlsx"), fr.read_table("plan.xlsx", sheet="Totals")
    bare = pl.read_parquet("bare.parquet")
    assert (plan.columns, plan["order"].to_list()) == ([*bare.columns, "name"], bare["order"].to_list())
    expected = bare.group_by(STOCK["supplier"]).agg(
        pl.sum("order", "expected_profit"), order_cost=1.25 * pl.sum("order")
    )
    assert_frame_equal(totals[expected.columns], expected, check_row_order=False, check_dtypes=False)


@pytest.mark.parametrize(
    "flags", ["--supplier Supplier", "--supplier supplier --totals-by SUPPLIER --show Supplier", ""]
)
def test_the_suppliers_column_is_found_in_any_letter_case(run, flags):
    STOCK.rename({"supplier": "Supplier"}).write_csv("stock.csv")
    run(f"{PLAN} {flags} --orders orders.xlsx")
    assert len(openpyxl.load_workbook("orders.xlsx").sheetnames) == 4


def test_an_order_list_serves_as_the_open_orders(run):
    command = f"{PLAN} --lead-time 1 --holding-cost 0.02 --out plan.csv"
    run(f"{command} --orders open.csv")
    first = pl.read_csv("plan.csv")["order"]
    run(f"{command} --on-order open.csv")
    assert pl.read_csv("plan.csv")["order"].sum() < 0.1 * first.sum()


def test_the_suggestion_names_the_flags_for_a_lists_columns(run):
    assert "--on-hand stock --pack-size pack --supplier supplier" in run("plan sales.csv --with stock.csv", 2).err
