"""Errors of calibration: factors on all that a detector records, which no noise model knows of."""

import math

from mpmap._core.seeds import generator
from mpmap.sim.config import GainErrorsConfig


def draw_gain(
    config: GainErrorsConfig, seed: int, realisation: int, observation: str, detector: str
) -> float:
    """The log-normal gain of the named detector in the named observation."""
    lasting = generator(seed, "gain", realisation, detector).standard_normal()
    passing = generator(seed, "gain", realisation, detector, observation).standard_normal()
    return math.exp(config.detector * lasting + config.observation * passing)
