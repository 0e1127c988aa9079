"""The tokenizer, which splits an expression's text into tokens, nested by brackets."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

# polars parses a list of labels in linear time, but other parts take longer, and it cannot be interrupted meanwhile.
MAX_CHARACTERS, MAX_OPERATORS, MAX_DEPTH = 1_000_000, 20_000, 100

_KEYWORDS = (
    "and|or|not|xor|in|between|like|ilike|rlike|regexp|is|null|true|false|distinct|"
    "case|when|then|else|end|from|for|both|leading|trailing"
)
_WORD = rf"(?!(?:{_KEYWORDS}|as|at\s+time\s+zone)\b)\w+"
_TYPE = r"\w+(?:\s+(?:precision|varying|unsigned|with(?:out)?\s+time\s+zone))?"
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?"
_DAY = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?[/.]\d\d[/.]\d\d"
_TOKEN = re.compile(
    rf"""\s*(?:
        (?:date\s*'(?P<date>[^']*)')
        | '(?P<text>(?:[^']|'')*)'
        | [\u2018\u2019](?P<curly>[^\u2018\u2019]*)[\u2018\u2019]
        | "(?P<quoted>(?:[^"]|"")*)"(?!\s*\()
        | (?P<moment>(?:{_DAY})(?:[ T]{_CLOCK})?|{_CLOCK})(?![\w.])
        | (?P<number>(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)(?!\w)
        | (?P<sql>
            (?:timestamp|datetime|time|interval)\s*'[^']*'(?:\s+(?:year|month|week|day|hour|minute|second)s?\b)?
            | at\s+time\s+zone\b | (?:as\s+|::\s*){_TYPE}
        )
        | (?P<keyword>{_KEYWORDS})\b
        | (?P<bracket>(?:\w+|"\w+")?\s*\(|\[)
        | (?P<words>{_WORD}(?:\s+{_WORD})*)
        | (?P<operator><=>|[<>=!]=|<>|\*\*|\^@|//|&&|\|\||!?~~?\*?|\S)
    )""",
    re.IGNORECASE | re.VERBOSE,
)
_SYNONYMS = {"==": "=", "<>": "!=", "**": "^", "&&": "and", "\u2260": "!=", "\u2264": "<=", "\u2265": ">="}
_SYNONYMS |= {"\N{MULTIPLICATION SIGN}": "*", "\N{MINUS SIGN}": "-"}
# A subquery can name any file, and a comment would hide what follows it.
_QUERY = re.compile(r"^\W*select\b|\(\s*(select|table|values|with)\b|\bread_\w+\s*\(|--|/\*|[;`$\\]", re.IGNORECASE)
_FILE = re.compile(r"select\b.*\bfrom\b|read_\w+\W*\(", re.IGNORECASE | re.DOTALL)
QUOTED = re.compile(r"""'[^']*'|"[^"]*\"""")


class ExpressionError(ValueError):
    """An expression is malformed, ambiguous or not allowed.

    The message continues a sentence that starts by quoting the expression, and gives the spelling to use.
    """


@dataclass(frozen=True)
class Token:
    """One token of an expression: a name, a literal, a symbol, a piece of raw SQL, or a group of further tokens.

    A `symbol` is an operator or a keyword, in lower case. `sql` is passed to polars as it is. A `text` that is not
    quoted is a date or a time of day. A `group` holds `inner` tokens, and its value is what opens it: a bracket, with
    any function's name, or `case`.
    """

    kind: Literal["name", "number", "text", "symbol", "sql", "group"]
    value: str
    inner: tuple["Token", ...] = ()
    is_quoted: bool = False

    def is_one_of(self, symbols: Collection[str]) -> bool:
        """Return whether this token is an operator or keyword among `symbols`."""
        return self.kind == "symbol" and self.value in symbols


Tokens = Sequence[Token]


def refuse_queries(text: str) -> None:
    """Raise if polars could take the text for a query, which may read any file."""
    if _QUERY.search(QUOTED.sub(" ", text)) or _FILE.search(text):
        raise ExpressionError("is not a plain expression. A term may only combine columns of its row.")


def tokenize(text: str) -> Tokens:
    """Split the text into tokens, with those between brackets, or between `case` and `end`, as one group."""
    if len(text) > MAX_CHARACTERS:
        raise ExpressionError(
            f"has {len(text):,} characters, and the limit is {MAX_CHARACTERS:,}. Join a list instead."
        )
    refuse_queries(text)
    flat = list(_flat_tokens(text.strip()))
    if (count := sum(token.kind == "symbol" and token.value != "," for token in flat)) > MAX_OPERATORS:
        raise ExpressionError(
            f"has {count:,} operators, and the limit is {MAX_OPERATORS:,}. Use in (...), or join a list."
        )
    levels: list[tuple[str, list[Token]]] = [("", [])]
    for token in flat:
        opening, inner = levels[-1]
        if token.kind == "group" or token.is_one_of(["case"]):
            levels.append((token.value, []))
            if len(levels) > MAX_DEPTH:
                raise ExpressionError(f"has brackets nested more than {MAX_DEPTH} deep, which is the limit.")
        elif opening and token.is_one_of([closing_symbol(opening)]):
            levels.pop()
            levels[-1][1].append(Token("group", opening, tuple(inner)))
        elif token.is_one_of(")]"):
            raise ExpressionError("closes a bracket that is not open.")
        else:
            inner.append(token)
    if len(levels) > 1:
        raise ExpressionError(f'lacks a closing "{closing_symbol(levels[-1][0])}".')
    return levels[0][1]


def closing_symbol(opening: str) -> str:
    """Return the bracket or keyword that closes a group which starts with `opening`."""
    return {"case": "end", "[": "]"}.get(opening, ")")


def _flat_tokens(text: str) -> Iterator[Token]:
    """Yield the text's tokens without nesting them. An opening bracket is a `group` with no inner tokens yet."""
    for match in _TOKEN.finditer(text):
        kind, value = match.lastgroup, match[match.lastgroup or 0]
        if kind in ("text", "curly", "moment"):
            yield Token("text", value.replace("''", "'"), is_quoted=kind != "moment")
        elif kind == "date":
            yield Token("text", value)
        elif kind == "quoted":
            yield Token("name", value.replace('""', '"'), is_quoted=True)
        elif kind == "words":
            # SQL would take the second word of `price net` for an alias, and drop it.
            yield Token("name", " ".join(value.split()))
        elif kind == "number":
            yield Token("number", value)
        elif kind == "sql":
            yield Token("sql", value)
        elif kind == "bracket":
            yield Token("group", "".join(value.split()))
        elif value in "'\"":
            raise ExpressionError("has a quotation mark that is not closed. Within a label, write an apostrophe twice.")
        else:
            yield Token("symbol", _SYNONYMS.get(value, value.lower()))


def split(tokens: Tokens, symbols: Collection[str]) -> tuple[list[Tokens], list[str]]:
    """Split tokens at these symbols, and return the parts and the separators. The `and` of a `between` is skipped."""
    parts: list[list[Token]] = [[]]
    found, is_in_between = [], False
    for token in tokens:
        if token.is_one_of(symbols) and not (is_in_between and token.value == "and"):
            parts.append([])
            found.append(token.value)
        else:
            parts[-1].append(token)
            is_in_between = token.is_one_of(["between"]) or (is_in_between and not token.is_one_of(["and"]))
    return list(parts), found


def names_a_column(tokens: Tokens) -> bool:
    """Return whether any of the tokens, at any depth, is a column name."""
    return any(token.kind == "name" or names_a_column(token.inner) for token in tokens)


def name_in_sql(name: str) -> str:
    """Return a column name as a double-quoted SQL identifier."""
    return '"' + name.replace('"', '""') + '"'


def text_in_sql(text: str) -> str:
    """Return text as a single-quoted SQL string literal."""
    return "'" + text.replace("'", "''") + "'"
