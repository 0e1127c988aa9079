"""The commands, each with its purpose, its example and its groups of flags, the commonest first."""

import argparse
import os
from typing import Any, NoReturn

import fractile
from fractile.cli import regress_flags
from fractile.job import flags
from fractile.job.flags import GROUPS_OF_COMMANDS, TABLE_FORMATS

_SALES = "a job file (.toml), or the sales: one or more CSV, TSV, workbook or Parquet files, or a pattern in quotes"
_TILL = "till.csv --per day --time sold_at --by product \\\n      --demand quantity --revenue amount"
_PURPOSES_AND_EXAMPLES = {
    "plan": ("choose each product's next order and price", f'{_TILL} --cost "0.4 * price" --save-job shop.toml'),
    "review": ("set an earlier plan against what then sold", "plan.csv shop.toml --report review.html"),
    "what-if": (
        "value a price, a promotion or an order beside the plan",
        """shop.toml --set "price = 1.99" --only "product = 'Rye'\"""",
    ),
    "backtest": ("test the orders on the later half of the history", "shop.toml --report backtest.html"),
    "totals": ("total receipt lines into a history, to check what a plan will see", f"{_TILL} --out history.csv"),
    "fit": ("fit a demand model, show it, and save it for later plans", "shop.toml --save shop.model"),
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


def _add_command(commands: Any, name: str, purpose: str, example: str) -> argparse.ArgumentParser:
    """Add a command whose help has its purpose and an example with these arguments, and return its parser."""
    return commands.add_parser(
        name,
        help=purpose,
        description=f"{purpose[0].upper()}{purpose[1:]}.",
        epilog=f"example:\n  fractile {name} {example}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
        usage=f"fractile {name} {'PLAN ' * (name == 'review')}FILE [options]",
        prog=f"fractile {name}",
    )


def _add_planners_commands(commands: Any) -> None:
    for name, groups in GROUPS_OF_COMMANDS.items():
        parser = _add_command(commands, name, *_PURPOSES_AND_EXAMPLES[name])
        if name == "review":
            parser.add_argument("old_plan", metavar="PLAN", help="the file that fractile plan --out wrote")
        parser.add_argument("sales", nargs="*", metavar="FILE", help=_SALES)
        for add_group in groups:
            add_group(parser)


def _add_regress(commands: Any) -> None:
    example = "claims.csv --response loss --drivers size region --level 0.9"
    parser = _add_command(commands, "regress", "fit a superquantile (CVaR) or quantile regression", example)
    parser.add_argument(
        "file", metavar="FILE", help="a table, or a folder of Parquet files that need not fit in memory"
    )
    regress_flags.regression(parser)
    add = parser.add_argument_group("where to write the coefficients").add_argument
    add("--out", metavar="FILE", help=f"write them, {TABLE_FORMATS}")
    add("--report", metavar="FILE", help="write a web page of each one across the levels, with its band")
    add("--json", action="store_true", help="print JSON instead of a table")
    regress_flags.standard_errors(parser)
    regress_flags.penalties_and_solver(parser)
    flags.reading(parser)
    flags.workers(parser)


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
    _add_planners_commands(commands)
    _add_regress(commands)
    return parser


def parse(arguments: list[str]) -> argparse.Namespace:
    """Return the parsed command-line options, or exit with status 2 and a message if they are invalid."""
    options, unknown = (parser := build_parser()).parse_known_args(arguments)
    if options.command != "regress" and unknown and all(map(os.path.isfile, unknown)):
        options.sales, unknown = [*options.sales, *unknown], []
    if unknown:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    if options.command != "regress" and not options.sales:
        # As in `--time week sales.csv`.
        options.sales = [options.time.pop()] if len(options.time or []) > 1 else None
        if options.sales is None and options.command not in ("plan", "what-if"):
            parser.exit(2, f"error: name the FILE of sales, or a job file.\nSee fractile {options.command} --help.\n")
    return options
