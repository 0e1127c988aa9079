import numpy as np
import polars as pl
import pytest

import fractile as fr
from histories import drifting

MODEL = fr.DemandModel(demand="units", price="price", by=["store"], time="week")
HISTORY = drifting(60, 8, drift=0.01)
KEEPS = fr.LostSales(cost=2, salvage=0.5, holding_cost=0.1)


def test_each_method_carries_its_own_stock_and_the_books_balance():
    shuffled = HISTORY.sample(fraction=1, shuffle=True, seed=0)
    result = fr.backtest(MODEL, shuffled, KEEPS, 2, limits=fr.Limits(on_hand=300, pack_size=6))
    for rows in result.rows.sort("week").partition_by("method", "store"):
        stock, cash = 300, 0
        for row in rows.to_dicts():
            sold = min(stock + row["order"], row["demand"])
            stock += row["order"] - sold
            cash += row["price"] * sold - 2 * row["order"] - 0.1 * stock
            assert (row["closing_stock"], row["order"] % 6) == (stock, 0)
        assert (rows["order"][0], rows["waste"].sum()) == (0, stock)
        assert rows["profit"].sum() == pytest.approx(cash + 0.5 * stock)


def test_carried_stock_is_topped_up_to_the_textbook_level():
    result = fr.backtest(MODEL, HISTORY, KEEPS, 2, limits=fr.Limits(whole_units=False))
    own = result.rows.filter(pl.col("method") == "fractile", pl.col("week").is_between(36, 55), pl.col("order") > 0)
    textbook = ((own["price"] - 2) / (own["price"] - 2 + 0.1)).to_numpy()
    assert own["service_promised"].to_numpy() == pytest.approx(textbook, abs=0.003)
    assert own["in_stock"].mean() == pytest.approx(np.mean(textbook), abs=0.04)


def test_min_service_binds_every_method():
    limits = fr.Limits(min_service=0.9, whole_units=False)
    summary = fr.backtest(MODEL, HISTORY, fr.LostSales(cost=3), 1, limits=limits).summary
    # Of 13 recent weeks, the quantile is the twelfth, or ties with the thirteenth.
    assert summary["service_promised"].to_list() == [*[pytest.approx(0.9)] * 3, pytest.approx(12 / 13, abs=0.01)]
    assert summary["service_achieved"].to_list() == pytest.approx([0.9] * 4, abs=0.07)


def test_what_cannot_be_evaluated_is_refused_by_name():
    with pytest.raises(ValueError, match="budget cannot be combined with a backtest"):
        fr.backtest(MODEL, HISTORY, fr.LostSales(cost=2), limits=fr.Limits(budget=9))
    with pytest.raises(ValueError, match="holding_cost cannot be combined with bootstrap intervals"):
        fr.bootstrap_plan(MODEL, HISTORY, KEEPS, periods=2)
