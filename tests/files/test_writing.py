import csv

import openpyxl
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fractile as fr
from fractile.files.atomic import replacing
from fractile.files.write import write_table

FORMULAS = ["=1+1", "@SUM(A1)", "-2+3", "{=A1}"]
FRAME = pl.DataFrame({"=name": [*FORMULAS, "007"], "value": [-1.5, 0.1, None, 3.0, 4.0]})


@pytest.mark.parametrize("suffix", ["csv", "tsv", "parquet", "xlsx", "json"])
def test_each_format_reads_back(tmp_path, suffix):
    frame, path = FRAME.rename({"=name": "name"}), tmp_path / f"t.{suffix}"
    write_table(frame, path)
    assert_frame_equal(pl.read_json(path) if suffix == "json" else fr.read_table(path), frame)


def test_text_never_becomes_a_formula(tmp_path):
    write_table(FRAME, tmp_path / "t.csv")
    write_table(FRAME, tmp_path / "t.xlsx")
    with (tmp_path / "t.csv").open() as file:
        assert not any(row[0].startswith(tuple("=+-@")) for row in csv.reader(file))
    assert {cell.data_type for cell in openpyxl.load_workbook(tmp_path / "t.xlsx").active["A"]} == {"s"}


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path):
    def fail():
        with replacing(tmp_path / "t") as file:
            file.write(b"half")
            raise OSError(28, "No space left on device")

    (tmp_path / "t").write_text("old")
    with pytest.raises(ValueError, match="No space left"):
        fail()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx", "json"])
def test_a_full_disk_gets_a_message_in_every_format(tmp_path, monkeypatch, suffix):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(ValueError, match=r"Cannot write .*No space left"):
        write_table(FRAME, tmp_path / f"t.{suffix}")
    assert not list(tmp_path.iterdir())


def test_the_longest_name_can_be_written(tmp_path):
    write_table(FRAME, tmp_path / ("p" * 251 + ".csv"))
    assert [len(path.name) for path in tmp_path.iterdir()] == [255]
    with pytest.raises(ValueError, match="Cannot write"):
        write_table(FRAME, tmp_path / ("p" * 252 + ".csv"))
