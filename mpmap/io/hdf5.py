"""Reading HDF5 files that nobody has checked, and writing them on disks that may fill.

The functions here name the bad dataset or attribute, and `opened` adds the file.
"""

import contextlib
import io
import json
import math
import os
import zlib
from collections.abc import Collection, Iterable, Iterator
from difflib import get_close_matches
from typing import Any

import h5py
import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError, suggestion
from mpmap.io.atomic import atomic, reason

MAX_AXIS = 2**32
MAX_TABLE_BYTES = 2**28
MAX_UNSTORED_BYTES = 2**24
MAX_COMPRESSION = 10_000
MAX_CACHE_BYTES = 2**29
_BLOCK = 2**16

Shape = tuple[int | None, ...]

_KINDS = {
    "biuf": "real numbers",
    "biu": "integers",
    "SO": "text",
    "V": "a table of columns",
    "biufSO": "text or real numbers",
}
# What h5py and numpy raise when a file does not hold what it should.
_READ_ERRORS = (
    OSError,
    RuntimeError,
    LookupError,
    ValueError,
    TypeError,
    OverflowError,
    zlib.error,
)


@contextlib.contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[h5py.File]:
    """The file, read-only. Any error in reading inside the block is an InputError that names it."""
    name = os.fspath(path)
    try:
        with _open(name) as file:
            yield file
    except InputError as error:
        if str(error).startswith(f"{name}: "):
            raise
        raise InputError(f"{name}: {error}") from None
    except _READ_ERRORS as error:
        raise InputError(f"{name}: {_cause(error)}") from error


@contextlib.contextmanager
def opened_dataset(path: str, name: str) -> Iterator[h5py.Dataset]:
    """One checked dataset of a file, for as long as the block runs."""
    with opened(path) as file:
        yield dataset(file, name)


def _open(name: str) -> h5py.File:
    try:
        # Locks fail on many cluster file systems, even for reading.
        return h5py.File(name, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
    # This process has the file open already, and HDF5 insists on the same setting.
    return h5py.File(name, "r")


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno:
        return f"cannot be read: {reason(error)}"
    if "truncated file" in str(error):
        return "the file is truncated: it is shorter than its own header says"
    if "signature not found" in str(error):
        return "not an HDF5 file, or one whose start is damaged"
    return f"the file is damaged: {error}"


@contextlib.contextmanager
def created(path: str | os.PathLike[str]) -> Iterator[h5py.File]:
    """A new file, which replaces `path` only if all of it was written, as with `atomic`."""
    with atomic(path) as temporary, _DeferredErrorFile(temporary, "w+") as raw:
        try:
            with h5py.File(raw, "w") as file:
                yield file
        finally:
            if raw.error:
                raise raw.error


class _DeferredErrorFile(io.FileIO):
    """Keeps the first failure to write for later: HDF5 crashes if it cannot close a file."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while len(rest) and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0


def label(node: h5py.HLObject, name: str = "") -> str:
    """The path of an object, or of its member `name`, for a message. An array has no path."""
    return f"{getattr(node, 'name', 'array')}/{name}".strip("/")


def member(group: h5py.Group, name: str) -> Any:
    """The dataset or group `name`. If it is missing, the message offers its neighbours."""
    if name in group:
        return group[name]
    folder, _, leaf = name.rpartition("/")
    parent = group.get(folder or ".")
    others = list(parent) if isinstance(parent, h5py.Group) else []
    hint = f"; {suggestion(leaf, others)}" if others else ""
    raise InputError(f"'{label(group, name)}' is missing{hint}")


def paths(group: h5py.Group) -> list[str]:
    """The paths of all members at any depth, relative to `group`."""
    found: list[str] = []
    group.visit(found.append)
    return found


def subgroup(group: h5py.Group, name: str) -> h5py.Group:
    found = member(group, name)
    if not isinstance(found, h5py.Group):
        raise InputError(f"'{label(group, name)}' must be a group")
    return found


def refuse_misspelt(names: Iterable[str], valid: Collection[str]) -> None:
    """Refuse a name that is nearly one of the absent `valid` ones, and so would be ignored."""
    present = set(names)
    absent = [name for name in valid if name not in present]
    for name in sorted(present.difference(valid)):
        if nearest := get_close_matches(name.lower(), absent, n=1, cutoff=0.8):
            raise InputError(f"'{name}' is not part of the format; did you mean '{nearest[0]}'?")


def dataset(
    group: h5py.Group,
    name: str,
    shape: Shape | None = None,
    kinds: str = "biuf",
    *,
    sparse: bool = False,
) -> h5py.Dataset:
    """A checked dataset, ready to be read in blocks. None in `shape` stands for any length.

    `kinds` are numpy's letters. Only a `sparse` dataset, such as flags, may be mostly unwritten.
    """
    found, title = member(group, name), f"'{label(group, name)}'"
    if not isinstance(found, h5py.Dataset) or found.shape is None:
        raise InputError(f"{title} must be a dataset with values")
    if found.dtype.kind not in kinds:
        raise InputError(f"{title} must hold {_KINDS[kinds]}, not {found.dtype}")
    if shape is not None and not has_shape(found.shape, shape):
        wanted = ", ".join("any" if length is None else str(length) for length in shape)
        raise InputError(f"{title} has shape {found.shape}, but should have ({wanted})")
    _check_size(found, title, sparse)
    if found.chunks is None:
        return found
    access = _chunk_cache(found)
    del found  # a dataset keeps the cache that it has for as long as any handle is open
    return h5py.Dataset(h5py.h5d.open(group.id, name.encode(), access), readonly=True)


def has_shape(actual: tuple[int, ...], wanted: Shape) -> bool:
    return len(actual) == len(wanted) and all(
        length in (None, size) for size, length in zip(actual, wanted, strict=True)
    )


def _check_size(found: h5py.Dataset, title: str, sparse: bool) -> None:
    if max(found.shape, default=0) > MAX_AXIS:
        raise InputError(f"{title} declares shape {found.shape}; the limit is {MAX_AXIS} an axis")
    if not sparse and not is_stored(found):
        raise InputError(
            f"{title} declares shape {found.shape}, but the file stores only "
            f"{found.id.get_storage_size()} bytes of it; it was never written, or it is damaged"
        )


def is_stored(found: h5py.Dataset) -> bool:
    """False if a large dataset takes less room in its file than any compression could explain."""
    declared = math.prod(found.shape) * found.dtype.itemsize
    if declared <= MAX_UNSTORED_BYTES or found.is_virtual:
        return True
    return declared <= MAX_COMPRESSION * found.id.get_storage_size()


def _chunk_cache(found: h5py.Dataset) -> Any:
    """Access settings whose cache keeps the HDF5 chunks that the next detector or span reads."""
    shape, chunks = found.shape, found.chunks
    time = int(np.argmax(shape))
    counts = [-(-size // chunk) for size, chunk in zip(shape, chunks, strict=True)]
    counts[time] = min(counts[time], _BLOCK // chunks[time] + 2)
    if time > 0 and chunks[time] <= _BLOCK // 16:
        counts[0] = 1  # such short chunks seldom straddle two spans, so one row is enough
    held, size = max(math.prod(counts), 1), math.prod(chunks) * found.dtype.itemsize
    access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    slots = min(100 * held, 100_000) + 3
    access.set_chunk_cache(slots, max(min(held * size, MAX_CACHE_BYTES), size), 0.75)
    return access


def table(group: h5py.Group, name: str, shape: Shape | None = None, kinds: str = "biuf") -> Array:
    """The whole of a small dataset."""
    found = dataset(group, name, shape, kinds)
    if math.prod(found.shape) * found.dtype.itemsize > MAX_TABLE_BYTES:
        raise InputError(
            f"'{label(found)}' declares shape {found.shape}; "
            f"the limit for a table is {MAX_TABLE_BYTES >> 20} MiB"
        )
    return np.asarray(found[()])


def small_members(group: Any, shapes: Collection[tuple[int, ...]]) -> dict[str, Array]:
    """The readable datasets of these `shapes`, by name. Empty if `group` is not an HDF5 group."""
    found = {}
    for name in group if isinstance(group, h5py.Group) else ():
        with contextlib.suppress(*_READ_ERRORS):
            if getattr(group.get(name), "shape", None) in shapes:
                found[name] = table(group, name, kinds="biufSO")
    return found


def as_text(value: Any) -> str:
    """A byte or unicode string as text."""
    return value.decode() if isinstance(value, bytes) else str(value)


def strings(values: Any) -> Array:
    """Text, or nested sequences of it, as an array that HDF5 can store."""
    return np.array(values, dtype=h5py.string_dtype())


def texts(group: h5py.Group, name: str) -> list[str]:
    """The strings of a dataset."""
    return [as_text(value) for value in table(group, name, kinds="SO").ravel()]


def attribute(node: h5py.HLObject, name: str) -> Any:
    """An attribute as a plain Python value. Some writers store one value as an array of one."""
    if name not in node.attrs:
        raise InputError(f"{attribute_title(node, name)} is missing")
    value = node.attrs[name]
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    return as_text(value) if isinstance(value, bytes) else value


def text(node: h5py.HLObject, name: str, default: str | None = None) -> str:
    """An attribute that is a string. Without a `default` it is required."""
    if default is not None and name not in node.attrs:
        return default
    value = attribute(node, name)
    if not isinstance(value, str):
        raise InputError(f"{attribute_title(node, name)} must be text, not {value!r}")
    return value


def number(node: h5py.HLObject, name: str, *, above: float = -math.inf) -> float:
    """An attribute that is a finite number."""
    value = attribute(node, name)
    if not isinstance(value, int | float) or not above < value < math.inf:
        bound = f" above {above:g}" if math.isfinite(above) else ""
        title = attribute_title(node, name)
        raise InputError(f"{title} must be a finite number{bound}, not {value!r}")
    return float(value)


def json_attribute(node: h5py.HLObject, name: str, kind: type) -> Any:
    """An attribute that holds a JSON list or dict, as `kind` says."""
    source = text(node, name)
    try:
        value = json.loads(source)
    except ValueError:
        value = None
    if not isinstance(value, kind):
        title = attribute_title(node, name)
        raise InputError(f"{title} must be a JSON {kind.__name__}: {source[:40]!r}")
    return value


def attribute_title(node: h5py.HLObject, name: str) -> str:
    return f"attribute '{name}'" + (f" of '{label(node)}'" if label(node) else "")
