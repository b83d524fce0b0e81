"""A satellite calibrated on the orbital dipole. See docs/dipole.md.

The sky can only give gains relative to each other. The orbital dipole is known in kelvin, and
turns once a year, so it also gives their mean. Here the year is shortened to 12 hours.
"""

from dataclasses import replace

import numpy as np
from drawing import panels, save

import mpmap
from mpmap.sim.config import configure
from mpmap.sim.simulation import Simulation

NSIDE = 16
SCALE = 1.05  # an error of the calibration that all detectors share
settings = {
    "scan": {"passes": 6, "duration": 7200, "sample_rate": 1, "year": 43200},
    "sky": {"nside": NSIDE},
    "noise": {"net": 10e-6, "f_knee": 0.005, "alpha": 1},
    "dipole": {"kind": "total"},
    "gain_errors": {"detector": 0.03, "observation": 0.01},
}
simulation = Simulation(configure("satellite", settings))
scans = [simulation.observation(index) for index in range(simulation.count)]
data = [replace(scan, signal=SCALE * scan.signal) for scan in scans]
truth = SCALE * np.concatenate([simulation.gains(index) for index in range(simulation.count)])

# The simulated sky is constant within pixels, hence subpixel="none".
options = {"dipole": "total", "subpixel": "none"}
result = mpmap.make_map(data, NSIDE, fit=["gain"], fit_every="observation", **options)

found = {(row.observation, row.detector): row for row in result.fitted}
rows = [found[scan.name, detector] for scan in data for detector in scan.detectors]
gains, errors = np.array([(row.value, row.error) for row in rows]).T
print(f"The mean gain is {gains.mean():.4f}, and should be {truth.mean():.4f}.")
print(f"The gains miss by {np.sqrt(np.mean((gains - truth) ** 2)):.1e} rms.")
print(f"Their stated error is {np.sqrt(np.mean(errors**2)):.1e}.")

figure, (left, right) = panels(2)
left.axline((SCALE, SCALE), slope=1, color="k", linewidth=0.7)
left.plot(truth, gains, "o")
left.set(title="Gain of each detector and scan", xlabel="True", ylabel="Fitted")
right.axhline(0, color="k", linewidth=0.7)
right.errorbar(truth, 100 * (gains - truth), 100 * errors, fmt="o")
right.set(title="Fitted minus true, %", xlabel="True")
save(figure, __file__)
