"""Fixtures that tests of every package use."""

import inspect
import os
import re
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from launching import NO_START, fork_servers, python

# Before numpy loads: two test workers and their ranks leave no core for its threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# All ranks share this machine, so MPI needs no network transport.
os.environ.setdefault("UCX_TLS", "self,sm")
# Ranks outnumber the cores here, so one that waits must sleep. Otherwise MPICH spins.
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
# Without bytecode, every process that a test starts would compile the package anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False

# Seeded, and without deadlines: the first call of a kernel compiles it.
settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """The folder of files that other programs wrote, beside the checkout or at $MPMAP_SHARED."""
    folder = Path(os.environ.get("MPMAP_SHARED") or Path(__file__).parents[2] / "shared")
    if not (folder / "peer-data").is_dir():
        reason = f"other programs' files are not in {folder}"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture(scope="session")
def mpmap_command():
    """Run `mpmap ARGUMENTS` in real processes, and return the completed process."""

    def command(*arguments, ranks=1, **options):
        return python("-m", "mpmap", *arguments, ranks=ranks, **options)

    return command


def pytest_configure(config):
    if not hasattr(config, "workerinput"):  # the workers of pytest-xdist share their parent's
        stack = ExitStack()
        stack.enter_context(fork_servers())
        config.add_cleanup(stack.close)


def pytest_collection_modifyitems(items):
    """Mark the tests that start several ranks, so that they can be repeated under another MPI."""
    for item in items:
        if re.search(r"ranks|RANKS", inspect.getsource(item.function)):
            item.add_marker(pytest.mark.ranks)
        # `launching.run` retries by itself, which spares most tests the plugin's delay.
        if item.get_closest_marker("ranks") or item.path.parent.name == "cluster":
            item.add_marker(pytest.mark.flaky(reruns=1, only_rerun=NO_START))
