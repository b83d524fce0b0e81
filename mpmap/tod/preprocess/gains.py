"""Dividing streams by their gains, before any pair is differenced."""

import copy
import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.noise.models import DetectorNoise
from mpmap.parallel.chunks import ChunkGroups
from mpmap.parallel.communicator import Communicator
from mpmap.tod.preprocess.pairs import PairSource, difference_noise
from mpmap.tod.preprocess.stage import Span, StreamStage
from mpmap.tod.streams import Stream, chunk_rows


class Calibrated(StreamStage[float]):
    def linear(self, row: int, span: Span, signals: Sequence[Array]) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):  # flagged samples may hold anything
            return doubles(signals[0]) / self.findings[row]


def detectors_of(stream: Stream) -> list[Stream]:
    """The streams of the two detectors of a pair difference, or else the stream itself."""
    if not isinstance(pairs := stream.source, PairSource):
        return [stream]
    source = pairs.source
    return [
        Stream(source, r, stream.chunk, source.header.noise[r]) for r in pairs.members(stream.row)
    ]


def calibrated(
    streams: Sequence[Stream], gains: Sequence[float], stored: bool, comm: Communicator
) -> list[Stream]:
    """Divide streams and noise models by `gains`, one for each of their `detectors_of`. Collective.

    The models are `stored` with the data, or else come from a file in the unit of the map.
    """
    detectors = [one for stream in streams for one in detectors_of(stream)]
    models = _calibrated_models(detectors, doubles(gains), stored, comm)
    pairs = zip(Calibrated.wrap(detectors, gains), models, strict=True)
    found = paired_again(streams, [replace(one, noise=model) for one, model in pairs])
    if not (stored and streams and isinstance(streams[0].source, PairSource)):
        return found
    both = zip(found, models[::2], models[1::2], strict=True)
    return [replace(s, noise=difference_noise(a, b, s.chunk.sample_rate)) for s, a, b in both]


def paired_again(streams: Sequence[Stream], detectors: Sequence[Stream]) -> list[Stream]:
    """Rebuild `streams` from `detectors`, which replace their `detectors_of` one for one."""
    found, remaining = [], iter(detectors)
    for _, neighbours in itertools.groupby(streams, lambda s: (id(s.source), s.chunk.index)):
        source = None
        for stream in neighbours:
            first = next(remaining)
            if not isinstance(pairs := stream.source, PairSource):
                found.append(first)
                continue
            next(remaining)
            if source is None:
                source = copy.copy(pairs)
                source.source = first.source
            found.append(replace(stream, source=source))
    return found


def _calibrated_models(
    streams: Sequence[Stream], gains: Array, stored: bool, comm: Communicator
) -> list[DetectorNoise | None]:
    """The streams' noise models after calibration.

    A model that was measured on the uncalibrated data scales with each detector's gain, and must be
    divided by it. A nominal model does not, and is divided only by the mean gain, if it is `stored`
    with the data. A regression of log(noise level) on log(gain) tells the two apart, separately for
    the detectors' own noise and for their shared modes.
    """
    members = chunk_rows(streams)
    groups, sizes = ChunkGroups(list(members), comm), np.abs(gains)
    levels = np.array([_levels(stream) for stream in streams]).reshape(-1, 2).T

    def centred(values: Array, used: Array) -> Array:
        sums = {c: np.array([values[r] @ used[r], used[r].sum()]) for c, r in members.items()}
        groups.sum(sums)
        means = [total / max(count, 1) for total, count in sums.values()]
        return used * (values - np.repeat(means, [len(rows) for rows in members.values()]))

    total, count = comm.sum(np.array([sizes.sum(), len(sizes)]))
    mean, divisors = total / count if stored else 1.0, []
    for level in levels:
        used = (level > 0).astype(float)
        x, y = centred(np.log(sizes), used), centred(np.log(np.where(used, level, 1.0)), used)
        xx, xy, yy, n = comm.sum(np.array([x @ x, x @ y, y @ y, used.sum()]))
        # A model is nominal if the slope xy / xx is below 1/2, and 3 standard errors below 1.
        nominal = xx < 1e-20 or (xy < xx / 2 and n * (xx - xy) ** 2 > 9 * (xx * yy - xy**2))
        divisors.append(np.full(len(sizes), mean) if nominal else gains)
    return [
        stream.noise
        and replace(stream.noise.scaled(1 / shared), own=stream.noise.own.scaled(1 / abs(own)))
        for stream, own, shared in zip(streams, *(d.tolist() for d in divisors), strict=True)
    ]


def _levels(stream: Stream) -> tuple[float, float]:
    """The size of a model's white noise, and of its shared modes at a low frequency."""
    if (model := stream.noise) is None:
        return 0.0, 0.0
    frequency = np.array([10 / stream.chunk.seconds])
    shared = model.excess(frequency) - model.own.excess(frequency)
    return model.sigma, float(np.sqrt(max(shared[0], 0.0)))
