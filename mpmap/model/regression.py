"""The least-squares fit of one stream to its templates, by eliminating three groups in turn.

1. The polynomials L. Those of different sweeps do not overlap, so L'L is block diagonal.
2. The stream's `own` further columns. What L leaves of them has a small, dense Gram matrix.
3. The `shared` columns. The stream only adds a term to their equations.

Together the first two steps are a Cholesky factorisation of the normal matrix.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack, solve_triangular

from mpmap._core.arrays import Array, boundaries, joined
from mpmap.binning.products import Rows
from mpmap.model.block import Columns
from mpmap.model.gram import DEPENDENT, Runs, add_times, whitening

_MOST_LEVERAGE = 1.0  # beyond it, the fit at a sample is noisier than the sample


class Cholesky:
    """G = R'R on the `kept` columns, which span all that is not negligible beside `norms`.

    `norms` are the columns' squared norms before anything was eliminated from them.
    """

    def __init__(self, gram: Array, norms: Array) -> None:
        scale = np.divide(1.0, np.sqrt(norms), out=np.zeros(len(norms)), where=norms > 0)
        scaled, self.size = scale[:, None] * gram * scale, len(gram)
        self.kept, self._factor = np.empty(0, int), np.empty((0, 0))
        if scaled.diagonal().max(initial=0.0) > DEPENDENT:
            factor, pivots, rank, _ = lapack.dpstrf(scaled, tol=DEPENDENT)
            self.kept = pivots[:rank] - 1
            self._factor = factor[:rank, :rank] / scale[self.kept]

    def whiten(self, sums: Array) -> Array:
        """R^-T sums, with a row for each kept column."""
        return self._solve(sums[self.kept], "T")

    def amplitudes(self, whitened: Array) -> Array:
        """R^-1 whitened, with a row for every column."""
        found = np.zeros((self.size, *whitened.shape[1:]))
        found[self.kept] = self._solve(whitened, "N")
        return found

    def root(self) -> Array:
        """R^-1, whose product with its transpose is the amplitudes' covariance."""
        return self.amplitudes(np.eye(len(self.kept)))

    def _solve(self, values: Array, transposed: str) -> Array:
        if not values.size:
            return values
        return solve_triangular(self._factor, values, transposed, check_finite=False)


class Regression:
    """One stream's factorised normal equations, for the `used` samples with a weight of 1 each."""

    def __init__(
        self, polynomials: Columns, own: Sequence[Columns], shared: Sequence[Columns], used: Array
    ) -> None:
        self.polynomials, self.further, self.used = polynomials, [*own, *shared], used
        self.edges = boundaries(size for _, size in self.further)
        """Where each further block's amplitudes lie, own ones first."""
        self._own_blocks, self._own = len(own), int(self.edges[len(own)])
        self._zeros = np.zeros(len(used), np.uint32)
        self._runs = runs = Runs([rows for rows, _ in (polynomials, *self.further)], used)
        (rows, size), width = polynomials, polynomials.rows.values.shape[1]
        blocks = runs.product(rows, Rows(self._zeros, rows.values), (size, width))
        self.triangles = whitening(blocks.reshape(-1, width, width))
        """T (sweeps, k, k), which makes each sweep's polynomials orthonormal."""
        crossed = [runs.product(rows, other, (size, n)) for other, n in self.further]
        self.overlaps = self._whitened(np.hstack([np.empty((size, 0)), *crossed]))
        """T L'B, for the further columns B."""
        gram = self._further_gram()
        self._norms = gram.diagonal().copy()
        gram -= self.overlaps.T @ self.overlaps
        n = self._own
        self._cholesky = Cholesky(gram[:n, :n], self._norms[:n])
        self._coupling = self._cholesky.whiten(gram[:n, n:])
        self.shared_gram = gram[n:, n:] - self._coupling.T @ self._coupling
        self.shared_norms = self._norms[n:]

    def serves(self, columns: Sequence[Columns], used: Array) -> bool:
        """Whether it was made of these very `columns`, in its own order, and the same samples."""
        held = self.polynomials, *self.further
        return all(a is b for a, b in zip(columns, held, strict=True)) and np.array_equal(
            used, self.used
        )

    def eliminate(self, sums: Array) -> tuple[Array, Array]:
        """Split B'x, with the polynomials projected out, into whitened own sums and shared sums."""
        own = self._cholesky.whiten(sums[: self._own])
        return own, sums[self._own :] - self._coupling.T @ own

    def project(self, signal: Array) -> tuple[Array, Array, Array]:
        """The signal's whitened sums for the first two groups, and its term for the third."""
        column = Rows(self._zeros, signal[:, None])
        sums = [
            self._runs.product(column, rows, (1, size))[0]
            for rows, size in (self.polynomials, *self.further)
        ]
        along = self._whitened(sums[0][:, None])[:, 0]
        return along, *self.eliminate(joined(sums[1:]) - along @ self.overlaps)

    def fit(self, signal: Array, shared: Array) -> tuple[Array, Array]:
        """The fitted samples and the further amplitudes, given the `shared` ones among them."""
        along, own, _ = self.project(signal)
        own = self._cholesky.amplitudes(own - self._coupling @ shared)
        amplitudes, samples = np.concatenate([own, shared]), np.zeros(len(signal))
        along = (along - self.overlaps @ amplitudes).reshape(self.triangles.shape[:2])
        coefficients = np.einsum("sij,si->sj", self.triangles, along).ravel()
        add_times(self.polynomials.rows, coefficients, samples)
        for (rows, _), first in zip(self.further, self.edges, strict=False):
            add_times(rows, amplitudes[first:], samples)
        return samples, amplitudes

    def own_variances(self, weight: float, shared_root: Array) -> Array:
        """The variances of the own amplitudes under white noise of inverse variance `weight`.

        `shared_root` is the `Cholesky.root` of the shared amplitudes, whose errors add to them.
        """
        alone = (self._cholesky.root() ** 2).sum(axis=1) / weight
        added = (self._cholesky.amplitudes(self._coupling @ shared_root) ** 2).sum(axis=1)
        return np.where(alone > 0, alone + added, np.inf)

    def predicts(self, samples: Array) -> Array:
        """Whether the fit can be trusted at each of these `samples`, which it has not used.

        The test is their leverage: exact for the polynomials, and column by column for the rest.
        """
        rows = self.polynomials.rows
        sweeps = rows.first[samples] // rows.values.shape[1]
        leverage = np.where(np.einsum("sii->si", self.triangles).all(axis=1), 0.0, np.inf)[sweeps]
        for row in self.triangles.swapaxes(0, 1):
            leverage += np.einsum("tj,tj->t", row[sweeps], rows.values[samples]) ** 2
        norms = np.maximum(self._norms, np.finfo(float).tiny ** 0.5)
        for (rows, _), first in zip(self.further[: self._own_blocks], self.edges, strict=False):
            leverage += Rows(rows.first[samples], rows.values[samples] ** 2).times(
                1 / norms[first:]
            )
        return leverage <= _MOST_LEVERAGE

    def _whitened(self, sums: Array) -> Array:
        """T sums, for sums (polynomials, n)."""
        blocks = sums.reshape(*self.triangles.shape[:2], sums.shape[1])
        return (self.triangles @ blocks).reshape(sums.shape)

    def _further_gram(self) -> Array:
        gram = np.empty((self.edges[-1],) * 2)
        blocks = zip(
            itertools.starmap(slice, itertools.pairwise(self.edges)), self.further, strict=True
        )
        for (a, left), (b, right) in itertools.combinations_with_replacement(blocks, 2):
            gram[a, b] = self._runs.product(left.rows, right.rows, (left.size, right.size))
            gram[b, a] = gram[a, b].T
        return gram
