"""Exact superquantile and quantile regression, and price and order plans from a sales history.

For regression, start with `SuperquantileRegressor` or `QuantileRegressor`. For a plan, fit a `DemandModel` and pass it
to `plan`. Only the names in `__all__` are public, as `fractile.NAME`; the modules behind them may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fractile import charts, markets
    from fractile.demand.model import Demand, DemandModel, Mix
    from fractile.estimators.convex import MixedQuantileRegressor, QuantileRegressor, SuperquantileRegressor
    from fractile.estimators.location_scale import LocationScaleRegressor
    from fractile.estimators.regress import regress
    from fractile.estimators.rolling import rolling_forecast
    from fractile.estimators.shortfall import ShortfallRegressor
    from fractile.evaluation.backtest import backtest
    from fractile.evaluation.coverage import coverage_tests
    from fractile.evaluation.intervals import bootstrap_plan
    from fractile.files.read import read_table
    from fractile.job.public import Job
    from fractile.planning.plan import plan, what_if
    from fractile.planning.problem.costs import EmergencyOrder, LostSales
    from fractile.planning.problem.limits import Limits
    from fractile.planning.problem.supply import Supply
    from fractile.risk import quantile, superquantile
    from fractile.tables.totals.public import totals

__all__ = [
    "Demand",
    "DemandModel",
    "EmergencyOrder",
    "Job",
    "Limits",
    "LocationScaleRegressor",
    "LostSales",
    "Mix",
    "MixedQuantileRegressor",
    "QuantileRegressor",
    "ShortfallRegressor",
    "SuperquantileRegressor",
    "Supply",
    "backtest",
    "bootstrap_plan",
    "charts",
    "coverage_tests",
    "markets",
    "plan",
    "quantile",
    "read_table",
    "regress",
    "rolling_forecast",
    "superquantile",
    "totals",
    "what_if",
]

# Names are imported on first use, so that the command's help does not wait for NumPy.
_HOMES = {
    "demand.model": ["Demand", "DemandModel", "Mix"],
    "estimators.convex": ["MixedQuantileRegressor", "QuantileRegressor", "SuperquantileRegressor"],
    "estimators.location_scale": ["LocationScaleRegressor"],
    "estimators.regress": ["regress"],
    "estimators.rolling": ["rolling_forecast"],
    "evaluation.coverage": ["coverage_tests"],
    "estimators.shortfall": ["ShortfallRegressor"],
    "files.read": ["read_table"],
    "job.public": ["Job"],
    "evaluation.backtest": ["backtest"],
    "planning.problem.costs": ["EmergencyOrder", "LostSales"],
    "evaluation.intervals": ["bootstrap_plan"],
    "planning.problem.limits": ["Limits"],
    "planning.problem.supply": ["Supply"],
    "planning.plan": ["plan", "what_if"],
    "risk": ["quantile", "superquantile"],
    "tables.totals.public": ["totals"],
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("fractile")
    if name in ("charts", "markets"):
        return import_module(f"fractile.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(import_module(f"fractile.{home}"), name))
    raise AttributeError(f"module 'fractile' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
