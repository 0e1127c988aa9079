"""A formula's text, parsed by the optional library formulaic, and the columns that it reads."""

import ast
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Self

from fractile._checks import quoted

INTERCEPT = "Intercept"
"""The name of formulaic's column of ones."""
# A column whose name is no Python identifier is written `like this` or Q("like this").
_QUOTED_NAME = r"""`([^`]*)`|\bQ\(['"](.*?)['"]\)"""
# formulaic's modules and codings of categories, which stand in a formula without being called.
_RESERVED_NAMES = ("np", "contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")
# The methods by which pandas compares a column.
_COMPARISONS = ("isin", "between", "eq", "ne", "lt", "le", "gt", "ge")
TIMES_ADVICE = "A term gives dates or durations. Take a number from them, as in I((end - start).dt.days)."
# What to write in place of R's habits, by a pattern in the error that each causes.
_ADVICE = {
    r"The `\.` operator": '"." is not supported. Name the terms, as in "y ~ " + " + ".join(names).',
    r"'xor'|for \^": 'A power is written with "**", as in I(age**2).',
    r"dtype\('<[mM]8": TIMES_ADVICE,
    r"'invert'|'r?(and|or)_'|for [&|]:": "A column of true and false is read as 1 and 0, so write 1 - a, or a * b.",
}


@dataclass(frozen=True)
class ParsedFormula:
    """A formula's response and ordinary terms, as formulaic holds them, and the columns of labels after its bar."""

    response: Any
    terms: Any
    labels: list[str]

    @classmethod
    def of(cls, text: str) -> Self:
        """Parse a formula such as `"log(wage) ~ age + sex | firm"`, or raise a `ValueError` that says what is wrong."""
        try:
            import formulaic
        except ImportError:
            raise ValueError(
                'Formulas need formulaic. Install fractile with its extra: pip install ".[formula]"'
            ) from None
        if not isinstance(text, str):
            raise ValueError(f'The formula must be text, such as "y ~ a + b", and not a {type(text).__name__}.')
        # formulaic would read "y - z" as the term y without the term z.
        response = text.partition("~")[0].strip()
        if "~" in text and not _is_one_term(response):
            raise ValueError(f'The formula needs one response before "~". For arithmetic, write I({response}).')
        with plain_errors():
            formula = formulaic.Formula(text)
        if not hasattr(formula, "lhs") or isinstance(formula.lhs, tuple) or len(formula.lhs) != 1:
            raise ValueError(f'The formula needs one response before "~", as in "y ~ a + b", but it is "{text}".')
        terms, *after_bars = formula.rhs if isinstance(formula.rhs, tuple) else [formula.rhs]
        labels = [term for part in after_bars for term in part if term.degree]
        if any(all(term.degree for term in part) for part in after_bars):
            raise ValueError('To leave out the intercept, write "- 1" before "|".')
        for term in labels:
            if len(term.factors) > 1 or term.factors[0].eval_method.value != "lookup":
                raise ValueError(f'Only columns may follow "|", and "{term}" is not one. Add it to the frame first.')
        # formulaic confuses names that differ only in punctuation, and a column with the name of its own intercept.
        names = Uses.of(terms).columns
        plain = {re.sub(r"\W", "_", name): name for name in names}
        if clash := [name for name in names if name not in plain.values() or name == INTERCEPT]:
            raise ValueError(f'In a formula, the column "{clash[0]}" would be confused with another. Rename it.')
        return cls(formula.lhs, terms, list(dict.fromkeys(term.factors[0].expr for term in labels)))

    @property
    def sources(self) -> list[str]:
        """The names of the columns that the formula reads."""
        return list(dict.fromkeys([*Uses.of(self.response).columns, *Uses.of(self.terms).columns, *self.labels]))

    @property
    def has_intercept(self) -> bool:
        return any(not term.degree for term in self.terms)


def _is_one_term(text: str) -> bool:
    """Return whether the text is one name or one call, with no operator outside its brackets."""
    text, count = re.sub(r"`[^`]*`|\{.*\}", "name", text), 1
    while count:
        text, count = re.subn(r"\([^()]*\)", "", text)
    return bool(re.fullmatch(r"[\w.]+", text.strip()))


@dataclass(frozen=True)
class Uses:
    """The columns that some of formulaic's terms read, and how. Its own list lacks those inside `bs` and `center`."""

    columns: list[str] = field(default_factory=list)
    whole: set[str] = field(default_factory=set)
    """Those that are a factor by themselves, with or without `C()`, and so have an indicator for each category."""
    coded: set[str] = field(default_factory=set)
    """Those that `C()` makes categories of, whatever their type."""
    within_codes: set[str] = field(default_factory=set)
    """Those that are anywhere inside `C()`, where long codes must keep their last digits."""
    as_numbers: set[str] = field(default_factory=set)
    """Those that are a term or a function's first argument, as in `bs(day, df=4)`. There, a date is a number."""
    as_values: set[str] = field(default_factory=set)
    """Those in an expression such as `day.dt.month` or `end - start`. There, a date stays a date."""
    as_text: dict[str, list[str]] = field(default_factory=dict)
    """Those that are compared with text or read as text, each with the texts that it is compared with."""

    @classmethod
    def of(cls, terms: Any) -> Self:
        """Find how these terms read their columns."""
        uses = cls()
        for factor in (factor for term in terms for factor in term.factors):
            if factor.eval_method.value == "lookup":
                uses._add(factor.expr, uses.whole, uses.as_numbers)
            elif factor.eval_method.value == "python":
                uses._add_expression(factor.expr)
        return uses

    def _add(self, name: str, *kinds: set[str]) -> None:
        if name not in self.columns:
            self.columns.append(name)
        for kind in kinds:
            kind.add(name)

    def _add_expression(self, text: str) -> None:
        """Add the columns that one factor in Python's syntax reads."""
        in_quotes: dict[str, str] = {}

        def stand_in(match: re.Match[str]) -> str:
            in_quotes[name := f"_quoted_{len(in_quotes)}"] = "".join(filter(None, match.groups()))
            return name

        tree = ast.parse(re.sub(_QUOTED_NAME, stand_in, text).strip(), mode="eval")
        read_as_text = {subject: _texts_in(node) for node in ast.walk(tree) for subject in _read_as_text(node)}
        for parent in ast.walk(tree):
            call = parent if isinstance(parent, ast.Call) else None
            for node in ast.iter_child_nodes(parent):
                if not isinstance(node, ast.Name) or (call and node is call.func) or node.id in _RESERVED_NAMES:
                    continue
                self._add(name := in_quotes.get(node.id, node.id))
                if text.startswith("C("):
                    self.within_codes.add(name)
                if node in read_as_text:
                    self.as_text.setdefault(name, []).extend(read_as_text[node])
                elif not call or node is not call.args[0]:
                    self.as_values.add(name)
                elif ast.unparse(call.func) == "C":
                    self._add(name, self.whole, self.coded)
                else:
                    self.as_numbers.add(name)


def _texts_in(node: ast.AST) -> list[str]:
    """Return the quoted texts in a part of an expression."""
    return [leaf.value for leaf in ast.walk(node) if isinstance(leaf, ast.Constant) and isinstance(leaf.value, str)]


def _read_as_text(node: ast.AST) -> list[ast.expr]:
    """Return what one node of an expression treats as text, as in `a == "b"`, `a.isin(["b"])` or `a.str[0]`."""
    if isinstance(node, ast.Compare):
        operands = [node.left, *node.comparators]
        return operands if any(isinstance(one, ast.Constant) and _texts_in(one) for one in operands) else []
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr in _COMPARISONS:
        return [node.func.value] if any(map(_texts_in, node.args)) else []
    return [node.value] if isinstance(node, ast.Attribute) and node.attr == "str" else []


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn formulaic's errors into a `ValueError` of one line."""
    from formulaic.errors import DataMismatchWarning, FormulaicError

    try:
        yield
    except DataMismatchWarning as warning:
        listed = re.sub(r"np\.\w+\((.*?)\)", r"\1", str(warning).partition("{")[2].partition("}")[0])
        unseen = quoted(name.strip("'") for name in listed.split(", "))
        raise ValueError(
            f"These rows have categories that the fit did not see: {unseen}. Leave them out, or put their column "
            'after "|", where a new label gets the mean effect.'
        ) from None
    except (FormulaicError, SyntaxError, TypeError) as error:
        cause = str(error).splitlines()[0]
        cause = next((advice for pattern, advice in _ADVICE.items() if re.search(pattern, cause)), cause)
        raise ValueError(f"The formula cannot be used: {cause}") from error
