"""`--brief` runs one case of each test that is marked `sweep`, for a second run at other versions of the libraries."""


def pytest_addoption(parser):
    parser.addoption("--brief", action="store_true", help="run only the first case of each test marked sweep")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--brief"):
        return
    first_cases = {item.function: item for item in reversed(items)}
    items[:] = [item for item in items if not item.get_closest_marker("sweep") or first_cases[item.function] is item]
