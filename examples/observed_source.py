"""The map and the flux of a source: python observed_source.py [FOLDER RA DEC]

FOLDER holds observed scans of a source at RA and DEC, in degrees. The source should lie within 0.5
degrees of that place, and the scans should reach 0.62 degrees from it. Without arguments, such
scans are simulated. See docs/targets.md.
"""

import sys

import healpy
import numpy as np
from drawing import panels, save, show_patch

import mpmap
from mpmap.sim.config import configure
from mpmap.sim.simulation import Simulation

NSIDE, APERTURE, RING = 2048, 0.5, 0.62
if len(sys.argv) == 4:
    data, ra, dec = mpmap.read([sys.argv[1]]), float(sys.argv[2]), float(sys.argv[3])
elif len(sys.argv) == 1:
    ra, dec = 94.0, 22.0
    scan = {"kind": "fence", "ra": ra, "dec": dec, "side": 1.5, "speed": 0.1}
    settings = {
        "scan": scan | {"passes": 2, "duration": 1800, "sample_rate": 10},
        "focal_plane": {"detectors": 1, "hwp_rate": 0},
        "sky": {"kind": "none", "fwhm": 15},
        "source": {"peak": 1.0},
        "noise": {"net": 5e-3, "f_knee": 0.2, "alpha": 2},
    }
    simulation = Simulation(configure(None, settings))
    data = [simulation.observation(index) for index in range(simulation.count)]
else:
    sys.exit(__doc__)

result = mpmap.make_map(data, NSIDE, stokes="I")
print(result.chosen["why"])

# A destriped map has no zero level, so take that from a ring around the source.
centre = healpy.ang2vec(ra, dec, lonlat=True)
radius = np.degrees(np.arccos(centre @ healpy.pix2vec(NSIDE, result.pixels, nest=True)))
ring = (radius > APERTURE) & (radius < RING)
binned, destriped = (one[0] - np.median(one[0, ring]) for one in (result.binned, result.maps))
flux = destriped[radius < APERTURE].mean() * np.pi * (60 * APERTURE) ** 2
print(f"The flux within {APERTURE} degrees is {flux:.0f} {result.unit} arcmin².")

figure, (left, right) = panels(2)
show_patch(left, result, binned, f"Binned, {result.unit}", limit=destriped.max())
show_patch(right, result, destriped, f"mpmap's defaults, {result.unit}", limit=destriped.max())
save(figure, __file__)
