"""`--brief` is for a second run at other versions of the libraries, without the cases that use them alike."""

from itertools import groupby
from pathlib import Path

# These tests differ in their numbers or options. Those of types and files are elsewhere, and all run.
_SAMPLED = (
    *("cli", "demand/fit", "demand/predict", "evaluation", "inference", "planning", "solvers"),
    *(f"estimators/test_{name}.py" for name in ("optimality", "proofs", "statistics")),
)
# Of each such file's tests, one in this many runs, starting with the first.
_SAMPLE_STEP = 3


def pytest_addoption(parser):
    parser.addoption("--brief", action="store_true", help="run one case of each sweep, and no test marked once")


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
