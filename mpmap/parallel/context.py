"""What every collective step is given besides its data."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from mpmap._core.arrays import Array
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.pixels import PixelSpace
from mpmap.parallel.progress import Progress
from mpmap.parallel.threads import Threads


@dataclass(frozen=True)
class Unknowns:
    """What each part of a solver's vector belongs to, so that any number of ranks can load it."""

    name: str
    size: int
    streams: Sequence[tuple[int, str]]
    """The index of each stream's chunk, and its detector."""
    spans: Callable[[int], Sequence[slice]]
    """Where in the vector a stream's unknowns lie."""
    space: PixelSpace | None = None
    """If set, the vector starts with a map (pixels, components)."""
    components: Sequence[int] = (0, 1, 2)
    """The place of each in a checkpoint, which always has I, Q and U before any others."""


class Checkpoints(Protocol):
    """Every method is collective."""

    folder: Path
    fingerprint: str
    """Stands for the run's inputs and settings."""
    resumed: dict[str, int]
    """The iteration from which each solve was continued, and the round of the noise."""

    def load(self, unknowns: Unknowns) -> tuple[Array, Sequence[float]] | None:
        """A saved vector and its residual history."""

    def offer(self, unknowns: Unknowns, x: Array, history: Sequence[float]) -> None:
        """Vote on whether to save x, and to stop. It must not change before the next `total`."""

    def total(self, terms: Array) -> Array:
        """Sum a solver's inner products over the ranks, and with them the votes on any offer.

        Then save if it is time to, and raise Interrupted if the job has been asked to stop.
        A solve ends with a call that has no terms.
        """

    def save(self, unknowns: Unknowns, x: Array, history: Sequence[float]) -> str:
        """Save now, and say what came of it."""

    def saving(self) -> AbstractContextManager[None]:
        """For writing to `folder`. A request to stop waits, and an InputError only warns."""

    def load_contradicted(self) -> set[int]:
        """The chunks whose stored noise model the run has given up."""

    def save_contradicted(self, chunks: set[int]) -> None:
        """Note those chunks, and forget the solves so far, which used their stored models."""


@dataclass(frozen=True)
class Context:
    comm: Communicator
    progress: Progress
    threads: Threads
    checkpoints: Checkpoints | None = None
