"""Finding files, telling strays from data, and what a damaged file gives."""

import fcntl
import io
import os
import pickle

import h5py
import numpy as np
import pytest
from reading import contents, edited, source_of, sources_in

from mpmap.errors import InputError
from mpmap.io import hdf5
from mpmap.io.readers.inputs import InputFile, find_files
from mpmap.io.readers.native.writer import write_observation
from mpmap.tod.observation import Observation


@pytest.fixture
def scan(tmp_path):
    """A file of data without a telling suffix, in a folder within `tmp_path`."""
    path = tmp_path / "night 1" / "scan.dat"
    path.parent.mkdir()
    signal, theta, phi = np.random.default_rng(0).random((3, 2, 3000))
    write_observation(path, Observation(signal=signal, theta=theta, phi=phi, sample_rate=1))
    return path


def test_files_are_found_once_and_in_order(tmp_path):
    for name in ("b/deep/2.h5", "b/1.h5", "a.h5", ".git/x.h5", "b/._1.h5"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "b/loop").symlink_to(tmp_path)
    (tmp_path / "b/twin.h5").symlink_to(tmp_path / "a.h5")
    os.mkfifo(tmp_path / "pipe.h5")
    wanted = [
        InputFile(f"{tmp_path}/a.h5", explicit=False),
        InputFile(f"{tmp_path}/b/1.h5", explicit=True),
        InputFile(f"{tmp_path}/b/deep/2.h5", explicit=False),
    ]
    inputs = [str(tmp_path), f"{tmp_path}/b/1.h5", f"{tmp_path}/b/deep"]
    assert pickle.loads(pickle.dumps(find_files(inputs))) == wanted
    assert find_files(inputs[::-1]) == wanted


def test_paths_that_hold_nothing_are_errors(tmp_path):
    with pytest.raises(InputError, match="holds no files"):
        find_files([tmp_path])
    with pytest.raises(InputError, match="typo: cannot be read: No such file"):
        find_files([tmp_path / "typo"])
    (tmp_path / "lost.h5").symlink_to(tmp_path / "gone")
    with pytest.raises(InputError, match=r"lost.h5: cannot be read: No such file"):
        sources_in(tmp_path)


def test_strays_are_passed_over_unless_they_are_named(scan, tmp_path):
    strays = {"notes.txt": b"hello", "index.sqlite": b"SQLite format 3\0", "map.fits": b"SIMPLE"}
    for name, content in {**strays, "empty": b"", "._scan.h5": b"\0\5"}.items():
        (tmp_path / name).write_bytes(content)
    with h5py.File(tmp_path / "foreign.h5", "w") as file:
        file.update(signal=np.ones(3), tod=np.ones(3))
    assert [source.header.origin for source in sources_in(tmp_path)] == [str(scan)]
    for name in strays:
        with pytest.raises(InputError, match=f"{name}: not an HDF5 file"):
            source_of(tmp_path / name)
    with pytest.raises(InputError, match=r"foreign.h5: .*no time-ordered data"):
        source_of(tmp_path / "foreign.h5")


def test_one_folder_may_hold_every_format(shared):
    formats = [source.header.format for source in sources_in(shared / "public-data/furax")]
    assert formats == ["litebird_sim", "sotodlib", "sotodlib", "toast"]


@pytest.mark.parametrize(
    ("name", "kept", "cause"),
    [("cut", 9000, "truncated"), ("cut", 20, "truncated|damaged"), ("cut.H5", 0, "not an HDF5")],
)
def test_a_truncated_file_is_an_error_even_in_a_folder(scan, tmp_path, name, kept, cause):
    (tmp_path / name).write_bytes(scan.read_bytes()[:kept])
    with pytest.raises(InputError, match=f"{name}: .*({cause})"):
        sources_in(tmp_path)


def test_a_damaged_chunk_is_an_error_only_where_it_is_read(scan, tmp_path):
    with edited(scan, tmp_path) as file:
        file.put("signal", file["signal"][()], chunks=(1, 1000), compression="gzip")
        file["signal"].id.write_direct_chunk((1, 2000), b"not gzip")
    source = source_of(file.path)
    assert len([*source.read([0], [(0, 3000)]), *source.read([1], [(0, 2000)])]) == 2
    with pytest.raises(InputError, match=r"altered copy.h5: the file is damaged"):
        contents(source)


def test_a_file_can_be_read_while_it_is_locked_or_open(scan):
    with open(scan) as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)
        assert source_of(scan).header.samples == 3000
    with h5py.File(scan):
        assert source_of(scan).header.samples == 3000


class Counting(io.BytesIO):
    count = 0

    def readinto(self, buffer):
        self.count += len(buffer)
        return super().readinto(buffer)


@pytest.mark.parametrize("chunks", [(1, 2**19), (3, 100_000), (3, 1000)])
def test_large_chunks_are_fetched_once(chunks):
    content = Counting()
    with h5py.File(content, "w") as file:
        file.create_dataset("x", data=np.ones((6, 2**19)), chunks=chunks, shuffle=True)
    with h5py.File(content) as file:
        values = hdf5.dataset(file, "x")
        for start in range(0, 2**19, 32768):
            assert all(values[row, start : start + 32768].all() for row in range(6))
    assert 0.9 < content.count / len(content.getvalue()) < 1.1
