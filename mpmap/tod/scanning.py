"""What streams would record of a sky that is known at every direction. Not collective."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array, boundaries
from mpmap.pixels.harmonics import BATCH
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pointing.representations import Pointing
from mpmap.tod.streams import Stream, read_blocks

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
    """The samples of each stream, and 0 where they are flagged or have no pointing."""
    signals = [np.zeros(stream.chunk.samples) for stream in streams]
    exposures = (
        Exposure(signals[block.stream][block.span], block.samples.pointing, block.flags)
        for block in read_blocks(streams)
    )
    add_sky(exposures, sky, frame)
    return signals


def add_sky(exposures: Iterable[Exposure], sky: Field, frame: str | None) -> None:
    """Add `sky`, which lies in `frame`, at each sample's own direction and polarisation angle."""
    for batch in _batches(_sightlines(exposure, frame) for exposure in exposures):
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


def _batches(pieces: Iterable[_Sightlines]) -> Iterator[list[_Sightlines]]:
    batch, size = [], 0
    for piece in pieces:
        batch.append(piece)
        size += len(piece.weights)
        if size >= BATCH:
            yield batch
            batch, size = [], 0
    if size:
        yield batch
