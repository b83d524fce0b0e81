"""The manual's examples run, its links lead somewhere, and it leaves nothing public out."""

import ast
import doctest
import importlib
import os
import re
from pathlib import Path

import pytest

import examples
import mpmap

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NEED_NO_DATA = ("README.md", "tutorial.md")


@pytest.fixture(scope="module")
def stage(tmp_path_factory):
    return examples.write_stage(tmp_path_factory.mktemp("stage"))


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples.of, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for path in [] if page.name in NEED_NO_DATA else request.getfixturevalue("stage").iterdir():
        Path(path.name).symlink_to(path)
    examples.run_all(examples.of(page))


def test_a_wrong_example_would_fail(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = Path("page.md")
    for text in ("```sh\nmpmap info absent\n```", "    mpmap mop", "```py\nassert False\n```"):
        page.write_text(f"A page.\n\n{text}\n")
        with pytest.raises(AssertionError):
            examples.run_all(examples.of(page))


def written_warnings():
    """Those whose words stand in the call that issues them, with a blank for what is filled in."""
    for path in (ROOT / "mpmap").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            name = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
            if name.endswith(("warn", "warnings.append")) and node.args:
                parts = (n.value for n in ast.walk(node.args[0]) if isinstance(n, ast.Constant))
                if len(text := " ".join(map(str, parts))) > 20:
                    yield text


def test_every_warning_is_explained():
    section = (ROOT / "docs" / "warnings.md").read_text()
    quoted = re.findall(r"`([^`]+)`", " ".join(re.findall(r"^\| (`.*?) \|", section, re.M)))
    phrases = [max(map(str.strip, words.split("…")), key=len) for words in quoted]
    texts = list(written_warnings())
    assert len(texts) > 15
    assert not [text for text in texts if not any(phrase in text for phrase in phrases)]


def test_the_thresholds_are_those_of_the_code():
    table = (ROOT / "docs" / "thresholds.md").read_text()
    rows = re.findall(r"^\| [^|]+ \| ([-\d.,e]+)(%?)[^|]* \| [^|]+ \| `([\w.]+)` \|$", table, re.M)
    assert len(rows) == table.count("` |\n") > 40
    stated, found = {}, {}
    for number, percent, path in rows:
        module, _, name = path.rpartition(".")
        stated[path] = float(number.replace(",", "")) / (100 if percent else 1)
        found[path] = getattr(importlib.import_module(f"mpmap.{module}"), name)
    assert stated == pytest.approx(found)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_the_readme_lists_every_page(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
    assert page == PAGES[0] or f"({os.path.relpath(page, ROOT)})" in PAGES[0].read_text()


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "python.md").read_text()
    for name in mpmap.__all__:
        assert f"`{name}`" in reference


@pytest.mark.parametrize("name", mpmap.__all__)
def test_everything_public_has_an_example_that_runs(name, tmp_path, monkeypatch):
    """An example is also what the docstring that a dataclass makes for itself cannot have."""
    monkeypatch.chdir(tmp_path)
    found = doctest.DocTestFinder().find(getattr(mpmap, name), name, module=False, globs={})
    assert any(test.name == name and test.examples for test in found), "there is no example"
    runner, report = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE), []
    for test in found:
        runner.run(test, out=report.append)
    assert not runner.failures, "".join(report)
