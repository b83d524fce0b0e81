"""The spectra of a season: between the bundles of each band, and of each two bands."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpmap._core.arrays import Array
from mpmap.analysis.spectra.bandpowers import Spectra
from mpmap.analysis.spectra.estimator import SpectrumEstimator
from mpmap.analysis.spectra.files import FOR_CAR, check_grid
from mpmap.analysis.spectra.nulls import as_iqu
from mpmap.errors import InputError
from mpmap.io.maps.read import StoredMap
from mpmap.io.runs import index
from mpmap.io.runs.results import band_folders, read_result, record_of
from mpmap.io.runs.tables import write_table
from mpmap.pipeline.season.sums import standard
from mpmap.pixels.healpix.grid import Healpix
from mpmap.result import MapResult
from mpmap.tod.units import common_unit

NULLS_VERSION = 1


class StoredSplits(Mapping[str, MapResult]):
    """The split maps in a folder by name, each read when it is asked for."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._names = folder, list(record_of(folder).get("splits", ()))

    def __getitem__(self, name: str) -> MapResult:
        return read_result(self._folder, name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


@dataclass(frozen=True, eq=False)
class Band:
    """The folder of one coadd or run."""

    folder: Path
    whole: MapResult
    splits: StoredSplits
    bundles: Sequence[tuple[Array, Array]]
    """The pixels and maps (3, n) of each bundle, or of the whole map if there are no bundles."""
    observations: Sequence[set[str]]
    """The observations in each bundle, as far as they are known."""

    @classmethod
    def read(cls, folder: Path) -> "Band":
        whole = standard(read_result(folder))
        splits, about = StoredSplits(folder), record_of(folder)
        if whole.nside is None:
            raise InputError(f"{folder} holds CAR maps{FOR_CAR}")
        names = [name for name in splits if name.startswith("bundle-")]
        bundles = [as_iqu(standard(splits[name])) for name in names] or [as_iqu(whole)]
        known = about.get("observations")
        held = [{known[k] for k in about["sets"][name]} - {None} for name in names] if known else []
        return cls(folder, whole, splits, bundles, held)

    @property
    def name(self) -> str:
        return self.folder.resolve().name.removeprefix("band=")

    def stored(self, pixels: Array) -> StoredMap:
        """A StoredMap with the band's grid and unit and these `pixels`, but without values."""
        grid, unit = Healpix(self.whole.nside or 1, self.whole.coord), self.whole.unit
        return StoredMap(pixels, np.empty((0, len(pixels))), grid, unit, "COSMO", (), ())

    def tested_pixels(self) -> Array:
        """The pixels that have a value in the whole map and in every null map and sign flip."""
        names = [name for name in self.splits if name.endswith("-null") or name.startswith("flip-")]
        pixels = self.whole.pixels
        for name in names:
            pixels = np.intersect1d(pixels, self.splits[name].pixels, assume_unique=True)
        return pixels


def read_bands(folders: Sequence[str]) -> list[Band]:
    """A Band for each folder, or for each band within a folder of separate bands."""
    for folder in (folder for folder in folders if Path(folder, index.NAME).exists()):
        raise InputError(f"{folder} holds a season's parts; add them with mpmap coadd first")
    bands = [Band.read(one) for folder in folders for one in band_folders(Path(folder)).values()]
    first, nothing = bands[0], np.empty(0, np.int64)
    for band in bands[1:]:
        check_grid(str(band.folder), band.stored(nothing), first.stored(nothing))
        common_unit({first.whole.unit: str(first.folder), band.whole.unit: str(band.folder)})
    for one, other in itertools.combinations(bands, 2):
        if one.name == other.name:
            raise InputError(
                f"{one.folder} and {other.folder} need different names, for the tables"
            )
    return bands


def observed_by_all(bands: Sequence[Band]) -> Array:
    """The pixels that have a value in every bundle of every band."""
    pixels = functools.reduce(np.intersect1d, [one[0] for band in bands for one in band.bundles])
    if not len(pixels):
        raise InputError("no pixel has a value in every bundle; make fewer bundles")
    return pixels


def pairs_of(one: Band, other: Band, warn: Callable[[str], None]) -> list[tuple[int, int]]:
    """The bundles to cross: those of different numbers, whose noise is independent."""
    counts = len(one.bundles), len(other.bundles)
    if counts[0] != counts[1]:
        raise InputError(f"{one.folder} and {other.folder} must have the same number of bundles")
    if counts[0] == 1:
        return [(0, 0)]
    every = itertools.combinations if one is other else itertools.permutations
    pairs = list(every(range(counts[0]), 2))
    known = one.observations and other.observations
    if known and any(one.observations[i] & other.observations[j] for i, j in pairs):
        warn(
            f"different bundles of {one.folder} and {other.folder} share observations, so noise "
            "that is common to both biases their cross-spectra; coadd the same observations of "
            "both with one seed"
        )
    return pairs


def cross_spectra(
    estimator: SpectrumEstimator, one: Band, other: Band, pairs: Sequence[tuple[int, int]]
) -> Spectra:
    left = [estimator.multipoles(*bundle) for bundle in one.bundles]
    right = left if other is one else [estimator.multipoles(*bundle) for bundle in other.bundles]
    return estimator.between((left[i], right[j]) for i, j in pairs)


def write_nulls(path: Path, tests: Mapping[tuple[str, str], Mapping[str, float]]) -> None:
    """A row for each map, test and spectrum."""
    rows = ([*key, name, round(p, 6)] for key, row in tests.items() for name, p in row.items())
    write_table(path, "null tests", NULLS_VERSION, ("map", "test", "spectrum", "probability"), rows)
