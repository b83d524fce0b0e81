from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st

from mpmap.solvers.driver import Goal, solve
from mpmap.solvers.krylov import System, flexible_pcg, minres, pcg


def problem(seed, n, nullity=0):
    random = np.random.default_rng(seed)
    vectors = np.linalg.qr(random.normal(size=(n, n)))[0]
    values = random.uniform(0.01, 1, n) * (np.arange(n) >= nullity)
    matrix, scales = (vectors * values) @ vectors.T, random.uniform(0.5, 2, n)
    system = System(
        lambda x, out: np.copyto(out, matrix @ x), lambda r, out: np.copyto(out, scales * r), np.dot
    )
    return matrix, scales, system, matrix @ random.normal(size=n)


@pytest.mark.parametrize("iteration", [pcg, flexible_pcg, minres])
@given(st.integers(0, 10**6), st.integers(2, 30), st.integers(0, 1))
def test_the_history_is_the_true_residual_of_singular_systems_too(iteration, seed, n, nullity):
    matrix, _, system, b = problem(seed, n, nullity)
    true = []

    def watch(x, history):
        true.append(np.linalg.norm(b - matrix @ x) / np.linalg.norm(b))

    x, convergence = solve(system, iteration, b.copy(), Goal(1e-10, 200), watch=watch)
    assert convergence.converged and np.linalg.norm(b - matrix @ x) < 2e-10 * np.linalg.norm(b)
    np.testing.assert_allclose(convergence.residuals[:-1], true, atol=1e-13)


@pytest.mark.parametrize("iteration,peer", [(pcg, "cg"), (minres, "minres")])
def test_the_iterates_are_scipys(iteration, peer):
    matrix, scales, system, b = problem(0, 40)
    x, convergence = solve(system, iteration, b.copy(), Goal(1e-12, 7))
    expected = getattr(scipy.sparse.linalg, peer)(matrix, b, M=np.diag(scales), maxiter=7, rtol=0)[
        0
    ]
    np.testing.assert_allclose(x, expected, atol=1e-12)
    assert not convergence.converged and len(convergence.residuals) == 7


def test_a_solution_continues_from_what_was_watched():
    matrix, _, system, b = problem(1, 40)
    x, first = solve(system, pcg, b.copy(), Goal(1e-10, 5))
    x, whole = solve(system, minres, b.copy(), Goal(1e-10, 200), (x, first.residuals))
    assert whole.converged and whole.residuals[:5] == first.residuals
    np.testing.assert_allclose(x, np.linalg.solve(matrix, b), atol=1e-7)


@pytest.mark.parametrize("iteration", [pcg, minres])
def test_zero_is_solved_at_once_and_nan_never(iteration):
    _, _, system, b = problem(2, 5)
    assert solve(system, iteration, 0 * b, Goal(1e-6, 9))[1].converged
    assert not solve(system, iteration, np.nan * b, Goal(1e-6, 9))[1].converged


@pytest.mark.parametrize("bound,checked", [(np.inf, True), (1e9, True), (1.0, False)])
def test_the_true_residual_is_computed_unless_a_bound_rules_out_drift(bound, checked):
    """An operator that errs once leaves a recurrence that converges to a wrong answer."""
    matrix, _, system, b = problem(3, 20)
    errors = iter([1e-3])

    def apply(x, out):
        out[:] = matrix @ x + next(errors, 0.0)

    goal = Goal(1e-6, 200, bound=bound)
    _, convergence = solve(replace(system, apply=apply), pcg, b.copy(), goal)
    assert (convergence.residuals[-1] > 1e-6) == checked != convergence.converged


def test_a_tight_tolerance_is_held_against_the_true_residual():
    matrix, _, system, b = problem(3, 20)
    errors = iter([1e-10])

    def apply(x, out):
        out[:] = matrix @ x + next(errors, 0.0)

    x, convergence = solve(replace(system, apply=apply), pcg, b.copy(), Goal(1e-13, 200))
    true = np.linalg.norm(b - matrix @ x) / np.linalg.norm(b)
    assert 1e-11 < true < 1e-9 and not convergence.converged
    assert convergence.residuals[-1] == pytest.approx(true, rel=1e-3)
