"""A HEALPix file as the sky."""

import functools
import os
import re
import warnings
from dataclasses import dataclass

import numpy as np

from mpmap.arrays import Array
from mpmap.data.units import to_standard
from mpmap.errors import InputError
from mpmap.sim.config import MAX_NSIDE, SkyConfig

_FRAMES = {"C": "C", "Q": "C", "EQU": "C", "CEL": "C", "ICR": "C", "FK5": "C"}
_FRAMES |= {"E": "E", "ECL": "E", "G": "G", "GAL": "G"}
# Intensity maps often carry such columns where others have Q and U.
_NOT_STOKES = re.compile("HIT|OBS|COV|VAR|MASK|ERR|WEIGHT", re.IGNORECASE)


@dataclass(frozen=True)
class SkyFile:
    maps: Array
    """(1 or 3, pixels) in K, RING and COSMO; NaN where the file has no value."""
    nside: int
    frame: str | None


def read_sky(config: SkyConfig) -> SkyFile:
    """The sky of `config.file`. The last one read is kept, for as long as its file is unchanged."""
    assert config.file is not None
    try:
        status = os.stat(config.file)
        return _read(config.file, config.unit, config.coord, (status.st_mtime_ns, status.st_size))
    except (OSError, ValueError, TypeError, IndexError, KeyError, AttributeError) as error:
        reason = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        raise InputError(f"cannot use {config.file} as a HEALPix sky: {reason}") from None


@functools.lru_cache(maxsize=1)
def _read(path: str, unit: str | None, coord: str | None, stamp: tuple[int, int]) -> SkyFile:
    import healpy
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"), fits.open(path) as file:
        if len(file) < 2 or not isinstance(file[1], fits.BinTableHDU):
            raise InputError("it holds no table of pixels")
        header, columns = file[1].header, list(file[1].columns)
        if header.get("INDXSCHM") == "EXPLICIT" or header.get("OBJECT") == "PARTIAL":
            columns = columns[1:]
        polarised = len(columns) >= 3 and not any(_NOT_STOKES.search(c.name) for c in columns[1:3])
        columns = columns[: 3 if polarised else 1]
        if str(header.get("ORDERING", "")).strip() not in ("RING", "NESTED"):
            raise InputError("its ORDERING must be RING or NESTED")
        maps = np.atleast_2d(healpy.read_map(file, range(len(columns)), np.float64, nest=False))
    nside = healpy.npix2nside(maps.shape[1])
    if nside & (nside - 1) or nside > MAX_NSIDE:
        raise InputError(f"its nside must be a power of 2 up to {MAX_NSIDE}, not {nside}")
    maps[healpy.mask_bad(maps) | ~np.isfinite(maps)] = np.nan
    for values, column in zip(maps, columns, strict=True):
        values *= _to_kelvin(unit or column.unit or columns[0].unit or header.get("BUNIT", ""))
    convention = str(header.get("POLCCONV", "COSMO")).strip().upper()
    if polarised and convention not in ("COSMO", "IAU"):
        raise InputError(f"its POLCCONV must be COSMO or IAU, not '{convention}'")
    if polarised and convention == "IAU":
        maps[2] *= -1
    return SkyFile(maps, nside, coord or _frame(str(header.get("COORDSYS", ""))))


def _to_kelvin(unit: str) -> float:
    factor, standard = to_standard(re.sub(r"[ ,_]*thermodynamic$", "", unit.strip()))
    if standard not in ("K", "K_CMB", "K_RJ"):
        raise InputError(f"its unit '{unit}' is not a temperature; set sky.unit, such as \"uK\"")
    return factor


def _frame(name: str) -> str | None:
    word = name.strip().upper()[:3]
    if word and word not in _FRAMES:
        raise InputError(f"its COORDSYS '{name}' is not known; set sky.coord to C, E or G")
    return _FRAMES.get(word)
