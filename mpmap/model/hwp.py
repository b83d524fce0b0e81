"""The half-wave plate's own signal, which repeats with each turn of the plate."""

from collections.abc import Sequence

import numpy as np

from mpmap._core.arrays import Array
from mpmap.binning.products import Rows
from mpmap.model.block import Columns
from mpmap.model.built_in import BuiltIn, Remembered


def hwp_signal(harmonics: Sequence[int]) -> BuiltIn:
    """Each stream has the amplitudes of a cosine and a sine for each harmonic of the angle."""

    @Remembered
    def columns(angle: Array) -> Columns:
        values = waves(angle, sorted(set(harmonics)))
        return Columns(Rows(np.zeros(len(angle), np.uint32), values), values.shape[1])

    return BuiltIn("hwp", lambda tod: columns(tod.hwp_angle))


def waves(angle: Array, harmonics: Sequence[int]) -> Array:
    """(n, 2 harmonics): the cosine and sine of each. An angle that is not finite counts as 0."""
    turn = np.exp(1j * np.nan_to_num(angle, posinf=0.0, neginf=0.0))
    found, power = np.empty((len(angle), len(harmonics)), complex), np.ones_like(turn)
    for harmonic in range(1, max(harmonics) + 1):
        power *= turn
        if harmonic in harmonics:
            found[:, harmonics.index(harmonic)] = power
    return found.view(np.float64)
