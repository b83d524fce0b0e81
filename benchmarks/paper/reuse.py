"""What a further noise realisation costs on the `array` pointing, beside the first."""

import json
import time
from pathlib import Path
from typing import Any

from benchmarks.paper import plan
from benchmarks.workloads import STANDARD
from mpmap import MapMaker, make_map
from mpmap.io.atomic import atomic
from mpmap.sim.config import configure
from mpmap.sim.simulation import Simulation

_NAME = "reuse.json"
_FURTHER = 4
_SMALL = {"scan": {"duration": 600}, "focal_plane": {"detectors": 4}}


def measure_reuse(folder: Path, size: plan.Size) -> None:
    """Time the realisations on this process, without their simulation, unless that is done."""
    if (folder / _NAME).exists():
        return
    small = Simulation(configure("array", _SMALL))
    make_map([small.observation(0, sky=False)], small.nside, **STANDARD)  # loads the kernels
    simulation = small if size is plan.QUICK else Simulation(configure("array", {}))
    indices = range(simulation.count)
    observations = [simulation.observation(index, sky=False) for index in indices]
    started = time.perf_counter()
    make_map(observations, simulation.nside, **STANDARD)
    alone, started = time.perf_counter() - started, time.perf_counter()
    maker = MapMaker(observations, simulation.nside, **STANDARD)
    maker.solve([one.signal for one in observations])  # as a Monte Carlo's first does
    seconds = [time.perf_counter() - started]
    for number in range(1, 1 + _FURTHER):
        noise = [simulation.noise(index, realisation=number) for index in indices]
        started = time.perf_counter()
        maker.solve(noise)
        seconds.append(time.perf_counter() - started)
    samples = simulation.count * simulation.samples * len(simulation.detectors)
    with atomic(folder / _NAME) as temporary:
        found = {"samples": samples, "seconds": seconds, "alone": alone}
        temporary.write_text(json.dumps(found) + "\n")


def load_reuse(folder: Path) -> dict[str, Any] | None:
    return json.loads((folder / _NAME).read_bytes()) if (folder / _NAME).exists() else None
