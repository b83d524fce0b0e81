"""One small data set, and its uninterrupted serial maps."""

import functools

import pytest
from cluster.runs import OPTIONS, SIMULATION


@pytest.fixture(scope="session")
def scan(mpmap_command, tmp_path_factory):
    folder = tmp_path_factory.mktemp("scan")
    done = mpmap_command("simulate", *SIMULATION, "--out", folder)
    assert done.returncode == 0, done.stderr
    return folder / "tod"


@pytest.fixture(scope="session")
def serial(mpmap_command, scan, tmp_path_factory):
    @functools.cache
    def folder(*options):
        out = tmp_path_factory.mktemp("serial")
        done = mpmap_command("map", scan, *OPTIONS, *options, "--out", out)
        assert done.returncode == 0, done.stderr
        return out

    return folder
