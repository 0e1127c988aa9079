"""A fitted model follows a newer history, and says what it cannot follow."""

import datetime

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fractile as fr
from histories import model

COSTS, KEPT = fr.LostSales(cost=0.5), fr.Limits(keep_price=True)
MONDAY = datetime.date(2024, 1, 1)
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Rows left out.*lag")


def day(number):
    return MONDAY + datetime.timedelta(int(number))


def sales(first, end):
    """Two stores that close on Sundays. Their level wanders, and from day 70 on it doubles and the price is 2.20."""
    rng, days = np.random.default_rng(0), np.tile([k for k in range(120) if k % 7 != 6], 2)
    level = 100 * np.exp(np.cumsum(rng.normal(0, 0.04, len(days)))) * np.where(days < 70, 1, 2)
    columns = {"store": np.repeat([1, 2], len(days) // 2), "date": map(day, days), "units": rng.poisson(level)}
    history = pl.DataFrame(columns).with_columns(price=pl.Series(np.where(days < 70, 2.0, 2.2)))
    return history.filter(pl.col("date").is_between(day(first), day(end), closed="left"))


def fitted(**options):
    return model(time="date", drivers=None, **options).fit(sales(0, 70))


def plan(followed):
    return fr.plan(followed, COSTS, limits=KEPT)


def test_the_plan_moves_on_to_the_end_of_a_newer_history(tmp_path):
    followed = fitted()
    assert followed.update(sales(70, 97)) is followed
    followed.save(tmp_path / "model")
    new, refitted = plan(fr.DemandModel.load(tmp_path / "model")), plan(fitted().fit(sales(0, 97)))
    assert new["date"].to_list() == [day(98)] * 2
    assert_frame_equal(*(one.select("store", "date", "price", "recent_demand") for one in (new, refitted)))
    assert new["expected_demand"].to_list() == pytest.approx(new["recent_demand"].to_list(), rel=0.15)


@pytest.mark.parametrize("options", [{}, {"lags": {"units": 7}}], ids=str)
def test_overlaps_order_and_the_number_of_steps_make_no_difference(options):
    at_once = plan(fitted(**options).update(sales(70, 97)))
    shuffled = sales(0, 97).sample(fraction=1, shuffle=True, seed=0).with_columns(pl.col("store").cast(pl.String))
    assert_frame_equal(plan(fitted(**options).update(shuffled)), at_once)
    assert_frame_equal(plan(fitted(**options).update(sales(60, 80)).update(sales(75, 97))), at_once)
    by_store = fitted(**options).update(sales(70, 97).filter(store=1)).update(sales(70, 97).filter(store=2))
    assert_frame_equal(plan(by_store), at_once)
    assert_frame_equal(plan(fitted(**options).update(sales(0, 50))), plan(fitted(**options)))


def test_open_days_that_neither_history_has_are_named():
    with pytest.warns(UserWarning, match=f"missing 10 days.*{day(70)} to {day(79)}, {day(82)}\\."):
        fitted().update(sales(80, 90).filter(pl.col("date") != day(82)))


@pytest.mark.parametrize(
    ("newer", "options", "message"),
    [
        (sales(70, 75).with_columns(pl.col("store") ** 2), {}, "lacks 1 group"),
        (sales(70, 75), {"baseline": "fixed"}, "fixed level"),
        (sales(70, 75).with_columns(pl.col("price") * (pl.col("date") < day(74))), {}, "2 rows without a price"),
    ],
)
def test_what_is_not_followed_gets_a_warning(newer, options, message):
    with pytest.warns(UserWarning, match=message):
        assert plan(fitted(**options).update(newer))["price"][0] == 2.2


@pytest.mark.parametrize(
    ("newer", "message"),
    [
        (pl.concat([sales(70, 72)] * 2), "one group and one period"),
        (sales(70, 72).drop("units"), '"units"'),
        (sales(70, 72).with_columns(date=7), "dates in one"),
    ],
)
def test_a_history_that_cannot_be_followed_is_refused_and_changes_nothing(newer, message):
    followed = fitted()
    with pytest.raises(ValueError, match=message):
        followed.update(newer)
    assert_frame_equal(plan(followed), plan(fitted()))


def test_a_model_without_time_cannot_follow():
    with pytest.raises(ValueError, match="without a time column"):
        model(drivers=None).fit(sales(0, 70)).update(sales(70, 80))


@pytest.mark.parametrize("factor", [0.55, 1, 2])
def test_a_level_that_was_steady_follows_a_step(factor):
    units = np.random.default_rng(0).poisson(np.where(np.arange(330) < 300, 50, 50 * factor))
    history = pl.DataFrame({"store": 1, "date": [day(k) for k in range(330)], "price": 2.0, "units": units})
    followed = model(time="date", drivers=None).fit(history.head(300)).update(history)
    refitted = model(time="date", drivers=None).fit(history)
    assert plan(followed)["expected_demand"][0] == pytest.approx(plan(refitted)["expected_demand"][0], rel=0.12)


def test_a_mistyped_year_is_named_and_does_not_move_the_plan():
    newer = sales(70, 80)
    newer = pl.concat([newer, newer.head(1).with_columns(pl.col("date").dt.offset_by("9y"))])
    with pytest.warns(UserWarning, match=f"row {len(newer)} .2033"):
        assert plan(fitted().update(newer))["date"][0] == day(80)
