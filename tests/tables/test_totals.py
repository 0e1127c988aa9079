"""Receipt lines made into a history."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fractile as fr
from tills import PRICES, adding, by_hand, day, line, quantities, till

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
AT, ITEM = pl.col("at"), pl.col("item")
LINES = till()


def totals(lines, **options):
    return fr.totals(
        lines, **{"time": "at", "per": "day", "by": "item", "demand": "quantity", "revenue": "amount"} | options
    )


def assert_changes_nothing(lines, account):
    with pytest.warns(UserWarning, match=account):
        assert_frame_equal(totals(lines), totals(LINES))


@pytest.mark.parametrize(
    "form", [pl.DataFrame.lazy, lambda lines: lines.to_dict(as_series=False), lambda lines: lines.reverse()]
)
def test_days_without_a_sale_are_zeros_unless_nothing_sold_at_all(form):
    history = totals(form(LINES))
    assert quantities(history) == by_hand(LINES)
    assert (history["quantity"] == 0).sum() > 5
    assert history["price"].to_list() == [PRICES[item] for item in history["item"]]


@pytest.mark.parametrize(
    ("options", "days", "start"),
    [
        ({"per": "week"}, (0, 41), lambda at: at.date() - dt.timedelta(at.weekday())),
        (
            {"per": "week", "week_start": "Thursday"},
            (3, 38),
            lambda at: at.date() - dt.timedelta((at.weekday() - 3) % 7),
        ),
        ({"per": "month"}, (29, 90), lambda at: at.date().replace(day=1)),
    ],
)
def test_weeks_and_months(options, days, start):
    lines = till(120).filter(AT.dt.date().is_between(*map(day, days), closed="left"))
    assert quantities(totals(lines, **options)) == by_hand(lines, start)


def test_hours_have_zeros_by_day_and_no_rows_at_night():
    lines = LINES.filter(AT.dt.hour() < 18)
    history = totals(lines, per="hour")
    sold = by_hand(lines, lambda at: at.replace(minute=0))
    assert {key: quantity for key, quantity in quantities(history).items() if key in sold} == sold
    assert history["quantity"].sum() == lines["quantity"].sum()
    assert len(history) > len(sold)
    assert set(history["at"].dt.hour()) == set(range(8, 18))


@pytest.mark.parametrize("clock", [AT.dt.time(), AT.dt.strftime("%H:%M"), AT.dt.strftime("%I:%M %p"), AT.dt.hour()])
def test_the_date_and_the_time_of_day_may_be_two_columns(clock):
    lines = LINES.filter(AT.dt.hour() < 18)
    apart = lines.with_columns(at=AT.dt.strftime("%d/%m/%Y"), clock=clock)
    assert_frame_equal(totals(apart, time=["at", "clock"], per="hour"), totals(lines, per="hour"))


def test_lines_are_counted_without_a_quantity_and_a_price_may_be_a_number_or_absent():
    counted = totals(LINES.drop("quantity", "amount"), demand=None, revenue=None, price=2.5)
    assert quantities(counted, "units") == by_hand(LINES.with_columns(quantity=1))
    assert set(counted["price"]) == {2.5}
    assert totals(LINES.drop("amount"), revenue=None).columns == ["at", "item", "quantity"]


def test_the_price_is_the_mean_of_the_units_and_stands_until_the_next_sale():
    lines = adding(LINES, line(7, "Pie", 3, 2.0), line(7, "Pie", 1, 4.0), line(10, "Pie", 1, 3.0))
    priced = lines.select("at", "item", "quantity", each=pl.col("amount") / pl.col("quantity"))
    for history, price in ((totals(lines), "price"), (totals(priced, revenue=None, price="each"), "each")):
        pies = history.filter(item="Pie")
        assert pies.select("at", "quantity", price).rows()[:4] == [
            (day(7), 4, 2.5), (day(8), 0, 2.5), (day(9), 0, 2.5), (day(10), 1, 3.0)
        ]  # fmt: skip


def test_each_shop_has_its_own_closed_days():
    shops = {"Quay": LINES, "Mall": till(closed=(2,), seed=1)}
    lines = pl.concat(own.with_columns(shop=pl.lit(name)) for name, own in shops.items())
    history = totals(lines, by=["shop", "item"], shop="shop")
    for name, own in shops.items():
        assert quantities(history.filter(shop=name)) == by_hand(own)


def test_a_gap_out_of_season_is_not_zeros_but_a_slow_sellers_gap_is():
    lines = till(181, {"Bun": 9, "Oat": 5, "Rye": 0.05})
    lines = lines.filter((ITEM != "Oat") | ~AT.dt.date().is_between(day(50), day(120)))
    with pytest.warns(UserWarning, match="1 long gap"):
        history = totals(lines)
    in_season = {key: n for key, n in by_hand(lines).items() if key[0] != "Oat" or not day(50) <= key[1] <= day(120)}
    assert quantities(history) == in_season


@pytest.mark.parametrize(
    ("per", "kept", "whole"),
    [
        ("day", dt.datetime.combine(day(40), dt.time(11)) > AT, AT.dt.date() < day(40)),
        ("day", dt.datetime.combine(day(0), dt.time(15)) < AT, AT.dt.date() > day(0)),
        ("week", AT.dt.date() < day(38), AT.dt.date() < day(35)),
        ("week", AT.dt.date() > day(2), AT.dt.date() > day(6)),
    ],
)
def test_a_period_that_the_file_covers_in_part_is_left_out(per, kept, whole):
    lines = LINES.filter(ITEM != "Rye")
    with pytest.warns(UserWarning, match="covers only in part"):
        history = totals(lines.filter(kept), per=per)
    assert history["quantity"].sum() == lines.filter(whole)["quantity"].sum()
    assert (history["quantity"] > 0).all()


def test_a_product_that_sold_in_a_partial_first_day_has_zeros_from_the_start():
    lines = adding(
        LINES.filter(dt.datetime.combine(day(0), dt.time(15)) < AT), line(0, "Pie", 1, hour=16), line(3, "Pie", 2)
    )
    with pytest.warns(UserWarning, match="first day"):
        assert totals(lines).filter(item="Pie")["quantity"].head(4).to_list() == [0, 0, 2, 0]


@pytest.mark.parametrize("later", [0, 1, 9])
@pytest.mark.parametrize("sign", [{}, {"quantity": 500}, {"amount": 1250.0}], ids=["both", "money", "quantity"])
def test_a_large_order_and_its_cancellation_vanish_whichever_figure_has_the_sign(later, sign):
    cancelled = line(8 + later, "Oat", -500, hour=13) | sign
    assert_changes_nothing(adding(LINES, line(8, "Oat", 500), cancelled), r"Netted 1 refund \(500 units\)")


def test_refunds_never_make_demand_negative_and_no_unit_is_lost():
    rng = np.random.default_rng(0)
    refunds = LINES.filter(rng.random(len(LINES)) < 0.2).with_columns(-pl.col("quantity", "amount"))
    refunds = refunds.with_columns(AT + pl.duration(days=pl.Series(rng.integers(3, size=len(refunds)))))
    with pytest.warns(UserWarning, match=f"Netted {len(refunds)} refunds"):
        history = totals(pl.concat([LINES, refunds]))
    assert history["quantity"].min() == 0
    assert history["quantity"].sum() == LINES["quantity"].sum() + refunds["quantity"].sum()
    assert history["at"].max() == day(40)


@pytest.mark.parametrize(
    ("extra", "account"),
    [
        (line(9, "Pie", -2), "1 line of refunds or write-offs that undo no sale"),
        (line(9, "Rye", 1, -0.4), "1 line of discounts"),
        (line(9, "Postage", 0) | {"quantity": None, "amount": 4.5}, "1 line with no quantity"),
        (line(9, "Rye", 0), "1 line with no quantity"),
        (line(9, "Rye", 2) | {"item": None}, '1 line with no "item"'),
        (line(9, "Rye", 2) | {"at": None}, '1 line with no "at"'),
        (line(3650, "Rye", 2), "1 line dated far from all others"),
        (line(101, "Rye", 2), "1 line dated far from all others"),
        (line(9, "Rye", 900, 0), "stock corrections"),
        (line(9, "Subtotal", 40), '1 line of totals or subtotals, such as "Subtotal"'),
        (line(9, "Receipt total #12", 2), "1 line of totals"),
        (line(9, "Store total London", 40), "1 line of totals"),
        (line(9, "Bun Total", 900), "1 line of totals"),
        (line(40, "TOTAL", 1400), "1 line of totals"),
    ],
)
def test_a_line_that_is_no_sale_is_left_out_and_reported(extra, account):
    assert_changes_nothing(adding(LINES, extra), account)


def test_a_total_may_be_labelled_in_the_time_column():
    assert_changes_nothing(
        adding(LINES.with_columns(AT.dt.strftime("%F %R")), {"at": "Grand total", "quantity": 1400}), "1 line of totals"
    )


@pytest.mark.parametrize("name", ["Total", "Total 0% yoghurt", "Colgate Total", "Total Day Cream"])
def test_a_brand_named_total_is_a_product(name):
    lines = LINES.with_columns(ITEM.replace("Oat", name))
    assert quantities(totals(lines)) == by_hand(lines)


@pytest.mark.parametrize(
    ("price", "account"),
    [(0, "1 line given free"), (np.nan, "1 line with no price"), (2500, "mistyped"), (0.025, "mistyped")],
)
def test_a_free_or_mistyped_line_is_demand_but_sets_no_price(price, account):
    lines = adding(LINES, line(9, "Oat", 2, price))
    with pytest.warns(UserWarning, match=account):
        history = totals(lines)
    assert quantities(history) == by_hand(lines)
    assert set(history.filter(item="Oat")["price"]) == {2.5}


def test_spellings_of_one_label_are_one_product():
    spelling = pl.when(AT.dt.minute() < 9).then(ITEM.str.to_lowercase()).when(AT.dt.minute() < 18).then(ITEM + " ")
    assert_changes_nothing(LINES.with_columns(spelling.otherwise(ITEM)), "Merged the spellings of 3 labels")


def test_other_columns_take_their_mean_maximum_or_last_value():
    pies = [
        line(7, "Pie", 1, hour=9) | {"offer": 1, "out": 1, "cost": 1.0, "shelf": "top"},
        line(7, "Pie", 5, hour=11) | {"offer": 0, "out": 0, "cost": 1.5, "shelf": "low"},
    ]
    history = totals(adding(LINES, *pies), sold_out="out", last="cost").filter(item="Pie")
    assert history.select("offer", "out", "cost", "shelf").rows()[:2] == [(0.5, 1, 1.5, "low"), (0.5, 0, 1.5, "low")]


def test_a_day_without_a_sale_has_the_shops_weather():
    history = totals(LINES.with_columns(degrees=AT.dt.day() % 5))
    assert history["degrees"].to_list() == [at.day % 5 for at in history["at"]]


def test_a_product_that_is_never_on_offer_takes_no_offer_from_the_others():
    lines = till(rates={"Bun": 12, "Oat": 9, "Pie": 9, "Rye": 0.7})
    history = totals(lines.with_columns(offer=(ITEM != "Rye") & (AT.dt.day() % 2 == 0)))
    assert history["offer"].to_list() == [
        item != "Rye" and at.day % 2 == 0 for item, at in history["item", "at"].rows()
    ]


def test_a_note_that_mentions_a_total_marks_none():
    noted = LINES.with_columns(note=pl.when(AT.dt.minute() < 35).then(pl.lit("Order total over 20")))
    assert quantities(totals(noted)) == by_hand(LINES)


def test_a_product_without_sizes_is_kept_beside_those_with_them():
    size = pl.when(ITEM == "Bun").then(pl.when(AT.dt.minute() < 30).then(pl.lit("S")).otherwise(pl.lit("L")))
    lines = adding(
        LINES.with_columns(size=size, grams=pl.when(ITEM == "Bun").then(60)), line(9, "Postage", 1) | {"item": None}
    )
    with pytest.warns(UserWarning, match='Left out: 1 line with no "item" or "size" or "grams".$'):
        history = totals(lines, by=["item", "size", "grams"])
    assert quantities(history.filter(size="(blank)")) == by_hand(LINES.filter(ITEM != "Bun"))


def in_shops(**shops):
    return pl.concat(own.with_columns(shop=pl.lit(name)) for name, own in shops.items())


def test_one_shops_export_may_end_before_the_others():
    quay = till(seed=1).filter(AT.dt.date() < day(38))
    with pytest.warns(UserWarning, match='the last of "Quay", 2025-04-07'):
        history = totals(in_shops(Mall=LINES, Quay=quay), per="week", by=["shop", "item"], shop="shop")
    assert dict(history.group_by("shop").agg(pl.sum("quantity")).rows()) == {
        "Mall": LINES["quantity"].sum(),
        "Quay": quay.filter(AT.dt.date() < day(35))["quantity"].sum(),
    }


@pytest.mark.parametrize(
    ("quay", "account"),
    [
        (till(20), 'end early, such as those of "Quay" on 2025-03-22'),
        (till(rates={"Bun": 0.7}), 'such as "Quay", follow no weekday'),
    ],
)
def test_a_shop_that_is_silent_or_quiet_is_named(quay, account):
    with pytest.warns(UserWarning, match=account):
        totals(in_shops(Mall=LINES, Quay=quay), by=["shop", "item"], shop="shop")


def test_a_holiday_beside_a_weekly_closing_raises_no_doubt():
    lines = LINES.filter(~AT.dt.date().is_between(day(14), day(23)))
    assert quantities(totals(lines)) == by_hand(lines)


def test_a_year_keeps_its_months_though_it_opens_late_and_closes_early():
    year = till(720, closed=()).filter(AT.is_between(dt.datetime(2026, 1, 2), dt.datetime(2026, 12, 31, 13)))
    assert quantities(totals(year, per="month")) == by_hand(year, lambda at: at.date().replace(day=1))


@pytest.mark.parametrize(
    ("lines", "options", "account"),
    [
        (LINES, {"price": "amount", "revenue": None}, '"amount" grows with the quantity'),
        (LINES.with_columns(pl.col("amount") * (1.2 - pl.col("quantity") / 5)), {}, "larger lines pay less"),
        (LINES.with_columns(pl.when(AT.dt.minute() < 30).then(AT)), {}, 'no "at" are [45].% of the file'),
    ],
)
def test_totals_that_would_mislead_come_with_a_warning(lines, options, account):
    with pytest.warns(UserWarning, match=account):
        totals(lines, **options)


def test_batches_change_nothing(monkeypatch):
    whole = totals(LINES)
    monkeypatch.setattr("fractile.tables.totals.sums._BATCH_LINES", 100)
    assert_frame_equal(totals(LINES), whole)


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (LINES, {"per": "fortnight"}, "per must be"),
        (LINES, {"price": "amount"}, "either price"),
        (LINES, {"by": "sku"}, '"sku"'),
        (LINES, {"demand": "amount"}, "two roles"),
        (LINES.clear(), {}, "no rows"),
        (LINES.with_columns(quantity=0), {}, "No line is a sale"),
        (LINES.with_columns(AT.dt.date()), {"per": "hour"}, "need times of day"),
        (LINES.with_columns(AT.dt.day()), {}, "need dates"),
        (LINES.head(200), {"per": "month"}, "No whole month"),
        (adding(LINES, line(3, "Rye", 1) | {"quantity": "two"}), {}, f'"quantity" has text in row {len(LINES) + 1}'),
    ],
)
def test_a_mistake_names_its_cause(lines, options, message):
    with pytest.raises(ValueError, match=message):
        totals(lines, **options)
