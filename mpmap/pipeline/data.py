"""Time-ordered data as callers hand them over: not yet selected, cut into chunks or dealt."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from mpmap.io.readers.inputs import InputFile, find_files, no_data, open_sources
from mpmap.io.readers.options import ReadOptions
from mpmap.options import MapOptions
from mpmap.parallel.communicator import Communicator
from mpmap.tod.dataset import Dataset, from_observations, from_sources
from mpmap.tod.observation import Observation


@dataclass(frozen=True, eq=False)
class Data(ABC):
    comm: Communicator
    """The ranks that map them, unless a call names others."""

    @abstractmethod
    def dataset(self, options: MapOptions, comm: Communicator) -> Dataset:
        """Collective."""


@dataclass(frozen=True, eq=False)
class Files(Data):
    """Files that every rank can open, and that are dealt evenly."""

    inputs: Sequence[str]
    files: Sequence[InputFile]
    reading: ReadOptions

    @classmethod
    def find(cls, inputs: Sequence[str], reading: ReadOptions, comm: Communicator) -> "Files":
        """Collective."""
        return cls(comm, inputs, comm.on_first(lambda: find_files(inputs)), reading)

    def dataset(self, options: MapOptions, comm: Communicator) -> Dataset:
        openers = [functools.partial(open_sources, file, self.reading) for file in self.files]
        if (dataset := from_sources(openers, options, comm)) is None:
            raise no_data(self.inputs)
        return dataset

    def __repr__(self) -> str:
        return f"<mpmap data: {len(self.files)} files in {', '.join(self.inputs)}>"


@dataclass(frozen=True, eq=False)
class Observations(Data):
    """Arrays, which stay on the rank that holds them."""

    observations: Iterable[Observation]

    def dataset(self, options: MapOptions, comm: Communicator) -> Dataset:
        return from_observations(self.observations, options, comm)
