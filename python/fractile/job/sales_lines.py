"""Joining a job's sales files, long or wide, into one long table in which no sale is repeated."""

import re
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from fractile._checks import check_choice, plain_name, quoted
from fractile._types import Ints
from fractile.files.cells import Conventions
from fractile.files.exports import with_common_types
from fractile.files.patterns import matching_files
from fractile.files.pieces import Extent
from fractile.files.read import Reader, errors_naming
from fractile.job.inputs import read_tables, reading_options
from fractile.tables import wide
from fractile.tables.columns import is_text, unnamed
from fractile.tables.expressions import mentioned_columns
from fractile.tables.frames import pick, require_columns, respelt
from fractile.tables.overlaps import NO_TIME, lines_to_keep
from fractile.tables.times import on_the_local_clock
from fractile.tables.totals.account import Account, counted
from fractile.tables.totals.lines import parse_timestamps

# Period numbers are compared to this many parts of one.
_PARTS_OF_PERIOD = 1_000_000


@dataclass(frozen=True)
class Roles:
    """What the columns of the sales stand for, as far as joining files and unpivoting them must know."""

    time: list[str]
    by: list[str]
    demand: str
    figures: list[str]
    """The columns or expressions of quantity and money."""
    is_history: bool
    """Whether each row is a period's total, and not a receipt line."""


@dataclass(frozen=True)
class SalesLines:
    """The rows of the sales files as one table, with what was found in joining them."""

    frame: pl.DataFrame
    account: Account
    sizes: dict[str, int] = field(default_factory=dict)
    """The number of rows in each file, if there are several."""
    rows: Ints | None = None
    """Each row's place among the files' rows end to end, unless it is its own."""

    def located(self, message: str) -> str:
        """Return a message about a row of the joined table with that row's file, and its number there."""
        ends = np.cumsum(list(self.sizes.values()))

        def in_its_file(match: re.Match[str]) -> str:
            if not 0 <= (row := int(match[1]) - 1) < len(self.frame):
                return match[0]
            row = row if self.rows is None else int(self.rows[row])
            name = list(self.sizes)[place := int(np.searchsorted(ends, row, "right"))]
            return f'in row {row + 1 - ends[place] + self.sizes[name]} of "{name}"'

        return re.sub(r"in row (\d+)\b(?! of )", in_its_file, message) if self.sizes else message

    @contextmanager
    def locating_errors(self) -> Iterator[None]:
        """Within the block, make an error about a row name its file."""
        try:
            yield
        except ValueError as error:
            error.args = (self.located(str(error)),)
            raise


def read_sales_lines(options: Namespace, roles: Roles, used: list[str], keys: list[str], extent: Extent) -> SalesLines:
    """Read the job's sales files as one long table, in which no sale is repeated.

    `roles` names the columns' roles, `used` all the columns that are needed, and `keys` those that stay text.
    """
    account, settings, paths = Account(), reading_options(options, keys), matching_files(options.sales)
    if options.wide is None:
        return _joined(read_tables(paths, used, extent=extent, **settings), paths, roles, options.date_order, account)
    tables, row_keys = _read_wide(paths, options, roles, used, Reader.of(None, **settings), account)
    figures = {path: table.filter(unnamed(table[roles.demand]).is_not_null()) for path, table in tables.items()}
    frame = _joined(figures, paths, roles, options.date_order, account).frame
    time, by = roles.time[0], [name for name in roles.by if name in frame.columns]
    if len(tables) > 1 and options.wide == "dates" and frame[time].dtype.is_numeric():
        account.remarks.append(
            "The headers have no year, so a lower number is taken as earlier. If the files span a new year, put "
            "dates in their headers."
        )
    blanks = sum(table[roles.demand].null_count() for table in tables.values())
    if blanks and len(frame) and not (unnamed(frame[roles.demand]) == 0).any():
        account.overview.append("The table has no zeros, so a blank after a product's first sale counts as one.")
        frame = wide.with_blanks_as_zeros(frame, time, by, roles.demand, [name for name in row_keys if name in frame])
    elif blanks:
        account.overview.append(f"Left out {counted(blanks, 'blank cell')}, as periods that are not known.")
    return SalesLines(frame, account)


def _joined(
    tables: dict[str, pl.DataFrame], paths: list[str], roles: Roles, date_order: str | None, account: Account
) -> SalesLines:
    """Return the files' tables as one, without repeats. `paths` also has the empty files, which have no table."""
    if len(paths) > 1 and (empty := [path for path in paths if not len(tables.get(path, ()))]):
        account.remarks.append(f"There are no rows in {quoted(empty, 4)}. If an export failed, its days look closed.")
    if len(tables) == 1:
        return SalesLines(next(iter(tables.values())), account)
    sizes = {name: len(table) for name, table in tables.items() if len(table)}
    account.overview.append(f"Read {counted(len(tables), 'file')} as one: {quoted(tables, 2)}.")
    lines = SalesLines(_with_leading_zeros(pl.concat(tables.values()), sizes, roles.by, account), account, sizes)
    with lines.locating_errors():
        return _without_repeats(lines, roles, date_order) if len(sizes) > 1 else lines


def _with_leading_zeros(frame: pl.DataFrame, sizes: dict[str, int], by: list[str], account: Account) -> pl.DataFrame:
    """Restore the leading zeros of codes in the files that have none at all, as after a spreadsheet saved them."""
    for key in (one for one in frame if plain_name(one.name) in map(plain_name, by) and is_text(one)):
        labels = unnamed(key).unique().cast(pl.String)
        padded = labels.filter(labels.str.contains(r"^0[0-9]+$"))
        bare = padded.str.replace(r"^0+([0-9])", "$1")
        if not (is_lost := bare.is_unique() & bare.is_in(labels.implode())).any():
            continue
        codes, files = unnamed(key).cast(pl.String), np.repeat(np.arange(len(sizes)), list(sizes.values()))
        has_zeros = np.bincount(files, codes.is_in(padded.implode()).fill_null(False).to_numpy(), len(sizes)) > 0
        restored = codes.zip_with(
            pl.Series(has_zeros[files]), codes.replace(bare.filter(is_lost), padded.filter(is_lost))
        )
        if (is_changed := restored.ne_missing(codes)).any():
            name, row = list(sizes)[files[is_changed.arg_true()[0]]], is_changed.arg_true()[0]
            account.overview.append(
                f'"{name}" has lost the leading zeros of its codes, so {codes[row]} is read as {restored[row]}.'
            )
            frame = frame.with_columns(restored.alias(key.name))
    return frame


def _without_repeats(lines: SalesLines, roles: Roles, date_order: str | None) -> SalesLines:
    """Return the lines of several files in order of time, without those that a later file has too."""
    if not roles.time:
        lines.account.remarks.append(
            "Without --time, lines that are in several files cannot be found, and count twice."
        )
        return lines
    figures = mentioned_columns(roles.figures)
    frame = respelt(lines.frame, [*roles.time, *roles.by, *figures])
    require_columns(frame, roles.time)
    first = unnamed(frame[roles.time[0]])
    # A total or a note may stand in place of a date.
    is_timed = first.cast(pl.String).str.contains(r"\d").fill_null(False) if is_text(first) else first.is_not_null()
    times = parse_timestamps([frame[name] for name in roles.time], is_timed, Conventions(date_order=date_order))
    times = on_the_local_clock(unnamed(times))
    moments = (
        times.dt.epoch("us")
        if times.dtype.is_temporal()
        else (times.cast(pl.Float64) * _PARTS_OF_PERIOD).cast(pl.Int64)
    )
    rows = lines_to_keep(
        pick(frame, [name for name in frame.columns if name not in roles.time]),
        lines.sizes,
        moments.fill_null(NO_TIME).to_numpy(),
        [name for name in roles.by if name in frame.columns],
        [name for name in dict.fromkeys(figures) if name in frame.columns and name not in roles.time],
        lines.account,
        is_history=roles.is_history,
    )
    return lines if rows is None else replace(lines, frame=lines.frame[rows], rows=rows)


def _read_wide(
    paths: list[str], options: Namespace, roles: Roles, used: list[str], reader: Reader, account: Account
) -> tuple[dict[str, pl.DataFrame], list[str]]:
    """Read each wide file, and return it with a row for each product and period. Their headers may differ.

    Also return the columns that named a row of the wide tables.
    """
    shape = check_choice(options.wide, "--wide", wide.SHAPES)
    if not roles.time:
        raise ValueError("--wide products needs the column of dates. Name it with --time.")
    time, demand, row_keys = roles.time[0], roles.demand, roles.by
    tables = {path: respelt(reader.read(path), [*roles.time, *roles.by]) for path in paths}
    for path, frame in tables.items():
        with errors_naming(path):
            if shape == "products":
                require_columns(frame, [time])
            else:
                _check_rows_are_named(frame, roles)
                tables[path] = wide.long_from_dates(frame, time, demand, options.date_order, account)
    if shape == "products":
        frames = list(tables.values())
        if not (product := next((name for name in roles.by[::-1] if name not in frames[0].columns), None)):
            raise ValueError("With --wide products, --by must end with a new name for the products, such as product.")
        with errors_naming(*tables):
            long = wide.long_from_products(frames, time, product, demand, used, account)
        tables, row_keys = dict(zip(tables, long, strict=True)), [time, *(name for name in roles.by if name != product)]
    return with_common_types(tables, Conventions(keys=reader.conventions.keys)), row_keys


def _check_rows_are_named(frame: pl.DataFrame, roles: Roles) -> None:
    """Raise if the rows of a table with a column for each period would be taken for repeats of one group."""
    if roles.is_history and len(frame) > 1 and not roles.by:
        periods = set(wide.period_columns(frame))
        others = [name for name in frame.columns if name not in periods]
        raise ValueError(f"name the columns that tell its rows apart with --by. It has {quoted(others)}.")
