"""The half-wave plate's own signal, which repeats with each turn of the plate."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mpmap._core.arrays import Array
from mpmap.binning.products import Rows
from mpmap.errors import InputError
from mpmap.model.block import Columns
from mpmap.model.built_in import BuiltIn, Remembered
from mpmap.model.template import Template
from mpmap.tod.view import TOD

_FEWEST_SAMPLES = 25  # for each amplitude; with fewer, the columns absorb the sky and the noise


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


def drifting_hwp_signal(harmonics: Sequence[int], seconds: float) -> Template:
    """The same waves, each times cubic B-splines in time whose knots are at most `seconds` apart.

    The columns run through all the waves of one spline, and then through those of the next.
    """
    from scipy.interpolate import BSpline  # a tenth of a second that most runs need not spend

    harmonics = sorted(set(harmonics))
    count = 2 * len(harmonics)

    def columns(tod: TOD) -> sparse.csc_array:
        assert tod.hwp_angle is not None
        samples, between = len(tod), seconds * tod.sample_rate
        if between < _FEWEST_SAMPLES * count:
            shortest = _FEWEST_SAMPLES * count / tod.sample_rate
            raise InputError(f"hwp_drift must be at least {shortest:.3g} s for these harmonics")
        intervals = math.ceil(samples / between)
        places = (np.arange(samples) + 0.5) * intervals / samples
        splines = BSpline.design_matrix(places, np.arange(-3.0, intervals + 4), 3)
        values = splines.data.reshape(samples, 4, 1) * waves(tod.hwp_angle, harmonics)[:, None]
        numbers = splines.indices[:, None] * count + np.arange(count)
        stored = values.ravel(), numbers.ravel(), splines.indptr * np.int64(count)
        return sparse.csc_array(stored, (splines.shape[1] * count, samples))

    return Template("hwp", columns)
