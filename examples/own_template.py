"""A user's own template. See docs/templates.md.

The focal plane warms and cools with the cycle of its cooler. Each detector picks that up with its
own coupling, and a thermometer records it. mpmap fits the couplings together with the sky.
"""

from dataclasses import replace

import numpy as np
from drawing import panels, save, show_patch

import mpmap
from mpmap.sim.config import configure
from mpmap.sim.simulation import Simulation

NSIDE, RATE, DURATION = 128, 20, 900
COUPLINGS = np.array([3e-3, 5e-3, 2e-3, 4e-3])  # kelvin of sky for each kelvin of the thermometer
settings = {
    "scan": {"kind": "fence", "side": 10, "passes": 2, "duration": DURATION, "sample_rate": RATE},
    "focal_plane": {"detectors": 4, "hwp_rate": 1.1},
    "sky": {"nside": NSIDE, "fwhm": 60},
    "noise": {"net": 5e-6, "f_knee": 0.02, "alpha": 1},
}
simulation, data = Simulation(configure(None, settings)), []
thermometer = 0.1 + 0.01 * np.sin(2 * np.pi * np.arange(RATE * DURATION) / RATE / 7.3)
for index in range(simulation.count):
    scan = simulation.observation(index)
    signal = scan.signal + np.outer(COUPLINGS, thermometer)
    data.append(replace(scan, signal=signal, aux={"thermometer": thermometer}))


def heating(tod: mpmap.TOD) -> np.ndarray:
    """The template of one detector in one chunk, as (columns, samples)."""
    return np.array([tod.aux["thermometer"]])


heat = mpmap.Template("heat", heating, scope="detector")

# The simulated sky is constant within pixels, hence subpixel="none".
options = {"subpixel": "none", "noise": "stored", "method": "destripe"}
maker = mpmap.MapMaker(data, NSIDE, **options)
for row in maker.test_for([heat]):
    print(f"{row.detector} needs the template at {row.value / row.error:.0f} sigma")

before = maker.solve()  # this warns that the residuals are too large
after = mpmap.make_map(data, NSIDE, templates=[heat], **options)
values, errors = np.array([(row.value, row.error) for row in after.fitted]).T
for row, truth in zip(after.fitted, COUPLINGS, strict=True):
    print(f"{row.detector} has the coupling {row.value:.5f} ± {row.error:.5f}; truly {truth}")

figure, (left, middle, right) = panels(3)
for axes, result, title in ((left, before, "without"), (middle, after, "with")):
    error = result.maps[0] - simulation.sky(result.pixels)[0]
    show_patch(axes, result, 1e6 * (error - error.mean()), f"Error of I {title} it, µK", limit=15)
right.plot(1e3 * COUPLINGS, "k_", markersize=25, label="true")
right.errorbar(range(len(values)), 1e3 * values, 1e3 * errors, fmt="o", label="fitted")
right.set(title="Coupling, mK / K", xlabel="Detector", xticks=range(len(values)))
right.legend()
save(figure, __file__)
