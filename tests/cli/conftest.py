"""Fixtures for running the commands."""

import os
import signal
from subprocess import CompletedProcess
from unittest import mock

import pytest
from cli.scans import small_scan, write_scan

from mpmap.cli.main import main


@pytest.fixture
def mpmap(capsys):
    """Run a command in this process, which saves starting one, and check its exit status."""

    def command(*arguments, status=0):
        handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGUSR1)}
        capsys.readouterr()
        try:
            with mock.patch.dict(os.environ):
                returned = main([str(argument) for argument in arguments])
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
        done = CompletedProcess(arguments, returned, *capsys.readouterr())
        assert returned == status, done.stderr
        return done

    return command


@pytest.fixture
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
