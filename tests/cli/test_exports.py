"""Exports of other trades and countries, by the command."""

import datetime as dt
import re
import shlex
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fractile as fr
from tills import PRICES, adding, by_hand, day, line, quantities, till

COLUMNS = "--per day --time at --by item --demand quantity --revenue amount"
AT, ITEM, QUANTITY, AMOUNT = pl.col("at"), pl.col("item"), pl.col("quantity"), pl.col("amount")
LINES = till()
PRICED = LINES.with_columns(price=AMOUNT / QUANTITY)
SOME = AT.dt.minute() < 12


def either(label, other):
    return pl.when(SOME).then(pl.lit(label)).otherwise(pl.lit(other))


@pytest.fixture
def table(run):
    def table(options, lines=LINES, command="totals"):
        lines.write_csv("till.csv")
        table.said = run(f"{command} till.csv {options} --out out.parquet").err
        return pl.read_parquet("out.parquet")

    return table


@pytest.fixture
def suggested(run):
    """The flags of the suggested command, but for a cost, and all that was said before it."""

    def suggested(lines):
        lines.write_csv("till.csv")
        *said, command = run("plan till.csv", 2).err.splitlines()
        return " ".join(shlex.split(command)[3:]).removesuffix(" --cost 0.4 * price"), " ".join(said)

    return suggested


def unnamed(lines):
    return lines.rename({name: f"c{k}" for k, name in enumerate(lines.columns)})


NOISE = np.random.default_rng(1).integers(20, size=len(LINES))
ADDRESS = pl.format("Street {}", pl.lit(pl.Series(NOISE)))
DAILY = LINES.group_by(AT.dt.date(), "item").agg(pl.sum("quantity")).sort("at", "item").filter(ITEM != "Rye")


@pytest.mark.parametrize(
    ("lines", "flags"),
    [
        (unnamed(PRICED.with_columns(ADDRESS)), "--per day --time c0 --by c1 --demand c2 --price c4"),
        (
            unnamed(PRICED.with_columns(AMOUNT * 100, pl.col("price") * 100)),
            "--per day --time c0 --by c1 --demand c2 --price c4",
        ),
        (
            unnamed(LINES.with_columns(ADDRESS, receipt=pl.int_range(pl.len()))),
            "--per day --time c0 --by c1 --demand c2 --revenue c3",
        ),
        (LINES.with_columns(Name=ADDRESS).rename({"item": "Ware"}), COLUMNS.replace("item", "Ware")),
        (unnamed(LINES.select("at", "item", ADDRESS)), "--per day --time c0 --by COLUMN --price 1"),
        (
            unnamed(DAILY.with_columns(ITEM.rank("dense"), weekday=AT.dt.weekday())),
            "--time c0 --by c1 --demand c2 --price 1",
        ),
        (
            DAILY.select(time=pl.lit("Model ") + ITEM.rank("dense").cast(pl.String), day=AT, units=QUANTITY),
            "--time day --by time --demand units --price 1",
        ),
        (till(130).with_columns(AT.dt.date().dt.month_start()), COLUMNS.replace("day", "month")),
        (
            LINES.with_columns(AT.dt.date().dt.truncate("1w").dt.offset_by("6d")),
            COLUMNS.replace("day", "week --week-start sunday"),
        ),
        (
            PRICED.drop("amount").rename({"price": "Price excl. VAT"}),
            COLUMNS.replace("revenue amount", "price Price excl. VAT"),
        ),
        (
            LINES.with_columns((AMOUNT / 5).alias("VAT amount")).rename({"amount": "Total after discount"}),
            COLUMNS.replace("amount", "Total after discount"),
        ),
        (LINES.with_columns(state=either("Draft", "Done")), f"{COLUMNS} --where state != 'Draft'"),
        (LINES.with_columns(kind=either("Purchase", "Sales")), f"{COLUMNS} --where kind != 'Purchase'"),
        (LINES.with_columns(voided=SOME), f"{COLUMNS} --where voided = 0"),
        (LINES.with_columns(AT.dt.offset_by("10h")), COLUMNS.replace("day", "day --day-start 06:00")),
        (LINES.with_columns(AT.dt.combine(AT.dt.offset_by("10h").dt.time())), COLUMNS),
        (LINES.with_columns(category=ITEM.replace({"Rye": "Draft"})), COLUMNS),
        (
            LINES.with_columns(total=AMOUNT.sum().over(pl.int_range(pl.len()) // 3)).rename({"amount": "Rivi"}),
            COLUMNS.replace("revenue amount", "revenue Rivi"),
        ),
        (LINES.select(AT.dt.offset_by("3d").alias("Ship Date"), pl.all()), COLUMNS),
        (PRICED.drop("quantity"), "--per day --time at --by item --demand round(amount / price) --price price"),
        (
            PRICED.with_columns(amount=QUANTITY).drop("quantity"),
            "--per day --time at --by item --demand amount --price price",
        ),
        (
            DAILY.filter(item="Bun").with_columns(degrees=AT.dt.ordinal_day().sin() + 9),
            "--time at --demand quantity --price 1",
        ),
        (
            DAILY.select("at", store="item", sales=9 * QUANTITY, visits=QUANTITY),
            "--time at --by store --demand sales --price 1",
        ),
    ],
    ids=[
        "product of columns",
        "whole prices",
        "amount alone",
        "misleading header",
        "undecided",
        "numbered groups",
        "label like a date",
        "months",
        "weeks",
        "tax",
        "discount",
        "drafts",
        "ledger",
        "voided",
        "night",
        "trading dates",
        "category of beer",
        "total of an order",
        "date of shipping",
        "no quantity",
        "amount of units",
        "temperature",
        "count of customers",
    ],
)
def test_the_suggestion_rests_on_the_values_too(suggested, lines, flags):
    assert suggested(lines)[0] == flags


def test_labels_that_are_not_understood_are_listed(suggested):
    assert '"Tila" ("Luonnos", "Valmis")' in suggested(LINES.with_columns(Tila=either("Luonnos", "Valmis")))[1]


@pytest.mark.parametrize("labels", [("Box", "Each"), ("Laatikko", "Yksi")])
def test_units_of_measure_come_with_expressions_that_convert_them(suggested, table, labels):
    sizes = pl.when(SOME).then(12).otherwise(1)
    lines = PRICED.with_columns(pl.col("price") * sizes, pack=either(*labels)).drop("amount")
    advice = re.search(r'--demand ".*" --price "[^"]*"', suggested(lines)[1])[0].replace("SIZE", "12")
    history = table(f"--per day --time at --by item {advice}", lines)
    assert quantities(history, "units") == by_hand(LINES.with_columns(QUANTITY * sizes))
    assert dict(history.select("item", "price").unique().rows()) == PRICES


@pytest.mark.parametrize("in_cells", [False, True])
def test_currencies_come_with_an_expression_that_converts_them(table, in_cells):
    lines = LINES.with_columns(AMOUNT * pl.when(SOME).then(8).otherwise(1), paid_in=either("DKK", "EUR"))
    lines = (
        lines.with_columns(pl.format("{} {}", AMOUNT, "paid_in").alias("amount")).drop("paid_in") if in_cells else lines
    )
    table(COLUMNS, lines)
    advice = re.search(r'("amount"|amount) \* case .* end', table.said)[0].replace("RATE", "0.125")
    plan = table(f"{COLUMNS} --revenue {shlex.quote(advice)} --cost '0.4 * price'", lines, "plan")
    assert "several currencies" not in table.said
    assert_frame_equal(plan, table(f"{COLUMNS} --cost '0.4 * price'", LINES, "plan"))


@pytest.mark.parametrize(("lines", "per"), [(PRICED, "--per day"), (DAILY.with_columns(price=2.0), "")])
def test_a_computed_price_is_the_price_in_a_cost_and_a_saved_model_computes_it_again(table, lines, per):
    options, cost = f"{per} --time at --by item", "--cost '0.4 * price'"
    doubled = lines.with_columns(pl.col("price") * 2, units=6 * QUANTITY)
    expected = table(f"{options} --demand units --price price {cost}", doubled, "plan")
    options += " --demand '6 * quantity' --price '2 * price'"
    assert_frame_equal(table(f"{options} {cost}", lines, "plan"), expected)
    table(f"{options} --save till.model", lines, "fit")
    assert_frame_equal(table(f"--model till.model {cost}", lines, "plan"), expected)


def test_drafts_are_pointed_out_until_they_are_left_out(table):
    lines = LINES.with_columns(state=either("Cancelled", "Done"))
    table(COLUMNS, lines)
    history = table(f"{COLUMNS} {re.search('--where [^.]*', table.said)[0]}", lines)
    assert quantities(history) == by_hand(LINES.filter(~SOME))
    assert "no sales" not in table.said


@pytest.mark.parametrize("item", [ITEM, pl.format("{}x {}", QUANTITY, ITEM)])
@pytest.mark.parametrize("options", ["", f"{COLUMNS} --cost 1"])
def test_a_basket_is_never_planned_as_a_product(run, item, options):
    baskets = LINES.group_by(pl.int_range(pl.len()) // 2).agg(
        AT.first(), item.str.join(", ").alias("item"), pl.sum("quantity", "amount")
    )
    baskets.drop("literal").write_csv("till.csv")
    assert "whole basket" in run(f"plan till.csv {options}", 2).err


def test_a_product_with_a_comma_or_a_set_meal_is_no_basket(table):
    names = (
        pl.when(AT.dt.minute() < 10)
        .then(pl.lit("Bun + Oat"))
        .when(AT.dt.minute() < 30)
        .then(ITEM)
        .otherwise(ITEM + ", large")
    )
    assert table(COLUMNS, LINES.with_columns(item=names))["item"].n_unique() == 7


@pytest.mark.parametrize(
    ("on", "index", "words"), [("at", "item", "column for each period"), ("item", "at", "column for each product")]
)
def test_a_wide_file_is_named_as_such(run, on, index, words):
    unnamed(LINES).select(at=pl.col("c0").dt.date(), item="c1", n="c2").pivot(
        on, index=index, aggregate_function="sum"
    ).write_csv("wide.csv")
    assert words in run("plan wide.csv", 2).err


@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")
@pytest.mark.parametrize("header", ["Unit\nprice", "Price ($)", 'Price "each"', "Price & tip", "Baker's price!"])
def test_the_suggested_command_can_be_pasted(run, monkeypatch, header):
    PRICED.drop("amount").rename({"price": header}).write_csv("my till.csv")
    command = run("plan 'my till.csv'", 2).err.splitlines()[-1]
    words = subprocess.run(["/bin/sh", "-c", f"printf '%s\\n' {command}"], capture_output=True, text=True).stdout
    assert "Rye" in run(shlex.join(words.splitlines()[1:])).out
    monkeypatch.setattr(sys, "platform", "win32")
    command = run("plan 'my till.csv'", 2).err.splitlines()[-1]
    assert '"my till.csv"' in command
    assert " '" not in command


def test_a_night_is_kept_whole_for_totals_lists_and_saved_models(table):
    nights = LINES.with_columns(AT.dt.offset_by("10h"))
    table(COLUMNS, nights)
    assert "--day-start 06:00" in table.said
    pl.DataFrame([{"at": day(number), "degrees": number % 5} for number in range(45)]).write_csv("weather.csv")
    options = f"{COLUMNS} --with weather.csv --drivers degrees"
    assert_frame_equal(table(options), table(f"{options} --day-start 06:00", nights))
    assert "midnight" not in table.said
    table(
        f"{options} --day-start 06:00 --save till.model",
        nights.filter(dt.datetime.combine(day(30), dt.time(6)) > AT),
        "fit",
    )
    assert set(table("--model till.model --cost 0.3", nights, "plan")["at"]) == {day(42)}
    assert quantities(
        fr.totals(nights, time="at", per="day", by="item", demand="quantity", day_start="6:00")
    ) == by_hand(LINES)


@pytest.mark.parametrize("mark", [1, "Fair"])
def test_special_days_are_not_copied_onto_ordinary_ones(table, mark):
    special = [day(number) for number in (0, 9, 22, 40)]
    marked = LINES.with_columns(event=pl.when(AT.dt.date().is_in(special)).then(pl.lit(mark)))
    pl.DataFrame({"at": [*special, day(43)], "event": mark}).write_csv("events.csv")
    for lines, more in [(marked, ""), (LINES, "--with events.csv")]:
        history = table(f"{COLUMNS} --drivers event {more}", lines)
        assert history["event"].to_list() == [mark if at in special else None for at in history["at"]]
    plan = table(f"{COLUMNS} --drivers event --with events.csv --cost 0.3 --periods 2", LINES, "plan")
    assert plan["event"].to_list() == [None, mark] * 3
    assert "left out" not in table.said.lower()
    assert not plan["flags"].str.contains("not_in_list|missing_driver").any()


def test_text_in_lines_that_the_filter_leaves_out_does_no_harm(table):
    junk = {"at": "Stock", "item": "Item", "quantity": "On hand", "amount": "Value"}
    lines = adding(LINES.with_columns(AMOUNT.cast(pl.String).str.replace(r"\.", ","), AT.dt.strftime("%F %T")), junk)
    assert_frame_equal(table(f"{COLUMNS} --where \"item != 'Item'\"", lines), table(COLUMNS))


def test_a_mistyped_year_is_named(table):
    table(COLUMNS, adding(LINES, line(9, "Bun", 1) | {"at": dt.datetime(2052, 3, 12)}))
    assert f"such as 2052-03-12 in row {len(LINES) + 1}" in table.said


@pytest.mark.parametrize("kind", [pl.Date, pl.Datetime("ns"), pl.Datetime("ms", "Asia/Tokyo")])
def test_a_list_joins_on_equal_times_of_any_type(run, kind):
    DAILY.write_parquet("days.parquet")
    times = DAILY["at"].unique().cast(pl.Datetime("us")).dt.replace_time_zone(getattr(kind, "time_zone", None))
    pl.DataFrame({"at": times.cast(kind), "cost": 1.0}).write_parquet("costs.parquet")
    assert (
        "no row"
        not in run(
            "plan days.parquet --time at --by item --demand quantity --price 2 --with costs.parquet --cost cost"
        ).err
    )


@pytest.mark.parametrize(("scale", "digits"), [(1, 2), (1000, 0)])
def test_amounts_rounded_by_the_till_are_one_price_and_a_real_change_stays(scale, digits):
    shelf = ITEM.replace_strict({"Bun": 0.25, "Oat": 0.95, "Rye": 2.2}) + pl.when(AT.dt.date() > day(20)).then(
        0.05
    ).otherwise(0)
    lines = LINES.with_columns(amount=(QUANTITY * scale * shelf / 1.2).round(digits))
    history = fr.totals(lines, time="at", per="day", by="item", demand="quantity", revenue="amount").filter(
        QUANTITY > 0
    )
    assert history.group_by("item").agg(pl.n_unique("price"))["price"].to_list() == [2, 2, 2]
    assert history["price"].to_numpy() == pytest.approx(
        history.select(scale * shelf.cast(pl.Float64) / 1.2).to_series(), abs=0.5 / 10**digits
    )
    assert history["amount"].sum() == pytest.approx(lines["amount"].sum())


def test_prices_a_cent_apart_stay_apart():
    lines = adding(
        LINES.filter(ITEM != "Bun"),
        *(line(k, "Bun", 1, 1.99 + k % 2 / 100) for k in range(5)),
        line(5, "Bun", 3, 1 / 3),
    )
    history = fr.totals(lines, time="at", per="day", by="item", demand="quantity", revenue="amount")
    assert history["price"].head(5).to_list() == [1.99, 2, 1.99, 2, 1.99]


@pytest.mark.parametrize("name", ["^x$", "*"])
def test_a_key_may_be_named_like_a_pattern(name):
    history = fr.totals(LINES.rename({"item": name}).lazy(), time="at", per="day", by=name, demand="quantity")
    assert history["quantity"].sum() == LINES["quantity"].sum()


def test_turkish_capitals_are_the_same_product():
    with pytest.warns(UserWarning, match="Merged"):
        history = fr.totals(
            LINES.with_columns(item=either("FISTIKLI SİMİT", "F\u0131st\u0131kl\u0131 Simit")),
            time="at",
            per="day",
            by="item",
        )
    assert history["item"].n_unique() == 1


def test_colours_that_combine_are_totalled(table):
    colours = ["Black", "Red", "White", "Black / White", "Red / White", "Black / Red"]
    lines = LINES.with_columns(item=pl.Series(colours).gather(NOISE % 6))
    assert table(COLUMNS, lines)["item"].n_unique() == 6


def test_a_year_in_a_column_of_its_own_is_named(run):
    pl.DataFrame({"Year": [2023] * 12 + [2024] * 12, "Month": [*range(1, 13)] * 2, "units": 5}).write_csv("months.csv")
    assert 'split between "Year" and "Month"' in run("plan months.csv", 2).err


def test_goods_whose_weight_is_the_quantity_have_their_shelf_prices(table):
    weights, shelf = (
        np.random.default_rng(0).uniform(0.08, 2, len(LINES)).round(3),
        1.99 + 0.1 * (AT.dt.date() > day(20)),
    )
    lines = LINES.with_columns(quantity=weights).with_columns(amount=(QUANTITY * shelf).round(2)).filter(ITEM != "Rye")
    assert set(table(COLUMNS, lines)["price"]) == {1.99, 2.09}
    assert "by weight" not in table.said
