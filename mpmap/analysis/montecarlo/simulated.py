"""A simulation as the pointing and the noise of a Monte Carlo, with no file in between."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

from mpmap._core.arrays import Array
from mpmap.options import MapOptions
from mpmap.parallel.communicator import Communicator
from mpmap.sim.simulation import Simulation
from mpmap.tod.array_source import ArraySource
from mpmap.tod.dataset import Dataset, from_sources
from mpmap.tod.streams import Stream


def simulated_dataset(
    simulation: Simulation, options: MapOptions, with_signal: bool, comm: Communicator
) -> Dataset:
    """The observations, dealt to the ranks. Their signal is realisation 0, or zero. Collective."""

    def source(index: int) -> ArraySource:
        observation = simulation.observation(index, sky=with_signal, noise=with_signal)
        return ArraySource(observation, f"simulated observation {index}")

    openers = [functools.partial(source, index) for index in range(simulation.count)]
    dataset = from_sources(openers, options, comm)
    assert dataset is not None
    return dataset


@dataclass(frozen=True)
class SimulatedNoise:
    """The simulator's own noise, which includes what no model describes, such as the screen."""

    simulation: Simulation

    def __call__(self, streams: Sequence[Stream], realisation: int) -> list[Array]:
        observations: dict[str, list[Stream]] = {}
        for stream in streams:
            observations.setdefault(stream.chunk.observation, []).append(stream)
        drawn = {
            name: self._draw(name, sorted({s.detector for s in members}), realisation)
            for name, members in observations.items()
        }
        return [drawn[s.chunk.observation][s.detector][s.chunk.span] for s in streams]

    def _draw(self, observation: str, names: list[str], realisation: int) -> dict[str, Array]:
        """The noise of detectors, or of pair differences, which are named "first-second"."""
        index = int(observation.rpartition("-")[2])
        rows = {name: row for row, name in enumerate(self.simulation.detectors)}
        members = [rows[member] for name in names for member in name.split("-")]
        noise = self.simulation.noise(index, members, realisation)
        if len(members) > len(names):
            noise = (noise[::2] - noise[1::2]) / 2
        return dict(zip(names, noise, strict=True))
