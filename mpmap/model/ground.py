"""Ground pickup: a signal that depends only on the azimuth, and is constant within bins of it."""

import numpy as np
from scipy import sparse

from mpmap.errors import InputError
from mpmap.model.template import Template
from mpmap.tod.view import TOD


def ground(bins: int) -> Template:
    """Each stream has an amplitude in each of `bins` equal bins across its unflagged azimuths."""

    def columns(tod: TOD) -> sparse.csc_array:
        assert tod.azimuth is not None
        seen = tod.azimuth[~tod.flags]
        if not (np.abs(seen) < 4 * np.pi).all():
            raise InputError("an unflagged azimuth is not finite, or not in radians")
        # Measure from a point within the scan, so that the scan may cross north.
        azimuth = np.nan_to_num(tod.azimuth, posinf=0.0, neginf=0.0) - seen[:1].sum()
        turn = azimuth - 2 * np.pi * np.floor(azimuth / (2 * np.pi) + 0.5)
        low, high = turn.min(where=~tod.flags, initial=0), turn.max(where=~tod.flags, initial=0)
        number = np.clip((turn - low) / max(high - low, 1e-9) * bins, 0, bins - 1).astype(int)
        samples = len(tod)
        return sparse.csc_array((np.ones(samples), number, np.arange(samples + 1)), (bins, samples))

    return Template("ground", columns)
