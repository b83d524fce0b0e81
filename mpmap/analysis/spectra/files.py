"""The maps, masks and beams of `mpmap spectra`, read and checked against one another."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap.analysis.spectra.bandpowers import Spectra, mean_spectra
from mpmap.analysis.spectra.estimator import SpectrumEstimator
from mpmap.errors import InputError
from mpmap.io.maps.read import HealpixFile, read_healpix
from mpmap.io.text import read_columns
from mpmap.tod.units import common_unit, to_standard


def read_map(path: str, like: HealpixFile | None = None) -> HealpixFile:
    """I, Q and U in the COSMO convention, where all three have a value, in the unit of `like`.

    A file of I alone has Q = U = 0.
    """
    file = read_healpix(path, columns=3)
    if len(file.maps) == 2:
        raise InputError(f"{path} has two columns; it must hold I, or I, Q and U")
    whole = np.isfinite(file.maps).all(axis=0)
    maps = np.zeros((3, whole.sum()))
    maps[: len(file.maps)] = file.maps[:, whole]
    if file.polconv == "IAU":
        maps[2] *= -1
    if like is not None:
        _check_grid(path, file, like)
    unit = like.unit if like is not None and like.unit else file.unit
    for column, own in enumerate(file.units):
        if own and unit:
            maps[column] *= _conversion(path, own, unit)
    return replace(file, pixels=file.pixels[whole], maps=maps, unit=unit, polconv="COSMO")


def observed_by_all(maps: list[HealpixFile]) -> Array:
    """The ascending NESTED pixels that have a value in every map."""
    pixels = functools.reduce(np.intersect1d, [m.pixels for m in maps])
    if not len(pixels):
        raise InputError("no pixel has a value in every map")
    return pixels


def read_mask(path: str, like: HealpixFile, observed: Array) -> Array:
    """Those of the `observed` pixels where the file's first column is positive."""
    file = read_healpix(path, columns=1)
    _check_grid(path, file, like)
    kept = np.intersect1d(file.pixels[file.maps[0] > 0], observed)
    if not len(kept):
        raise InputError(f"the mask {path} keeps none of the observed pixels")
    return kept


def noise_bias(estimator: SpectrumEstimator, paths: Sequence[str], like: HealpixFile) -> Spectra:
    """The mean spectra of the noise maps at `paths`, in the unit of `like`."""
    spectra = []
    for path in paths:
        noise = read_map(path, like=like)
        try:
            spectra.append(estimator.estimate(noise.pixels, noise.maps))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    return mean_spectra(spectra)


def read_beam(path: str) -> Array:
    """(1 or 2, l) from the text columns l, B_l and, if it differs, B_l of polarisation."""
    layout = "it needs a row of l, B_l and optionally the polarised B_l for every l from 0"
    columns = read_columns(path, layout)
    if len(columns) not in (2, 3) or (columns[0] != np.arange(columns.shape[1])).any():
        raise InputError(f"{path} is not a beam; {layout}")
    return columns[1:]


def _check_grid(path: str, file: HealpixFile, like: HealpixFile) -> None:
    if file.nside != like.nside:
        raise InputError(f"{path} has nside {file.nside}, but the first map has {like.nside}")
    if file.frame and like.frame and file.frame != like.frame:
        raise InputError(f"{path} is in the frame {file.frame}, but the first map in {like.frame}")


def _conversion(path: str, own: str, wanted: str) -> float:
    (factor, standard), (divisor, other) = to_standard(own), to_standard(wanted)
    common_unit({standard: path, other: "the first map's I"})
    return factor / divisor
