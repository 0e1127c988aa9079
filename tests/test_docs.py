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

ROOT = Path(__file__).parents[1]
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = [page for page in MANUAL if re.search(r"```(python|sh\nfractile)", page.read_text())]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.sweep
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


def test_docstring_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    modules = [importlib.import_module(found.name) for found in pkgutil.walk_packages(fr.__path__, "fractile.")]
    results = [doctest.testmod(module) for module in modules]
    assert sum(result.attempted for result in results) > 15
    assert not any(result.failed for result in results)


def anchors(page):
    """Those of the page's headings, and of the names whose docstrings it shows."""
    text = page.read_text()
    headings = [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in re.findall(r"(?m)^#+ (.*)", text)]
    return headings + re.findall(r"(?m)^::: (.*)", text)


def test_links_lead_to_a_page_and_a_heading():
    for page in MANUAL:
        for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            assert not anchor or anchor in anchors(target), (page.name, path, anchor)


def test_every_page_is_in_the_index_and_in_the_sites_menu():
    pages = {page.relative_to(ROOT / "docs").as_posix() for page in ROOT.glob("docs/*/*.md")}
    for listing in ("docs/index.md", "zensical.toml"):
        assert set(re.findall(r"\w+/[\w-]+\.md", (ROOT / listing).read_text())) == pages


def test_the_files_that_the_manual_and_the_source_name_exist():
    sources = [path for folder in ("python", "tests", "benches", "docs") for path in (ROOT / folder).rglob("*.py")]
    named = {name for page in MANUAL for name in re.findall(r"`([\w/]+\.py)`", page.read_text())}
    assert named
    assert [name for name in named if not any(path.as_posix().endswith(f"/{name}") for path in sources)] == []
    pages = {name for path in sources for name in re.findall(r"docs/[\w/-]+\.md", path.read_text())}
    assert pages
    assert [name for name in pages if not (ROOT / name).exists()] == []


def test_the_benchmarks_have_a_place_for_each_of_their_tables():
    scripts = "".join(path.read_text() for path in ROOT.glob("benches/*.py"))
    tables = re.findall(r'publish\(\s*"([\w-]+\.md)",\s*"([\w ]+)"', scripts)
    assert tables
    for page, name in tables:
        assert f"<!-- {name} -->" in (ROOT / "docs" / "explanations" / page).read_text()
