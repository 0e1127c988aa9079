"""The flags that have been guessed so far."""

from dataclasses import dataclass, field

import polars as pl


@dataclass
class Guess:
    flags: dict[str, list[str]] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    kind: str = "a row for each period"
    """What the file seems to hold."""

    def name(self, option: str, *columns: pl.Series | None) -> None:
        if names := [" ".join(column.name.split()) for column in columns if column is not None]:
            self.flags[option] = names
