"""Several exports give the totals of the one file that they were cut from."""

import datetime as dt
import gzip
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from fractile.files.write import write_table

FLAGS = "--per day --time at --by item --demand quantity --revenue amount"
DAY = (pl.col("at").cast(pl.Date) - dt.date(2025, 3, 1)).dt.total_days()


def till(seed=0, *, has_clock=True, days=30):
    """Forty lines a day, many of them equal to others."""
    rng, count = np.random.default_rng(seed), 40 * days
    minutes = np.sort(np.arange(count) // 40 * 1440 + rng.integers(8 * 60, 18 * 60, count))
    lines = pl.DataFrame({"at": np.datetime64("2025-03-01", "us") + minutes * np.timedelta64(1, "m")})
    lines = lines.with_columns(
        item=pl.Series(rng.choice(["007", "Rye", "Bun"], count)), quantity=rng.integers(1, 3, count)
    )
    lines = lines.with_columns(amount=1.25 * pl.col("quantity"))[np.sort(np.r_[:count, 0:count:7])]
    return lines if has_clock else lines.with_columns(pl.col("at").dt.date())


def days(lines, first, last):
    return lines.filter(DAY.is_between(first, last))


@pytest.fixture
def totals(run):
    """Writes each table to a file, and gives the daily units that the command finds in them all."""

    def totals(tables, flags=FLAGS, suffixes=None):
        Path("in").mkdir(exist_ok=True)
        for k, table in enumerate(tables):
            write_table(table, f"in/{k}{suffixes[k] if suffixes else '.csv'}")
        totals.said = run(f"totals 'in/*' {flags} --out totals.parquet").err
        return pl.read_parquet("totals.parquet").select("at", "item", "quantity").sort("at", "item")

    return totals


def assert_totals_of(lines, found):
    expected = lines.group_by(pl.col("at").cast(pl.Date), "item").agg(pl.sum("quantity")).sort("at", "item")
    assert_frame_equal(found.filter(pl.col("quantity") != 0), expected, check_dtypes=False)


@pytest.mark.parametrize("has_clock", [True, False])
@pytest.mark.parametrize(
    "spans",
    [
        [(0, 9), (10, 19), (20, 29)],
        [(18, 29), (0, 12), (9, 20)],
        [(0, 29), (0, 29)],
        [(0, 29), (10, 12)],
        [(0, last) for last in range(9, 30, 5)],
        [(first, first + 6) for first in range(24)],
    ],
    ids=["apart", "out of order", "twice", "within", "growing", "rolling"],
)
def test_each_sale_counts_once_and_equal_lines_of_one_file_stay(totals, spans, has_clock):
    lines = till(has_clock=has_clock)
    tables = [days(lines, *span) for span in spans]
    assert_totals_of(lines, totals(tables))
    repeats = sum(map(len, tables)) - len(lines)
    assert (f"Left out {repeats:,} repeated lines" in totals.said) == (repeats > 0)


@pytest.mark.parametrize("has_clock", [True, False])
def test_exports_that_start_and_end_within_a_day(totals, has_clock):
    lines = till(has_clock=has_clock)
    assert_totals_of(lines, totals([lines[:700], lines[510:]]))


def test_all_formats_and_spellings_are_one_history(totals):
    lines, spans = till(), [(0, 8), (6, 14), (12, 20)]
    Path("in").mkdir()
    german = days(lines, 18, 25).select(pl.all().name.to_uppercase()).select("AMOUNT", "ITEM", "AT", "QUANTITY")
    text = german.write_csv(separator=";", decimal_comma=True, datetime_format="%d.%m.%Y %H:%M")
    Path("in/3.csv").write_text(f"Umsätze\n\n{text}Summe;;;{german['QUANTITY'].sum()}\n", encoding="utf-16")
    Path("in/4.csv.gz").write_bytes(gzip.compress(days(lines, 24, 29).write_csv().encode()))
    Path("in/5.csv").write_text("at,item,quantity,amount\n")
    Path("in/6.csv").touch()
    Path("in/~$1.xlsx").write_text("A spreadsheet's lock")
    assert_totals_of(lines, totals([days(lines, *span) for span in spans], suffixes=[".parquet", ".xlsx", ".tsv"]))
    assert 'no rows in "in/5.csv", "in/6.csv"' in totals.said


def test_the_order_of_day_and_month_is_found_from_all_the_files(totals):
    lines = till(has_clock=False)
    assert_totals_of(
        lines, totals([days(lines, k, k).with_columns(pl.col("at").dt.strftime("%d/%m/%Y")) for k in range(30)])
    )


def test_large_exports_are_read_in_pieces(totals, monkeypatch):
    for module in ("read", "exports"):
        monkeypatch.setattr(f"fractile.files.{module}.PIECE_BYTES", 9_000)
    lines = till().with_row_index("receipt")
    assert_totals_of(lines, totals([days(lines, 0, 2), days(lines, 1, 20), days(lines, 18, 29)]))


@pytest.mark.parametrize("has_clock", [True, False])
@pytest.mark.parametrize("is_named", [True, False])
def test_two_tills_are_added_up_although_some_of_their_lines_are_equal(totals, has_clock, is_named):
    tills = [till(seed, has_clock=has_clock) for seed in (0, 1)]
    tills = [lines.with_columns(till=k) for k, lines in enumerate(tills)] if is_named else tills
    assert_totals_of(pl.concat(tills), totals(tills))
    assert "cover the same times" in totals.said


def test_a_column_that_differs_between_exports_hides_no_overlap(totals):
    lines = till()
    assert_totals_of(lines, totals([days(lines, *span).with_row_index("line") for span in [(0, 15), (12, 29)]]))


def test_the_later_export_amends_a_line_and_one_that_it_lacks_is_reported(totals):
    lines = till().with_row_index("receipt")
    amended = lines.with_columns(quantity=pl.when(pl.col("receipt") == 600).then(9).otherwise("quantity"))
    assert_totals_of(amended, totals([lines[:700], amended[500:].filter(pl.col("receipt") != 650)]))
    assert "other figures for 1 line" in totals.said
    assert "lacks 1 line" in totals.said


def test_a_total_that_was_exported_during_its_day_is_replaced(totals):
    history = till(has_clock=False).group_by("at", "item").agg(pl.sum("quantity", "amount")).sort("at", "item")
    early = days(history, 0, 14).with_columns(quantity=pl.when(DAY == 14).then(1).otherwise("quantity"))
    assert_totals_of(history, totals([early, days(history, 14, 29)]))


def test_files_whose_columns_differ_and_a_wrong_cell_are_named(run):
    lines = till()
    days(lines, 0, 9).write_csv("a.csv")
    days(lines, 10, 29).rename({"quantity": "qty"}).write_csv("b.csv")
    said = run(f"totals a.csv b.csv {FLAGS}", 2).err
    assert 'The columns of "b.csv" differ from those of "a.csv": it lacks "quantity" and has "qty"' in said
    later = days(lines, 5, 29).with_columns(pl.col("quantity").cast(pl.String))
    later.with_columns(later["quantity"].scatter(400, "two")).write_csv("b.csv")
    assert 'in row 401 of "b.csv"' in run(f"totals a.csv b.csv {FLAGS}", 2).err
    assert 'No file matches "c*.csv"' in run(f"totals 'c*.csv' {FLAGS}", 2).err


def test_the_name_of_a_file_is_never_a_pattern(run):
    till().write_csv("a[1].csv")
    till(days=5).write_csv("a1.csv")
    assert "over 30 days" in run(f"totals 'a[1].csv' {FLAGS}").err


def test_a_cell_with_a_line_break_and_a_malformed_line_stay_with_their_own_files(totals, run):
    lines = till().with_columns(item=pl.col("item").replace("Rye", "Rye\nloaf"))
    assert_totals_of(lines, totals([days(lines, first, first + 9) for first in range(0, 21, 5)]))
    Path("in/3.csv").write_text("at,item,quantity,amount\n2025-03-20 10:00,Bun,1,1.25,x\n")
    assert 'Cannot read "in/3.csv": line 2 has 5 cells' in run(f"totals in {FLAGS}", 2).err


@pytest.mark.parametrize(
    "change",
    [
        pl.col("item").str.to_lowercase().replace("rye", "Rye").replace("bun", "BUN"),
        pl.col("at") + dt.timedelta(seconds=17),
        pl.col("at").dt.date(),
        pl.col("item").replace("007", "7"),
        pl.when(pl.int_range(pl.len()) == 400)
        .then(pl.lit("inf"))
        .otherwise(pl.format("{}0", "amount"))
        .alias("amount"),
        pl.col("name").replace("Rye loaf", "Rye bread"),
    ],
    ids=["letter case", "seconds", "no clock", "leading zeros", "amounts as text", "a new name"],
)
def test_another_spelling_hides_no_overlap(totals, change):
    lines = till().with_columns(name=pl.col("item") + " loaf")
    assert_totals_of(lines, totals([days(lines, 0, 22), days(lines, 20, 29).with_columns(change)]))


def test_the_same_instants_in_two_zones_overlap(totals):
    lines = till()
    zoned = lines.with_columns(pl.col("at").dt.replace_time_zone("Asia/Tokyo"))
    later = zoned[600:].with_columns(pl.col("at").dt.convert_time_zone("UTC"))
    assert_totals_of(lines, totals([zoned[:800], later], suffixes=[".parquet"] * 2))


def test_a_small_till_is_not_taken_for_a_part_of_a_large_one_but_a_morning_is(totals):
    large, small = till(0, has_clock=False), till(1, has_clock=False)[::6]
    assert_totals_of(pl.concat([large, small]), totals([large, days(small, 0, 9), days(small, 10, 29)]))
    assert "as for two tills" in totals.said
    assert_totals_of(large, totals([days(large, 0, 19), days(large, 20, 20)[:12], days(large, 20, 29)]))


def test_slow_shops_and_a_file_of_refunds_are_added_up(totals):
    rng, dates = np.random.default_rng(0), till(has_clock=False)["at"].unique().sort()
    shops = [pl.DataFrame({"at": dates, "item": "Rye", "quantity": rng.poisson(0.5, 30)}) for _ in range(2)]
    assert totals(shops, "--per day --time at --by item --demand quantity")["quantity"].sum() == sum(
        one["quantity"].sum() for one in shops
    )
    sales = shops[0].with_columns(quantity=20)
    found = totals([sales, sales.tail(1).with_columns(quantity=-1)], "--per day --time at --by item --demand quantity")
    assert found["quantity"][-1] == 19


def test_a_missing_export_and_an_overlap_in_doubt_are_warned_of(totals):
    lines = till()
    rounded = days(lines, 22, 29).with_columns(pl.col("amount").round(0))
    totals([part.with_row_index("line") for part in (days(lines, 0, 9), days(lines, 20, 25), rounded)])
    assert 'days before "in/1.csv" starts' in totals.said
    assert "those count twice" in totals.said
