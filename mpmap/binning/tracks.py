"""Each stream's path across the sky, at a fraction of the sample rate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpmap._core.arrays import Array
from mpmap.binning.data import BinnedData
from mpmap.noise.fourier import fast_length
from mpmap.tod.streams import read_blocks


@dataclass(frozen=True)
class Track:
    step: int
    """The track holds one sample in so many, starting with the first."""
    rows: Array
    """The row of each sample's pixel in the map, and -1 in gaps."""
    directions: Array
    """(3, n), on straight lines across the gaps."""
    layer: int = 0
    """The number of the band's sky that the stream sees."""

    def thinned(self, by: int) -> "Track":
        return Track(by * self.step, self.rows[::by], self.directions[:, ::by], self.layer)

    def padded(self) -> Array:
        """The directions at a length that is fast to transform: the telescope retraces its path."""
        extra = fast_length(len(self.rows)) - len(self.rows)
        return np.pad(self.directions, [(0, 0), (0, extra)], mode="reflect")


def end_to_end(tracks: Sequence[Track]) -> tuple[Array, Array]:
    """The `padded` directions (3, n) of all tracks, and the layer (n) of each."""
    padded = [track.padded() for track in tracks]
    layers = np.repeat([track.layer for track in tracks], [one.shape[1] for one in padded])
    return np.hstack([np.empty((3, 0)), *padded]), layers.astype(np.int64)


def thinned_tracks(data: BinnedData, steps: Sequence[int], lengths: Sequence[int]) -> list[Track]:
    """Read the pointing again. Beyond a stream's end, up to its length, it stays. Collective."""
    counts = (-(-length // step) for step, length in zip(steps, lengths, strict=True))
    tracks = [
        Track(step, np.full(count, -1), np.zeros((3, count)), data.sky.layer_of(stream))
        for stream, step, count in zip(data.streams, steps, counts, strict=True)
    ]
    with data.context.comm.together():
        for block in read_blocks(data.streams):
            track, located = tracks[block.stream], data.locate(block)
            taken = slice(-block.start % track.step, None, track.step)
            places = slice(-(-block.start // track.step), -(-block.span.stop // track.step))
            track.rows[places] = np.where(located.good[taken], located.rows[taken].view("i4"), -1)
            directions = block.samples.pointing.directions(data.sky.grid.frame)
            track.directions[:, places] = directions[:, taken]
    for track in tracks:
        good, gaps = np.flatnonzero(track.rows >= 0), np.flatnonzero(track.rows < 0)
        for axis in track.directions:
            axis[gaps] = np.interp(gaps, good, axis[good]) if len(good) else 0.0
    return tracks
