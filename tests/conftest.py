"""Options for further runs of the tests.

`--brief` is for other versions of the libraries, without the cases that use them alike. `--last-digits` stands in for
another processor.
"""

from itertools import groupby
from pathlib import Path

import numpy as np

# These tests differ in their numbers or options. Those of types and files are elsewhere, and all run.
_SAMPLED = (
    *("cli", "demand/fit", "demand/predict", "evaluation", "inference", "planning", "solvers"),
    *(f"estimators/test_{name}.py" for name in ("optimality", "proofs", "statistics")),
)
# Of each such file's tests, one in this many runs, starting with the first.
_SAMPLE_STEP = 3


def pytest_addoption(parser):
    parser.addoption("--brief", action="store_true", help="run one case of each sweep, and no test marked once")
    parser.addoption("--last-digits", action="store_true", help="round np.exp and np.log as another processor might")


class _RoundedOtherwise:
    """A NumPy function whose inexact results move by a unit in the last place, or stay, as their own bits decide."""

    def __init__(self, function):
        self.function = function

    def __getattr__(self, name):
        return getattr(self.function, name)

    def __call__(self, *arguments, **options):
        result = self.function(*arguments, **options)
        if options or not isinstance(result, np.ndarray) or result.dtype != np.float64:
            return result
        is_inexact = np.isfinite(result) & (result != 0) & (result != 1)
        bits = result.view(np.int64)
        bits += is_inexact * (bits % 3 - 1)
        return result


def pytest_configure(config):
    if config.getoption("--last-digits"):
        np.exp, np.log = _RoundedOtherwise(np.exp), _RoundedOtherwise(np.log)


def _is_sampled(item):
    return item.path.relative_to(Path(__file__).parent).as_posix().startswith(_SAMPLED)


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--brief"):
        return
    first_cases = {item.function: item for item in reversed(items)}
    kept = (item for item in items if not item.get_closest_marker("once"))
    kept = [
        item
        for item in kept
        if first_cases[item.function] is item or not (_is_sampled(item) or item.get_closest_marker("sweep"))
    ]
    files = [list(own) for _, own in groupby(kept, key=lambda item: item.path)]
    items[:] = [item for own in files for item in (own[::_SAMPLE_STEP] if _is_sampled(own[0]) else own)]
