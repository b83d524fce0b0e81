"""Null tests: how a division of the data compares with random divisions of the same data.

A flip is a noise map: a coadd of the parts with random signs. If nothing but noise differs between
its two sides, a null map is one more draw like the flips, and its rank among them is uniform. That
needs no model of the noise, of the filter or of the sky.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from mpmap._core.arrays import Array
from mpmap.analysis.spectra.estimator import SpectrumEstimator
from mpmap.errors import InputError
from mpmap.pipeline.season.sums import standard, with_noise_of
from mpmap.result import MapResult

LEAST_FLIPS = 9  # with which a probability can be as low as 0.1


def null_probabilities(
    estimator: SpectrumEstimator, coadd: MapResult
) -> dict[str, dict[str, float]]:
    """For each null map of a coadd with flips, and each spectrum: the chance of so poor a fit.

    The chi-squared is that of the bandpowers about the mean of the flips. With N flips a
    probability is a multiple of 1 / (N + 1), and the least of those is the test's failure.
    """
    return probabilities_of(estimator, coadd, coadd.splits)


def probabilities_of(
    estimator: SpectrumEstimator, whole: MapResult, splits: Mapping[str, MapResult]
) -> dict[str, dict[str, float]]:
    """`null_probabilities`, for `splits` that may be read only when they are asked for."""
    flips = [name for name in splits if name.startswith("flip-")]
    if len(flips) < LEAST_FLIPS:
        raise InputError(f"null tests need a coadd with {LEAST_FLIPS} or more flips")
    whole, found = standard(whole), {}

    def spectra(names: Iterable[str]) -> Array:
        scaled = (with_noise_of(whole, standard(splits[name])) for name in names)
        return np.array([estimator.estimate(*as_iqu(one)).rows for one in scaled])

    noise, labels = spectra(flips), estimator.bin_theory(np.zeros((4, 1))).names
    mapped = {"T"} if "I" in whole.stokes else set()
    mapped |= {"E", "B"} if "Q" in whole.stokes else set()
    for name in (name for name in splits if name.endswith("-null")):
        # The null map joins the flips, so that all are treated alike and its rank is exact.
        pool = np.concatenate([spectra([name]), noise])
        squares = (pool - pool.mean(axis=0)) ** 2
        chi2 = (squares / np.maximum(squares.mean(axis=0), np.finfo(float).tiny)).sum(axis=2)
        chances = zip(labels, (chi2 >= chi2[0]).mean(axis=0).tolist(), strict=True)
        found[name.removesuffix("-null")] = {k: p for k, p in chances if set(k) <= mapped}
    return found


def as_iqu(result: MapResult) -> tuple[Array, Array]:
    """The pixels and maps (3, n) of a `standard` result, with 0 for what was not mapped."""
    maps = np.zeros((3, len(result.pixels)))
    maps[["IQU".index(name) for name in result.stokes]] = result.maps
    return result.pixels, maps
