"""A map's real noise by multipole, from its data with the sky taken out and the signs flipped.

Chunks have independent noise, so a flipped one is as likely as the original. But the map that is
taken out holds a share of the noise, which depends on the scan. Noise drawn from the model is
treated in the same way to correct for that: N_l = C_l(drawn) C_l(flipped data) / C_l(flipped drawn)
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.seeds import generator
from mpmap.estimators.estimator import Estimator, Solution
from mpmap.noise.draw import draw_noise
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.transfer import as_cosmo, bands_of
from mpmap.pixels.noise_spectrum import NoiseSpectrum
from mpmap.pixels.protocol import Pixelisation
from mpmap.result import MapResult
from mpmap.tod.streams import Stream, by_chunk, read_blocks

_FEWEST_MODES = 8.0
_LEAST_KEPT = 0.05  # of the noise's power, after the flip


class Solver(Protocol):
    def __call__(self, name: str, signals: Sequence[Array]) -> tuple[Solution, MapResult]:
        """The solution for one signal of each stream, and this rank's share of its map."""


def measure_noise(
    estimator: Estimator,
    grid: Pixelisation,
    solved: tuple[Solution, MapResult],
    solve: Solver,
    options: MapOptions,
) -> NoiseSpectrum | None:
    """The noise spectrum of the `solved` map on `grid`, or None with a warning. Collective."""
    data = estimator.binned_data
    comm, progress, (solution, share) = data.context.comm, data.context.progress, solved
    edges, bands = bands_of(grid, share, comm)
    wanted = bands.modes >= _FEWEST_MODES
    if not wanted.any():
        progress.warn("the map has too few pixels to measure its noise by multipole")
        return None
    chunks = sorted(set().union(*comm.allgather({s.chunk.index for s in data.streams})))
    flipper, flips = _Flipper(estimator, chunks), options.noise_flips
    totals, converged = np.zeros((3, 2, len(wanted))), True

    def add(row: int, name: str, signals: Sequence[Array]) -> Solution:
        nonlocal converged
        found, result = solve(name, signals)
        maps = as_cosmo(result)
        for c in map("IQU".index, share.zero_mean):
            maps[c] -= comm.total(maps[c].sum()) / comm.total(len(maps[c]))
        totals[row] += bands.power(maps) / flips
        converged &= result.converged
        return found

    for number in range(flips):
        add(0, f"flip-{number}", flipper.flipped(None, solution, number))
        noise = _drawn(data.streams, number, options.boundary == "periodic")
        drawn = add(1, f"drawn-{number}", noise)
        add(2, f"drawn-flip-{number}", flipper.flipped(noise, drawn, number))
    if not converged:
        progress.warn("a map of flipped data has not converged; raise max_iterations")
    rows = {name: row for row, name in enumerate("IP") if "IQ"[row] in share.stokes}
    kept = wanted & (totals[2] > _LEAST_KEPT * totals[1])[list(rows.values())].all(axis=0)
    if not kept.any():
        progress.warn("too little of the sky is seen twice to measure the noise by multipole")
        return None
    first, last = np.flatnonzero(kept)[[0, -1]]
    span, unit = slice(first, last + 1), bands.white(np.ones((3, len(share.pixels))))
    white = bands.white(_variances(share)) * grid.resolution**2 / unit
    tables = _tables(totals / unit * grid.resolution**2, white, bands.modes, flips, rows, span)
    return NoiseSpectrum(np.array(edges[first : last + 2]), *tables, flips, converged)


def _tables(
    spectra: Array, white: Array, modes: Array, flips: int, rows: dict[str, int], span: slice
) -> tuple[dict[str, Array], dict[str, Array], dict[str, Array], dict[str, Array]]:
    """The measured noise spectrum, its error, the model's spectrum and the white level.

    `spectra` is (3, 2, bands): flipped data, drawn noise and flipped drawn noise, for I and P.
    """
    measured, error, model, level = {}, {}, {}, {}
    for name, row in rows.items():
        flipped, model[name], flipped_model = spectra[:, row, span]
        count = (1 + row) * modes[span]  # polarisation has the modes of both E and B
        # The inverse of a chi-square is too large on average, by this factor.
        measured[name] = model[name] * flipped / flipped_model * (1 - 2 / (flips * count))
        error[name] = measured[name] * np.sqrt(2 / count * (1 + 2 / flips))
        level[name] = white[row, span]
    return measured, error, model, level


def _variances(share: MapResult) -> Array:
    variances, diagonal = np.zeros((3, len(share.pixels))), np.triu_indices(len(share.stokes))
    variances[list(map("IQU".index, share.stokes))] = share.covariance[np.equal(*diagonal)]
    return variances


def _drawn(streams: Sequence[Stream], number: int, periodic: bool) -> list[Array]:
    signals: list[Array] = []
    for rows in by_chunk(streams):
        chunk, members = streams[rows[0]].chunk, [streams[s] for s in rows]
        models, names = [s.model for s in members], [s.detector for s in members]
        key = "flipped noise", number, chunk.index
        signals.extend(draw_noise(models, names, chunk.samples, chunk.sample_rate, key, periodic))
    return signals


class _Flipper:
    """Half the chunks change sign, with all their detectors. A lone chunk's second half does."""

    def __init__(self, estimator: Estimator, chunks: list[int]) -> None:
        self._data, self._chunks = estimator.binned_data, chunks
        self._is_unbiased = estimator.is_unbiased

    def flipped(
        self, signals: Sequence[Array] | None, solution: Solution, number: int
    ) -> list[Array]:
        """Flip `signals`, or the streams' own if None, less their `solution`'s sky. Collective."""
        residuals, middles = self._residuals(signals, solution)
        if len(self._chunks) == 1:
            for residual, middle in zip(residuals, middles, strict=True):
                # Reflect about the drift's value at the middle, since a step would add noise.
                residual[len(residual) // 2 :] = 2 * middle - residual[len(residual) // 2 :]
            return residuals
        order = generator("flips", number).permutation(self._chunks)
        negated = set(order[::2].tolist())
        for residual, stream in zip(residuals, self._data.streams, strict=True):
            residual *= -1 if stream.chunk.index in negated else 1
        return residuals

    def _residuals(
        self, signals: Sequence[Array] | None, solution: Solution
    ) -> tuple[list[Array], Array]:
        """The samples without sky and templates, and each stream's drift at its middle."""
        data = self._data
        # The binned map would bring back what the templates have taken out.
        sky = solution.maps if self._is_unbiased or solution.templates else solution.binned
        # Pickup that changed sign within a stream would no longer fit its template.
        noise, templates = solution.noise and solution.noise(), solution.templates
        residuals = [np.empty(stream.chunk.samples) for stream in data.streams]
        middles = np.zeros(len(residuals))
        with data.context.comm.together():
            for block in read_blocks(data.streams):
                own, target = data.residuals(block, sky), residuals[block.stream]
                left = own.residual
                if signals is not None:
                    left = signals[block.stream][block.span] - (own.signal - left)
                drift = noise(block) if noise else np.zeros(len(left))
                pickup = templates(block) if templates else 0.0
                # Masked samples have no solved sky, so they keep only their drift.
                target[block.span] = np.where(own.good, left, drift) - pickup
                if block.start <= len(target) // 2 < block.span.stop:
                    middles[block.stream] = (drift - pickup)[len(target) // 2 - block.start]
        return residuals, middles
