"""The message, and the command that ends it."""

import shlex
from argparse import Namespace

from fractile._checks import quoted
from fractile.cli.options import flag, reading_options
from fractile.cli.suggest.columns import Columns
from fractile.cli.suggest.guess import guess_flags
from fractile.files.read import read_file

# A share of the price that stands in for a cost, until the user gives theirs.
_ASSUMED_COST = 0.4


class Suggestion(ValueError):
    """A mistake whose message ends with a command on a line of its own."""

    def __init__(self, message: str, command: str) -> None:
        super().__init__(message)
        self.command = command


def suggestion(options: Namespace, arguments: list[str]) -> Suggestion:
    """The user's own arguments, followed by those that they lack."""
    frame = read_file(options.file, [], extent="start", **reading_options(options, []))
    guess = guess_flags(frame)
    flags, remarks = guess.flags, guess.remarks
    listed = [one for path in options.lists or [] for one in read_file(path, []) if one.name not in frame.columns]
    from_lists = Columns(listed)
    for role in ("cost", "price"):
        if (column := from_lists.take(role, numeric=True)) is not None and (role == "cost" or "revenue" not in flags):
            flags.setdefault(role, [column.name])
    if options.command == "totals":
        flags = {"per": ["day"]} | flags
    elif "price" not in flags and "revenue" not in flags:
        flags["price"] = ["1"]
        remarks.append("No column looks like a price: put yours in place of 1, or join a list of them with --with.")
    if "demand" not in flags and "per" in flags:
        remarks.append("No column looks like a quantity, so each line counts as one unit.")
    elif "demand" not in flags:
        flags["demand"] = ["COLUMN"]
        remarks.append(f"Put the column of units sold in place of COLUMN. There are {quoted(frame.columns)}.")
    if "cost" not in flags and getattr(options, "cost", True) is None:
        flags["cost"] = [f"{_ASSUMED_COST} * price"]
        remarks.append(
            f"No column looks like a unit cost, so it assumes {_ASSUMED_COST:.0%} of the price: put in your own."
        )

    lacking = {name: value for name, value in flags.items() if getattr(options, name, True) is None}
    words = ["fractile", *arguments, *(word for name, value in lacking.items() for word in (flag(name), *value))]
    kind = "receipt lines" if "per" in flags else "a row for each period"
    message = f'Say what the columns are. "{options.file}" seems to hold {kind}; check this command, and run it.'
    return Suggestion(" ".join([message, *remarks]), shlex.join(words))
