"""The manual's examples run, and its links lead somewhere."""

import doctest
import os
import re
import shlex
import sys
from pathlib import Path

import pytest
from launching import run, slow

import mpmap

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WALKS = ["README.md", "docs/tutorial.md"]
# The arrays that a page may take its reader to have.
ARRAYS = "import numpy; signal, theta, phi, psi = numpy.random.default_rng(0).random((4, 2, 500))"


def blocks(page, language):
    """Those that can run here. Another must follow a line `<!-- not run: REASON -->`."""
    pattern = rf"^(<!-- not run: [^\n]+ -->\n+)?```{language}\n(.*?)^```"
    found = re.findall(pattern, page.read_text(), re.M | re.S)
    return [block for excuse, block in found if not excuse]


@pytest.mark.parametrize("page", WALKS)
def test_the_examples_run(page, tmp_path):
    script = "\n".join(blocks(ROOT / page, "python"))
    done = run([sys.executable, "-c", script], cwd=tmp_path)
    assert script and done.returncode == 0, done.stderr
    lines = [line for block in blocks(ROOT / page, "sh") for line in block.splitlines()]
    commands = [m for line in lines if (m := re.match(r"(?:mpiexec -n (\d+) )?mpmap (.*)", line))]
    assert commands
    for command in commands:
        words = [sys.executable, "-m", "mpmap", *shlex.split(command[2], comments=True)]
        done = run(words, ranks=int(command[1] or 1), cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    assert (tmp_path / "maps" / "map.fits").exists()


@pytest.mark.parametrize(
    "name",
    [slow(p.name) for p in PAGES[1:] if blocks(p, "python") and f"docs/{p.name}" not in WALKS],
)
def test_the_python_of_every_other_page_runs(name, tmp_path):
    script = "\n".join([ARRAYS, *blocks(ROOT / "docs" / name, "python")])
    done = run([sys.executable, "-c", script], cwd=tmp_path)
    assert done.returncode == 0, done.stderr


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
