"""The manual's examples run: Python blocks in order, and shell blocks that call fractile."""

import doctest
import importlib
import pkgutil
import re
import shlex
import shutil
from pathlib import Path

import pytest

import fractile as fr
from fractile.cli import main
from fractile.planning.flags import NOTES

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if re.search(r"```(python|sh\nfractile)", page.read_text())
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names, printed = {}, ""
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            exec(code, names)
        elif language == "sh" and code.startswith("fractile"):
            for line in code.replace("\\\n", " ").splitlines():
                assert main(shlex.split(line)[1:]) == 0
        elif language == "output":
            assert code.split() == printed.split()
        printed = capsys.readouterr().out


def test_docstring_examples_run():
    modules = [importlib.import_module(found.name) for found in pkgutil.walk_packages(fr.__path__, "fractile.")]
    results = [doctest.testmod(module) for module in modules]
    assert sum(result.attempted for result in results) > 15
    assert not any(result.failed for result in results)


def test_the_reference_names_everything_public_and_every_flag():
    reference = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in (*fr.__all__, *NOTES) if not re.search(rf"`(fr\.)?{name}\b", reference)] == []
