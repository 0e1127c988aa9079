import numpy as np
import polars as pl
import pytest

from fractile.tables.terms import Term

X = np.random.default_rng(0).uniform(1, 9, 60)
FRAME = pl.DataFrame({"x": X, "list price": X[::-1], "name": ["a^2", "b"] * 30})


@pytest.mark.parametrize(
    "text",
    [
        "x - quantile_cont(x, 0.5)",
        "x > quantile_disc(x, 0.97)",
        'x * corr(x, "list price")',
        "x / total(x)",
        "x - array_mean(array_agg(x))",
        'x - "avg"(x)',
        "total(x)",
        "1 + 1",
    ],
)
def test_a_term_that_looks_beyond_its_row_is_refused(text):
    with pytest.raises(ValueError, match="other rows"):
        Term.read(text, FRAME, categorical=False)


@pytest.mark.parametrize(
    ("text", "expected"),
    [("x^2", X**2), ("-x ** 0.5", -(X**0.5)), ('x * "list price"^-1', X / X[::-1]), ("name = 'a^2'", [1, 0] * 30)],
)
def test_a_power_of_a_column_may_be_written_as_elsewhere(text, expected):
    assert Term.read(text, FRAME, categorical=False).matrix(FRAME)[:, 0] == pytest.approx(expected)


@pytest.mark.parametrize(("text", "hint"), [("log(x)", r"ln\(x\)"), ("(x + 1)^2", r"pow\(x, 2\)")])
def test_another_spelling_gets_a_hint(text, hint):
    with pytest.raises(ValueError, match=hint):
        Term.read(text, FRAME, categorical=False)
