"""Finding the lines that several exports have in common, so that no sale counts twice.

Equal lines within one file are separate sales, and two tills can ring up equal lines too. So lines are not judged one
by one. Two files *overlap* if they agree, by far more than chance, on the times that both cover. Only then is each line
of the earlier file dropped that the later one repeats or amends.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from fractile._checks import quoted
from fractile._types import Ints, Mask
from fractile.tables.columns import is_text
from fractile.tables.totals.account import Account, counted

# Formats store one amount with different rounding errors, but even single precision has this many digits.
_DIGITS = 6
# Files overlap in spite of a column that differs, such as the time of export, only if so many lines, and this share
# of each file's, agree in all else. Two shops' sales do not.
_LEAST_LINES, _NEARLY_ALL = 20, 0.95
# Two files are judged on about this many of their lines, which gives a share to within a few points.
_JUDGED_LINES = 2_000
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


def _share_with_twin(hashes: Ints) -> float:
    """Return the share of the lines that equal another one, which shows how often lines agree by chance."""
    counts = np.unique(hashes, return_counts=True)[1]
    return float(counts[counts > 1].sum() / len(hashes))


class _Comparison:
    """What has been found of the lines so far, as pairs of files are compared."""

    def __init__(self, hashes: _Hashes, moments: Ints, *, may_be_totals: bool) -> None:
        self.hashes, self.moments, self.may_be_totals = hashes, moments, may_be_totals
        self.is_repeated, self.is_amended, self.is_alone = np.zeros((3, len(moments)), dtype=bool)

    @property
    def is_kept(self) -> Mask:
        return ~(self.is_repeated | self.is_amended)

    def compare(self, earlier: Ints, later: Ints) -> str:
        """Compare two files' lines of the times that both cover, and mark the earlier ones that the later replace.

        Return "same" if the files overlap, "alike" if that is in doubt, and "apart" if they hold different sales.
        """
        hashes, step = self.hashes, max(len(earlier), len(later)) // _JUDGED_LINES + 1
        own, others = (rows[hashes.key[rows] % step == 0] for rows in (earlier, later))
        own, others = (own, others) if min(len(own), len(others)) >= _LEAST_LINES else (earlier, later)
        (fewer, more), alike = sorted([own, others], key=len), _matched(hashes.sale[own], hashes.sale[others]).sum()
        agrees = _matched(hashes.line[own], hashes.line[others])
        if self.may_be_totals and not _share_with_twin(hashes.identity[more]):
            # A period's total grows after an export that was made during it.
            is_last = self.moments[own] == self.moments[earlier[-1]]
            agrees |= is_last & _matched(hashes.identity[own], hashes.identity[others])
        # Either file may have only a part of the first shared moment, and of the last, as it may of a day.
        ends = self.moments[[later[0], earlier[-1]]]
        stretches = (1 * (self.moments[rows] > ends[0]) + (self.moments[rows] >= ends[1]) for rows in (own, others))
        comparable = max(_matched(*stretches).sum(), 1)
        if agrees.sum() >= comparable * (1 + _share_with_twin(hashes.line[more])) / 2:
            self._mark(earlier, later, hashes.line, hashes.identity)
        elif alike >= max(_LEAST_LINES, len(more) * max(_NEARLY_ALL, (1 + _share_with_twin(hashes.sale[more])) / 2)):
            self._mark(earlier, later, hashes.sale, hashes.key)
        else:
            return (
                "alike"
                if 2 * alike >= len(fewer) or np.isin(hashes.identity[own], hashes.identity[others]).any()
                else "apart"
            )
        return "same"

    def _mark(self, earlier: Ints, later: Ints, whole: Ints, without_figures: Ints) -> None:
        """Mark the earlier lines that a later one equals, or of the rest, equals but for its figures."""
        is_repeated = _matched(whole[earlier], whole[later])
        rest, new = earlier[~is_repeated], later[~_matched(whole[later], whole[earlier])]
        is_amended = _matched(without_figures[rest], without_figures[new])
        self.is_repeated[earlier[is_repeated]] = True
        self.is_amended[rest[is_amended]] = True
        self.is_alone[rest[self.moments[rest] > self.moments[later[0]]]] = True


def lines_to_keep(
    frame: pl.DataFrame,
    sizes: dict[str, int],
    moments: Ints,
    by: Sequence[str],
    figures: Sequence[str],
    account: Account,
    *,
    is_history: bool,
    has_clock: bool,
) -> Ints | None:
    """Return the joined files' rows that are no repeats, from the oldest file on, or None to keep all as they are.

    `sizes` has each file's number of rows, and `moments` each row's time. `by` names the group's columns and `figures`
    those of quantity and money. In a history a row is a period's total, as it may be too unless times have a clock.
    `account` is told what was found.
    """
    names, starts = list(sizes), np.cumsum([0, *sizes.values()])
    timed = np.where(moments == NO_TIME, moments.max(), moments)
    firsts, lasts = np.minimum.reduceat(timed, starts[:-1]), np.maximum.reduceat(moments, starts[:-1])
    order, kept = np.argsort(lasts, kind="stable"), None
    if np.any(firsts[order][1:] <= lasts[order][:-1]):
        others = [one for one in frame if one.name not in (*by, *figures) and one.count()]
        labels = [one for one in others if is_text(one) or not (is_history or one.dtype.is_float())]
        hashes = _Hashes.of([pl.Series(moments), *(frame[name] for name in by)], labels, [frame[n] for n in figures])
        comparison = _Comparison(hashes, moments, may_be_totals=is_history or not has_clock)
        pairs = _compare_files(comparison, starts, order, firsts, lasts)
        _report(
            comparison, {verdict: [(names[a], names[b]) for a, b in found] for verdict, found in pairs.items()}, account
        )
        kept = comparison.is_kept
    if (kept is None or kept.all()) and np.all(np.diff(order) > 0):
        return None
    rows = np.concatenate([np.arange(starts[k], starts[k + 1]) for k in order])
    return rows if kept is None else rows[kept[rows]]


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
    is_open = files.select(pl.min("file").over("key") < pl.max("file").over("key")).to_series().to_numpy().copy()
    for place, own in enumerate(order):
        following = order[place + 1 :]
        for other in following[firsts[following] <= lasts[own]]:
            span = max(firsts[own], firsts[other]), lasts[own] + 1
            earlier, later = (by_time[k][slice(*np.searchsorted(times[k], span))] for k in (own, other))
            # A line needs no comparing once it is replaced, or if no other file has its time and group.
            if len(later) and is_open[earlier].any():
                pairs.setdefault(comparison.compare(earlier, later), []).append((own, other))
                is_open[earlier] &= ~(comparison.is_repeated[earlier] | comparison.is_amended[earlier])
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
            f"Where the files overlap, the later one has other figures for {counted(amended, 'line')}, and those are "
            "used. If the files are of different shops or tills, give them a column that says so."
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
