"""Many shared modes, whose couplings change with frequency, as a turbulent atmosphere's do.

In each band they start as the eigenvectors of the detectors' covariance that stand above the
others. Each has a spectrum within its band, and no power outside. What they leave is the detectors'
own noise, of one shape for all, which keeps the inverse diagonal in the modes.
"""

import itertools

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.seeds import generator
from mpmap.noise.fit.adaptive import adaptive_power
from mpmap.noise.fit.bands import own_table
from mpmap.noise.models import DetectorNoise, TabulatedSpectrum

MOST_MODES = 96  # at one frequency
# Narrower means and bands would leave less noise, but take a part of the sky with it.
_SHARED_REACH, _OWN_REACH, _PASSES = 12, 8, 2
_FEWEST, _FOR_A_MODE = 400, 8  # coefficients in a band
_ABOVE_CHANCE, _LEAST_EIGENVALUE = 1.15, 1.5
_STEPS, _DAMPING, _SMOOTHING = 24, 0.05, 15
_WEAKEST = 1e-3  # of the own noise: a mode's power within its band
_UNSHARED = 1e-6  # the white level of a mode's table, which must have one


def fit_eigenmodes(coefficients: Array, frequency: Array, rate: float) -> list[DetectorNoise]:
    """Each detector's row, from cosine `coefficients` (detectors, n) at ascending frequencies."""
    sigmas = _white_levels(coefficients)
    x = coefficients / sigmas[:, None]
    detectors, count = x.shape
    everywhere = np.arange(count)
    level = _on(everywhere, *adaptive_power(np.einsum("dn,dn->n", x, x), everywhere))
    vectors, rest = {}, np.empty(count)
    for band in itertools.starmap(range, itertools.pairwise(_edges(count, detectors))):
        part = x[:, band.start : band.stop]
        flattened = part / np.sqrt(level[band])
        vectors[band] = u = _refined(_eigenvectors(flattened), flattened)
        rest[band] = ((part - u @ (u.T @ part)) ** 2).sum(axis=0) / (detectors - u.shape[1])
    places, own = adaptive_power(rest, everywhere)
    white = float(_white_levels(np.sqrt(rest)[None])[0] ** 2)
    shape = own_table(frequency[places], own, white, rate)
    own_power = white + shape.excess(frequency)
    modes = tuple(
        _mode(places, power, band, own_power, frequency, rate)
        for band, u in vectors.items()
        for places, power in _spectra(u, x, band, level)
    )
    couplings = sigmas[:, None] * np.hstack(list(vectors.values()))
    rows = zip(sigmas, couplings.tolist(), strict=True)
    return [DetectorNoise(shape.scaled(sigma), tuple(row), modes) for sigma, row in rows]


def _white_levels(coefficients: Array) -> Array:
    """The rms in the quieter half of some stretches of the upper frequencies."""
    upper = coefficients[:, coefficients.shape[1] // 2 :]
    parts = np.array_split(upper, min(8, upper.shape[1]), axis=1)
    power = np.array([np.mean(np.square(part, dtype=np.float64), axis=1) for part in parts])
    quiet = power <= 1.15 * np.quantile(power, 0.25, axis=0)
    return np.sqrt(np.maximum((power * quiet).sum(axis=0) / quiet.sum(axis=0), 1e-190))


def _edges(count: int, detectors: int) -> list[int]:
    edges = [0, max(_FEWEST, _FOR_A_MODE * min(detectors, MOST_MODES))]
    while 1.25 * (top := edges[-1]) < count:  # octaves, or half ones once those are wide enough
        edges.append(top + max(min(top, 2 * edges[1]), round(0.41 * top)))
    return [*edges[:-1], count]


def _eigenvectors(part: Array) -> Array:
    """(detectors, k): those whose eigenvalues chance would not put so far above the rest."""
    detectors, count = part.shape
    basis = np.eye(detectors)
    if detectors > 2 * MOST_MODES:  # subspace iteration keeps the cost linear in detectors
        basis = generator("modes").standard_normal((detectors, MOST_MODES + 16))
        for _ in range(3):
            basis = np.linalg.qr(part @ (part.T @ basis))[0]
    # The singular values of a triangle, since the covariance would lose the weak modes.
    vectors, values, _ = np.linalg.svd(np.transpose(np.linalg.qr(part.T @ basis, mode="r")))
    vectors, values = basis @ vectors, values**2
    beyond = max(np.sum(part**2) - values.sum(), 0.0) if basis.shape[1] < detectors else 0.0
    for k in range(most := min(detectors - 1, MOST_MODES, count // 4)):
        rest = (values[k + 1 :].sum() + beyond) / (detectors - k - 1)
        chance = _ABOVE_CHANCE * (1 + np.sqrt((detectors - k) / count)) ** 2
        if values[k] < max(chance, _LEAST_EIGENVALUE) * rest:
            return vectors[:, :k]
    return vectors[:, :most]


def _refined(vectors: Array, part: Array) -> Array:
    """Turned towards the most likely ones, given that each has a spectrum of its own.

    Eigenvectors weigh all frequencies alike. But a mode's direction is best seen where it stands
    furthest above the others, and a small error there would let much of it into them.
    """
    (detectors, k), count = vectors.shape, part.shape[1]
    for _ in range(_STEPS if k else 0):
        seen = vectors.T @ part
        left = part - vectors @ seen
        rest = _running_mean(np.einsum("dn,dn->n", left, left) / (detectors - k)) + 1e-30
        power = np.maximum(_running_mean(seen**2), rest)
        pulls, ratios = (seen / power) @ seen.T, power @ (1 / power).T
        turn = (pulls - pulls.T) / (ratios + ratios.T - (2 - _DAMPING) * count)
        contrast = 1 / rest - 1 / power
        stiffness = np.einsum("kn,kn->k", contrast, power - rest) + _DAMPING * count
        step = vectors @ turn + left @ (contrast * seen).T / stiffness
        u, _, v = np.linalg.svd(vectors + 0.7 * step, full_matrices=False)
        vectors = u @ v
    return vectors


def _running_mean(values: Array) -> Array:
    from scipy import ndimage  # slow to import

    # A running sum would carry the rounding errors of the loudest frequencies to all others.
    return ndimage.convolve1d(values, np.full(_SMOOTHING, 1 / _SMOOTHING))


def _spectra(vectors: Array, x: Array, band: range, level: Array) -> list[tuple[Array, Array]]:
    """Places and the power there, for each mode: its own spectrum times peaks that all share.

    A spectrum that follows its mode's noise closely biases the map, and the shared peaks let it be
    smoother. Each reaches a coefficient beyond its band, so that no frequency is between two.
    """
    if not vectors.shape[1]:
        return []
    first, stop = band.start // 2, min(band.stop + len(band) // 2, len(level))
    near, inside = np.arange(first, stop), np.arange(band.start, min(band.stop + 1, stop))
    squares = (vectors.T @ x[:, first:stop]) ** 2

    def smoothed(values: Array, reach: int, pooled: float = 1.0) -> tuple[Array, Array]:
        return adaptive_power(np.concatenate([np.zeros(first), values]), near, reach, pooled, first)

    peaks = level[near]
    for _ in range(_PASSES):
        smooth = np.array([_on(near, *smoothed(row / peaks, _OWN_REACH)) for row in squares])
        fine, shape = smoothed(np.mean(squares / smooth, axis=0), _SHARED_REACH, len(squares))
        peaks = _on(near, fine, shape)
    spectra = []
    for row in squares:
        coarse, power = smoothed(row / peaks, _OWN_REACH)
        places = np.union1d(np.intersect1d(np.union1d(fine, coarse), inside), inside[[0, -1]])
        spectra.append((places, _on(places, coarse, power) * peaks[places - first]))
    return spectra


def _mode(
    places: Array, power: Array, band: range, own: Array, frequency: Array, rate: float
) -> TabulatedSpectrum:
    excess, nodes = np.maximum(power - own[places], _WEAKEST * own[places]), frequency[places]
    white = _UNSHARED * own.min()
    if band.start:
        nodes, excess = np.r_[nodes[0] * (1 - 1e-6), nodes], np.r_[0.0, excess]
    if band.stop < len(own):
        nodes, excess = np.r_[nodes, nodes[-1] * (1 + 1e-6)], np.r_[excess, 0.0]
    return TabulatedSpectrum(nodes, (excess + white) / rate, rate, np.sqrt(white))


def _on(positions: Array, places: Array, power: Array) -> Array:
    return np.exp(np.interp(positions, places, np.log(power)))
