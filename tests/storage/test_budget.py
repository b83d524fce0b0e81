"""Arrays beyond the budget lie in a file, and behave as any others do."""

import errno
import os
import subprocess
import sys
import time

import numpy as np
import pytest

import mpmap
from mpmap._core.storage import budget
from mpmap.parallel.threads import Threads

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="scratch files need Linux")
MB = 10**6


def with_room(room, folder):
    size = budget.usage().resident + budget._RESERVE + room
    return budget.limited(budget.Limit(size, "a test", str(folder), is_given=True))


def scratch_files(folder):
    links = (f"/proc/self/fd/{name}" for name in os.listdir("/proc/self/fd"))
    return [link for link in links if os.path.realpath(link).startswith(str(folder))]


def is_on_disk(array):
    file = budget._running.get().file
    return file is not None and file.first <= array.ctypes.data < file.end


def test_what_fits_touches_no_disk(tmp_path):
    with with_room(1000 * MB, tmp_path):
        arrays = [np.ones(MB) for _ in range(4)]
        assert not scratch_files(tmp_path) and sum(map(np.sum, arrays)) == 4 * MB


def test_arrays_keep_their_values_as_others_come_go_and_change_size(tmp_path):
    random, held = np.random.default_rng(0), {}
    with with_room(0, tmp_path):
        for number in range(1, 200):
            size = 3 * MB if number % 50 == 0 else int(random.integers(10_000, 100_000))
            held[number] = array = np.zeros(size)
            assert is_on_disk(array) and not array.any()
            array.fill(number)
            if number % 7 == 0:
                array.resize(int(size * random.uniform(0.5, 3)), refcheck=False)
                assert not array[size:].any()
                array[size:] = number
            if len(held) > 8:
                key = random.choice(list(held))
                assert (held.pop(key) == key).all()
        assert budget.scratch_used() < 70 * MB  # of 190 that were allocated


def test_the_resident_size_falls_back_under_the_limit(tmp_path):
    with with_room(20 * MB, tmp_path):
        start, large = budget.usage().resident, np.ones(10 * MB)
        deadline = time.monotonic() + 30
        while budget.usage().resident > start + 20 * MB and time.monotonic() < deadline:
            time.sleep(0.01)
        assert budget.usage().resident <= start + 20 * MB and large.sum() == 10 * MB


def test_threads_keep_to_the_budget_too(tmp_path):
    with with_room(0, tmp_path):
        assert all(map(is_on_disk, Threads(3).map(np.ones, [10**5] * 3)))


def test_the_file_has_no_name_and_goes_with_its_last_array(tmp_path):
    with with_room(0, tmp_path):
        kept = np.arange(10**5)
    assert scratch_files(tmp_path) and not os.listdir(tmp_path) and kept[-1] == 10**5 - 1
    del kept
    with with_room(0, tmp_path):
        np.ones(10**5)
    assert not scratch_files(tmp_path)


def test_an_exception_passes_the_arrays_that_it_frees(tmp_path):
    with with_room(0, tmp_path), pytest.raises(ZeroDivisionError):
        print(np.ones(10**5), 1 / 0)


def test_a_full_disk_matters_only_once_memory_is_full_too(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "posix_fallocate", refuse)
    with with_room(1000 * MB, tmp_path):
        held = [np.empty(100 * MB)]
        budget.check()
        held.append(np.empty(100 * MB))
        with pytest.raises(mpmap.InputError, match=f"{tmp_path}.*No space left"):
            budget.check()


def test_a_file_that_has_lost_its_end_is_noticed(tmp_path):
    with with_room(0, tmp_path):
        np.ones(10**5)
        os.truncate(*scratch_files(tmp_path), 0)
        with pytest.raises(mpmap.InputError, match="cut short"):
            budget.check()


def test_what_cannot_go_to_disk_is_refused_with_advice(tmp_path):
    with with_room(0, tmp_path):
        held = b"x" * (100 * MB)
        with pytest.raises(mpmap.InputError, match=r"cannot go to disk.*lower nside"):
            budget.check()
    del held


_SCRIPT = """
import os, sys, numpy as np
from mpmap._core.storage import budget
with budget.limited(budget.Limit(1, "a test", sys.argv[1])):
    array, file = np.ones(10**5), budget._running.get().file
"""


def in_a_process(lines, folder):
    command = [sys.executable, "-c", _SCRIPT + lines, str(folder)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


@pytest.mark.slow
def test_a_disk_that_fails_under_an_array_ends_the_process_with_a_message(tmp_path):
    done = in_a_process("os.ftruncate(file._number, 0); array.sum()", tmp_path)
    assert done.returncode == 2 and done.stderr.count("\n") == 1
    assert f"scratch disk of {tmp_path}" in done.stderr


@pytest.mark.slow
def test_a_forked_child_cannot_change_its_parents_arrays(tmp_path):
    lines = "os.fork() or (array.fill(5), os._exit(0)); print(os.wait()[1], array.max())"
    assert in_a_process(lines, tmp_path).stdout == "0 1.0\n"
