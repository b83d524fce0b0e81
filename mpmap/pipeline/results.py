"""From maps as the methods hold them to a rank's share of a result: the pixels that it owns."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.deferred import Deferred
from mpmap._core.remainder import Remainder
from mpmap.binning.data import PixelSums
from mpmap.parallel.communicator import Communicator
from mpmap.pipeline.options import MapOptions
from mpmap.pixels.layers import bands_in, plane_of
from mpmap.pixels.protocol import Pixelisation
from mpmap.result import MapResult
from mpmap.solvers.driver import Convergence
from mpmap.tod.dataset import Dataset
from mpmap.tod.splits import Split


@dataclass(frozen=True)
class HeldMap:
    """A map on the pixels of `pixel_sums`, as (pixels, stokes) in the COSMO convention."""

    pixel_sums: PixelSums
    maps: Array
    binned: Array | None
    convergence: Convergence
    cut_data: Array | None
    """P'W times the cleaned samples in the `cut_rows` of `pixel_sums`, if it is known."""
    means: Array
    """What has been taken from each Stokes parameter."""

    @classmethod
    def of(
        cls,
        sums: PixelSums,
        solved: Array,
        binned: Array | None,
        convergence: Convergence,
        weighted: Array | None = None,
    ) -> "HeldMap":
        """`solved` is (pixels, components), with any slopes; `weighted` is as in `Solution`."""
        stokes = sums.covariance.stokes
        cut = None if weighted is None else weighted[sums.cut_rows, :stokes]
        maps = sums.covariance.pixel_means(solved)
        return cls(sums, maps, binned, convergence, cut, np.zeros(stokes))

    @classmethod
    def binning(cls, sums: PixelSums, binned: Array | None, convergence: Convergence) -> "HeldMap":
        """The map of `sums` of cleaned samples."""
        return cls.of(sums, sums.bin(sums.data), binned, convergence, sums.data)

    def subtract(self, means: Array) -> None:
        self.maps[:] -= means
        self.means[:] += means

    def in_layer(self, grid: Pixelisation, layer: int) -> "HeldMap":
        """One band's part of a map on `grid`, as a view with the pixel numbers of one layer.

        It serves for making results, and its sums can no longer be reduced over the ranks.
        """
        if not bands_in(grid):
            return self
        whole, count = self.pixel_sums, plane_of(grid).count
        rows = _between(whole.space.pixels, layer * count, (layer + 1) * count)
        cut = _between(whole.cut_rows, rows.start, rows.stop)
        sums, space, covariance = copy(whole), copy(whole.space), copy(whole.covariance)
        space.pixels, space.owned = space.pixels[rows] - layer * count, space.owned[rows]
        vars(covariance).update({name: array[rows] for name, array in vars(covariance).items()})
        sums.space, sums.covariance, sums.solved = space, covariance, covariance.solved
        sums.hits, sums.data = whole.hits[rows], whole.data[rows]
        sums.cut_rows, sums.cut_weights = whole.cut_rows[cut] - rows.start, whole.cut_weights[cut]
        binned = None if self.binned is None else self.binned[rows]
        cut_data = None if self.cut_data is None else self.cut_data[cut]
        return HeldMap(sums, self.maps[rows], binned, self.convergence, cut_data, self.means.copy())


def _between(ascending: Array, first: int, stop: int) -> slice:
    return slice(*np.searchsorted(ascending, [first, stop]).tolist())


@dataclass(frozen=True)
class ResultBuilder:
    dataset: Dataset
    options: MapOptions
    zero_mean: str
    """The components whose mean is set to zero."""
    flattened: bool
    comm: Communicator

    def means(self, one: HeldMap, rows: Array | None = None) -> Array:
        """What to take from each Stokes parameter, over the solved pixels or `rows`. Collective."""
        rows = one.pixel_sums.space.owned & (one.pixel_sums.solved if rows is None else rows)
        totals = one.maps.sum(axis=0, where=rows[:, None])
        *totals, count = self.comm.sum(np.array([*totals, np.count_nonzero(rows)]))
        wanted = [name in self.zero_mean for name in self.dataset.stokes]
        return np.array(totals) / max(count, 1) * wanted

    def of(self, one: HeldMap, rows: Array | None = None, deferred: bool = False) -> MapResult:
        """This rank's share of the map, on its solved pixels or the mask `rows`. Collective.

        A `deferred` result makes its arrays on demand, and can only be written or gathered.
        """
        pixel_sums, stokes = one.pixel_sums, self.dataset.stokes
        space, is_iau = pixel_sums.space, self.options.polconv == "IAU"
        signs = np.array([-1.0 if name == "U" and is_iau else 1.0 for name in stokes])
        solved = space.owned & (pixel_sums.solved if rows is None else rows)
        hit = space.owned & (pixel_sums.hits > 0)
        index = np.arange(len(solved), dtype=np.uint32)[solved]

        def chosen(values: Array, mask: Array) -> Array:
            return values if deferred and mask.all() else values[mask]

        def made(count: int, make: Callable[[Array], Array]) -> Any:
            if deferred:
                return Deferred(count, len(index), lambda some: make(index[some]))
            return make(index)

        def columns(maps: Array) -> Array:
            return made(
                len(signs), lambda at: np.array([s * maps[at, c] for c, s in enumerate(signs)])
            )

        def covariance(at: Array) -> Array:
            triangle = pixel_sums.covariance.upper_triangle(at)
            triangle *= np.outer(signs, signs)[np.triu_indices(len(signs))][:, None]
            return triangle

        return MapResult(
            pixels=chosen(space.pixels, solved),
            maps=columns(one.maps),
            binned=None if one.binned is None else columns(one.binned),
            covariance=made(len(signs) * (len(signs) + 1) // 2, covariance),
            observed=chosen(space.pixels, hit),
            hits=chosen(self._hits(pixel_sums), hit),
            rcond=chosen(pixel_sums.covariance.rcond, hit),
            nside=self.options.nside,
            nest=True,
            pixelisation=None if self.options.nside else self.dataset.grid,
            stokes=stokes,
            zero_mean=self.zero_mean,
            flattened=self.flattened,
            coord=self.dataset.frame,
            centre=self.options.centre,
            polconv=self.options.polconv,
            unit=self.dataset.unit,
            converged=one.convergence.converged,
            residuals=one.convergence.residuals,
            invalid_samples=pixel_sums.invalid,
            off_map_samples=pixel_sums.off_map // self.dataset.streams_a_hit,
            remainder=self._remainder(one),
        )

    def _remainder(self, one: HeldMap) -> Remainder:
        """What a coadd needs. It lacks the cut pixels if noise is solved for: they keep theirs."""
        chunks = (f"{chunk.observation!a} {chunk.start_time}" for chunk in self.dataset.chunks)
        origin = round(self.comm.total(sum(zlib.crc32(text.encode()) >> 4 for text in chunks)))
        bare = Remainder(self.options.method, self.options.rcond, origin=origin)
        sums = one.pixel_sums
        if self.options.solves_for_noise:
            return bare
        if one.cut_data is None:
            return replace(bare, means=one.means)
        table = np.hstack([sums.cut_weights, one.cut_data])
        return replace(bare, means=one.means, pixels=sums.space.pixels[sums.cut_rows], sums=table)

    def with_splits(
        self,
        whole: HeldMap,
        parts: Mapping[str, HeldMap],
        splits: Sequence[Split],
        labels: Mapping[str, str],
        deferred: bool,
    ) -> tuple[MapResult, Array]:
        """The result of one sky, and the means that are taken out of its maps. Collective.

        A part that holds none of a band's samples is left out of that band's splits.
        """
        means, found = self.means(whole), {}
        for one in (whole, *parts.values()):
            is_alone = one is not whole and self.options.split_solve == "independent"
            one.subtract(self.means(one) if is_alone else means)
        for part in (part for split in splits for part in split.parts):
            if not labels or self.comm.total(parts[part.name].pixel_sums.hits.sum()):
                share = self.of(parts[part.name], deferred=deferred)
                found[part.name] = replace(share, labels={**labels, **part.labels})
        for split in (split for split in splits if split.has_null):
            if all(part.name in found for part in split.parts[:2]):
                null = self.null(*(parts[part.name] for part in split.parts[:2]))
                found[f"{split.name}-null"] = replace(null, labels=labels)
        return replace(self.of(whole, deferred=deferred), splits=found, labels=labels), means

    def _hits(self, pixel_sums: PixelSums) -> Array:
        streams = self.dataset.streams_a_hit
        return pixel_sums.hits if streams == 1 else -(-pixel_sums.hits // streams)

    def null(self, first: HeldMap, second: HeldMap) -> MapResult:
        """Half the difference, where both are solved. Collective."""
        one, two = first.pixel_sums, second.pixel_sums
        both = one.solved & two.solved
        difference = replace(first, maps=(first.maps - second.maps) / 2, binned=None)
        difference.maps[:] -= self.means(difference, both)
        null, other, rows = self.of(difference, both), self.of(second, both), both & one.space.owned
        return replace(
            null,
            covariance=(null.covariance + other.covariance) / 4,
            observed=null.pixels,
            hits=(self._hits(one) + self._hits(two))[rows],
            rcond=np.minimum(one.covariance.rcond, two.covariance.rcond)[rows],
            converged=null.converged and other.converged,
            residuals=(),
            remainder=None,
        )


def of_bands(bands: Sequence[MapResult]) -> MapResult:
    """The result that holds those of separate `bands`. It has no pixels of its own."""
    first, stokes = bands[0], len(bands[0].stokes)
    return replace(
        first,
        pixels=first.pixels[:0],
        maps=np.empty((stokes, 0)),
        binned=np.empty((stokes, 0)),
        covariance=np.empty((stokes * (stokes + 1) // 2, 0)),
        observed=first.observed[:0],
        hits=first.hits[:0],
        rcond=first.rcond[:0],
        splits={},
        labels={},
        remainder=first.remainder and first.remainder.joined([]),
        bands={band.labels["band"]: band for band in bands},
    )


def shared_with_bands(result: MapResult) -> MapResult:
    """`result`, with the fields that describe the whole run copied into each band."""
    names = "chosen", "warnings", "left_out", "stages", "fitted"
    shared = {name: getattr(result, name) for name in names}
    return replace(result, bands={k: replace(v, **shared) for k, v in result.bands.items()})
