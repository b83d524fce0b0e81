"""The modes' term of R^-1 for one chunk, in bands of frequency within which the same ones matter.

Couplings that change with frequency are modes that each have power in one band only, so the cost
follows the number of modes at one frequency and not their total.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mpmap._core.arrays import Array, boundaries, joined
from mpmap.noise.fourier import slot_frequencies
from mpmap.noise.sampling import Segments
from mpmap.parallel.chunks import ChunkGroups

_NEGLIGIBLE = 1e-10  # of the white noise: a mode below this is left out
_ORTHOGONAL = 1e-11  # V' D^-1 V counts as diagonal if its off-diagonal is below this share


@dataclass
class _Band:
    slots: slice
    couplings: Array
    """(detectors, k): V, for the modes that matter in this band."""
    power: Array
    """(k, slots): P, the power of those modes."""
    core: Array = field(init=False)
    """(P^-1 + V' D^-1 V)^-1 as (slots, k, k), or as (k, slots) if it is diagonal."""

    def overlap(self, gains: Array) -> Array:
        """(2, slots): weighted sums of the off-diagonal and of the diagonal of V' D^-1 V."""
        mixed = self.couplings * np.cos(np.arange(len(self.power)))
        squares = (mixed**2).sum(axis=1)
        return np.array([mixed.sum(axis=1) ** 2 - squares, squares]) @ gains[:, self.slots]

    def inner(self, gains: Array, diagonal: bool) -> Array:
        """This rank's term of V' D^-1 V."""
        v, gains = self.couplings, gains[:, self.slots]
        if diagonal:
            return (v**2).T @ gains
        return np.tensordot(gains, v[:, :, None] * v[:, None], (0, 0))

    def invert(self, inner: Array) -> None:
        """Set `core` from V' D^-1 V, without dividing by P, since a mode may have no power."""
        if inner.ndim == 2:
            self.core = self.power / (1 + self.power * inner)
        else:
            root = np.sqrt(self.power.T)
            scale = root[:, :, None] * root[:, None]
            self.core = scale * np.linalg.inv(scale * inner + np.eye(len(self.power)))

    def solve(self, seen: Array) -> Array:
        if self.core.ndim == 2:
            return self.core * seen
        return np.einsum("sjk,ks->js", self.core, seen)


class SharedModes:
    """Turns coefficients (detectors, slots; by ascending frequency) into R^-1 times them."""

    def __init__(self, bands: list[_Band], gains: Array, detectors: int) -> None:
        self._bands, self._gains = bands, np.broadcast_to(gains, (detectors, gains.shape[1]))
        self._bounds = boundaries(band.power.size for band in bands)
        self.shape = self._gains.shape

    @classmethod
    def of_chunks(
        cls, layout: Segments, gains: Mapping[int, Array], groups: ChunkGroups
    ) -> dict[int, "SharedModes"]:
        """One for each chunk, whose D^-1 (detectors or 1, slots) is in `gains`. Collective."""
        couplings = {c: layout.couplings(c) for c in layout.chunks}
        strengths = {c: layout.weights(c) @ v**2 for c, v in couplings.items()}
        groups.sum(strengths)
        made = {
            c: cls(_bands(layout, c, couplings[c], strengths[c]), gains[c], len(streams))
            for c, streams in layout.chunks.items()
        }
        overlaps = {c: _packed([b.overlap(m._gains) for b in m._bands]) for c, m in made.items()}
        groups.sum(overlaps)
        inners, packed = {}, {}
        for chunk, modes in made.items():
            sums = _unpacked(overlaps[chunk], [(2, band.power.shape[1]) for band in modes._bands])
            inners[chunk] = [
                band.inner(modes._gains, bool((np.abs(off) <= _ORTHOGONAL * diagonal).all()))
                for band, (off, diagonal) in zip(modes._bands, sums, strict=True)
            ]
            packed[chunk] = _packed(inners[chunk])
        groups.sum(packed)
        for chunk, modes in made.items():
            sums = _unpacked(packed.pop(chunk), [inner.shape for inner in inners.pop(chunk)])
            for band, inner in zip(modes._bands, sums, strict=True):
                band.invert(inner)
        return made

    def weigh(self, coefficients: Array) -> Array:
        """Multiply by D^-1, and return this rank's term of the amplitudes V' D^-1 x."""
        coefficients *= self._gains
        amplitudes = np.empty(self._bounds[-1])
        for band, seen in zip(self._bands, self._split(amplitudes), strict=True):
            np.matmul(band.couplings.T, coefficients[:, band.slots], out=seen)
        return amplitudes

    def subtract(self, amplitudes: Array, coefficients: Array) -> None:
        for band, seen in zip(self._bands, self._split(amplitudes), strict=True):
            shared = np.dot(band.couplings, band.solve(seen))
            shared *= self._gains[:, band.slots]
            coefficients[:, band.slots] -= shared

    def _split(self, amplitudes: Array) -> list[Array]:
        return _unpacked(amplitudes, [band.power.shape for band in self._bands])


def _bands(layout: Segments, chunk: int, couplings: Array, strengths: Array) -> list[_Band]:
    """A chunk's bands. All its ranks find the same, since `strengths` are summed over them."""
    first = layout.chunks[chunk].start
    cycles, slots = slot_frequencies(layout.length(first), layout.periodic, ascending=True)
    reaches, sampling = {}, layout.samplings[first]
    for j, mode in enumerate(layout.models[first].modes):
        # What would only alias into a band from another is left out.
        direct = np.concatenate([[0.0], mode.excess(cycles[1:] * sampling.per_second)])[slots]
        if len(matters := np.flatnonzero(direct * strengths[j] > _NEGLIGIBLE)):
            inside = cycles[slots[matters[0] : matters[-1] + 1]]
            reaches[j] = int(matters[0]), sampling.mode(mode, inside)
    edges = {start + end for start, power in reaches.values() for end in (0, len(power))}
    bands = []
    for low, high in itertools.pairwise(sorted(edges)):
        active = {
            j: p[low - s : high - s] for j, (s, p) in reaches.items() if s <= low < s + len(p)
        }
        if active:
            chosen = np.ascontiguousarray(couplings[:, list(active)])
            bands.append(_Band(slice(low, high), chosen, np.array(list(active.values()))))
    return bands


def _packed(arrays: list[Array]) -> Array:
    return joined(array.ravel() for array in arrays)


def _unpacked(flat: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
    bounds = itertools.pairwise(boundaries(map(math.prod, shapes)))
    return [flat[a:b].reshape(shape) for (a, b), shape in zip(bounds, shapes, strict=True)]
