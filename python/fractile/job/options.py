"""A job's options, which flags and the keys of a job file both set. They are held by the names that the code uses."""

import datetime
from argparse import Action, ArgumentParser, Namespace
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

from fractile.job.flags import GROUPS_OF_COMMANDS

INPUTS = ("sales", "lists", "upcoming", "model", "events", "on_order", "expiring")
OUTPUTS = ("out", "report", "orders", "save", "save_job")
"""The options that name files to read, and those that name files to write."""
EXCLUSIVE_OPTIONS = (("price", "revenue"), ("goodwill", "emergency_cost"), ("jobs", "scheduler"))
"""Pairs of options that exclude each other."""
_FLAGS = {"fit_intercept": "--no-intercept", "lists": "--with", "upcoming": "--for"}
ALL_GROUPS_IF_EMPTY = ("pool", "compete_within")
"""The options whose flag, given without names, means all groups. A job file writes that as true."""
_NOT_IN_A_FILE = {
    "save-job": "Give --save-job as a flag.",
    "scheduler": "A cluster can send code to run, so give --scheduler as a flag.",
}


def given(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return, by name, the values of the options in `names` that are set (not None)."""
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def flag(name: str) -> str:
    """Return the command-line spelling of an option's name, such as "--min-price" for "min_price"."""
    return _FLAGS.get(name, "--" + name.replace("_", "-"))


@dataclass(frozen=True)
class Key:
    """A key of a job file, with the flag of the same name."""

    name: str
    action: Action
    section: str
    """The title of the flag's group."""

    def read(self, value: Any) -> Any:
        """Return the option's value for what a job file gives this key, or raise a `ValueError` that names the key."""
        action = self.action
        takes_several = action.nargs in ("+", "*") or action.dest == "lists"
        if isinstance(value, bool):
            return self._switched(value)
        if action.nargs == 0:
            raise ValueError(f"{self.name} must be true or false, without quotes, not {value!r}.")
        if not isinstance(value, list | tuple):
            return [self._read_one(value)] if takes_several else self._read_one(value)
        if not takes_several:
            raise ValueError(f"{self.name} takes one value, not the list {value!r}.")
        return [self._read_one(one) for one in value] if value or action.nargs == "*" else None

    def _switched(self, is_on: bool) -> Any:
        """Return the option's value for true or false. None leaves the option unset."""
        if self.action.dest in ALL_GROUPS_IF_EMPTY and self.action.nargs == "*":
            if is_on:
                return []
            return False if self.action.dest == "pool" else None  # Only pooling is on unless it is turned off.
        if self.action.const is None:
            raise ValueError(
                f"{self.name} cannot be {str(is_on).lower()}: it takes {self._wanted}. To turn it off, delete it."
            )
        if is_on:
            return self.action.const
        return False if self.action.nargs == "?" else None

    def _read_one(self, value: Any) -> Any:
        """Return one number, date or text as the flag would read it."""
        if isinstance(value, bool | list | tuple | Mapping) or value is None or value == "":
            raise ValueError(f"{self.name} takes {self._wanted}, not {value!r}.")
        text = f"{value:%H:%M}" if isinstance(value, datetime.time) else str(value)
        try:
            return self.action.type(text) if callable(self.action.type) else text
        except ValueError:
            raise ValueError(f"{self.name} takes {self._wanted}, not {value!r}.") from None

    @property
    def _wanted(self) -> str:
        """What the key takes, for a message."""
        kinds: dict[Any, str] = {int: "a whole number", float: "a number"}
        return kinds.get(self.action.type, f"a value ({self.comment})")

    @property
    def comment(self) -> str:
        """The flag's help."""
        return (self.action.help or "").replace("%%", "%")


@cache
def keys_of(command: str) -> dict[str, Key]:
    """Return the keys that a command takes, by name, in the order of its help."""
    parser = ArgumentParser(add_help=False)
    parser.add_argument_group("the sales").add_argument("--sales", nargs="+", help="the exports, by name or by pattern")
    for add_group in GROUPS_OF_COMMANDS[command]:
        add_group(parser)
    actions = ((action, group.title or "") for group in parser._action_groups for action in group._group_actions)
    return {(name := action.option_strings[0][2:]): Key(name, action, title) for action, title in actions}


def all_keys() -> dict[str, Key]:
    """Return the keys of all commands, by name. Where several commands have one, it is described as by the first."""
    keys: dict[str, Key] = {}
    for command in GROUPS_OF_COMMANDS:
        keys |= {name: key for name, key in keys_of(command).items() if name not in keys}
    return keys


def read_keys(entries: Mapping[str, Any]) -> dict[str, Any]:
    """Check the keys and values of a job, and return the options that they set. A key may have "_" in place of "-"."""
    from fractile._checks import did_you_mean  # It loads NumPy, for which the command's help must not wait.

    keys, values, spellings = all_keys(), dict[str, Any](), dict[str, str]()
    for spelling, value in entries.items():
        if isinstance(value, Mapping):
            raise ValueError(f'"{spelling}" is a table of keys, but a job has no sections. Give each key a line.')
        if (name := str(spelling).replace("_", "-")) in _NOT_IN_A_FILE:
            raise ValueError(f'A job cannot have the key "{spelling}". {_NOT_IN_A_FILE[name]}')
        if name not in keys:
            hint = did_you_mean(name, keys) or "The keys are the names of the flags, and sales for the files."
            raise ValueError(f'There is no key "{spelling}". {hint}')
        if value is not None and (option := keys[name].read(value)) is not None:
            dest = keys[name].action.dest
            exclusive = next((pair for pair in EXCLUSIVE_OPTIONS if dest in pair), (dest,))
            if earlier := [spellings[one] for one in exclusive if one in spellings]:
                raise ValueError(f'Give only one of the keys "{earlier[0]}" and "{spelling}".')
            values[dest], spellings[dest] = option, spelling
    return values


def written_keys(values: Mapping[str, Any]) -> list[tuple[Key, Any]]:
    """Return the keys, with their values, that `read_keys` turns into these options."""
    keys, entries = all_keys(), []
    for name, key in keys.items():
        if (value := values.get(key.action.dest)) is None or name in _NOT_IN_A_FILE:
            continue
        # An option with two keys, such as pool and no-pool, is written under the second only when it is off.
        is_negated = value is False and f"no-{name.removeprefix('no-')}" in keys
        if name.startswith("no-") == is_negated:
            is_switch = key.action.nargs == 0 or (value == [] and key.action.dest in ALL_GROUPS_IF_EMPTY)
            entries.append((key, True if is_switch else value))
    return entries
