"""From a till export to an order, by the command."""

import datetime as dt
import shlex
import sys
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fractile as fr
from histories import flags
from tills import PRICES, adding, by_hand, day, line, quantities, till

COLUMNS = "--per day --time at --by item --demand quantity --revenue amount"
AT, ITEM = pl.col("at"), pl.col("item")
LINES = till()
COSTS = pl.DataFrame({"item": ["bun", "Oat", "Rye"], "cost": [0.3, 0.9, 1.0]})


@pytest.fixture
def table(run):
    """What a command writes for these lines, beside a list in costs.csv."""
    COSTS.write_csv("costs.csv")

    def table(command, lines=LINES):
        lines.write_csv("till.csv")
        table.said = run(f"{command} --out out.parquet").err
        return pl.read_parquet("out.parquet")

    return table


@pytest.fixture
def plan(table):
    return lambda more="--cost 0.3", lines=LINES: table(f"plan till.csv {COLUMNS} {more}", lines)


def test_orders_are_whole_near_recent_sales_and_for_the_next_open_day(plan, table):
    lines = LINES.filter((ITEM != "Oat") | (AT.dt.date() < day(20)))
    planned = plan("--cost '0.4 * price' --keep-price", lines)
    assert set(planned["at"]) == {day(42)}
    assert "The plan is for Monday 2025-04-14" in table.said
    assert f"Read {len(lines)} lines: 3 groups of item over 36 days" in table.said
    recent = [[n for (own, at), n in by_hand(lines).items() if own == item and at > day(12)] for item in PRICES]
    assert planned["recent_demand"].to_list() == pytest.approx([sum(sales) / len(sales) for sales in recent])
    # A bun has 12 lines a day of 2 units each.
    assert planned["order"][0] in range(21, 31)
    assert planned["order"][1] == 0
    assert ["inactive" in codes for codes in flags(planned)] == [False, True, False]


def test_the_commands_give_what_the_library_gives_for_the_totals(table):
    history = fr.totals(LINES, time="at", per="day", by="item", demand="quantity", revenue="amount")
    model = fr.DemandModel(demand="quantity", price="price", by="item", time="at")
    costs, flagged = fr.LostSales(cost="0.3 * price"), "--cost '0.3 * price' --pack-size 4"
    tested = fr.backtest(model, history, costs, 2, limits=fr.Limits(pack_size=4))
    assert_frame_equal(table(f"totals till.csv {COLUMNS}"), history)
    assert_frame_equal(table(f"backtest till.csv {COLUMNS} {flagged} --folds 2"), tested.rows)
    assert_frame_equal(table(f"fit till.csv {COLUMNS}"), model.fit(history).summary())
    planned = fr.plan(model, costs, limits=fr.Limits(pack_size=4), periods=7)
    assert_frame_equal(table(f"plan till.csv {COLUMNS} {flagged} --periods 7"), planned)
    assert planned.filter(item="Rye")["at"].to_list() == [day(number) for number in (42, 43, 44, 45, 46, 47, 49)]


def test_a_last_day_that_is_cut_short_is_neither_learned_from_nor_planned(plan, table):
    cut = plan(lines=LINES.filter(dt.datetime.combine(day(38), dt.time(10)) > AT))
    assert "Left out the last day" in table.said
    assert set(cut["at"]) == {day(39)}
    assert cut["recent_demand"].equals(plan(lines=LINES.filter(AT.dt.date() < day(38)))["recent_demand"])


def test_weeks_start_where_asked(table):
    history = table(f"totals till.csv {COLUMNS.replace('day', 'week')} --week-start Friday")
    assert history["at"].unique().sort().to_list() == [day(number) for number in range(4, 39, 7)]


def test_each_shop_is_planned_for_a_day_on_which_it_opens(table):
    shops = {"Mall": till(closed=(0,), seed=1), "Quay": LINES}
    lines = pl.concat(own.with_columns(shop=pl.lit(name)) for name, own in shops.items())
    planned = table(f"plan till.csv {COLUMNS} --by shop item --shop shop --cost 0.3 --periods 2", lines)
    days = planned.filter(item="Bun").select("shop", "at").rows()
    assert days == [("Mall", day(41)), ("Mall", day(43)), ("Quay", day(42)), ("Quay", day(43))]


def test_a_list_gives_costs_and_prices_and_is_joined_before_the_filter(plan, table):
    listed = plan("--with costs.csv --cost cost")
    assert_frame_equal(listed, plan("--cost \"case item when 'Bun' then 0.3 when 'Oat' then 0.9 else 1 end\""))
    COSTS.with_columns(each=pl.Series(PRICES.values())).write_csv("costs.csv")
    unpriced = f"till.csv {COLUMNS.replace('--revenue amount', '--price each')} --with costs.csv"
    assert_frame_equal(table(f"plan {unpriced} --cost cost", LINES.drop("amount")), listed)
    cheap = table(f"totals till.csv {COLUMNS} --with costs.csv --where 'cost < 1'")
    assert quantities(cheap) == by_hand(LINES.filter(ITEM != "Rye"))


def test_a_product_that_a_list_lacks_is_flagged_and_one_listed_twice_is_named(plan, run):
    COSTS.head(2).write_csv("costs.csv")
    planned = plan("--with costs.csv --cost cost")
    assert ["not_in_list" in codes for codes in flags(planned)] == [False, False, True]
    assert planned["order"].is_null().to_list() == [False, False, True]
    adding(COSTS, {"item": "Oat", "cost": 2.0}).write_csv("costs.csv")
    assert '2 rows for item "Oat"' in run(f"plan till.csv {COLUMNS} --with costs.csv --cost cost", 2).err


def test_a_lists_price_counts_only_where_the_lines_have_none(plan, table):
    COSTS.with_columns(price=9.0).write_csv("costs.csv")
    assert plan("--with costs.csv --cost cost --keep-price")["price"].to_list() == list(PRICES.values())
    unpriced = f"till.csv {COLUMNS.replace('--revenue amount', '--price price')} --with costs.csv"
    table(f"fit {unpriced} --save till.model")
    COSTS.with_columns(price=8.0, cost=pl.Series([1, None, 1])).write_csv("costs.csv")
    for file in ("", "till.csv"):
        assert table(f"plan {file} --model till.model --with costs.csv --cost cost")["price"].to_list() == [8, None, 8]


def test_a_lists_codes_may_have_lost_their_leading_zeros(plan):
    named = plan("--with costs.csv --cost cost")
    COSTS.with_columns(item=pl.Series([1, 2, 3])).write_csv("costs.csv")
    coded = LINES.with_columns(ITEM.replace_strict(list(PRICES), ["001", "002", "003"]))
    assert_frame_equal(plan("--with costs.csv --cost cost", coded).drop("item"), named.drop("item"))


@pytest.mark.parametrize(("step", "mean"), [(1, 3), (7, 0)], ids=["daily", "weekly"])
def test_a_dated_list_is_totalled_for_the_history_and_the_plan_alike(table, step, mean):
    pl.DataFrame([{"at": day(number), "degrees": number} for number in range(0, 49, step)]).write_csv("weather.csv")
    options = f"till.csv {COLUMNS.replace('day', 'week')} --with weather.csv --drivers degrees"
    assert table(f"totals {options}").filter(item="Rye")["degrees"].to_list() == list(range(mean, 42, 7))
    assert set(table(f"plan {options} --cost 0.3")["degrees"]) == {42 + mean}
    assert "has no row" not in table.said


def test_a_list_with_a_key_that_the_totals_merge_is_remarked_on(plan, table):
    pl.DataFrame({"size": ["S", "L"], "cost": [0.2, 0.4]}).write_csv("costs.csv")
    plan("--with costs.csv --cost cost", LINES.with_columns(size=(AT.dt.minute() % 2).replace_strict({0: "S", 1: "L"})))
    assert 'goes by "size", and has several values for 3 groups' in table.said


def test_a_cost_for_the_whole_line_can_be_divided_and_is_doubted_if_it_is_not(plan, table, run):
    lines = LINES.with_columns(cogs=0.25 * pl.col("quantity"))
    assert_frame_equal(plan("--cost 'cogs / quantity'", lines), plan("--cost 0.25"))
    assert "grows with" not in table.said
    plan("--cost cogs", lines)
    assert '"cogs" grows with the quantity' in table.said
    table(f"fit till.csv {COLUMNS} --save till.model", lines)
    assert 'no column "cogs"' in run("plan --model till.model --cost cogs", 2).err
    assert_frame_equal(table("plan till.csv --model till.model --cost 'cogs / quantity'", lines), plan("--cost 0.25"))


def test_a_revenue_named_price_leaves_that_word_to_the_unit(plan, table):
    named = table(f"plan till.csv {COLUMNS} --revenue price --cost '0.4 * price'", LINES.rename({"amount": "price"}))
    assert_frame_equal(named, plan("--cost '0.4 * price'"))


def test_a_weekly_model_knows_that_a_week_without_its_sunday_is_whole(table):
    table(f"fit till.csv {COLUMNS.replace('day', 'week')} --save till.model")
    planned = table("plan till.csv --model till.model --cost 0.3", till(48).filter(AT.dt.date() > day(40)))
    assert set(planned["at"]) == {day(49)}


def test_a_list_of_hours_is_totalled_by_day(table):
    hours = pl.datetime_range(day(0), day(44), "1h", eager=True, closed="left")
    pl.DataFrame({"at": hours, "degrees": hours.dt.hour() + hours.dt.day()}).write_csv("weather.csv")
    planned = table(f"plan till.csv {COLUMNS} --with weather.csv --drivers degrees --cost 0.3")
    assert set(planned["degrees"]) == {11.5 + day(42).day}
    assert "no row" not in table.said


@pytest.mark.parametrize(
    ("condition", "kept"),
    [
        ("kind != 'void'", AT.dt.minute() >= 5),
        ("kind is null", AT.dt.minute() >= 5),
        ("item = 'bun'", ITEM == "Bun"),
        ("at <= '2025-03-20'", AT.dt.date() <= day(17)),
        ("at between '2025-03-03' and '2025-03-20' and item like 'b%'", (AT.dt.date() <= day(17)) & (ITEM == "Bun")),
        (
            "at >= '2025-03-10' and at < '2025-03-20 23:00' and extract(hour from at) < 23",
            AT.dt.date().is_between(day(7), day(17)),
        ),
    ],
)
def test_a_filter_compares_as_a_person_would(table, condition, kept):
    lines = LINES.with_columns(kind=pl.when(AT.dt.minute() < 5).then(pl.lit("VOID")))
    assert quantities(table(f'totals till.csv {COLUMNS} --where "{condition}"', lines)) == by_hand(LINES.filter(kept))


@pytest.mark.parametrize(
    ("per", "first", "named"), [("week", 30, "the week from Monday 2025-05-12"), ("month", 0, "June 2025")]
)
def test_one_whole_period_is_enough_to_name_the_next(table, per, first, named):
    lines = till(66).filter(AT.dt.date() > day(first + 22))
    table(f"plan till.csv {COLUMNS.replace('day', per)} --cost 0.3", lines)
    assert f"over 1 {per}," in table.said
    assert f"The plan is for {named}." in table.said


def test_a_saved_model_knows_a_mistyped_price_in_a_single_day(table):
    table(f"fit till.csv {COLUMNS} --save till.model")
    planned = table("plan till.csv --model till.model --cost 0.3 --keep-price", pl.DataFrame([line(42, "Rye", 1, 400)]))
    assert planned["price"].to_list() == list(PRICES.values())


def test_goods_sold_by_weight_keep_their_price_and_say_why(plan, table):
    weights = pl.when(ITEM == "Bun").then(1 + AT.dt.minute() / 60 + AT.dt.hour() / 100).otherwise(1)
    planned = plan(lines=LINES.with_columns(pl.col("amount") * weights))
    assert 'In 1 group, such as "Bun", the price differs from line to line' in table.said
    assert ["no_shelf_price" in codes for codes in flags(planned)] == [True, False, False]
    assert planned["price"].equals(planned["current_price"])


def test_totals_keep_the_last_value_of_the_columns_asked_for(table):
    history = table(f"totals till.csv {COLUMNS} --last stock", LINES.with_columns(stock=AT.dt.minute()))
    assert history["stock"][0] == LINES.filter(ITEM == "Bun", AT.dt.date() == day(0))["at"][-1].minute


def test_a_saved_model_totals_new_lines_the_same_way_and_follows_them(plan, table):
    options = "--with costs.csv --where 'quantity < 50'"
    table(f"fit till.csv {COLUMNS} {options} --save till.model")
    direct = plan(f"{options} --cost cost")
    assert_frame_equal(table("plan --model till.model --cost cost"), direct)
    assert_frame_equal(table("plan till.csv --model till.model --cost cost"), direct)

    newer = till(55, {"Bun": 36, "Rye": 1}, seed=1).filter(AT.dt.date() > day(40))
    lines = adding(pl.concat([LINES, newer]), line(50, "Rye", 800))
    followed, refitted = (
        table("plan till.csv --model till.model --cost cost", lines),
        plan(f"{options} --cost cost", lines),
    )
    assert_frame_equal(*(one.select("item", "at", "recent_demand") for one in (followed, refitted)))
    assert followed["order"][0] > direct["order"][0]
    assert followed["flags"][1] == "inactive"
    only_new = table("plan till.csv --model till.model --cost cost", lines.filter(AT.dt.date() > day(40)))
    assert_frame_equal(only_new, followed)


def test_a_till_model_of_format_2_still_gives_the_plan_it_gave_when_saved(table):
    """The file has every optional member, and is never to be rewritten."""
    saved = Path(__file__).parents[1] / "saved" / "till"
    newer = adding(till(55).filter(AT.dt.date() > day(40)), line(50, "Rye", 800))
    planned = table(f"plan till.csv --model '{saved / 'till.model'}' --cost cost --keep-price", newer)
    then = pl.read_csv(saved / "plan.csv", try_parse_dates=True).drop("note")
    # A plan that keeps its prices no longer flags them.
    then = then.with_columns(pl.col("flags").str.replace("price_never_changed", ""))
    assert_frame_equal(planned.select(then.columns), then, check_dtypes=False, rel_tol=1e-6)


def test_a_newer_list_replaces_a_saved_models(plan, table, run):
    table(f"fit till.csv {COLUMNS} --with costs.csv --save till.model")
    COSTS.with_columns(cost=0.1).write_csv("costs.csv")
    assert_frame_equal(table("plan --model till.model --with costs.csv --cost cost"), plan("--cost 0.1"))
    assert "--per is part of the saved model" in run("plan --model till.model --per week --cost 1", 2).err


def test_lines_that_are_not_totalled_are_flagged(table):
    planned = table("plan till.csv --time at --by item --demand quantity --revenue amount --cost 0.3")
    assert "--per" in table.said
    assert all("receipt_lines" in codes for codes in flags(planned))


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (LINES, COLUMNS),
        (
            LINES.select(Date=AT.dt.date(), Time=AT.dt.time(), Description=ITEM, UnitPrice=ITEM.replace_strict(PRICES)),
            "--per day --time Date Time --by Description --price UnitPrice",
        ),
        (
            LINES.group_by(AT.dt.date().alias("day"), "item").agg(units=pl.sum("quantity"), price=pl.lit(2.5)),
            "--time day --by item --demand units --price price",
        ),
        (
            LINES.rename({"amount": "price"}).with_columns(cost=0.25 * pl.col("quantity")),
            f"""{COLUMNS.replace("amount", "price")} --cost 'cost / quantity'""",
        ),
        (LINES.with_columns(paid_date=pl.when(AT.dt.minute() < 30).then(AT)), COLUMNS),
        (
            LINES.with_columns(kind=pl.when(AT.dt.minute() < 2).then(pl.lit("Return")).otherwise(pl.lit("Sale"))),
            f"{COLUMNS} --where " + shlex.quote("kind != 'Return'"),
        ),
        (
            LINES.with_columns(kind=pl.when(AT.dt.minute() < 25).then(pl.lit("Return")).otherwise(pl.lit("Single"))),
            COLUMNS,
        ),
        (adding(LINES.with_columns(AT.dt.strftime("%F %R")), {"at": "Summe", "quantity": 1400}), COLUMNS),
    ],
    ids=[
        "amounts",
        "no quantity",
        "a history",
        "line totals",
        "first lines only",
        "unsigned refunds",
        "tickets",
        "total row",
    ],
)
def test_a_bare_command_suggests_one_that_runs(run, lines, expected):
    lines.write_csv("my till.csv")
    refusal = run("plan 'my till.csv'", 2)
    command = refusal.err.splitlines()[-1].strip()
    assert not refusal.out
    assumed = "" if "--cost" in expected else "--cost '0.4 * price'"
    assert shlex.split(command) == shlex.split(f"fractile plan 'my till.csv' {expected} {assumed}")
    assert "Rye" in run(command.removeprefix("fractile ")).out


def test_a_terminal_gets_totals_and_what_needs_attention_and_a_pipe_gets_every_row(run, monkeypatch):
    lines = till(27, {f"Item{number}": 2 for number in range(100)})
    lines.filter((ITEM != "Item77") | (AT.dt.date() < day(9))).write_csv("till.csv")
    command = f"plan till.csv {COLUMNS} --cost 1"
    assert run(command).out.count("Item") == 100
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    shown = run(command)
    assert "Planned 100 of 100 rows" in shown.out
    assert "Item77" in shown.out
    assert shown.out.count("Item") <= 20
    assert "--out" in shown.err


@pytest.mark.parametrize("command", ["plan", "backtest"])
def test_the_page_has_the_account(table, command):
    table(f"{command} till.csv {COLUMNS} --cost 0.3 --report page.html", adding(LINES, line(9, "Bun", -1)))
    for words in (f"Read {len(LINES) + 1} lines", "Netted 1 refund"):
        assert words in table.said
        assert words in Path("page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("--where 'quantity > 99'", "No line meets"),
        ("--where 'quantity > avg(quantity)'", "quantity > avg"),
        ("--week-start sunday", "--week-start needs --per week"),
        ("--cost '0.4 * prize'", "prize"),
        ("--cost '40% * price'", "0.4 * price"),
        ("--periods 0", "periods"),
        ("--with other.csv", "shares no column"),
    ],
)
def test_a_mistake_is_a_line_that_names_its_cause(run, more, message):
    LINES.write_csv("till.csv")
    COSTS.rename({"item": "sku"}).write_csv("other.csv")
    last = run(f"plan till.csv {COLUMNS} --cost 0.3 {more}", 2).err.splitlines()[-1]
    assert last.startswith("error:")
    assert message in last
