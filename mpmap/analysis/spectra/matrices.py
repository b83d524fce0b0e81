"""An observation matrix as the filter that spectra are corrected for."""

import json
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from scipy import sparse

from mpmap._core.arrays import Array
from mpmap.analysis.spectra.estimator import SpectrumEstimator
from mpmap.analysis.spectra.response import FilterResponse
from mpmap.errors import InputError
from mpmap.io.atomic import reason
from mpmap.io.runs.matrix_file import MATRIX
from mpmap.pixels.healpix.numbering import ring_to_nested

_REACH = 2  # bins on either side that a filter is taken to couple


def response_of(
    estimator: SpectrumEstimator, paths: Sequence[str], frame: str | None, skies: int
) -> FilterResponse:
    """The response of spectra to one observation matrix, or of cross-spectra to two.

    A path names the matrix's file, or the folder of the run that wrote it.
    """
    files = [Path(path, MATRIX) if Path(path).is_dir() else Path(path) for path in paths]
    filters = [_filter(file, estimator.nside, frame) for file in files]

    def observe(sky: Array) -> list[tuple[Array, Array]]:
        return [one(sky) for one in filters]

    try:
        return FilterResponse.measure(estimator, observe, skies=skies, reach=_REACH)
    except InputError as error:
        raise InputError(f"the sky as {' and '.join(paths)} observes it: {error}") from None


def _filter(path: Path, nside: int, frame: str | None) -> Callable[[Array], tuple[Array, Array]]:
    """The matrix as a function from a whole sky (3, 12 nside^2) to its filtered (pixels, maps).

    A file that does not describe its sky is taken to be TOAST's: IQU, NESTED and COSMO.
    """
    try:
        with np.load(path) as file:
            sky = dict(json.loads(str(file["sky"]))) if "sky" in file else {}
        matrix = sparse.csr_array(sparse.load_npz(path))
        matrix.check_format()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {reason(error)}") from None
    except (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path}: it is damaged, or is no observation matrix") from None
    stokes, count = str(sky.get("stokes", "IQU")), 12 * nside**2
    if matrix.shape != (len(stokes) * count,) * 2 or set(stokes) - set("IQU"):
        raise InputError(
            f"{path}: its shape {matrix.shape} is not that of {stokes} at nside {nside}"
        )
    if frame and sky.get("frame") not in (None, frame):
        raise InputError(f"{path} is in the frame {sky['frame']}, but the maps in {frame}")
    rows, pixels = ["IQU".index(name) for name in stokes], np.arange(count)
    pixels = ring_to_nested(nside, pixels) if sky.get("ordering") == "RING" else pixels
    signs = np.array([[1.0], [1.0], [-1.0 if sky.get("polconv") == "IAU" else 1.0]])
    solved = np.diff(matrix.indptr).reshape(-1, count).any(axis=0)

    def apply(whole: Array) -> tuple[Array, Array]:
        maps = signs * whole[:, pixels]  # what was not mapped passes unfiltered
        maps[rows] = (matrix @ maps[rows].ravel()).reshape(len(rows), count)
        return pixels[solved], signs * maps[:, solved]

    return apply
