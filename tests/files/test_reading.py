import datetime
import gzip
import io
import zipfile

import openpyxl
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fractile as fr

CLEAN = pl.DataFrame(
    {
        "shop": ["Café, Nord", "007", "Süd"],
        "day": [datetime.date(2024, 1, 2), datetime.date(2024, 1, 13), datetime.date(2024, 3, 1)],
        "price": [1234.5, 2.49, None],
        "units": [1200, -3, 15],
        "promo": [1, 0, 1],
    }
)
TEXT = CLEAN.write_csv()
EUROPEAN = (
    "shop;day;price;units;promo\nCafé, Nord;02.01.2024;1.234,50 €;1.200;yes\n"
    "007;13.01.2024;2,49 €;-3;no\nSüd;01.03.2024;-;15;yes\n"
)
AMERICAN = (
    'shop,day,price,units,promo\n"Café, Nord",1/2/24,"$1,234.50","1,200",Y\n'
    "007,1/13/24,$2.49,(3),N\nSüd,3/1/24,NULL,15,Y\n"
)


def zipped(**members):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


VARIANTS = {
    "zip": zipped(**{"sales.csv": TEXT, "__MACOSX/._sales.csv": "x"}),
    "separator line": f"sep=;\n{EUROPEAN}".encode(),
    "quoted title": f'"Sales" report, March\n{TEXT}'.encode(),
    "repeated header": TEXT.replace("007,", TEXT.splitlines()[0] + "\n007,").encode(),
    "closing note": f"{TEXT}\n(3 rows affected)\n".encode(),
    "end-of-file mark": f"{TEXT}\x1a".encode(),
    "guarded code": TEXT.replace("007", '="007"').encode(),
    "formula error": CLEAN.write_csv(null_value="#DIV/0!").encode(),
    "clean": TEXT.encode(),
    "mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "windows-1252": EUROPEAN.encode("cp1252"),
    "american": AMERICAN.encode(),
    "tabs": CLEAN.write_csv(separator="\t", null_value="NA").encode(),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "title": f"Sales, week 1\n\n{TEXT}".encode(),
    "padded title": f"Sales;;;;\n;;;;\n{EUROPEAN}".encode(),
    "empty rows": TEXT.replace("\n", "\n\n,,,,\n").encode(),
    "trailing separators": TEXT.replace("\n", ",\n").encode(),
    "spaces": TEXT.replace("price", " price ").replace("2.49", " 2.49 ").encode(),
    "month names": CLEAN.write_csv(date_format="%d %b %Y").encode(),
    "long dates": CLEAN.write_csv(date_format="%A %B %d %Y").encode(),
    "gzip": gzip.compress(TEXT.encode()),
}


def read(tmp_path, content, **options):
    (tmp_path / "f").write_bytes(content if isinstance(content, bytes) else content.encode())
    return fr.read_table(tmp_path / "f", **options)


@pytest.mark.parametrize("content", VARIANTS.values(), ids=VARIANTS)
def test_every_variant_reads_as_the_clean_file(tmp_path, content):
    assert_frame_equal(read(tmp_path, content), CLEAN)


def test_parquet_and_workbooks_read_as_the_clean_file(tmp_path):
    CLEAN.write_parquet(tmp_path / "f.parquet")
    book = openpyxl.Workbook()
    for row in [[], ["Sales"], [], CLEAN.columns, *CLEAN.rows()]:
        book.active.append(row)
    book.active["C7"] = "NA"
    book.save(tmp_path / "f.xlsx")
    for name in ("f.parquet", "f.xlsx"):
        assert_frame_equal(fr.read_table(tmp_path / name), CLEAN)
    for row in (["a"], [1 / 3]):
        (book["Other"] if "Other" in book else book.create_sheet("Other")).append(row)
    book.save(tmp_path / "f.xlsx")
    with pytest.raises(ValueError, match="--sheet"):
        fr.read_table(tmp_path / "f.xlsx")
    assert fr.read_table(tmp_path / "f.xlsx", sheet="Other")["a"][0] == pytest.approx(1 / 3, abs=1e-15)


@pytest.mark.parametrize(
    ("early", "late", "last"),
    [("1", "2.5", 2.5), ("1", "007", "007"), ("1.5", "NA", None), ("1", "1E5", "1E5")],
)
def test_a_late_row_can_change_a_columns_type(tmp_path, early, late, last):
    assert read(tmp_path, "a,b\n" + f"{early},1\n" * 80_000 + f"{late},1\n")["a"][-1] == last


@pytest.mark.parametrize(
    ("content", "option", "readings"),
    [
        ('a,b\n"1,234",x\n12,y\n', "decimal", {".": 1234, ",": 1.234}),
        ("a;b\n1.234;x\n12;y\n", "decimal", {".": 1.234, ",": 1234}),
        (
            "a,b\n01/02/2024,x\n",
            "date_order",
            {"dmy": datetime.date(2024, 2, 1), "mdy": datetime.date(2024, 1, 2)},
        ),
    ],
)
def test_two_readings_name_the_option_that_settles_them(tmp_path, content, option, readings):
    with pytest.raises(ValueError, match=f'Column "a" .* {option}='):
        read(tmp_path, content)
    assert {value: read(tmp_path, content, **{option: value})["a"][0] for value in readings} == readings


def test_times_percentages_and_region_codes(tmp_path):
    frame = read(tmp_path, "t,off,region\n2024-01-02T13:30:00,15%,NA\n2024-01-03 1:05 PM,2.5%,EU\n")
    assert frame.rows() == [
        (datetime.datetime(2024, 1, 2, 13, 30), 0.15, "NA"),
        (datetime.datetime(2024, 1, 3, 13, 5), 0.025, "EU"),
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"a,b\n1,2\n1,2\n1,2,3\n", "line 4 has 3 cells"),
        (b"a,b\n" + b"1,2\n" * 900 + b"1,2,3\n", "line 902 has 3 cells"),
        (b"a,a\n1,2\n", "more than one column"),
        (gzip.compress(TEXT.encode())[:-9], "damaged"),
        (b"PAR1 and nothing else", "damaged"),
        (b"PK\x03\x04 and nothing else", "workbook"),
        (bytes(range(256)), "not"),
        ("a,b\nCrème,1\n".encode() + "Crème,1\n".encode("cp1252"), "--encoding"),
        (zipped(a="", b=""), "Unzip"),
        (b"<html><table>", "web page"),
        (b'a,b\n1,"x\n2,y\n', "not closed"),
    ],
    ids=range(12),
)
def test_a_broken_file_gets_a_message(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"Cannot read .*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "cells"),
    [
        ('a,b\n12" pizza,1\nsoup,2\n14" pizza,3\n', ['12" pizza', "soup", '14" pizza']),
        ('b, a\n1, "x, y"\n2, "z"\n', ["x, y", "z"]),
        ('a,b\n"say \\"hi\\"",1\nz,2\n', ['say "hi"', "z"]),
        ('a,b\n" $1.50 ",1\n" $-   ",2\n', [1.5, 0]),
        ("a,b\nDec-23,1\nJan-24,2\n", [datetime.date(2023, 12, 1), datetime.date(2024, 1, 1)]),
        ("a,b\nJan-23,1\nJan-24,2\n", ["Jan-23", "Jan-24"]),
        ("a,b\nRye loaf,1\nOat loaf,\n", ["Rye loaf", "Oat loaf"]),
        ("a,b\nTotal,1\nRye,2\nTotal,3\n", ["Total", "Rye", "Total"]),
    ],
)
def test_cells_as_other_programs_write_them(tmp_path, content, cells):
    assert read(tmp_path, content)["a"].to_list() == cells


def test_a_total_row_and_rounded_barcodes_are_remarked_on(tmp_path):
    with pytest.warns(UserWarning, match="taken for a total"):
        assert_frame_equal(read(tmp_path, f"{TEXT}Total,,,1212,2\n"), CLEAN)
    with pytest.warns(UserWarning, match="rounded them"):
        read(tmp_path, "ean,units\n4.00638E+12,1\n4.00638E+12,2\n", text="ean")
