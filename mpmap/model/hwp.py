"""The half-wave plate's own signal, which repeats with each turn of the plate."""

from collections.abc import Sequence

import numpy as np

from mpmap._core.arrays import Array
from mpmap.model.template import Template
from mpmap.tod.view import TOD


def hwp_signal(harmonics: Sequence[int]) -> Template:
    """Each stream has the amplitudes of a cosine and a sine for each harmonic of the angle."""

    def columns(tod: TOD) -> Array:
        assert tod.hwp_angle is not None
        angle = np.nan_to_num(tod.hwp_angle, posinf=0.0, neginf=0.0)
        return np.array([f(n * angle) for n in sorted(set(harmonics)) for f in (np.cos, np.sin)])

    return Template("hwp", columns)
