"""The command line's options. An option that is not given stays None, so the library's default holds."""

import argparse
import os
from typing import Any, NoReturn

import fractile
from fractile.files import JOIN_THE_FILES

PATH_OPTIONS = ("file", "lists", "upcoming", "model", "out", "report", "save")
_MODEL = "--demand units --price price --drivers promotion --by store product"
_TILL = "till.csv --per day --time sold_at --by product --demand quantity --revenue amount"
_EXAMPLES = {
    "plan": f'fractile plan {_TILL} \\\n      --cost "0.4 * price" --report plan.html\n'
    f"  fractile plan sales.csv {_MODEL} \\\n      --cost cost --salvage 0 --out plan.csv --report plan.html\n"
    "  fractile plan --model sales.model --for next_week.csv --cost cost --pack-size 6",
    "fit": f"fractile fit sales.csv {_MODEL} --save sales.model",
    "backtest": f"fractile backtest sales.csv {_MODEL} \\\n      --time week --cost cost --report backtest.html",
    "totals": f"fractile totals {_TILL} --out history.csv",
    "regress": "fractile regress table.csv --response loss --drivers size region --level 0.9",
}


class _Parser(argparse.ArgumentParser):
    """An argument parser whose errors point to --help instead of printing the usage."""

    def error(self, message: str) -> NoReturn:
        """Print the error message and exit with status 2."""
        self.exit(2, f"error: {message}\nSee {self.prog} --help.\n")


class _Version(argparse.Action):
    """The action of --version, which looks the version up only when it is asked for."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        """Print the package's version and exit."""
        print("fractile", fractile.__version__)
        parser.exit()


def _number_or_text(text: str) -> float | str:
    """Return an argument as a float if it is a number, and otherwise unchanged, as a column name or expression."""
    try:
        return float(text)
    except ValueError:
        return text


def _bool_or_text(text: str) -> bool | str:
    """Return True or False for yes/true or no/false, and any other argument unchanged, as a column name."""
    return {"true": True, "yes": True, "false": False, "no": False}.get(text.lower(), text)


def _integer_or_text(text: str) -> int | str:
    """Return the argument of --hac-lags as an integer if it is one, and otherwise unchanged (such as "auto")."""
    return int(text) if text.isdecimal() else text


def _add_columns(parser: argparse.ArgumentParser) -> None:
    """Add the options that name the file's columns, and those that total, join and filter its rows."""
    add = parser.add_argument_group("columns (give only FILE to have them suggested)").add_argument
    add("--demand", metavar="COLUMN", help="units sold, or an expression; with --per, lines are counted without it")
    add("--price", metavar="COLUMN", help="the price of one unit, or an expression or a number")
    add("--revenue", metavar="COLUMN", help="the money for the whole row, or an expression, in place of --price")
    add("--by", nargs="+", metavar="COLUMN", help="columns that name a group, such as store and product")
    add("--time", nargs="+", metavar="COLUMN", help="a date, time or period number; or a date and a time of day")
    add("--drivers", nargs="+", metavar="TERM", help="what else moves demand: columns or SQL expressions")
    add("--sold-out", metavar="COLUMN", help="above zero where stock ran out, so that sales understate demand")

    add = parser.add_argument_group("receipt lines, lists and filters").add_argument
    add("--per", metavar="PERIOD", help="total the lines for each hour, day, week or month")
    add("--shop", metavar="COLUMN", help="what opens and closes as one (default: the whole file)")
    add("--week-start", type=str.lower, metavar="DAY", help="default: monday")
    add("--day-start", metavar="TIME", help="earlier lines belong to the day before, such as 06:00 for a bar")
    add(
        "--with", dest="lists", action="append", metavar="FILE", help="join a list, such as of costs, on shared columns"
    )
    add("--where", metavar="CONDITION", help="use only the rows that meet it, such as \"country = 'UK'\"")


def _add_model(parser: argparse.ArgumentParser) -> None:
    """Add the options of the demand model, including those that name the columns."""
    _add_columns(parser)
    group = parser.add_argument_group("demand model")
    add = group.add_argument
    add("--spread", nargs="*", metavar="TERM", help="what the spread of demand depends on (default: chosen)")
    add("--categorical", nargs="+", metavar="TERM", help="drivers whose numbers are only labels")
    pooling = group.add_mutually_exclusive_group()
    pooling.add_argument(
        "--pool",
        nargs="*",
        metavar="COLUMN",
        help="only groups alike in these borrow from each other (none: all); new groups are planned too",
    )
    pooling.add_argument(
        "--no-pool", dest="pool", action="store_const", const=False, help="keep each group strictly alone"
    )
    add("--lags", nargs="+", metavar="COLUMN=N", help="earlier values as drivers, such as units=1,7")
    add(
        "--calendar", nargs="*", metavar="TERM", help="any of hour, weekday, season, trend and length (default: chosen)"
    )
    add("--baseline", help="auto (default), moving or fixed: whether the level of demand follows recent sales")
    add("--method", help="auto (default), glr, mqr, sqr, shortfall, or a mix: MEAN/QUANTILE/SUPERQUANTILE")
    add("--form", help="auto (default), additive, exponential or multiplicative")
    _add_penalties(add, _number_or_text, ', or "cv" to choose it')


def _add_penalties(add: Any, kind: Any, hint: str) -> None:
    """Add --l1, --l2 and --max-features through `add`. `kind` parses a penalty, and `hint` ends its help text."""
    add("--l1", type=kind, metavar="SIZE", help=f"lasso penalty{hint}")
    add("--l2", type=kind, metavar="SIZE", help=f"ridge penalty{hint}")
    add("--max-features", type=int, metavar="K", help="keep only the best K columns")


def _add_costs(parser: argparse.ArgumentParser) -> None:
    """Add the options for the costs of one unit."""
    group = parser.add_argument_group('costs of one unit (each a number, a column, or such as "0.4 * price")')
    group.add_argument("--cost", type=_number_or_text, metavar="C", help="to buy it (required)")
    group.add_argument("--salvage", type=_number_or_text, metavar="S", help="what a leftover fetches (default: 0)")
    carry = "for each unit left at a period's end; leftovers then carry into the next period"
    group.add_argument("--holding-cost", type=_number_or_text, metavar="H", help=carry)
    shortage = group.add_mutually_exclusive_group()
    shortage.add_argument(
        "--goodwill", type=_number_or_text, metavar="V", help="of a lost sale, beyond its margin (default: 0)"
    )
    shortage.add_argument(
        "--emergency-cost", type=_number_or_text, metavar="M", help="to buy it late, if all demand must be met"
    )


def _add_limits(parser: argparse.ArgumentParser) -> None:
    """Add the options that limit prices and orders, for single rows and across rows."""
    add = parser.add_argument_group("limits (each a number, a column or an expression)").add_argument
    add(
        "--min-price",
        type=_number_or_text,
        metavar="P",
        help="default: the lowest seen, and at most 25%% below recent prices",
    )
    add(
        "--max-price",
        type=_number_or_text,
        metavar="P",
        help="default: the highest seen, and at most 25%% above recent prices",
    )
    add("--price-points", type=_number_or_text, nargs="+", metavar="P", help="the only prices allowed")
    add(
        "--keep-price",
        nargs="?",
        const=True,
        metavar="COLUMN",
        help="plan only the order, at the current price; with a yes/no column, only in the rows that say yes",
    )
    add(
        "--max-change",
        type=_number_or_text,
        metavar="SHARE",
        help="the largest change from the current price, such as 0.1",
    )
    add("--min-margin", type=_number_or_text, metavar="SHARE", help="the least (price - cost) / price, such as 0.2")
    add("--price-step", type=_number_or_text, metavar="P", help="allow only multiples of this, such as 0.05")
    add(
        "--price-ending",
        type=_number_or_text,
        metavar="P",
        help="allow only prices that end so, such as 0.99, or 0.09 with a step of 0.1",
    )
    add("--same-price", nargs="+", metavar="COLUMN", help="one price for the rows of a period that agree in these")
    sure = "keep the price unless a gain is this likely (default: 0.7 for the default method; 0 turns it off)"
    add("--min-confidence", type=_number_or_text, metavar="CHANCE", help=sure)
    add("--pack-size", type=_number_or_text, metavar="N", help="order in multiples of this")
    add("--min-order", type=_number_or_text, metavar="N", help="the smallest order")
    add("--max-order", type=_number_or_text, metavar="N", help="the largest order")
    add("--on-hand", type=_number_or_text, metavar="N", help="stock that is already paid for")
    whole = "order whole units (default: where the history counts them)"
    add("--whole-units", type=_bool_or_text, nargs="?", const=True, metavar="COLUMN", help=whole)
    add("--no-whole-units", dest="whole_units", action="store_const", const=False, help="allow fractions")
    add(
        "--min-service",
        type=_number_or_text,
        metavar="CHANCE",
        help="the least chance of not running out, such as 0.95",
    )

    add = parser.add_argument_group("limits that rows share").add_argument
    add("--budget", type=_number_or_text, metavar="MONEY", help="the most for cost times order, summed over the rows")
    add("--capacity", type=_number_or_text, metavar="N", help="the most for size times stock, summed over the rows")
    add("--size", type=_number_or_text, metavar="N", help="what one unit takes of the capacity (default: 1)")
    add("--limit-by", nargs="+", metavar="COLUMN", help="rows that agree in these have their own budget and capacity")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    """Add the options that override the detection of a file's format."""
    add = parser.add_argument_group("reading files (worked out unless given)").add_argument
    add("--separator", metavar="CHARACTER", help='such as ";" or "tab"')
    add("--decimal", metavar="MARK", help='"." or ","')
    add("--encoding", help="such as utf-8 or cp1252")
    add("--date-order", metavar="ORDER", help="dmy, mdy or ymd")
    add("--sheet", help="a workbook's sheet, by name or number")


def _add_workers(parser: argparse.ArgumentParser) -> None:
    """Add the options for parallel work, --jobs and --scheduler, which exclude each other."""
    workers = parser.add_argument_group(
        "large jobs (by default, threads use every core)"
    ).add_mutually_exclusive_group()
    workers.add_argument("--jobs", type=int, metavar="N", help="share the work among N workers on this machine")
    workers.add_argument("--scheduler", metavar="ADDRESS", help="share it on the Dask cluster at this address")


def build_parser() -> argparse.ArgumentParser:
    """Return the argument parser of `fractile`, with all its subcommands."""
    layout = argparse.RawDescriptionHelpFormatter
    parser = _Parser(
        prog="fractile",
        description="Price and order plans from a sales history, and exact tail regression.",
        epilog=f"example:\n  {_EXAMPLES['plan']}",
        formatter_class=layout,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        """Add a subcommand with its description and example, and return its parser."""
        epilog, description = f"example:\n  {_EXAMPLES[name]}", f"{purpose.capitalize()}."
        return commands.add_parser(
            name,
            help=purpose,
            description=description,
            epilog=epilog,
            formatter_class=layout,
            allow_abbrev=False,
            usage=f"fractile {name} FILE [options]",
            prog=f"fractile {name}",
        )

    history, table = "the sales history: CSV, TSV, a workbook or Parquet", "as .csv, .tsv, .xlsx, .parquet or .json"
    plan = command("plan", "choose each group's next price and order")
    plan.add_argument("file", nargs="?", metavar="FILE", help=history)
    plan.add_argument("--model", metavar="FILE", help="plan from a saved model, which follows any newer sales in FILE")
    plan.add_argument("--for", dest="upcoming", metavar="FILE", help="the rows to plan (default: the next open period)")
    plan.add_argument("--periods", type=int, metavar="N", help="plan the next N open periods (default: 1)")
    plan.add_argument("--out", metavar="FILE", help=f"write the plan, {table}")
    plan.add_argument("--report", metavar="FILE", help="write a web page of the plan, with charts")
    _add_model(plan)
    _add_costs(plan)
    _add_limits(plan)
    add = plan.add_argument_group("risk").add_argument
    add("--worst-share", type=float, metavar="SHARE", help="guard the mean profit of this share of outcomes, the worst")
    add(
        "--risk-weight", type=float, metavar="SHARE", help="its weight beside expected profit, from 0 to 1 (default: 1)"
    )
    add = plan.add_argument_group("intervals").add_argument
    add("--intervals", action="store_true", help="add bootstrap intervals for price, order and profit")
    add("--resamples", type=int, metavar="N", help="default: 200")
    add("--confidence", type=float, metavar="LEVEL", help="default: 0.95")
    add("--block", type=int, metavar="ROWS", help="resample runs of this many rows, for a time series")
    add("--seed", type=int, metavar="N", help="default: 0")

    fit = command("fit", "fit a demand model, show it, and save it for later plans")
    fit.add_argument("file", nargs="?", metavar="FILE", help=history)
    fit.add_argument("--save", metavar="FILE", help="write the model")
    fit.add_argument("--out", metavar="FILE", help=f"write its summary, {table}")
    _add_model(fit)

    backtest = command("backtest", "test the orders on the later half of the history")
    backtest.add_argument("file", nargs="?", metavar="FILE", help=history)
    backtest.add_argument("--folds", type=int, metavar="N", help="how often to fit again (default: 4)")
    backtest.add_argument("--out", metavar="FILE", help=f"write every tested row, {table}")
    backtest.add_argument("--report", metavar="FILE", help="write a web page of the results, with charts")
    _add_model(backtest)
    _add_costs(backtest)
    _add_limits(backtest)

    totals = command("totals", "total receipt lines into a history, to check what a plan will see")
    totals.add_argument("file", nargs="?", metavar="FILE", help="the lines: CSV, TSV, a workbook or Parquet")
    totals.add_argument("--out", metavar="FILE", help=f"write the history, {table}")
    totals.add_argument("--last", nargs="+", metavar="COLUMN", help="keep each period's last value of these")
    _add_columns(totals)
    _add_reading(totals)

    regress = command("regress", "fit a superquantile or quantile regression")
    add = regress.add_argument
    add("file", metavar="FILE", help="a table, or a folder of Parquet files that need not fit in memory")
    add("--response", required=True, metavar="COLUMN", help="what to explain (required)")
    add("--drivers", nargs="+", required=True, metavar="TERM", help="columns or SQL expressions (required)")
    add("--categorical", nargs="+", metavar="TERM", help="drivers whose numbers are only labels")
    add("--weights", metavar="COLUMN", help="each row's weight")
    add("--level", type=float, nargs="+", help="one or more probability levels (default: 0.9; for qr 0.5)")
    add("--method", default="sqr", help="sqr (default), qr, mqr, shortfall or glr")
    add("--tail", help="upper (default) or lower")
    add("--solver", help="for sqr: auto (default), or for comparison on small tables rsqr or lp")
    _add_penalties(add, float, "")
    add("--time-limit", type=float, metavar="SECONDS", help="stop then, and report the gap")
    origin = "fit through the origin (qr and shortfall)"
    add("--no-intercept", dest="fit_intercept", action="store_const", const=False, help=origin)
    add("--json", action="store_true", help="print JSON instead of a table")
    add("--out", metavar="FILE", help=f"write the coefficients, {table}")
    add("--report", metavar="FILE", help="write a web page of each coefficient across levels, with its band")
    add = regress.add_argument_group("standard errors (by default, rows are taken to be independent)").add_argument
    add("--cluster", metavar="COLUMN", help="rows with the same label may be related, such as those of one store")
    add(
        "--hac-lags",
        type=_integer_or_text,
        metavar="N",
        help='rows are in time order, and related this far apart; or "auto"',
    )
    add("--weight-kind", metavar="KIND", help="sampling for a survey's weights, or frequency for counts of rows")

    for one in (plan, fit, backtest, regress):
        _add_reading(one)
        _add_workers(one)
    return parser


def parse(arguments: list[str]) -> argparse.Namespace:
    """Return the parsed command-line options, or exit with status 2 and a message if they are invalid."""
    options, unknown = (parser := build_parser()).parse_known_args(arguments)
    if unknown and all(map(os.path.isfile, unknown)):
        parser.exit(2, f"error: Several files are named, such as {options.file} and {unknown[0]}. {JOIN_THE_FILES}\n")
    if unknown:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    if options.file is None and len(options.time or []) > 1:
        options.file = options.time.pop()  # As in `--time week sales.csv`.
    if options.file is None and options.command != "plan":
        parser.exit(2, f"error: name the FILE of sales.\nSee fractile {options.command} --help.\n")
    return options
