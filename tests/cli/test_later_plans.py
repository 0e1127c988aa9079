"""Plans from a saved model and a newer file, from a filtered history, and from costs for a whole row."""

import polars as pl
import pytest

from histories import shop

COLUMNS = "--demand units --price price --by store --time week"


def test_a_saved_model_follows_a_newer_file_and_names_what_is_missing(run):
    shop().filter(pl.col("week") < 60).write_csv("old.csv")
    shop().filter(pl.col("week") >= 70).write_csv("late.csv")
    run(f"fit old.csv {COLUMNS} --save model")
    assert "missing" not in run("plan sales.csv --model model --cost cost --out plan.csv").err
    assert set(pl.read_csv("plan.csv")["week"]) == {80}
    assert "10 periods that the model has not seen either: 60 to 69" in run("plan late.csv --model model --cost 1").err


def test_a_saved_model_without_time_says_that_it_cannot_follow(run):
    run("fit sales.csv --demand units --price price --by store --save model")
    assert "cannot follow" in run("plan sales.csv --model model --cost 1").err


@pytest.mark.parametrize(("condition", "stores"), [("store <> 2", [1, 3, 9]), ("store < 2", [1]), ("far = 0", [1, 9])])
@pytest.mark.parametrize("is_saved", [False, True])
def test_a_group_that_the_filter_leaves_out_is_not_planned_as_a_new_one(run, condition, stores, is_saved):
    shop().with_columns(far=(pl.col("store") > 1).cast(int)).write_csv("sales.csv")
    pl.DataFrame({"store": [1, 2, 3, 9], "price": 2.0}).write_csv("next.csv")
    source = f"sales.csv {COLUMNS} --pool --where '{condition}'"
    if is_saved:
        run(f"fit {source} --save model")
    said = run(f"plan {'--model model' if is_saved else source} --for next.csv --cost 1 --out plan.csv").err
    assert pl.read_csv("plan.csv")["store"].to_list() == stores
    assert "upcoming row" in said


def test_a_row_without_sales_takes_the_last_unit_cost(run):
    history = shop().with_columns(pl.col("units") * (pl.col("week") < 79))
    history.with_columns(cogs=1.25 * pl.col("units")).write_csv("sales.csv")
    for command in ("plan", "backtest"):
        printed = [run(f"{command} sales.csv {COLUMNS} --cost '{cost}'").out for cost in ("cogs / units", 1.25)]
        assert printed[0] == printed[1]


@pytest.mark.parametrize(("column", "is_unused"), [("Preis", True), ("Price", False), ("buy", False)])
def test_coming_prices_under_another_name_are_pointed_out(run, column, is_unused):
    pl.DataFrame({"store": [1], column: 2.5}).write_csv("next.csv")
    printed = run(f"plan sales.csv {COLUMNS} --for next.csv --cost {'buy' if column == 'buy' else 1}").err
    assert (f'Nothing uses "{column}"' in printed) == is_unused
