"""A HEALPix file as the sky."""

import functools
import os
import re
from dataclasses import dataclass

import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.io.maps.read import read_healpix
from mpmap.sim.config import MAX_NSIDE, SkyConfig
from mpmap.tod.units import is_temperature, to_standard

# Intensity maps often carry such columns where others have Q and U.
_NOT_STOKES = re.compile("HIT|OBS|COV|VAR|MASK|ERR|WEIGHT", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class SkyFile:
    """The sky on the pixels that a file holds."""

    pixels: Array
    """(n) ascending NESTED numbers."""
    maps: Array
    """(1 or 3, n) in K and COSMO."""
    nside: int
    frame: str | None

    def at(self, pixels: Array) -> Array:
        """(3, len(pixels)) at NESTED pixels; NaN where the file has no value."""
        whole = len(self.pixels) == 12 * self.nside**2
        places = pixels if whole else np.searchsorted(self.pixels[:-1], pixels)
        values = np.zeros((3, len(pixels)))
        values[: len(self.maps)] = self.maps[:, places]
        values[:, self.pixels[places] != pixels] = np.nan
        return values


def read_sky(config: SkyConfig) -> SkyFile:
    """The sky of `config.file`. The last one read is kept, for as long as its file is unchanged."""
    assert config.file is not None
    try:
        status = os.stat(config.file)
    except OSError as error:
        raise InputError(f"cannot read the sky {config.file}: {error.strerror}") from None
    return _read(config.file, config.unit, config.coord, (status.st_mtime_ns, status.st_size))


@functools.lru_cache(maxsize=1)
def _read(path: str, unit: str | None, coord: str | None, stamp: tuple[int, int]) -> SkyFile:
    file = read_healpix(path, columns=3, frame=coord)
    if file.nside > MAX_NSIDE:
        raise InputError(f"the sky {path} has nside {file.nside}, and the limit is {MAX_NSIDE}")
    if not len(file.pixels):
        raise InputError(f"the sky {path} has no pixel with a value")
    polarised = len(file.names) == 3 and not any(map(_NOT_STOKES.search, file.names[1:]))
    maps = file.maps if polarised else file.maps[:1].copy()
    for values, own in zip(maps, file.units, strict=False):
        values *= _to_kelvin(unit or own or file.unit, path)
    if polarised and file.polconv == "IAU":
        maps[2] *= -1
    return SkyFile(file.pixels, maps, file.nside, file.frame)


def _to_kelvin(unit: str, path: str) -> float:
    factor, standard = to_standard(re.sub(r"[ ,_]*thermodynamic$", "", unit.strip()))
    if not is_temperature(standard):
        found = f"the unit '{unit}', which is not a temperature" if unit else "no unit"
        raise InputError(f'the sky {path} has {found}; set sky.unit, such as "uK"')
    return factor
