"""The flags of `fractile regress`, in the groups that `--help` shows."""

from argparse import ArgumentParser

from fractile.job.flags import penalties


def _integer_or_text(text: str) -> int | str:
    """Return the argument of --hac-lags as an integer if it is one, and otherwise unchanged (such as "auto")."""
    return int(text) if text.isdecimal() else text


def regression(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the regression").add_argument
    add("--response", metavar="TERM", help="what to explain: a column or a SQL expression")
    add("--drivers", nargs="+", metavar="TERM", help="what explains it: columns or SQL expressions")
    add("--formula", help='both of these as in R, such as "log(wage) ~ age * sex | firm"; it is run as Python')
    add("--level", type=float, nargs="+", help="one or more probability levels (default: 0.9; for qr 0.5)")
    methods = (
        "sqr (superquantile; the default), qr (quantile), shortfall (expected shortfall given the drivers), "
        "mqr (mixed quantile) or glr (location-scale)"
    )
    add("--method", default="sqr", help=methods)
    add("--tail", help="upper (default) for the mean above the quantile, or lower for the mean below it; not for qr")
    add("--categorical", nargs="+", metavar="TERM", help="drivers whose numbers are only labels")
    add("--positive", nargs="*", metavar="TERM", help="keep these slopes, or with no name all, from being negative")
    add("--weights", metavar="COLUMN", help="each row's weight")
    origin = "fit through the origin (qr and shortfall)"
    add("--no-intercept", dest="fit_intercept", action="store_const", const=False, help=origin)


def standard_errors(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("standard errors (by default, rows are taken to be independent)").add_argument
    add("--cluster", metavar="COLUMN", help="rows with the same label may be related, such as those of one store")
    lags = 'rows are in time order, and related this far apart; or "auto"'
    add("--hac-lags", type=_integer_or_text, metavar="N", help=lags)
    add("--weight-kind", metavar="KIND", help="sampling for a survey's weights, or frequency for counts of rows")


def penalties_and_solver(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("penalties and the solver").add_argument
    penalties(add, float, "")
    add("--time-limit", type=float, metavar="SECONDS", help="stop after this long, and report the gap")
    add("--solver", help="for sqr: auto (default), or for comparison on small tables rsqr or lp")
