"""What the tests of readers share: opening, altering and binning files with plain numpy."""

import os
import shutil
from unittest import mock

import h5py
import numpy as np

from mpmap.io.readers.inputs import InputFile, find_files, open_sources
from mpmap.io.readers.options import ReadOptions
from mpmap.pixels.healpix.grid import Healpix


def source_of(path, **options):
    (source,) = open_sources(InputFile(str(path)), ReadOptions(**options))
    return source


def sources_in(folder, **options):
    return [s for file in find_files([folder]) for s in open_sources(file, ReadOptions(**options))]


class edited(h5py.File):
    """A copy of a file in `folder`, open for changes. It lies at `path`."""

    def __init__(self, original, folder, name="altered copy.h5"):
        self.path = folder / name
        shutil.copyfile(original, self.path)
        super().__init__(self.path, "r+")

    def put(self, name, values, **storage):
        """Add a dataset, or replace one and keep its attributes."""
        attributes = dict(self.pop(name).attrs) if name in self else {}
        self.create_dataset(name, data=values, **storage).attrs.update(attributes)


def contents(source, frame=None, nside=16, block=1777):
    """The signal, flags, pixels and weights of each detector, by name, read in uneven blocks."""
    header = source.header
    spans = [(at, min(at + block, header.samples)) for at in range(0, header.samples, block)]
    count = len(header.detectors)
    blocks = [unpacked(part, Healpix(nside, frame)) for part in source.read(range(count), spans)]
    return {
        name: {key: np.concatenate([part[key] for part in blocks[row::count]]) for key in blocks[0]}
        for row, name in enumerate(header.detectors)
    }


def aux_contents(source, block=1777):
    """Each auxiliary stream as (D, N), by name, read in uneven blocks."""
    header, count = source.header, len(source.header.detectors)
    spans = [(at, min(at + block, header.samples)) for at in range(0, header.samples, block)]
    blocks = [part.aux for part in source.read(range(count), spans)]
    return {
        name: np.array([np.concatenate([b[name] for b in blocks[r::count]]) for r in range(count)])
        for name in header.aux
    }


def unpacked(samples, grid):
    pixels, weights = samples.pointing.project(grid)
    flags = np.zeros(len(pixels), bool) if samples.flags is None else samples.flags
    arrays = {"signal": samples.signal, "flags": flags, "pixels": pixels, "weights": weights}
    return arrays | ({} if samples.azimuth is None else {"azimuth": samples.azimuth})


def assert_same(found, wanted, tolerance=1e-12):
    """Equal flags and pixels, and all else within `tolerance` of its largest value."""
    assert found.keys() == wanted.keys()
    for name, arrays in wanted.items():
        for key, array in arrays.items():
            atol = tolerance * np.abs(array).max() if array.dtype.kind == "f" else 0
            np.testing.assert_allclose(found[name][key], array, 0, atol, err_msg=f"{name} {key}")


def bin_sources(sources, nside, rcond, frame=None):
    """Hits and the noise-weighted I, Q, U map (3, pixels), NESTED, with NaN where it is cut."""
    size = 12 * nside**2
    hits, matrix, sums = np.zeros(size, int), np.zeros((size, 3, 3)), np.zeros((size, 3))
    for source in sources:
        streams = contents(source, frame, nside).values()
        for stream, noise in zip(streams, source.header.noise, strict=True):
            pixels, weights, signal = (
                stream[key][~stream["flags"]] for key in ("pixels", "weights", "signal")
            )
            np.add.at(hits, pixels, 1)
            np.add.at(matrix, pixels, weights[:, :, None] * weights[:, None] / noise.sigma**2)
            np.add.at(sums, pixels, weights * signal[:, None] / noise.sigma**2)
    seen = np.flatnonzero(hits)
    eigenvalues = np.linalg.eigvalsh(matrix[seen])
    solved = seen[eigenvalues[:, 0] > rcond * eigenvalues[:, 2]]
    maps = np.full((size, 3), np.nan)
    maps[solved] = np.linalg.solve(matrix[solved], sums[solved, :, None])[..., 0]
    return hits, maps.T


def peer_map(path):
    """The columns of a peer's FITS map, NESTED, with NaN where it is cut."""
    import healpy

    maps = healpy.read_map(path, field=None, nest=True, dtype=np.float64)
    return np.where(maps < -1e30, np.nan, maps)


def map_error(found, wanted):
    """The largest difference of I, Q or U over that map's rms. Both must cut the same pixels."""
    np.testing.assert_array_equal(np.isnan(found), np.isnan(wanted))
    return (np.nanmax(np.abs(found - wanted), axis=1) / np.nanstd(wanted, axis=1)).max()


def flac_bytes(integers, level=5):
    """One FLAC stream, from flacarray's encoder."""
    with mock.patch.dict(os.environ, MPI_DISABLE="1"):
        from flacarray.compress import array_compress
    return np.array(array_compress(integers, level)[0])
