"""Time-ordered data as callers hand them over: not yet selected, cut into chunks or distributed."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from mpmap.io.readers.inputs import InputFile, find_files, no_data, open_sources
from mpmap.io.readers.options import ReadOptions
from mpmap.parallel.communicator import Communicator
from mpmap.pipeline.iterating import iterate
from mpmap.tod.dataset import Dataset, DatasetSpec, from_observations, from_sources
from mpmap.tod.observation import Observation
from mpmap.tod.view import TOD


@dataclass(frozen=True, eq=False)
class Data(ABC):
    """Time-ordered data, as `read`, `from_toast`, `from_sotodlib` and `from_litebird` return them.

    Pass them wherever observations are expected, or loop over them: `for tod in data` is
    `for tod in data.streams()`.

    Examples
    --------
    >>> import tempfile, mpmap
    >>> folder = tempfile.mkdtemp()
    >>> scan = mpmap.Observation(signal=[1.0, 3.0], pixels=[2, 2], sample_rate=1.0, detectors=["a"])
    >>> mpmap.write_observation(f"{folder}/scan.h5", scan, nside=1)
    >>> for tod in mpmap.read(folder):
    ...     print(tod.detector, tod.signal)
    a [1. 3.]
    """

    comm: Communicator
    """The ranks that map them, unless a call names others."""

    @abstractmethod
    def dataset(self, spec: DatasetSpec, comm: Communicator) -> Dataset:
        """For mpmap's own use: the selected streams, distributed over the ranks. Collective."""

    def __iter__(self) -> Iterator[TOD]:
        yield from self.streams()

    def streams(
        self,
        *,
        detectors: Sequence[str] | str = (),
        exclude: Sequence[str] | str = (),
        chunk: float | None = None,
        start: float | None = None,
        stop: float | None = None,
        coord: str | None = None,
    ) -> Iterator[TOD]:
        """This rank's share of the samples as they are stored, a detector in a chunk at a time.

        The call is collective, and raises InputError on all ranks together. To make sure of that,
        several ranks first read their shares through once. The loop itself is not collective, so
        any rank may leave it early.

        Parameters
        ----------
        detectors, exclude : list of str
            Use only these detectors, or leave them out; * and ? are wildcards.
        chunk : float, optional
            Cut observations into equal pieces no longer than this, in seconds.
        start, stop : float, optional
            Use the samples from `start` up to, but without, `stop`, in seconds.
        coord : "C", "E" or "G", optional
            The frame of the pointing; by default the data's.
        """
        selection = {"detectors": detectors, "exclude": exclude, "coord": coord}
        times = {"chunk": chunk, "start": start, "stop": stop}
        return iterate(lambda spec: self.dataset(spec, self.comm), selection | times, self.comm)


@dataclass(frozen=True, eq=False)
class Files(Data):
    """Files that every rank can open, and that are distributed evenly."""

    inputs: Sequence[str]
    files: Sequence[InputFile]
    reading: ReadOptions

    @classmethod
    def find(cls, inputs: Sequence[str], reading: ReadOptions, comm: Communicator) -> "Files":
        """Collective."""
        return cls(comm, inputs, comm.on_first(lambda: find_files(inputs)), reading)

    def dataset(self, spec: DatasetSpec, comm: Communicator) -> Dataset:
        openers = [functools.partial(open_sources, file, self.reading) for file in self.files]
        if (dataset := from_sources(openers, spec, comm)) is None:
            raise no_data(self.inputs)
        return dataset

    def __repr__(self) -> str:
        return f"<mpmap data: {len(self.files)} files in {', '.join(self.inputs)}>"


@dataclass(frozen=True, eq=False)
class Observations(Data):
    """Arrays, which stay on the rank that holds them."""

    observations: Iterable[Observation]

    def dataset(self, spec: DatasetSpec, comm: Communicator) -> Dataset:
        return from_observations(self.observations, spec, comm)
