"""The covariance of offsets in gaps, given the data around them, roughly.

It has a term for each detector, which serves its own gaps, and one for each of the strongest
combinations of the modes, which serve the gaps that detectors share. Each is a banded inverse for a
spectrum without lines or bumps: those add few modes to a gap, and too large a covariance would slow
the solver far more.
"""

import functools
from dataclasses import dataclass

import numpy as np

from mpmap._core.arrays import Array
from mpmap.binning.data import BinnedData
from mpmap.model.baselines import Baselines
from mpmap.noise.models import Spectrum, mean_excess
from mpmap.noise.sampling import AtBaselines
from mpmap.parallel.chunks import ChunkGroups
from mpmap.parallel.threads import Threads
from mpmap.precondition.banded import FIT_CYCLES, BandedInverse

_MOST_MODES = 64
_GAP = 200  # baselines, up to which gaps are followed closely
_NEAR = 24  # baselines on either side of a gap that tell of it
_PRESENT = 0.8  # a baseline with less of its weight is a gap
_FINE = 8  # steps into which each of FIT_CYCLES is divided
_RATIO = FIT_CYCLES[1] / FIT_CYCLES[0]
_EDGES = np.geomspace(FIT_CYCLES[0] / _RATIO**0.5, 0.5 * _RATIO**0.5, _FINE * len(FIT_CYCLES) + 1)


@dataclass(frozen=True)
class _Chunk:
    """The baselines near any of a chunk's gaps, end to end."""

    places: Array
    missing: Array
    """(detectors, places): the share of each one's weight."""
    own: BandedInverse
    couplings: Array
    """(detectors, k), such that V' W V = 1 without flags."""
    modes: BandedInverse


class GapCovariance:
    """Making and applying it are collective."""

    def __init__(self, data: BinnedData, baselines: Baselines, groups: ChunkGroups | None) -> None:
        self._layout, self._groups = baselines.layout, groups
        layout, white = baselines.layout, baselines.white_weights
        present = {
            c: layout.rows(data.baseline_weights, s) / white[s, None]
            for c, s in layout.chunks.items()
        }
        seen = {c: layout.couplings(c) * np.sqrt(layout.weights(c))[:, None] for c in present}
        gaps = {c: np.ones(len(rows)) @ (rows < _PRESENT) for c, rows in present.items()}
        grams = {c: v.T @ v for c, v in seen.items()} if groups else {}
        self._sum(gaps)
        self._sum(grams)
        smoothed, made, shares = functools.cache(_smoothed), {}, {}
        for c, streams in layout.chunks.items():
            places = np.flatnonzero(np.convolve(gaps[c], np.ones(2 * _NEAR + 1))[_NEAR:-_NEAR])
            if not len(places):
                continue
            sampling, models = baselines.samplings[streams[0]], [layout.models[s] for s in streams]
            own = np.array([smoothed(model.own, sampling) / model.sigma**2 for model in models])
            power = np.reshape([smoothed(m, sampling) for m in models[0].modes], (-1, own.shape[1]))
            if groups is None:
                own += seen[c] ** 2 @ power
                mixing, power = np.empty((len(power), 0)), power[:0]
            else:
                mixing, power = _strongest(grams[c], power)
            weights, couplings = np.minimum(present[c][:, places], 1.0), seen[c] @ mixing
            shares[c] = (couplings**2).T @ weights
            banded = _banded(weights, own, white[streams], data.context.threads)
            made[c] = places, 1 - weights, banded, couplings / np.sqrt(white[streams, None]), power
        self._sum(shares)
        self._chunks = {
            c: _Chunk(*parts[:4], _banded(shares[c], parts[4], np.ones(len(parts[4])), Threads()))
            for c, parts in made.items()
        }

    def apply(self, x: Array) -> Array:
        layout, out = self._layout, np.zeros_like(x)
        given = {
            c: layout.rows(x, layout.chunks[c]).take(chunk.places, axis=1) * chunk.missing
            for c, chunk in self._chunks.items()
        }
        amplitudes = {c: chunk.couplings.T @ given[c] for c, chunk in self._chunks.items()}
        self._sum(amplitudes)
        for c, chunk in self._chunks.items():
            for banded, rows in ((chunk.own, given[c]), (chunk.modes, amplitudes[c])):
                banded.apply(rows.reshape(-1), rows.reshape(-1))
            total = given[c] + chunk.couplings @ amplitudes[c]
            layout.rows(out, layout.chunks[c])[:, chunk.places] = total * chunk.missing
        return out

    def _sum(self, arrays: dict[int, Array]) -> None:
        """Sum over the ranks of each chunk, which all leave out the same chunks."""
        if self._groups is not None:
            self._groups.sum({c: arrays.get(c, np.empty(0)) for c in self._layout.chunks})


def _strongest(gram: Array, power: Array) -> tuple[Array, Array]:
    """The matrix that mixes the modes into a few orthonormal ones, and the spectra of those."""
    # Each by its variance in a gap, or the strongest would leak into the spectra of all others.
    typical = np.sqrt((power * FIT_CYCLES)[:, FIT_CYCLES > 1 / _GAP].sum(axis=1))
    values, vectors = np.linalg.eigh(typical[:, None] * gram * typical)
    kept = np.flatnonzero(values > 1e-13 * values.max(initial=0.0))[-_MOST_MODES:]
    mixing = typical[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    return mixing, (mixing.T @ gram) ** 2 @ power


def _smoothed(spectrum: Spectrum, sampling: AtBaselines) -> Array:
    """The excess at FIT_CYCLES as a variance per sample, without its lines."""
    fine = mean_excess(spectrum, _EDGES * sampling.per_second)
    return np.quantile(fine.reshape(-1, _FINE), 0.25, axis=1)


def _banded(present: Array, excess: Array, white: Array, threads: Threads) -> BandedInverse:
    """K^-1 for rows with this share of their `white` weight, and an `excess` over white noise."""
    bounds = present.shape[1] * np.arange(len(present) + 1)
    weights = (present * white[:, None]).ravel()
    known: dict[bytes, Array] = {}
    priors = []
    for row, gap in zip(excess, map(_longest_gap, present), strict=True):
        falling = np.minimum.accumulate(np.clip(row, 1e-2, 1e9))
        # Slower drifts are known from the gap's edges, and a fit to them would spoil the rest.
        falling = np.minimum(falling, np.interp(1 / gap, FIT_CYCLES, falling))
        steps = np.round(4 * np.log(falling))  # so that similar spectra share one fit
        priors.append(known.setdefault(steps.tobytes(), np.exp(-steps / 4)))
    return BandedInverse(bounds, weights, priors, white.tolist(), threads, levelled=True)


def _longest_gap(present: Array) -> int:
    return int(np.diff(np.flatnonzero(np.r_[True, present >= _PRESENT, True])).max())
