import datetime as dt

import numpy as np
import polars as pl
import pytest

from fractile.tables.expressions import evaluate, rows_where, written_name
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


@pytest.mark.parametrize(("text", "hint"), [("log(x)", r"ln\(x\)"), ("2 x", r"2 \* x")])
def test_another_spelling_gets_a_hint(text, hint):
    with pytest.raises(ValueError, match=hint):
        Term.read(text, FRAME, categorical=False)


TIMES = [dt.datetime(2025, 3, 7, 23), dt.datetime(2025, 3, 8, 8), dt.datetime(2025, 3, 8, 23), dt.datetime(2025, 4, 1)]
ROWS = pl.DataFrame(
    {
        "n": [0, 1, 2, 7],
        "x": [0.0, float("nan"), 3.0, None],
        "x net": [1.0, 2.0, 3.0, 4.0],
        "Price (net)": [1.0, 2.0, 3.0, 4.0],
        "void": [0, 1, 0, 1],
        "paid": [True, False, False, True],
        "said": ["true", "false", "TRUE", None],
        "item": pl.Series(["Simit", "SİMİT", "Baker's", None], dtype=pl.Categorical),
        "store": ["7", "07", "web", "12"],
        "at": pl.Series(TIMES).dt.replace_time_zone("Australia/Sydney"),
        "day": [time.date() for time in TIMES],
        "compact": [20250307, 20250308, 20250308, 20250401],
        "card": [4006381333931123456 + k for k in range(4)],
        "blank": pl.Series([None] * 4, dtype=pl.Int64),
        "clock": ["9:05", "14:00", "23:10", "2:30 pm"],
    }
)


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("n > 1 & n < 5", [2]),
        ("n < 1 | n > 5 && void", [0, 3]),
        ("n < 1 || n > 5", [0, 3]),
        ("(n > 0) & ~void", [2]),
        ("paid & n > 1", [3]),
        ("n & 2 = 2", [2, 3]),
        ("item || store = 'simit7'", [0]),
        ("0 < n < 5", [1, 2]),
        ("7 >= n > 1", [2, 3]),
        ("n not between 1 and 2 and n == 7", [3]),
        ("n > 1 = true", [2, 3]),
        ("x > -1", [0, 2]),
        ("x != 0", [2]),
        ("x / n > 1", [2]),
        ("x = null", [1, 3]),
        ("X NET > 2", [2, 3]),
        ("void = 'false'", [0, 2]),
        ("void = Yes", [1, 3]),
        ("paid = 'N'", [1, 2]),
        ("said = true", [0, 2]),
        ("item = 'simit'", [0, 1]),
        ("item in ['BAKER''S', 'x']", [2]),
        ("item <> \u2018simit\u2019", [2, 3]),
        ("item not like 'b%'", [0, 1, 3]),
        ("store = 7", [0, 1]),
        ("store = '7'", [0]),
        ("store != 7", [2, 3]),
        ("store > 8", [3]),
        ("store % 2 = 0", [3]),
        ("store + 1 > 8", [3]),
        ("1 + store = 8", [0, 1]),
        ("item + store = 'simit7'", [0]),
        ("day >= 2025-03-08", [1, 2, 3]),
        ("2025-03-08 <= day <= 31.03.2025", [1, 2]),
        ("day = '2025-03'", [0, 1, 2]),
        ("compact < 2025-03-08", [0]),
        ("at <> '2025-03-08'", [0, 3]),
        ("at <= date '2025-03-08'", [0, 1, 2]),
        ("at > 2025-03-08 08:00", [2, 3]),
        ("at in ('2025-03-07', '2025-04-01')", [0, 3]),
        ("extract(hour from at) = 23", [0, 2]),
        ("day + interval '1 day' > 2025-03-08", [1, 2, 3]),
        ("day - 2025-03-07 > interval '1 day'", [3]),
        ("clock < 14:30", [0, 1]),
        ("at < 14:30", [1, 3]),
        ("day <= 'March 2025'", [0, 1, 2]),
        ("day - 2025-03-07 < 2", [0, 1, 2]),
        ("store in (7, 'WEB')", [0, 1, 2]),
        ("card = 4006381333931123457", [1]),
        ("item = 'simit' is true", [0, 1]),
        ("n > 1 xor void", [1, 2]),
        ("blank != 'fair'", [0, 1, 2, 3]),
        ("cast(n > 1 & n < 5 as int) = 1", [2]),
        ("position('e' in store) = 2", [2]),
        ("case void when 'yes' then n else 0 end > 1", [3]),
    ],
)
def test_a_condition_means_what_its_writer_meant(condition, rows):
    assert rows_where(condition, ROWS).fill_null(False).arg_true().to_list() == rows


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 * x net", [2, 4, 6, 8]),
        ("-(n + 1)^2", [-1, -4, -9, -64]),
        ("2^n^0", [2] * 4),
        ("2 * n as twice", [0, 2, 4, 14]),
    ],
)
def test_arithmetic_means_what_its_writer_meant(text, expected):
    assert evaluate(text, ROWS).to_list() == expected


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("0.4 * n euros", 'left over after "n"'),
        ("(n + 1) euros", "Nor is it a SQL expression"),
        ("2 * Price (net)", r'"Price \(net\)" needs its double quotes'),
        ("0,4 * n", "0.4"),
        ("n * 40% + 0.1", "not 40%"),
        ("n = (1 | 2)", r"in \(1, 2\)"),
        ("max(n, x)", "greatest"),
        ("n = 1 | 2", r"in \(1, 2\)"),
        ("item = 'a' or 'b'", r"in \(1, 2\)"),
        ("item = Simit", "single quotes: 'Simit'"),
        ('item = "Simit"', "single quotes: 'Simit'"),
        ("item = 'Baker's'", "apostrophe twice"),
        ("day > 01/04/2025", "year first"),
        ("day > 2025-02-30", "year first"),
        ("day > 2025-04", "'2025-03'"),
        ("day > 2024", "'2025'"),
        ("n > 2025-03-01", "holds numbers"),
        ("n = 'many'", "holds numbers"),
        ("item > 5", "has text"),
        ("n => 1", "one side"),
        ("n) + (n", "not open"),
        ("n > (select 1)", "not a plain expression"),
        pytest.param("(" * 200 + "n" + ")" * 200, "nested", id="deep"),
        pytest.param(" + ".join("n" * 30_000), "limit is 20,000", id="long"),
    ],
)
def test_an_unclear_expression_is_refused_with_the_spelling_to_use(text, advice):
    with pytest.raises(ValueError, match=advice):
        evaluate(text, ROWS)


def test_long_chains_keep_their_value():
    rng = np.random.default_rng(0)
    for operators in (["+", "-", "-", "* -"], ["*", "/"]):
        text = "x" + "".join(f" {rng.choice(operators)} {rng.uniform(0.8, 1.2):.2f}" for _ in range(700))
        assert evaluate(text, FRAME).to_numpy() == pytest.approx(eval(text, {"x": X}))
    assert rows_where(" or ".join(f"n = {k}" for k in range(2, 900)), ROWS).to_list() == [False, False, True, True]
    steps = " ".join(f"when x < {k / 50} then {k}" for k in range(400))
    assert evaluate(f"case {steps} else 400 end", FRAME).to_list() == np.minimum(X * 50 // 1 + 1, 400).tolist()


@pytest.mark.parametrize("name", ["x net", "Price (net)", "Sold in store", "end", "2024", "Größe", 'a"b', "a-b"])
def test_any_name_can_be_written(name):
    assert evaluate(f"2 * {written_name(name)}", pl.DataFrame({name: [3]})).to_list() == [6]


def test_the_term_of_an_older_model_keeps_the_reading_that_it_was_fitted_to():
    assert Term("2 * x net", True, None, is_checked=False).values(ROWS[[0, 2]]).to_list() == [0, 6]
