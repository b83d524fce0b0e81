"""One gain for each stream, from the flat field of its chunk and from the sky.

Gains are taken to scatter about 1 by an amount that the data tell. So what is poorly measured stays
near 1, and fitting the gains of calibrated data does no harm.
"""

from collections.abc import Sequence

import numpy as np

from mpmap._core.arrays import Array
from mpmap.estimators.gains.atmosphere import PATTERNS, FlatField
from mpmap.parallel.chunks import ChunkGroups
from mpmap.parallel.communicator import Communicator
from mpmap.tod.streams import Stream, chunk_rows

_SCATTERS = np.geomspace(1e-6, 3.0, 66)
_ANY_SCATTER = np.log(_SCATTERS) - np.log1p((_SCATTERS / 0.2) ** 2)
"""The log of a prior on those: even up to about 20%."""
_OUTLIER = 4.0  # in sigmas
_VAGUEST = 1e3  # stands for an infinite error


class Chunks:
    """Sums over the streams of each chunk, whichever ranks hold them. They are collective."""

    def __init__(self, streams: Sequence[Stream], groups: ChunkGroups, comm: Communicator) -> None:
        self.rows = {c: slice(rows.start, rows.stop) for c, rows in chunk_rows(streams).items()}
        self.groups, self.comm = groups, comm

    def total(self, values: Array) -> Array:
        """For each stream, the sum of `values` (..., streams) over its chunk."""
        columns = np.array(values, float)
        sums = {c: columns[..., rows].sum(axis=-1, keepdims=True) for c, rows in self.rows.items()}
        self.groups.sum(sums)
        for c, rows in self.rows.items():
            columns[..., rows] = sums[c]
        return columns

    def mean(self, values: Array, weights: Array) -> Array:
        """Likewise the weighted mean, or 1 where there is no weight."""
        total, weight = self.total(np.array([values * weights, weights]))
        return np.divide(total, weight, out=np.ones_like(total), where=weight > 0)


def within_chunks(field: FlatField, used: Array, chunks: Chunks) -> tuple[Array, Array]:
    """The gains of the `used` streams over their chunk's mean, and their variances. Collective."""
    known = used & (field.error < np.inf)
    mean = chunks.mean(np.abs(field.response), known / (1 + (field.error / 0.1) ** 2))
    signs = np.where(field.response < -3 * field.error, -1, 1)
    offsets, errors = (
        signs * field.response / mean - 1,
        np.where(known, field.error / mean, _VAGUEST),
    )
    # The last pattern is the chunk's own level, of which a flat field says nothing.
    patterns = np.column_stack([field.patterns * (signs / mean)[:, None], np.ones(len(mean))])
    # Offsets ride along as one more column, so that one matrix holds all of a chunk's sums.
    columns = np.column_stack([patterns, offsets]) * known[:, None]

    def sums(priors: Array) -> dict[int, Array]:
        found, variances = {}, priors + errors**2
        for c, rows in chunks.rows.items():
            found[c] = np.zeros((PATTERNS + 3, PATTERNS + 2))
            found[c][:-1] = columns[rows].T @ (columns[rows] / variances[rows, None])
            found[c][-1, 0] = np.log(variances[rows]) @ known[rows]
        chunks.groups.sum(found)
        return found

    def posterior(priors: Array) -> tuple[Array, Array]:
        gains, variances, inverse = np.zeros(len(priors)), priors.copy(), 1 / (priors + errors**2)
        for c, total in sums(priors).items():
            rows, core = chunks.rows[c], np.linalg.inv(total[:-2, :-1] + np.eye(PATTERNS + 1))
            shapes, trust = columns[rows, :-1], priors[rows] * inverse[rows]
            amplitudes = core @ total[:-2, -1]
            gains[rows] = amplitudes[-1] + trust * (columns[rows, -1] - shapes @ amplitudes)
            shared = np.einsum("dk,dk->d", shapes[:, :-1] @ core[:-1, :-1], shapes[:, :-1])
            variances[rows] = trust * errors[rows] ** 2 + trust**2 * shared
        return gains, variances

    priors = np.empty(len(mean))
    tried = [{c: _evidence(t) for c, t in sums(0 * mean + s**2).items()} for s in _SCATTERS]
    for c, rows in chunks.rows.items():
        priors[rows] = _likeliest(np.array([each[c] for each in tried]) + _ANY_SCATTER) ** 2
    spread = priors + errors**2 + (columns[:, :-2] ** 2).sum(axis=1)
    gains, variances = posterior(np.where(offsets**2 > _OUTLIER**2 * spread, offsets**2, priors))
    gains += 1
    return signs * gains / chunks.mean(np.abs(gains), used), variances


def _evidence(sums: Array) -> float:
    """The log of the likelihood of a chunk's offsets, by Woodbury's identity."""
    core, along = sums[:-2, :-1] + np.eye(PATTERNS + 1), sums[:-2, -1]
    misfit = sums[-2, -1] - along @ np.linalg.solve(core, along)
    return -(misfit + sums[-1, 0] + np.linalg.slogdet(core)[1]) / 2


def with_sky(
    flat: tuple[Array, Array], sky: tuple[Array, Array], by_air: Array, chunks: Chunks
) -> tuple[Array, Array]:
    """Gains and variances, from those of `within_chunks` and those of the sky. Collective.

    The sky gives each chunk's level. Where it is precise it also overrules the flat field, from
    which the streams `by_air` differ if the atmosphere does not couple as the sky does.
    """
    (relative, variance), seen = flat, sky[1] < np.inf
    measured, noise = sky[0], np.where(seen, sky[1], _VAGUEST**2)
    variance = np.where(by_air, variance, 0.0)
    relative = np.where(by_air, relative, 1.0)
    extra = np.full(len(seen), 0.1**2)
    for _ in range(2):
        weights = seen / (noise + variance + extra)
        level = chunks.mean(measured / relative, weights * relative**2)
        offsets, count = measured - level * relative, chunks.total(seen)
        freedom = seen * (1 - 1 / np.maximum(count, 1))
        for group, prior in ((by_air, 0 * _SCATTERS), (~by_air, _ANY_SCATTER)):
            scatter = _scatter(offsets, noise + variance, group, freedom, prior, chunks.comm)
            extra[group] = scatter[group]
    doubt = 1 / np.maximum(chunks.total(seen * relative**2 / (noise + variance + extra)), 1e-6)
    shares = seen / np.maximum(count, 1)
    total, weight = chunks.comm.sum(np.array([shares @ level, shares.sum()]))
    offsets = level - total / max(weight, 1)
    apart = _scatter(offsets * np.sqrt(shares), doubt, seen, shares, _ANY_SCATTER, chunks.comm)
    trust = (count > 0) * apart / (apart + doubt)
    expected = (level - (1 - trust) * offsets) * relative
    variance = variance + extra
    pull = variance / (variance + noise)
    left = pull * noise + (1 - pull) ** 2 * (1 - trust) * apart
    return expected + pull * (measured - expected), left


def _scatter(
    offsets: Array, noise: Array, used: Array, freedom: Array, prior: Array, comm: Communicator
) -> Array:
    """For each of `offsets`, the variance that they have beyond their `noise`. Collective."""
    kept = used & (freedom > 0)
    evidence = np.zeros(len(_SCATTERS))
    for i, scatter in enumerate(_SCATTERS):
        variance = noise[kept] + scatter**2
        evidence[i] = -(offsets[kept] ** 2 @ (1 / variance) + freedom[kept] @ np.log(variance)) / 2
    common = _likeliest(comm.sum(evidence) + prior) ** 2
    return np.where(offsets**2 > _OUTLIER**2 * (common + noise), offsets**2, common)


def _likeliest(logs: Array) -> float:
    """The median of the scatters, if these are the logs of their probabilities."""
    below = np.cumsum(np.exp(logs - logs.max()))
    return float(_SCATTERS[np.searchsorted(below, below[-1] / 2)])
