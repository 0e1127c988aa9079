"""Files as other countries and other programs write them."""

import datetime as dt
import zipfile

import polars as pl
import pytest
import xlsxwriter
from babel.dates import format_date

import fractile as fr
from fractile.files.write import write_table

DAYS = [dt.date(2024, 1, 1) + dt.timedelta(9 * k) for k in range(45)]


def read(tmp_path, cells, encoding="utf-8"):
    (tmp_path / "sales.csv").write_text("".join(f"{cell}\t1\n" for cell in ["x", *cells]), encoding=encoding)
    return fr.read_table(tmp_path / "sales.csv")


@pytest.mark.parametrize(
    "language", ["en_US", "en_GB", "de", "fr", "es", "it", "pt", "nl", "pl", "ru", "tr", "zh", "ja", "ko"]
)
@pytest.mark.parametrize("layout", ["full", "long", "d MMM y", "EEE d-MMM-yy", "y-MM-dd (EEE)", "dd/MM/y EEEE"])
def test_dates_are_read_in_their_language(tmp_path, language, layout):
    if language in ("zh", "ja", "ko") and "MMM" in layout:
        layout = "medium"
    cells = [format_date(day, layout, language) for day in DAYS]
    assert read(tmp_path, cells)["x"].to_list() == DAYS
    timed = read(tmp_path, [f"{cell} 14:05" for cell in cells])["x"]
    assert timed.to_list() == [dt.datetime.combine(day, dt.time(14, 5)) for day in DAYS]


@pytest.mark.parametrize(
    "cells",
    [
        ["Model 3", "Model 2024"],
        ["Marble 2024", "Decaf 2025"],
        ["Maison 12 2024"],
        ["SET-01", "OUT-02"],
        ["Gen 2020"],
        ["TL-100"],
        ["6 Ft"],
        ["RM 101"],
    ],
)
def test_a_label_that_looks_like_a_month_or_a_currency_stays_text(tmp_path, cells):
    assert read(tmp_path, cells)["x"].to_list() == cells


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1254", "Poğaça, Ispanaklı Börek, Şekerpare"),  # noqa: RUF001
        ("cp1250", "Żółty ser, Masło, Bułka, Mąka"),
        ("cp1250", "Chléb, Rohlík, Čaj, Řízek, Vepřové"),
        ("cp1251", "Хлеб, Молоко, Гречка"),
        ("cp932", "あんパン, 食パン, 牛乳"),
    ],
)
def test_another_code_page_is_recognised_and_the_guess_stated(tmp_path, encoding, names):
    with pytest.warns(UserWarning, match=f"guessed to be {encoding}"):
        assert read(tmp_path, names.split(", "), encoding)["x"].to_list() == names.split(", ")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "names",
    [
        "Crème",
        "Crème brûlée, Pâté",
        "Käse, Weißbier",
        "Jalapeño, Piña",
        "Smørrebrød, Blåbær",
        "Pão, Maçã",
        "Tiramisù, Ragù, Caffè",
        "£5 box, 12° ale",
    ],
)
def test_western_text_needs_no_guess(tmp_path, names):
    assert read(tmp_path, names.split(", "), "cp1252")["x"].to_list() == names.split(", ")


@pytest.mark.parametrize("layout", ["{}円", "{} Kč", "{} руб.", "{}EUR", "Rs. {}", "{} zł"])  # noqa: RUF001
def test_a_currency_may_stand_on_either_side(tmp_path, layout):
    assert read(tmp_path, [layout.format(150), layout.format(40)])["x"].to_list() == [150, 40]


def test_several_currencies_are_named_and_their_signs_kept(tmp_path):
    with pytest.warns(UserWarning, match="""case "x currency" when 'DKK' then RATE"""):
        table = read(tmp_path, ["12.00 EUR", "90.00 DKK", "3.50 EUR"])
    assert table.select("x", "x currency").rows() == [(12, "EUR"), (90, "DKK"), (3.5, "EUR")]


def test_a_name_with_sum_in_it_is_no_subtotal(tmp_path):
    assert len(read(tmp_path, [*DAYS, *["Sumner Stores", "Consumer Co-op"] * 10])) == len(DAYS) + 20


@pytest.mark.parametrize(("results", "expected"), [([0, 0], [None, None]), ([0, 2], [0, 2])])
def test_a_formula_that_was_never_calculated_is_empty(tmp_path, recwarn, results, expected):
    with xlsxwriter.Workbook(tmp_path / "costs.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["product", "price", "cost"])
        for row, result in enumerate(results, start=1):
            sheet.write_row(row, 0, ["Rye", 0])
            sheet.write_formula(row, 2, f"=B{row + 1}*0.4", None, result)
    table = fr.read_table(tmp_path / "costs.xlsx")
    assert (table["cost"].to_list(), table["price"].to_list()) == (expected, [0, 0])
    assert any("never calculated" in str(warning.message) for warning in recwarn) == (None in expected)


def ods(path, rows, entry=""):
    names = ("office", "table", "text", "manifest")
    spaces = " ".join(f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in names)
    file = f'<manifest:file-entry manifest:full-path="content.xml">{entry}</manifest:file-entry>'
    sheet = f'<office:spreadsheet><table:table table:name="Sales">{rows}</table:table></office:spreadsheet>'
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", f"<manifest:manifest {spaces}>{file}</manifest:manifest>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body>{sheet}</office:body></office:document-content>",
        )
    return path


def test_an_ods_files_merged_labels_and_times_of_day_are_read(tmp_path):
    word = '<table:table-cell office:value-type="string" {}><text:p>{}</text:p></table:table-cell>'.format
    clock = '<table:table-cell office:value-type="time" office:time-value="PT{}H05M00S"/>'.format
    rows = [
        word("", "time") + word("", "product"),
        clock("09") + word('table:number-rows-spanned="2"', "Rye"),
        clock("14") + "<table:covered-table-cell/>",
    ]
    body = '<table:table-row table:number-rows-repeated="2"><table:table-cell/></table:table-row>'
    body += "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    assert fr.read_table(ods(tmp_path / "sales.ods", body)).rows() == [("09:05:00", "Rye"), ("14:05:00", "Rye")]


def test_a_locked_workbook_is_said_to_be_locked(tmp_path):
    with pytest.raises(ValueError, match="locked with a password"):
        fr.read_table(ods(tmp_path / "sales.ods", "", "<manifest:encryption-data></manifest:encryption-data>"))


@pytest.mark.parametrize(("key", "text"), [(b"\xff\x01", "ff01"), (b"Rye", "Rye")])
def test_binary_keys_are_written_as_text(tmp_path, key, text):
    write_table(pl.DataFrame({"key": [key]}), tmp_path / "out.json")
    assert pl.read_json(tmp_path / "out.json")["key"][0] == text
