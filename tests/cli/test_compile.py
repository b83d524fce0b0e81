"""Compiling is announced, and `mpmap compile` does all of it ahead."""

import importlib.util
import re
import sys

import numpy as np
import pytest
from cli.scans import assert_refused
from numpy.polynomial.legendre import legvander

from mpmap._core import compiled
from mpmap.binning.products import Rows
from mpmap.model.gram import add_times
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.progress import Progress

KERNELS = """\
from mpmap._core.compiled import kernel

@kernel
def twice(x: float) -> float:
    return 2 * x

@kernel
def thrice(x: float) -> float:
    return 3 * x
"""


@pytest.fixture
def kernels(tmp_path, monkeypatch):
    """Each call imports two kernels anew, as another run would. They stand for the package's."""
    compiled.every_kernel()
    monkeypatch.setattr(compiled, "_variants", {})
    monkeypatch.setattr(compiled, "cache_folder", lambda: tmp_path)
    (tmp_path / "two.py").write_text(KERNELS)

    def imported():
        spec = importlib.util.spec_from_file_location("two", tmp_path / "two.py")
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        monkeypatch.setitem(sys.modules, "two", module)
        return module

    return imported


def log_of_using(module, capsys):
    with Progress(Communicator(), show=True).stage("work"):
        assert (module.twice(1.0), module.thrice(1.0)) == (2, 3)
    return capsys.readouterr().err


def test_only_a_run_that_compiles_says_so(kernels, capsys, monkeypatch):
    monkeypatch.setattr("mpmap.parallel.progress._LOG_SECONDS", -1)
    announcement, *counted = log_of_using(kernels(), capsys).splitlines()
    assert announcement.startswith("compiling kernels") and "mpmap compile" in announcement
    assert counted == [f"work: 0% compiling kernel {n}" for n in ("1, two.twice", "2, two.thrice")]
    assert log_of_using(kernels(), capsys) == ""


def test_the_command_leaves_nothing_to_compile(kernels, mpmap, capsys):
    for count in (2, 0):
        kernels()
        assert re.search(f"2 kernels are ready in .*; {count} had to", mpmap("compile").stderr)
    assert log_of_using(kernels(), capsys) == ""


def test_the_command_needs_a_cache(mpmap_command, tmp_path):
    (tmp_path / "file").touch()  # permissions would not stop root
    done = mpmap_command("compile", env={"NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache")})
    assert_refused(done, "NUMBA_CACHE_DIR", "file/cache")


def test_a_width_with_no_kernel_of_its_own_gets_the_general_one():
    known, values = set(compiled.every_kernel()), legvander(np.linspace(-1, 1, 9), 16).copy()
    amplitudes, samples = np.arange(17.0), np.zeros(9)
    add_times(Rows(np.zeros(9, np.uint32), values), amplitudes, samples)
    np.testing.assert_allclose(samples, values @ amplitudes)
    assert set(compiled.every_kernel()) == known
