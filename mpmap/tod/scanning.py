"""What streams would record of a sky that is known at every direction. Not collective."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from mpmap._core.arrays import Array, boundaries
from mpmap.pixels.harmonics import BATCH
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pointing.representations import Pointing
from mpmap.tod.preprocess.downsampling import Downsampled
from mpmap.tod.preprocess.stage import Stage
from mpmap.tod.streams import Stream, read_blocks

T = TypeVar("T")
Field = Callable[[Array], Array]
"""I, Q and U (3, n) at unit vectors (3, n)."""


class Exposure(NamedTuple):
    """Consecutive samples of one detector."""

    signal: Array
    """(n), to which the sky is added."""
    pointing: Pointing
    flags: Array | None = None
    """(n); True leaves the sample as it is."""


class _Sightlines(NamedTuple):
    signal: Array
    usable: Array
    directions: Array
    weights: Array


def scan_streams(streams: Sequence[Stream], sky: Field, frame: str | None) -> list[Array]:
    """The signal of `sky` in each stream. It means nothing at flagged samples or without pointing.

    Downsampling is applied, as it blurs the sky. Other stages only undo effects of the instrument.
    """
    averaged = [_Averaged.of(stream) for stream in streams]
    signals = []
    for batch in _batches(averaged, lambda one: sum(p.chunk.samples for p in one.parts), 8 * BATCH):
        scanned = iter(_scan([part for one in batch for part in one.parts], sky, frame))
        signals += [one.combined([next(scanned) for _ in one.parts]) for one in batch]
    return signals


class _Averaged(NamedTuple):
    """A stream, and the one or two of which it is made before any downsampling."""

    stream: Stream
    parts: list[Stream]
    stage: Downsampled | None

    @classmethod
    def of(cls, stream: Stream) -> "_Averaged":
        source, rows, span = stream.source, [stream.row], stream.chunk.span
        while isinstance(source, Stage) and not isinstance(source, Downsampled):
            rows = [member for row in rows for member in source.members(row)]
            source = source.source
        if not isinstance(source, Downsampled):
            return cls(stream, [stream], None)
        first, end = source.needs((span.start, span.stop))
        chunk = replace(stream.chunk, first=first, samples=end - first)
        return cls(stream, [Stream(source.source, row, chunk, None) for row in rows], source)

    def combined(self, signals: list[Array]) -> Array:
        if self.stage is None:
            return signals[0]
        signal = signals[0] if len(signals) == 1 else (signals[0] - signals[1]) / 2
        span = self.stream.chunk.span
        return self.stage.linear(self.parts[0].row, (span.start, span.stop), [signal])


def _scan(streams: Sequence[Stream], sky: Field, frame: str | None) -> list[Array]:
    signals = [np.zeros(stream.chunk.samples) for stream in streams]
    exposures = (
        Exposure(signals[block.stream][block.span], block.samples.pointing, block.flags)
        for block in read_blocks(streams)
    )
    add_sky(exposures, sky, frame)
    return signals


def add_sky(exposures: Iterable[Exposure], sky: Field, frame: str | None) -> None:
    """Add `sky`, which lies in `frame`, at each sample's own direction and polarisation angle."""
    pieces = (_sightlines(exposure, frame) for exposure in exposures)
    for batch in _batches(pieces, lambda piece: len(piece.weights), BATCH):
        stokes = sky(np.concatenate([one.directions for one in batch], axis=1))
        edges = boundaries(len(one.weights) for one in batch)
        for one, seen in zip(batch, np.split(stokes, edges[1:-1], axis=1), strict=True):
            one.signal[one.usable] += np.einsum("tc,ct->t", one.weights, seen)


def _sightlines(exposure: Exposure, frame: str | None) -> _Sightlines:
    # The weights are the same on every grid, and any pointing can be projected on this one.
    pixels, weights = exposure.pointing.project(Healpix(1, frame))
    usable = (pixels >= 0) & np.isfinite(weights @ np.ones(3))
    if exposure.flags is not None:
        usable &= ~exposure.flags
    directions = exposure.pointing.directions(frame)
    return _Sightlines(exposure.signal, usable, directions[:, usable], weights[usable])


def _batches(pieces: Iterable[T], samples: Callable[[T], int], most: int) -> Iterator[list[T]]:
    batch, size = [], 0
    for piece in pieces:
        batch.append(piece)
        size += samples(piece)
        if size >= most:
            yield batch
            batch, size = [], 0
    if size:
        yield batch
