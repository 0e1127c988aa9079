"""The commands, each with its purpose, its example and its groups of flags, the commonest first."""

import argparse
import os
from typing import Any, NoReturn

import fractile
from fractile.cli import flag_groups
from fractile.cli.flag_groups import TABLE_FORMATS
from fractile.files import JOIN_THE_FILES

PATH_OPTIONS = ("file", "lists", "upcoming", "model", "out", "report", "save")
_HISTORY = "the sales history: CSV, TSV, a workbook or Parquet"
_TILL = "till.csv --per day --time sold_at --by product \\\n      --demand quantity --revenue amount"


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


def _add_command(commands: Any, name: str, purpose: str, example: str) -> argparse.ArgumentParser:
    """Add a command whose help has its purpose and an example with these arguments, and return its parser."""
    return commands.add_parser(
        name,
        help=purpose,
        description=f"{purpose[0].upper()}{purpose[1:]}.",
        epilog=f"example:\n  fractile {name} {example}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
        usage=f"fractile {name} FILE [options]",
        prog=f"fractile {name}",
    )


def _add_plan(commands: Any) -> None:
    example = f'{_TILL} --cost "0.4 * price" --report plan.html'
    parser = _add_command(commands, "plan", "choose each product's next order and price", example)
    parser.add_argument("file", nargs="?", metavar="FILE", help=_HISTORY)
    flag_groups.columns(parser)
    flag_groups.costs(parser)
    add = parser.add_argument_group("what to plan, and where to write it").add_argument
    add("--out", metavar="FILE", help=f"write the plan, {TABLE_FORMATS}")
    add("--report", metavar="FILE", help="write a web page of the plan, with charts")
    add("--periods", type=int, metavar="N", help="plan the next N open periods (default: 1)")
    upcoming = "a file of the rows to plan, with their prices and drivers; without dates, they serve each of --periods"
    add("--for", dest="upcoming", metavar="FILE", help=upcoming)
    add("--model", metavar="FILE", help="plan from a saved model, which follows any newer sales in the history")
    flag_groups.price_limits(parser)
    flag_groups.order_limits(parser)
    flag_groups.supply(parser)
    flag_groups.special_days(parser)
    flag_groups.lists_and_tills(parser)
    flag_groups.shared_limits(parser)
    flag_groups.risk_and_intervals(parser)
    flag_groups.demand_model(parser)
    flag_groups.reading(parser)
    flag_groups.workers(parser)


def _add_backtest(commands: Any) -> None:
    example = f'{_TILL} --cost "0.4 * price"'
    parser = _add_command(commands, "backtest", "test the orders on the later half of the history", example)
    parser.add_argument("file", nargs="?", metavar="FILE", help=_HISTORY)
    flag_groups.columns(parser)
    flag_groups.costs(parser)
    add = parser.add_argument_group("the test, and where to write it").add_argument
    add("--report", metavar="FILE", help="write a web page of the results, with charts")
    add("--out", metavar="FILE", help=f"write every tested row, {TABLE_FORMATS}")
    add("--periods", type=int, metavar="N", help="order for this many open periods at once (default: 1)")
    add("--gap", type=int, metavar="N", help="this many further periods are not yet known at the order (default: 0)")
    add("--since", metavar="TIME", help="the first period to test, such as 2024-03-01 (default: the history's middle)")
    add("--own-orders", metavar="COLUMN", help="what you really ordered, to compare it too")
    add("--folds", type=int, metavar="N", help="how often to fit again (default: 4)")
    flag_groups.order_limits(parser)
    flag_groups.supply(parser)
    flag_groups.special_days(parser)
    flag_groups.lists_and_tills(parser)
    flag_groups.shared_limits(parser)
    flag_groups.demand_model(parser)
    flag_groups.reading(parser)
    flag_groups.workers(parser)
    flag_groups.price_limits(parser, "no effect here, since a backtest keeps past prices")


def _add_totals(commands: Any) -> None:
    purpose = "total receipt lines into a history, to check what a plan will see"
    parser = _add_command(commands, "totals", purpose, f"{_TILL} --out history.csv")
    parser.add_argument("file", nargs="?", metavar="FILE", help="the lines: CSV, TSV, a workbook or Parquet")
    flag_groups.columns(parser)
    add = parser.add_argument_group("the history to write").add_argument
    add("--out", metavar="FILE", help=f"write the history, {TABLE_FORMATS}")
    add("--last", nargs="+", metavar="COLUMN", help="also keep these columns, with each period's last value")
    flag_groups.lists_and_tills(parser)
    flag_groups.reading(parser)


def _add_fit(commands: Any) -> None:
    example = "sales.csv --demand units --price price --by product \\\n      --time week --save sales.model"
    parser = _add_command(commands, "fit", "fit a demand model, show it, and save it for later plans", example)
    parser.add_argument("file", nargs="?", metavar="FILE", help=_HISTORY)
    flag_groups.columns(parser)
    add = parser.add_argument_group("where to write the model").add_argument
    add("--save", metavar="FILE", help="write the model, for fractile plan --model")
    add("--out", metavar="FILE", help=f"write its summary, {TABLE_FORMATS}")
    flag_groups.special_days(parser)
    flag_groups.lists_and_tills(parser)
    flag_groups.demand_model(parser)
    flag_groups.reading(parser)
    flag_groups.workers(parser)


def _add_regress(commands: Any) -> None:
    example = "claims.csv --response loss --drivers size region --level 0.9"
    parser = _add_command(commands, "regress", "fit a superquantile (CVaR) or quantile regression", example)
    parser.add_argument(
        "file", metavar="FILE", help="a table, or a folder of Parquet files that need not fit in memory"
    )
    flag_groups.regression(parser)
    add = parser.add_argument_group("where to write the coefficients").add_argument
    add("--out", metavar="FILE", help=f"write them, {TABLE_FORMATS}")
    add("--report", metavar="FILE", help="write a web page of each one across the levels, with its band")
    add("--json", action="store_true", help="print JSON instead of a table")
    flag_groups.standard_errors(parser)
    flag_groups.penalties_and_solver(parser)
    flag_groups.reading(parser)
    flag_groups.workers(parser)


def build_parser() -> argparse.ArgumentParser:
    """Return the argument parser of `fractile`, with all its commands."""
    parser = _Parser(
        prog="fractile",
        description="Plan orders and prices from a sales history, or fit an exact tail regression.",
        epilog="example, which prints the full command that the file's columns suggest:\n  fractile plan sales.csv\n\n"
        "fractile COMMAND --help lists a command's options.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add_command in (_add_plan, _add_backtest, _add_totals, _add_fit, _add_regress):
        add_command(commands)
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
