"""Inverse noise covariances, applied in Fourier space to offsets or to samples.

At each frequency the covariance between the detectors of a chunk is R = D + V P V': their own
noise D, and modes of power P seen through the couplings V. By Woodbury's identity,

    R^-1 = D^-1 - D^-1 V (P^-1 + V' D^-1 V)^-1 V' D^-1,

so the ranks that share a chunk exchange only the k mode amplitudes V' D^-1 x. The zero frequency
has no weight: a detector's DC level never matters.
"""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from mpmap._core.arrays import Array
from mpmap.noise.fourier import FourierTransform, slot_frequencies
from mpmap.noise.models import DetectorNoise, Spectrum
from mpmap.noise.offsets import floored, offset_spectrum
from mpmap.parallel.chunks import ChunkGroups
from mpmap.parallel.threads import Threads

_BATCH = 1 << 14  # elements transformed at a time, so that the buffers stay in the cache


class Sampling(Hashable, Protocol):
    """What the elements of a vector are, and so which spectrum they have."""

    def own(self, noise: Spectrum | DetectorNoise, cycles: Array) -> Array:
        """The variance of a detector's noise, at positive `cycles` per element."""

    def mode(self, spectrum: Spectrum, cycles: Array) -> Array:
        """The same for a shared mode."""


@dataclass(frozen=True)
class AtSamples:
    rate: float

    def own(self, noise: Spectrum | DetectorNoise, cycles: Array) -> Array:
        return noise.sigma**2 + noise.excess(cycles * self.rate)

    def mode(self, spectrum: Spectrum, cycles: Array) -> Array:
        return spectrum.excess(cycles * self.rate)


@dataclass(frozen=True)
class AtBaselines:
    rate: float
    length: int

    def own(self, noise: Spectrum | DetectorNoise, cycles: Array) -> Array:
        spectrum = offset_spectrum(noise.excess, cycles, self.length, self.rate)
        return floored(spectrum, cycles, noise.sigma**2 / self.length)

    def mode(self, spectrum: Spectrum, cycles: Array) -> Array:
        return offset_spectrum(spectrum.excess, cycles, self.length, self.rate)


@dataclass(frozen=True)
class Segments:
    """A vector with one segment for each stream. Those of a chunk have the same length."""

    models: Sequence[DetectorNoise]
    chunks: Mapping[int, range]
    """The positions of each chunk's streams."""
    bounds: Array
    samplings: Sequence[Sampling]
    periodic: bool

    @property
    def size(self) -> int:
        return int(self.bounds[-1])

    def length(self, stream: int) -> int:
        return int(self.bounds[stream + 1] - self.bounds[stream])

    def span(self, stream: int) -> slice:
        return slice(int(self.bounds[stream]), int(self.bounds[stream + 1]))

    def rows(self, vector: Array, streams: range) -> Array:
        """The segments of some streams of one chunk, as a two-dimensional view."""
        span = slice(self.bounds[streams.start], self.bounds[streams.stop])
        return vector[span].reshape(len(streams), -1)


def on_slots(function: Callable[[Array], Array], length: int, periodic: bool) -> Array:
    """A function of cycles per element at each slot, and zero at the zero frequency."""
    cycles, slots = slot_frequencies(length, periodic)
    return np.concatenate([[0.0], function(cycles[1:])])[slots]


@dataclass
class _Batch:
    chunk: int
    streams: range
    transform: FourierTransform
    gains: Array
    """(rows or 1, slots)."""


@dataclass
class _SharedModes:
    """One chunk's correction to the filters of its detectors."""

    streams: range
    couplings: Array
    filtered: Array
    """(rows, slots): D^-1 x."""
    core: Array = field(init=False)
    """(k, k, slots): (P^-1 + V' D^-1 V)^-1."""


class NoiseFilter:
    """R^-1, or for independent detectors any `power` of R. Collective if there are `groups`.

    Without `groups` the detectors are taken as independent, each with all the noise that it sees.
    """

    def __init__(
        self, layout: Segments, groups: ChunkGroups | None, threads: Threads, power: float = -1.0
    ) -> None:
        self._layout, self._groups, self._threads, self._power = layout, groups, threads, power
        self._modes: dict[int, _SharedModes] = {}
        sizes = np.diff(layout.bounds).tolist()
        gains = functools.cache(self._gains)
        self._parts = [self._batches(part, gains) for part in threads.divide(sizes)]
        if groups is not None:
            self._couple(groups)

    def apply(self, x: Array, out: Array) -> None:
        """out = this x. The two may be the same array."""
        self._threads.map(lambda batches: self._own_noise(batches, x, out), self._parts)
        if self._groups is None:
            return
        amplitudes = {c: modes.couplings.T @ modes.filtered for c, modes in self._modes.items()}
        self._groups.sum(amplitudes)
        for chunk, modes in self._modes.items():
            amplitudes[chunk] = np.einsum("jks,ks->js", modes.core, amplitudes[chunk])
        self._threads.map(lambda batches: self._less_modes(batches, amplitudes, out), self._parts)

    def _own_noise(self, batches: Sequence[_Batch], x: Array, out: Array) -> None:
        for batch in batches:
            given = self._layout.rows(x, batch.streams)
            if self._groups is None:
                batch.transform.filter(given, batch.gains, self._layout.rows(out, batch.streams))
            else:
                _, modes, rows = self._place(batch)
                np.multiply(batch.transform.forward(given), batch.gains, out=modes.filtered[rows])

    def _less_modes(self, batches: Sequence[_Batch], seen: dict[int, Array], out: Array) -> None:
        for batch in batches:
            chunk, modes, rows = self._place(batch)
            slots = batch.transform.slots
            np.dot(modes.couplings[rows], seen[chunk], out=slots)
            slots *= batch.gains
            np.subtract(modes.filtered[rows], slots, out=slots)
            batch.transform.backward(self._layout.rows(out, batch.streams))

    def _place(self, batch: _Batch) -> tuple[int, _SharedModes, slice]:
        chunk = batch.chunk
        modes = self._modes[chunk]
        first = batch.streams.start - modes.streams.start
        return chunk, modes, slice(first, first + len(batch.streams))

    def _batches(self, part: range, gains_of: Callable[..., Array]) -> list[_Batch]:
        layout, batches = self._layout, []
        transform = functools.cache(FourierTransform)  # each thread has buffers of its own
        for chunk, whole in layout.chunks.items():
            members = range(max(whole.start, part.start), min(whole.stop, part.stop))
            if not members:
                continue
            length, sampling = layout.length(members[0]), layout.samplings[members[0]]
            step = max(_BATCH // length, 1)
            for streams in (members[i : i + step] for i in range(0, len(members), step)):
                models = [layout.models[i] for i in streams]
                noises = [model if self._groups is None else model.own for model in models]
                rows = [gains_of(noise, sampling, length) for noise in noises]
                gains = rows[0][None] if len(set(noises)) == 1 else np.array(rows)
                batches.append(
                    _Batch(chunk, streams, transform(len(streams), length, layout.periodic), gains)
                )
        return batches

    def _gains(self, noise: Spectrum | DetectorNoise, sampling: Sampling, length: int) -> Array:
        periodic = self._layout.periodic
        return on_slots(lambda cycles: sampling.own(noise, cycles) ** self._power, length, periodic)

    def _couple(self, groups: ChunkGroups) -> None:
        layout, inner = self._layout, {}
        for chunk, streams in layout.chunks.items():
            couplings = np.array([layout.models[i].couplings for i in streams])
            slots, k = 2 * (layout.length(streams[0]) // 2 + 1), couplings.shape[1]
            self._modes[chunk] = _SharedModes(streams, couplings, np.empty((len(streams), slots)))
            inner[chunk] = np.zeros((k, k, slots))
        for batch in (batch for part in self._parts for batch in part):
            chunk, modes, rows = self._place(batch)
            couplings = modes.couplings[rows]
            gains = np.broadcast_to(batch.gains, modes.filtered[rows].shape)
            inner[chunk] += np.tensordot(couplings[:, :, None] * couplings[:, None], gains, (0, 0))
        groups.sum(inner)
        for chunk, modes in self._modes.items():
            modes.core = self._core(modes.streams[0], inner.pop(chunk))

    def _core(self, stream: int, inner: Array) -> Array:
        """(P^-1 + inner)^-1, in a form that lets a mode have no power."""
        layout = self._layout
        spectra = [
            functools.partial(layout.samplings[stream].mode, mode)
            for mode in layout.models[stream].modes
        ]
        power = np.array([on_slots(f, layout.length(stream), layout.periodic) for f in spectra])
        root = np.sqrt(power.reshape(inner.shape[1:]))
        scale = root[:, None] * root
        matrices = (scale * inner).transpose(2, 0, 1) + np.eye(len(root))
        return scale * np.linalg.inv(matrices).transpose(1, 2, 0)
