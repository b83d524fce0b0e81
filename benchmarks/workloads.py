"""The standard workloads, as pixels and weights in memory, and the errors of maps made of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import mpmap
from benchmarks.peers import Problem, Scan
from mpmap._core.arrays import Array
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pointing.representations import Boresight, QuaternionPointing
from mpmap.sim.config import configure
from mpmap.sim.simulation import Simulation

BASELINE, TOLERANCE, RCOND = 1.0, 1e-6, 1e-3
STANDARD: dict[str, Any] = {
    "method": "destripe",
    "prior": "detector",
    "baseline": BASELINE,
    "basis": "constant",
    "subpixel": "none",
    "clean": False,
    "audit": False,
    "tol": TOLERANCE,
    "rcond": RCOND,
}
"""The problem that other destripers solve, named in full so that no default can change it."""


@dataclass(frozen=True)
class Workload:
    """One rank's share of a simulation: whole observations, assigned in turn."""

    simulation: Simulation
    observations: Sequence[mpmap.Observation]

    @property
    def nside(self) -> int:
        return self.simulation.nside

    def make_map(self, **options: Any) -> mpmap.MapResult:
        return mpmap.make_map(self.observations, self.nside, **(STANDARD | options))

    def skies(self, realisation: int) -> list[Array]:
        """The signals without their noise, if this rank holds every observation."""
        return [
            one.signal - self.simulation.noise(index, realisation=realisation)
            for index, one in enumerate(self.observations)
        ]

    def changed(self, **changes: Any) -> "Workload":
        return replace(self, observations=[replace(one, **changes) for one in self.observations])

    def for_peers(self) -> Problem:
        simulation, scans = self.simulation, []
        for one in self.observations:
            flags = None if one.flags is None else np.broadcast_to(one.flags, one.signal.shape)
            names = tuple(simulation.detectors), one.start_time, str(one.name)
            scans.append(Scan(one.signal, one.pixels, one.weights, flags, *names))
        rate, noise = simulation.config.scan.sample_rate, simulation.config.noise
        model = simulation.sigma, noise.f_knee, noise.alpha
        return Problem(scans, self.nside, rate, *model, BASELINE, TOLERANCE, RCOND)

    def residual(
        self, pixels: Array, maps: Array, among: Array | None = None, realisation: int = 0
    ) -> Array:
        """The rms error of I, Q and U in white sigmas, over the pixels `among`; I less its mean."""
        kept = slice(None) if among is None else np.isin(pixels, among)
        errors = (maps[:, kept] - self.simulation.sky(pixels[kept], realisation)).copy()
        errors[0] -= errors[0].mean()
        return np.sqrt(np.mean(errors**2, axis=1)) / self.simulation.sigma


def simulated(
    preset: str,
    changes: Mapping[str, Any] | None = None,
    rank: int = 0,
    ranks: int = 1,
    realisation: int = 0,
    expanded: bool = True,
) -> Workload:
    """A preset with `changes`. Unless it is `expanded`, its pointing stays quaternions."""
    simulation = Simulation(configure(preset, changes or {}))
    indices = range(rank, simulation.count, ranks)
    observations = (simulation.observation(i, realisation=realisation) for i in indices)
    grid = Healpix(simulation.nside)
    return Workload(simulation, [_expanded(one, grid) if expanded else one for one in observations])


def _expanded(observation: mpmap.Observation, grid: Healpix) -> mpmap.Observation:
    boresight = Boresight(observation.boresight, observation.hwp_angle, None)
    shape = observation.signal.shape
    pixels, weights = np.empty(shape, np.int64), np.empty((*shape, 3))
    for row, offset in enumerate(observation.focal_plane):
        pixels[row], weights[row] = QuaternionPointing(boresight, offset).project(grid)
    return replace(observation, boresight=None, focal_plane=None, pixels=pixels, weights=weights)
