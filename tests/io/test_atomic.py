"""A file is replaced whole or left as it was."""

import errno
import sys

import pytest
from launching import run

from mpmap.errors import InputError
from mpmap.io.atomic import atomic


@pytest.fixture
def path(tmp_path):
    (tmp_path / "result.h5").write_text("old")
    return tmp_path / "result.h5"


def state(path):
    return {file.name: file.read_text() for file in path.parent.iterdir()}


def test_the_file_changes_only_at_the_end(path):
    with atomic(path) as temporary:
        temporary.write_text("new")
        assert state(path) == {"result.h5": "old", temporary.name: "new"}
    assert state(path) == {"result.h5": "new"}


@pytest.mark.parametrize(
    ("raised", "seen", "message"),
    [
        (OSError(errno.ENOSPC, "x"), InputError, "result.h5: cannot be written: No space left"),
        (KeyboardInterrupt("stop"), KeyboardInterrupt, "stop"),
    ],
)
def test_a_failure_leaves_the_old_file(path, raised, seen, message):
    with pytest.raises(seen, match=message), atomic(path) as temporary:
        temporary.write_text("half")
        raise raised
    assert state(path) == {"result.h5": "old"}


def test_a_missing_folder_is_named(tmp_path):
    problem = pytest.raises(InputError, match="absent/x: cannot be written: No such file")
    with problem, atomic(tmp_path / "absent/x") as temporary:
        temporary.touch()


NO_ROOM = """
import resource, sys
import numpy as np
from mpmap.tod.observation import Observation
from mpmap.errors import InputError
from mpmap.io.readers.native.writer import write_observation
for samples, room in [(100_000, 100_000), (1000, 20_000), (10, 1000)]:
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
    ones = np.ones(samples)
    try:
        observation = Observation(signal=ones, theta=ones, phi=ones, sample_rate=1)
        write_observation(sys.argv[1], observation, overwrite=True)
    except InputError as error:
        print(error)
"""


def test_an_observation_that_does_not_fit_leaves_the_old_file(path):
    done = run([sys.executable, "-c", NO_ROOM, str(path)])
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.splitlines() == [f"{path}: cannot be written: File too large"] * 3
    assert state(path) == {"result.h5": "old"}
