import polars as pl
import pytest

from fractile.tables.labels import first_match
from fractile.tables.terms import Term


@pytest.mark.parametrize("known", [[3.0, 1.5, 1.0], [3, 2, 1], ["3.0", "1.5", "1.0"], ["3", "x", "1"]], ids=str)
@pytest.mark.parametrize("sought", [[1.0], [1.0, 2.25], [1], ["1"], ["1.0"]], ids=str)
def test_a_number_is_the_same_label_whatever_its_type_and_its_neighbours(known, sought):
    table, rows = pl.DataFrame({"size": known}), pl.DataFrame({"size": sought})
    assert first_match(rows, table, ["size"])[0] == 2
    assert Term.read("size", table, categorical=True).matrix(rows)[0].tolist() == [1, 0, 0]


def test_codes_that_are_equal_as_numbers_stay_apart():
    table = pl.DataFrame({"code": ["007", "1.1", "2", "2.0"]})
    assert first_match(pl.DataFrame({"code": ["7", "1.10", "2.0", "2"]}), table, ["code"]).tolist() == [-1, -1, 3, 2]
