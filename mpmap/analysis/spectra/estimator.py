"""Unbiased bandpowers from maps of part of the sky."""

import hashlib
import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import numpy.typing as npt

from mpmap._core.arrays import Array, sorted_lookup
from mpmap.analysis.spectra import beams
from mpmap.analysis.spectra.bandpowers import Bins, Spectra
from mpmap.analysis.spectra.coupling import odd_transfer_matrix, transfer_matrix
from mpmap.analysis.spectra.geometry import directions
from mpmap.analysis.spectra.pseudo import PseudoMultipoles, Purity
from mpmap.analysis.spectra.windows import Window
from mpmap.errors import InputError
from mpmap.pixels.healpix.numbering import checked_pixels

Pure = Literal["none", "B", "EB"]
Multipoles = list[tuple[Array, ...]]
"""One map's pseudo a_lm of T, E and B, under each window."""

_PURITIES = {"none": Purity(False, False), "B": Purity(False, True), "EB": Purity(True, True)}
_WORST_CONDITION = 1e8
# Below HEALPix's mark for an unseen pixel, -1.6375e30, in any unit that it may have been scaled to.
_LARGEST_VALUE = 1e20


@dataclass(frozen=True, eq=False)
class _Range:
    """Consecutive bins that share a window."""

    pseudo: PseudoMultipoles
    averaging: Array


class SpectrumEstimator:
    """TT, EE, BB and TE bandpowers: set up once for a window and bins, then applied to many maps.

    Maps are `pixels` (n), NESTED at the window's nside and in any order, with `maps` (3, n) of I, Q
    and U in the COSMO convention. They must cover the window. Nothing here is collective.

    `window` is one window, or several, each under the first l that it serves: {2: wide, 41: tight}.
    `pure` names the pure estimates: "B" is the paper's choice, "none" is plain MASTER.
    `beam` is a Gaussian's FWHM in arcminutes, or B_l from l = 0 as (l) or, for T and P, (2, l).
    `pixel_window` says that each pixel holds a mean of the sky, and not its value at the centre.
    `sky_lmax` is the last l whose leakage into the bins is modelled; by default the lesser of
    3 nside - 1 and 1000 beyond the last bin. `odd` adds TB and EB to the estimates.
    """

    bins: Bins
    transfer: Array
    """(4, bins, 4, sky_lmax + 1): mean pseudo bandpowers for a unit C_l of the unsmoothed sky."""
    bandpower_windows: Array
    """(4, bins, 4, sky_lmax + 1): the same for the estimates."""

    def __init__(
        self,
        window: Window | Mapping[int, Window],
        bins: Bins,
        *,
        pure: Pure = "B",
        beam: npt.ArrayLike = 0.0,
        pixel_window: bool = False,
        sky_lmax: int | None = None,
        odd: bool = False,
    ) -> None:
        windows = _by_first_edge(window, bins)
        self.bins, self.nside = bins, windows[bins.edges[0]].nside
        self.sky_lmax = _checked_sky_lmax(sky_lmax, bins.lmax, self.nside)
        self._ranges = _ranges(windows, bins, pure)
        response = beams.beam_response(beam, bins.lmax, self.sky_lmax)
        if pixel_window:
            covered = np.unique(np.concatenate([w.pixels for w in windows.values()]))
            response = response * beams.pixel_window(self.nside, self.sky_lmax, covered)
        self.setup = _digest(windows, pure, response)

        rows = [transfer_matrix(r.pseudo, r.averaging, self.sky_lmax) for r in self._ranges]
        t, p = response
        self.transfer = np.concatenate(rows, axis=1) * np.array([t * t, p * p, p * p, t * p])
        self._inverse = _inverted(self.transfer @ bins.shapes(self.sky_lmax))
        self.bandpower_windows = np.tensordot(self._inverse, self.transfer)
        self.odd, self.smoothing = odd, response
        """`smoothing` (2, sky_lmax + 1) is the beam of T and of P, with any pixel window."""
        if odd:
            rows = [odd_transfer_matrix(r.pseudo, r.averaging, self.sky_lmax) for r in self._ranges]
            transfer = np.concatenate(rows, axis=1) * np.array([t * p, p * p])[:, None]
            self._odd_inverse = np.linalg.inv(transfer @ bins.shapes(self.sky_lmax))
            self._odd_windows = self._odd_inverse @ transfer

    def estimate(self, pixels: npt.ArrayLike, maps: npt.ArrayLike) -> Spectra:
        """The spectra of one map, noise included."""
        multipoles = self.multipoles(pixels, maps)
        return self.between([(multipoles, multipoles)])

    def cross(self, *splits: tuple[npt.ArrayLike, npt.ArrayLike]) -> Spectra:
        """The mean cross-spectra of all pairs of two or more (pixels, maps).

        Noise that is independent between the splits leaves no bias.
        """
        if len(splits) < 2:
            raise InputError("cross-spectra need at least two maps")
        multipoles = [self.multipoles(*split) for split in splits]
        return self.between(itertools.combinations(multipoles, 2))

    def between(self, pairs: Iterable[tuple[Multipoles, Multipoles]]) -> Spectra:
        """The mean cross-spectra of these pairs of `multipoles`."""
        pseudo = np.mean([self._binned(*pair) for pair in pairs], axis=0)
        odd = np.einsum("sbc,sc->sb", self._odd_inverse, pseudo[4:]) if self.odd else None
        return Spectra(self.bins, np.tensordot(self._inverse, pseudo[:4]), self.setup, odd=odd)

    def pseudo_spectra(self, pixels: npt.ArrayLike, maps: npt.ArrayLike) -> Array:
        """(4, bins): binned spectra of the weighted map, not corrected for window or beam."""
        multipoles = self.multipoles(pixels, maps)
        return self._binned(multipoles, multipoles)[:4]

    def bin_theory(self, theory: npt.ArrayLike) -> Spectra:
        """The mean estimate for a sky of C_l `theory` (4, l): TT, EE, BB, TE from l = 0, no beam.

        The sky is taken to have no power beyond the end of `theory`. TB and EB are 0,
        unless they are given as two further rows.
        """
        cl = np.asarray(theory, dtype=np.float64)
        if cl.ndim != 2 or len(cl) not in (4, 4 + 2 * self.odd) or not np.isfinite(cl).all():
            raise InputError("a theory must be finite C_l of TT, EE, BB and TE, of shape (4, l)")
        cl = cl[:, : self.sky_lmax + 1]
        values = np.tensordot(self.bandpower_windows[..., : cl.shape[1]], cl[:4])
        odd = np.zeros((2, len(self.bins))) if self.odd else None
        if len(cl) > 4:
            odd = np.einsum("sbl,sl->sb", self._odd_windows[..., : cl.shape[1]], cl[4:])
        return Spectra(self.bins, values, self.setup, odd=odd)

    def multipoles(self, pixels: npt.ArrayLike, maps: npt.ArrayLike) -> Multipoles:
        """The costly part of an estimate, for a map that is to be crossed with several others."""
        numbers, values = checked_pixels(self.nside, pixels), np.asarray(maps, dtype=np.float64)
        if values.shape != (3, len(numbers)):
            raise InputError(f"maps must have the shape (3, {len(numbers)}), not {values.shape}")
        if (np.diff(numbers) <= 0).any():
            order = np.argsort(numbers)
            numbers, values = numbers[order], values[:, order]
            if (np.diff(numbers) == 0).any():
                raise InputError("the map names a pixel twice")
        return [r.pseudo(_under(r.pseudo.window, numbers, values)) for r in self._ranges]

    def _binned(self, left: Multipoles, right: Multipoles) -> Array:
        parts = zip(self._ranges, left, right, strict=True)
        return np.hstack([r.pseudo.powers(a, b, self.odd) @ r.averaging.T for r, a, b in parts])


def _by_first_edge(window: Window | Mapping[int, Window], bins: Bins) -> dict[int, Window]:
    """The windows in order, each under the edge of its first bin."""
    given = [(0, window)] if isinstance(window, Window) else sorted(window.items())
    if not given or given[0][0] > bins.edges[0]:
        raise InputError(f"no window serves the first bin, from l = {bins.edges[0]}")
    if len({w.nside for _, w in given}) > 1:
        raise InputError("the windows must have the same nside")
    windows = {max(first, bins.edges[0]): w for first, w in given if first <= bins.lmax}
    for first in windows:
        if first not in bins.edges:
            raise InputError(f"a window starts at l = {first}, so a bin must start there too")
    return windows


def _checked_sky_lmax(sky_lmax: int | None, lmax: int, nside: int) -> int:
    if lmax >= 3 * nside:
        raise InputError(f"the bins reach l = {lmax}; nside {nside} allows {3 * nside - 1}")
    if sky_lmax is None:
        return min(3 * nside - 1, lmax + 1000)
    if sky_lmax < lmax:
        raise InputError(f"sky_lmax is {sky_lmax}, but the bins reach l = {lmax}")
    return sky_lmax


def _ranges(windows: dict[int, Window], bins: Bins, pure: str) -> list[_Range]:
    if pure not in _PURITIES:
        raise InputError(f"pure must be one of {', '.join(_PURITIES)}, not {pure!r}")
    if pure != "none" and any(len(w.fields) < 3 for w in windows.values()):
        raise InputError("a pure estimate needs a tapered window; add a taper or set pure to none")
    averaging, ranges = bins.averaging(), []
    for first, end in itertools.pairwise([*windows, bins.edges[-1]]):
        rows = averaging[bins.edges.index(first) : bins.edges.index(end), :end]
        ranges.append(_Range(PseudoMultipoles(windows[first], end - 1, _PURITIES[pure]), rows))
    return ranges


def _inverted(binned: Array) -> Array:
    """The inverse of a transfer matrix (4, bins, 4, bins), in the same shape."""
    matrix = binned.reshape(4 * binned.shape[1], -1)
    diagonal = np.diag(matrix)
    if (np.abs(diagonal) > 1e-100).all():
        # A beam may scale the rows by many decades, which does no harm.
        balanced = matrix / diagonal[:, None]
        if np.linalg.cond(balanced) < _WORST_CONDITION:
            return (np.linalg.inv(balanced) / diagonal).reshape(binned.shape)
    raise InputError(
        "the bins cannot be told apart: widen them to about 360 / (the window's diameter in "
        "degrees), and end them before the beam has removed the signal"
    )


def _under(window: Window, pixels: Array, maps: Array) -> Array:
    """(3, len(window.pixels)) from a map with sorted pixels."""
    position = sorted_lookup(pixels, window.pixels)
    values = maps[:, position]
    missing = (position < 0) | ~(np.abs(values) < _LARGEST_VALUE).all(axis=0)
    if missing.any():
        raise InputError(
            f"the map has no value in {missing.sum()} of the window's {len(missing)} pixels; "
            "use a smaller disc, or a window made from a mask of the observed pixels"
        )
    return values


def _digest(windows: dict[int, Window], pure: str, response: Array) -> str:
    """Equal for equal set-ups. Sums are rounded, since machines differ in the last digits."""
    numbers = [*response.sum(axis=1)]
    for first, w in windows.items():
        centroid = w.weight @ directions(w.nside, w.pixels) / w.weight.sum()
        numbers += [first, w.nside, w.weight.sum(), w.weight @ w.weight, *(2 + centroid)]
    text = " ".join([pure, *(f"{number:.7g}" for number in numbers)])
    return hashlib.sha256(text.encode()).hexdigest()[:12]
