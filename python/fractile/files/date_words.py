"""Recognition of the words in written dates, in several languages: months, weekdays and fillers such as "of"."""

import re
from dataclasses import dataclass
from functools import cache

from fractile._checks import plain_name

MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
"""The canonical month names, to which those of every language are translated."""
LANGUAGES = "de fr es it pt nl pl sv da nb fi cs sk hu ro tr el bg ru uk zh ja ko"
"""The languages, besides English, whose month and weekday names are taken from the Unicode CLDR through Babel."""

_ENGLISH_MONTHS = "january february march april may june july august september october november december"
_ENGLISH_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday weds"
# Exports abbreviate a name to any length, as in Sept, but a shorter prefix than this could match two months.
_MIN_MONTH_PREFIX = 3
_FILLER_WORDS = frozenset("st nd rd th of at er à le de del a las às um den kl klo r o \u0433 \u0440 \u0432".split())  # noqa: SIM905
_WORD = re.compile(r"[^\W\d_]+(?:-feira)?\.?")
_EAST_ASIAN_DATE = re.compile(r"(\d+) ?[年년] ?(\d+) ?[月월](?: ?(\d+) ?[日号일])?")
_DIGITS = re.compile(r"\d+")
# Other languages are loaded only for text that could be a date: a year of four digits, or a day and a year.
_MAY_BE_DATE = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)|^\D*\d\d?\D+\d\d(\D+\d\d)?\D*$|^\D{3,5}-\d\d$")
_MAX_DATE_LENGTH = 50


@dataclass(frozen=True)
class _DateVocabulary:
    """One language's month names, mapped to those of `MONTHS`, and its weekday names. Both include abbreviations."""

    months: dict[str, str]
    weekdays: frozenset[str]


def _normalise_word(word: str) -> str:
    """Return the word normalised by `plain_name`, without trailing full stops."""
    return plain_name(word).rstrip(".")


def _build_vocabulary(months: list[tuple[int, str]], weekdays: list[str]) -> _DateVocabulary:
    """Build a language's vocabulary from (month number, name) pairs and weekday names.

    It includes the prefixes of weekdays, and each prefix of a month's name that matches only that month.
    """
    starts: dict[str, set[str]] = {}
    for number, name in months:
        for length in range(min(_MIN_MONTH_PREFIX, len(name := _normalise_word(name))), len(name) + 1):
            starts.setdefault(name[:length], set()).add(MONTHS[number - 1])
    days = {name[:length] for name in map(_normalise_word, weekdays) for length in [*range(2, len(name)), len(name)]}
    return _DateVocabulary({start: min(found) for start, found in starts.items() if len(found) == 1}, frozenset(days))


@cache
def _english_vocabulary() -> _DateVocabulary:
    """Return the English month and weekday names."""
    return _build_vocabulary(list(enumerate(_ENGLISH_MONTHS.split(), start=1)), _ENGLISH_WEEKDAYS.split())


@cache
def _vocabulary_of(code: str) -> _DateVocabulary:
    """Return the month and weekday names of the language with this code, such as "de", from Babel."""
    from babel.dates import get_day_names, get_month_names

    months: list[tuple[int, str]] = []
    weekdays: list[str] = []
    for context in ("format", "stand-alone"):
        for width in ("wide", "abbreviated"):
            months += get_month_names(width, context, code).items()
            weekdays += get_day_names(width, context, code).values()
    # Windows shortens März to Mrz.
    return _build_vocabulary(months + [(3, "mrz")] * (code == "de"), weekdays)


def _translate_date(text: str, names: _DateVocabulary) -> str | None:
    """Return a date's text with its month translated to `MONTHS`, and its weekday and filler words removed.

    Return None if the text has any other word.
    """
    words = [_normalise_word(word) for word in _WORD.findall(text)]
    months = [k for k, word in enumerate(words) if word in names.months]
    # A word such as "mar" can be a month or a weekday, so prefer words that can only be months.
    months = [k for k in months if words[k] not in names.weekdays] or months
    month = months[-1] if months and len(_DIGITS.findall(text)) < 3 else None
    if any(k != month and word not in names.weekdays and word not in _FILLER_WORDS for k, word in enumerate(words)):
        return None
    replacements = iter(f" {names.months[word]} " if k == month else " " for k, word in enumerate(words))
    return " ".join(_WORD.sub(lambda _: next(replacements), text).split()).strip(" ,.")


def in_plain_words(texts: list[str]) -> list[str | None]:
    """Return each date with its month translated to `MONTHS` and other words removed; None if a word is unknown.

    All texts are read in one language: the first that recognises all of them, or else the one that recognises most.
    """
    texts = [_EAST_ASIAN_DATE.sub(lambda match: "-".join(filter(None, match.groups())) + " ", text) for text in texts]
    texts = [re.sub(r"[()\[\]\uff08\uff09]", " ", text) if len(text) <= _MAX_DATE_LENGTH else "" for text in texts]
    best = [_translate_date(text, _english_vocabulary()) for text in texts]
    if any(plain is None and _MAY_BE_DATE.search(text) for plain, text in zip(best, texts, strict=True)):
        for code in LANGUAGES.split():
            reading = [_translate_date(text, _vocabulary_of(code)) for text in texts]
            if reading.count(None) < best.count(None):
                best = reading
            if None not in best:
                break
    return best
