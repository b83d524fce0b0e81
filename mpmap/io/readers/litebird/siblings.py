"""Finding rank 0's files of the same simulation, which record what later files do not."""

import functools
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

import h5py

from mpmap.io import hdf5

_KEYS = ("mpi_rank", "mpi_size", "local_index")


@contextmanager
def first_ranks_file(file: h5py.File, local_index: float) -> Iterator[h5py.File | None]:
    """Rank 0's file with this index in the same folder, open; None if there is none."""
    wanted = (0, hdf5.number(file, "mpi_size"), local_index)
    for path in _candidates(file, wanted):
        if os.path.isfile(path) and h5py.is_hdf5(path):
            with hdf5.opened(path) as candidate:
                if _identity(candidate) == wanted:
                    yield candidate
                    return
    yield None


def _candidates(file: h5py.File, wanted: tuple[float, ...]) -> Iterator[str]:
    """Files are numbered in order of rank, so unless they were renamed no search is needed."""
    folder, name = os.path.split(file.filename)
    stem, suffix = os.path.splitext(name)
    if numbered := re.fullmatch(r"(.*?)(\d+)(\D*)", stem):
        start, digits, end = numbered.groups()
        yield os.path.join(folder, f"{start}{wanted[2]:0{len(digits)}.0f}{end}{suffix}")
    names = (n for n in os.listdir(folder or ".") if n.endswith(suffix) and not n.startswith("."))
    paths = [os.path.abspath(os.path.join(folder, name)) for name in names]
    listing = frozenset((p, os.stat(p).st_mtime_ns) for p in paths if os.path.isfile(p))
    if path := _index(listing).get(wanted):
        yield path


@functools.lru_cache(maxsize=4)
def _index(listing: frozenset[tuple[str, int]]) -> dict[tuple[object, ...], str]:
    found: dict[tuple[object, ...], str] = {}
    for path, _ in sorted(listing, key=lambda entry: (len(entry[0]), entry[0])):
        if h5py.is_hdf5(path):
            with hdf5.opened(path) as file:
                found.setdefault(_identity(file), path)
    return found


def _identity(file: h5py.File) -> tuple[object, ...]:
    return tuple(hdf5.attribute(file, key) if key in file.attrs else None for key in _KEYS)
