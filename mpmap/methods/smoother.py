"""The preconditioner's first level: K^-1 = (F'WF + Ca^-1)^-1, which ignores the sky.

With shared modes the offsets are a = o + V c, and K^-1 is their covariance given the data:

    K^-1 = Kd^-1 + (1 - Kd^-1 W) V T^-1 V' (1 - W Kd^-1),    W = F'WF.

Kd holds each detector's own noise, and T^-1 is the covariance of the modes c. Only T^-1 is
approximated. A mode is measured together with the detectors' mean own noise, by a banded Kt that
holds the true weights; of that sum it is the share rho = P / (P + D), which leaves it uncertain by
Q = rho D. So T^-1 = rho Kt^-1 rho + Q.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpmap.arrays import Array
from mpmap.data.streams import by_chunk
from mpmap.methods.baselines import Baselines
from mpmap.methods.survey import Survey
from mpmap.noise.banded import FIT_CYCLES, BandedInverse
from mpmap.noise.filters import Sampling
from mpmap.noise.fourier import Transform, slot_frequencies
from mpmap.noise.spectra import DetectorNoise, Spectrum
from mpmap.parallel.chunks import ChunkGroups
from mpmap.parallel.threads import Threads

_TABLE_CYCLES = np.geomspace(1e-7, 0.5, 96)
_TYPICAL_CYCLES = 0.02


def priors_at(baselines: Baselines, cycles: Array, own: bool) -> Callable[[int], Array]:
    """A stream's Ca^-1 at `cycles` in units of a full baseline's white weight, from its `own` noise
    or from all that it sees. Streams with the same noise get the same array."""

    @functools.cache
    def prior(noise: Spectrum | DetectorNoise, sampling: Sampling, length: int) -> Array:
        return noise.sigma**2 / length / sampling.own(noise, cycles)

    def of_stream(s: int) -> Array:
        model = baselines.layout.streams[s].model
        return prior(
            model.own if own else model, baselines.layout.samplings[s], baselines.lengths[s]
        )

    return of_stream


def white_weights(baselines: Baselines) -> Array:
    """Of an unflagged baseline of each stream."""
    return np.array([s.weight for s in baselines.layout.streams]) * baselines.lengths


def independent(survey: Survey, baselines: Baselines, own: bool) -> BandedInverse:
    prior = priors_at(baselines, FIT_CYCLES, own)
    priors = [prior(s) for s in range(len(survey.streams))]
    bounds, white = baselines.layout.bounds, white_weights(baselines).tolist()
    return BandedInverse(bounds, survey.baseline_weights, priors, white, survey.run.threads)


@dataclass(frozen=True)
class _Modes:
    """One chunk's modes, combined so that V' W V = 1 without flags."""

    streams: range
    couplings: Array
    banded: BandedInverse
    transform: Transform
    share: Array
    doubt: Array

    def covariance(self, amplitudes: Array) -> None:
        """amplitudes = T^-1 amplitudes, (k, baselines)."""
        transform = self.transform
        slots = transform.forward(amplitudes)
        direct = self.doubt * slots
        slots *= self.share
        transform.backward(amplitudes)
        self.banded.apply(amplitudes.reshape(-1), amplitudes.reshape(-1))
        slots = transform.forward(amplitudes)
        slots *= self.share
        slots += direct
        transform.backward(amplitudes)


class CorrelatedSmoother:
    """K^-1 with shared modes. Making and applying it are collective."""

    def __init__(self, survey: Survey, baselines: Baselines, groups: ChunkGroups) -> None:
        self._layout, self._groups = baselines.layout, groups
        self._weights = survey.baseline_weights
        self.own = independent(survey, baselines, own=True)
        self._white = white_weights(baselines)
        self._prior = priors_at(baselines, _TABLE_CYCLES, own=True)
        chunks = {survey.streams[rows[0]].chunk.index: rows for rows in by_chunk(survey.streams)}
        couplings = {
            chunk: np.array([survey.streams[s].model.couplings for s in rows])
            for chunk, rows in chunks.items()
        }
        grams = {c: v.T @ (self._white[chunks[c], None] * v) for c, v in couplings.items()}
        groups.sum(grams)
        powers, sums = {}, {}
        for chunk, rows in chunks.items():
            mixing, powers[chunk] = self._orthonormal(rows[0], grams[chunk])
            couplings[chunk] = couplings[chunk] @ mixing
            sums[chunk] = self._sums(rows, couplings[chunk])
        groups.sum(sums)
        self._chunks = list(chunks)
        self._modes = {
            chunk: self._build(rows, couplings[chunk], powers[chunk], sums[chunk])
            for chunk, rows in chunks.items()
            if len(powers[chunk])
        }
        self._work = np.empty(self._layout.size)

    def apply(self, x: Array, out: Array) -> None:
        """out = K^-1 x. The two may be the same array."""
        layout, work = self._layout, self._work
        self.own.apply(x, work)
        work *= self._weights
        np.subtract(x, work, out=work)
        amplitudes = {chunk: np.empty(0) for chunk in self._chunks}
        for chunk, modes in self._modes.items():
            amplitudes[chunk] = modes.couplings.T @ layout.rows(work, modes.streams)
        self._groups.sum(amplitudes)
        work.fill(0.0)
        for chunk, modes in self._modes.items():
            modes.covariance(amplitudes[chunk])
            np.dot(modes.couplings, amplitudes[chunk], out=layout.rows(work, modes.streams))
        np.subtract(x, self._weights * work, out=out)
        self.own.apply(out, out)
        out += work

    def _orthonormal(self, stream: int, gram: Array) -> tuple[Array, Array]:
        """The matrix that mixes the modes, and the new ones' power at _TABLE_CYCLES.

        They are uncorrelated at a typical frequency, and are taken to be so at every other.
        """
        sampling, modes = self._layout.samplings[stream], self._layout.streams[stream].model.modes
        power = np.array([sampling.mode(mode, _TABLE_CYCLES) for mode in modes])
        power = power.reshape(len(modes), len(_TABLE_CYCLES))
        typical = np.sqrt(power[:, np.searchsorted(_TABLE_CYCLES, _TYPICAL_CYCLES)])
        values, vectors = np.linalg.eigh(typical[:, None] * gram * typical)
        kept = values > 1e-12 * values.max(initial=0.0)
        mixing = typical[:, None] * vectors[:, kept] / np.sqrt(values[kept])
        return mixing, (mixing.T @ gram) ** 2 @ power

    def _sums(self, rows: range, couplings: Array) -> Array:
        """For each mode, its precision under the own noise alone; then its weight at each time."""
        prior = np.array([self._prior(s) for s in rows])
        precision = self._white[rows, None] * prior / (1 + prior)
        return (couplings**2).T @ np.hstack([precision, self._layout.rows(self._weights, rows)])

    def _build(self, rows: range, couplings: Array, power: Array, sums: Array) -> _Modes:
        precision, weights = np.split(sums, [len(_TABLE_CYCLES)], axis=1)
        own = np.maximum(1 / precision - 1, 1e-9)
        k, length = weights.shape
        cycles, slots = slot_frequencies(length, self._layout.periodic)
        share = power / (power + own)
        on_slots = [
            np.pad(_interpolated(table, cycles[1:]), [(0, 0), (1, 0)])[:, slots]
            for table in (share, share * own)
        ]
        priors = list(1 / _interpolated(power + own, FIT_CYCLES))
        bounds = length * np.arange(k + 1)
        banded = BandedInverse(bounds, weights.ravel(), priors, [1.0] * k, Threads())
        return _Modes(
            rows, couplings, banded, Transform(k, length, self._layout.periodic), *on_slots
        )


def _interpolated(tables: Array, cycles: Array) -> Array:
    logs = np.log(np.maximum(tables, 1e-300))
    return np.exp([np.interp(np.log(cycles), np.log(_TABLE_CYCLES), row) for row in logs])
