"""One gain for each stream, from the flat field of its chunk and from the sky.

Gains are taken to scatter about 1 by an amount that the data tell. So what is poorly measured stays
near 1, and fitting the gains of calibrated data does no harm.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array
from mpmap.estimators.instrument.octaves import ratio, weighted_mean
from mpmap.parallel.chunks import ChunkGroups
from mpmap.parallel.communicator import Communicator
from mpmap.tod.streams import Stream, chunk_rows

_LARGEST_ERROR = 0.1  # a gain with a larger error counts as not measured
# The chi-squared for each gain that errors alone may give. It is above 1, since turbulence moves
# all the gains of a chunk in only a few patterns.
_CHANCE = 2.0
_OUTLIER = 4.0  # in sigmas: a gain that is so far from the others does not share their scatter


class Measured(NamedTuple):
    """A gain for each stream, whose variance is infinite if it is not known."""

    gains: Array
    variances: Array

    @property
    def known(self) -> Array:
        return self.variances < np.inf

    def only(self, kept: Array) -> "Measured":
        return Measured(np.where(kept, self.gains, 1.0), np.where(kept, self.variances, np.inf))

    def useful(self) -> "Measured":
        return self.only(self.variances < _LARGEST_ERROR**2 * np.maximum(self.gains**2, 1))


class Chunks:
    """Sums over the streams of each chunk, whichever ranks hold them. They are collective."""

    def __init__(self, streams: Sequence[Stream], comm: Communicator) -> None:
        self.rows = {c: slice(rows.start, rows.stop) for c, rows in chunk_rows(streams).items()}
        self.streams, self.comm, self.groups = streams, comm, ChunkGroups(list(self.rows), comm)

    def total(self, values: Array) -> Array:
        """For each stream, the sum of `values` (streams, ...) over its chunk."""
        totals = np.array(values, float)
        sums = {c: totals[rows].sum(axis=0, keepdims=True) for c, rows in self.rows.items()}
        self.groups.sum(sums)
        for c, rows in self.rows.items():
            totals[rows] = sums[c]
        return totals

    def mean(self, values: Array, weights: Array) -> Array:
        """Likewise the weighted mean, or 0 where there is no weight."""
        return ratio(self.total(values * weights), self.total(weights))


def combined(air: Measured, sky: Measured, chunks: Chunks) -> Measured:
    """The gains, whose sizes have a mean of 1, from the flat field and the sky. Collective.

    The sky gives each chunk's level. Where it is precise it also overrules the flat field, from
    which it differs if the atmosphere does not couple as the sky does.
    """
    comm, both = chunks.comm, air.known & sky.known
    variances = air.variances + sky.variances
    linked = chunks.total(both) > 0
    slope = chunks.mean(ratio(sky.gains, air.gains), air.gains**2 / variances)
    level = np.where(linked, slope, ratio(np.ones(len(both)), _mean_size(air, chunks)))
    flat, flat_variances = level * air.gains, np.where(linked, level**2, 1.0) * air.variances
    flat_variances += _excess_variance(sky.gains - flat, variances, comm)
    weights = 1 / np.column_stack([flat_variances, sky.variances])
    gains, variances = weighted_mean(np.column_stack([flat, sky.gains]), weights)
    offsets, signs = np.abs(gains) - 1, np.where(gains < 0, -1, 1)
    scatter = _excess_variance(offsets, variances, comm)
    found = Measured(signs * (1 + offsets * scatter / (scatter + variances)), variances)
    # A flat field says nothing of its chunk's level, which therefore stays 1.
    scales = np.where(chunks.total(sky.known) > 0, 1.0, _mean_size(found, chunks))
    sizes = ratio(np.abs(found.gains), scales)[found.known]
    total, count = comm.sum(np.array([sizes.sum(), len(sizes)]))
    gains = ratio(found.gains * count, scales * total)
    return Measured(gains, variances).only(found.known)


def _mean_size(measured: Measured, chunks: Chunks) -> Array:
    return chunks.mean(np.abs(measured.gains), measured.known)


def _excess_variance(offsets: Array, variances: Array, comm: Communicator) -> Array:
    """For each of `offsets`, the variance that they have beyond their own. Collective.

    It is estimated by the method of moments, from their chi-squared.
    """
    known = variances < np.inf
    weights = 1 / variances[known]
    sums = np.array([weights @ offsets[known] ** 2, len(weights), weights.sum()])
    chi_squared, count, weight = comm.sum(sums)
    excess = max(chi_squared - _CHANCE * count, 0.0) / weight if count else 0.0
    return np.where(offsets**2 > _OUTLIER**2 * (excess + variances), offsets**2, excess)
