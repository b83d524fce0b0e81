"""What a filter does to bandpowers, measured by filtering skies of T, of E and of B alone.

The filtered estimate is linear in the sky's spectra: D'[XY, b] = sum R[XY, b; ZW, c] D[ZW, c].
Three skies that share their random numbers give every column of R, since crossing the filtered E
with the filtered B, say, shows what a spectrum EB would leave.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
from ducc0 import sht

from mpmap._core.arrays import Array
from mpmap._core.seeds import complex_normals, generator
from mpmap.analysis.spectra.bandpowers import Spectra
from mpmap.analysis.spectra.estimator import Multipoles, SpectrumEstimator
from mpmap.analysis.spectra.pseudo import MIXED
from mpmap.errors import InputError
from mpmap.pixels.harmonics import multipoles
from mpmap.pixels.healpix.numbering import nested_to_ring
from mpmap.sim.cmb import ring_geometry

Observe = Callable[[Array], Sequence[tuple[npt.ArrayLike, npt.ArrayLike]]]
_FIELDS = ((0, 0), (1, 1), (2, 2), *MIXED)  # the two fields of each spectrum: T 0, E 1, B 2
_LEAST_KEPT = 0.01  # of a bin's power: dividing by less would amplify the error of R beyond use


@dataclass(frozen=True, eq=False)
class FilterResponse:
    """The matrix R from a sky's bandpowers to those of the filtered sky, for one estimator."""

    matrix: Array
    """(spectra, bins, spectra, bins), with the spectra in the order of `Spectra.rows`."""
    setup: str

    @classmethod
    def measure(
        cls,
        estimator: SpectrumEstimator,
        observe: Observe,
        *,
        skies: int = 10,
        shapes: npt.ArrayLike | None = None,
        reach: int = 0,
        fields: str = "TEB",
        pairs: Sequence[tuple[int, int]] | None = None,
        seed: int = 0,
    ) -> "FilterResponse":
        """Measure R, by `skies` x (2 `reach` + 1) x len(`fields`) calls of `observe`.

        `observe` takes a whole sky (3, 12 nside^2), NESTED and COSMO, and returns the filtered
        (pixels, maps) of one map or of each bundle. The spectra are those of the `pairs` of these,
        by default of any two different ones. Each bin is linked to the `reach` bins on either side.
        What comes from further is right only for skies with the `shapes` (3, l): C_l of TT, EE and
        BB from l = 0, by default flat in D_l. A field not among `fields` is taken to be unfiltered.
        """
        wanted = sorted({"TEB".find(name) for name in fields.upper()})
        if skies < 1 or reach < 0 or not wanted or wanted[0] < 0:
            raise InputError("a response needs skies, a reach of 0 or more, and fields from TEB")
        bins, count = estimator.bins, 6 if estimator.odd else 4
        amplitudes, stride = _amplitudes(estimator, shapes), min(2 * reach + 1, len(bins))
        home = np.searchsorted(bins.edges[1:-1], np.arange(estimator.sky_lmax + 1), side="right")
        matrix = np.eye(count * len(bins)).reshape(count, len(bins), count, len(bins))
        # A test sky has power in every `stride`-th bin. What the filter leaves in any bin is put
        # down to the nearest bin that had power.
        for first in range(stride):
            lit, outputs = np.arange(first, len(bins), stride), np.arange(len(bins))
            nearest = lit[np.abs(outputs[:, None] - lit).argmin(axis=1)]
            filtered, plain = np.zeros((2, count, count, len(bins)))
            for number in range(skies):
                drawn = _skies(
                    estimator, amplitudes * (home % stride == first), seed, first, number
                )
                seen = {f: [estimator.multipoles(*m) for m in observe(drawn(f))] for f in wanted}
                whole = np.arange(12 * estimator.nside**2)
                truth = {f: [estimator.multipoles(whole, drawn(f))] for f in wanted}
                filtered += _products(estimator, seen, pairs)
                plain += _products(estimator, truth, None)
            for source in (s for s in range(count) if set(_FIELDS[s]) <= set(wanted)):
                # Most of the skies' own scatter cancels in the difference, and in the ratio.
                change = (filtered[source] - plain[source]) / plain[source, source, nearest]
                matrix[:, outputs, source, nearest] += change
        return cls(matrix, estimator.setup)

    def correct(self, spectra: Spectra) -> Spectra:
        """The spectra that the sky had before it was filtered."""
        if spectra.rows.shape != self.matrix.shape[:2] or spectra.setup not in ("", self.setup):
            raise InputError("the response was measured with other bins, windows or beams")
        kept = np.einsum("sbsb->sb", self.matrix)[:3]
        if kept.min() < _LEAST_KEPT:
            row, place = np.unravel_index(kept.argmin(), kept.shape)
            raise InputError(
                f"the filter leaves {kept.min():.1g} of {spectra.names[row]} in the bin from l = "
                f"{spectra.bins.edges[place]}; begin the bins later, or widen that one"
            )
        size = spectra.rows.size
        rows = np.linalg.solve(self.matrix.reshape(size, size), spectra.rows.ravel())
        return spectra.with_rows(rows.reshape(spectra.rows.shape))


def _amplitudes(estimator: SpectrumEstimator, shapes: npt.ArrayLike | None) -> Array:
    """(3, sky_lmax + 1): the root of each field's smoothed spectrum."""
    ell = np.arange(estimator.sky_lmax + 1)
    power = np.array([1 / np.maximum(ell * (ell + 1), 1)] * 3 if shapes is None else shapes, float)
    if power.ndim != 2 or len(power) != 3 or power.shape[1] <= estimator.bins.lmax:
        raise InputError(
            "shapes must be C_l of TT, EE and BB, from l = 0 to the last bin or beyond"
        )
    power = np.pad(power, ((0, 0), (0, len(ell))))[:, : len(ell)]
    in_bins = power[:, 2 : estimator.bins.lmax + 1]
    if not (np.isfinite(power).all() and power.min() >= 0 and in_bins.min() > 0):
        raise InputError("shapes must be finite and positive from l = 2")
    return np.sqrt(power) * estimator.smoothing[[0, 1, 1]] * (ell > 1)


def _skies(estimator: SpectrumEstimator, amplitudes: Array, *key: int) -> Callable[[int], Array]:
    """A function from a field's number to the sky that has that field alone."""
    lmax, nside = estimator.sky_lmax, estimator.nside
    ell, rings = multipoles(lmax), ring_geometry(nside)
    unit = complex_normals(generator("filter response", *key), len(ell)) / np.sqrt(2)
    unit[: lmax + 1] = np.sqrt(2) * unit[: lmax + 1].real  # m = 0
    order, made = nested_to_ring(nside, np.arange(12 * nside**2)), dict[int, Array]()

    def sky(field: int) -> Array:
        if field not in made:
            alm, maps = np.zeros((3, len(ell)), complex), np.zeros((3, len(order)))
            alm[field] = unit * amplitudes[field, ell]
            rows, spin = (slice(1, 3), 2) if field else (slice(1), 0)
            maps[rows] = sht.synthesis(alm=alm[rows], lmax=lmax, spin=spin, **rings)[:, order]
            made[field] = maps
        return made[field].copy()

    return sky


def _products(
    estimator: SpectrumEstimator,
    maps: dict[int, list[Multipoles]],
    pairs: Sequence[tuple[int, int]] | None,
) -> Array:
    """(sources, spectra, bins): what each spectrum of the sky adds to the estimates."""
    count, bundles = 6 if estimator.odd else 4, len(next(iter(maps.values())))
    pairs = pairs or list(itertools.combinations(range(bundles), 2)) or [(0, 0)]
    found = np.zeros((count, count, len(estimator.bins)))
    for source, (x, y) in enumerate(_FIELDS[:count]):
        for one, other in {(x, y), (y, x)} if {x, y} <= set(maps) else ():
            found[source] += estimator.between(
                (maps[one][i], maps[other][j]) for i, j in pairs
            ).rows
    return found
