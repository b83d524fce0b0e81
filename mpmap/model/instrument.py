"""Errors of the instrument as columns of the linear model, which are derivatives of the signal.

With a parameter p that is off by x, the data are d = P(p) m + x dP/dp m + ... to first order. The
column depends on the map m, so `estimators/instrument` repeats the solve.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mpmap._core.arrays import Array
from mpmap.model.sight import Sight
from mpmap.pointing.sky_map import SkyMap


@dataclass(frozen=True)
class Parameter:
    name: str
    columns: Callable[[Sight], Array]
    """The derivative of the signal by the parameter: (n), or (2, n) if it has a `spin`."""
    acts: Literal["multiplying", "adding", "subtracted"]
    """A step x turns a value v into v (1 + x) or v + x, and a stage then corrects the pointing. Or
    else the columns times the values are subtracted from the samples."""
    spin: int = 0
    """A pair of values turns on the sky this many times as fast as the detector does."""
    first_index: int = 0
    """The index of its first value in the results, where several parameters share a name."""
    is_exact: bool = True
    """Whether the columns are the true derivatives, so that a step's error is of second order."""
    needs_derivatives: bool = False
    mean_is_sky: bool = True
    """Whether the same step in all streams is degenerate with the sky, whatever the scan."""
    vaguest: float = math.inf
    """A value with a larger error counts as not measured."""
    faintest: float = 4.0
    """It is fitted only if its columns have this many times the power that a noise map gives."""

    @property
    def width(self) -> int:
        return 2 if self.spin else 1

    @property
    def nominal(self) -> float:
        return float(self.acts == "multiplying")


_VAGUEST = 0.2  # beyond this, a step is too often far from linear
# `faintest` for columns made from I. A fainter map may be one chunk's frozen atmosphere, which the
# noise draws lack. Gain errors of 10% would add less than a fifth of the noise's power to it.
_FAINTEST_I = 20.0
GAIN = Parameter(
    "gain", lambda seen: seen.whole, "multiplying", vaguest=_VAGUEST, faintest=_FAINTEST_I
)
EFFICIENCY = Parameter(
    "efficiency", lambda seen: seen.polarised.real, "multiplying", vaguest=_VAGUEST
)
ANGLE = Parameter("angle", lambda seen: 2 * seen.polarised.imag, "adding", vaguest=_VAGUEST)


def _lag(seen: Sight) -> Array:
    change = seen.change_of_intensity() + seen.change_of_polarisation()
    return -seen.stream.chunk.sample_rate * change


LAG = Parameter("lag", _lag, "adding", is_exact=False, mean_is_sky=False)
POINTING = Parameter(
    "pointing",
    lambda seen: seen.derivatives[:2],
    "adding",
    spin=1,
    is_exact=False,
    needs_derivatives=True,
    faintest=_FAINTEST_I,
    mean_is_sky=False,
)

# A beam whose covariance is larger by C adds (C_xx I_xx + 2 C_xy I_xy + C_yy I_yy) / 2. The values
# are (C_xx + C_yy) / 2, which is the change of sigma^2, then (C_xx - C_yy) / 2 and C_xy.
BEAM_WIDTH = Parameter(
    "beam",
    lambda seen: (seen.derivatives[2] + seen.derivatives[4]) / 2,
    "subtracted",
    is_exact=False,
    needs_derivatives=True,
    faintest=_FAINTEST_I,
)
BEAM_SHAPE = Parameter(
    "beam",
    lambda seen: np.array([(seen.derivatives[2] - seen.derivatives[4]) / 2, seen.derivatives[3]]),
    "subtracted",
    spin=2,
    first_index=1,
    is_exact=False,
    needs_derivatives=True,
    faintest=_FAINTEST_I,
)


def amplitude_of(name: str, given: SkyMap) -> Parameter:
    """The amplitude of a `given` map of I in one detector beyond the others: a bandpass leak."""

    def column(seen: Sight) -> Array:
        return seen.response * given.at(seen.block.samples.pointing)

    return Parameter(name, column, "subtracted")


def columns_of(parameters: Sequence[Parameter], seen: Sight) -> Array:
    """The derivatives (columns, n) of the signal by all `parameters`, with zeros in the gaps."""
    with np.errstate(invalid="ignore", over="ignore"):  # flagged samples may hold anything
        columns = np.vstack([parameter.columns(seen) for parameter in parameters])
    return np.where(seen.located.good, columns, 0.0)
