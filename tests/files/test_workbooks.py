"""Workbooks as people keep them."""

import datetime

import openpyxl
import polars as pl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import fractile as fr
from fractile.files.read import read_file
from fractile.files.write import write_table

SALES = [("price", "units"), (2.5, 10), (3.0, 8), (3.5, 5)]


def book_of(rows, **other_sheets):
    book = openpyxl.Workbook()
    book.active.title = "Sales"
    for name, cells in {"Sales": rows, **other_sheets}.items():
        sheet = book[name] if name in book else book.create_sheet(name)
        for row in cells:
            sheet.append(row)
    return book


@pytest.fixture
def read(tmp_path):
    def read(book, used=None, **options):
        book.save(tmp_path / "a.xlsx")
        return read_file(tmp_path / "a.xlsx", used, **options)

    return read


@pytest.mark.parametrize(("odd", "value"), [("1,5", 1.5), ("-", None), ("#NAME?", None), ("2,50 €", 2.5)])
def test_stored_numbers_keep_their_value_beside_text(read, odd, value):
    table = read(book_of([("price", "cost"), (1.234, "0,95"), (1 / 3, "0,95"), (odd, "1,05")]))
    assert table["price"].to_list() == [1.234, 1 / 3, value]
    assert table["cost"].to_list() == [0.95, 0.95, 1.05]


def test_jottings_far_from_the_table_are_left_out(read):
    book = book_of([*SALES, [], ["Source: the till"]])
    book.active["XFD1048576"], book.active["F40"] = "x", 17
    assert read(book).rows() == SALES[1:]


def test_hidden_sheets_and_notes_are_passed_over(read):
    book = book_of(SALES, Notes=[["Exported from the till"], ["Prices include tax"]], Lookup=SALES[:2])
    book["Lookup"].sheet_state = "hidden"
    assert read(book).rows() == SALES[1:]
    assert read(book, sheet="lookup").rows() == SALES[1:2]


def test_the_named_columns_choose_between_tables_only_if_one_has_them_all(read):
    book = book_of(SALES, Costs=[("price", "cost"), (2.5, 1)])
    with pytest.warns(UserWarning, match='sheet "Sales"'):
        assert read(book, ["Price", "units"]).rows() == SALES[1:]
    for used in (["price"], ["units", "cost"], None):
        with pytest.raises(ValueError, match="--sheet"):
            read(book, used)


@pytest.mark.parametrize("epoch", [None, CALENDAR_MAC_1904])
def test_dates_may_be_stored_written_or_bare_numbers(read, epoch):
    days = [datetime.date(2024, 1, day) for day in (2, 3, 4, 5)]
    bare = days[2] if epoch else 45295
    book = book_of([("day", "at"), *((day, datetime.time(9, 30)) for day in (days[0], "2024-01-03", bare, days[3]))])
    book.epoch = epoch or book.epoch
    assert read(book).rows() == [(day, datetime.time(9, 30)) for day in days]


def test_dates_that_a_spreadsheet_half_swapped_are_refused(read):
    days = [datetime.date(2024, day, 3) if day <= 12 else f"{day}/03/2024" for day in range(1, 30)]
    with pytest.raises(ValueError, match="swapped their day and month"):
        read(book_of([("day", "units"), *((day, 1) for day in days)]))


def test_a_merged_label_belongs_to_each_row_but_a_merged_amount_does_not(read):
    book = book_of([("store", "brand", "units"), (7, "Rye", 5), (None, None, None), (8, "Oat", 2)])
    book.active["D1"], book.active["D3"] = "week", 2
    for column in "ABC":
        book.active.merge_cells(f"{column}2:{column}3")
    assert read(book, text=["store"])[:, :3].rows() == [("7", "Rye", 5), ("7", "Rye", None), ("8", "Oat", 2)]


def test_a_total_row_is_left_out(read):
    with pytest.warns(UserWarning, match="total"):
        assert read(book_of([*SALES, ("Total", 23)])).rows() == SALES[1:]


def test_long_keys_are_written_whole(tmp_path):
    keys = [1234567890123456788, 1234567890123456789]
    write_table(pl.DataFrame({"product": keys, "order": [1, 2]}), tmp_path / "a.xlsx")
    assert fr.read_table(tmp_path / "a.xlsx").rows() == [(keys[0], 1), (keys[1], 2)]


def test_a_damaged_sheet_gets_a_message(tmp_path):
    book_of(SALES * 50).save(tmp_path / "a.xlsx")
    content = bytearray((tmp_path / "a.xlsx").read_bytes())
    start = content.index(b"sheet1.xml") + 100
    content[start : start + 40] = bytes(40)
    (tmp_path / "a.xlsx").write_bytes(content)
    with pytest.raises(ValueError, match="not a sound workbook"):
        fr.read_table(tmp_path / "a.xlsx")
