"""The docstrings of the public names, and the reference that is generated from them, say what the code does."""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import griffe
import numpy as np
import pytest

import fractile as fr
import generate
from fractile.cli.parser import build_parser
from histories import model, shop

REFERENCE = Path(__file__).parents[1] / "docs" / "reference"
REGRESSORS = [name for name in fr.__all__ if name.endswith("Regressor")]


def public_objects():
    """Each public module, class, function and method that fractile defines, by its name."""
    found = {name: getattr(fr, name) for name in fr.__all__}
    for name, module in list(found.items()):
        if inspect.ismodule(module):
            members = {f"{name}.{inner}": getattr(module, inner) for inner in module.__all__}
            found |= {inner: value for inner, value in members.items() if callable(value)}
    for name, kind in list(found.items()):
        for inner, method in inspect.getmembers(kind, inspect.isroutine) if inspect.isclass(kind) else []:
            is_own = not inner.startswith("_") and getattr(method, "__module__", "").startswith("fractile")
            if is_own and method not in found.values():
                found[f"{name}.{inner}"] = method
    return found


PUBLIC = public_objects()


def entries(value, kind):
    """The entries of one section of a docstring, as the site's parser reads them."""
    sections = griffe.Docstring(inspect.getdoc(value)).parse("numpy", warnings=False)
    return [entry for section in sections if section.kind.value == kind for entry in section.value]


def parameters(value):
    if inspect.ismodule(value) or value is fr.Demand:
        return []
    return [one for name, one in inspect.signature(value).parameters.items() if name != "self" and name[0] != "_"]


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_and_result_has_its_entry(name):
    value = PUBLIC[name]
    described = entries(value, "parameters")
    assert [entry.name.lstrip("*") for entry in described] == [one.name for one in parameters(value)]
    assert all(entry.annotation and entry.description.strip().endswith(".") for entry in described)
    if inspect.isroutine(value) and inspect.signature(value).return_annotation is not None:
        assert [bool(entry.description) for entry in entries(value, "returns")] == [True]


@pytest.mark.parametrize("name", PUBLIC)
def test_the_sites_parser_finds_no_fault(name, caplog):
    griffe.Docstring(inspect.getdoc(PUBLIC[name])).parse("numpy")
    assert caplog.messages == []


@pytest.mark.parametrize("name", PUBLIC)
def test_stated_defaults_are_the_signatures(name):
    stated = dict(re.findall(r"(?m)^(\w+) : .*default[= ](.*)$", inspect.getdoc(PUBLIC[name])))
    defaults = {one.name: one.default for one in parameters(PUBLIC[name]) if one.default not in (None, one.empty)}
    assert {option: eval(text) for option, text in stated.items()} == defaults


@pytest.mark.parametrize("name", PUBLIC)
def test_every_name_has_an_example_that_runs_as_it_is_pasted(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _, heading, examples = inspect.getdoc(PUBLIC[name]).partition("Examples\n--------\n")
    result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(examples, {}, name, None, None))
    assert heading
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize("name", REGRESSORS)
def test_fitted_attributes_have_their_entries(name):
    kind = getattr(fr, name)
    fitted = kind().fit(shop().select("price"), np.log(shop()["units"]))
    attributes = {one for one in {*dir(kind), *dir(fitted)} if one.endswith("_") and not one.startswith("_")}
    assert {entry.name for entry in entries(kind, "attributes")} == attributes


def test_a_modules_constants_have_their_entries():
    constants = {name for name in fr.markets.__all__ if not callable(getattr(fr.markets, name))}
    assert {entry.name for entry in entries(fr.markets, "attributes")} == constants


def test_the_columns_of_each_result_are_described():
    history, costs = shop(weeks=30), fr.LostSales(cost="cost", holding_cost=0.1)
    fitted, result = model(l1=0.01, time="week").fit(history), fr.backtest(model(), history, costs)
    plan = fr.plan(fitted, costs, limits=fr.Limits(budget=1e6, capacity=1e6), periods=2, worst_share=0.1)
    intervals = fr.bootstrap_plan(model(), history, fr.LostSales(cost="cost"), resamples=2)
    regression = fr.QuantileRegressor(level=[0.4, 0.6]).fit(history.select("price"), np.log(history["units"]))
    results = {
        fr.DemandModel.summary: fitted.summary().columns,
        fr.DemandModel.predict: fitted.predict(history).columns,
        fr.plan: plan.columns,
        fr.bootstrap_plan: set(intervals.columns) - set(plan.columns),
        fr.backtest: result.rows.columns + result.summary.columns,
        fr.QuantileRegressor.summary: regression.summary().columns,
    }
    for function, columns in results.items():
        (returned,) = entries(function, "returns")
        assert [name for name in columns if name not in history and f"`{name}`" not in returned.description] == []


def test_the_reference_shows_every_public_name():
    shown = re.findall(r"(?m)^::: fractile\.(\w+)$", "".join(page.read_text() for page in REFERENCE.glob("*.md")))
    assert sorted(shown) == sorted(fr.__all__)


def test_the_generated_pages_are_current():
    for name, text in generate.pages().items():
        assert (REFERENCE / name).read_text(encoding="utf-8") == text, "Run python docs/generate.py."


@pytest.mark.parametrize("command", ["plan", "review", "what-if", "fit", "backtest", "totals", "regress"])
def test_help_has_one_example_that_parses(command, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args([command, "--help"])
    (example,) = re.findall(r"(?s)example:\n  fractile (.*?)(?:\n\n|\Z)", capsys.readouterr().out)
    assert build_parser().parse_args(shlex.split(example.replace("\\\n", ""))).command == command
