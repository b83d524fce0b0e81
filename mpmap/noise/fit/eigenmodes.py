"""Many shared modes, as a turbulent atmosphere has: fixed patterns, each with its own spectrum.

The patterns start as the eigenvectors of the detectors' covariance, and are refined into its common
principal components (Flury 1984). What they leave is the detectors' own noise, of one shape for
all, which keeps the inverse diagonal in the modes.

Each rank keeps the coefficients of its own detectors. The patterns and what they see are small,
and every rank of the team holds them whole.
"""

import functools

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.seeds import generator
from mpmap.noise.fit.adaptive import running_mean, tail_sums
from mpmap.noise.fit.bands import own_table
from mpmap.noise.models import DetectorNoise, TabulatedSpectrum
from mpmap.parallel.team import Team

MOST_MODES = 96
# A spectrum is a running mean over so many coefficients on either side, or such a share of the
# frequency. A narrower one would leave less noise, but take a part of the sky with it.
_REACH, _SHARE = 12, 0.02
_GROUP = 16  # coefficients that count as one frequency while the patterns are refined
_LOW, _HIGH = 0.05, 1.5  # Hz: where a ground-based scan sees most of its sky
_FEWEST_LEFT = 8  # directions; the mean spectrum of fewer would be as rough as any mode's
_STEPS, _STEP, _DAMPING = 8, 0.7, 0.05  # further steps would fit the patterns to chance
_WEAKEST = 1e-3  # a mode's least power, over the detectors' own noise
_UNSHARED = 1e-6  # the white level of a mode's table, which must have one


def fit_eigenmodes(
    coefficients: Array, frequency: Array, rate: float, team: Team
) -> list[DetectorNoise]:
    """Each detector's model, from cosine `coefficients` (detectors, n) at ascending frequencies."""
    sigmas = _white_levels(coefficients)
    x = coefficients / sigmas[:, None]
    vectors = _patterns(x, frequency, team)[team.rows]
    seen, places = team.sum(vectors.T @ x), _places(x.shape[1])
    spectra = _spectra(seen**2)
    if len(seen) < team.detectors:
        x -= vectors @ seen
        rest = _squares(x, team) / (team.detectors - len(seen))
        own = _spectra(rest)
    else:
        rest, own = seen[-1] ** 2, spectra.min(axis=0)
    white = float(_white_levels(np.sqrt(rest)[None])[0] ** 2)
    shape = own_table(frequency[places], own, white, rate)
    own = white + shape.excess(frequency[places])
    least, excess = _UNSHARED * white, np.maximum(spectra - own, _WEAKEST * own)
    modes = tuple(
        TabulatedSpectrum(frequency[places], (row + least) / rate, rate, least**0.5)
        for row in excess
    )
    rows = zip(sigmas, (sigmas[:, None] * vectors).tolist(), strict=True)
    return [DetectorNoise(shape.scaled(sigma), tuple(row), modes) for sigma, row in rows]


def _squares(x: Array, team: Team) -> Array:
    """(n): the sum of x^2 over the detectors of all ranks."""
    return team.sum(np.einsum("dn,dn->n", x, x))


def _white_levels(coefficients: Array) -> Array:
    """The rms in the quieter half of some stretches of the upper frequencies."""
    upper = coefficients[:, coefficients.shape[1] // 2 :]
    parts = np.array_split(upper, min(8, upper.shape[1]), axis=1)
    power = np.array([np.mean(np.square(part, dtype=np.float64), axis=1) for part in parts])
    quiet = power <= 1.15 * np.quantile(power, 0.25, axis=0)
    return np.sqrt(np.maximum((power * quiet).sum(axis=0) / quiet.sum(axis=0), 1e-190))


def _patterns(x: Array, frequency: Array, team: Team) -> Array:
    """The modes' orthonormal couplings (detectors, k), from coefficients over the white rms."""
    used = min(max(int(np.searchsorted(frequency, 2 * _HIGH)), _GROUP * MOST_MODES), x.shape[1])
    group = min(_GROUP, used)
    used -= used % group
    x, frequency = x[:, :used], frequency[:used]
    power = _spectra(_squares(x, team) / team.detectors)
    level = np.interp(np.arange(used), _places(used), power)
    passed = 1 / ((1 + (_LOW / frequency) ** 2) * (1 + (frequency / _HIGH) ** 6))
    weights = (passed * np.maximum(1 - 1 / level, _WEAKEST)).reshape(-1, group).sum(axis=1)
    weights /= weights.sum()
    flattened = x / np.sqrt(level)
    count = group / (weights @ weights)
    vectors = _eigenvectors(flattened * np.repeat(np.sqrt(weights), group), count, team)
    return _refined(vectors, flattened, weights, team)


def _eigenvectors(x: Array, count: float, team: Team) -> Array:
    """(detectors, k): the eigenvectors of x x' above what `count` samples of noise would give."""
    detectors = team.detectors
    if detectors > 2 * MOST_MODES:  # subspace iteration keeps the cost linear in detectors
        basis = generator("modes").standard_normal((detectors, MOST_MODES + 16))
        for _ in range(3):
            basis = np.linalg.qr(team.stacked(x @ team.sum(x.T @ basis[team.rows])))[0]
    else:
        basis = np.eye(detectors)
    # The singular values of a triangle, since the covariance would lose the weak modes.
    triangle = np.linalg.qr(team.sum(x.T @ basis[team.rows]), mode="r")
    vectors, values, _ = np.linalg.svd(np.transpose(triangle))
    vectors, values = team.agreed(basis @ vectors), values**2
    total = _squares(x, team).sum()
    beyond = max(total - values.sum(), 0.0) if basis.shape[1] < detectors else 0.0
    k, most = 0, min(detectors - 1, MOST_MODES, x.shape[1] // 4)
    while k < most:
        rest = (values[k + 1 :].sum() + beyond) / (detectors - k - 1)
        if values[k] < (1 + np.sqrt((detectors - k) / count)) ** 2 * rest:
            break
        k += 1
    k = int(team.agreed(k))
    return vectors if detectors - k < _FEWEST_LEFT and detectors <= x.shape[1] else vectors[:, :k]


def _refined(vectors: Array, x: Array, weights: Array, team: Team) -> Array:
    """Turn the `vectors` towards the most likely ones, given that each has its own spectrum.

    Eigenvectors weigh all frequencies alike. But a mode's direction is best seen where it stands
    furthest above the others, and a small error there would let much of it into them. Each step
    is one of Fisher scoring. The `weights`, of groups of coefficients, add up to 1.
    """
    (detectors, k), groups = vectors.shape, len(weights)
    group = x.shape[1] // groups
    for _ in range(_STEPS if k else 0):
        seen = team.sum(vectors[team.rows].T @ x).reshape(k, groups, group)
        left = x - vectors[team.rows] @ seen.reshape(k, -1)
        power = np.einsum("kgn,kgn->kg", seen, seen) / group + 1e-30
        rest = power.min(axis=0)
        if k < detectors:
            squares = _squares(left, team).reshape(groups, group)
            rest = squares.mean(axis=1) / (detectors - k) + 1e-30
        power = np.maximum(power, rest)
        contrast = 1 / rest - 1 / power
        weighted = (seen * (weights * contrast / group)[:, :, None]).reshape(k, -1)
        within, ratios = seen.reshape(k, -1) @ weighted.T, power @ (weights / power).T
        turn = (within - within.T) / (ratios + ratios.T - 2 + _DAMPING)
        tilt = team.stacked(left @ weighted.T) / ((contrast * (power - rest)) @ weights + _DAMPING)
        u, _, v = np.linalg.svd(vectors + _STEP * (vectors @ turn + tilt), full_matrices=False)
        vectors = u @ v
    return vectors


def _spectra(squares: Array) -> Array:
    """The running mean of `squares` (..., n), at `_places`."""
    places = _places(squares.shape[-1])
    reach = np.maximum(_REACH, (_SHARE * places).astype(int))
    return np.maximum(running_mean(tail_sums(squares), places, reach)[0], 1e-300)


@functools.lru_cache(maxsize=8)
def _places(count: int) -> Array:
    """The indices, among `count` coefficients, at which spectra are kept: three in each reach."""
    places = [0]
    while places[-1] < count - 1:
        places.append(min(places[-1] + int(max(_REACH, _SHARE * places[-1]) / 3), count - 1))
    return np.array(places)
