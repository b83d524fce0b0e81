"""A ground season, from files to null tests and BB. docs/season.md explains each step.

Twelve scans are simulated under an atmosphere. Each is filtered and binned alone, and
 the maps are added. The files and folders go into ./ground_season.
"""

import shutil
from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np
from drawing import panels, save, show_patch

import mpmap
from mpmap.analysis.spectra import (
    Bins,
    FilterResponse,
    SpectrumEstimator,
    mask_window,
    null_probabilities,
)
from mpmap.sim.cmb import cmb_spectra
from mpmap.sim.config import configure
from mpmap.sim.simulation import Simulation

NSIDE, FWHM = 64, 60
config = configure(
    None,
    {
        "scan": {"passes": 12, "duration": 7200, "sample_rate": 2, "speed": 0.3, "throw": 25},
        "focal_plane": {"detectors": 4, "hwp_rate": 0.13, "radius": 2},
        "sky": {"nside": NSIDE, "fwhm": FWHM, "r": 0.1},
        "noise": {"net": 0.2e-6, "f_knee": 0},
        "atmosphere": {"kind": "common", "f_knee": 0.05},
    },
)

# 1. Write a file for each scan, with its weather: the precipitable water vapour.
folder = Path("ground_season")
shutil.rmtree(folder, ignore_errors=True)
(folder / "tod").mkdir(parents=True)
simulation, random = Simulation(config), np.random.default_rng(0)
for index in range(simulation.count):
    scan = replace(simulation.observation(index), properties={"pwv": random.uniform(0.3, 2.5)})
    mpmap.write_observation(folder / "tod" / f"{index:02}.h5", scan)

# 2. Map each scan alone. The observation matrix describes what the filter does to the sky.
data, options = mpmap.read([folder / "tod"]), {"method": "filterbin", "poly_order": 3}
mpmap.make_map(data, NSIDE, each="observation", out=folder / "season", **options)
maker = mpmap.MapMaker(data, NSIDE, **options)
matrix, pixels = maker.observation_matrix(), maker.solve().pixels

# 3. Add the maps: all of them, two independent bundles, the dry minus the wet, and noise maps.
total = mpmap.coadd([folder / "season"], bundles=2, null="pwv", flips=19)
bundles = [total.splits[name] for name in ("bundle-1", "bundle-2")]

# 4. Test the null map against the noise maps, in a window that all these maps cover.
covered = reduce(np.intersect1d, (one.pixels for one in total.splits.values()))
window = mask_window(NSIDE, covered, taper=6)
estimator = SpectrumEstimator(window, Bins((20, 45, 70, 95, 129)), beam=FWHM)
probabilities = null_probabilities(estimator, total)
print("Null tests:", probabilities)

# 5. Cross the bundles, which leaves no noise bias, and undo the filter.
theory = cmb_spectra(config.sky)
response = FilterResponse.measure(
    estimator,
    lambda sky: [(pixels, (matrix @ sky[:, pixels].ravel()).reshape(3, -1))],
    shapes=theory[:3],
)
raw = estimator.cross(*((one.pixels, one.maps) for one in bundles))
spectra, expected = response.correct(raw), estimator.bin_theory(theory)
ell = spectra.bins.centres
modes = (2 * ell + 1) * np.diff(spectra.bins.edges) * window.weight.sum() / (12 * NSIDE**2)
scatter = expected.bb * np.sqrt(2 / modes)  # of one sky, roughly; a Monte Carlo gives it exactly
print("BB over the input's:", np.round(spectra.bb / expected.bb, 2))

figure, (left, middle, right) = panels(3)
null = total.splits["median-pwv-null"]
show_patch(left, total, 1e6 * total.maps[1], "Q of the season, µK")
show_patch(middle, null, 1e6 * null.maps[1], "Q, dry minus wet, µK")
right.plot(ell, 1e12 * expected.bb, "k-", label="input, r = 0.1")
right.errorbar(ell, 1e12 * spectra.bb, 1e12 * scatter, fmt="o", label="measured")
right.set(title="BB", xlabel="Multipole", ylabel="$D_l$, µK²")
right.legend()
save(figure, __file__)
