"""The columns that the audit regresses a stream's residuals on: what each fault would add."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array, joined, sorted_lookup
from mpmap.binning.data import BinnedData
from mpmap.estimators.audit import wavelets
from mpmap.model.instrument import ANGLE, EFFICIENCY
from mpmap.model.sight import Sight, SolvedSky
from mpmap.model.sky_derivatives import SkyDerivatives
from mpmap.parallel.pixels import PixelSpace
from mpmap.pointing.axes import stepped
from mpmap.tod.dipole import dipole_signal, has_velocity

CAUSES = {
    "gain": [0],
    "efficiency": [1],
    "angle": [2],
    "lag": [3],
    "dipole": [4],
    "pointing": [5, 6],
}
"""The columns of each cause. Those of the gain and the lag hold only the part of I."""
WIDTH = 7
OF_I = ~np.isin(np.arange(WIDTH), [*CAUSES["efficiency"], *CAUSES["angle"]])
ON_THE_SKY, OWN_AXES = [0, 1, 2, 3, 4, 5, 6], [0, 1, 2, 3, 4, 7, 8]
"""Two choices among the rows of `coefficients_of`. An observation's pointing is off on the sky, to
the south and the east, and a detector's along its own axes."""
ROWS = 9
_MOST_SLOPE = 1.5  # differences between neighbours understate the slope of a fine sky
_CROSS = np.array([[-1.0, 0], [0, -1], [0, 1], [1, 0]])  # steps to the pixels that give a gradient
_AT_A_TIME = 1 << 14  # pixels


def sky_of(data: BinnedData, maps: Array, is_collective: bool = False) -> SolvedSky:
    """The map with the gradient of I. If `is_collective`, other ranks' pixels enter that too."""
    sky, grid, pixels = SolvedSky.of(data, maps), data.sky.grid, data.space.pixels
    if "I" not in data.sky.stokes:
        return sky
    points = pixels, data.pixel_sums.covariance.pixel_means(maps)[:, 0], data.pixel_sums.weights
    if is_collective and data.space.is_divided:
        points = _with_neighbours(data, *points)
    gradient = SkyDerivatives(
        grid, points, lambda rows: grid.centres(points[0][rows]), data.sky.pixels_beside, degree=1
    )
    return replace(sky, derivatives=gradient)


def _with_neighbours(
    data: BinnedData, pixels: Array, values: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """Add the neighbouring pixels, without which a gradient would depend on the ranks."""
    grid, owned, beyond = data.sky.grid, data.space.owned, []
    for start in range(0, len(pixels), _AT_A_TIME):
        some = pixels[start : start + _AT_A_TIME]
        places = stepped(grid.centres(some), grid.resolution * _CROSS)
        near = np.unique(data.sky.pixels_beside(np.repeat(some, len(_CROSS)), *places))
        beyond.append(near[(near >= 0) & (sorted_lookup(pixels, near) < 0)])
    space = PixelSpace(np.unique(joined([pixels, *beyond], np.int64)), data.context.comm)
    both, rows = np.zeros((len(space.pixels), 2)), np.searchsorted(space.pixels, pixels[owned])
    both[rows, 0], both[rows, 1] = values[owned], weights[owned]
    space.reduce(both)
    return space.pixels, both[:, 0], both[:, 1]


def samples_a_pixel(seen: Sight) -> float:
    rows = seen.located.rows[seen.located.good]
    return len(rows) / (np.count_nonzero(np.diff(rows)) + 1)


class WithinPixels(NamedTuple):
    gradient: Array | None
    """(3, n) of the signal of I, unless the samples have no directions."""
    missed: Array
    """(n): what flat pixels leave of that slope. It would be most of a bright sky's residuals."""
    power: float
    """The mean square of the slopes, whether the map holds them or not."""

    @classmethod
    def of(cls, seen: Sight) -> "WithinPixels":
        spec, (rows, responses, signal, good) = seen.sky.spec, seen.located
        if seen.sky.derivatives is None or seen.stream.source.header.nside or not good.any():
            return cls(None, np.zeros(len(good)), 0.0)
        with np.errstate(invalid="ignore", over="ignore"):  # gaps may hold anything
            held, wider = seen.sky.pixels, seen.sky.derivatives.pixels
            places = rows if len(wider) == len(held) else np.searchsorted(wider, held[rows])
            gradient = seen.response * seen.sky.derivatives.gradient(places)
            if spec.order:
                terms = (x[good, len(spec.stokes) :] for x in (responses, seen.sky.maps[rows]))
                return cls(
                    gradient, np.zeros(len(good)), np.mean(np.einsum("tc,tc->t", *terms) ** 2)
                )
            slope = np.where(good, np.einsum("it,it->t", gradient, seen.directions), 0.0)
            # The sky may be constant within pixels, so the residuals say how much of it is there.
            steps, left = (np.diff(x[good]) for x in (slope, signal - seen.scanned))
        slope *= np.clip(steps @ left / max(steps @ steps, 1e-300), 0.0, _MOST_SLOPE)
        return cls(gradient, slope, slope @ slope / good.sum())


def coefficients_of(seen: Sight, residual: Array, good: Array) -> tuple[Array, Array]:
    """The wavelet coefficients of the `residual`, and (ROWS, coefficients) of the columns."""
    values = np.zeros((1 + ROWS, len(good)))
    within = WithinPixels.of(seen)
    values[0] = residual - within.missed
    with np.errstate(invalid="ignore", over="ignore"):  # gaps may hold anything
        _fill(seen, within, values[1:])
    found, bounds = wavelets.transform(values, good), wavelets.scales_of(len(good)).bounds
    # Within a pixel, the map of I has steps or noisy slopes that no stream has seen.
    finer = int(np.log2(max(samples_a_pixel(seen), 1.0)))
    found[
        1 + np.r_[CAUSES["gain"], CAUSES["lag"]],
        : wavelets.GROUP * bounds[min(finer, len(bounds) - 1)],
    ] = 0.0
    return found[0], found[1:]


def _fill(seen: Sight, within: WithinPixels, rows: Array) -> None:
    """Fill those of `rows` (ROWS, n) that the data can give."""
    rate = seen.stream.chunk.sample_rate
    rows[1], rows[2] = EFFICIENCY.columns(seen), ANGLE.columns(seen)
    rows[0] = seen.scanned - rows[1] + within.missed
    rows[3] = -rate * seen.central_difference(rows[0])
    if has_velocity(seen.stream.source.header):
        rows[4] = seen.response * dipole_signal(seen.stream, seen.block, "orbital")
    if within.gradient is not None:
        gradient = seen.on_the_sky(within.gradient)
        turned = gradient * seen.orientation.conj()
        rows[5], rows[6], rows[7], rows[8] = gradient.real, gradient.imag, turned.real, turned.imag
