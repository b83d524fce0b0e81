"""Running an iteration until it meets its tolerance."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpmap.arrays import Array
from mpmap.solvers.krylov import Iteration, System


@dataclass(frozen=True)
class Goal:
    tolerance: float
    max_iterations: int
    rounding: float = 0.0
    """The norm of the rounding error in b. A residual as small as this counts as converged."""


@dataclass(frozen=True)
class Convergence:
    converged: bool = True
    residuals: tuple[float, ...] = ()
    """|b - A x| / |b| after each iteration."""


def solve(
    system: System,
    iteration: Iteration,
    rhs: Array,
    goal: Goal,
    start: tuple[Array, Sequence[float]] | None = None,
    watch: Callable[[Array, Sequence[float]], None] | None = None,
) -> tuple[Array, Convergence]:
    """The solution x of A x = `rhs`, which is overwritten. Collective.

    `watch` is shown x and the residuals so far after each iteration. Passed as `start`, they
    continue the solution.
    """
    scale = system.norm(rhs)
    target = max(goal.tolerance * scale, goal.rounding)
    x, history, norm = np.zeros_like(rhs), [], scale
    if start is not None:
        x, history, image = start[0], list(start[1]), x
        system.apply(x, image)
        rhs -= image
        norm = system.norm(rhs)
    if norm > target:
        allowed = max(goal.max_iterations - len(history), 0)
        for norm in itertools.islice(iteration(system, x, rhs), allowed):
            history.append(norm / scale)
            if norm <= target:
                break
            if watch is not None:
                watch(x, history)
    return x, Convergence(bool(norm <= target < np.inf), tuple(history))
