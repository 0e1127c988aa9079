"""A formula's text, parsed by the optional library formulaic, and the columns that it reads."""

import ast
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

from fractile._checks import quoted

INTERCEPT = "Intercept"
"""The name of formulaic's column of ones."""
# A column whose name is no Python identifier is written `like this` or Q("like this").
_QUOTED_NAME = r"""`([^`]*)`|\bQ\(['"](.*?)['"]\)"""
# formulaic's modules and codings of categories, which stand in a formula without being called.
_RESERVED_NAMES = ("np", "contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")
# What to write in place of R's habits, by a pattern in the error that each causes.
_ADVICE = {
    r"The `\.` operator": '"." is not supported. Name the terms, as in "y ~ " + " + ".join(names).',
    r"'xor'|for \^": 'A power is written with "**", as in I(age**2).',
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
        plain = {re.sub(r"\W", "_", name): name for name in source_columns(terms)}
        if clash := [name for name in source_columns(terms) if name not in plain.values() or name == INTERCEPT]:
            raise ValueError(f'In a formula, the column "{clash[0]}" would be confused with another. Rename it.')
        return cls(formula.lhs, terms, list(dict.fromkeys(term.factors[0].expr for term in labels)))

    @property
    def sources(self) -> list[str]:
        """The names of the columns that the formula reads."""
        return list(dict.fromkeys([*source_columns(self.response), *source_columns(self.terms), *self.labels]))

    @property
    def coded(self) -> list[str]:
        """The names of the columns that the formula declares to be categories, by the bar or by `C()`."""
        return [*self.labels, *coded_columns(self.terms)]

    @property
    def has_intercept(self) -> bool:
        return any(not term.degree for term in self.terms)


def _is_one_term(text: str) -> bool:
    """Return whether the text is one name or one call, with no operator outside its brackets."""
    text, count = re.sub(r"`[^`]*`|\{.*\}", "name", text), 1
    while count:
        text, count = re.subn(r"\([^()]*\)", "", text)
    return bool(re.fullmatch(r"[\w.]+", text.strip()))


def source_columns(terms: Any) -> list[str]:
    """Return the names of the columns that formulaic's terms read."""
    return list(dict.fromkeys(name for term in terms for factor in term.factors for name in _columns_in(factor)))


def coded_columns(terms: Any) -> list[str]:
    """Return the names of the columns that formulaic's terms read inside `C()`."""
    return [name for term in terms for one in term.factors if one.expr.startswith("C(") for name in _columns_in(one)]


def _columns_in(factor: Any) -> list[str]:
    """Return the columns that one factor of a term reads. formulaic's own list lacks those inside `bs` and `center`."""
    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    nodes = list(ast.walk(ast.parse(re.sub(_QUOTED_NAME, "0", factor.expr).strip(), mode="eval")))
    functions = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    names = [node.id for node in nodes if isinstance(node, ast.Name) and id(node) not in functions]
    in_quotes = ["".join(groups) for groups in re.findall(_QUOTED_NAME, factor.expr)]
    return [name for name in names if name not in _RESERVED_NAMES] + in_quotes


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
    except (FormulaicError, SyntaxError) as error:
        cause = str(error).splitlines()[0]
        cause = next((advice for pattern, advice in _ADVICE.items() if re.search(pattern, cause)), cause)
        raise ValueError(f"The formula cannot be used: {cause}") from error
