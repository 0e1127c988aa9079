"""The record of the command-line flags that have been guessed from a file."""

from dataclasses import dataclass, field

import polars as pl


@dataclass
class Guess:
    """The guessed flags, as a list of arguments for each option's name, with remarks for the user."""

    flags: dict[str, list[str]] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    kind: str = "a row for each period"
    """A phrase that says what the file seems to hold, such as "receipt lines"."""

    def name(self, option: str, *columns: pl.Series | None) -> None:
        """Set an option's arguments to the names of the columns that are not None. Do nothing if all are None."""
        if names := [" ".join(column.name.split()) for column in columns if column is not None]:
            self.flags[option] = names
