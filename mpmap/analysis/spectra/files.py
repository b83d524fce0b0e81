"""The maps, masks and beams of `mpmap spectra`, read and checked against one another."""

import functools
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap.analysis.spectra.bandpowers import Spectra, mean_spectra
from mpmap.analysis.spectra.estimator import SpectrumEstimator
from mpmap.errors import InputError
from mpmap.io.maps.read import StoredMap, read_healpix
from mpmap.io.text import read_columns
from mpmap.tod.units import common_unit, to_standard

FOR_CAR = (
    ". mpmap spectra works on HEALPix only: make the map with --nside, or give the CAR map to "
    "pspy or NaMaster"
)
_STATISTIC = re.compile(r"HIT|OBS|COUNT|COV|VAR|RMS|SIGMA|ERR|WEIGHT|MASK|RCOND|^[IQU]{2}$")
_POLARISED = r"(STOKES[ _-]?|POL[A-Z]*[ _-]?)?{0}([ _-].*|POL.*|STOKES|MAP)?"
_UNNAMED = re.compile(r"(C|COL|COLUMN|UNKNOWN|FIELD|MAP|SIGNAL|DATA)?[ _-]?\d*")


def read_map(path: str, like: StoredMap | None = None) -> StoredMap:
    """I, Q and U in the COSMO convention, where all three have a value, in the unit of `like`.

    Whichever the file lacks are 0.
    """
    file = read_healpix(path, columns=_stokes_columns, advice=FOR_CAR)
    rows = {1: [0], 2: [1, 2], 3: [0, 1, 2]}[len(file.maps)]
    whole = np.isfinite(file.maps).all(axis=0)
    maps = np.zeros((3, whole.sum()))
    maps[rows] = file.maps[:, whole]
    for row, name in zip(rows, file.names, strict=True):
        if row and _are_counts(maps[row]):  # healpy names any further columns Q and U
            raise InputError(f"column {name} of {path} holds counts, and not polarisation")
    if file.polconv == "IAU":
        maps[2] *= -1
    if like is not None:
        check_grid(path, file, like)
    unit = like.unit if like is not None and like.unit else file.unit
    for column, own in zip(rows, file.units, strict=True):
        if own and unit:
            maps[column] *= _conversion(path, own, unit)
    return replace(file, pixels=file.pixels[whole], maps=maps, unit=unit, polconv="COSMO")


def _stokes_columns(names: Sequence[str]) -> list[int]:
    """The positions of I, of Q and U, or of all three."""
    names = [name.strip().upper() for name in names]
    maps = [k for k, name in enumerate(names) if not _STATISTIC.search(name)]
    q, u = ([k for k in maps if re.fullmatch(_POLARISED.format(c), names[k])] for c in "QU")
    intensity = [k for k in maps if k not in q + u][:1]
    if q and u:
        named = [k for k in intensity if k < q[0] or re.match(r"I|T|STOKES.?I", names[k])]
        return [*named, q[0], u[0]]
    if len(names) > 2 and all(_UNNAMED.fullmatch(name) for name in names[1:3]):
        return [0, 1, 2]
    if q or u or not intensity or (len(names) == 2 and _UNNAMED.fullmatch(names[1])):
        raise InputError(f"its columns are {', '.join(names)}; it must hold I, or Q and U, or all")
    return intensity


def _are_counts(values: Array) -> bool:
    return bool(len(values) and values.min() >= 0 < np.ptp(values) and not (values % 1).any())


def observed_by_all(maps: list[StoredMap]) -> Array:
    """The ascending NESTED pixels that have a value in every map."""
    pixels = functools.reduce(np.intersect1d, [m.pixels for m in maps])
    if not len(pixels):
        raise InputError("no pixel has a value in every map")
    return pixels


def read_mask(path: str, like: StoredMap, observed: Array) -> Array:
    """Those of the `observed` pixels where the file's first column is positive."""
    file = read_healpix(path, columns=1, advice=FOR_CAR)
    check_grid(path, file, like)
    kept = np.intersect1d(file.pixels[file.maps[0] > 0], observed)
    if not len(kept):
        raise InputError(f"the mask {path} keeps none of the observed pixels")
    return kept


def noise_bias(estimator: SpectrumEstimator, paths: Sequence[str], like: StoredMap) -> Spectra:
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


def check_grid(path: str, file: StoredMap, like: StoredMap) -> None:
    if file.nside != like.nside:
        raise InputError(f"{path} has nside {file.nside}, but the first map has {like.nside}")
    if file.frame and like.frame and file.frame != like.frame:
        raise InputError(f"{path} is in the frame {file.frame}, but the first map in {like.frame}")


def _conversion(path: str, own: str, wanted: str) -> float:
    (factor, standard), (divisor, other) = to_standard(own), to_standard(wanted)
    common_unit({standard: path, other: "the first map's I"})
    return factor / divisor
