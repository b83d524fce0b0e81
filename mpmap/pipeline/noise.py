"""Estimating the noise from the data themselves.

Each round destripes with the model so far, takes that sky out of the samples, and fits a new model
to what is left. Gaps are filled with the offsets and with white noise, which keeps the spectrum.
"""

import math
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.seeds import generator
from mpmap.binning.data import MapSpec
from mpmap.binning.samples import SamplePointing
from mpmap.estimators.destripe import Destriper
from mpmap.io.runs.noise_file import ChunkNoise
from mpmap.noise.fit import estimate
from mpmap.noise.fit.estimate import Measurement
from mpmap.noise.fourier import FourierTransform, cosine_coefficients
from mpmap.noise.models import DetectorNoise
from mpmap.options import MapOptions
from mpmap.parallel.chunks import ChunkGroups
from mpmap.parallel.context import Context
from mpmap.pipeline.detector_cuts import FEWEST_SAMPLES, screen
from mpmap.tod.selection import LeftOut
from mpmap.tod.streams import Chunk, Stream, by_chunk, read_blocks

_ROUNDS = {"detector": 2, "correlated": 3}
_TOLERANCE, _MOST_ITERATIONS = 1e-4, 200
_HELD_SAMPLES = 1 << 21  # of residuals at a time, unless one stream has more
_MOST_LEVERAGE = 0.6  # a sample that all but sets its own pixel says little about the noise
_QUIETEST = 1e-6  # of the raw scatter; data without noise still need finite weights


@dataclass(frozen=True)
class Estimate:
    streams: list[Stream]
    """Those that are alive, with their new models."""
    left_out: list[LeftOut]
    chunks: list[ChunkNoise]
    """Each stream is in one of these, on one rank."""


def estimate_noise(
    streams: Sequence[Stream], sky: MapSpec, options: MapOptions, context: Context
) -> Estimate:
    """Fit a model with shared modes if the prior is "correlated", or else without. Collective."""
    correlated = options.prior == "correlated"
    slowest = min(
        context.comm.allgather(min((s.chunk.sample_rate for s in streams), default=math.inf))
    )
    rough = replace(
        options,
        method="destripe",
        prior="correlated" if correlated else "detector",
        baseline=max(min(options.baseline, 1.0), 5 / slowest),
        basis="constant",
        order=None,
        gap_fill="mean",
        solver="pcg",
        tol=_TOLERANCE,
        max_iterations=_MOST_ITERATIONS,
    )
    with context.progress.stage("noise", whole=True):
        alive, left_out = screen(streams, sky.grid, rough.baseline, context)
        floors = [(_QUIETEST * stream.model.sigma) ** 2 for stream in alive]
        for number in range(_ROUNDS[rough.prior]):
            measured = _measure(Destriper(alive, sky, rough, context), f"noise-{number}", floors)
            chunks, models = _fit(alive, measured, options.modes if correlated else 0, context)
            alive = [replace(s, noise=model) for s, model in zip(alive, models, strict=True)]
    return Estimate(alive, left_out, chunks)


def _measure(destriper: Destriper, name: str, floors: Sequence[float]) -> list[Measurement]:
    streams, context = destriper.binned_data.streams, destriper.binned_data.context
    amplitudes, maps, *_ = destriper.solve_amplitudes(name)
    measured, transform = [], None
    with context.comm.together():
        for s, residual, leverage in _residuals(destriper, amplitudes, maps):
            bands, length = (
                estimate.bands_of(streams[s].chunk.samples, streams[s].chunk.sample_rate),
                estimate.measured_length(streams[s].chunk.samples),
            )
            if transform is None or transform.length != length:
                transform = FourierTransform(1, length, periodic=False)
            # The map has absorbed the share `leverage` of the noise.
            coefficients = cosine_coefficients(transform, residual[:length]) / math.sqrt(
                1 - leverage
            )
            power = np.maximum(bands.power(coefficients), floors[s])
            measured.append(Measurement(power, coefficients[bands.thinned]))
            context.progress.update(len(measured) / len(streams))
    return measured


def _residuals(
    destriper: Destriper, amplitudes: Array, maps: Array
) -> Iterator[tuple[int, Array, float]]:
    """Each stream less the sky and any templates, with its gaps filled; and its mean leverage."""
    binned_data = destriper.binned_data
    for chunk in by_chunk(binned_data.streams):
        samples = binned_data.streams[chunk.start].chunk.samples
        step = max(_HELD_SAMPLES // samples, 1)
        for rows in (chunk[i : i + step] for i in range(0, len(chunk), step)):
            white, drift = np.empty((2, len(rows), samples))
            usable, leverages = np.empty((len(rows), samples), bool), np.zeros(len(rows))
            for block in read_blocks(binned_data.streams, rows):
                pointing = binned_data.locate(block, SamplePointing(len(block.samples.signal)))
                at = block.stream - rows.start, block.span
                drift[at] = destriper.offsets(amplitudes, block)
                model = pointing.unbin(maps, white[at]) + drift[at]
                white[at] = (
                    pointing.signal - model - destriper.templates.evaluate(amplitudes, block)
                )
                leverage = pointing.variance(binned_data.pixel_sums.covariance)
                leverage *= binned_data.streams[block.stream].weight
                usable[at] = pointing.good & (leverage < _MOST_LEVERAGE)
                leverages[at[0]] += leverage @ usable[at]
            for s, *stream, total in zip(rows, white, drift, usable, leverages, strict=True):
                yield s, _filled(binned_data.streams[s], *stream), total / max(stream[2].sum(), 1)


def _filled(stream: Stream, white: Array, drift: Array, usable: Array) -> Array:
    changes = np.diff(white[usable])
    enough = len(changes) >= FEWEST_SAMPLES
    sigma = math.sqrt(changes @ changes / (2 * len(changes))) if enough else stream.model.sigma
    # Seeded by the gaps themselves, which do not depend on where the caller put the observation.
    random = generator("gaps", stream.detector, zlib.crc32(np.packbits(usable).tobytes()))
    white[~usable] = sigma * random.standard_normal(np.count_nonzero(~usable))
    return white + (drift - drift.mean())


def _fit(
    streams: Sequence[Stream], measured: Sequence[Measurement], modes: int | None, context: Context
) -> tuple[list[ChunkNoise], list[DetectorNoise]]:
    """Fit each chunk on the first of its ranks, and hand every stream its row of the model."""
    comm, chunks = context.comm, {streams[rows[0]].chunk: rows for rows in by_chunk(streams)}
    groups = ChunkGroups([chunk.index for chunk in chunks], comm)
    requests: list[list[tuple[Chunk, str, Measurement]]] = [[] for _ in range(comm.size)]
    for stream, measurement in zip(streams, measured, strict=True):
        fitter = groups.ranks[stream.chunk.index][0]
        requests[fitter].append((stream.chunk, stream.detector, measurement))
    members = defaultdict(list)
    for rank, received in enumerate(comm.alltoall(requests)):
        for chunk, detector, measurement in received:
            members[chunk].append((rank, detector, measurement))
    fits, replies = [], [defaultdict[Chunk, list[DetectorNoise]](list) for _ in range(comm.size)]
    with comm.together():
        for chunk, held in members.items():
            ranks, detectors, measurements = zip(*held, strict=True)
            fit = estimate.fit_chunk(chunk.samples, chunk.sample_rate, measurements, modes)
            fits.append(ChunkNoise(chunk, detectors, *fit))
            for rank, row in zip(ranks, fits[-1].rows, strict=True):
                replies[rank][chunk].append(row)
    rows = {chunk: found for reply in comm.alltoall(replies) for chunk, found in reply.items()}
    return fits, [row for chunk in chunks for row in rows[chunk]]
