"""The one pass over all samples, which notes what the later decisions need of each stream."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.protocol import Pixelisation
from mpmap.tod.cuts.degrees import in_degrees
from mpmap.tod.cuts.events import Event, find_events
from mpmap.tod.cuts.passes import PACE
from mpmap.tod.cuts.pieces import Piece, read_pieces, thinned
from mpmap.tod.cuts.pointing_veto import Excuses
from mpmap.tod.cuts.series import Series
from mpmap.tod.streams import Stream

_MOST_CONTRASTS = 1024  # of a stream
CONTRAST_SIZE = 16


@dataclass(frozen=True)
class Suspect:
    """An event, with its samples counted from the start of the stream."""

    event: Event
    directions: Array
    """(places, 3)."""
    speeds: Array
    """(places) in radians a sample."""
    limit: float
    """Of its stream, on its level."""
    piece: int
    """The start of the piece in which it was found."""


@dataclass
class Notes:
    """On one stream."""

    usable: int = 0
    intensity: float | None = None
    """Its weight for I, which is 0 for a difference or a demodulated Q; None without pointing."""
    bends: list[tuple[int, float]] = field(default_factory=list)
    """For each piece, its usable samples and their mean bend."""
    fill: list[tuple[int, int]] = field(default_factory=list)
    flat: list[tuple[int, int]] = field(default_factory=list)
    """The pieces in which the signal never changes."""
    suspects: list[Suspect] = field(default_factory=list)
    contrasts: list[Array] = field(default_factory=list)
    """Each (6, n): a short mean less its surroundings, its sample, speed and direction."""
    in_degrees: set[str] = field(default_factory=set)

    @property
    def scatter(self) -> float:
        """The white noise that would bend as much; NaN if that is unknown."""
        counts, bends = np.reshape(self.bends, (-1, 2)).T
        return float(counts @ bends / counts.sum()) / 0.977 if len(counts) else math.nan


def survey(
    streams: Sequence[Stream], chosen: Iterable[int], grid: Pixelisation, lenient: bool
) -> list[Notes]:
    """The notes on the `chosen` streams. `lenient` is as in `find_events`."""
    notes = {s: Notes() for s in chosen}
    for piece in read_pieces(streams, notes):
        stream, note = streams[piece.stream], notes[piece.stream]
        series, fill = series_of(piece, stream)
        note.fill += runs_of(
            fill[(fill >= piece.core.start) & (fill < piece.core.stop)], piece.start
        )
        if not piece.start:
            note.in_degrees = in_degrees(piece.samples)
        if len(series.values):
            _note(piece, stream, series, find_events(series, lenient), grid, note)
    return list(notes.values())


def series_of(piece: Piece, stream: Stream) -> tuple[Series, Array]:
    return Series.of(piece.samples, stream.noise.sigma if stream.noise else 0.0)


def runs_of(samples: Array, offset: int = 0) -> list[tuple[int, int]]:
    """The start and stop of each run in ascending `samples`."""
    if not len(samples):
        return []
    breaks = np.flatnonzero(np.diff(samples) > 1)
    starts, lasts = samples[np.append(0, breaks + 1)], samples[np.append(breaks, -1)]
    return list(zip((starts + offset).tolist(), (lasts + offset + 1).tolist(), strict=True))


def _note(
    piece: Piece,
    stream: Stream,
    series: Series,
    found: tuple[list[Event], Series],
    grid: Pixelisation,
    note: Notes,
) -> None:
    core, start, frame = piece.core, piece.start, grid.frame
    events, mended = found
    note.usable += len(series.values) * len(core) // series.length
    bends, stride = mended.bends(0)[1:-1], len(mended.values) // 8192 + 1
    bends = (
        bends[::stride][mended.stretches(0)[::stride] == 1] if mended.has_gaps else bends[::stride]
    )
    if len(bends):
        note.bends.append((len(bends) * stride, float(bends.mean())))
        if not note.bends[-1][1] and not np.ptp(series.values):
            note.flat.append((start + core.start, start + core.stop))
    excuses = Excuses(piece.samples, series, grid, stream.source.header.nside)
    for event in events:
        if event.start < core.stop and event.stop > core.start and not excuses.cover(event, mended):
            places = np.array(event.places)
            directions, speeds = _look(piece, series, places, frame)
            moved = replace(
                event,
                start=start + event.start,
                stop=start + event.stop,
                places=tuple((start + places).tolist()),
            )
            note.suspects.append(
                Suspect(moved, directions.T, speeds, series.limit(event.level), start)
            )
    wanted = -(-_MOST_CONTRASTS * len(core) // stream.chunk.samples)
    note.contrasts.append(_contrasts(piece, mended, wanted, frame))
    if note.intensity is None:
        some = series.samples_at(np.arange(0, len(series.values), len(series.values) // 16 + 1))
        note.intensity = _intensity(piece, some, frame)
    if note.intensity is None:
        note.intensity = _intensity(piece, series.index, frame)


def _intensity(piece: Piece, samples: Array, frame: str | None) -> float | None:
    pixels, weights = thinned(piece.samples.pointing, samples).project(Healpix(1, frame))
    weights = weights[(pixels >= 0) & np.isfinite(weights).all(axis=1)]
    return float(weights[:, 0].mean()) if len(weights) else None


def _look(piece: Piece, series: Series, samples: Array, frame: str | None) -> tuple[Array, Array]:
    """The directions (3, n) at usable `samples`, and the scan's speed there."""
    at = np.searchsorted(series.index, samples) if series.has_gaps else samples
    around = series.samples_at(np.clip([at, at - PACE, at + PACE], 0, len(series.values) - 1))
    found = thinned(piece.samples.pointing, around.ravel()).directions(frame)
    found = found.reshape(3, 3, -1)
    moved = np.sqrt(np.sum((found[:, 1:] - found[:, :1]) ** 2, axis=0))
    return found[:, 0], np.fmax(*(moved / np.maximum(np.abs(around[1:] - around[0]), 1)))


def _contrasts(piece: Piece, series: Series, wanted: int, frame: str | None) -> Array:
    size, means = CONTRAST_SIZE, series.means(2)
    points = np.arange(3, len(means) - 3, len(piece.core) // (size * wanted) + 1)
    first, middle, last = (series.samples_at((points + k) * size + size // 2) for k in (-3, 0, 3))
    kept = (last - first < 12 * size) & (middle >= piece.core.start) & (middle < piece.core.stop)
    points, middle = points[kept], middle[kept]
    if not len(points):
        return np.empty((6, 0))
    directions, speeds = _look(piece, series, middle, frame)
    contrasts = means[points] - (means[points - 3] + means[points + 3]) / 2
    found = np.vstack([contrasts, middle + piece.start, speeds, directions])
    return found[:, np.isfinite(found).all(axis=0)]
