"""What every estimator is given, offers and returns; and the solve that they share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.fitted import Fitted
from mpmap.binning.data import BinnedData, MapSpec
from mpmap.errors import InputError
from mpmap.model.block import Block
from mpmap.model.linear_model import Blocks
from mpmap.parallel.context import Context, Unknowns
from mpmap.solvers import driver
from mpmap.solvers.driver import Convergence, Goal
from mpmap.solvers.krylov import Iteration, System, minres, pcg
from mpmap.tod.streams import NoiseTimestream, Stream


@dataclass(frozen=True)
class Solver:
    name: Literal["pcg", "minres"] = "pcg"
    tolerance: float = 1e-6
    max_iterations: int = 1000

    @property
    def iteration(self) -> Iteration:
        return pcg if self.name == "pcg" else minres

    @property
    def goal(self) -> Goal:
        return Goal(self.tolerance, self.max_iterations)


@dataclass(frozen=True)
class Problem:
    """d = P m + F a + n: the `streams` and their noise, the `sky` m, and the `blocks` of F."""

    streams: Sequence[Stream]
    sky: MapSpec
    blocks: Blocks
    solver: Solver
    context: Context
    gap_seed: int | None = None
    """The seed of the noise with which a filter fills gaps. None fills in the expected noise."""


@dataclass(frozen=True)
class Solution:
    maps: Array
    """(pixels, components) on the pixels of the estimator's data, and zero where they are cut."""
    binned: Array
    convergence: Convergence = field(default_factory=Convergence)
    noise: Callable[[], NoiseTimestream] | None = None
    """All that is taken out of the samples before they are binned. Making it is collective."""
    templates: NoiseTimestream | None = None
    """The part of that which templates stand for."""
    amplitudes: Callable[[int], dict[str, Array]] | None = None
    """A stream's offsets and nuisance amplitudes, by name."""
    fitted: Callable[[], tuple[Fitted, ...]] = tuple
    """The amplitudes of the fitted blocks, of all ranks. Making them is collective."""
    weighted: Array | None = None
    """P'W times the cleaned samples, in the cut pixels too, if the estimator has summed that."""


class Estimator(ABC):
    """Set up once for a `Problem`, it maps any number of signals. Everything is collective."""

    binned_data: BinnedData
    is_unbiased = True
    """False if it filters the sky together with the noise."""
    bins_masked_samples = False
    """Whether its own map holds the samples that the mask kept out of the fit."""

    @abstractmethod
    def solve(self, name: str, signals: Sequence[Array] | None = None) -> Solution:
        """The map of the streams' own signals, or of others. `name` is that of its checkpoint."""

    def check(self) -> None:
        """Refuse, or warn of, a model whose blocks cannot be told from the sky."""
        return

    def undetermined_means(self) -> str:
        """The Stokes parameters whose mean over the map is noise, and is best set to zero."""
        return "I" * ("I" in self.binned_data.sky.stokes)

    def unconstrained_streams(self) -> list[Stream]:
        """This rank's streams with no sample in the fit, so that even their level is unknown."""
        return []

    def test_for(self, blocks: Sequence[Block]) -> tuple[Fitted, ...]:
        """How much of each of these further `blocks` the residuals of the map hold."""
        raise InputError("testing for a template needs method 'destripe'")


def watched_solve(
    system: System,
    iteration: Iteration,
    rhs: Array,
    goal: Goal,
    unknowns: Unknowns,
    context: Context,
    guess: Array | None = None,
) -> tuple[Array, Convergence]:
    """Solve while showing progress and keeping checkpoints. Collective."""
    checkpoints, progress = context.checkpoints, context.progress

    def watch(x: Array, history: Sequence[float]) -> None:
        detail = f"iteration {len(history)}, residual {history[-1]:.1e}"
        progress.update(math.log(history[-1]) / math.log(goal.tolerance), detail)
        if checkpoints is not None:
            checkpoints.offer(unknowns, x, history)

    with progress.stage("iteration"):
        start = None if checkpoints is None else checkpoints.load(unknowns)
        if start is None and guess is not None:
            start = guess, []
        if checkpoints is not None:
            system = replace(system, total=checkpoints.total)
        x, convergence = driver.solve(system, iteration, rhs, goal, start, watch)
        if checkpoints is not None:
            checkpoints.total(np.empty(0))
            if not convergence.converged:
                checkpoints.save(unknowns, x, convergence.residuals)
    return x, convergence
