"""The formats of time-ordered data. A new one needs a folder here and a row in `FORMATS`."""

from collections.abc import Callable
from dataclasses import dataclass

import h5py

from mpmap.io.readers.litebird import source as litebird
from mpmap.io.readers.native import source as native
from mpmap.io.readers.options import ReadOptions
from mpmap.io.readers.sotodlib import file as sotodlib
from mpmap.io.readers.toast import file as toast
from mpmap.tod.source import Source


@dataclass(frozen=True)
class Format:
    name: str
    """The name that messages use."""
    recognises: Callable[[h5py.File], bool]
    """Whether a file's content is of this format. It must not raise on any other HDF5 file."""
    open: Callable[[h5py.File, str, ReadOptions], list[Source]]
    """Makes the sources of an open file, given its path. It reads headers, and keeps no handle."""


FORMATS = [
    Format("sotodlib", sotodlib.recognises, sotodlib.sources),
    Format("TOAST", toast.recognises, lambda *given: [toast.source(*given)]),
    Format("litebird_sim", litebird.recognises, lambda *given: [litebird.LitebirdSource(*given)]),
    Format("mpmap", native.recognises, lambda *given: [native.NativeSource(*given)]),
]


def format_of(file: h5py.File) -> Format | None:
    """The last format that recognises the file, since a converted file may keep old attributes."""
    return next((kind for kind in reversed(FORMATS) if kind.recognises(file)), None)


def format_names() -> str:
    *others, last = (kind.name for kind in FORMATS)
    return f"{', '.join(others)} or {last}"
