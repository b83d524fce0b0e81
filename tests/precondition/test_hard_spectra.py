"""Both methods converge under lines, dips and steep slopes, with a third of the data flagged."""

import numpy as np
import pytest
from pipeline.rasters import NSIDE, RATE, drawn, rasters

import mpmap

pytestmark = pytest.mark.filterwarnings("ignore:with the baseline and basis")
FREQUENCY = np.geomspace(1e-3, RATE / 2, 1500)


def bump(centre, width):
    return np.exp(-0.5 * (np.log(FREQUENCY / centre) / width) ** 2)


SPECTRA = {
    "lines": 1 + 0.1 / FREQUENCY + 1e4 * bump(0.31, 0.01) + 1e3 * bump(1.4, 0.01),
    "dips": (1 + (0.5 / FREQUENCY) ** 2)
    * (1 - 0.999 * bump(0.2, 0.3))
    * (1 - 0.9 * bump(1.5, 0.2)),
    "steep": 1 + (1.5 / FREQUENCY) ** (11 / 3),
}


@pytest.mark.parametrize(
    "method,basis", [("destripe", "constant"), ("destripe", "linear"), ("ml", "linear")]
)
@pytest.mark.parametrize("name", SPECTRA)
def test_it_converges(name, method, basis):
    table = mpmap.TabulatedSpectrum(FREQUENCY, SPECTRA[name] / RATE, RATE, 1.0)

    def change(keys, random):
        shape = keys["signal"].shape
        keys["signal"] += drawn(random, shape, table.excess)
        stretches = np.repeat(random.random((shape[0], shape[1] // 50)) < 0.3, 50, axis=1)
        keys["flags"] = stretches | (random.random(shape) < 0.05)

    data = rasters(change, n=3000, noise=table)
    options = {"method": method, "basis": basis, "baseline": 0.2, "prior": "detector"}
    result = mpmap.make_map(data, NSIDE, subpixel="none", clean=False, max_iterations=50, **options)
    assert result.converged
