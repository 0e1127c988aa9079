"""Finding the lines that several exports have in common, so that no sale counts twice.

Equal lines within one file are separate sales, and two tills can ring up equal lines too. So lines are not judged one
by one. Two files *overlap* if they agree on most of the lines of the times that both cover. Only then is each line
of the earlier file dropped that the later one repeats or amends.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from fractile._checks import quoted
from fractile._types import Floats, Ints, Mask
from fractile.tables.columns import is_text, unnamed
from fractile.tables.totals.account import Account, counted
from fractile.tables.totals.keys import normalise_labels
from fractile.tables.totals.periods import DAY

# Formats store one amount with different rounding errors, but even single precision has this many digits.
_DIGITS = 6
# Two files overlap if this share of their lines agree. Lines agree if both files have equally many of them, which two
# tills' lines seldom do, and an amended export's nearly all do.
_AGREEING_SHARE = 2 / 3
# They overlap in spite of a column that differs, such as the time of export, only if so many lines, and this share of
# each file's, agree in all else.
_LEAST_LINES, _NEARLY_ALL = 20, 0.95
# Two files also overlap if one ends with the lines that the other starts with, in the same order, as when an export was
# made in the middle of a day. That takes at least this many lines.
_LEAST_RUN = 5
# Two files are judged on about this many of their lines, which gives a share to within a few points.
_JUDGED_LINES = 2_000
# A gap between files is remarked on if it is longer than a week, and than this many of the usual steps between times.
_LONG_GAP, _GAP_IN_STEPS = 7 * DAY, 1.5
# A day, a minute and a second, in microseconds.
_GRAINS = (DAY, 60_000_000, 1_000_000)
NO_TIME = np.iinfo(np.int64).min
"""The moment of a line that has no time."""


@dataclass(frozen=True)
class _Hashes:
    """For each line, hashes of more and more of its cells."""

    key: Ints
    """Of its time and group."""
    sale: Ints
    """Of those and its figures."""
    identity: Ints
    """Of its time, its group and its other labels, such as a till or a receipt's number."""
    line: Ints
    """Of all of these."""

    @classmethod
    def of(cls, keys: list[pl.Series], labels: list[pl.Series], figures: list[pl.Series]) -> Self:
        # One cell such as "inf" leaves a column as text, in which 2.4 is not 2.40.
        figures = [
            unnamed(one).cast(pl.String).cast(pl.Float64, strict=False) if is_text(one) else one for one in figures
        ]
        figures = [one.alias("").round_sig_figs(_DIGITS) + 0.0 if one.dtype.is_float() else one for one in figures]

        def hashed(columns: list[pl.Series]) -> Ints:
            return pl.DataFrame({str(k): one for k, one in enumerate(columns)}).hash_rows().to_numpy().view(np.int64)

        return cls(hashed(keys), hashed(keys + figures), hashed(keys + labels), hashed(keys + labels + figures))


def _matched(own: Ints, others: Ints) -> Mask:
    """Mark the entries of `own` that have a partner in `others`. Each entry of `others` is the partner of only one."""
    order, others = np.argsort(own, kind="stable"), np.sort(others)
    values, is_matched = own[order], np.empty(len(own), dtype=bool)
    earlier_copies = np.arange(len(own)) - np.searchsorted(values, values)
    is_matched[order] = earlier_copies < np.searchsorted(others, values, "right") - np.searchsorted(others, values)
    return is_matched


def _agreeing(own: Ints, others: Ints) -> int:
    """Count the entries of `own` whose value `others` has exactly as often."""
    values, counts = np.unique(own, return_counts=True)
    others = np.sort(others)
    return int(counts[counts == np.searchsorted(others, values, "right") - np.searchsorted(others, values)].sum())


class _Comparison:
    """What has been found of the lines so far, as pairs of files are compared.

    `units` has each line's quantity. `may_be_totals` says whether a line can be a period's total.
    """

    def __init__(self, hashes: _Hashes, moments: Ints, units: Floats, *, may_be_totals: bool) -> None:
        self.hashes, self.moments, self.units, self.may_be_totals = hashes, moments, units, may_be_totals
        self.is_repeated, self.is_amended, self.is_alone = np.zeros((3, len(moments)), dtype=bool)

    @property
    def is_kept(self) -> Mask:
        return ~(self.is_repeated | self.is_amended)

    def compare(self, earlier: Ints, later: Ints) -> str:
        """Compare two files' lines of the times that both cover, and mark the earlier ones that the later replace.

        Return "same" if the files overlap, "alike" if that is in doubt, and "apart" if they hold different sales.
        """
        hashes, (own, others) = self.hashes, self._lines_to_judge(earlier, later, with_ends=False)
        fewer, more = sorted([len(own), len(others)])
        is_same = any(
            _agreeing(hashes.line[first], hashes.line[second]) >= _AGREEING_SHARE * min(len(first), len(second))
            for first, second in ((own, others), self._lines_to_judge(earlier, later, with_ends=True))
        )
        if is_same or self._is_run_of_other(earlier, later) or self._has_grown(earlier, later):
            self._mark(earlier, later, hashes.line, hashes.identity)
        elif _agreeing(hashes.sale[own], hashes.sale[others]) >= max(_LEAST_LINES, _NEARLY_ALL * more):
            self._mark(earlier, later, hashes.sale, hashes.key)
        else:
            is_alike = 2 * _matched(hashes.sale[own], hashes.sale[others]).sum() >= fewer
            quantities = (hashes.key[rows] ^ self.units[rows].view(np.int64) for rows in (own, others))
            is_alike |= _agreeing(*quantities) >= max(_LEAST_LINES, _NEARLY_ALL * more)
            return "alike" if is_alike or np.isin(hashes.identity[own], hashes.identity[others]).any() else "apart"
        return "same"

    def _lines_to_judge(self, earlier: Ints, later: Ints, *, with_ends: bool) -> tuple[Ints, Ints]:
        """Return the lines of each file by which to judge the two. Each filter is applied only if it leaves enough."""
        first, last = self.moments[[later[0], earlier[-1]]]
        step = max(len(earlier), len(later)) // _JUDGED_LINES + 1
        filters: list[tuple[Callable[[Ints], Mask], int]] = [
            (lambda rows: self.hashes.key[rows] % step == 0, _LEAST_LINES),
            # Either file may have only a part of the first shared moment, and of the last, as it may of a day.
            (lambda rows: (first < self.moments[rows]) & (self.moments[rows] < last) | with_ends, 1),
            # Any two shops agree on their zeros.
            (lambda rows: self.units[rows] != 0, 1),
        ]
        for keeps, least in filters:
            own, others = earlier[keeps(earlier)], later[keeps(later)]
            earlier, later = (own, others) if min(len(own), len(others)) >= least else (earlier, later)
        return earlier, later

    def _is_run_of_other(self, earlier: Ints, later: Ints) -> bool:
        """Return whether the earlier file's lines are, in their order, the first of the later's, or those its last."""
        count = min(len(earlier), len(later))
        return count >= _LEAST_RUN and np.array_equal(
            self.hashes.line[earlier[-count:]], self.hashes.line[later[:count]]
        )

    def _has_grown(self, earlier: Ints, later: Ints) -> bool:
        """Return whether these are the same totals, but that those of the last period grew after the earlier export."""
        identity, line = self.hashes.identity, self.hashes.line
        if not self.may_be_totals or any(len(np.unique(identity[rows])) < len(rows) for rows in (earlier, later)):
            return False
        _, places, partners = np.intersect1d(identity[earlier], identity[later], return_indices=True)
        own, others = earlier[places], later[partners]
        is_last = self.moments[own] == self.moments[earlier[-1]]
        agrees = np.where(is_last, self.units[others] >= self.units[own], line[own] == line[others])
        return bool(agrees.all() and len(own) >= _AGREEING_SHARE * min(len(earlier), len(later)))

    def _mark(self, earlier: Ints, later: Ints, whole: Ints, without_figures: Ints) -> None:
        """Mark the earlier lines that a later one equals, or of the rest, equals but for its figures."""
        is_repeated = _matched(whole[earlier], whole[later])
        rest, new = earlier[~is_repeated], later[~_matched(whole[later], whole[earlier])]
        is_amended = _matched(without_figures[rest], without_figures[new])
        self.is_repeated[earlier[is_repeated]] = True
        self.is_amended[rest[is_amended]] = True
        self.is_alone[rest[self.moments[rest] > self.moments[later[0]]]] = True


def _describes_the_group(column: pl.Series, keys: list[pl.Series], starts: Ints) -> bool:
    """Return whether a column has one value for each group within each file, as a product's name has.

    It then tells no lines apart, and may have been changed between exports. A shop's name, the same throughout its
    file, does tell them apart.
    """
    files = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    cells = pl.DataFrame({"file": files, "value": column, **{f"key{k}": key for k, key in enumerate(keys)}}).unique()
    return not cells.drop("value").is_duplicated().any() and cells["file", "value"].n_unique() > len(starts) - 1


def _coarsest_grain(moments: Ints, starts: Ints) -> int:
    """Return the microseconds to which the least precise file gives its times: one may have seconds, another days."""
    for grain in _GRAINS:
        is_finer = np.bitwise_or.reduceat((moments != NO_TIME) * (moments % grain), starts[:-1])
        if not is_finer.all():
            return grain
    return 1


def lines_to_keep(
    frame: pl.DataFrame,
    sizes: dict[str, int],
    moments: Ints,
    by: Sequence[str],
    figures: Sequence[str],
    account: Account,
    *,
    is_history: bool,
) -> Ints | None:
    """Return the joined files' rows that are no repeats, from the oldest file on, or None to keep all as they are.

    `sizes` has each file's number of rows, and `moments` each row's time in microseconds. `by` names the group's
    columns, and `figures` those of quantity, first, and money. In a history a row is a period's total, as it may be too
    unless times have a clock. `account` is told what was found.
    """
    names, starts = list(sizes), np.cumsum([0, *sizes.values()])
    grain = _coarsest_grain(moments, starts)
    moments = np.where(moments == NO_TIME, NO_TIME, moments - moments % grain)
    firsts = np.minimum.reduceat(np.where(moments == NO_TIME, moments.max(), moments), starts[:-1])
    lasts = np.maximum.reduceat(moments, starts[:-1])
    account.remarks += _about_gaps(names, firsts, lasts, moments)
    order, kept = np.argsort(lasts, kind="stable"), None
    if np.any(firsts[order][1:] <= lasts[order][:-1]):
        keys = [frame[name] if is_history else normalise_labels(frame[name]) for name in by]
        others = [one for one in frame if one.name not in (*by, *figures) and one.count()]
        labels = [one for one in others if is_text(one) or not (is_history or one.dtype.is_float())]
        labels = [one for one in labels if not _describes_the_group(one, keys, starts)]
        hashes = _Hashes.of([pl.Series(moments), *keys], labels, [frame[name] for name in figures])
        has_units = bool(figures) and frame[figures[0]].dtype.is_numeric()
        units = (
            unnamed(frame[figures[0]]).cast(pl.Float64).fill_null(0).to_numpy() if has_units else np.ones(len(frame))
        )
        comparison = _Comparison(hashes, moments, units, may_be_totals=is_history or grain == DAY)
        pairs = _compare_files(comparison, starts, order, firsts, lasts)
        _report(
            comparison, {verdict: [(names[a], names[b]) for a, b in found] for verdict, found in pairs.items()}, account
        )
        kept = comparison.is_kept
    if (kept is None or kept.all()) and np.all(np.diff(order) > 0):
        return None
    rows = np.concatenate([np.arange(starts[k], starts[k + 1]) for k in order])
    return rows if kept is None else rows[kept[rows]]


def _about_gaps(names: list[str], firsts: Ints, lasts: Ints, moments: Ints) -> list[str]:
    """Return a remark on the longest time that no file covers, if it is so long that an export may be missing."""
    order = np.argsort(firsts, kind="stable")
    gaps = firsts[order][1:] - np.maximum.accumulate(np.maximum(lasts, firsts)[order])[:-1]
    if gaps.max() <= _LONG_GAP or gaps.max() <= _GAP_IN_STEPS * np.median(
        np.diff(np.unique(moments[moments != NO_TIME]))
    ):
        return []
    return [
        f'No file covers the {gaps.max() // DAY:,} days before "{names[order[gaps.argmax() + 1]]}" starts. Unless the '
        "shop was closed, an export is missing."
    ]


def _compare_files(
    comparison: _Comparison, starts: Ints, order: Ints, firsts: Ints, lasts: Ints
) -> dict[str, list[tuple[int, int]]]:
    """Compare each file with the later ones that reach back into its times, and return the pairs by their verdict.

    `starts` has each file's first row, `firsts` and `lasts` its range of times, and `order` lists them from the oldest.
    """
    moments, pairs = comparison.moments, dict[str, list[tuple[int, int]]]()
    by_time = [start + np.argsort(moments[start:end], kind="stable") for start, end in itertools.pairwise(starts)]
    times = [moments[rows] for rows in by_time]
    files = pl.DataFrame({"key": comparison.hashes.key, "file": np.repeat(np.arange(len(order)), np.diff(starts))})
    is_shared = files.select(pl.min("file").over("key") < pl.max("file").over("key")).to_series().to_numpy()
    for place, own in enumerate(order):
        following = order[place + 1 :]
        for other in following[firsts[following] <= lasts[own]]:
            span = max(firsts[own], firsts[other]), lasts[own] + 1
            earlier, later = (by_time[k][slice(*np.searchsorted(times[k], span))] for k in (own, other))
            is_left = ~(comparison.is_repeated[earlier] | comparison.is_amended[earlier])
            if len(later) and is_left.any():
                verdict = comparison.compare(earlier, later) if is_shared[earlier[is_left]].any() else "apart"
                pairs.setdefault(verdict, []).append((own, other))
    return pairs


def _report(comparison: _Comparison, pairs: dict[str, list[tuple[str, str]]], account: Account) -> None:
    """Tell the account of the pairs of files that share times, by their verdict, and of the lines that were dropped."""

    def named(verdict: str) -> str:
        (first, second), *others = pairs[verdict]
        more = f" (and {counted(len(others), 'more pair')} of files)" if others else ""
        return f"{quoted([first])} and {quoted([second])}{more}"

    if "same" in pairs:
        repeats = counted(int(comparison.is_repeated.sum()), "repeated line")
        account.overview.append(f"{named('same')} overlap. Left out {repeats}, so that each sale counts once.")
    if amended := int((comparison.is_amended & ~comparison.is_repeated).sum()):
        account.remarks.append(
            f"Where the files overlap, the one that ends later has other figures for {counted(amended, 'line')}, and "
            "those are used. If the files are of different shops or tills, give them a column that says so."
        )
    if alone := int((comparison.is_alone & comparison.is_kept).sum()):
        account.remarks.append(
            f"Where the files overlap, the later one lacks {counted(alone, 'line')} of the earlier. They are counted; "
            "if they were cancelled, replace the earlier file."
        )
    if "apart" in pairs:
        account.overview.append(f"{named('apart')} cover the same times with different sales, so all are counted.")
    if "alike" in pairs:
        account.remarks.append(
            f"{named('alike')} cover the same times, and agree on only some of their lines. All are counted, as for "
            "two tills. If they are exports of the same sales, those count twice: keep only the newer file."
        )
