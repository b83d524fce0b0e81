"""A fault that the audit finds and the fit corrects. See docs/audit.md and docs/fit.md.

One of eight detectors records its samples 0.1 s late, as a wrong clock would make it. It then sees
the sky shifted one way in the sweeps to the left, and the other way in those to the right.
"""

import warnings
from dataclasses import replace

import numpy as np
from drawing import panels, save, show_patch

import mpmap
from mpmap.sim.config import configure
from mpmap.sim.simulation import Simulation

NSIDE, RATE, LATE = 128, 20, 2
settings = {
    "scan": {"passes": 2, "duration": 1800, "sample_rate": RATE},
    "focal_plane": {"detectors": 8, "hwp_rate": 1.1},
    "sky": {"nside": NSIDE, "fwhm": 60, "smooth": True},
    "noise": {"net": 0.5e-6, "f_knee": 0.02, "alpha": 1},
}
simulation, data = Simulation(configure(None, settings)), []
for index in range(simulation.count):
    scan = simulation.observation(index)
    signal = scan.signal.copy()
    signal[3, LATE:] = scan.signal[3, :-LATE]
    data.append(replace(scan, signal=signal))

# Every run is audited. Each finding names a cause, a place and the option that corrects it.
with warnings.catch_warnings(action="ignore", category=mpmap.MapWarning):
    before = mpmap.make_map(data, NSIDE, split=["direction"])
for finding in before.audit:
    print("The audit says:", finding.text)

after = mpmap.make_map(data, NSIDE, split=["direction"], fit=["lag"])
for row in after.fitted:
    print(f"{row.detector} is late by {1e3 * row.value:5.1f} ± {1e3 * row.error:.1f} ms")
print(f"After the fit, the audit has {len(after.audit)} findings.")

figure, (left, middle, right) = panels(3)
for axes, result, title in ((left, before, "before"), (middle, after, "after")):
    null = result.splits["direction-null"]
    show_patch(axes, null, 1e6 * null.maps[0], f"Null map of I {title}, µK", limit=1)
lags, errors = np.array([(row.value, row.error) for row in after.fitted]).T
right.errorbar(range(len(lags)), 1e3 * lags, 1e3 * errors, fmt="o")
right.set(title="Fitted lag, ms", xlabel="Detector")
save(figure, __file__)
