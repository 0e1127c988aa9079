import numpy as np
import polars as pl
import pytest

import fractile as fr
from histories import model, shop


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"pool": True, "calendar": []},
        {"pool": False, "spread": []},
        {"pool": ["store"], "calendar": ["trend"], "l1": "cv"},
    ],
    ids=str,
)
def test_the_repr_shows_just_the_options_that_were_given(options):
    given = {"demand": "units", "price": "price", "by": ["store"], "time": "week"} | options
    assert eval(repr(fr.DemandModel(**given)), {"DemandModel": dict}) == given


@pytest.mark.parametrize(
    ("prices", "level", "message"),
    [([[2.0]], 95, "0.95"), ([[2.0]], np.nan, "level"), ([[-2.0]], 0.5, "price"), ([2.0], 0.5, "shape")],
)
def test_an_impossible_price_or_level_is_refused(prices, level, message):
    with pytest.raises(ValueError, match=message):
        model().fit(shop()).superquantile(pl.DataFrame({"store": [1], "promotion": [0]}), np.array(prices), level)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_tails_converge_where_most_rows_have_a_label_of_their_own():
    history = shop(weeks=60, stores=1).with_columns(batch=pl.format("b{}", pl.int_range(pl.len()).clip(12)))
    plan = fr.plan(model(method="sqr", drivers=["batch"]).fit(history), fr.LostSales(cost="cost"))
    assert "not_converged" not in plan["flags"][0]
