"""Processor time of a map on CAR over that on HEALPix pixels of the same area.

python -m benchmarks.car [PRESET [EVERY]]

EVERY takes only every so many of the observations.
"""

import math
import sys
import time
from typing import Any

import mpmap
from benchmarks.workloads import BASELINE, simulated
from mpmap.pixels.healpix.grid import Healpix

_ROUNDS = 3
# A sky of HEALPix pixels has steps inside CAR's, and the two would not solve the same problem.
_NO_SKY = {"sky": {"kind": "none"}}


def main(preset: str = "array", every: str = "1") -> None:
    work = simulated(preset, _NO_SKY, ranks=int(every), expanded=False)
    healpix = math.degrees(Healpix(work.nside).resolution) * 60
    trial = mpmap.make_map(work.observations, car=healpix, method="bin")
    arcmin = healpix * Healpix(work.nside).resolution / trial.grid.resolution
    geometry = mpmap.make_map(work.observations, car=arcmin, method="bin").geometry
    grids: dict[str, dict[str, Any]] = {
        "nside": {"nside": work.nside},
        "geometry": {"geometry": geometry},
        "car": {"car": arcmin},
    }
    best, found = dict.fromkeys(grids, math.inf), {}
    for _ in range(_ROUNDS):
        for name, grid in grids.items():
            started = time.process_time()
            found[name] = mpmap.make_map(work.observations, baseline=BASELINE, **grid)
            best[name] = min(best[name], time.process_time() - started)
    for name, result in found.items():
        sizes = f"{len(result.pixels):,} pixels, {result.iterations} iterations"
        print(f"{name:9}{best[name]:6.2f} s, {best[name] / best['nside']:.2f} times; {sizes}")


if __name__ == "__main__":
    main(*sys.argv[1:])
