"""Running an iteration until it meets its tolerance."""

import itertools
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpmap._core.arrays import Array
from mpmap.solvers.krylov import Iteration, System

_TIGHTEST = 1e-14
_NEAR_ROUNDING = 100  # a residual that stalls within this factor of rounding has converged
_DIVERGED = 1e4
_DRIFT = 1e4 * float(np.finfo(float).eps)


@dataclass(frozen=True)
class Goal:
    tolerance: float
    max_iterations: int
    rounding: float = 0.0
    """The norm of the rounding error in b. A residual as small as this counts as converged."""
    bound: float = np.inf
    """On |A|, if known. Conjugate gradients follow the true residual to about eps |A| |x| a step;
    unless that is far below the tolerance, the true one is computed at the end."""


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
    """The iterate x with the least residual of A x = `rhs`. Collective.

    `watch` is shown x and the residuals so far after each iteration. Passed as `start`, they
    continue the solution.
    """
    scale = system.norm(rhs)
    target = max(max(goal.tolerance, _TIGHTEST) * scale, goal.rounding)
    x, history = (np.zeros_like(rhs), []) if start is None else (start[0], list(start[1]))
    residual = rhs.copy() if start is None else _residual(system, rhs, x)
    norm = least = system.norm(residual)
    best, stalled, limit = x.copy(), 0, _NEAR_ROUNDING * max(goal.rounding, _TIGHTEST * scale)
    allowed = max(goal.max_iterations - len(history), 0) if norm > target else 0
    for norm in itertools.islice(iteration(system, x, residual), min(allowed, sys.maxsize)):
        history.append(norm / scale)
        stalled = 0 if norm < least else stalled + 1
        if not stalled:
            best[:], least = x, norm
        # Past the rounding errors, x of a singular system would grow along the null space.
        if norm <= target or not norm < _DIVERGED * least or (stalled > 2 and least <= limit):
            break
        if watch is not None:
            watch(x, history)
    out_of_steps = len(history) >= goal.max_iterations
    reached = least <= target or (least <= limit and not out_of_steps)
    if reached and history and not _DRIFT * len(history) * goal.bound * system.norm(best) < target:
        true = system.norm(_residual(system, rhs, best, residual))
        if true > max(target, limit):
            history[-1] = true / scale
            reached = true <= target + _NEAR_ROUNDING * _rounding(system, rhs, best, residual)
    return best, Convergence(bool(reached and scale < np.inf), tuple(history))


def _rounding(system: System, rhs: Array, x: Array, residual: Array) -> float:
    """The error in computing the `residual` of x, from computing it again with other roundings."""
    return system.norm(_residual(system, 0.7 * rhs, 0.7 * x) / 0.7 - residual)


def _residual(system: System, rhs: Array, x: Array, out: Array | None = None) -> Array:
    out = np.empty_like(x) if out is None else out
    system.apply(x, out)
    return np.subtract(rhs, out, out=out)
