"""The one reading of all samples, which gathers what the later decisions need of each stream."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.protocol import Pixelisation
from mpmap.tod.cuts.degrees import in_degrees
from mpmap.tod.cuts.events import Event, find_events
from mpmap.tod.cuts.passes import SPEED_SAMPLES
from mpmap.tod.cuts.pieces import Piece, pointing_at, read_pieces
from mpmap.tod.cuts.pointing_veto import PointingVeto
from mpmap.tod.cuts.relative_gains import CONTRAST_ROWS, CONTRAST_SAMPLES, CONTRAST_SCALE
from mpmap.tod.cuts.series import Series
from mpmap.tod.streams import Stream

_MEAN_DIFFERENCE = 0.977  # the mean second difference of unit white noise: sqrt(1.5 * 2 / pi)
_SCATTER_POINTS = 8192  # of a piece, which give its scatter to 1%
_WEIGHT_SAMPLES = 16  # are enough for the weight for I, which hardly changes along a stream
_MOST_CONTRASTS = 1024  # of a stream, which bounds the memory for the relative gains
_CONTRAST_THROW = 3  # means between a contrast's centre and its references; slower drifts cancel
_LONGEST_CONTRAST = 4 * _CONTRAST_THROW * CONTRAST_SAMPLES  # twice its time without gaps


@dataclass(frozen=True)
class Candidate:
    """An event and its place on the sky. Its samples count from the start of the stream."""

    event: Event
    directions: Array
    """(places, 3)."""
    speeds: Array
    """(places) in radians a sample."""
    threshold: float
    """The threshold for second differences in its stream, on the event's scale."""
    piece: int
    """The start of the piece in which it was found."""


@dataclass
class StreamSummary:
    usable: int = 0
    intensity: float | None = None
    """Its weight for I, which is 0 for a difference or a demodulated Q; None without pointing."""
    differences: list[tuple[int, float]] = field(default_factory=list)
    """For each piece, its usable samples and their mean second difference."""
    fill: list[tuple[int, int]] = field(default_factory=list)
    """The start and stop of each run of fill values."""
    flat: list[tuple[int, int]] = field(default_factory=list)
    """The start and stop of each piece in which the signal never changes."""
    candidates: list[Candidate] = field(default_factory=list)
    contrasts: list[Array] = field(default_factory=list)
    """For each piece, as `relative_gains` describes them."""
    in_degrees: set[str] = field(default_factory=set)

    @property
    def scatter(self) -> float:
        """The rms of white noise with the same second differences; NaN if that is unknown."""
        counts, means = np.reshape(self.differences, (-1, 2)).T
        return float(counts @ means / counts.sum()) / _MEAN_DIFFERENCE if len(counts) else math.nan


def inspect_streams(
    streams: Sequence[Stream],
    chosen: Iterable[int],
    grid: Pixelisation,
    lenient: bool,
    poll: Callable[[], None],
) -> list[StreamSummary]:
    """The summaries of the `chosen` streams. `lenient` is as in `find_events`.

    `poll` is called before each piece, and may raise an exception to end the work.
    """
    summaries = {s: StreamSummary() for s in chosen}
    for piece in read_pieces(streams, summaries):
        poll()
        stream, summary, core = streams[piece.stream], summaries[piece.stream], piece.core
        series, fill = series_of(piece, stream)
        summary.fill += _runs(fill[(fill >= core.start) & (fill < core.stop)] + piece.start)
        if not piece.start:
            summary.in_degrees = in_degrees(piece.samples)
        if not len(series.values):
            continue
        summary.usable += len(series.values) * len(core) // series.length
        events, corrected = find_events(series, lenient)
        veto = PointingVeto(piece.samples, series, grid, stream.source.header.nside)
        for event in events:
            in_core = event.start < core.stop and event.stop > core.start
            if in_core and not veto.explains(event, corrected):
                summary.candidates.append(_candidate(event, piece, series, grid.frame))
        count, mean = _mean_second_difference(corrected)
        if count:
            summary.differences.append((count, mean))
            if not mean and not np.ptp(series.values):
                summary.flat.append((piece.start + core.start, piece.start + core.stop))
        wanted = -(-_MOST_CONTRASTS * len(core) // stream.chunk.samples)
        summary.contrasts.append(_contrasts(piece, corrected, wanted, grid.frame))
        if summary.intensity is None:
            summary.intensity = _intensity_weight(piece, series, grid.frame)
    return list(summaries.values())


def series_of(piece: Piece, stream: Stream) -> tuple[Series, Array]:
    return Series.of(piece.samples, stream.noise.sigma if stream.noise else 0.0)


def _runs(samples: Array) -> list[tuple[int, int]]:
    """The start and stop of each run in ascending `samples`."""
    if not len(samples):
        return []
    breaks = np.flatnonzero(np.diff(samples) > 1)
    starts, lasts = samples[np.append(0, breaks + 1)], samples[np.append(breaks, -1)]
    return list(zip(starts.tolist(), (lasts + 1).tolist(), strict=True))


def _candidate(event: Event, piece: Piece, series: Series, frame: str | None) -> Candidate:
    places, offset = np.array(event.places), piece.start
    directions, speeds = _directions_and_speeds(piece, series, places, frame)
    moved = replace(
        event,
        start=offset + event.start,
        stop=offset + event.stop,
        places=tuple((offset + places).tolist()),
    )
    return Candidate(moved, directions.T, speeds, series.threshold(event.scale), offset)


def _mean_second_difference(series: Series) -> tuple[int, float]:
    """About how many samples have both neighbours, and their mean second difference."""
    stride = len(series.values) // _SCATTER_POINTS + 1
    differences = series.second_differences(0)[1:-1][::stride]
    if series.has_gaps:
        differences = differences[series.spans(0)[::stride] == 1]
    return (len(differences) * stride, float(differences.mean())) if len(differences) else (0, 0.0)


def _intensity_weight(piece: Piece, series: Series, frame: str | None) -> float | None:
    """The mean weight for I of a few samples, or of all if those lack pointing; None if all do."""
    count = len(series.values)
    for stride in (count // _WEIGHT_SAMPLES + 1, 1):
        samples = series.samples_at(np.arange(0, count, stride))
        pixels, weights = pointing_at(piece.samples.pointing, samples).project(Healpix(1, frame))
        weights = weights[(pixels >= 0) & np.isfinite(weights).all(axis=1)]
        if len(weights):
            return float(weights[:, 0].mean())
    return None


def _directions_and_speeds(
    piece: Piece, series: Series, samples: Array, frame: str | None
) -> tuple[Array, Array]:
    """The directions (3, n) at usable `samples`, and the scan's speed (n) in radians a sample."""
    at = np.searchsorted(series.index, samples) if series.has_gaps else samples
    positions = np.clip([at, at - SPEED_SAMPLES, at + SPEED_SAMPLES], 0, len(series.values) - 1)
    around = series.samples_at(positions)
    found = pointing_at(piece.samples.pointing, around.ravel()).directions(frame)
    found = found.reshape(3, 3, -1)
    moved = np.sqrt(np.sum((found[:, 1:] - found[:, :1]) ** 2, axis=0))
    return found[:, 0], np.fmax(*(moved / np.maximum(np.abs(around[1:] - around[0]), 1)))


def _contrasts(piece: Piece, series: Series, wanted: int, frame: str | None) -> Array:
    """About `wanted` contrasts, evenly spread over the piece."""
    size, throw, means = CONTRAST_SAMPLES, _CONTRAST_THROW, series.means(CONTRAST_SCALE)
    core = piece.core
    points = np.arange(throw, len(means) - throw, len(core) // (size * wanted) + 1)
    first, middle, last = (
        series.samples_at((points + shift) * size + size // 2) for shift in (-throw, 0, throw)
    )
    kept = (last - first < _LONGEST_CONTRAST) & (middle >= core.start) & (middle < core.stop)
    points, middle = points[kept], middle[kept]
    if not len(points):
        return np.empty((CONTRAST_ROWS, 0))
    directions, speeds = _directions_and_speeds(piece, series, middle, frame)
    contrasts = means[points] - (means[points - throw] + means[points + throw]) / 2
    found = np.vstack([contrasts, middle + piece.start, speeds, directions])
    return found[:, np.isfinite(found).all(axis=0)]
