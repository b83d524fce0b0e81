"""Time streams of noise and of sky, for any streams. Nothing here is collective.

A draw depends on the seed, the realisation, the chunk and the detector's name, and so not on which
rank holds the stream, or on what else is selected.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mpmap._core.arrays import Array, joined
from mpmap._core.seeds import Key
from mpmap.errors import InputError
from mpmap.noise.draw import draw_noise
from mpmap.pixels.healpix.grid import Healpix
from mpmap.sim.config import SkyConfig
from mpmap.sim.sky import draw_sky, sky_grid
from mpmap.sim.smooth import smooth_sky
from mpmap.tod.scanning import scan_streams
from mpmap.tod.streams import Chunk, SampleBlock, Stream, by_chunk, read_blocks

NoiseDraw = Callable[[Sequence[Stream], int], list[Array]]
"""For streams and a realisation, the samples of each stream as a new array."""
SkyDraw = Callable[[int], list[Array]]
"""For a realisation, the samples of each stream in K; 0 if flagged or without pointing."""


def chunk_keys(chunks: Iterable[Chunk]) -> dict[Chunk, Key]:
    """For each chunk, a key that seeds its noise, and does not depend on what else is selected.

    Observations that are arrays without a name may have equal times. A count tells those apart.
    """
    keys: dict[Chunk, Key] = {}
    seen = Counter[Key]()
    for chunk in sorted(chunks, key=lambda chunk: chunk.index):
        name = chunk.observation if chunk.place is None else chunk.place
        start, rate = float(chunk.start_time).hex(), float(chunk.sample_rate).hex()
        key = (name, start, chunk.first, chunk.samples, rate)
        keys[chunk] = (*key, seen[key])
        seen[key] += 1
    return keys


def index_keys(chunks: Iterable[Chunk]) -> dict[Chunk, Key]:
    """The keys that folders of version 1 use: each chunk's number among those selected."""
    return {chunk: (chunk.index,) for chunk in chunks}


@dataclass(frozen=True)
class ModelNoise:
    """Noise of the streams' own models, independent between chunks, with their shared modes."""

    seed: int
    periodic: bool
    keys: Mapping[Chunk, Key]
    """What stands for each chunk in the seed."""

    def __call__(self, streams: Sequence[Stream], realisation: int) -> list[Array]:
        drawn: list[Array] = []
        for rows in by_chunk(streams):
            members = [streams[row] for row in rows]
            models, names = [s.model for s in members], [s.detector for s in members]
            chunk = members[0].chunk
            key = (self.seed, "model noise", *self.keys[chunk], realisation)
            drawn.extend(
                draw_noise(models, names, chunk.samples, chunk.sample_rate, key, self.periodic)
            )
        return drawn


def sky_scanner(
    streams: Sequence[Stream], config: SkyConfig, seed: int, frame: str | None
) -> SkyDraw:
    """A function that draws a realisation's sky and scans it with the pointing of `streams`.

    A sky with no frame of its own lies in `frame`. The pointing is read again for each sky, since
    holding it would double the memory of the set-up.
    """
    own = sky_grid(config)
    grid = Healpix(own.nside, own.frame or frame)
    if grid.frame != frame:
        _require_rotatable(streams, grid)
    if not config.smooth:
        return _PixelScanner(streams, config, seed, grid)
    return lambda number: scan_streams(streams, smooth_sky(config, seed, number).at, grid.frame)


class _PixelScanner:
    """Each sample takes the value of its pixel of the sky."""

    def __init__(
        self, streams: Sequence[Stream], config: SkyConfig, seed: int, grid: Healpix
    ) -> None:
        self._streams, self._config, self._seed, self._grid = streams, config, seed, grid
        crossed = (np.unique(_runs(pixels)[0]) for _, pixels, _ in self._pointing())
        self._pixels = np.unique(joined(crossed, np.int64))
        self._pixels = self._pixels[self._pixels >= 0]
        if config.kind == "file" and (lacking := np.isnan(self._sky(0)).any(axis=0).sum()):
            raise InputError(f"the sky {config.file} lacks {lacking} pixels that the scan crosses")

    def __call__(self, realisation: int) -> list[Array]:
        signals = [np.empty(stream.chunk.samples) for stream in self._streams]
        sky = np.pad(self._sky(realisation).T, [(0, 1), (0, 0)])  # the last row is for no pixel
        for block, pixels, weights in self._pointing():
            runs, lengths = _runs(pixels)
            rows = np.where(runs < 0, -1, np.searchsorted(self._pixels, runs))
            seen = np.einsum("tc,tc->t", np.repeat(sky[rows], lengths, axis=0), weights)
            signals[block.stream][block.span] = np.where(pixels < 0, 0.0, seen)
        return signals

    def _sky(self, realisation: int) -> Array:
        return draw_sky(self._config, self._seed, realisation, self._pixels)

    def _pointing(self) -> Iterator[tuple[SampleBlock, Array, Array]]:
        for block in read_blocks(self._streams):
            pixels, weights = block.samples.pointing.project(self._grid)
            unusable = block.flags | ~np.isfinite(weights @ np.ones(3))
            yield block, np.where(unusable, -1, pixels), weights


def _runs(pixels: Array) -> tuple[Array, Array]:
    """The pixel and the length of each run of equal pixels. A scan dwells, so they are few."""
    starts = np.flatnonzero(np.concatenate([[True], pixels[1:] != pixels[:-1]]))
    return pixels[starts], np.diff(starts, append=len(pixels))


def _require_rotatable(streams: Sequence[Stream], grid: Healpix) -> None:
    for header in (stream.source.header for stream in streams):
        if header.frame != grid.frame and not header.rotatable:
            raise InputError(
                f"{header.origin}: its pointing cannot be rotated to the sky's frame, {grid.frame}"
            )
