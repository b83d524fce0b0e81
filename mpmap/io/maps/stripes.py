"""Filling a map's file from all ranks at once.

The file's places are cut into stripes, which go to the writers in turn. In each round every
writer is sent the rows of a few stripes, so no rank holds a second copy of even its own share.
"""

import operator
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.io.shared_file import SharedFile, shared_file
from mpmap.parallel.communicator import Communicator
from mpmap.pixels.fits import BLOCK, Column, FileSpec, Layout

STRIPE = 1 << 16  # places
_STRIPES_PER_ROUND = 4  # stripes for each writer


def write_stripes(
    path: Path, spec: FileSpec, columns: Sequence[Column], layout: Layout, comm: Communicator
) -> None:
    """Collective. The bytes do not depend on which rank holds which pixel."""
    rows = _Rows(spec, columns, layout)
    counts = dict(sorted(comm.combine(rows.counts, operator.add).items()))
    stored = sum(counts.values()) if spec.listed else spec.total
    head = comm.on_first(lambda: spec.header(stored))
    size = len(head) + stored * rows.kind.itemsize
    firsts = dict(zip(counts, np.cumsum([0, *counts.values()]).tolist(), strict=False))
    with shared_file(path, head, size + -size % BLOCK, comm) as file:
        occupied, step, repeated = list(counts), _STRIPES_PER_ROUND * file.writers, False
        for start in range(0, len(occupied), step):
            turn = enumerate(occupied[start : start + step])
            sent = ((n % file.writers, (s, *rows.of(s))) for n, s in turn if s in rows.counts)
            arrived = defaultdict(list)
            for stripe, *part in comm.post(sent):
                arrived[stripe].append(part)
            for stripe, parts in arrived.items():
                places, values = _merged(parts)
                repeated |= bool((places[1:] == places[:-1]).any())
                first = firsts[stripe] if spec.listed else stripe * STRIPE
                _put(file, spec, len(head), first, rows.filled(stripe, places, values))
        if not spec.listed and comm.rank < file.writers:
            for stripe in range(comm.rank, -(-spec.total // STRIPE), file.writers):
                if stripe not in counts:
                    _put(file, spec, len(head), stripe * STRIPE, rows.blank(stripe))
        if comm.total(repeated):
            raise InputError("a pixel to be written is given more than once")


class _Rows:
    """This rank's values as the file stores them, made one stripe at a time."""

    def __init__(self, spec: FileSpec, columns: Sequence[Column], layout: Layout) -> None:
        self._spec, self._places = spec, spec.places
        self._columns = {str(number): column for number, column in enumerate(columns)}
        fields = [(name, layout.stored(column)) for name, column in self._columns.items()]
        self.kind = np.dtype([("place", ">i8")] * spec.listed + fields)
        self._whole = np.dtype((np.void, self.kind.itemsize))  # copied as bytes, not by field
        self._order = None
        if (spec.places[1:] < spec.places[:-1]).any():
            self._order = np.argsort(spec.places, kind="stable")
            self._places = spec.places[self._order]
        self._spans, start = {}, 0
        while start < len(self._places):
            stripe = int(self._places[start]) // STRIPE
            stop = int(np.searchsorted(self._places, (stripe + 1) * STRIPE))
            self._spans[stripe], start = slice(start, stop), stop
        self.counts = Counter({s: span.stop - span.start for s, span in self._spans.items()})
        empty = np.zeros(1, self.kind)
        for name, column in self._columns.items():
            empty[name] = 0 if column.is_integer else spec.blank
        self._blank = np.repeat(empty.view(self._whole), 0 if spec.listed else STRIPE)

    def of(self, stripe: int) -> tuple[Array, Array]:
        """Ascending places, and their rows."""
        span = self._spans[stripe]
        index = span if self._order is None else self._order[span]
        rows = np.empty(span.stop - span.start, self.kind)
        if self._spec.listed:
            rows["place"] = self._places[span]
        for name, column in self._columns.items():
            values = column.values[index]
            if not column.is_integer:
                values = np.where(np.isnan(values), self._spec.blank, values)
            rows[name] = values
        return self._places[span], rows.view(self._whole)

    def blank(self, stripe: int) -> Array:
        return self._blank[: self._spec.total - stripe * STRIPE].view(self.kind)

    def filled(self, stripe: int, places: Array, rows: Array) -> Array:
        """All that is stored of a stripe with these `rows`."""
        if self._spec.listed:
            return rows.view(self.kind)
        whole = self.blank(stripe).view(self._whole).copy()
        whole[places - stripe * STRIPE] = rows
        return whole.view(self.kind)


def _merged(parts: Sequence[Sequence[Array]]) -> Sequence[Array]:
    if len(parts) == 1:
        return parts[0]
    places, rows = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    order = np.argsort(places, kind="stable")
    return places[order], rows[order]


def _put(file: SharedFile, spec: FileSpec, offset: int, first: int, rows: Array) -> None:
    """Write `rows` from the `first` that is stored on, in data that begin at `offset`."""
    for plane in [rows[name] for name in rows.dtype.names or ()] if spec.planes else [rows]:
        file.put(offset + first * plane.itemsize, np.ascontiguousarray(plane))
        offset += spec.total * plane.itemsize
