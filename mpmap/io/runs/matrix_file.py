"""obs_matrix.npz: an observation matrix as SciPy and TOAST read it, and what adding it needs."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from mpmap._core.arrays import Array
from mpmap._core.remainder import INVERTIBLE
from mpmap.errors import InputError
from mpmap.estimators.obsmat.matrix import WeightedMatrix
from mpmap.io.atomic import atomic, reason

MATRIX, VERSION = "obs_matrix.npz", 1
_CSR = "data", "indices", "indptr"
_DAMAGE = LookupError, ValueError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile


@dataclass(frozen=True, eq=False)
class StoredMatrix:
    weighted: WeightedMatrix
    solved: Array
    """(n) of bool: which of the observed pixels the map keeps."""
    count: int
    """The number of pixels in the whole grid."""
    rcond: float
    sky: dict[str, Any]
    """The grid, ordering, Stokes parameters, frame, convention and unit, which parts must share."""
    streams: Array
    """A checksum of each stream that it holds."""

    def on_grid(self) -> sparse.csr_array:
        return self.weighted.on_grid(self.solved, self.count)


def write_matrix(path: Path, stored: StoredMatrix) -> None:
    """Write the observation matrix R = M^-1 N, and the pixels' weights M.

    Rows of N are stored too for pixels that are cut or ill-conditioned, where M R cannot give them.
    """
    matrix, weighted = stored.on_grid(), stored.weighted
    apart = ~stored.solved | (np.linalg.cond(weighted.weights) > 1 / INVERTIBLE)
    rows = weighted.rows_of(apart)
    arrays = {name: getattr(matrix, name) for name in _CSR}
    arrays |= {f"weighted_{name}": getattr(rows, name) for name in _CSR}
    arrays |= {"format": b"csr", "shape": matrix.shape, "mpmap_matrix_version": VERSION}
    arrays |= {"pixels": weighted.pixels, "weights": weighted.weights, "solved": stored.solved}
    arrays |= {"sky": json.dumps(stored.sky), "rcond": stored.rcond, "streams": stored.streams}
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def read_matrix(path: Path) -> StoredMatrix:
    try:
        with np.load(path) as file:
            if "mpmap_matrix_version" not in file:
                raise InputError(f"{path}: mpmap did not write it, so it lacks the pixels' weights")
            if (version := int(file["mpmap_matrix_version"])) > VERSION:
                raise InputError(f"{path}: it has version {version}; upgrade mpmap to read it")
            return _stored(file)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {reason(error)}") from None
    except InputError:
        raise
    except _DAMAGE:
        raise InputError(f"{path}: it is damaged, or is no observation matrix") from None


def _stored(file: Any) -> StoredMatrix:
    pixels, weights, side = file["pixels"], file["weights"], int(file["shape"][0])
    n, k = weights.shape[:2]
    matrix, rows = (
        sparse.csr_array(tuple(file[prefix + name] for name in _CSR), (size, size))
        for prefix, size in (("", side), ("weighted_", k * n))
    )
    matrix.check_format()
    rows.check_format()
    observed = (np.arange(k)[:, None] * (side // k) + pixels).ravel()
    apart = np.diff(rows.indptr) > 0
    matrix = matrix[observed][:, observed]
    matrix.data[np.repeat(apart, np.diff(matrix.indptr))] = 0.0
    weighted = WeightedMatrix.restored(pixels, weights, matrix + rows, apart[:n])
    about = float(file["rcond"]), json.loads(str(file["sky"])), file["streams"]
    return StoredMatrix(weighted, file["solved"], side // k, *about)
