"""Warnings about input whose totals, though made as the user asked, are likely to mislead."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from fractile._checks import plain_name, quoted
from fractile.tables.columns import unnamed
from fractile.tables.totals.account import counted
from fractile.tables.totals.keys import Distinct
from fractile.tables.totals.lines import Lines, units_and_prices
from fractile.tables.totals.mixtures import SAMPLE_LINES, SampledLines, about_baskets, find_mixture
from fractile.tables.totals.periods import DAY, HOUR, HOURS_IN_DAY
from fractile.tables.totals.rules import Totalling

# Money is for the whole line if dividing by the quantity leaves this share of its spread, judged on so many lines.
_SPREAD_LEFT, _LEAST_LINES, _MOST_LINES = 0.5, 20, 200_000
# Larger lines pay less if the mean price of lines is this much above that of units, by so many standard errors
# and over so many periods. A smaller discount is lost among real changes of price.
_BULK_DISCOUNT, _BULK_ERRORS, _BULK_PERIODS = 0.015, 4, 10
# A group has no shelf price if it has this many different ones, and the commonest is on under this share of its lines.
_MANY_PRICES, _COMMONEST_SHARE = 50, 0.08
# Trading runs past midnight if the hours on both sides of it each have this share of the lines, and some other hour
# has next to none. The day is best started in the closed hour nearest to this one.
_NIGHT_SHARE, _CLOSED_SHARE, _USUAL_DAY_START = 0.005, 0.05, 6


def is_for_whole_line(money: pl.Series, quantity: pl.Series, group: pl.Series) -> bool:
    """Return whether `money` grows in step with the quantity, and so is a line's total and not per unit."""
    if not (money.dtype.is_numeric() and quantity.dtype.is_numeric()):
        return False
    rows = pl.DataFrame({"money": money, "quantity": quantity, "group": group}).head(_MOST_LINES)
    logs = rows.select("group", pl.col("money", "quantity").cast(pl.Float64).log())
    logs = logs.filter(pl.col("money").is_finite(), pl.col("quantity").is_finite())

    def spread(values: pl.Expr) -> float:
        """Return the mean absolute deviation of the values from their group's median."""
        return float(logs.select((values - values.median().over("group")).abs().mean()).item())

    as_given = pl.col("money")
    return len(logs) >= _LEAST_LINES and spread(as_given - pl.col("quantity")) < _SPREAD_LEFT * spread(as_given)


def line_total_warnings(lines: Lines, group: pl.Series, costs: Sequence[str], rules: Totalling) -> list[str]:
    """Return a warning for each price or cost column that seems to be for a whole line instead of one unit.

    `group` is each line's group index, and `costs` names the columns that should hold a cost per unit.
    """
    if rules.demand is None:
        return []
    frame = lines.frame
    advice = dict.fromkeys(costs, f'divide it by "{rules.demand}" in the same option')
    advice |= {rules.price: "name it as revenue= (--revenue)"} if isinstance(rules.price, str) else {}
    return [
        f'"{name}" grows with the quantity, so it seems to be for a whole line and not for one unit. If so, {words}.'
        for name, words in advice.items()
        if name in frame.columns and is_for_whole_line(frame[name], frame[rules.demand], group)
    ]


def groups_sold_by_weight(sales: pl.LazyFrame, sums: pl.DataFrame) -> pl.Series:
    """Return the sorted indices of the groups whose price differs from line to line, as for goods sold by weight.

    `sales` holds the lines and `sums` their totals by period. Both have the columns `group` and `price`.
    """
    # Where the weight is the quantity, only rounding sets the lines apart, and the periods have a shelf price.
    varying = sums.group_by("group").agg(varies=2 * pl.n_unique("price") > pl.len()).filter("varies")["group"]
    prices = (
        sales.head(_MOST_LINES).filter(pl.col("price") > 0).group_by("group", pl.col("price").round_sig_figs(6)).len()
    )
    groups = prices.group_by("group").agg(kinds=pl.len(), commonest=pl.max("len") / pl.sum("len"))
    weighed = groups.filter(pl.col("kinds") >= _MANY_PRICES, pl.col("commonest") < _COMMONEST_SHARE)
    return weighed.filter(pl.col("group").is_in(varying.implode())).collect()["group"].sort()


def sold_by_weight_warnings(weighed: pl.Series, keys: pl.DataFrame) -> list[str]:
    """Return a warning that the groups in `weighed` have no shelf price, or an empty list if there are none."""
    if not len(weighed):
        return []
    example = f", such as {quoted([' '.join(map(str, keys.row(weighed[0])))])}," if keys.width else ""
    return [
        f"In {counted(len(weighed), 'group')}{example} the price differs from line to line, as for goods that are sold "
        "by weight. Its mean is then no shelf price: give the weight as the quantity, or trust no new price."
    ]


def merged_key_warnings(lines: Lines, group: pl.Series, rules: Totalling) -> list[str]:
    """Return a warning for each side table that gives one group several values, because it has keys beyond `by`.

    An example is a table of each size's cost, where the totals merge the sizes. `group` is each line's group index.
    """
    remarks = []
    for side in lines.lists:
        further = [key for key in side.keys if key not in (*rules.by, *rules.time)]
        numbers = [one.name for one in side.values if one.dtype.is_numeric()]
        last = [name for name in numbers if name not in (*rules.averaged, *rules.named_columns)]
        if further and last and set(last) <= set(lines.frame.columns):
            columns = [group, *(unnamed(lines.frame[name]) for name in last)]
            distinct = Distinct.of([column.filter(lines.is_kept) for column in columns]).columns
            groups = distinct[0].filter(distinct[1].is_not_null()).drop_nulls()
            if mixed := groups.filter(groups.is_duplicated()).n_unique():
                remarks.append(
                    f'"{side.name}" goes by {quoted(further)}, and has several values for {counted(mixed, "group")}. '
                    "Each takes those of its last line. To plan them apart, add that to by= (--by)."
                )
    return remarks


def bulk_discount_warnings(sums: pl.DataFrame) -> list[str]:
    """Return a warning if larger lines pay less per unit in some groups, else an empty list.

    In `sums`, `price` is the mean over a period's units, and `line_price` that over its lines (null for one line).
    """
    gap = (pl.col("line_price") / pl.col("price") - 1).drop_nulls()
    groups = sums.group_by("group").agg(gap=gap.mean(), error=gap.std() / gap.len().sqrt(), periods=gap.len())
    least = pl.max_horizontal(_BULK_DISCOUNT, _BULK_ERRORS * pl.col("error"))
    if not (count := len(groups.filter(pl.col("gap") > least, pl.col("periods") >= _BULK_PERIODS))):
        return []
    return [
        f"In {counted(count, 'group')}, larger lines pay less for each unit. A bulk order then lowers its period's "
        "price, which makes low prices seem to sell more than they do, and flatters a backtest. If you have shelf "
        "prices, give those as the price."
    ]


def mixture_warnings(lines: Lines, group: pl.Series, rules: Totalling) -> list[str]:
    """Return warnings for lines that should not be added up, such as voided sales or mixed currencies or units.

    The evidence comes from the columns that the user has not named. Raise if a key plainly lists whole baskets.
    """
    is_kept = lines.is_kept.head(SAMPLE_LINES)
    frame, group = lines.frame.head(SAMPLE_LINES).filter(is_kept), group.head(SAMPLE_LINES).filter(is_kept)
    baskets = [remark for name in rules.by for remark in about_baskets(frame[name])]
    line, named = units_and_prices(frame, rules), set(map(plain_name, rules.mentioned_columns))
    option, money = ("revenue", rules.revenue) if rules.revenue else ("price", rules.price)
    sampled = SampledLines(
        group,
        (line.units < 0).fill_null(False),
        line.price,
        rules.demand,
        (option, money) if isinstance(money, str) else None,
    )
    # The file reader has already reported the currency signs that it found in a column of amounts.
    named.add(plain_name(f"{money} currency"))
    found = [find_mixture(column, sampled) for column in frame if plain_name(column.name) not in named]
    return baskets + [
        f'{one.remark} They count as sales; to leave them out, add --where "{one.condition}".'
        if one.condition
        else one.remark
        for one in found
        if one
    ]


def usual_day_start(moments: pl.LazyFrame) -> str | None:
    """Suggest a `day_start` such as "06:00", when the shop is closed, if it trades past midnight. Else return None.

    `moments` has a row for each sale, in the file's order, with its local time in microseconds since 1970 as `moment`.
    """
    # A line at exactly midnight may only lack its time of day.
    within = (pl.col("moment") % DAY).alias("hour")
    found = moments.select(within).filter(pl.col("hour") > 0).group_by(pl.col("hour") // HOUR).len()
    counts = found.collect(engine="streaming")
    lines = np.bincount(counts["hour"].to_numpy(), counts["len"].to_numpy(), HOURS_IN_DAY)
    around_midnight = min(lines[0], lines[-1])
    closed = np.flatnonzero(lines <= _CLOSED_SHARE * around_midnight)
    if around_midnight < max(_LEAST_LINES, _NIGHT_SHARE * lines.sum()) or not len(closed):
        return None
    # Where the date is the trading day already, a file in order of time steps back by most of a day each night.
    step, day = pl.col("moment").diff(), pl.col("moment") // DAY
    steps_back = ((step < -DAY / 2) & (day.diff() == 0)).sum()
    if moments.select((2 * steps_back > day.n_unique()) & (2 * steps_back > (step < 0).sum())).collect().item():
        return None
    return f"{closed[np.abs(closed - _USUAL_DAY_START).argmin()]:02}:00"


def overnight_trading_warnings(sales: pl.LazyFrame, rules: Totalling) -> list[str]:
    """Return a warning that suggests `day_start` if it is unset and trading runs past midnight, else an empty list."""
    if rules.day_start or rules.per == "hour" or not (start := usual_day_start(sales)):
        return []
    return [
        "Trading runs past midnight, so each night is split between two days. To keep it whole, add "
        f'--day-start {start}, or in Python day_start="{start}".'
    ]
