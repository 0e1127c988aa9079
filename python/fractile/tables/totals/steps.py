"""The pipeline from receipt lines to a history: prepare the lines, sum them, and add the periods without a sale."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import polars as pl

from fractile._checks import plain_name, quoted
from fractile.files.cells import Conventions
from fractile.tables.columns import is_text, numbers, unnamed
from fractile.tables.stray_dates import mistyped_years
from fractile.tables.terms import refuse_text_among_numbers
from fractile.tables.totals import doubts
from fractile.tables.totals.account import Account, counted
from fractile.tables.totals.cents import recover_shelf_prices
from fractile.tables.totals.ends import plausible_day_range, without_partial_periods
from fractile.tables.totals.keys import Groups, assign_groups
from fractile.tables.totals.lines import Lines, prepare_lines, units_and_prices, with_line_costs
from fractile.tables.totals.lists import NOT_IN_LIST, lists_by_period, matches, values_at
from fractile.tables.totals.other_columns import (
    EarlierGroups,
    fill_periods_without_sales,
    fill_within_groups,
    period_aggregate,
)
from fractile.tables.totals.periods import DAY, Periods, as_moments
from fractile.tables.totals.rules import Totalling
from fractile.tables.totals.shops import Shops, closed_weekdays, open_periods
from fractile.tables.totals.sums import clean_and_sum_by_period
from fractile.tables.totals.zeros import add_zero_periods

# If this share of lines lack a time or a label, the wrong column may have been named.
_MANY_LACKING = 0.25


@dataclass(frozen=True)
class Totals:
    """A history made from receipt lines, with the options as they were resolved and a report for the user."""

    history: pl.DataFrame
    rules: Totalling
    account: Account
    last_period: pl.Series | None
    """The start of the last sale's period, even if it was left out as partial. None if rows were periods already."""
    is_weighed: pl.Series | None = None
    """For each row of the history, whether its group has no shelf price, as for goods that are sold by weight."""


def make_history(
    frame: pl.DataFrame,
    rules: Totalling,
    others: Sequence[str] | None,
    earlier: pl.DataFrame | None = None,
    costs: Sequence[str] = (),
    *,
    drivers: Sequence[str] = (),
    conventions: Conventions | None = None,
) -> Totals:
    """Join, filter and total receipt lines into a history with a row for each group and open period.

    `others` are the further columns to keep, beside those of the side tables; None keeps all. `earlier` has the latest
    row of each group in a history that these lines continue. `costs` are those of the `others` that are money for one
    unit, as names or expressions. `drivers` are the columns whose blanks may be ordinary days, and `conventions` says
    how the file writes its cells.
    """
    account = Account()
    rules = rules.with_computed_figures(
        [*frame.columns, *(name for side in rules.lists for name in side.frame.columns)]
    )
    wanted = [*rules.named_columns, *rules.averaged, *(others or [])]
    lines = prepare_lines(frame, rules, wanted, earlier, account, conventions or Conventions())
    known = [keys for keys in (rules.groups_left_out, lines.groups_left_out) if keys is not None]
    left_out = pl.concat(known, how="vertical_relaxed").unique(maintain_order=True) if known else None
    rules = replace(rules, lists=lines.lists, groups_left_out=left_out)
    if rules.per is None:
        return Totals(_history_without_totalling(lines, rules), rules, account, None)

    lines = with_line_costs(lines, costs, rules)
    periods, groups = Periods.of(rules), assign_groups(lines.frame, rules.by, earlier, account)
    account.remarks += doubts.mixture_warnings(lines, groups.codes, rules)
    aliases = {name: f"other{k}" for k, name in enumerate(_other_columns(lines, rules, others))}
    usable, shops = _usable_lines(lines, groups, aliases, rules, account), Shops.of(lines, groups, rules)
    sales = usable.filter(pl.col("units") > 0).select("moment", shop=pl.lit(pl.Series(shops.index)).gather("group"))
    opened = open_periods(sales, shops, periods, account)
    last_period = periods.starts(opened["period"].sort().tail(1).to_numpy())
    opened = without_partial_periods(opened, sales, shops, rules, account)
    if earlier is None and rules.per in ("week", "month"):
        rules = replace(rules, closed_weekdays=closed_weekdays(sales))

    summaries = [period_aggregate(lines.frame[name], alias, rules) for name, alias in aliases.items()]
    before = _earlier_groups(earlier, groups, aliases | {rules.price_name: "price"})
    summed = clean_and_sum_by_period(usable, summaries, before, periods, account, rules=rules)
    account.remarks += doubts.line_total_warnings(lines, groups.codes, costs, rules)
    account.remarks += doubts.overnight_trading_warnings(sales, rules)
    weighed = doubts.groups_sold_by_weight(usable, summed)
    account.remarks += doubts.sold_by_weight_warnings(weighed, groups.keys)
    account.remarks += doubts.merged_key_warnings(lines, groups.codes, rules) + doubts.bulk_discount_warnings(summed)
    rows = add_zero_periods(summed.drop("line_price"), opened, shops.index, before, periods, account)
    if len(rows) and (
        lacking := summed["group"].n_unique()
        - rows.filter(pl.col("group").is_in(summed["group"].implode()))["group"].n_unique()
    ):
        account.remarks.append(f"Left out {counted(lacking, 'group')} that sold only in a partial {rules.per}.")
    if rows.is_empty():
        advice = [] if earlier is None else ["Export whole periods; they may overlap those that the model has seen."]
        raise ValueError(" ".join([f"No whole {rules.per} has a sale.", *account.warnings, *advice]))
    history = _assemble_history(rows, groups, lines, aliases, before, rules, drivers)
    account.overview.insert(0, _overview(len(frame), rows, rules))
    return Totals(history, rules, account, last_period, rows["group"].is_in(weighed.implode()))


def _history_without_totalling(lines: Lines, rules: Totalling) -> pl.DataFrame:
    """Return the kept rows of a table that has a row per period already, computing the price if it is no column.

    A row without a sale then gets its group's last price.
    """
    frame = lines.frame.with_columns(*(one.cast(pl.String) for one in lines.frame if one.dtype == pl.Categorical))
    if not isinstance(rules.price, str):
        line, group = units_and_prices(frame, rules), assign_groups(frame, rules.by, None, Account()).codes
        prices = (
            recover_shelf_prices(group, pl.int_range(len(frame), eager=True), line.units, line.price)
            if rules.revenue
            else line.price
        )
        rows = pl.DataFrame({"price": prices.set(~prices.is_finite().fill_null(False), None), "group": group})
        order = unnamed(frame[rules.time[0]]).arg_sort() if rules.time else pl.int_range(len(frame), eager=True)
        frame = frame.with_columns(fill_within_groups(rows[order], "price", None).gather(order.arg_sort()))
    return frame.filter(lines.is_kept)


def _other_columns(lines: Lines, rules: Totalling, others: Sequence[str] | None) -> list[str]:
    """Return the names of the columns to keep in the history beside its time, group keys, quantity and money."""
    own = {*rules.time, *rules.by, *rules.figures, rules.demand_name, *([rules.price_name] if rules.has_price else [])}
    listed = [name for side in lines.lists for name in side.values.columns]
    wanted = {
        plain_name(name) for name in (*(others or []), *listed, *rules.averaged, rules.sold_out or "", NOT_IN_LIST)
    }
    return [name for name in lines.frame.columns if name not in own and (others is None or plain_name(name) in wanted)]


def _usable_lines(
    lines: Lines, groups: Groups, aliases: dict[str, str], rules: Totalling, account: Account
) -> pl.LazyFrame:
    """Return the sales and refunds with a quantity, a plausible time and a group, and report the lines left out.

    The columns are `group`, `moment`, `units`, `price`, `is_credit`, and those in `aliases`, which maps the user's name
    of each further column to its internal one. Raise a `ValueError` if no line is a sale.
    """
    frame, line, is_kept = lines.frame, units_and_prices(lines.frame, rules), lines.is_kept
    moments = as_moments(frame[rules.time[0]], rules)
    has_quantity = (line.units != 0).fill_null(False)
    account.leave_out(int((is_kept & ~has_quantity).sum()), "with no quantity")
    is_kept &= has_quantity
    tests = {
        f'with no "{rules.time[0]}"': moments.is_not_null(),
        f"with no {' or '.join(quoted([name]) for name in rules.by)}": groups.codes.is_not_null(),
    }
    for reason, passes in tests.items():
        account.leave_out(lacking := int((is_kept & ~passes).sum()), reason)
        if (share := lacking / len(frame)) > _MANY_LACKING:
            account.remarks.append(
                f"The lines {reason} are {share:.0%} of the file, so the totals may be far too low. If only the "
                "first line of each receipt has that column, name one that every line has, or fill it down."
            )
        is_kept &= passes
    if not (is_sale := is_kept & (line.units > 0)).any():
        raise ValueError(" ".join(["No line is a sale.", *account.warnings]))
    first, last = plausible_day_range(pl.LazyFrame({"moment": moments, "is_sale": is_sale}).filter("is_sale"))
    is_stray = is_sale & ~moments.is_between(first * DAY, (last + 1) * DAY, closed="left").fill_null(False)
    # A whole day under a wrong year has too many lines for that test, but leaves a hole.
    sale_times = unnamed(frame[rules.time[0]]).filter(is_counted := is_sale & ~is_stray)
    is_mistyped = mistyped_years(sale_times, groups.codes.filter(is_counted))
    if is_mistyped.any():
        is_stray = is_stray.scatter(is_counted.arg_true().filter(is_mistyped), True)
    if is_stray.any():
        row = is_stray.arg_max() or 0
        example = f"{str(frame[rules.time[0]][row])[:10]} in row {row + 1}"
        account.leave_out(int(is_stray.sum()), f"dated far from all others, such as {example}")

    columns = {"group": groups.codes, "moment": moments, "is_kept": is_kept & ~is_stray, **vars(line)}
    for name in set(rules.averaged) & set(aliases):
        refuse_text_among_numbers(frame[name].cast(pl.String) if is_text(frame[name]) else frame[name])
    columns |= {
        alias: numbers(frame[name]) if name == rules.sold_out else frame[name] for name, alias in aliases.items()
    }
    return pl.LazyFrame(columns).filter("is_kept").drop("is_kept")


def _earlier_groups(rows: pl.DataFrame | None, groups: Groups, aliases: dict[str, str]) -> EarlierGroups | None:
    """Return the groups of an earlier history with their last values under the `aliases`, or None without one."""
    if rows is None or groups.of_earlier is None:
        return None
    values = pl.DataFrame({alias: rows[name] for name, alias in aliases.items() if name in rows.columns})
    return EarlierGroups(groups.of_earlier.to_numpy(), values)


def _assemble_history(
    rows: pl.DataFrame,
    groups: Groups,
    lines: Lines,
    aliases: dict[str, str],
    earlier: EarlierGroups | None,
    rules: Totalling,
    drivers: Sequence[str],
) -> pl.DataFrame:
    """Return the history under the user's column names, with the values of periods without a sale filled in.

    `rows` has the totals of each group and open period, and `aliases` maps the user's name of each further column to
    its name there. A side table that is keyed by group and time is looked up for every period. `earlier` has each
    group's last values before these rows, and `drivers` names the columns whose blanks may be ordinary days.
    """
    columns = {rules.time[0]: Periods.of(rules).starts(rows["period"].to_numpy())}
    columns |= {key.name: unnamed(key).gather(rows["group"]) for key in groups.keys}
    counts = rules.demand is None or lines.frame[rules.demand].dtype.is_integer()
    columns[rules.demand_name] = rows["units"].cast(pl.Int64) if counts else rows["units"]
    if rules.has_price:
        columns[rules.price_name] = fill_within_groups(rows, "price", earlier)
    if rules.revenue:
        columns.setdefault(rules.revenue, rows["revenue"])

    keys, listed = pl.DataFrame(columns), dict[str, pl.Series]()
    for side in lists_by_period(rules):
        listed |= {one.name: one for one in values_at(side, matches(side, keys, rules))}
    for name, alias in aliases.items():
        if name == rules.sold_out:
            values = (numbers(listed[name]) if name in listed else rows[alias]).fill_null(0)
        elif name in listed:
            values = listed[name]
        else:
            values = fill_periods_without_sales(
                rows, alias, earlier, is_driver=plain_name(name) in map(plain_name, drivers)
            )
        columns[name] = values.cast(pl.String) if is_text(values) else values
    return pl.DataFrame(columns)


def _overview(lines: int, rows: pl.DataFrame, rules: Totalling) -> str:
    """Return the report's first sentences, which count the lines, groups, periods and totals of zero."""
    periods, numbers = Periods.of(rules), rows["period"].unique().sort()
    groups = counted(rows["group"].n_unique(), "group") + f" of {' and '.join(rules.by)} over " if rules.by else ""
    return (
        f"Read {counted(lines, 'line')}: {groups}{counted(len(numbers), periods.per)}, {periods.name(numbers[0])} to "
        f"{periods.name(numbers[-1])}. Of the {len(rows):,} totals, {(rows['units'] == 0).sum():,} are zero."
    )
