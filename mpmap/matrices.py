"""Adding observation matrices from Python."""

import os
from collections.abc import Iterable

from scipy import sparse

from mpmap._core.settings import build
from mpmap.errors import InputError
from mpmap.pipeline.matrix_options import AddMatrixOptions
from mpmap.pipeline.observation_matrix import add_and_write


def add_matrices(
    parts: Iterable[str | os.PathLike[str]],
    *,
    out: str | os.PathLike[str] | None = None,
    rcond: float | None = None,
    overwrite: bool = False,
) -> sparse.csr_array:
    """The observation matrix of all the data of several runs, for flattened maps of the whole grid.

    Parameters
    ----------
    parts : list of paths
        Folders of runs with `save_matrix`, or their files `obs_matrix.npz`, or earlier sums.
    out : path, optional
        A file for the sum, which may itself be added to others.
    rcond : float, optional
        The threshold at which pixels are cut; by default the least of the parts'.
    overwrite : bool
        Whether `out` may replace a file.

    Examples
    --------
    >>> import tempfile, mpmap
    >>> folders = [tempfile.mkdtemp(), tempfile.mkdtemp()]
    >>> for folder, pixels in zip(folders, [[0, 1], [1, 2]]):
    ...     scan = mpmap.Observation(
    ...         signal=[1.0, 3.0], pixels=pixels, sample_rate=1.0, noise=mpmap.OneOverF(1.0)
    ...     )
    ...     _ = mpmap.make_map([scan], 1, method="filterbin", out=folder, save_matrix=True)
    >>> mpmap.add_matrices(folders).toarray()[:3, :3].round(9)
    array([[ 0.5 , -0.5 ,  0.  ],
           [-0.25,  0.5 , -0.25],
           [ 0.  , -0.5 ,  0.5 ]])
    """
    listed = list(parts) if isinstance(parts, Iterable) and not isinstance(parts, str) else [parts]
    if wrong := [part for part in listed if not isinstance(part, str | os.PathLike)]:
        raise InputError(f"parts must name files or folders, and not be {type(wrong[0]).__name__}")
    given = {"inputs": listed, "out": out, "rcond": rcond, "overwrite": overwrite}
    return add_and_write(build(AddMatrixOptions, given)).on_grid()
