"""The holidays and events on which a shop closes. A shop is the whole history, or one value of a `by` column."""

from dataclasses import replace

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.demand.history.events.calendar import EventCalendar
from fractile.demand.history.events.own import UNNAMED
from fractile.tables.times import DAYS_IN_WEEK

# A shop is shut on a day with under this share of its mean sales, which allows for a few stray lines.
_SHUT_SHARE = 0.03
# Its being shut counts as a closure if ordinary days of that weekday make it less likely than this: the first for the
# whole history, and the second for a part of it, of which there may be thousands.
_CHANCE_FOR_ALL, _CHANCE_FOR_PART = 0.05, 0.005
# Each weekday is taken to have had this many shut days more, in one more week.
_IMAGINED_SHUT_DAYS = 0.25
# Shops are not told apart if their table of days would be so much larger than the history.
_MOST_CELLS_PER_ROW = 20


def with_closures(
    calendar: EventCalendar, days: Ints, group_index: Ints, sales: Floats, shops: list[Ints]
) -> tuple[EventCalendar, Mask]:
    """Add each group's closures to a calendar, and mark the rows of the special days on which its shop was shut.

    `shops` has each group's shop as a code: zeros for the whole history first, and then an array for each `by` column.
    """
    start, span = days.min(), int(np.ptp(days)) + 1
    entries = calendar.for_all_groups.select("first", "last", "name").rows()
    pairs = {
        (day - start, name)
        for first, last, name in entries
        for day in range(max(first, start), min(last + 1, start + span))
    }
    special, names = np.array(sorted(pairs), dtype=np.int64).reshape(-1, 2).T
    is_ordinary = ~np.isin(np.arange(span), special)
    of_name, weekday = 1.0 * (names[:, None] == np.unique(names)), np.arange(span) % DAYS_IN_WEEK
    name_places = np.searchsorted(np.unique(names), names)
    is_first_day = np.array([(day - 1, name) not in pairs for day, name in sorted(pairs)], dtype=bool)
    # Events without a name have nothing in common that a closure could follow.
    is_named = ~np.isin(np.unique(names), calendar.entries.filter(text=UNNAMED)["name"])
    rows = np.flatnonzero(~is_ordinary[days - start])
    is_closed, was_shut = np.zeros((len(shops[0]), of_name.shape[1]), dtype=bool), np.zeros(len(days), dtype=bool)
    for k, shop_of_group in enumerate(shops):
        sizes = np.bincount(shop_of_group)
        if k and (len(sizes) == 1 or len(sizes) * span > _MOST_CELLS_PER_ROW * len(days)):
            continue
        cells = shop_of_group[group_index] * span + days - start
        totals = np.bincount(cells, np.abs(sales), len(sizes) * span).reshape(len(sizes), span)
        trades = (
            np.logical_or.accumulate(totals > 0, axis=1)
            & np.logical_or.accumulate(totals[:, ::-1] > 0, axis=1)[:, ::-1]
        )
        is_shut = trades & (
            totals * trades.sum(axis=1, keepdims=True) < _SHUT_SHARE * totals.sum(axis=1, keepdims=True)
        )
        of_weekday = 1.0 * (is_ordinary[:, None] & (weekday[:, None] == np.arange(DAYS_IN_WEEK)))
        chances = (is_shut @ of_weekday + _IMAGINED_SHUT_DAYS) / (trades @ of_weekday + 1)
        came, shut = trades[:, special], is_shut[:, special]
        # Only the days since a shop last opened on such a day count, and then it must have been shut twice.
        opened = np.zeros((len(sizes), of_name.shape[1]))
        np.maximum.at(opened.T, name_places, ((came & ~shut) * (special + 1)).T)
        came = came & (special >= opened @ of_name.T)
        chance = np.exp((came * np.log(chances[:, weekday[special]])) @ of_name)
        # One product's one day without a sale is likelier to be a stock-out.
        is_shop = (sizes > 1) | (k == 0)
        occasions = (came & is_first_day) @ of_name
        always = ((opened == 0) | (occasions > 1)) & is_named & (is_shop[:, None] | (came @ of_name > 1))
        always &= chance < (_CHANCE_FOR_PART if k else _CHANCE_FOR_ALL)
        is_closed |= always[shop_of_group]
        is_shut &= is_shop[:, None] & (chances[:, weekday] < _CHANCE_FOR_ALL)
        was_shut[rows] |= is_shut.ravel()[cells[rows]]
    # A new group, whose index is -1, is closed when all the others are.
    groups, places = np.nonzero(np.vstack([is_closed.all(axis=0), is_closed]))
    groups -= 1
    calendar = replace(calendar, closed=groups * calendar.names + np.unique(names)[places])
    on_closed_day = rows[calendar.is_closed(days[rows], group_index[rows])]
    was_shut[on_closed_day] = True
    has_zeros = np.isin(groups, group_index[on_closed_day])
    return replace(calendar, closed_with_zeros=calendar.closed[has_zeros]), was_shut
