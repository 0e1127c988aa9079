"""Conversion of a job's options to the library's objects."""

import dataclasses
import inspect
import re
from argparse import Namespace

import polars as pl

from fractile._checks import plain_name
from fractile.demand.model import DemandModel, Mix, Spec
from fractile.job.inputs import read_list, reading_options
from fractile.job.options import ALL_GROUPS_IF_EMPTY, given
from fractile.planning.problem.costs import Costs, EmergencyOrder, LostSales
from fractile.planning.problem.limits import Limits
from fractile.planning.problem.supply import TABLES, Supply
from fractile.tables.expressions import mentioned_columns
from fractile.tables.frames import respelt
from fractile.tables.times import times
from fractile.tables.totals.rules import Totalling

MODEL_OPTIONS = list(inspect.signature(DemandModel).parameters)
TOTALLING_OPTIONS = ["per", "revenue", "shop", "week_start", "day_start", "where"]
FIXED_BY_MODEL = [*MODEL_OPTIONS, *TOTALLING_OPTIONS]
"""The options that a saved model fixes. `--with` is not one: newer lookup tables may replace saved ones."""
# The other headers that a list of open orders or of expiring stock may have for its time and its quantity.
_DUE_NAMES, _QUANTITY_NAMES = ("arrives", "due", "due date", "date"), ("units", "qty")
USUAL_SUPPLIER = "supplier"
"""The column by which an order list is divided if --supplier names none, and there is such a column."""
_COST_OPTIONS = ["cost", "salvage", "goodwill", "emergency_cost", "holding_cost"]
_LIMIT_OPTIONS = [field.name for field in dataclasses.fields(Limits)]
_SUPPLY_OPTIONS = [field.name for field in dataclasses.fields(Supply)]
_SUPPLY_COLUMNS = ["lead_time", "shelf_life", "order_every", "delivery_days"]
_REGRESSION_COLUMNS = ["response", "drivers", "categorical", "weights", "cluster"]
_COLUMN_OPTIONS = [*_COST_OPTIONS, *_LIMIT_OPTIONS, *_SUPPLY_COLUMNS, *_REGRESSION_COLUMNS, "last", "own_orders"]
"""The options that can name a column, apart from those of the demand model."""


def _parse_lags(entries: list[str]) -> dict[str, list[int]]:
    """Parse `--lags` entries such as "units=1,7" into a list of lags for each column."""
    lags: dict[str, list[int]] = {}
    for entry in entries:
        column, _, steps = entry.rpartition("=")
        if not column or not all(step.strip().isdecimal() for step in steps.split(",")):
            raise ValueError(f'--lags takes a column and periods, such as units=1 or units=1,7, not "{entry}".')
        lags.setdefault(column, []).extend(map(int, steps.split(",")))
    return lags


def model_from(options: Namespace, rules: Totalling | None = None) -> DemandModel:
    """Return the unfitted `DemandModel` that the options describe.

    Pass `rules` if they built the history from the file, since they then determine the names of its demand and price
    columns.
    """
    if options.demand is None and options.per is None:
        raise ValueError("Name the column for --demand, or count receipt lines with --per.")
    if options.price is None and options.revenue is None:
        raise ValueError("Name the column for --price or for --revenue, or give one price for all, as in --price 2.50.")
    chosen = given(options, MODEL_OPTIONS)
    chosen |= {"demand": options.demand or "units", "price": options.price or "price"}
    if rules:
        chosen |= {"demand": rules.demand_name, "price": rules.price_name}
    if options.time:
        chosen["time"] = options.time[0]
    if "lags" in chosen:
        chosen["lags"] = _parse_lags(chosen["lags"])
    if "events" in chosen and options.time:
        # Such a list seldom comes from the till's system, so of the file options only the order of dates applies.
        chosen["events"] = read_list(
            options.events, None, date_order=options.date_order, text=["event", *(options.by or [])]
        )
    chosen |= {name: True for name in ALL_GROUPS_IF_EMPTY if chosen.get(name) == []}
    if len(parts := chosen.get("method", "").split("/")) == 3:
        chosen["method"] = Mix(mean=parts[0], quantile=parts[1], superquantile=parts[2])
    return DemandModel(**chosen)


def costs_from(options: Namespace) -> Costs:
    """Return the costs that the options give: `EmergencyOrder` with `--emergency-cost`, otherwise `LostSales`."""
    if options.cost is None:
        raise ValueError('Give the --cost of one unit: a number, a column, or an expression such as "0.4 * price".')
    chosen = given(options, _COST_OPTIONS)
    return EmergencyOrder(**chosen) if "emergency_cost" in chosen else LostSales(**chosen)


def cost_texts(options: Namespace) -> list[str]:
    """Return the values of the cost and price-bound options that are column names or expressions, not numbers."""
    return [
        value for value in given(options, [*_COST_OPTIONS, "min_price", "max_price"]).values() if isinstance(value, str)
    ]


def limits_from(options: Namespace) -> Limits:
    """Return the `Limits` on prices and orders that the options give."""
    chosen = given(options, _LIMIT_OPTIONS)
    if len(points := chosen.get("price_points", [])) == 1 and isinstance(points[0], str):
        chosen["price_points"] = points[0]
    return Limits(**chosen)


def _read_dated_quantities(pattern: str, spec: Spec, date_order: str | None) -> pl.DataFrame:
    """Read open orders or expiring stock. Their two columns may have other usual names, such as an order list's."""
    usual = {spec.time or "period": _DUE_NAMES, "quantity": _QUANTITY_NAMES}
    used = [*spec.by, *usual, *_DUE_NAMES, *_QUANTITY_NAMES]
    table = respelt(read_list(pattern, used, date_order=date_order, text=spec.by), used)
    for name, others in usual.items():
        if name not in table.columns and len(found := [one for one in others if one in table.columns]) == 1:
            table = table.rename({found[0]: name})
    return table


def season_end_from(options: Namespace) -> pl.Series:
    """Return the time of --season-end, as one date or number."""
    return times(pl.Series("--season-end", [options.season_end]), counts_periods=True, date_order=options.date_order)


def supply_from(options: Namespace, spec: Spec) -> Supply | None:
    """Return the `Supply` that the options give, with its tables read from their files; None if there are none."""
    if not (chosen := given(options, _SUPPLY_OPTIONS)):
        return None
    if len(days := chosen.get("delivery_days", [])) == 1:
        chosen["delivery_days"] = days[0]
    for name in given(options, TABLES):
        # Such a list seldom comes from the till's system, so of the file options only the order of dates applies.
        chosen[name] = _read_dated_quantities(chosen[name], spec, options.date_order)
    if "season_end" in chosen:
        chosen["season_end"] = season_end_from(options)[0]
    return Supply(**chosen)


def columns_named(options: Namespace, spec: Spec | None) -> list[str]:
    """Return the names of the columns that the model `spec` and the cost, limit and regression options may use."""
    mentioned = [*spec.named_columns, *spec.given_terms, *spec.instruments] if spec else []
    for value in given(options, _COLUMN_OPTIONS).values():
        mentioned += [entry for entry in (value if isinstance(value, list) else [value]) if isinstance(entry, str)]
    return with_new_names(mentioned_columns(mentioned), mentioned_columns(listing_texts(options)))


def with_new_names(names: list[str], others: list[str]) -> list[str]:
    """Return `names`, and then each of the `others` that is not just another spelling of one before it."""
    spellings, known = {plain_name(name): name for name in others[::-1]}, set(map(plain_name, names))
    return [*names, *(name for plain, name in spellings.items() if plain not in known)]


def upcoming_from(options: Namespace, spec: Spec) -> pl.DataFrame | None:
    """Return the rows to plan that --for names, or None. Only the columns that are used must be unambiguous."""
    if options.upcoming is None:
        return None
    return read_list(options.upcoming, columns_named(options, spec), **reading_options(options, spec.labels))


def assignments(entries: list[str] | None) -> list[tuple[str, str]]:
    """Return the name and the value of each entry of --set, such as "price = 1.99"."""
    pairs = []
    for entry in entries or []:
        if not (match := re.fullmatch(r'\s*(?:"([^"]+)"|([^=<>!"]+?))\s*=\s*([^=\s].*?)\s*', entry)):
            raise ValueError(
                f'--set takes a name, = and a value, together in quotes, as in "price = 1.99", not "{entry}".'
            )
        pairs.append((match[1] or match[2], match[3]))
    return pairs


def listing_texts(options: Namespace) -> list[str]:
    """Return the columns and expressions that the plan does not need, but its listings or a what-if do."""
    values = [value for _, value in assignments(getattr(options, "set", None))]
    has_order_list = getattr(options, "orders", None) is not None and not options.supplier
    listed = [name for names in given(options, ["show", "totals_by"]).values() for name in names]
    return [*listed, *values, *given(options, ["only"]).values(), *([USUAL_SUPPLIER] if has_order_list else [])]
