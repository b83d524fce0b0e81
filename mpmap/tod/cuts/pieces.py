"""Streams in overlapping pieces of a fixed length, so that cuts do not depend on the block size."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap.pointing import representations as forms
from mpmap.tod.preprocess.stage import PickedPointing
from mpmap.tod.source import Samples
from mpmap.tod.streams import Stream, by_source

LENGTH = 1 << 17  # samples: enough for a threshold on every scale, and little memory
MARGIN = 1 << 12  # samples of overlap, in which a tail can be followed to its end


@dataclass(frozen=True)
class Piece:
    stream: int
    """Its position in the list of streams."""
    start: int
    """Where `samples` begin, counted from the start of the stream."""
    core: range
    """Those of `samples` that belong to no other piece."""
    samples: Samples


def read_pieces(streams: Sequence[Stream], chosen: Iterable[int]) -> Iterator[Piece]:
    """Like `read_blocks`. One piece of one stream is held at a time."""
    for source, chunk, members in by_source(streams, chosen):
        count = -(-chunk.samples // LENGTH)
        cores = list(itertools.pairwise(chunk.samples * i // count for i in range(count + 1)))
        padded = [(max(a - MARGIN, 0), min(b + MARGIN, chunk.samples)) for a, b in cores]
        spans = [(chunk.first + a, chunk.first + b) for a, b in padded]
        read = source.read([streams[i].row for i in members], spans)
        for (i, member), samples in zip(
            itertools.product(range(count), members), read, strict=True
        ):
            start = padded[i][0]
            yield Piece(member, start, range(cores[i][0] - start, cores[i][1] - start), samples)


def pointing_at(pointing: forms.Pointing, index: Array) -> forms.Pointing:
    """The pointing of a few samples, if possible without working out all the others."""
    match pointing:
        case forms.QuaternionPointing(boresight=whole):
            return replace(pointing, boresight=whole.at(index))
        case forms.Directions(theta, phi, weights):
            return replace(pointing, theta=theta[index], phi=phi[index], weights=weights[index])
        case forms.Pixels(pixels, weights):
            return replace(pointing, pixels=pixels[index], weights=weights[index])
        case PickedPointing(whole, slice(start=start, step=None)):
            return pointing_at(whole, index + start)
        case PickedPointing(whole, np.ndarray() as picks):
            return pointing_at(whole, picks[index])
    return PickedPointing(pointing, index)
