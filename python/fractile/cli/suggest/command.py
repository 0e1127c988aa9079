"""The error message that suggests a complete command when the user has named no columns."""

import re
import shlex
import subprocess
import sys
from argparse import Namespace

import numpy as np
import polars as pl

from fractile._checks import check_choice, quoted
from fractile.cli.suggest.columns import Columns, has_word, holds_numbers
from fractile.cli.suggest.guess import guess_flags
from fractile.cli.suggest.wide import guess_for_dates, guess_for_products, has_column_for_each_period
from fractile.files.patterns import matching_files
from fractile.job.inputs import read_list, read_tables, reading_options
from fractile.job.options import flag
from fractile.tables.frames import first_alike
from fractile.tables.wide import SHAPES

# If no column holds a cost, the suggested command assumes this share of the price.
_ASSUMED_COST = 0.4
# For each option, the words in the header of a list's column that would serve it.
_TERM_HEADERS = {
    "on_hand": "on hand|in stock|^stock( level| count)?$",
    "pack_size": "pack|case",
    "lead_time": "lead",
    "shelf_life": "life",
    "moq": "moq",
    "supplier": "supplier|vendor",
    "min_order_value": "min(imum)? order( value)?$|^minimum$",
    "show": "description|(product|item) name",
}


class Suggestion(ValueError):
    """An error that carries a suggested command, which is printed on its own line after the message."""

    def __init__(self, message: str, command: str) -> None:
        super().__init__(message)
        self.command = command


def _first_rows(options: Namespace) -> pl.DataFrame:
    """Return enough of the sales to guess from, without the rows that repeat those of an earlier file."""
    settings, paths = reading_options(options, []), matching_files(options.sales)
    first = read_list(paths[0], [], extent="start", **settings)
    if len(paths) == 1 or options.wide or has_column_for_each_period(first):
        return first
    tables = read_tables(paths, [], extent="start", **settings).values()
    frame, files = pl.concat(tables), np.repeat(np.arange(len(tables)), list(map(len, tables)))
    return frame.filter(files[first_alike(frame.hash_rows().to_frame("hash"))] == files)


def _about_terms(listed: list[pl.Series], options: Namespace) -> list[str]:
    """Return a remark with the flags that would use the lists' stock and terms of supply, if they seem to have any."""
    words = []
    for name, pattern in _TERM_HEADERS.items():
        found = (
            one.name
            for one in listed
            if has_word(one.name, pattern) and holds_numbers(one) != (name in ("supplier", "show"))
        )
        if getattr(options, name, True) is None and (header := next(found, None)):
            words += [flag(name), shell_quote(header)]
    keeps = " With a lead time, goods that keep need a --holding-cost." * ("--lead-time" in words)
    return (
        [f"A list's other columns count only if you name them, perhaps as: {' '.join(words)}.{keeps}"] if words else []
    )


def suggestion(options: Namespace, typed: Namespace, arguments: list[str]) -> Suggestion:
    """Return an error that suggests a command: the user's `arguments`, plus the flags that `typed` lacks.

    Those are guessed from the files that the `options` name.
    """
    frame, guessers = _first_rows(options), {"dates": guess_for_dates, "products": guess_for_products}
    guess = (guess_flags if options.wide is None else guessers[check_choice(options.wide, "--wide", SHAPES)])(frame)
    flags, remarks = guess.flags, guess.remarks
    listed = [one for path in options.lists or [] for one in read_list(path, []) if one.name not in frame.columns]
    from_lists = Columns(listed)
    for role in ("cost", "price"):
        if (column := from_lists.take(role, numeric=True)) is not None and (role == "cost" or "revenue" not in flags):
            flags.setdefault(role, [column.name])
    remarks += _about_terms(listed, options)
    if options.command == "totals":
        flags = {"per": ["day"]} | flags
    elif "price" not in flags and "revenue" not in flags:
        flags["price"] = ["1"]
        remarks.append("No column is plainly a price: put yours in place of 1, or join a list of them with --with.")
    if "demand" not in flags:
        remarks.append("No column looks like a quantity, so each line counts as one unit.")
    if "cost" not in flags and getattr(options, "cost", True) is None:
        flags["cost"] = [f"{_ASSUMED_COST} * price"]
        remarks.append(
            f"No column looks like a unit cost, so it assumes {_ASSUMED_COST:.0%} of the price: put in your own."
        )

    if options.per:
        flags = {
            name: value
            for name, value in flags.items()
            if name not in ("week_start", "day_start") or flags["per"] == [options.per]
        }
    lacking = {name: value for name, value in flags.items() if getattr(typed, name, True) is None}
    words = ["fractile", *arguments, *(word for name, value in lacking.items() for word in (flag(name), *value))]
    files = f"{quoted(options.sales, 2)} {'seem' if len(options.sales) > 1 else 'seems'}"
    message = f"Say what the columns are. {files} to hold {guess.kind}; check this command, and run it."
    return Suggestion(" ".join([message, *remarks]), " ".join(map(shell_quote, words)))


def shell_quote(word: str) -> str:
    """Return an argument quoted, if necessary, so that it can be pasted into a shell.

    Double quotes are preferred, since cmd.exe knows no others and a POSIX shell reads them the same way. Outside
    Windows, text that the shell would expand gets single quotes.
    """
    if re.fullmatch(r"[\w./:=+-]+", word):
        return word
    if sys.platform != "win32" and re.search(r"[$`\\]|!(?![= ])", word):
        return shlex.quote(word)
    # The added space forces list2cmdline to quote the word, which characters such as < and & need too.
    return '"' + subprocess.list2cmdline([" " + word])[2:]
