"""Files with a plausible wrong reading get the right one, or a message."""

import datetime

import openpyxl
import polars as pl
import pytest

import fractile as fr
from fractile.files.read import read_file


@pytest.fixture
def read(tmp_path):
    def read(text, used=None, **options):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return read_file(tmp_path / "a.csv", used, **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "units\tprice\n1.234\t2\n987\t3\n",
        'units,sizes\n"1,234","8,10"\n987,9\n',
        "units;code\n1.234;10.01\n987;10.02\n",
    ],
)
def test_thousands_are_not_taken_for_decimals(read, text):
    with pytest.raises(ValueError, match="--decimal"):
        read(text, ["units"])


def test_a_dash_for_no_cents_is_no_minus_and_cents_are_no_dollars(read):
    assert read("price;b\n2,-;1\nkr 25,-;1\n3,50;1\n4-;1\n")["price"].to_list() == [2, 25, 3.5, -4]
    assert read("price,b\n99¢,1\n$1.29,1\n")["price"].to_list() == ["99¢", "$1.29"]


def test_a_short_year_may_come_first(read):
    days = [datetime.date(2024, 1, 5) + datetime.timedelta(weeks=week) for week in range(30)]
    year_first, day_first = ("d,b\n" + "".join(f"{day:{f}},1\n" for day in days) for f in ("%y-%m-%d", "%d-%m-%y"))
    with pytest.raises(ValueError, match="year first or last"):
        read(year_first)
    assert read(year_first, date_order="ymd")["d"].to_list() == read(day_first)["d"].to_list() == days


@pytest.mark.parametrize(
    "ending",
    ["Total,9\nAverage,4.5\n", "Total,9\nPrinted on Monday\n", "Oat Total,5\nGrand Total,9\n"],
)
def test_totals_are_left_out_whatever_follows_them(read, ending):
    with pytest.warns(UserWarning, match="total"):
        assert read("product,units\nRye,4\nOat,5\n" + ending).rows() == [("Rye", 4), ("Oat", 5)]


@pytest.mark.parametrize("ending", ["\nConfidential\n", "\nSource:,the till\n", "\ufeffproduct,units\n"])
def test_closing_notes_and_joined_headers_are_skipped(read, ending):
    assert read("\ufeffproduct,units\nRye,4\nOat,5\n" + ending).rows() == [("Rye", 4), ("Oat", 5)]


@pytest.mark.parametrize("last", ["Total,2024-01-02,5", "Max,,5", "Oat,,"])
def test_a_last_row_of_data_stays(read, last):
    assert len(read(f"brand,day,units\nRye,2024-01-01,4\n{last}\n")) == 2


def test_a_date_among_amounts_is_named_and_a_merged_amount_in_text_counts_once(tmp_path):
    book = openpyxl.Workbook()
    for row in [("price", "units"), (2.5, "10"), (datetime.date(2024, 5, 1), None), (3, "12")]:
        book.active.append(row)
    book.active.merge_cells("B2:B3")
    book.save(tmp_path / "a.xlsx")
    table = fr.read_table(tmp_path / "a.xlsx")
    assert table["units"].to_list() == [10, None, 12]
    with pytest.raises(ValueError, match=r"row 2 .*2024-05-01"):
        fr.DemandModel(demand="units", price="price").fit(table)


def test_weeks_written_with_a_point_are_not_fractions():
    model, rows = (
        fr.DemandModel(demand="units", price="price", time="week"),
        pl.DataFrame({"price": [2, 3], "units": 5}),
    )
    with pytest.raises(ValueError, match="before year"):
        model.fit(rows.with_columns(week=pl.Series([52.2023, 1.2024])))
    with pytest.warns(UserWarning, match="each new year"):
        model.fit(rows.with_columns(week=pl.Series([2023.52, 2024.01])))
