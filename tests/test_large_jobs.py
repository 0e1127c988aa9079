import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import polars as pl
import pytest
from distributed import Client, LocalCluster

import fractile as fr
from fractile.cli import main
from histories import model, shop
from references import random_problem

KINDS = [fr.SuperquantileRegressor, fr.QuantileRegressor]
pytestmark = pytest.mark.xdist_group("cluster")


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        # A worker would otherwise try for half a minute to reach one that has died.
        dask.config.set({"distributed.comm.timeouts.connect": "8s"}),
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("seed", "level", "l1"), [(1, 0.85, 0), (0, 0.85, 0), (2, 0.2, 0.02), (4, 0.999, 0)])
@pytest.mark.sweep
def test_partitions_give_the_fit_in_memory(kind, seed, level, l1):
    x, y = random_problem(seed, rows=40_000, width=3)
    weights = np.random.default_rng(0).random(len(y)) if l1 else None
    whole = kind(level=level, l1=l1).fit(x, y, weights)
    parts = kind(level=level, l1=l1).fit(da.from_array(x, chunks=(15_000, 2)), da.from_array(y, chunks=7_000), weights)
    assert parts.objective_ == pytest.approx(whole.objective_, rel=2e-9)
    assert parts.objective_ * (1 - parts.gap_) <= whole.objective_ * (1 + 1e-13)
    assert parts.gap_ <= 1e-9
    assert parts.score(x, y, weights) == pytest.approx(whole.score(x, y, weights), abs=1e-4)


def test_a_missing_value_in_a_partition_is_located():
    x, y = random_problem(1, rows=1000, width=2)
    x[777, 1] = np.nan
    with pytest.raises(ValueError, match=r"Column 1 .* row 777"):
        fr.QuantileRegressor().fit(da.from_array(x, chunks=300), y)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.sweep
@pytest.mark.once
def test_a_cluster_gives_the_same_fit_though_a_worker_is_lost(client, kind, tmp_path):
    def read(block, block_id=None):
        """The worker that makes the third pass over the last block dies."""
        if block_id[0] == 3:
            with (tmp_path / "reads").open("a") as reads:
                reads.write("x")
            if (tmp_path / "reads").stat().st_size == 3:
                os._exit(1)
        return block

    x, y = random_problem(1, rows=60_000, width=2)
    client.wait_for_workers(2, timeout=60)
    with client.as_current(), dask.config.set(scheduler="distributed"):
        parts = kind(level=0.85).fit(da.from_array(x, chunks=15_000).map_blocks(read, meta=x[:0]), y)
    assert (tmp_path / "reads").stat().st_size > 3
    assert parts.objective_ == pytest.approx(kind(level=0.85).fit(x, y).objective_, rel=2e-9)
    assert parts.converged_


def test_regress_fits_a_folder_on_a_cluster(client, tmp_path, capsys):
    x, y = random_problem(1, rows=9_000, width=2)
    for k, part in enumerate(pl.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": y}).iter_slices(3_000)):
        part.write_parquet(tmp_path / f"{k}.parquet")
    arguments = [
        "regress",
        str(tmp_path),
        "--response",
        "y",
        "--drivers",
        "a",
        "b",
        "--method",
        "qr",
        "--json",
    ]
    assert main([*arguments, "--scheduler", client.scheduler.address]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["objective"] == pytest.approx(fr.QuantileRegressor().fit(x, y).objective_, rel=1e-9)
    assert [row["term"] for row in result["coefficients"]] == ["intercept", "a", "b"]


@pytest.mark.parametrize("kind", ["threads", "processes", "dask"])
@pytest.mark.sweep
def test_any_executor_gives_the_serial_results(client, kind):
    history, costs = shop(weeks=40, stores=4), fr.LostSales(cost="cost")

    def results(executor):
        fitted = model(method="sqr", drivers=["promotion", "price * promotion"]).fit(history, executor=executor)
        return [
            fr.plan(fitted, costs, executor=executor),
            fr.bootstrap_plan(model(pool=True, time="week"), history, costs, resamples=4, executor=executor),
            fr.backtest(model(time="date"), history, costs, folds=2, executor=executor).rows,
        ]

    makers = {
        "threads": lambda: ThreadPoolExecutor(3),
        "processes": lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
        "dask": client.get_executor,
    }
    with makers[kind]() as executor:
        assert all(shared.equals(serial) for shared, serial in zip(results(executor), results(None), strict=True))


def test_forked_workers_are_not_given_work_that_would_hang_them():
    fitted, costs = model(drivers=["price * promotion"]).fit(shop()), fr.LostSales(cost="cost")
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor,
        pytest.warns(UserWarning, match="runs in this process"),
    ):
        assert fr.plan(fitted, costs, executor=executor).equals(fr.plan(fitted, costs))
