"""What every method is given besides its data, and what every method returns."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from mpmap.arrays import Array
from mpmap.data.streams import Block, Stream
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.pixels import PixelSpace
from mpmap.parallel.threads import Threads
from mpmap.progress import Progress
from mpmap.solvers import driver
from mpmap.solvers.driver import Convergence, Goal
from mpmap.solvers.krylov import Iteration, System

Drift = Callable[[Block], Array]
"""What a method takes out of a block's samples before it bins them."""


@dataclass(frozen=True)
class Solution:
    maps: Array
    """(pixels, 3) on the pixels of the method's survey, and zero where they are cut."""
    binned: Array
    convergence: Convergence = field(default_factory=Convergence)
    drift: Callable[[], Drift] | None = None
    """Made on demand, which is collective."""
    amplitudes: Callable[[int], dict[str, Array]] | None = None
    """A stream's offsets and template amplitudes, by name."""


@dataclass(frozen=True)
class Unknowns:
    """What each part of a solver's vector belongs to, so that any number of ranks can load it."""

    name: str
    size: int
    streams: Sequence[Stream]
    spans: Callable[[int], Sequence[slice]]
    """Of a stream."""
    space: PixelSpace | None = None
    """If set, the vector starts with a map (pixels, 3)."""


class Checkpoints(Protocol):
    """Both methods are collective."""

    def load(self, unknowns: Unknowns) -> tuple[Array, Sequence[float]] | None:
        """A saved vector and its residual history."""

    def offer(self, unknowns: Unknowns, x: Array, history: Sequence[float]) -> None:
        """Save if it is time to, and raise Interrupted if the job has been asked to stop."""


@dataclass(frozen=True)
class Run:
    comm: Communicator
    progress: Progress
    threads: Threads
    checkpoints: Checkpoints | None = None

    def solve(
        self, system: System, iteration: Iteration, rhs: Array, goal: Goal, unknowns: Unknowns
    ) -> tuple[Array, Convergence]:
        """Solve while showing progress and keeping checkpoints. Collective."""
        checkpoints = self.checkpoints

        def watch(x: Array, history: Sequence[float]) -> None:
            detail = f"iteration {len(history)}, residual {history[-1]:.1e}"
            self.progress.update(math.log(history[-1]) / math.log(goal.tolerance), detail)
            if checkpoints is not None:
                checkpoints.offer(unknowns, x, history)

        with self.progress.stage("iteration"):
            start = None if checkpoints is None else checkpoints.load(unknowns)
            return driver.solve(system, iteration, rhs, goal, start, watch)
