"""Results do not move unless a change means them to. `plan_cases.py` has the cases, and records them."""

import json

import pytest

from plan_cases import CASES, RECORD, assert_as_recorded, results

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("case", CASES)
def test_results_are_those_recorded(case):
    assert_as_recorded(results(case), json.loads(RECORD.read_text())[case])
