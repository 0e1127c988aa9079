"""The words in a written date: its month, its weekday and the small words between, in several languages."""

import re
from dataclasses import dataclass
from functools import cache

from fractile._checks import plain_name

MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
"""Every language's names are turned into these."""
LANGUAGES = "de fr es it pt nl pl sv da nb fi cs sk hu ro tr el bg ru uk zh ja ko"
"""Those beside English whose names are taken from the Unicode CLDR, through Babel."""

_ENGLISH_MONTHS = "january february march april may june july august september october november december"
_ENGLISH_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday weds"
# Exports cut a name short at any length, as in Sept, but fewer letters than these would fit two months.
_LEAST_LETTERS = 3
_SMALL_WORDS = frozenset("st nd rd th of at er à le de del a las às um den kl klo r o \u0433 \u0440 \u0432".split())  # noqa: SIM905
_WORD = re.compile(r"[^\W\d_]+(?:-feira)?\.?")
_SIGNS = re.compile(r"(\d+) ?[年년] ?(\d+) ?[月월](?: ?(\d+) ?[日号일])?")
_DIGITS = re.compile(r"\d+")
# Other languages are loaded only for text that could be a date: a year of four digits, or a day and a year.
_MAY_BE_DATE = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)|^\D*\d\d?\D+\d\d(\D+\d\d)?\D*$|^\D{3,5}-\d\d$")
_LONGEST_DATE = 50


@dataclass(frozen=True)
class _Names:
    months: dict[str, str]
    weekdays: frozenset[str]


def _bare(word: str) -> str:
    return plain_name(word).rstrip(".")


def _names(months: list[tuple[int, str]], weekdays: list[str]) -> _Names:
    """With every start of a name that fits one month alone."""
    starts: dict[str, set[str]] = {}
    for number, name in months:
        for length in range(min(_LEAST_LETTERS, len(name := _bare(name))), len(name) + 1):
            starts.setdefault(name[:length], set()).add(MONTHS[number - 1])
    days = {name[:length] for name in map(_bare, weekdays) for length in [*range(2, len(name)), len(name)]}
    return _Names({start: min(found) for start, found in starts.items() if len(found) == 1}, frozenset(days))


@cache
def _english() -> _Names:
    return _names(list(enumerate(_ENGLISH_MONTHS.split(), start=1)), _ENGLISH_WEEKDAYS.split())


@cache
def _language(code: str) -> _Names:
    from babel.dates import get_day_names, get_month_names

    months: list[tuple[int, str]] = []
    weekdays: list[str] = []
    for context in ("format", "stand-alone"):
        for width in ("wide", "abbreviated"):
            months += get_month_names(width, context, code).items()
            weekdays += get_day_names(width, context, code).values()
    # Windows shortens März to Mrz.
    return _names(months + [(3, "mrz")] * (code == "de"), weekdays)


def _in_language(text: str, names: _Names) -> str | None:
    """None if the text has a word that is not among the names."""
    words = [_bare(word) for word in _WORD.findall(text)]
    months = [k for k, word in enumerate(words) if word in names.months]
    # A word such as mar is a month in one place and a weekday in another.
    months = [k for k in months if words[k] not in names.weekdays] or months
    month = months[-1] if months and len(_DIGITS.findall(text)) < 3 else None
    if any(k != month and word not in names.weekdays and word not in _SMALL_WORDS for k, word in enumerate(words)):
        return None
    replacements = iter(f" {names.months[word]} " if k == month else " " for k, word in enumerate(words))
    return " ".join(_WORD.sub(lambda _: next(replacements), text).split()).strip(" ,.")


def in_plain_words(texts: list[str]) -> list[str | None]:
    """Dates with the months of `MONTHS` and no other word; None for text with a word that no date has.

    All are read in one language: the first that knows all their words, or else the one that knows most.
    """
    texts = [_SIGNS.sub(lambda match: "-".join(filter(None, match.groups())) + " ", text) for text in texts]
    texts = [re.sub(r"[()\[\]\uff08\uff09]", " ", text) if len(text) <= _LONGEST_DATE else "" for text in texts]
    best = [_in_language(text, _english()) for text in texts]
    if any(plain is None and _MAY_BE_DATE.search(text) for plain, text in zip(best, texts, strict=True)):
        for code in LANGUAGES.split():
            reading = [_in_language(text, _language(code)) for text in texts]
            if reading.count(None) < best.count(None):
                best = reading
            if None not in best:
                break
    return best
