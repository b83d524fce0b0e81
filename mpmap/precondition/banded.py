"""K^-1 = (F'WF + Ca^-1)^-1 for independent detectors, nearly, at a few operations a baseline.

In Fourier space K could not hold each baseline's true weight, and flags would ruin it. So Ca^-1
is fitted by N(D) / B(D)^2, where D is the second difference and N and B are polynomials. Then

    K^-1 = B (B F'WF B + N)^-1 B,

and the matrix in the middle has four bands on either side of its diagonal. The denominator lets so
few bands follow a shallow spectrum, whose own bands fall off slowly.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import polynomial

from mpmap._core.arrays import Array
from mpmap._core.compiled import Doubles, Doubles2, Longs, OutDoubles, OutDoubles2, inline, kernel
from mpmap._core.simd import prefetch
from mpmap.parallel.threads import Threads

FIT_CYCLES = np.geomspace(2e-4, 0.5, 28)
"""Per baseline: where the prior is fitted."""

_ROOTS = [(a, b) for a in (0.01, 0.06, 0.4, 3.0) for b in (0.4, 3.0, 30.0) if a <= b]
_NEGLIGIBLE = 0.01  # a prior this far below the white weight needs no better fit
_MOST_SHORTFALL = 1.5  # about the preconditioner's largest eigenvalue where there are no gaps
_EIGENVALUES = (2 * np.sin(np.pi * FIT_CYCLES)) ** 2


@functools.cache
def _candidates() -> tuple[Array, Array, Array, Array]:
    """Each B, the polynomials that N is made of, all quotients' values, and each subset of them.

    The polynomials y^k (4 - y)^(4 - k) are not negative on D's eigenvalues and vanish at y = 0.
    """
    denominators = np.array([polynomial.polyfromroots([-a, -b]) / (a * b) for a, b in _ROOTS])
    terms = np.array([polynomial.polyfromroots([0] * k + [4] * (4 - k)) for k in range(1, 5)])
    terms *= np.array([-1, 1, -1, 1])[:, None]
    numerators = polynomial.polyval(_EIGENVALUES, terms.T)
    values = numerators / polynomial.polyval(_EIGENVALUES, denominators.T)[:, None] ** 2
    subsets = np.array(list(itertools.product((0, 1), repeat=4))[1:])
    return denominators, terms, values, subsets


def rational_fit(prior: Array, least: float = _NEGLIGIBLE) -> Array:
    """The coefficients of B (3) and N (5), for Ca^-1 at FIT_CYCLES in units of the white weight.

    It is the best of the least-squares fits, in relative error, that have no negative term.
    Errors far below `least` do not count.
    """
    denominators, terms, values, subsets = _candidates()
    weights = 1 / (prior + least)
    design = values * weights
    norms = np.linalg.norm(design, axis=2, keepdims=True)
    design = (design / norms)[:, None] * subsets[:, :, None]
    normal = design @ design.swapaxes(2, 3) + 1e-12 * np.eye(4)
    amounts = np.linalg.solve(normal, (design @ (prior * weights))[..., None])
    fitted = (amounts * design).sum(axis=2)
    errors = (np.log(np.abs(fitted) + least * weights) ** 4).sum(axis=2)
    errors[(amounts < 0).any(axis=(2, 3))] = np.inf
    root, subset = np.unravel_index(np.argmin(errors), errors.shape)
    numerator = (amounts[root, subset] / norms[root])[:, 0] @ terms
    return np.concatenate([denominators[root], numerator])


@inline
def _stencil(coefficients: Array) -> Array:
    """The 5 weights, from the centre out, of a polynomial in the second difference."""
    weights = np.zeros(6)
    for coefficient in coefficients[::-1]:
        before = weights.copy()
        for k in range(5):
            weights[k] = 2 * before[k] - before[abs(k - 1)] - before[k + 1]
        weights[0] += coefficient
    return weights[:5]


@inline
def _mirrored(index: int, n: int) -> int:
    """The element at `index` of an array that is reflected at both ends."""
    index %= 2 * n
    return index if index < n else 2 * n - 1 - index


@inline
def _entry(stencil: Array, i: int, j: int, n: int) -> float:
    """Element (i, j) of a stencil's matrix with reflecting ends."""
    if 4 <= i < n - 4:
        return stencil[abs(i - j)]
    total = 0.0
    for shift in range(-4, 5):
        if _mirrored(i + shift, n) == j:
            total += stencil[abs(shift)]
    return total


@kernel
def _factorise(
    bounds: Longs, fits: Doubles2, weights: Doubles, stencils: OutDoubles2, factor: OutDoubles2
) -> None:
    """Row i of `factor` gets 1 / D[i] and then L[i, i - 1], ..., L[i, i - 4] of L D L'."""
    row = np.zeros(5)
    for s in range(len(fits)):
        n, w, f = bounds[s + 1] - bounds[s], weights[bounds[s] :], factor[bounds[s] :]
        outer, inner = _stencil(fits[s, :3]), _stencil(fits[s, 3:])
        b0, b1, b2 = outer[0], outer[1], outer[2]
        stencils[s, 0], stencils[s, 1], stencils[s, 2] = b0, b1, b2  # a slice is slow to compile
        for i in range(n):
            if 8 <= i < n - 4:
                w0, w1, w2 = w[i], w[i - 1], w[i - 2]
                row[0] = b0 * b0 * w0 + b1 * b1 * (w1 + w[i + 1]) + b2 * b2 * (w2 + w[i + 2])
                row[1] = b0 * b1 * (w0 + w1) + b1 * b2 * (w2 + w[i + 1])
                row[2] = b0 * b2 * (w0 + w2) + b1 * b1 * w1
                row[3], row[4] = b1 * b2 * (w1 + w2), b2 * b2 * w2
                for k in range(5):
                    row[k] += inner[k]
            else:
                for k in range(min(i, 4) + 1):
                    row[k] = _entry(inner, i, i - k, n)
                    for m in range(max(i - 2, 0), min(i - k + 3, n)):
                        row[k] += _entry(outer, i, m, n) * w[m] * _entry(outer, i - k, m, n)
            pivot = row[0]
            for k in range(min(i, 4), 0, -1):
                for m in range(k + 1, min(i, 4) + 1):
                    row[k] -= row[m] * f[i - k, m - k]
                f[i, k] = row[k] * f[i - k, 0]
                pivot -= row[k] * f[i, k]
            f[i, 0] = 1 / max(pivot, 1e-14 * row[0])


@inline
def _smooth(stencil: Array, source: Array, target: Array) -> None:
    """target = B source."""
    n, b0, b1, b2 = len(target), stencil[0], stencil[1], stencil[2]
    for i in range(n - 4):
        near, far = source[i + 1] + source[i + 3], source[i] + source[i + 4]
        target[i + 2] = b0 * source[i + 2] + b1 * near + b2 * far
    for edge in (0, 1, n - 2, n - 1):
        i = _mirrored(edge, n)
        target[i] = 0.0
        for shift in range(-2, 3):
            target[i] += stencil[abs(shift)] * source[_mirrored(i + shift, n)]


@kernel
def _solve(
    bounds: Longs, stencils: Doubles2, factor: Doubles2, x: Doubles, out: OutDoubles, y: OutDoubles
) -> None:
    for s in range(len(stencils)):
        start, stop = bounds[s], bounds[s + 1]
        n, f = stop - start, factor[start:stop]
        _smooth(stencils[s], x[start:stop], y[:n])
        # Only the last product of each line waits for the line before.
        y1 = y2 = y3 = y4 = 0.0
        for i in range(n):
            prefetch(f, np.uint64(5 * i))
            y0 = y[i] - f[i, 4] * y4 - f[i, 3] * y3 - f[i, 2] * y2 - f[i, 1] * y1
            y[i] = y0 * f[i, 0]
            y1, y2, y3, y4 = y0, y1, y2, y3
        y0 = f1 = y1 = y2 = y3 = y4 = 0.0
        for back in range(n):
            i = np.uint64(n - 1 - back)  # type: ignore[assignment]
            y[i] = y0 = (y[i] + y1) - f1 * y0
            f1, y1, y2, y3, y4 = f[i, 1], y2, y3 - f[i, 2] * y0, y4 - f[i, 3] * y0, -f[i, 4] * y0
        _smooth(stencils[s], y[:n], out[start:stop])


def _levelled_fit(prior: Array) -> tuple[Array, float]:
    """`rational_fit` above the first value, and that value, raised until they are nowhere far
    below the inverse of the whole noise. A covariance that is too large in a gap, if only at one
    frequency, slows conjugate gradients for all the other unknowns too."""
    fit, floor = rational_fit(prior - prior[0], prior[0]), float(prior[0])
    shortfall = np.max(prior / (1 + prior) / (floor + _quotient(fit, _EIGENVALUES)))
    scale = max(float(shortfall) / _MOST_SHORTFALL, 1.0)
    fit[3:] *= scale
    return fit, floor * scale


def _quotient(fit: Array, eigenvalues: Array) -> Array:
    """N / B^2."""
    return polynomial.polyval(eigenvalues, fit[3:]) / polynomial.polyval(eigenvalues, fit[:3]) ** 2


class BandedInverse:
    """K^-1 for segments between `bounds`, with the baselines' `weights`.

    `white[s]` is the weight of an unflagged baseline of segment s, and `priors[s]` its Ca^-1 at
    FIT_CYCLES in units of that. Segments that share a prior should pass the same array.
    A `levelled` one keeps its first value down to zero frequency, and is followed in gaps too.
    """

    def __init__(
        self,
        bounds: Array,
        weights: Array,
        priors: Sequence[Array],
        white: Sequence[float],
        threads: Threads,
        levelled: bool = False,
    ) -> None:
        known: dict[int, tuple[Array, float]] = {}
        fits, weights = np.empty((len(priors), 8)), weights.copy()
        for s, (prior, level) in enumerate(zip(priors, white, strict=True)):
            if id(prior) not in known:
                known[id(prior)] = _levelled_fit(prior) if levelled else (rational_fit(prior), 0.0)
            fits[s], floor = known[id(prior)]
            fits[s, 3:] *= level
            segment = weights[bounds[s] : bounds[s + 1]]
            segment += floor * level
            if not segment.any():
                segment[:] = level  # K would be singular; any weight serves a stream with no data
        self._fits = fits
        self._factor, stencils = np.zeros((len(weights), 5)), np.empty((len(priors), 3))
        self._threads, self._jobs = threads, []
        for part in threads.divide(np.diff(bounds).tolist()):
            edges, rows = bounds[part.start : part.stop + 1], slice(part.start, part.stop)
            _factorise(edges, fits[rows], weights, stencils[rows], self._factor)
            self._jobs.append((edges, stencils[rows], np.empty(np.diff(edges).max(initial=0))))

    def fitted_prior(self, segment: int, cycles: Array) -> Array:
        """The Ca^-1 that this really holds."""
        prior = _quotient(self._fits[segment], (2 * np.sin(np.pi * cycles)) ** 2)
        return np.maximum(prior, 1e-14 * prior.max())

    def apply(self, x: Array, out: Array) -> None:
        """out = K^-1 x. The two may be the same array."""
        factor = self._factor
        self._threads.map(lambda job: _solve(job[0], job[1], factor, x, out, job[2]), self._jobs)
