"""The command `what-if` gives the library's values beside the plan's."""

import polars as pl
import pytest

import fractile as fr
from histories import model, shop

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
COMMAND = "what-if sales.csv --demand units --price price --by store --drivers promotion --cost '0.4 * price'"
COSTS = fr.LostSales(cost="0.4 * price")
FIGURES = ["price", "order", "expected_demand", "expected_profit"]


def compared(run, flags):
    run(f"{COMMAND} {flags} --out result.parquet")
    return pl.read_parquet("result.parquet")


@pytest.mark.parametrize(
    ("change", "promotion", "decisions"),
    [
        ("'price = 1.99' 'promotion = 1'", 1, {"price": 1.99}),
        ("'Price=0.9 * price' --set 'promotion = no'", 0, {"price": "0.9 * price"}),
        ("'order = order + 6'", None, {"price": "planned", "order": "ordered + 6"}),
    ],
)
def test_a_change_is_valued_as_the_library_values_it(run, change, promotion, decisions):
    found = compared(run, f"""--set {change} --only "store = '2'" """)
    fitted = model().fit(shop())
    plan, latest = fr.plan(fitted, COSTS)[1], shop().filter(store=2).tail(1)
    rows = latest.with_columns(planned=plan["price"], ordered=plan["order"])
    expected = fr.what_if(
        fitted, COSTS, rows if promotion is None else rows.with_columns(promotion=promotion), **decisions
    )
    assert found[FIGURES].rows() == [pytest.approx(expected[FIGURES].row(0))]
    assert found[[f"plan_{name}" for name in FIGURES]].rows() == [pytest.approx(plan[FIGURES].row(0))]
    assert found["profit_change"][0] == pytest.approx(expected["expected_profit"][0] - plan["expected_profit"][0])


def test_rows_that_share_a_budget_are_listed_with_what_they_give_up(run):
    found = compared(run, """--keep-price --budget 200 --set 'order = order + 20' --only "store = '1'" """)
    assert (found["order"] - found["plan_order"]).sign().to_list() == [1, -1, -1]
    assert (0.4 * found["price"] * found["order"]).sum() <= 200


def test_the_stock_on_hand_serves_the_first_period_alone_when_a_driver_is_set(run):
    found = compared(run, "--time date --periods 2 --on-hand 30 --set 'promotion = promotion'")
    assert found["order"].to_list() == found["plan_order"].to_list()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "with --set"),
        ("--set price", "a name, = and a value"),
        ("--set 'promo = 1'", 'Did you mean "promotion"'),
        ("--set 'week = 1'", 'does not depend on "week"'),
        ("--set 'price = 0'", "above 0"),
        ("""--set "promotion = 'big'" """, "holds numbers"),
        ("""--set 'price = 2' --only "store = '9'" """, "No planned row meets"),
    ],
)
def test_a_mistake_is_named(run, flags, words):
    assert words in run(f"{COMMAND} {flags}", 2).err


def test_a_later_period_that_a_lag_moves_is_listed(run):
    flags = "--time week --lags promotion=1 --baseline fixed --periods 2 --keep-price"
    found = compared(run, f"""{flags} --set 'promotion = 1 - promotion' --only "store = '1' and week = 80" """)
    assert found["store", "week"].rows() == [("1", 80), ("1", 81)]


def test_a_row_with_a_note_of_its_own_is_explained(run):
    shop().with_columns(price=2.0).write_csv("sales.csv")
    said = run(f"{COMMAND} --set 'price = 2.25'")
    assert said.out.count("what if") == 3
    assert "expected profit goes from" in said.err
