"""Which streams to leave out: without pointing, far too quiet or noisy, blind or reversed."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpmap._core.arrays import Array
from mpmap.parallel.chunks import ChunkGroups
from mpmap.parallel.communicator import Communicator
from mpmap.tod.cuts import relative_gains
from mpmap.tod.cuts.inspection import Notes
from mpmap.tod.streams import Stream, chunk_rows

_FEWEST_SAMPLES, _FEWEST_PEERS = 256, 3
_FAR, _SUSPECT = 10.0, 5.0  # times the chunk's median scatter, or below it
_OUTLYING = 5  # times the spread among the chunk's detectors
_SURE = 5  # standard errors


@dataclass(frozen=True)
class _Peers:
    """For each stream, a robust summary of some quantity over its chunk."""

    count: Array
    median: Array
    spread: Array

    @classmethod
    def of(cls, streams: Sequence[Stream], values: Array, comm: Communicator) -> "_Peers":
        """Of the finite `values` on all ranks. Collective."""
        rows = chunk_rows(streams)
        finite = {chunk: values[own][np.isfinite(values[own])] for chunk, own in rows.items()}
        groups, pooled = ChunkGroups(list(rows), comm), defaultdict[int, list[float]](list)
        for chunk, part in comm.post((groups.ranks[c][0], (c, finite[c])) for c in rows):
            pooled[chunk].extend(part)
        summaries = {}
        for chunk, every in pooled.items():
            if every:
                spread = 1.48 * np.median(np.abs(np.subtract(every, np.median(every))))
                summaries[chunk] = [[len(every)], [np.median(every)], [spread]]
        found = np.tile([[0.0], [math.nan], [math.nan]], len(streams))
        replies = ((rank, item) for item in summaries.items() for rank in groups.ranks[item[0]])
        for chunk, summary in comm.post(replies):
            found[:, rows[chunk]] = summary
        return cls(*found)

    def far_from(self, values: Array, least: float) -> Array:
        distance = np.abs(values - self.median)
        return (self.count >= _FEWEST_PEERS) & (distance > np.fmax(least, _OUTLYING * self.spread))


def bad_streams(
    streams: Sequence[Stream], notes: Sequence[Notes], comm: Communicator
) -> dict[int, str]:
    """Why each of some streams is to be left out, by position. Collective."""
    causes = {
        s: "without pointing" for s, n in enumerate(notes) if n.usable and n.intensity is None
    }
    weights = np.array([n.intensity if n.usable >= _FEWEST_SAMPLES else None for n in notes], float)
    scatter = np.array([note.scatter for note in notes])
    # Streams of polarisation alone have peers of their own.
    kinds = [
        _scatter_against_peers(streams, np.where(kind, scatter, math.nan), comm)
        for kind in (np.abs(weights) > 0, weights == 0)
    ]
    excess, far, suspect = (np.where(weights == 0, b, a) for a, b in zip(*kinds, strict=True))
    for s in np.flatnonzero(far).tolist():
        causes[s] = _describe(scatter[s], excess[s])
    contrasts = [np.hstack([np.empty((6, 0)), *note.contrasts]) for note in notes]
    for s, weight in enumerate(weights):
        if abs(weight) > 0 and not (far[s] and excess[s] > 1):
            contrasts[s][0] /= weight
        else:
            contrasts[s] = contrasts[s][:, :0]
    relative_gains.tame(contrasts, comm)
    sky = relative_gains.on_the_sky(contrasts, comm)
    sees = sky.values > np.fmax(_SURE * sky.errors, 0.5)
    for s in np.flatnonzero(suspect & (excess < 1)).tolist():
        causes[s] = _describe(scatter[s], excess[s])
        if sees[s]:
            del causes[s]
    on_the_sky = _unresponsive(streams, sky, "sky", comm)
    # A model with modes may couple a detector to them in any way.
    modelled = np.array([bool(s.noise and s.noise.modes) for s in streams], bool)
    doubtful = ~(sky.values > 3 * sky.errors) & ~modelled
    shared = relative_gains.in_time(streams, contrasts, comm)
    in_time = _unresponsive(streams, shared, "signal that the others share", comm)
    return {s: cause for s, cause in in_time.items() if doubtful[s]} | on_the_sky | causes


def _scatter_against_peers(
    streams: Sequence[Stream], scatter: Array, comm: Communicator
) -> tuple[Array, Array, Array]:
    """Each stream's scatter over the chunk's median; whether that is far off; or suspect."""
    stated = np.array(list(map(_stated_scatter, streams)))
    logs = np.log(np.maximum(scatter, 1e-200))
    peers, misfit = _Peers.of(streams, logs, comm), logs - np.log(stated)
    models = _Peers.of(streams, misfit, comm)
    excess = np.exp(np.clip(logs - peers.median, -200, 200))
    # Detectors may differ as much as they like, if their models say so.
    unforeseen = models.far_from(misfit, math.log(3)) & (misfit * np.log(excess) > 0)
    possible = (peers.median > -400) & (np.isnan(stated) | unforeseen)

    def beyond(factor: float) -> Array:
        least = math.log(factor)
        apart = np.abs(np.log(excess)) > least
        return possible & np.where(unforeseen, apart, peers.far_from(logs, least))

    # A noisy stream whose noise is estimated gets little weight anyway.
    far = np.where((excess > 1) & ~unforeseen, beyond(2 * _FAR), beyond(_FAR))
    return excess, far, beyond(_SUSPECT) & (unforeseen | (peers.count >= 2 * _FEWEST_PEERS))


def _stated_scatter(stream: Stream) -> float:
    """From the model's spectrum where bends are most sensitive; NaN without a model."""
    if stream.noise is None:
        return math.nan
    excess = stream.noise.excess(np.array([0.35 * stream.chunk.sample_rate]))[0]
    return math.sqrt(stream.noise.sigma**2 + excess)


def _describe(scatter: float, excess: float) -> str:
    if not scatter:
        return "constant"
    state = "too noisy" if excess > 1 else "dead"
    return f"{state}, with a scatter of {scatter:.2g} where others have {scatter / excess:.2g},"


def _unresponsive(
    streams: Sequence[Stream], gains: relative_gains.Gains, seen: str, comm: Communicator
) -> dict[int, str]:
    values, errors, on_sky = gains.values, gains.errors, seen == "sky"
    # A bad stream raises the gains of the others on the sky, which must not widen their spread.
    peers = _Peers.of(streams, np.minimum(values, 1.0) if on_sky else values, comm)
    several = peers.count >= (_FEWEST_PEERS if on_sky else 2 * _FEWEST_PEERS)
    usual = np.where(several, np.minimum(peers.median, 1.0), 1.0)
    odd = several & peers.far_from(values, 0.0) & (usual > 0.2)
    # Without peers the evidence must be stronger. Among very few, a reversed stream leaves none.
    alone = ~several & on_sky
    backwards = (values < -_SURE * errors) & (
        (odd & (values < -0.2 * usual)) | (alone & (values < -0.7))
    )
    most = np.maximum(values, 0) + np.where(odd, _SURE, 2 * _SURE) * errors
    blind = (odd | alone) & (values < np.fmax(3 * errors, 0.05)) & (most < 0.7 * usual)
    return {
        s: f"{'reversed' if backwards[s] else 'blind'}, with a gain of "
        f"{values[s] / usual[s]:.2f} +- {errors[s] / usual[s]:.2f} on the {seen},"
        for s in np.flatnonzero(backwards | blind).tolist()
    }
