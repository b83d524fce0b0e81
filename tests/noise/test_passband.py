"""Telling the white level of filtered data from a plateau of an atmosphere's spectrum."""

import numpy as np
import pytest

from mpmap.noise.fit.bands import make_bands
from mpmap.noise.fit.passband import PassBand

SAMPLES = 60_000
BANDS = make_bands(SAMPLES, 2.0)  # frequencies in units of the Nyquist frequency


def plateau(cutoff):
    """10,000 times a flat floor."""
    return 1 + 1e4 / (1 + (BANDS.frequency / cutoff) ** 16)


@pytest.mark.parametrize("cutoff", [0.1, 0.2])
def test_a_low_pass_filter_is_found(cutoff):
    assert PassBand.of(BANDS, plateau(cutoff)).stop / SAMPLES == pytest.approx(cutoff, rel=0.3)


@pytest.mark.parametrize("cutoff", np.geomspace(0.005, 0.04, 4))
def test_a_slow_plateau_is_not_taken_for_the_white_level(cutoff):
    assert PassBand.of(BANDS, plateau(cutoff)) == PassBand(1, SAMPLES)
