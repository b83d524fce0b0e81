"""Both methods converge under lines, dips and steep slopes, with a third of the data flagged."""

import numpy as np
import pytest
from pipeline.rasters import NSIDE, OWN, RATE, drawn, rasters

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
    assert result.converged and not result.audit


@pytest.mark.parametrize("gap", [0, 150], ids=["padding", "a long gap"])
def test_many_modes_converge_across_what_all_detectors_lack(gap):
    """In two bands, whose couplings are the same patterns in other mixtures."""
    random, count = np.random.default_rng(3), 12
    patterns = np.linalg.qr(random.normal(size=(24, count)))[0]
    turned = patterns @ np.linalg.qr(random.normal(size=(count, count)))[0]
    slow, heights = FREQUENCY < 1.5, np.geomspace(1e5, 3, count)
    powers = [slow * height / (1 + (FREQUENCY / 0.3) ** 3) for height in heights]
    powers += [~slow * (1.5 / FREQUENCY) ** 4 * height for height in np.geomspace(30, 1, count)]
    modes = [mpmap.TabulatedSpectrum(FREQUENCY, (p + 1e-12) / RATE, RATE, 1e-6) for p in powers]
    couplings = np.hstack([patterns, turned])

    def change(keys, random):
        n = keys["signal"].shape[1]
        keys["signal"] += couplings @ [drawn(random, (n,), mode.excess) for mode in modes]
        keys["flags"] = np.abs(np.arange(n) - 2000) < gap / 2

    noise = mpmap.CorrelatedNoise(OWN, couplings, modes)
    data = rasters(change, n=6 * 1081, detectors=24, noise=noise)
    options = {"basis": "linear", "baseline": 0.15, "prior": "correlated", "subpixel": "linear"}
    result = mpmap.make_map(data, NSIDE, clean=False, **options)
    assert result.converged and result.iterations < 65
