"""A run's transfer function, as one more thing that smooths the sky before it reaches the map."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import numpy.typing as npt

from mpmap._core.arrays import Array
from mpmap.analysis.spectra.bandpowers import Spectra
from mpmap.analysis.spectra.beams import beam_response
from mpmap.errors import InputError
from mpmap.io.runs.transfer_file import read_transfer

_LARGE_LOSS = 0.8
_NOTHING = 1e-6  # a response below this is the test sky's leakage from other multipoles


def with_transfer(
    beam: npt.ArrayLike, path: Path, lmax: int, nside: int, warn: Callable[[str], None]
) -> Array:
    """(2, 3 nside): `beam` times the root of the power response, for bins that end at `lmax`.

    The response is interpolated between the middles of its bands, and is level beyond them.
    """
    found = read_transfer(path)
    if not found.converged:
        raise InputError(f"{path}: its test sky's map had not converged, so it cannot be used")
    if lmax >= found.edges[-1]:
        raise InputError(
            f"{path} ends at l = {found.edges[-1] - 1}, the bins at {lmax}; lower lmax"
        )
    if "I" not in found.power:
        raise InputError(f"{path} is of a run that did not map I, and so not of this map")
    if (least := min(power.min() for power in found.power.values())) < _LARGE_LOSS:
        warn(
            f"{path} falls to {least:.2g} in power, averaged over the whole map; so large a loss "
            "may differ within the window, so check it with signal maps of mpmap montecarlo"
        )
    response = beam_response(beam, lmax, 3 * nside - 1)
    for row, name in zip(response, "IP", strict=True):
        power = np.maximum(found.power.get(name, found.power["I"]), 0)
        row *= np.sqrt(np.interp(np.arange(len(row)), found.ell, power))
    return response


def unmixed(path: Path, spectra: Spectra) -> Spectra:
    """Undo the file's mixing of E and B, in spectra whose beam came from `with_transfer`.

    That beam has divided both by their mean response. TE, TB and EB get the roots of their own.
    """
    found = read_transfer(path)
    if found.mixing is None:
        return spectra
    relative = found.mixing / np.maximum(found.power["P"], _NOTHING)
    middles = spectra.bins.centres
    mixing = np.array([[np.interp(middles, found.ell, one) for one in row] for row in relative])
    matrices, rows = np.moveaxis(mixing, 2, 0), spectra.rows.copy()
    if (lost := (np.linalg.det(matrices) < _NOTHING) | (mixing[0, 0] <= 0)).any():
        raise InputError(
            f"{path}: the filter leaves E and B indistinguishable in the bin from l = "
            f"{spectra.bins.edges[lost.argmax()]}; begin the bins later"
        )
    rows[1:3] = np.linalg.solve(matrices, rows[1:3].T[:, :, None])[:, :, 0].T
    e, b = np.sqrt(mixing[0, 0]), np.sqrt(mixing[1, 1])
    rows[3:] /= np.array([e, b, e * b])[: len(rows) - 3]
    return spectra.with_rows(rows)
