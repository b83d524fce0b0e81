"""The least-squares fit of the amplitudes that streams share, once their own are eliminated."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mpmap._core.arrays import Array, boundaries, joined
from mpmap.errors import InputError
from mpmap.model.block import owner
from mpmap.model.regression import Cholesky
from mpmap.model.stream_fits import StreamFits
from mpmap.parallel.communicator import Communicator
from mpmap.tod.streams import Stream

MOST_COUPLED = 5000
"""The limit on shared amplitudes that are coupled, since every rank factorises their matrix."""

_Key = tuple[str, str, str]
"""A block's name, and the observation and detector that own its amplitudes."""
_Owners = tuple[tuple[_Key, ...], tuple[int, ...]]
"""The keys of a stream's shared blocks, and their sizes."""


class SharedFit:
    """Making it is collective, and reads the streams once if any block is shared.

    The amplitudes fall into `groups` that no stream ties to each other, which are solved apart.
    """

    def __init__(
        self, fits: StreamFits, signals: Sequence[Array] | None, comm: Communicator
    ) -> None:
        self._blocks, self._places = fits.shared, dict[_Key, Array]()
        self.groups: list[tuple[Array, Array]] = []
        """The positions of each group's amplitudes, and the root of their covariance."""
        self.amplitudes, self.variances, self.group_of = np.empty(0), np.empty(0), np.empty(0, int)
        if fits.shared:
            with comm.together():
                own = self._terms(fits, signals)
            terms = [item for theirs in comm.allgather(list(own.items())) for item in theirs]
            with comm.together():
                self._number(terms)
                self._solve(terms)

    def positions(self, stream: Stream) -> Array:
        """Where a stream's shared amplitudes lie in `amplitudes`, in its regression's order."""
        return joined((self._places[key] for key in self._keys(stream)), int)

    def root(self, stream: Stream) -> Array:
        """The rows of its group's root that belong to a stream's shared amplitudes."""
        if not len(positions := self.positions(stream)):
            return np.empty((0, 0))
        members, root = self.groups[self.group_of[positions[0]]]
        return root[np.searchsorted(members, positions)]

    def _keys(self, stream: Stream) -> tuple[_Key, ...]:
        owners = ((block.name, *owner(block.scope, stream)) for block in self._blocks)
        return tuple((name, scan or "", detector or "") for name, scan, detector in owners)

    def _terms(self, fits: StreamFits, signals: Sequence[Array] | None) -> dict[_Owners, Array]:
        """For the streams of each set of owners and sizes, the sum (m, m + 2) of their terms.

        Its columns are the matrix, the squared norms and the right-hand side.
        """
        terms: dict[_Owners, Array] = {}
        for fit in fits.read():
            stream, one = fits.streams[fit.block.stream], fit.regression
            sums = [one.shared_gram, one.shared_norms, one.project(fit.signal(signals))[2]]
            key = self._keys(stream), tuple(size for _, size in one.further[len(fits.own) :])
            terms[key] = terms.get(key, 0.0) + stream.weight * np.column_stack(sums)
        return terms

    def _number(self, terms: Sequence[tuple[_Owners, Array]]) -> None:
        sizes: dict[_Key, int] = {}
        for (keys, counts), _ in terms:
            for key, count in zip(keys, counts, strict=True):
                if sizes.setdefault(key, count) != count:
                    raise InputError(
                        f"template '{key[0]}' has {count} columns for one stream, but "
                        f"{sizes[key]} for another stream that shares its amplitudes"
                    )
        starts = boundaries(sizes[key] for key in sorted(sizes))
        self._places = {
            key: np.arange(starts[k], starts[k + 1]) for k, key in enumerate(sorted(sizes))
        }

    def _solve(self, terms: Sequence[tuple[_Owners, Array]]) -> None:
        size = sum(map(len, self._places.values()))
        places = [joined((self._places[key] for key in keys), int) for (keys, _), _ in terms]
        tied = joined((np.full(len(at), at[0]) for at in places), int), joined(places, int)
        graph = sparse.coo_matrix((np.ones(len(tied[0])), tied), (size, size))
        count, self.group_of = connected_components(graph, directed=False)
        if (largest := np.bincount(self.group_of).max()) > MOST_COUPLED:
            raise InputError(
                f"the templates tie {largest:,} shared amplitudes to each other, and the limit is "
                f"{MOST_COUPLED:,}; give them one scope, or map fewer observations at a time"
            )
        members = [np.flatnonzero(self.group_of == group) for group in range(count)]
        equations = [np.zeros((len(own), len(own) + 2)) for own in members]
        for at, (_, sums) in zip(places, terms, strict=True):
            rows = np.searchsorted(members[group := self.group_of[at[0]]], at)
            equations[group][np.ix_(rows, np.append(rows, [-2, -1]))] += sums
        self.amplitudes, self.variances = np.zeros((2, size))
        for own, sums in zip(members, equations, strict=True):
            root = Cholesky(sums[:, :-2], sums[:, -2]).root()
            self.amplitudes[own] = root @ (sums[:, -1] @ root)
            self.variances[own] = np.where(root.any(axis=1), (root**2).sum(axis=1), np.inf)
            self.groups.append((own, root))
