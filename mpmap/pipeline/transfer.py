"""The transfer function: map a smooth test sky with a run's own pointing, flags and noise model."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.seeds import generator
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.context import Context
from mpmap.pixels.bands import Bands
from mpmap.pixels.harmonics import BATCH, Harmonics, multipoles
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.patches import Patches, find_patches, quadrature_points
from mpmap.pixels.protocol import Pixelisation
from mpmap.pixels.transfer import TransferFunction
from mpmap.result import MapResult
from mpmap.tod.scanning import scan_streams
from mpmap.tod.streams import Stream

_REACH = 2.05  # the last multipole times the pixel's size: just over 2 nside
_LARGEST_TRANSFORM = 4096  # lmax on a patch's own sphere, at which a rank needs about 3 GB
_GROWTH = 1.4  # of the bands' edges
_FEWEST_MODES = 2.0
_BRIGHTNESS = 1e4  # in white sigmas, so that noise with which gaps are filled does not count


def measure_transfer(
    streams: Sequence[Stream],
    grid: Pixelisation,
    share: MapResult,
    solve: Callable[[int, Sequence[Array]], MapResult],
    skies: int,
    context: Context,
    with_mixing: bool = False,
) -> TransferFunction | None:
    """The transfer function, or None with a warning if the map is too small. Collective.

    `share` is this rank's part of the map of `streams` on `grid`, and `solve(number, signals)`
    gives the same part for other signals. `with_mixing`, the E and the B of each sky are mapped
    alone as well.
    """
    comm = context.comm
    edges, bands = bands_of(grid, share, comm)
    kept = np.flatnonzero(bands.modes >= _FEWEST_MODES)
    if not len(kept) or comm.total(len(share.pixels)) < 2 * _FEWEST_MODES:
        context.progress.warn("the map has too few pixels to measure a transfer function")
        return None
    is_stepped = _is_stepped(streams, grid, context)
    level = _BRIGHTNESS * comm.combine(max((s.model.sigma for s in streams), default=0.0), max)
    levels = np.array([level * (name in share.stokes) for name in "IQU"])
    products, converged = np.zeros((2, 2, 2, len(edges) - 1)), True
    polarised = np.zeros((2, 2, 2, len(edges) - 1))  # the sky or its map; E or B out; E or B in
    with_mixing &= "Q" in share.stokes

    def truth_and_map(number: int, amplitudes: Array) -> tuple[Array, Array]:
        nonlocal converged
        sky = _TestSky(bands.patches, edges[-1], amplitudes, number)
        with comm.together():
            signals = scan_streams(streams, sky.at, grid.frame)
        mapped = solve(number, signals)
        truth = sky.at(grid.centres(share.pixels)) if is_stepped else sky.means(grid, share.pixels)
        converged &= mapped.converged
        return truth, as_cosmo(mapped)

    for number in range(skies):
        products += bands.products(*truth_and_map(number, levels))
        for kind, alone in enumerate(np.diag(levels)[1:] if with_mixing else ()):
            polarised[:, :, kind] += list(map(bands.polarised_power, truth_and_map(number, alone)))
    if not converged:
        context.progress.warn("the test sky's map has not converged; raise max_iterations")
    span = slice(kept[0], kept[-1] + 1)
    tables = _ratios(products[..., span], skies * bands.modes[span], share.stokes)
    before, after = np.moveaxis(polarised[..., span], 3, 1)
    # Dividing by the sky's own matrix takes out the mixing that the window causes.
    mixing = np.moveaxis(after @ np.linalg.inv(before), 0, 2) if with_mixing else None
    limits = np.array(edges[span.start : span.stop + 1])
    return TransferFunction(limits, *tables, skies, converged, mixing)


def bands_of(grid: Pixelisation, share: MapResult, comm: Communicator) -> tuple[list[int], Bands]:
    """The edges and the bands of multipole that suit a map. Collective."""
    patches = find_patches(grid, share.observed, comm)
    edges = _band_edges(grid, patches)
    hits = share.hits[np.searchsorted(share.observed, share.pixels)]
    return edges, Bands(edges, grid, patches, share.pixels, hits, comm)


class _TestSky:
    """T, E and B of random phase, with l (l + 1) C_l flat like the CMB's, and without a beam."""

    def __init__(self, patches: Patches, lmax: int, levels: Array, number: int) -> None:
        self._patches, self._skies = patches, []
        levels = levels if levels[1:].any() else levels[:1]
        for label, patch in enumerate(patches.members):
            # It goes on beyond the last band, as the window mixes neighbouring multipoles.
            last = math.ceil(lmax / patch.magnification) + 4
            ell, random = multipoles(last), generator("test sky", number, label)
            alm = np.exp(1j * random.uniform(0, math.tau, (len(levels), len(ell))))
            alm[:, : last + 1] = np.sign(alm[:, : last + 1].real)  # m = 0
            alm *= levels[:, None] * (ell > 1) / (ell + 0.5)
            self._skies.append(Harmonics(alm, last))

    def at(self, directions: Array) -> Array:
        values, labels = np.empty(directions.shape), self._patches.of(directions)
        for label, (patch, sky) in enumerate(zip(self._patches.members, self._skies, strict=True)):
            values[:, labels == label] = patch.synthesis(sky, directions[:, labels == label])
        return values

    def means(self, grid: Pixelisation, pixels: Array) -> Array:
        means, count = np.empty((3, len(pixels))), BATCH // 4
        for start in range(0, len(pixels), count):
            points = quadrature_points(grid, pixels[start : start + count])
            values = self.at(np.hstack(list(points)))
            means[:, start : start + count] = values.reshape(3, len(points), -1).mean(axis=1)
        return means


def _band_edges(grid: Pixelisation, patches: Patches) -> list[int]:
    """The edges of the bands in multipole. None is narrower than the widest patch resolves."""
    widest = max(patches.members, key=lambda patch: patch.radius)
    end = math.ceil(min(_REACH / grid.resolution, _LARGEST_TRANSFORM * widest.magnification)) + 1
    width = max(math.ceil(2 / widest.radius), 2)
    edges = [width]
    while (edge := max(edges[-1] + width, round(_GROWTH * edges[-1]))) + width <= end:
        edges.append(edge)
    return [*edges, max(end, edges[-1] + 1)]


def _is_stepped(streams: Sequence[Stream], grid: Pixelisation, context: Context) -> bool:
    """Whether some samples are known only to lie in a pixel of the map."""
    nsides = {stream.source.header.nside for stream in streams}
    found = any(nside and Healpix(nside).resolution > 0.99 * grid.resolution for nside in nsides)
    if not context.comm.total(found):
        return False
    context.progress.warn(
        "the pointing is only the map's pixel numbers, so the transfer function cannot show what "
        "is lost to structure within pixels; give angles, quaternions or finer pixels"
    )
    return True


def as_cosmo(result: MapResult) -> Array:
    """I, Q and U as (3, pixels) in the COSMO convention, with zeros for what was not mapped."""
    maps = np.zeros((3, len(result.pixels)))
    maps[["IQU".index(name) for name in result.stokes]] = result.maps
    maps[2] *= -1 if result.polconv == "IAU" else 1
    return maps


def _ratios(
    products: Array, modes: Array, stokes: str
) -> tuple[dict[str, Array], dict[str, Array], dict[str, Array]]:
    """For I and P by band: the amplitude map x sky / sky^2, its error, and map^2 / sky^2."""
    amplitude, error, power = {}, {}, {}
    for row, (name, member) in enumerate([("I", "I"), ("P", "Q")]):
        if member in stokes:
            (sky, cross), (_, mapped) = products[:, :, row]
            amplitude[name], power[name] = cross / sky, mapped / sky
            # What of the map is not proportional to the sky scatters the fit, as in a regression.
            scatter = np.maximum(power[name] - amplitude[name] ** 2, 0)
            error[name] = np.sqrt(scatter / np.maximum((1 + row) * modes - 1, 1))
    return amplitude, error, power
