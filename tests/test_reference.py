"""docs/reference.md says what the code does."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import fractile as fr
from fractile.cli.parser import build_parser
from fractile.planning.output.notes import NOTES
from histories import model, shop

DOCS = Path(__file__).parents[1] / "docs"
REFERENCE = (DOCS / "reference.md").read_text()
PROSE = re.sub(r"```.*?```", "", REFERENCE + (DOCS / "files.md").read_text(), flags=re.DOTALL)
REGRESSORS = [name for name in fr.__all__ if name.endswith("Regressor")]
# A function's leading arguments say what they are; these classes and functions have options to explain.
WITH_OPTIONS = [*REGRESSORS, "DemandModel", "LostSales", "EmergencyOrder", "Limits", "read_table"]
WITH_OPTIONS += ["totals", "plan", "bootstrap_plan", "backtest"]


def signature(function):
    parameters = [one for one in inspect.signature(function).parameters.values() if one.name != "self"]
    return str(inspect.Signature([one.replace(annotation=one.empty) for one in parameters]))


def own_methods(kind):
    """The public ones that fractile defines, but for those of the protocol `Demand`, which are listed once."""
    for name, method in inspect.getmembers(kind, inspect.isroutine):
        is_own = not name.startswith("_") and getattr(method, "__module__", "").startswith("fractile")
        if is_own and (kind is fr.Demand or not hasattr(fr.Demand, name)):
            yield name, method


def public_names():
    for name in fr.__all__:
        value = getattr(fr, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{inner}", getattr(value, inner)) for inner in value.__all__)
        else:
            yield name, value


def public_signatures():
    for name, value in public_names():
        if callable(value) and value not in (fr.Demand, fr.markets.Market):
            yield name + signature(value)
        if inspect.isclass(value):
            for method_name, method in own_methods(value):
                is_shared = name in REGRESSORS and hasattr(fr.QuantileRegressor, method_name)
                yield f"{'Regressor' if is_shared else name}.{method_name}{signature(method)}"


def unexplained(names):
    return [name for name in names if f"`{name}`" not in PROSE]


def test_the_signatures_are_the_codes():
    blocks = "".join(re.findall(r"```text\n(.*?)```", REFERENCE, re.DOTALL))
    assert sorted(re.sub(r"\n +", " ", blocks).splitlines()) == sorted(set(public_signatures()))


def test_constants_options_and_flags_are_explained():
    assert unexplained(name for name, value in public_names() if not callable(value)) == []
    assert unexplained(NOTES) == []
    for name in WITH_OPTIONS:
        parameters = inspect.signature(getattr(fr, name)).parameters.values()
        assert unexplained(one.name for one in parameters if one.kind == one.KEYWORD_ONLY) == []


@pytest.mark.parametrize("name", REGRESSORS)
def test_fitted_attributes_are_listed(name):
    fitted = getattr(fr, name)().fit(shop().select("price"), np.log(shop()["units"]))
    assert unexplained(name for name in vars(fitted) if name.endswith("_") and not name.startswith("_")) == []


def test_the_columns_of_each_result_are_listed():
    history, costs = shop(weeks=30), fr.LostSales(cost="cost")
    fitted, result = model(l1=0.01).fit(history), fr.backtest(model(), history, costs)
    plan = fr.bootstrap_plan(model(), history, costs, resamples=2)
    for table in (fitted.summary(), fitted.predict(history), plan, result.rows, result.summary):
        assert unexplained(name for name in table.columns if name not in history.columns) == []


@pytest.mark.parametrize("command", ["plan", "fit", "backtest", "totals", "regress"])
def test_each_flag_is_listed_or_has_the_name_of_an_option(command, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args([command, "--help"])
    flags = re.findall(r"^  (--[\w-]+)", capsys.readouterr().out, re.MULTILINE)
    assert [flag for flag in unexplained(flags) if unexplained([flag[2:].replace("-", "_")])] == []
