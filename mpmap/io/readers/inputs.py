"""From the paths that users give to sources, whatever the format."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import h5py

from mpmap.errors import InputError
from mpmap.io import hdf5
from mpmap.io.atomic import reason
from mpmap.io.readers.native.layout import MARK
from mpmap.io.readers.options import ReadOptions
from mpmap.io.readers.registry import format_names, format_of
from mpmap.tod.source import Source

_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")


@dataclass(frozen=True)
class InputFile:
    path: str
    explicit: bool = True
    """False if it was only found in a folder, where it may be an unrelated file."""


def find_files(inputs: Sequence[str | os.PathLike[str]]) -> list[InputFile]:
    """The files named, and those at any depth of the folders named, each once and sorted.

    Nothing is opened. Hidden files and folders are passed over unless they are named.
    """
    found: dict[str, InputFile] = {}
    for path in inputs:
        for file in _files_at(os.fspath(path)):
            real = os.path.realpath(file.path)
            if real not in found or file.explicit:
                found[real] = file
    # By real path, so that the order depends neither on the inputs' order nor on their spelling.
    return [found[real] for real in sorted(found)]


def _files_at(path: str) -> list[InputFile]:
    if os.path.isfile(path):
        return [InputFile(path)]
    try:
        files = [InputFile(file, explicit=False) for file in _walk(path, set())]
    except NotADirectoryError:
        raise InputError(f"{path}: is neither a regular file nor a folder") from None
    except OSError as error:
        raise InputError(f"{error.filename or path}: cannot be read: {reason(error)}") from None
    if not files:
        raise InputError(f"{path}: the folder holds no files")
    return files


def _walk(folder: str, seen: set[str]) -> Iterator[str]:
    """Links are followed, and `seen` ends the loops that they can form."""
    if (real := os.path.realpath(folder)) in seen:
        return
    seen.add(real)
    with os.scandir(folder) as listing:
        entries = sorted(listing, key=lambda entry: entry.name)
    for entry in entries:
        if entry.name.startswith(".") or entry.name == "lost+found":
            continue
        if entry.is_dir():
            yield from _walk(entry.path, seen)
        elif entry.is_file() or not os.path.exists(entry.path):  # a broken link may be lost data
            yield entry.path


def open_sources(file: InputFile, options: ReadOptions) -> list[Source]:
    """The file's observations; none if it is unrelated. It reads headers, and closes the file."""
    if not file.explicit and not _could_be_data(file.path):
        return []
    with hdf5.opened(file.path) as content:
        if kind := format_of(content):
            return kind.open(content, file.path, options)
        if file.explicit:
            raise InputError(_unknown_format(content))
    return []


def no_data(inputs: Sequence[str]) -> InputError:
    """The error for inputs in which no file holds time-ordered data."""
    named = ", ".join(inputs[:3]) + (", ..." if len(inputs) > 3 else "")
    return InputError(f"{named}: no file holds time-ordered data of {format_names()}")


def _could_be_data(path: str) -> bool:
    """Whether the file is HDF5, or is named as if it were and so has been damaged."""
    try:
        return path.lower().endswith(_HDF5_SUFFIXES) or h5py.is_hdf5(path)
    except OSError:
        return False


def _unknown_format(file: h5py.File) -> str:
    if "_axisman" in file.attrs:
        return "its AxisManager holds no 'timestamps', and so no time-ordered data"
    return (
        f"this HDF5 file holds no time-ordered data in the format of {format_names()} "
        f"(whose files have the attribute '{MARK}')"
    )
