"""The signal that all detectors of a chunk share, as noise and as a flat field.

Each wavelet coefficient is taken to be x = u a + n. The shared part a has a variance for each
level, n has one for each level and detector, and u is the detectors' response.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array
from mpmap.estimators.gains.binned import BinnedStreams
from mpmap.estimators.gains.wavelets import MEDIAN, Haar

_QUIETEST = 1e-14  # of a stream's variance: a floor for data without noise
_TINY = 1e-300
_VAGUE = 0.3  # a response with a larger error hardly moves
# The part of a turbulent atmosphere that is not shared lowers a detector's slope against the others
# by up to this much of its variance over the shared part's. More data do not average that away.
_DECOHERENCE = 0.5
# The rest of it also varies smoothly over the focal plane, and follows the shared part about this
# closely: a nearly frozen layer is simply stronger along one detector's sweep than another's.
_ALIGNMENT = 0.3
PATTERNS = 64
# What is shared in wavelets shorter than this many seconds may be a line, such as the HWP's, which
# is no flat field. Its power leaks into longer ones, halving at each, and they must stand above it.
_FAST, _ABOVE_LEAK = 2.0, 16


class FlatField(NamedTuple):
    response: Array
    """(streams), with a mean size of 1 in each chunk."""
    error: Array
    """(streams): independent errors, which are infinite if there is nothing to go by."""
    patterns: Array
    """(streams, PATTERNS): further errors, each shared by a chunk, with a unit normal amplitude."""


@dataclass
class _Mode:
    haar: Haar
    seconds: Array
    """(levels): the length of a wavelet."""
    floor: Array
    """(D, 1): the least variance."""
    response: Array
    """(D, 1): u, with a mean size of 1 over the chunk."""
    weights: Array
    """(D, coefficients): the inverse variance of n, lowered for outliers."""
    power: Array
    """(coefficients): the variance of a."""
    error: Array
    """(D): of u."""
    variances: Array
    """(D, levels): of n."""
    residual: Array
    """(D, coefficients): the estimate of n."""
    others: Array
    """(D, coefficients): that of a, from the other detectors."""


class CommonMode:
    """The noise of binned streams. It starts with no shared part. Every method is collective."""

    def __init__(self, binned: BinnedStreams) -> None:
        self._binned, self._modes = binned, {}
        for c, (_, _, haar, step) in binned.chunks.items():
            seconds = step * 2.0 ** np.arange(1, len(haar.levels) + 1)
            x = binned.data[c]
            variances = haar.variances(x, haar.usable)
            floor = _QUIETEST * variances.max(axis=1, where=variances < np.inf, initial=0)[:, None]
            floor[floor == 0] = np.inf
            variances = np.maximum(variances, floor)
            size = np.sqrt(np.where(floor < np.inf, floor, 0.0))
            weights, error = haar.weights(x, variances), np.full(len(x), np.inf)
            self._modes[c] = _Mode(
                haar, seconds, floor, size, weights, np.zeros(haar.size), error, variances, x, 0 * x
            )
        self._normalise()

    @property
    def weights(self) -> dict[int, Array]:
        """Of each detector's own noise."""
        return {c: mode.weights for c, mode in self._modes.items()}

    def flat_field(self) -> FlatField:
        count = len(self._binned.streams)
        field = FlatField(np.ones(count), np.full(count, np.inf), np.zeros((count, PATTERNS)))
        patterns = self._patterns()
        for c, mode in self._modes.items():
            rows = self._binned.chunks[c].rows
            field.response[rows], field.error[rows] = mode.response[:, 0], mode.error
            field.patterns[rows] = patterns[c]
        return field

    def weigh(self, x: Mapping[int, Array]) -> dict[int, Array]:
        """N^-1 x, by Woodbury's identity."""
        weighted = {c: mode.weights * x[c] for c, mode in self._modes.items()}
        shared = {c: mode.response[:, 0] @ weighted[c] for c, mode in self._modes.items()}
        self._binned.groups.sum(shared)
        for c in self._modes:
            weighted[c] -= self._correction[c] * shared[c]
        return weighted

    def diagonal(self, c: int) -> Array:
        """That of N^-1, for a chunk."""
        mode = self._modes[c]
        return mode.weights * (1 - mode.response * self._correction[c])

    def refine(self, x: Mapping[int, Array], rounds: int) -> None:
        """Fit the model to coefficients `x`, from where it stands."""
        for _ in range(rounds):
            sums = self._sums(x)
            for c, mode in self._modes.items():
                _measure(mode, x[c], *sums[c])
            self._share_the_say()
            for c, mode in self._modes.items():
                _improve(mode, sums[c][1])
            self._normalise()
        sums, self._correction = self._sums(x), {}
        for c, mode in self._modes.items():
            variance = mode.power / (1 + mode.power * sums[c][1])
            self._correction[c] = mode.weights * mode.response * variance

    def _sums(self, x: Mapping[int, Array]) -> dict[int, Array]:
        """For each coefficient: u'Wx, u'Wu, and the number of detectors that have it."""
        sums = {}
        for c, mode in self._modes.items():
            u, w = mode.response[:, 0], mode.weights
            sums[c] = np.array([u @ (w * x[c]), u**2 @ w, np.count_nonzero(w, axis=0)])
        self._binned.groups.sum(sums)
        return sums

    def _typical(self) -> dict[int, Array]:
        """(levels): the geometric mean of the noise over u^2, of the detectors that respond."""
        sums = {}
        for c, mode in self._modes.items():
            size = np.abs(mode.response)
            counts = np.minimum(size, 1) * (mode.variances < np.inf)
            logs = np.log(np.where(counts, mode.variances / np.maximum(size, 1e-30) ** 2, 1.0))
            sums[c] = np.array([(counts * logs).sum(axis=0), counts.sum(axis=0)])
        self._binned.groups.sum(sums)
        return {c: np.exp(logs / np.maximum(count, _TINY)) for c, (logs, count) in sums.items()}

    def _share_the_say(self) -> None:
        """Two detectors that look the same way agree so well that they would become the mode."""
        for c, typical in self._typical().items():
            mode = self._modes[c]
            mode.variances = np.maximum(mode.variances, mode.response**2 * typical / 2)

    def _patterns(self) -> dict[int, Array]:
        """Those of the residuals that stand out, at the level where the shared part is clearest."""
        samples = {c: _sample(self._modes[c], noise) for c, noise in self._typical().items()}
        grams = {c: sample.T @ sample for c, sample in samples.items()}
        self._binned.groups.sum(grams)
        for c, gram in grams.items():
            values, vectors = np.linalg.eigh(gram)
            kept = values > 1e-10 * values[-1]
            bulk = 4 * np.median(values[kept]) if kept.any() else 0.0
            excess = kept * np.maximum(1 - bulk / np.maximum(values, _TINY), 0)
            samples[c] = _ALIGNMENT * samples[c] @ (vectors * np.sqrt(excess)) @ vectors.T
        return samples

    def _normalise(self) -> None:
        sizes = {}
        for c, mode in self._modes.items():
            sizes[c] = np.array([np.abs(mode.response).sum(), np.count_nonzero(mode.response)])
        self._binned.groups.sum(sizes)
        for c, mode in self._modes.items():
            if sizes[c][0]:
                scale = sizes[c][0] / sizes[c][1]
                mode.response, mode.error = mode.response / scale, mode.error / scale
                mode.power = mode.power * scale**2


def _sample(mode: _Mode, noise: Array) -> Array:
    """(D, PATTERNS): residuals whose products give their covariance over the shared power."""
    levels, found = mode.haar.levels, np.zeros((len(mode.response), PATTERNS))
    full = [j for j, level in enumerate(levels) if level.stop - level.start >= PATTERNS / 2] or [0]
    j = max(full, key=lambda j: mode.power[levels[j].start] / noise[j])
    if power := mode.power[levels[j].start]:
        some = np.unique(np.linspace(levels[j].start, levels[j].stop - 1, PATTERNS).astype(int))
        limit = 3 * np.sqrt(mode.variances[:, j, None])
        clipped = np.clip(mode.residual[:, some], -limit, limit) * (mode.weights[:, some] > 0)
        found[:, : len(some)] = clipped / np.sqrt(len(some) * power)
    return found


def _measure(mode: _Mode, x: Array, total: Array, weight: Array, detectors: Array) -> None:
    """The shared power, and each detector's noise given what the others see."""
    haar, u, w = mode.haar, mode.response, mode.weights
    shared, noise = (detectors > 1)[None], 1 / np.maximum(weight, _TINY)
    seen, expected = (
        haar.variances(y[None], shared)[0] for y in (total * noise, np.sqrt(MEDIAN * noise))
    )
    with np.errstate(invalid="ignore"):
        power = np.where(seen < np.inf, np.maximum(seen - expected, 0.0), 0.0)
    mode.power = haar.spread(power)
    # A detector's own noise in its template would pull its slope towards the present one.
    own = w * u**2
    others = (total - w * u * x) * mode.power / (1 + mode.power * np.maximum(weight - own, 0))
    mode.residual, mode.others = x - u * others, others
    mode.variances = np.maximum(haar.variances(mode.residual, haar.usable), mode.floor)


def _improve(mode: _Mode, weight: Array) -> None:
    """The weights, and each detector's response to what the others see."""
    haar, u, residual, others = mode.haar, mode.response, mode.residual, mode.others
    share = (mode.weights * u**2).sum(axis=1) / max(weight.sum(), _TINY)
    mode.weights = w = haar.weights(residual, mode.variances)
    power = mode.power[[level.start for level in haar.levels]]
    fast = mode.seconds < _FAST
    leak = np.max(power * mode.seconds, where=fast, initial=0.0) / mode.seconds
    power = power * (~fast & (power > _ABOVE_LEAK * leak))
    information, pull = haar.sums(w * others**2), haar.sums(w * others * residual)
    step, mode.error = _combine_levels(pull, information, mode.variances, power, u)
    # Two detectors would only change places if each went the whole way to the other.
    mode.response = u + (np.maximum(1 - share, 0.5) * step)[:, None]


def _combine_levels(
    pull: Array, information: Array, variances: Array, power: Array, u: Array
) -> tuple[Array, Array]:
    """The change of each response and its error, from slopes pull / information (D, levels)."""
    known = (information > 0) & (power > 0)
    information = np.where(known, information, 1.0)
    ratio = np.where(known, variances, 0.0) / np.where(known, power, 1.0)
    bias = _DECOHERENCE * ratio / np.maximum(np.maximum(np.abs(u), np.sqrt(ratio)), _TINY)
    weights = known / (1 / information + bias**2)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), _TINY)
    slopes = pull / information
    step = (weights * slopes).sum(axis=1)
    chance = (weights**2 / information).sum(axis=1)
    # Levels that disagree show that the errors are too small.
    scatter = (weights**2 * (slopes - step[:, None]) ** 2).sum(axis=1)
    error = np.sqrt(np.maximum(chance, scatter) + (weights * bias).sum(axis=1) ** 2)
    return step / (1 + chance / _VAGUE**2), np.where(known.any(axis=1), error, np.inf)
