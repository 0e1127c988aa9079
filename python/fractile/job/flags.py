"""The flags of the planner's commands, which are the keys of a job file too. Each function adds a group to a parser.

A flag that is not given stays None, so that the job file's value holds, or else the library's default.
"""

from argparse import ArgumentParser
from collections.abc import Callable
from functools import partial
from typing import Any

TABLE_FORMATS = "as .csv, .tsv, .xlsx, .parquet or .json"

_CV_HINT = ', or "cv" to choose it'
_SHOW = "columns to repeat beside each row, such as a product's name"


def _number_or_text(text: str) -> float | str:
    """Return an argument as a float if it is a number, and otherwise unchanged, as a column name or expression."""
    try:
        return float(text)
    except ValueError:
        return text


def _bool_or_text(text: str) -> bool | str:
    """Return True or False for yes/true or no/false, and any other argument unchanged, as a column name."""
    return {"true": True, "yes": True, "false": False, "no": False}.get(text.lower(), text)


def columns(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("your file's columns (give only FILE to have them suggested)").add_argument
    add("--demand", metavar="COLUMN", help="the units sold, or an expression; without it, --per counts the lines")
    add("--price", metavar="COLUMN", help="the price of one unit, or an expression or a number")
    add("--revenue", metavar="COLUMN", help="the money for the whole row, or an expression, in place of --price")
    add("--by", nargs="+", metavar="COLUMN", help="the columns that name a group, such as store and product")
    add("--time", nargs="+", metavar="COLUMN", help="a date, time or period number; or a date and a time of day")
    add("--per", metavar="PERIOD", help="the rows are receipt lines: total them for each hour, day, week or month")
    add("--drivers", nargs="+", metavar="TERM", help="what else moves demand, such as a column that marks promotions")
    add("--sold-out", metavar="COLUMN", help="above zero where stock ran out, so that sales understate demand")
    wide = "dates or products, if each has a column; --demand and --time or --by then name the new columns"
    add("--wide", metavar="HEADERS", help=wide)


def special_days(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("holidays and events (their effects are learnt from the history)").add_argument
    add("--holidays", metavar="COUNTRY", help="the public holidays of a country or a region, such as FR or DE-SH")
    events = "your own special days, past and future: the time column, and optionally event, end and columns of --by"
    add("--events", metavar="FILE", help=events)


def lists_and_tills(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("lists, filters and opening times").add_argument
    join = "join a list, such as of costs, on the columns that it shares with FILE; may be repeated"
    add("--with", dest="lists", action="append", metavar="LIST", help=join)
    add("--where", metavar="CONDITION", help="use only the rows that meet it, such as \"country = 'UK'\"")
    add("--shop", metavar="COLUMN", help="what opens and closes as one; name it in --by too (default: the whole file)")
    add("--week-start", type=str.lower, metavar="DAY", help="the first day of a week (default: monday)")
    add("--day-start", metavar="TIME", help="earlier lines belong to the day before, such as 06:00 for a bar")


def costs(parser: ArgumentParser) -> None:
    group = parser.add_argument_group('costs of one unit (each a number, a column, or such as "0.4 * price")')
    value = partial(group.add_argument, type=_number_or_text, metavar="MONEY")
    value("--cost", help="what it costs to buy or make (required)")
    value("--salvage", help="what a leftover fetches (default: 0)")
    value("--holding-cost", help="what it costs to keep for a period; leftovers then carry into the next one")
    value = partial(group.add_mutually_exclusive_group().add_argument, type=_number_or_text, metavar="MONEY")
    value("--goodwill", help="what a lost sale costs beyond its margin (default: 0)")
    value("--emergency-cost", help="what it costs to buy late, if all demand must be met")


def order_limits(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("limits on orders (each a number, a column or an expression)").add_argument
    value = partial(add, type=_number_or_text)
    value("--on-hand", metavar="UNITS", help="stock that is already there, which the order excludes")
    value("--pack-size", metavar="UNITS", help="order in multiples of this")
    value("--min-service", metavar="CHANCE", help="the least chance of not running out, such as 0.95")
    value("--min-order", metavar="UNITS", help="the smallest order")
    value("--max-order", metavar="UNITS", help="the largest order")
    value("--moq", metavar="UNITS", help="the minimum order quantity: order nothing, or at least this")
    value("--min-order-value", metavar="MONEY", help="a supplier's order is nothing, or costs at least this")
    add(
        "--supplier",
        nargs="+",
        metavar="COLUMN",
        help="the rows that agree in these are one order, and one sheet of --orders",
    )
    whole = "order whole units (default: where the history counts them)"
    add("--whole-units", type=_bool_or_text, nargs="?", const=True, metavar="COLUMN", help=whole)
    add("--no-whole-units", dest="whole_units", action="store_const", const=False, help="allow fractions")


def supply(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("deliveries and shelf life (each N a number of periods, or a column)").add_argument
    value = partial(add, type=_number_or_text, metavar="N")
    value("--lead-time", help="an order goes on sale this many periods later, closed ones included (default: 0)")
    value("--shelf-life", help="a unit is on sale this long, counting its arrival (default: for ever)")
    add(
        "--on-order",
        metavar="FILE",
        help="open orders: the columns of --by, the due period in that of --time, quantity",
    )
    add("--expiring", metavar="FILE", help="the same for stock on hand, with its last period of sale")
    add("--delivery-days", nargs="+", metavar="DAY", help="deliveries come only on these, such as mon thu; or a column")
    value("--order-every", help="order only every so many periods, from the first planned one (default: 1)")
    add("--sells-first", metavar="UNITS", help="oldest (default) or newest: which units customers take")
    add("--season-end", metavar="TIME", help="the last period of sale, after which leftovers fetch the salvage")


def price_limits(parser: ArgumentParser, remark: str = "each a number, a column or an expression") -> None:
    add = parser.add_argument_group(f"limits on prices ({remark})").add_argument
    value = partial(add, type=_number_or_text)
    keep = "plan only the order, at the current price; with a yes/no column, only in the rows that say yes"
    add("--keep-price", type=_bool_or_text, nargs="?", const=True, metavar="COLUMN", help=keep)
    value("--max-change", metavar="SHARE", help="the largest change from the current price, such as 0.1")
    value("--price-step", metavar="PRICE", help="allow only multiples of this, such as 0.05")
    value("--price-ending", metavar="PRICE", help="allow only this ending, such as 0.99, or 0.09 with a step of 0.1")
    value(
        "--min-price", metavar="PRICE", help="the lowest price (default: the lowest seen, within 25%% of recent ones)"
    )
    value("--max-price", metavar="PRICE", help="the highest price (default: the highest seen, within the same bound)")
    value("--price-points", nargs="+", metavar="PRICE", help="the only prices allowed")
    value("--min-margin", metavar="SHARE", help="the least (price - cost) / price, such as 0.2")
    value("--max-average-rise", metavar="SHARE", help="the largest rise of the mean price, by sales; 0 only rearranges")
    add("--same-price", nargs="+", metavar="COLUMN", help="one price for the rows of a period that agree in these")
    add("--price-block", nargs="+", metavar="COLUMN", help="one price for a group's periods that agree in these")
    sure = "keep the price unless a gain is this likely (default: 0.7 for the default method; 0 turns it off)"
    value("--min-confidence", metavar="CHANCE", help=sure)


def shared_limits(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("limits that products share").add_argument
    value = partial(add, type=_number_or_text)
    value("--budget", metavar="MONEY", help="the most for cost times order, summed over the rows")
    value("--capacity", metavar="ROOM", help="the most for size times stock, summed over the rows")
    value("--size", metavar="ROOM", help="what one unit takes of the capacity (default: 1)")
    add("--limit-by", nargs="+", metavar="COLUMN", help="rows that agree in these have their own budget and capacity")


def risk(parser: ArgumentParser) -> None:
    add = partial(parser.add_argument_group("risk").add_argument, type=float, metavar="SHARE")
    add("--worst-share", help="guard the profit of the worst outcomes, such as 0.1 of them")
    add("--risk-weight", help="their weight beside expected profit, 0 to 1 (default: 1)")


def intervals(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("intervals").add_argument
    add("--intervals", action="store_const", const=True, help="add bootstrap intervals for price, order and profit")
    add("--resamples", type=int, metavar="N", help="how often the bootstrap plans again (default: 200)")
    add("--confidence", type=float, metavar="LEVEL", help="the coverage of the intervals (default: 0.95)")
    add("--block", type=int, metavar="ROWS", help="resample runs of this many rows, if neighbouring errors are alike")
    add("--seed", type=int, metavar="N", help="the seed of the bootstrap (default: 0)")


def demand_model(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("the demand model (the defaults suit most files)")
    add, pooling = group.add_argument, group.add_mutually_exclusive_group().add_argument
    pool = "plan new groups from those that agree in these columns, or from all; only such groups then borrow"
    pooling("--pool", nargs="*", metavar="COLUMN", help=pool)
    pooling("--no-pool", dest="pool", action="store_const", const=False, help="learn each group strictly alone")
    compete = "the groups that agree in these columns, or all, take sales from each other, and are priced together"
    add("--compete-within", nargs="*", metavar="COLUMN", help=compete)
    instruments = "what moves the price but not demand, such as the wholesale cost, if past prices followed demand"
    add("--instruments", nargs="+", metavar="TERM", help=instruments)
    add("--categorical", nargs="+", metavar="TERM", help="drivers whose numbers are only labels")
    calendar = "any of hour, weekday, season, trend and length; the bare flag turns all off (default: chosen)"
    add("--calendar", nargs="*", metavar="TERM", help=calendar)
    add("--lags", nargs="+", metavar="COLUMN=N", help="earlier values as drivers, such as units=1,7")
    add("--baseline", help="auto (default), moving or fixed: whether the level of demand follows recent sales")
    add("--form", help="auto (default), additive, exponential or multiplicative: how demand falls with price")
    add("--method", help="auto (default), glr, mqr, sqr, shortfall, or a mix: MEAN/QUANTILE/SUPERQUANTILE")
    add("--spread", nargs="*", metavar="TERM", help="what the spread of demand depends on (default: chosen)")
    penalties(add, _number_or_text, _CV_HINT)


def penalties(add: Callable[..., Any], kind: Callable[[str], Any], hint: str) -> None:
    """Add --l1, --l2 and --max-features through `add`. `kind` parses --l2, and `hint` ends its help text."""
    add("--l1", type=_number_or_text, metavar="SIZE", help=f"the lasso penalty{_CV_HINT}")
    add("--l2", type=kind, metavar="SIZE", help=f"the ridge penalty{hint}")
    add("--max-features", type=int, metavar="K", help="keep only the best K columns")


def reading(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading files (worked out unless given)").add_argument
    add("--separator", metavar="CHARACTER", help='what stands between the cells, such as ";" or "tab"')
    add("--decimal", metavar="MARK", help='the decimal mark: "." or ","')
    add("--encoding", help="the encoding of the text, such as utf-8 or cp1252")
    add("--date-order", metavar="ORDER", help="the order of day, month and year: dmy, mdy or ymd")
    add("--sheet", help="a workbook's sheet, by name or number")


def workers(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("large jobs (by default, threads use every core)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--jobs", type=int, metavar="N", help="share the work among N workers on this machine")
    add("--scheduler", metavar="ADDRESS", help="share it on the Dask cluster at this address")


def job_file(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the job file (name it as FILE; flags overrule it)").add_argument
    add("--save-job", metavar="FILE", help="save this command as a .toml file, without its --out")


def planned_rows(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("what to plan").add_argument
    add("--periods", type=int, metavar="N", help="plan the next N open periods (default: 1)")
    upcoming = "a file of the rows to plan, with their prices and drivers; without dates, they serve each of --periods"
    add("--for", dest="upcoming", metavar="FILE", help=upcoming)
    add("--model", metavar="FILE", help="plan from a saved model, which follows any newer sales in the history")
    add("--show", nargs="+", metavar="COLUMN", help=_SHOW)


def plan_outputs(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("where to write the plan").add_argument
    add("--out", metavar="FILE", help=f"write the plan, {TABLE_FORMATS}")
    add("--orders", metavar="FILE", help="write what to order, with a sheet for each supplier if it is a workbook")
    add("--report", metavar="FILE", help="write a web page of the plan, with charts")
    add("--totals-by", nargs="+", metavar="COLUMN", help="also sum the plan by these, such as a supplier or a store")


def review_outputs(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the review, and where to write it").add_argument
    add("--report", metavar="FILE", help="write a web page of the review")
    add("--out", metavar="FILE", help=f"write every planned row with what it sold, {TABLE_FORMATS}")
    add("--show", nargs="+", metavar="COLUMN", help=_SHOW)
    add("--model", metavar="FILE", help="the saved model that the plan was made with, if it was")


def changes(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("what you have in mind").add_argument
    change = 'a price, an order, or a column that the plan uses, such as "price = 0.9 * price" "promotion = 1"'
    add("--set", nargs="+", action="extend", metavar="CHANGE", help=change)
    add("--only", metavar="CONDITION", help="change only the rows that meet it, such as \"product = 'Rye'\"")
    add("--out", metavar="FILE", help=f"write the comparison, {TABLE_FORMATS}")


def backtest_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the test, and where to write it").add_argument
    add("--report", metavar="FILE", help="write a web page of the results, with charts")
    add("--out", metavar="FILE", help=f"write every tested row, {TABLE_FORMATS}")
    add("--periods", type=int, metavar="N", help="order for this many open periods at once (default: 1)")
    add("--gap", type=int, metavar="N", help="this many further periods are not yet known at the order (default: 0)")
    add("--since", metavar="TIME", help="the first period to test, such as 2024-03-01 (default: the history's middle)")
    add("--own-orders", metavar="COLUMN", help="what you really ordered, to compare it too")
    add("--folds", type=int, metavar="N", help="how often to fit again (default: 4)")


def totals_outputs(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the history to write").add_argument
    add("--out", metavar="FILE", help=f"write the history, {TABLE_FORMATS}")
    add("--last", nargs="+", metavar="COLUMN", help="also keep these columns, with each period's last value")


def fit_outputs(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("where to write the model").add_argument
    add("--save", metavar="FILE", help="write the model, for fractile plan --model")
    add("--out", metavar="FILE", help=f"write its summary, {TABLE_FORMATS}")


_LIMITS = (price_limits, order_limits, supply, special_days, lists_and_tills, shared_limits, risk)
_FITTING = (demand_model, reading, workers)
_PAST_PRICES = partial(price_limits, remark="no effect here, since a backtest keeps past prices")
GROUPS_OF_COMMANDS: dict[str, tuple[Callable[[ArgumentParser], None], ...]] = {
    "plan": (columns, costs, plan_outputs, planned_rows, job_file, *_LIMITS, intervals, *_FITTING),
    "review": (review_outputs, columns, costs, *_LIMITS, *_FITTING),
    "what-if": (changes, planned_rows, columns, costs, *_LIMITS, *_FITTING),
    "backtest": (
        *(columns, costs, backtest_options, job_file, order_limits, supply, special_days, lists_and_tills),
        *(shared_limits, *_FITTING, _PAST_PRICES),
    ),
    "totals": (columns, totals_outputs, job_file, lists_and_tills, reading),
    "fit": (columns, fit_outputs, job_file, special_days, lists_and_tills, *_FITTING),
}
"""Each command's groups of flags, the commonest first."""
