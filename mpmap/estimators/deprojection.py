"""The gradient and the curvature of I across a patch, and whether an atmosphere has swamped them.

To every scan of a small patch, an atmosphere that hardly moves looks like such a sky. The map is
then solved as usual, and these five modes are taken out of it afterwards.
"""

from dataclasses import dataclass, replace

import numpy as np

from mpmap._core.arrays import Array, boundaries
from mpmap.binning.data import BinnedData, PixelSums
from mpmap.binning.tracks import end_to_end, thinned_tracks
from mpmap.estimators.estimator import Solution
from mpmap.model.baselines import Prior
from mpmap.model.prior import chunk_groups
from mpmap.noise.filters import inverse_noise
from mpmap.noise.fourier import fast_length
from mpmap.noise.sampling import AtSamples, Segments
from mpmap.parallel.communicator import Communicator
from mpmap.pixels.layers import layer_count, layers_of
from mpmap.pixels.protocol import Pixelisation
from mpmap.tod.streams import NoiseTimestream, SampleBlock, chunk_rows, read_blocks

_PATCH = 0.6  # the cosine of the largest radius that one tangent plane describes well
_DISTINCT = 1e-9  # a polynomial is dropped if its variance is below this share of the largest
_SWAMPED = 25.0  # the polynomials dominate above this many times the rest of the map's variance
_UNSURE = 100.0  # they are poorly constrained above this many times a pixel's white variance
_TRACK_RATE = 4.0  # Hz: no telescope crosses its whole patch more often than once a second


@dataclass(frozen=True)
class Polynomials:
    """The polynomials of orders 1 and 2 across a patch, orthonormal under a map's white weights.

    If the map has layers, each has its own five. All methods but `at` are collective.
    """

    plane: Array
    """(2, 3): from a direction to x and y."""
    means: Array
    """(layers, 5): the weighted means of the monomials x, y, x^2, x y and y^2."""
    mixing: Array
    """(polynomials, layers x 5): from the monomials less their `means`."""
    shares: Array
    """(pixels): each pixel's share of the white weight, and 0 where another rank counts it."""
    centres: Array
    layers: Array
    """(pixels): the layer of each pixel."""
    comm: Communicator

    @classmethod
    def across(
        cls, sums: PixelSums, grid: Pixelisation, comm: Communicator
    ) -> "Polynomials | None":
        """The polynomials across the solved pixels, or None if those are too wide for a patch."""
        shares, centres = sums.weights * sums.space.owned, grid.centres(sums.space.pixels)
        shares /= comm.total(shares.sum())
        frame = np.linalg.svd((middle := comm.sum(centres @ shares))[None])[2]
        far = middle @ centres < _PATCH * np.linalg.norm(middle)
        if comm.total(bool(far[shares > 0].any())):
            return None
        radius = max(comm.total(((frame[1:] @ centres) ** 2).sum(axis=0) @ shares), 1e-30) ** 0.5
        terms = _monomials(frame[1:] / radius, centres)
        layers, count = layers_of(grid, sums.space.pixels), layer_count(grid)
        means = _layer_means(terms, shares, layers, count, comm)
        terms = _by_layer(terms, means, layers)
        values, turn = np.linalg.eigh(comm.sum(terms * shares @ terms.T))
        kept = values > _DISTINCT * max(values[-1], 1.0)
        mixing = (turn[:, kept] / np.sqrt(values[kept])).T
        return cls(frame[1:] / radius, means, mixing, shares, centres, layers, comm)

    def at(self, directions: Array, layers: Array | int = 0) -> Array:
        """(polynomials, n), at unit vectors (3, n) in these `layers`."""
        return self.mixing @ _by_layer(_monomials(self.plane, directions), self.means, layers)

    def amplitudes(self, intensity: Array) -> Array:
        """The amplitude of each polynomial in the weighted fit to a map of I."""
        return self.comm.sum(self.at(self.centres, self.layers) @ (self.shares * intensity))

    def dominate(self, intensity: Array) -> bool:
        """Whether they hold far more of a map's variance than all else does."""
        theirs = float(np.sum(self.amplitudes(intensity) ** 2))
        means = _layer_means(intensity[None], self.shares, self.layers, len(self.means), self.comm)
        centred = intensity - means[self.layers, 0]
        return theirs > _SWAMPED * (self.comm.total(float(self.shares @ centred**2)) - theirs)

    def are_poorly_constrained(self, data: BinnedData, prior: Prior) -> bool:
        """Whether the noise model says that they are mostly noise. It reads the pointing again.

        With Y the polynomials along each track, their covariance is (Y' N^-1 Y)^-1.
        """
        streams, members = data.streams, chunk_rows(data.streams)
        steps = [max(int(stream.chunk.sample_rate / _TRACK_RATE), 1) for stream in streams]
        tracks = thinned_tracks(data, steps, [stream.chunk.samples for stream in streams])
        layout = Segments(
            [s.model.scaled(step**-0.5) for s, step in zip(streams, steps, strict=True)],
            members,
            boundaries(fast_length(len(track.rows)) for track in tracks),
            [AtSamples(s.chunk.sample_rate / step) for s, step in zip(streams, steps, strict=True)],
            periodic=False,
        )
        noise = inverse_noise(
            layout, chunk_groups(streams, prior, data.context), data.context.threads
        )
        scanned = self.at(*end_to_end(tracks))
        weighted = np.empty_like(scanned)
        for row, target in zip(scanned, weighted, strict=True):
            noise.apply(row, target)
        weights = np.linalg.eigvalsh(self.comm.sum(scanned @ weighted.T))
        own = data.pixel_sums.weights * data.space.owned
        squares, total = self.comm.sum(np.array([own @ own, own.sum()]))
        return bool(np.sum(1 / np.maximum(weights, 1e-300)) * squares / total > _UNSURE)


class Flattening:
    """Moves the polynomials from the map of a solution to its noise. Everything is collective.

    They are taken out of the samples, and not of the pixels. An atmosphere's gradient can be
    thousands of times the map's noise, so it matters where in a pixel the samples lie.
    """

    def __init__(self, polynomials: Polynomials, data: BinnedData) -> None:
        """It reads the data, to bin each polynomial."""
        self._polynomials, self._data, sums = polynomials, data, data.pixel_sums
        self._maps = np.zeros((len(polynomials.mixing), *sums.data.shape))
        with data.context.comm.together():
            for block in read_blocks(data.streams):
                located = data.locate(block)
                responses = np.where(located.good[:, None], located.responses, 0.0)
                pointing = located._replace(responses=responses).pointing
                weights = data.streams[block.stream].weight * responses[:, 0]
                for values, target in zip(self._along(block), self._maps, strict=True):
                    if len(target):
                        pointing.add_transposed(weights * values, target.reshape(-1))
        self._inverse = np.linalg.inv([self._fit(sums.weigh(one)) for one in self._maps])

    def __call__(self, solution: Solution) -> Solution:
        amplitudes, grid = self._fit(solution.maps) @ self._inverse, self._data.sky.grid

        def added_to(before: NoiseTimestream | None) -> NoiseTimestream:
            def total(block: SampleBlock) -> Array:
                response = np.nan_to_num(block.samples.pointing.project(grid)[1][:, 0])
                polynomials = response * (amplitudes @ self._along(block))
                return (before(block) if before else 0.0) + polynomials

            return total

        def noise() -> NoiseTimestream:
            return added_to(solution.noise() if solution.noise else None)

        maps = solution.maps - np.tensordot(amplitudes, self._maps, 1)
        return replace(solution, maps=maps, noise=noise, templates=added_to(solution.templates))

    def _along(self, block: SampleBlock) -> Array:
        directions = block.samples.pointing.directions(self._data.sky.grid.frame)
        layer = self._data.sky.layer_of(self._data.streams[block.stream])
        return self._polynomials.at(np.nan_to_num(directions), layer)

    def _fit(self, maps: Array) -> Array:
        return self._polynomials.amplitudes(
            self._data.pixel_sums.covariance.pixel_means(maps)[:, 0]
        )


def _layer_means(
    values: Array, shares: Array, layers: Array, count: int, comm: Communicator
) -> Array:
    """(count, k): the weighted mean of `values` (k, pixels) in each layer. Collective."""
    rows = np.vstack([values * shares, shares])
    sums = comm.sum(np.array([rows[:, layers == layer].sum(axis=1) for layer in range(count)]))
    return sums[:, :-1] / np.maximum(sums[:, -1:], 1e-300)


def _by_layer(terms: Array, means: Array, layers: Array | int) -> Array:
    """(layers x 5, n): the `terms` (5, n) less each layer's `means`, and zero outside it."""
    return np.vstack([(terms - m[:, None]) * (layers == layer) for layer, m in enumerate(means)])


def _monomials(plane: Array, directions: Array) -> Array:
    x, y = plane @ directions
    return np.array([x, y, x * x, x * y, y * y])
