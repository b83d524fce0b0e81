"""How the simulated instrument differs from the one that its observations describe."""

import math
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.seeds import generator
from mpmap.pointing.quaternions import from_angles, multiply
from mpmap.pointing.representations import Boresight, QuaternionPointing
from mpmap.sim.config import SimulationConfig
from mpmap.sim.error_config import ErrorsConfig
from mpmap.sim.gains import draw_gain


class Errors(NamedTuple):
    """The true values for one detector in one observation."""

    gain: float
    """The factor on all that the detector records."""
    angle: float
    """Radians to add to psi."""
    efficiency: float
    """It multiplies the response to Q and U."""
    lag: float
    """Seconds by which the data are late."""
    pointing: tuple[float, float]
    """Radians to add along the detector's x axis, its polarisation without the HWP, and y axis."""
    beam: float
    """It multiplies the beam's width."""
    bandpass: float
    """The detector sees the foreground multiplied by 1 + bandpass."""

    def applied(self, boresight: Boresight, offset: Array) -> QuaternionPointing:
        """Where the detector at the nominal `offset` really looks, and what it responds to."""
        if any(self.pointing):
            bearing = math.atan2(self.pointing[1], self.pointing[0])
            offset = multiply(offset, from_angles(math.hypot(*self.pointing), bearing, -bearing))
        return QuaternionPointing(boresight, offset, self.angle, self.efficiency)


def draw_errors(config: SimulationConfig, realisation: int, observation: str, name: str) -> Errors:
    """Draw the errors of the detector `name` in the named observation."""

    def draw(quantity: str, rms: ErrorsConfig) -> float:
        parts = (rms.detector, [name]), (rms.observation, [name, observation])
        total = 0.0
        for size, owner in (*parts, (rms.common, ["", observation])):
            if size:
                total += size * generator(config.seed, quantity, realisation, *owner).normal()
        return total

    x, y = (math.radians(draw(f"pointing {axis}", config.pointing_errors)) for axis in "xy")
    gains = config.gain_errors
    return Errors(
        gain=draw_gain(gains, config.seed, realisation, observation, name) if gains else 1.0,
        angle=math.radians(draw("angle", config.angle_errors)),
        efficiency=float(np.exp(draw("efficiency", config.efficiency_errors))),
        lag=draw("lag", config.lag_errors),
        pointing=(x, y),
        beam=float(np.exp(draw("beam", config.beam_errors))),
        bandpass=draw("bandpass", config.bandpass_errors),
    )
