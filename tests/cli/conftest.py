"""Fixtures for running the commands."""

import functools

import pytest
from cli.scans import small_scan, write_scan
from launching import in_process


@pytest.fixture(scope="session")
def mpmap():
    """Run a command in this process, and check its exit status."""

    def command(*arguments, status=0):
        done = in_process(*arguments)
        assert done.returncode == status, done.stderr
        return done

    return command


@pytest.fixture(scope="session")
def mapped(mpmap, tmp_path_factory):
    """Run `mpmap map` into a new folder, by default at the small scan's nside, and return that."""

    def command(*arguments, nside=16):
        out = tmp_path_factory.mktemp("maps")
        mpmap("map", *arguments, "--nside", nside, "--out", out)
        return out

    return command


@pytest.fixture(scope="session")
def tod(tmp_path_factory):
    """The folder of the small scan, which no test may change."""
    return write_scan(tmp_path_factory.mktemp("tod"), small_scan())


@pytest.fixture(scope="session")
def usual(mapped, tod):
    """`mapped` for that scan, made once for each set of flags. No test may change the folder."""
    return functools.cache(functools.partial(mapped, tod))
