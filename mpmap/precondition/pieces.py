"""Inverting a coarse level's matrix S in overlapping pieces of sky, which the ranks share out.

With R the restriction to a piece's nodes, and D weights whose squares add up to 1 over the pieces,

    S^-1 is nearly the sum of R' D (R S R')^-1 D R.

This is the additive Schwarz method. It misses only the skies that are wider than a piece, and a
small dense level, which is one more piece, supplies those.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mpmap._core.arrays import Array
from mpmap.parallel.communicator import Communicator

Inverse = Callable[[Array], Array]


class Piece(NamedTuple):
    nodes: Array
    """Ascending."""
    weights: Array
    """D, at those nodes."""

    @classmethod
    def whole(cls, count: int) -> "Piece":
        return cls(np.arange(count), np.ones(count))

    def of(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """R `matrix` R'."""
        return matrix[self.nodes][:, self.nodes]


def cut(places: Array, halvings: int, margin: float) -> list[Piece]:
    """2^halvings pieces of the nodes at `places` (n, axes), each `margin` wider than its share.

    Each cut goes through the middle of the nodes, across the axis along which they spread most.
    """
    pieces = [Piece.whole(len(places))]
    for _ in range(halvings):
        halves = []
        for nodes, weights in pieces:
            held = places[nodes]
            along = held[:, np.argmax(np.ptp(held, axis=0))]
            share = np.clip(0.5 + (along - np.median(along)) / (2 * margin), 0.0, 1.0)
            halves += [Piece(nodes[s > 0], (weights * s**0.5)[s > 0]) for s in (1 - share, share)]
        pieces = halves
    return pieces


class PiecewiseInverse:
    """The sum over all pieces, each of which one rank factorises and applies. All is collective."""

    def __init__(self, comm: Communicator) -> None:
        self._comm, self._count = comm, 0
        self._own: list[tuple[Piece, Inverse]] = []

    def add(
        self,
        term: Any,
        pieces: Sequence[Piece],
        invert: Callable[[Any, Piece], Inverse],
        first: int = 0,
    ) -> None:
        """Add a level, of whose matrix this rank has a `term`. The term may be overwritten.

        `invert` is given each piece's part of the summed matrix, which must be sparse if there are
        several, or all of it if there is one. The level's nodes follow the `first` of a vector.
        """
        numbered = dict(enumerate(pieces, self._count))
        self._count += len(pieces)
        terms = {n: piece.of(term) if len(pieces) > 1 else term for n, piece in numbered.items()}
        for number, matrix in self._comm.sum_in_turn(terms).items():
            piece = numbered[number]
            self._own.append((piece._replace(nodes=first + piece.nodes), invert(matrix, piece)))

    def apply(self, term: Array) -> Array:
        """S^-1 times the sum of all ranks' `term`, which is overwritten."""
        weighted, found = self._comm.sum(term), np.zeros_like(term)
        for (nodes, weights), inverse in self._own:
            found[nodes] += weights * inverse(weights * weighted[nodes])
        return self._comm.sum(found)
