"""The preconditioner's first level: K^-1 = (F'WF + Ca^-1)^-1, which ignores the sky.

With shared modes the offsets are a = o + V c, and K^-1 is their covariance given the data:

    K^-1 = Kd^-1 + (1 - Kd^-1 W) V T^-1 V' (1 - W Kd^-1),    W = F'WF.

Kd holds each detector's own noise, and T^-1 is the covariance of the modes c. Only T^-1 is
approximated. A mode is measured together with the detectors' mean own noise, by a banded Kt that
holds the true weights; of that sum it is the share rho = P / (P + D), which leaves it uncertain by
Q = rho D. So T^-1 = rho Kt^-1 rho' + Q.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpmap._core.arrays import Array
from mpmap.binning.data import BinnedData
from mpmap.model.baselines import Baselines
from mpmap.model.prior import Operator
from mpmap.noise.fourier import FourierTransform, slot_frequencies
from mpmap.noise.models import DetectorNoise, Spectrum
from mpmap.noise.sampling import Sampling
from mpmap.parallel.chunks import ChunkGroups
from mpmap.parallel.threads import Threads
from mpmap.precondition.banded import FIT_CYCLES, BandedInverse
from mpmap.tod.streams import by_chunk

_TABLE_CYCLES = np.geomspace(1e-7, 0.5, 192)
_TYPICAL_CYCLES = 0.02


def priors_at(baselines: Baselines, cycles: Array, own: bool) -> Callable[[int], Array]:
    """A stream's Ca^-1 at `cycles` in units of a full baseline's white weight, from its `own` noise
    or from all that it sees. Streams with the same noise get the same array."""

    @functools.cache
    def prior(noise: Spectrum | DetectorNoise, sampling: Sampling, length: int) -> Array:
        return noise.sigma**2 / length / sampling.own(noise, cycles)

    def of_stream(s: int) -> Array:
        model = baselines.layout.models[s]
        return prior(
            model.own if own else model, baselines.layout.samplings[s], baselines.lengths[s]
        )

    return of_stream


def independent(binned_data: BinnedData, baselines: Baselines, own: bool) -> BandedInverse:
    prior = priors_at(baselines, FIT_CYCLES, own)
    priors = [prior(s) for s in range(len(binned_data.streams))]
    bounds, white = baselines.layout.bounds, baselines.white_weights.tolist()
    return BandedInverse(
        bounds, binned_data.baseline_weights, priors, white, binned_data.context.threads
    )


def for_independent_detectors(data: BinnedData, baselines: Baselines, own: bool) -> Operator:
    """K^-1, which is diagonal if the offsets have no prior."""
    if baselines.offsets.prior != "none":
        return independent(data, baselines, own).apply
    weights = data.baseline_weights
    inverse = np.divide(1.0, weights, out=np.zeros_like(weights), where=weights > 0)

    def apply(x: Array, out: Array) -> None:
        np.multiply(x, inverse, out=out)

    return apply


@dataclass(frozen=True)
class ChunkModes:
    """One chunk's modes, combined so that V' W V = 1 without flags."""

    streams: range
    couplings: Array
    prior: Array
    """(k, table): the prior of each mode together with the detectors' own noise in it."""
    banded: BandedInverse
    transform: FourierTransform
    share: Array
    """rho, as (k, k, slots)."""
    posterior_covariance: Array
    """Q, likewise."""

    @property
    def count(self) -> int:
        return len(self.prior)

    def prior_at(self, cycles: Array) -> Array:
        return _interpolated(self.prior, cycles)

    def covariance(self, amplitudes: Array) -> None:
        """amplitudes = T^-1 amplitudes, (k, baselines)."""
        if not self.count:
            return
        transform = self.transform
        slots = transform.forward(amplitudes)
        direct = np.einsum("jks,ks->js", self.posterior_covariance, slots)
        slots[:] = np.einsum("kjs,ks->js", self.share, slots)
        transform.backward(amplitudes)
        self.banded.apply(amplitudes.reshape(-1), amplitudes.reshape(-1))
        slots = transform.forward(amplitudes)
        slots[:] = np.einsum("jks,ks->js", self.share, slots) + direct
        transform.backward(amplitudes)


class CorrelatedOffsetInverse:
    """K^-1 with shared modes. Making and applying it are collective."""

    def __init__(self, binned_data: BinnedData, baselines: Baselines, groups: ChunkGroups) -> None:
        self._layout, self.groups = baselines.layout, groups
        self._weights = binned_data.baseline_weights
        self.own = independent(binned_data, baselines, own=True)
        self._white = baselines.white_weights
        chunks = {
            binned_data.streams[rows[0]].chunk.index: rows for rows in by_chunk(binned_data.streams)
        }
        couplings = {
            chunk: np.array([binned_data.streams[s].model.couplings for s in rows])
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
        self.modes = {
            chunk: self._build(rows, couplings[chunk], powers[chunk], sums[chunk])
            for chunk, rows in chunks.items()
        }
        self._work = np.empty(self._layout.size)

    def apply(self, x: Array, out: Array) -> None:
        """out = K^-1 x. The two may be the same array."""
        layout, work = self._layout, self._work
        self.own.apply(x, work)
        work *= self._weights
        np.subtract(x, work, out=work)
        amplitudes = {
            c: m.couplings.T @ layout.rows(work, m.streams) for c, m in self.modes.items()
        }
        self.groups.sum(amplitudes)
        for chunk, modes in self.modes.items():
            modes.covariance(amplitudes[chunk])
            np.dot(modes.couplings, amplitudes[chunk], out=layout.rows(work, modes.streams))
        np.subtract(x, self._weights * work, out=out)
        self.own.apply(out, out)
        out += work

    def _orthonormal(self, stream: int, gram: Array) -> tuple[Array, Array]:
        """The matrix that mixes the modes, and the new ones' covariance P (table, k, k).

        They are uncorrelated at a typical frequency.
        """
        sampling, modes = self._layout.samplings[stream], self._layout.models[stream].modes
        power = np.array([sampling.mode(mode, _TABLE_CYCLES) for mode in modes])
        power = power.reshape(len(modes), len(_TABLE_CYCLES))
        typical = np.sqrt(power[:, np.searchsorted(_TABLE_CYCLES, _TYPICAL_CYCLES)])
        values, vectors = np.linalg.eigh(typical[:, None] * gram * typical)
        kept = values > 1e-12 * values.max(initial=0.0)
        mixing = typical[:, None] * vectors[:, kept] / np.sqrt(values[kept])
        amounts = mixing.T @ gram
        return mixing, (amounts * power.T[:, None]) @ amounts.T

    def _sums(self, rows: range, couplings: Array) -> Array:
        """For each mode, its weight at each time; then its rows of V' (W^-1 + D)^-1 V."""
        # The fitted prior and not the true one, whose small errors the modes would magnify.
        prior = np.array([self.own.fitted_prior(s, _TABLE_CYCLES) for s in rows])
        precision = 1 / (1 / prior + 1 / self._white[rows, None])
        seen = (couplings[:, :, None] * precision[:, None]).reshape(len(rows), -1)
        weights = (couplings**2).T @ self._layout.rows(self._weights, rows)
        return np.hstack([weights, couplings.T @ seen])

    def _build(self, rows: range, couplings: Array, power: Array, sums: Array) -> ChunkModes:
        k, length = couplings.shape[1], self._layout.length(rows[0])
        weights, precision = np.split(sums, [length], axis=1)
        precision = precision.reshape(k, k, len(_TABLE_CYCLES)).transpose(2, 0, 1)
        own = _function(precision, lambda values: np.maximum(1 / values - 1, 1e-9))
        prior = _function(power + own, np.reciprocal)
        diagonal = np.einsum("fjj->jf", prior)
        priors, bounds = list(_interpolated(diagonal, FIT_CYCLES)), length * np.arange(k + 1)
        banded = BandedInverse(bounds, weights.ravel(), priors, [1.0] * k, Threads())
        # Kt keeps only a fit to the diagonal of this prior; rho makes up for that where no sample
        # is flagged.
        fitted = np.reshape(
            [banded.fitted_prior(j, _TABLE_CYCLES) for j in range(k)], diagonal.shape
        )
        share = power @ prior
        posterior_covariance = share @ own
        share = share @ _function(prior, lambda v: (1 + v) ** -0.5) * np.sqrt(1 + fitted.T)[:, None]
        periodic = self._layout.periodic
        filters = (_on_slots(table, length, periodic) for table in (share, posterior_covariance))
        transform = FourierTransform(max(k, 1), length, periodic)
        return ChunkModes(rows, couplings, diagonal, banded, transform, *filters)


def _function(matrices: Array, function: Callable[[Array], Array]) -> Array:
    """A function of symmetric positive matrices, through their eigenvalues."""
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, 1e-15 * values.max(axis=1, keepdims=True, initial=0.0))
    return (vectors * function(values)[:, None]) @ vectors.swapaxes(1, 2)


def _on_slots(table: Array, length: int, periodic: bool) -> Array:
    """(k, k, slots), from matrices at _TABLE_CYCLES."""
    cycles, slots = slot_frequencies(length, periodic)
    steps = np.arange(len(_TABLE_CYCLES))
    place = np.interp(np.log(np.maximum(cycles, 1e-300)), np.log(_TABLE_CYCLES), steps)[slots]
    below = np.minimum(place.astype(np.int64), steps[-2])
    columns = np.ascontiguousarray(table.transpose(1, 2, 0))
    values = columns[:, :, below] * (1 + below - place) + columns[:, :, below + 1] * (place - below)
    return np.ascontiguousarray(values * (slots > 0))


def _interpolated(tables: Array, cycles: Array) -> Array:
    """Positive rows at _TABLE_CYCLES, as power laws between them."""
    rows = [np.interp(np.log(cycles), np.log(_TABLE_CYCLES), np.log(row)) for row in tables]
    return np.exp(rows).reshape(len(tables), len(cycles))
