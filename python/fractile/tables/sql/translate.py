"""Translation of an expression's tokens to polars SQL: its conditions, comparisons and arithmetic.

Whatever is not understood here, such as a function, goes to polars as it was written. A general SQL parser would
not do in its place: it binds `&` and `|` tighter than comparisons, and respells polars' own functions.
"""

from dataclasses import dataclass
from itertools import pairwise

from fractile.tables.sql.operands import Operands, date_in_sql, join_balanced
from fractile.tables.sql.tokens import (
    ExpressionError,
    Token,
    Tokens,
    closing_symbol,
    name_in_sql,
    names_a_column,
    split,
    text_in_sql,
)

_MIRRORED_COMPARISONS = {"=": "=", "!=": "!=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}
_PREDICATES = ("between", "in", "like", "ilike")
_ARITHMETIC = ("-", "*", "/", "%", "^")
_BOOLEAN_LITERALS = {"true": "1", "false": "0"}
# polars reads and runs a chain of so many terms or branches quickly. Longer ones are split into halves.
_LONGEST_CHAIN = 32


def translate(tokens: Tokens, operands: Operands) -> str:
    """Translate an expression's tokens to polars SQL with the meaning that its writer intended."""
    if tokens and tokens[-1].kind == "sql" and tokens[-1].value.split()[0].lower() == "as":
        tokens = tokens[:-1]
    if any(token.is_one_of(",") for token in tokens):
        raise ExpressionError(
            "has a comma outside brackets. Write numbers as 0.4 and 1000, and labels as x in ('a', 'b')."
        )
    # Within brackets, a word that is left over is an error and not an alias.
    return f"({_Translator(operands).expression(tokens)})"


@dataclass(frozen=True)
class _Translator:
    """A recursive-descent translator. Each method returns SQL for one level of precedence, from loosest to tightest."""

    operands: Operands

    def expression(self, tokens: Tokens) -> str:
        """Return SQL for a whole expression, splitting it at `or`, `and` and `not`."""
        tokens = _spell_out_connectives(tokens)
        for connective in ("or", "and"):
            if len(parts := split(tokens, [connective])[0]) > 1:
                return join_balanced([self._condition(part) for part in parts], connective)
        if tokens and tokens[0].is_one_of(["not", "!", "~"]):
            return f"(not {self._condition(tokens[1:])})"
        return self._comparison(tokens)

    def _condition(self, tokens: Tokens) -> str:
        """Return SQL for an expression that is used as a condition. A numeric one is true where it is not zero."""
        if len(tokens) == 1 and tokens[0].kind in ("number", "text"):
            raise ExpressionError(
                f"has {tokens[0].value} alone as a condition. To allow several values, write x in (1, 2)."
            )
        sql = self.expression(tokens)
        return sql if _is_comparison(tokens) or not self.operands.type_of(sql).is_numeric() else f"({sql} != 0)"

    def _comparison(self, tokens: Tokens) -> str:
        """Return SQL for `xor`, `is`, a chain such as `a < b < c`, a predicate such as `in`, or else arithmetic."""
        if len(sides := split(tokens, ["xor"])[0]) > 1:
            return join_balanced([self._condition(side) for side in sides], "xor")
        if places := [k for k, token in enumerate(tokens) if token.is_one_of(["is"])]:
            return f"({self._comparison(tokens[: places[-1]])}) {self._join_tokens(tokens[places[-1] :])}"
        sides, operators = split(tokens, _MIRRORED_COMPARISONS)
        if len(operators) > 1 and len(sides[-1]) == 1 and sides[-1][0].is_one_of(_BOOLEAN_LITERALS):
            return f"({self._comparison(tokens[:-2])} {operators[-1]} {sides[-1][0].value})"
        if operators:
            pairs = zip(pairwise(sides), operators, strict=True)
            return join_balanced(
                [self._binary_comparison(left, operator, right) for (left, right), operator in pairs], "and"
            )
        sides, tests = split(tokens, _PREDICATES)
        if len(tests) != 1 or not all(sides):
            return self._arithmetic(tokens)
        left, right = sides
        if left[-1].is_one_of(["not"]):
            return f"(not {self._predicate(left[:-1], tests[0], right)})"
        return self._predicate(left, tests[0], right)

    def _predicate(self, left: Tokens, test: str, right: Tokens) -> str:
        """Return SQL for `left test right`, where `test` is `between`, `in`, `like` or `ilike`."""
        if test == "between" and len(ends := split(right, ["and"])[0]) == 2:
            return (
                f"({self._binary_comparison(left, '>=', ends[0])} and {self._binary_comparison(left, '<=', ends[1])})"
            )
        if test == "in" and len(right) == 1 and right[0].kind == "group" and right[0].value in "([":
            options = split(right[0].inner, [","])[0]
            values = [value for option in options if (value := _as_literal(option))]
            if len(values) == len(options):
                return self.operands.compare_with_values(self._arithmetic(left), "=", values)
            return join_balanced([self._binary_comparison(left, "=", option) for option in options], "or")
        return f"({self._arithmetic(left)} {'ilike' if test == 'like' else test} {self._join_tokens(right)})"

    def _binary_comparison(self, left: Tokens, operator: str, right: Tokens) -> str:
        """Return SQL for the single comparison `left operator right`, with any column moved to the left side."""
        if not (left and right):
            raise ExpressionError(f'lacks one side of a comparison with "{operator}".')
        if not names_a_column(left) and names_a_column(right):
            left, operator, right = right, _MIRRORED_COMPARISONS[operator], left
        if operator in ("=", "!=") and len(right) == 1:
            if right[0].is_one_of(["null"]):
                return f"({self._arithmetic(left)} is {'not ' * (operator == '!=')}null)"
            if right[0].kind == "name" and not right[0].is_quoted and right[0].value.lower() in ("yes", "no"):
                right = [Token("text", right[0].value, is_quoted=True)]
        if value := _as_literal(right):
            return self.operands.compare_with_values(self._arithmetic(left), operator, [value])
        return self.operands.compare(self._arithmetic(left), operator, self._arithmetic(right))

    def _arithmetic(self, tokens: Tokens) -> str:
        """Return SQL for arithmetic. A long sum or product is halved, as in `a - b - c + d = (a - b) - (c - d)`."""
        if any(token.kind == "symbol" and token.value not in ("+", "-", "*", "/", "^") for token in tokens):
            return self._join_tokens(tokens)
        for plain, inverse in ("+-", "*/"):
            places = [k for k in range(1, len(tokens)) if tokens[k].is_one_of([plain, inverse])]
            places = [k for k in places if tokens[k - 1].kind != "symbol"]
            if len(places) > _LONGEST_CHAIN:
                middle, rest = places[len(places) // 2], list(tokens)
                for k in places if tokens[middle].value == inverse else []:
                    rest[k] = Token("symbol", plain if tokens[k].value == inverse else inverse)
                return (
                    f"({self._arithmetic(tokens[:middle])}) {tokens[middle].value} "
                    f"({self._arithmetic(rest[middle + 1 :])})"
                )
            if places:
                break
        return self._join_tokens(tokens)

    def _join_tokens(self, tokens: Tokens) -> str:
        """Return the tokens as SQL in their order, with `^` as `pow` and with text columns in arithmetic as numbers."""
        words = [self._token(token) for token in tokens]
        # Without a number in it, a sum may be joining text.
        arithmetic = (*_ARITHMETIC, "+") if any(token.kind == "number" for token in tokens) else _ARITHMETIC
        for k, token in enumerate(tokens):
            is_share = token.is_one_of(["%"]) and k and tokens[k - 1].kind == "number"
            if is_share and (k + 1 == len(tokens) or tokens[k + 1].kind == "symbol"):
                raise ExpressionError(
                    "has a percent sign, which means a remainder. For a share write 0.4 * price, not 40%."
                )
            if token.kind == "name" and any(one.is_one_of(arithmetic) for one in tokens[max(k - 1, 0) : k + 2]):
                words[k] = self.operands.as_number(words[k])
        for k in reversed(range(1, len(tokens) - 1)):
            if tokens[k].is_one_of(["^"]):
                end = k + 2 + tokens[k + 1].is_one_of(["-"])
                words[k - 1 : end] = [f"pow({words[k - 1]}, {''.join(words[k + 1 : end])})"]
        return " ".join(words)

    def _token(self, token: Token) -> str:
        """Return SQL for one token, translating the contents of a group recursively."""
        if token.kind == "text":
            if token.is_quoted:
                return text_in_sql(token.value)
            # Outside a comparison, 20/24/60 is a fraction.
            return token.value if "/" in token.value else date_in_sql(token.value)
        if token.kind == "number" and "." in token.value and "e" not in token.value.lower():
            return f"{token.value}e0"  # polars would divide two decimals to only a few digits.
        if token.kind == "name":
            return name_in_sql(token.value) if token.is_quoted or not token.value.isidentifier() else token.value
        if token.kind != "group":
            return token.value
        if token.value == "case":
            return self._case(token.inner)
        arguments = [self._argument(part) for part in split(token.inner, [","])[0]]
        return f"{token.value}{', '.join(arguments)}{closing_symbol(token.value)}"

    def _argument(self, tokens: Tokens) -> str:
        """Return SQL for a function's argument.

        Some functions have a syntax of their own, as in `cast(x > 1 as int)` and `position('a' in x)`.
        """
        for k, token in enumerate(tokens):
            if token.kind == "sql" and token.value.split()[0].lower() == "as":
                return f"{self.expression(tokens[:k])} {self._join_tokens(tokens[k:])}"
        is_position = len(tokens) == 3 and tokens[1].is_one_of(["in"]) and tokens[2].kind != "group"
        return self._join_tokens(tokens) if is_position else self.expression(tokens)

    def _case(self, tokens: Tokens) -> str:
        """Return SQL for a `case` expression, given the tokens between `case` and `end`."""
        (subject, *parts), words = split(tokens, ["when", "then", "else"])
        otherwise = self.expression(parts.pop()) if words[-1:] == ["else"] else "null"
        if not parts or words[: len(parts)] != ["when", "then"] * (len(parts) // 2):
            raise ExpressionError("has an incomplete case. Write case when x > 1 then 2 else 3 end.")
        tests = [
            self._binary_comparison(subject, "=", part) if subject else self._condition(part) for part in parts[::2]
        ]
        return _case_sql(tests, [self.expression(part) for part in parts[1::2]], otherwise)


def _case_sql(tests: list[str], results: list[str], otherwise: str) -> str:
    """Return a SQL `case` with a branch for each test and result. A long one is split into nested halves."""
    if len(tests) > _LONGEST_CHAIN:
        half = len(tests) // 2
        early, late = (
            _case_sql(tests[:half], results[:half], "null"),
            _case_sql(tests[half:], results[half:], otherwise),
        )
        return f"case when {join_balanced(tests[:half], 'or')} then {early} else {late} end"
    branches = " ".join(f"when {test} then {result}" for test, result in zip(tests, results, strict=True))
    return f"case {branches} else {otherwise} end"


def _as_literal(tokens: Tokens) -> Token | None:
    """Return the tokens as one number or text token if they form a single literal, such as -1 or true, else None."""
    if len(tokens) == 2 and tokens[0].is_one_of(["-"]) and tokens[1].kind == "number":
        return Token("number", f"-{tokens[1].value}")
    if len(tokens) == 1 and tokens[0].is_one_of(_BOOLEAN_LITERALS):
        return Token("number", _BOOLEAN_LITERALS[tokens[0].value])
    return tokens[0] if len(tokens) == 1 and tokens[0].kind in ("number", "text") else None


def _is_comparison(tokens: Tokens) -> bool:
    """Return whether the tokens have a comparison or predicate at their top level, ignoring enclosing brackets."""
    if len(tokens) == 1 and tokens[0].kind == "group" and tokens[0].value == "(":
        return _is_comparison(tokens[0].inner)
    return any(token.is_one_of([*_MIRRORED_COMPARISONS, *_PREDICATES, "is"]) for token in tokens)


def _spell_out_connectives(tokens: Tokens) -> Tokens:
    """Replace `&`, `|` and `||` with `and` and `or`, unless they mask bits, as in `code & 4`, or join text."""
    parts, signs = split(tokens, ["&", "|", "||", "and", "or"])
    result = list(parts[0])
    for (before, after), sign in zip(pairwise(parts), signs, strict=True):
        masks_bits = sign in ("&", "|") and names_a_column(before) and not _is_comparison(before)
        masks_bits &= not names_a_column(split(after, _MIRRORED_COMPARISONS)[0][0])
        masks_bits &= not (_is_comparison(after) and names_a_column(after))
        joins_text = sign == "||" and not (_is_comparison(before) and _is_comparison(after))
        word = sign if masks_bits or joins_text else {"&": "and", "|": "or", "||": "or"}.get(sign, sign)
        result += [Token("symbol", word), *after]
    return result
