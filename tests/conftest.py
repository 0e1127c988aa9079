"""`--brief` is for a second run at other versions of the libraries, without the cases that use them alike."""

from pathlib import Path

# These tests' cases differ in their numbers or options. Those of types and files are in other folders.
_SWEPT_FOLDERS = {"cli", "demand/fit", "demand/predict", "evaluation", "planning", "solvers"}


def pytest_addoption(parser):
    parser.addoption("--brief", action="store_true", help="run one case of each sweep, and no test marked once")


def _is_sweep(item):
    folder = item.path.parent.relative_to(Path(__file__).parent).as_posix()
    return folder in _SWEPT_FOLDERS or item.get_closest_marker("sweep")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--brief"):
        return
    first_cases = {item.function: item for item in reversed(items)}
    kept = (item for item in items if not item.get_closest_marker("once"))
    items[:] = [item for item in kept if not _is_sweep(item) or first_cases[item.function] is item]
