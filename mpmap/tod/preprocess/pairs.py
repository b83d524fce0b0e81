"""Half the difference of two detectors that look the same way at orthogonal polarisations."""

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.noise.models import DetectorNoise, OneOverF, Spectrum, TabulatedSpectrum
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.protocol import Pixelisation
from mpmap.pointing.representations import Pointing
from mpmap.tod.preprocess.stage import Span, Stage, probes
from mpmap.tod.properties import of_pairs, property_at
from mpmap.tod.source import Samples, Source
from mpmap.tod.streams import Stream

_MATCHING_NSIDE = 2048  # the two of a pair must mostly share pixels of this size, 1.7 arcminutes
_PROBES, _PROBE_SAMPLES = 8, 32


@dataclass(frozen=True)
class _Difference:
    first: Pointing
    second: Pointing

    def project(self, grid: Pixelisation) -> tuple[Array, Array]:
        (pixels, weights), (others, opposite) = self.first.project(grid), self.second.project(grid)
        return np.where(others < 0, -1, pixels), (weights - opposite) / 2

    def directions(self, frame: str | None) -> Array:
        return self.first.directions(frame)


class PairSource(Stage):
    """The pairs among `rows` of a source, found by pointing and band, and named "first-second"."""

    def __init__(self, source: Source, rows: Sequence[int]) -> None:
        super().__init__(source)
        self._pairs = _find_pairs(source, rows)
        header = source.header
        names, noise, rate = header.detectors, header.noise, header.sample_rate
        paired = {row for pair in self._pairs for row in pair}
        single = [(names[row], "has no orthogonal partner") for row in rows if row not in paired]
        self.header = replace(
            header,
            detectors=tuple(f"{names[a]}-{names[b]}" for a, b in self._pairs),
            noise=tuple(difference_noise(noise[a], noise[b], rate) for a, b in self._pairs),
            left_out=(*header.left_out, *single),
            detector_properties=of_pairs(header, self._pairs),
        )

    def members(self, row: int) -> Sequence[int]:
        return self._pairs[row]

    def linear(self, row: int, span: Span, signals: Sequence[Array]) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):  # flagged samples may hold anything
            return (doubles(signals[0]) - signals[1]) / 2

    def apply(self, row: int, span: Span, parts: Sequence[Samples]) -> Samples:
        flags = [part.flags for part in parts if part.flags is not None]
        return replace(
            super().apply(row, span, parts),
            pointing=_Difference(parts[0].pointing, parts[1].pointing),
            flags=np.logical_or.reduce(flags) if flags else None,
            aux={name: _mean(values, parts[1].aux[name]) for name, values in parts[0].aux.items()},
        )


def before_pairing(streams: Sequence[Stream], stage: Callable[[Source], Source]) -> list[Stream]:
    """`streams` with a further stage, which acts on the two detectors of a pair separately."""

    def staged(source: Source) -> Source:
        if not isinstance(source, PairSource):
            return stage(source)
        pairs = copy.copy(source)
        pairs.source = stage(source.source)
        return pairs

    sources = {id(stream.source): stream.source for stream in streams}
    new = {key: staged(source) for key, source in sources.items()}
    return [replace(stream, source=new[id(stream.source)]) for stream in streams]


def _mean(first: Array, second: Array) -> Array:
    """A pair's auxiliary stream. A difference would cancel whatever the two have in common."""
    if first is second:
        return first
    with np.errstate(invalid="ignore", over="ignore"):  # flagged samples may hold anything
        return (doubles(first) + second) / 2


def _find_pairs(source: Source, rows: Sequence[int]) -> list[tuple[int, int]]:
    if not rows or not source.header.samples:
        return []
    pixels, responses = _probe(source, rows)
    # Only detectors that visit a pixel in common are compared.
    visitors = defaultdict(list)
    for i, visited in enumerate(pixels):
        for pixel in np.unique(visited[visited >= 0]):
            visitors[pixel].append(i)
    pairs, taken, names = [], set[int](), source.header.detectors
    bands = [property_at(source.header, row, "band") for row in rows]
    for i, visited in enumerate(pixels):
        nearby = {j for pixel in np.unique(visited) for j in visitors[pixel] if j > i} - taken
        nearby = {j for j in nearby if bands[j] == bands[i]}
        scores = {j: _pairing(pixels[[i, j]], responses[[i, j]]) for j in sorted(nearby)}
        if i not in taken and max(scores.values(), default=0) > 0.8:
            partner = max(scores, key=lambda j: round(scores[j], 6))
            taken.add(partner)
            first, second = sorted((rows[i], rows[partner]), key=names.__getitem__)
            pairs.append((first, second))
    return pairs


def _probe(source: Source, rows: Sequence[int]) -> tuple[Array, Array]:
    """Pixels and complex polarisation responses (rows, n), at a few times of the observation."""
    header = source.header
    grid = Healpix(header.nside or _MATCHING_NSIDE)
    spans = probes(header.samples, _PROBES, _PROBE_SAMPLES)
    seen = [samples.pointing.project(grid) for samples in source.read(rows, spans)]
    each = [seen[i :: len(rows)] for i in range(len(rows))]
    pixels = np.array([np.concatenate([p for p, _ in blocks]) for blocks in each])
    weights = np.array([np.concatenate([w for _, w in blocks]) for blocks in each])
    return np.where(np.isfinite(weights).all(axis=2), pixels, -1), weights[..., 1:] @ [1, 1j]


def _pairing(pixels: Array, responses: Array) -> float:
    """1 for two detectors that always share a pixel and are exactly orthogonal; less otherwise."""
    valid = (pixels >= 0).all(axis=0)
    first, second = responses[:, valid]
    norm = float(np.linalg.norm(first) * np.linalg.norm(second))
    if not norm:
        return 0.0
    return float(
        np.mean(pixels[0, valid] == pixels[1, valid]) * -np.vdot(first, second).real / norm
    )


def difference_noise(
    first: DetectorNoise | None, second: DetectorNoise | None, rate: float
) -> DetectorNoise | None:
    if first is None or second is None or first.modes != second.modes:
        return None
    couplings = tuple((a - b) / 2 for a, b in zip(first.couplings, second.couplings, strict=True))
    return DetectorNoise(_sum(first.own, second.own, rate).scaled(0.5), couplings, first.modes)


def _sum(first: Spectrum, second: Spectrum, rate: float) -> Spectrum:
    sigma = math.hypot(first.sigma, second.sigma)
    if isinstance(first, OneOverF) and replace(first, sigma=second.sigma) == second:
        return replace(first, sigma=sigma)
    frequency = np.geomspace(1e-7, rate / 2, 400)
    total = sigma**2 + first.excess(frequency) + second.excess(frequency)
    return TabulatedSpectrum(frequency, total / rate, rate, sigma)
