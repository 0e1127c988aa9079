"""The public class `Job`, which flags and a job file both build."""

import os
import warnings
from argparse import Namespace
from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import nullcontext
from typing import Any, Self

import polars as pl

from fractile.evaluation.backtest import Backtest
from fractile.evaluation.review.result import Review
from fractile.job.job_file import read_job_file
from fractile.job.objects import FIXED_BY_MODEL
from fractile.job.options import EXCLUSIVE_OPTIONS, keys_of, read_keys
from fractile.job.planning import backtest_job, make_plan
from fractile.job.review import review_plan

# Several commands have these flags. In a job they are the plan's, which another command must not write over.
_PLANS_OWN = ("out", "report")


class Job:
    """All that a plan is made from: the files of sales and the lists, and the model, costs, limits and supply.

    The files are read anew by each method, so that one job serves every evening. No method writes a file.

    Parameters
    ----------
    options : dict
        The keys and values of a job file. A key is the name of a flag of the command, with "-" or "_" between its
        words, and `sales` names the files or their patterns. A flag without a value is True, and one with several is a
        list.

    Raises
    ------
    ValueError
        If a key is unknown, or its value is of the wrong kind. Columns and files are checked when they are used.

    Examples
    --------
    >>> import polars as pl
    >>> import fractile as fr
    >>> pl.DataFrame({"day": range(1, 61), "units": [10] * 60}).write_csv("sales.csv")
    >>> job = fr.Job({"sales": "sales.csv", "time": "day", "demand": "units", "price": 2, "cost": 1})
    >>> job.plan().select("day", "order").row(0)
    (61, 10.0)
    """

    def __init__(self, options: Mapping[str, Any]) -> None:
        if not isinstance(options, Mapping):
            raise ValueError(f"options must be a dict, not {type(options).__name__}. For a job file, use Job.load.")
        self._values = read_keys(options)

    def __repr__(self) -> str:
        return f"<Job {', '.join(f'{name}={value!r}' for name, value in self._values.items())}>"

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a job file, such as `--save-job` writes. It holds only data, and never runs code.

        Parameters
        ----------
        path : str or path-like
            The TOML file. The paths in it are relative to it.

        Returns
        -------
        Job
            The job.

        Examples
        --------
        >>> import fractile as fr
        >>> from pathlib import Path
        >>> _ = Path("shop.toml").write_text('sales = "exports/*.csv"\\nper = "day"\\ncost = "0.4 * price"\\n')
        >>> job = fr.Job.load("shop.toml")
        """
        job = cls({})
        job._values = read_job_file(os.path.abspath(path))
        return job

    def plan(self, *, executor: Executor | None = None) -> pl.DataFrame:
        """Plan the next orders and prices, as `fractile plan` does.

        Parameters
        ----------
        executor : concurrent.futures.Executor, optional
            Workers to share the work among. The key `jobs` is for the command alone.

        Returns
        -------
        polars.DataFrame
            The columns of `fractile.plan`, followed by those of the key `show`.

        Examples
        --------
        >>> import polars as pl
        >>> import fractile as fr
        >>> pl.DataFrame({"day": range(1, 61), "units": [10] * 60}).write_csv("sales.csv")
        >>> options = {"sales": "sales.csv", "time": "day", "demand": "units", "price": 2, "cost": 1, "pack-size": 6}
        >>> fr.Job(options).plan()["order"].to_list()
        [12.0]
        """
        run = make_plan(options_of(self, "plan"), lambda: nullcontext(executor))
        for message in run.warnings:
            warnings.warn(message.removeprefix("warning: "), stacklevel=2)
        return run.whole

    def backtest(self, *, executor: Executor | None = None) -> Backtest:
        """Test the orders on the later half of the sales, as `fractile backtest` does.

        Parameters
        ----------
        executor : concurrent.futures.Executor, optional
            Workers to share the folds among.

        Returns
        -------
        Backtest
            The frames `summary` and `rows` of `fractile.backtest`.

        Examples
        --------
        >>> import polars as pl
        >>> import fractile as fr
        >>> pl.DataFrame({"day": range(1, 61), "units": [10] * 60}).write_csv("sales.csv")
        >>> job = fr.Job({"sales": "sales.csv", "time": "day", "demand": "units", "price": 2, "cost": 1})
        >>> job.backtest().summary["rows"][0]
        30
        """
        return backtest_job(options_of(self, "backtest"), lambda: nullcontext(executor))[0]

    def review(self, old_plan: Any) -> Review:
        """Set an earlier plan against what then sold, as `fractile review` does.

        Parameters
        ----------
        old_plan : polars or pandas frame, or str or path-like
            A plan of this job, or the file that `--out` wrote it to.

        Returns
        -------
        Review
            It has two frames, and the list of sentences `remarks`, which tell of any bias and of what could not be
            reviewed. `summary` has what was `promised` and `achieved` for each `measure`, over the reviewed rows.
            `rows` has each planned row, with its keys and these columns.

            - `price`, `order`, `expected_demand`, `expected_profit`, `in_stock_probability`: as they were planned.
            - `stock`: the units that the plan put on sale in the period.
            - `sold`, `price_charged`: what the sales show.
            - `usual_low`, `usual_high`: the range that holds 99% of demand at the price charged.
            - `in_stock`, `left_over`, `shortage`, `profit`: what that stock would have made of those sales.
              The shortage of a row that sold out is not known.
            - `finding`: `above` or `below` the usual range, `sold_out`, or why the row is not reviewed: `not_ended`,
              `no_sales` or `no_plan`.

        Notes
        -----
        The plan is judged as if its orders were placed, at the prices charged. Costs are found as the plan found them:
        from the latest sales before it, or from the lists as they are now. The model is fitted again to those sales,
        for the spread of demand around the plan's own forecast.

        A row is sold out if the column of `sold-out` says so. Without that column, it is one that sold exactly its
        stock, provided that next to no row sold more. Its demand is taken as the forecast's mean above its sales, and
        it counts towards the service by the chance that demand was no higher.

        Where goods keep, only each group's first period was decided, so the later ones are reviewed for demand alone.
        Leftovers are then carried over and are no waste, and `profit` leaves out any that expired.

        Examples
        --------
        >>> import polars as pl
        >>> import fractile as fr
        >>> pl.DataFrame({"day": range(1, 61), "units": [10] * 60}).write_csv("sales.csv")
        >>> job = fr.Job({"sales": "sales*.csv", "time": "day", "demand": "units", "price": 2, "cost": 1})
        >>> plan = job.plan()
        >>> pl.DataFrame({"day": [61], "units": [30]}).write_csv("sales-61.csv")
        >>> job.review(plan).rows.select("sold", "shortage", "finding").row(0)
        (30.0, 20.0, 'above')
        """
        old_plan = os.fspath(old_plan) if isinstance(old_plan, os.PathLike) else old_plan
        return review_plan(options_of(self, "review"), old_plan)[0]


def job_from_flags(command: str, flags: Mapping[str, Any], job_file: str | None) -> Job:
    """Return the job that a command's flags describe. They overrule those of the job file, if one is named."""
    values = read_job_file(job_file) if job_file else {}
    overruled = [name for pair in EXCLUSIVE_OPTIONS if set(pair) & set(flags) for name in pair]
    job = Job({})
    job._values = {name: value for name, value in values.items() if name not in overruled}
    job._values |= {
        name: value for name, value in flags.items() if name not in ("out", "save_job", *_others_own(command))
    }
    return job


def _others_own(command: str) -> tuple[str, ...]:
    """Return the options of a job that are not this command's, although it has flags of their names."""
    return () if command == "plan" else _PLANS_OWN


def values_of(job: Job) -> dict[str, Any]:
    """Return the options that a job sets, for all commands."""
    return job._values


def options_of(job: Job, command: str, flags: Mapping[str, Any] | None = None) -> Namespace:
    """Return a job's options for one command, with None for those that are not set. `flags` names its own outputs."""
    names = {key.action.dest for key in keys_of(command).values()}
    values = {name: value for name, value in job._values.items() if name not in _others_own(command)}
    if "model" in values and "model" in names:
        values = {name: value for name, value in values.items() if name not in FIXED_BY_MODEL}
    values.update(flags or {})
    options = Namespace(command=command, **{name: values.get(name) for name in names})
    if options.sales is None and "model" not in names:
        raise ValueError("Name the files of sales: on the command line, or in the job with the key sales.")
    if options.wide is not None and getattr(options, "model", None) is None:
        options.demand = options.demand or "units"
        options.time = options.time or (["date"] if options.wide == "dates" else None)
        options.by = options.by or (["product"] if options.wide == "products" else None)
    return options
