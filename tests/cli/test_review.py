"""A review's figures are those that a planner would work out by hand."""

import datetime as dt
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import stats

import fractile as fr

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DAYS = 70
TODAY = dt.date(2025, 1, 1) + dt.timedelta(DAYS)
JOB = {"sales": "day*.csv", "time": "date", "by": "item", "demand": "units", "price": "price", "cost": 0.8}


def sales(means, days, start=0, seed=0):
    item, day = np.divmod(np.arange(len(means) * days), days)
    dates = np.datetime64("2025-01-01") + start + day
    units = np.random.default_rng(seed).poisson(means[item])
    return pl.DataFrame({"date": dates, "item": [f"{k:03}" for k in item], "price": 2.0, "units": units})


@pytest.fixture
def evening(run):
    """Plans from the history, and gives the job, the plan and the demand that then came."""

    def evening(items=12, least=15, **options):
        means = np.linspace(least, 3 * least, items)
        sales(means, DAYS).with_columns(empty=False).write_csv("day0.csv")
        job = fr.Job(JOB | options)
        return job, job.plan(), sales(means, 1, DAYS, seed=1).with_columns(empty=False)

    return evening


def measures(review):
    return {name: (promised, achieved) for name, promised, achieved, _ in review.summary.rows()}


@pytest.mark.parametrize("extra", [{"goodwill": 0.5}, {"emergency-cost": 1.5}])
def test_service_waste_and_profit_are_those_of_the_stock_that_was_planned(evening, extra):
    Path("stock.csv").write_text("item,stock\n" + "".join(f"{k:03},{k}\n" for k in range(12)))
    job, plan, today = evening(salvage=0.1, on_hand="stock", **extra, **{"with": "stock.csv"})
    today.write_csv("day1.csv")
    Path("stock.csv").write_text("item,stock\n" + "".join(f"{k:03},99\n" for k in range(12)))
    order, sold = plan["order"].to_numpy(), today["units"].to_numpy()
    left, short = np.maximum(order + np.arange(12) - sold, 0), np.maximum(sold - order - np.arange(12), 0)
    profit = 2 * sold - 0.8 * order + 0.1 * left - (2.5 if "goodwill" in extra else 1.5) * short
    found = measures(job.review(plan))
    assert found["service"] == pytest.approx((plan["in_stock_probability"].mean(), np.mean(short == 0)))
    assert found["profit"] == pytest.approx((plan["expected_profit"].sum(), profit.sum()))
    counts = np.arange(200)[:, None]
    true_waste = np.maximum(order + np.arange(12) - counts, 0) * stats.poisson.pmf(counts, np.linspace(15, 45, 12))
    assert found["waste"] == (pytest.approx(true_waste.sum(), rel=0.25), left.sum())


def test_with_a_lead_time_the_period_is_served_by_the_stock_and_what_is_due(evening):
    pl.DataFrame({"item": "000", "date": [TODAY], "quantity": 7}).write_csv("open.csv")
    job, plan, today = evening(lead_time=2, holding_cost=0.05, on_hand=25, on_order="open.csv", periods=2)
    today.write_csv("day1.csv")
    review, stock = job.review(plan), 25 + 7 * (np.arange(12) == 0)
    served = np.minimum(today["units"].to_numpy(), stock)
    assert review.rows["stock"].drop_nulls().to_list() == stock.tolist()
    assert measures(review)["profit"][1] == pytest.approx(np.sum(1.2 * served - 0.05 * (stock - served)))
    assert set(measures(review)) == {"service", "carried over", "profit", "demand"}
    assert "12 of 24 planned rows are not reviewed: their period has not ended" in review.remarks[0]


@pytest.mark.parametrize("least", [1, 15])
@pytest.mark.parametrize("marks", [{}, {"sold_out": "empty"}])
def test_shelves_that_run_out_are_named_and_make_no_false_bias(evening, least, marks):
    job, plan, today = evening(300, least, **marks)
    sold = np.minimum(today["units"], plan["order"])
    today.with_columns(units=sold, empty=sold == plan["order"]).write_csv("day1.csv")
    review = job.review(plan)
    assert review.remarks[0].startswith("No bias")
    assert "stock-outs hide the demand" in " ".join(review.remarks)
    assert measures(review)["service"][1] == pytest.approx((today["units"] <= plan["order"]).mean(), abs=0.06)
    assert len(review.misses) <= 9


def test_a_bias_and_the_rows_that_missed_are_named(evening, run):
    job, plan, today = evening()
    today.with_columns(today["units"].clone().scatter([2, 11], [90, 3])).write_csv("day1.csv")
    assert job.review(plan).misses.select("item", "finding").rows() == [("002", "above"), ("011", "below")]
    today.with_columns(pl.col("units") * 3 // 2).write_csv("day1.csv")
    assert job.review(plan).remarks[0].startswith("The forecast was biased low")


@pytest.mark.parametrize("name", ["plan.csv", "plan.xlsx"])
def test_the_command_reviews_a_till_once_its_day_is_in(run, name):
    lines = sales(np.array([20, 30, 0.5]), DAYS + 1).filter(pl.col("units") > 0)
    lines.filter(pl.col("date") < TODAY).write_csv("day0.csv")
    flags = "--per day --time date --by item --demand units --price price --cost 0.8"
    run(f"plan 'day*.csv' {flags} --save-job shop.toml --out {name}")
    assert "has not ended" in run(f"review {name} shop.toml").out
    today = lines.filter(pl.col("date") == TODAY, pl.col("item") != "002")
    today.write_csv("day1.csv")
    assert "achieved" in run(f"review {name} shop.toml --out review.parquet").out
    assert pl.read_parquet("review.parquet")["item", "sold"].rows() == [*today["item", "units"].rows(), ("002", 0)]


def test_a_table_that_is_no_plan_of_this_job_is_refused(evening):
    job, plan, today = evening()
    today.write_csv("day1.csv")
    with pytest.raises(ValueError, match='no column "order" in the plan'):
        job.review(today)
    with pytest.raises(ValueError, match="Is it this job's plan"):
        job.review(plan.with_columns(item="x" + pl.col("item")))


def test_the_end_of_a_season_is_waste_and_what_expires_is_named(evening):
    job, plan, today = evening(on_hand=90, keep_price=True, season_end=str(TODAY))
    today.write_csv("day1.csv")
    assert measures(job.review(plan))["profit"][1] == pytest.approx(2 * today["units"].sum() - 0.8 * 90 * 12)
    Path("day1.csv").unlink()
    pl.DataFrame({"item": today["item"], "date": TODAY, "quantity": 90}).write_csv("expiring.csv")
    job, plan, today = evening(on_hand=90, keep_price=True, shelf_life=5, expiring="expiring.csv")
    today.write_csv("day1.csv")
    assert "for goods that expire" in job.review(plan).remarks[-1]


def test_a_shop_without_any_sale_is_pointed_out(evening):
    shops = pl.concat([sales(np.array([20, 30]), DAYS + 1, seed=k).with_columns(shop=k) for k in (1, 2)])
    shops.filter(pl.col("date") < TODAY).write_csv("day0.csv")
    plan = (job := fr.Job(JOB | {"by": ["shop", "item"], "per": "day"})).plan()
    shops.filter(pl.col("date") == TODAY, shop=1).write_csv("day1.csv")
    assert 'Nothing at all was sold for shop "2"' in " ".join(job.review(plan).remarks)
