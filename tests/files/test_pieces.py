"""A large file that is read in pieces gives what it gives when read whole."""

import gzip

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from fractile.files.read import read_file
from tills import till

LINES = till().with_columns(
    pl.col("item").replace("Oat", 'Öat, "large"\nloaf'), receipt=pl.format("R{}", pl.int_range(pl.len()))
)
USED = ["at", "item", "quantity", "amount"]
TEXT = LINES.write_csv()


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr("fractile.files.read.PIECE_BYTES", 3_000)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        gzip.compress(TEXT.encode()),
        TEXT.encode("utf-16"),
        TEXT.encode("cp1252"),
        f"Sales report\n\n{TEXT}{TEXT}".encode(),
        LINES.write_csv(
            separator=";", decimal_comma=True, line_terminator="\r\n", datetime_format="%d.%m.%Y %R"
        ).encode(),
    ],
    ids=["plain", "gzip", "utf-16", "cp1252", "title and second header", "german"],
)
def test_pieces_give_the_same_cells(tmp_path, content):
    (tmp_path / "till").write_bytes(content)
    pieces, whole = (read_file(tmp_path / "till", USED, extent=extent) for extent in ("used", "whole"))
    assert pieces["receipt"].dtype == pl.Null
    assert_frame_equal(pieces.select(USED).cast({"item": pl.String}), whole.select(USED))
    assert set(whole["item"]) == set(LINES["item"])


def test_only_the_columns_of_a_parquet_file_that_are_used_are_kept(tmp_path):
    LINES.write_parquet(tmp_path / "till")
    frame = read_file(tmp_path / "till", USED, extent="used")
    assert frame["receipt"].dtype == pl.Null
    assert_frame_equal(frame.select(USED).cast({"item": pl.String}), LINES.select(USED))
