"""A simulation as the pointing and the noise of a Monte Carlo, with no file in between."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

from mpmap._core.arrays import Array
from mpmap.parallel.communicator import Communicator
from mpmap.pipeline.loading import check_template_inputs
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.specs import dataset_spec
from mpmap.sim.simulation import Simulation
from mpmap.tod.array_source import ArraySource
from mpmap.tod.dataset import Dataset, from_sources
from mpmap.tod.preprocess.stage import through_stages, underlying
from mpmap.tod.source import Source
from mpmap.tod.streams import Stream


def simulated_dataset(
    simulation: Simulation, options: MapOptions, with_signal: bool, comm: Communicator
) -> Dataset:
    """This rank's observations. Their signal is realisation 0, or zero. Collective."""

    def source(index: int) -> list[ArraySource]:
        observation = simulation.observation(index, sky=with_signal, noise=with_signal)
        return [ArraySource(observation, f"simulated observation {index}")]

    openers = [functools.partial(source, index) for index in range(simulation.count)]
    dataset = from_sources(openers, dataset_spec(options), comm)
    assert dataset is not None
    check_template_inputs(dataset, options, comm)
    return dataset


@dataclass(frozen=True)
class SimulatedNoise:
    """The simulator's own noise, which includes what no model describes, such as the screen."""

    simulation: Simulation

    def __call__(self, streams: Sequence[Stream], realisation: int) -> list[Array]:
        used: dict[int, set[int]] = {}
        for source, rows in map(underlying, streams):
            used.setdefault(id(source), set()).update(rows)

        def draw(source: Source) -> dict[int, Array]:
            index, rows = int(source.header.name.rpartition("-")[2]), sorted(used[id(source)])
            return dict(zip(rows, self.simulation.noise(index, rows, realisation), strict=True))

        return through_stages(streams, draw)
