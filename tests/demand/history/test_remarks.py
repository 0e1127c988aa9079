"""Histories that can be fitted, but not without a word."""

import warnings

import numpy as np
import polars as pl
import pytest

import fractile as fr
from histories import model, shop


def test_labels_that_differ_in_case_or_spaces():
    history = shop().with_columns(pl.col("store").replace_strict([1, 2, 3], ["Rye", "rye ", "Oat"]))
    for options in ({}, {"by": None, "drivers": ["store"]}):
        with pytest.warns(UserWarning, match='letter case or spaces, such as "Rye", "rye "'):
            model(**options).fit(history)


@pytest.mark.parametrize("time", ["date", None])
def test_receipt_lines(time):
    lines = shop(weeks=20)[np.repeat(np.arange(60), 9)].with_columns(units=np.arange(540) % 3 + 1)
    with pytest.warns(UserWarning, match="receipt lines"):
        model(time=time).fit(lines)
    with warnings.catch_warnings(action="error"):
        model(time=time).fit(shop(weeks=20))


@pytest.mark.parametrize("method", ["auto", "sqr"])
def test_a_season_is_left_out_of_a_short_history_alone(method):
    history = shop(weeks=60).filter((pl.col("store") < 3) | (pl.col("week") >= 40))
    with pytest.warns(UserWarning, match=r"1 group\(s\) have under nine months"):
        seasonal = model(time="date", calendar="season", method=method, pool=False).fit(history)
    plain = model(time="date", method=method, pool=False).fit(history)
    orders = [fr.plan(one, fr.LostSales(cost=1))["order"].to_numpy() for one in (seasonal, plain)]
    assert np.isclose(*orders, rtol=1e-6).tolist() == [False, False, True]


def test_a_message_lists_only_the_users_columns():
    with pytest.raises(ValueError, match=r'There are "store", .* "units"\.$'):
        model(drivers=["xyz"], time="week").fit(shop())
