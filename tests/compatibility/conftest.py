"""Fixtures for what release 0.2.0 made."""

from pathlib import Path

import numpy as np
import pytest
from cli.conftest import mpmap  # noqa: F401
from compatibility import commands


@pytest.fixture
def run(mpmap, tmp_path, monkeypatch):  # noqa: F811
    """Run a command line in a copy of the stored files, which becomes the working directory."""
    commands.copy_files(tmp_path)
    monkeypatch.chdir(tmp_path)
    return lambda line, status=0: mpmap(*commands.words(line), status=status)


@pytest.fixture(scope="session")
def assert_as_before():
    """Compare named arrays with those of a case in expected.npz, each row on its own scale."""
    stored = dict(np.load(Path(__file__).with_name("expected.npz")))

    def compare(case, found, tolerance, single=()):
        """Those named in `single` are computed in single precision."""
        expected = {k.split(": ")[1]: v for k, v in stored.items() if k.startswith(f"{case}: ")}
        assert expected and set(expected) <= set(found)
        for name, values in expected.items():
            assert np.shape(found[name]) == values.shape, name
            old, new = (np.atleast_1d(v).astype(float) for v in (values, found[name]))
            scale = np.abs(old).max(axis=-1, keepdims=True)
            allowed = 1e-5 if name in single else tolerance
            assert (np.abs(new - old) <= allowed * scale).all(), name

    return compare
