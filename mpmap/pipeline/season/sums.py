"""Between a map and its sums M = P'WP and b = P'Wd, which add from one data set to the next."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np

from mpmap._core.arrays import Array, doubles, sorted_lookup, symmetric, triangles_of
from mpmap._core.remainder import INVERTIBLE
from mpmap.binning.covariance import PixelCovariance
from mpmap.errors import InputError
from mpmap.pipeline.gathering import reordered
from mpmap.result import MapResult


@dataclass(frozen=True, eq=False)
class Sums:
    """On n ascending pixels, for s Stokes parameters in the COSMO convention."""

    pixels: Array
    hits: Array
    weights: Array
    """(n, s, s): M. It is zero in a pixel that was cut and whose sums were not kept."""
    data: Array
    """(n, s): b."""


def in_convention(result: MapResult, polconv: str) -> MapResult:
    """The map and its covariance with that sign of U."""
    if result.polconv == polconv:
        return result
    signs = np.array([-1.0 if name == "U" else 1.0 for name in result.stokes])
    pairs = triangles_of(np.outer(signs, signs)[None]).T
    maps, covariance = result.maps * signs[:, None], result.covariance * pairs
    return replace(result, maps=maps, covariance=covariance, polconv=polconv)


def standard(result: MapResult) -> MapResult:
    """`result` without splits, in the grid's own pixel numbers and the COSMO convention."""
    return in_convention(reordered(replace(result, splits={}, binned=None), nest=True), "COSMO")


def digest(result: MapResult) -> str:
    """A digest of a `standard` result. Its files give the same one, in either precision."""
    assert result.remainder is not None
    hashed = hashlib.sha256(str(result.remainder.origin).encode())
    for numbers in (result.pixels, result.observed, result.hits):
        hashed.update(numbers.astype("<i8").tobytes())
    for values in (result.maps, result.covariance, result.remainder.sums):
        fractions, exponents = np.frexp(values + 0.0)  # a cast alone could leave the single range
        fractions, carried = np.frexp(fractions.astype("<f4"))
        hashed.update(fractions.tobytes() + (exponents + carried).astype("<i4").tobytes())
    return hashed.hexdigest()[:20]


def sums_of(result: MapResult) -> Sums:
    """M and b of a `standard` result, with any means that it has recorded put back."""
    size, count, remainder = len(result.stokes), len(result.observed), result.remainder
    assert remainder is not None
    if not (np.isfinite(result.maps).all() and np.isfinite(result.covariance).all()):
        raise InputError("its map or its covariance is not finite in every solved pixel")
    weights, data = np.zeros((count, size, size)), np.zeros((count, size))
    own = ~np.isin(result.pixels, remainder.pixels)
    solved = result.observed.searchsorted(result.pixels[own])
    try:
        weights[solved] = np.linalg.inv(symmetric(result.covariance.T[own], size))
    except np.linalg.LinAlgError:
        raise InputError("its covariance is singular; make it with a higher rcond") from None
    maps = result.maps.T[own] + (0.0 if remainder.means is None else remainder.means)
    data[solved] = np.einsum("pij,pj->pi", weights[solved], maps)
    if len(remainder.pixels):
        cut = sorted_lookup(result.observed, remainder.pixels)
        weights[cut] = symmetric(remainder.sums[:, :-size], size)
        data[cut] = remainder.sums[:, -size:]
    return Sums(result.observed, result.hits, weights, data)


def inverse(weights: Array, rcond: float) -> PixelCovariance:
    """M^-1, with pixels cut by the same rule as in map-making."""
    padded, size = np.zeros((len(weights), 3, 3)), weights.shape[-1]
    padded[:, :size, :size] = weights
    return PixelCovariance(doubles(triangles_of(padded)), size, rcond)


def solved(sums: Sums, like: MapResult, noise: Array | None = None) -> MapResult:
    """The `standard` result m = M^-1 b, whose description and threshold are those of `like`.

    `noise` (n, s, s) is the covariance of b, where that is not M.
    """
    assert like.remainder is not None
    covariance, size = inverse(sums.weights, like.remainder.rcond), len(like.stokes)
    rows = np.flatnonzero(covariance.solved)
    maps = covariance.apply(doubles(sums.data).copy())[rows]
    triangles = covariance.upper_triangle(rows)
    means = maps.sum(axis=0) / max(len(rows), 1) * [name in like.zero_mean for name in like.stokes]
    remainder = like.remainder
    if remainder.means is not None:
        remainder = replace(remainder, means=means)
    if noise is not None:
        inverses = symmetric(triangles.T, size)
        triangles = triangles_of(inverses @ noise[rows] @ inverses).T
    elif remainder.means is not None:
        kept = ~covariance.solved | (covariance.rcond < INVERTIBLE)
        table = np.hstack([triangles_of(sums.weights[kept]), sums.data[kept]])
        remainder = replace(remainder, pixels=sums.pixels[kept], sums=table)
    return replace(
        like,
        pixels=sums.pixels[rows],
        maps=np.ascontiguousarray((maps - means).T),
        covariance=np.ascontiguousarray(triangles),
        observed=sums.pixels,
        hits=sums.hits,
        rcond=covariance.rcond,
        remainder=remainder,
    )


def null_of(first: MapResult, second: MapResult) -> MapResult:
    """Half the difference, where both are solved."""
    pixels, one, two = np.intersect1d(first.pixels, second.pixels, True, True)
    seen, other = first.observed.searchsorted(pixels), second.observed.searchsorted(pixels)
    maps = (first.maps[:, one] - second.maps[:, two]) / 2
    if len(pixels):
        maps -= np.outer(maps.mean(axis=1) * [c in first.zero_mean for c in first.stokes], 1)
    return replace(
        first,
        pixels=pixels,
        maps=maps,
        covariance=(first.covariance[:, one] + second.covariance[:, two]) / 4,
        observed=pixels,
        hits=first.hits[seen] + second.hits[other],
        rcond=np.minimum(first.rcond[seen], second.rcond[other]),
        remainder=None,
    )


def with_noise_of(whole: MapResult, null: MapResult) -> MapResult:
    """The `null` map, scaled in each pixel to the white noise of the `whole` map.

    A difference is noisier than the mean where its two sides have unequal weights.
    """
    size, place = len(null.stokes), sorted_lookup(whole.pixels, null.pixels)
    both, place = place >= 0, place[place >= 0]
    wanted, own = (
        np.linalg.cholesky(symmetric(triangles.T, size))
        for triangles in (whole.covariance[:, place], null.covariance[:, both])
    )
    maps = (wanted @ np.linalg.solve(own, null.maps.T[both, :, None]))[:, :, 0].T
    pixels, covariance = null.pixels[both], whole.covariance[:, place]
    return replace(null, pixels=pixels, maps=np.ascontiguousarray(maps), covariance=covariance)
