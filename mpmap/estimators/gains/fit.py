"""The gain of each stream, relative to the mean of all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array
from mpmap.estimators.gains.atmosphere import CommonMode, FlatField
from mpmap.estimators.gains.binned import BinnedStreams, Model
from mpmap.estimators.gains.combine import Chunks, with_sky, within_chunks
from mpmap.estimators.gains.sky import SkyFit, is_useful
from mpmap.parallel.context import Context
from mpmap.tod.streams import Stream

_ROUNDS, _FAR = 15, 0.4
_BLIND = 0.1  # of the mean response: less may be none


class Fitted(NamedTuple):
    """For each stream."""

    gains: Array
    """0 where the detector does not respond, and 1 where nothing could be measured."""
    errors: Array
    """NaN where nothing could be measured."""
    sources: Array
    """"atmosphere", "sky", "both" or "none"."""


def fit_gains(streams: Sequence[Stream], model: Model, context: Context) -> Fitted:
    """Reads the data once. Collective."""
    binned = BinnedStreams(streams, model, context)
    chunks, noise = Chunks(streams, binned.groups, context.comm), CommonMode(binned)
    # Gains that are far from 1 show in the size of the streams, and would upset the first map.
    sizes = np.abs(noise.flat_field().response)
    start = np.where((sizes > 0) & (np.abs(sizes - 1) > _FAR), sizes, 1.0)
    noise.refine(binned.data, _ROUNDS)
    field, clear = _flat_field(noise, binned.intensity, chunks)
    found = SkyFit(binned, noise, chunks, np.where(clear, field.response, start)).run()
    by_sky = np.zeros(len(streams), bool) if found is None else found.errors < np.inf
    if found is not None:
        # Where the sky is well known, it no longer disturbs the flat field.
        better = chunks.mean(by_sky, np.ones(len(streams))) > 0.5
        later, still_clear = _flat_field(noise, binned.intensity, chunks)
        for old, new in zip((*field, clear), (*later, still_clear), strict=True):
            old[better] = new[better]
    by_air = clear & is_useful(field.response, field.error)
    blind = by_air & _is_blind(field.response, field.error)
    if found is not None:
        blind = np.where(by_sky, _is_blind(*found), blind)
    gains, variances = within_chunks(field, clear & ~blind, chunks)
    by_air &= ~blind
    if found is not None:
        measured = found.gains, np.where(blind, np.inf, found.errors**2)
        gains, variances = with_sky((gains, variances), measured, by_air, chunks)
    known = (by_air | by_sky) & ~blind
    total, count = context.comm.sum(np.array([np.abs(gains[known]).sum(), known.sum()]))
    scale = count / total if count else 1.0
    names = np.array(["none", "atmosphere", "sky", "both"])
    return Fitted(
        np.where(known, gains * scale, ~blind),
        np.where(known, np.sqrt(variances) * scale, np.nan),
        names[(by_air + 2 * by_sky) * known],
    )


def _flat_field(noise: CommonMode, intensity: Array, chunks: Chunks) -> tuple[FlatField, Array]:
    """The response over the weight of I, and which streams are in a chunk that has a clear one."""
    field, size = noise.flat_field(), np.abs(intensity)
    sighted = size > _BLIND * chunks.mean(size, size)
    weight = np.where(sighted, intensity, 1.0)
    weight = weight * chunks.mean(np.abs(field.response / weight), sighted & (field.response != 0))
    error = np.where(sighted, field.error / np.abs(weight), np.inf)
    field = FlatField(field.response / weight, error, field.patterns / weight[:, None])
    return field, sighted & (chunks.mean(is_useful(field.response, error), sighted) > 0.5)


def _is_blind(response: Array, error: Array) -> Array:
    size = np.abs(response)
    return (size < np.clip(5 * error, _BLIND / 5, _BLIND)) & (size + 5 * error < 0.5)
