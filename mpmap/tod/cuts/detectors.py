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
from mpmap.tod.cuts.inspection import StreamSummary
from mpmap.tod.streams import Stream, chunk_rows

# A stream is compared with its peers, which are the streams of its chunk.
_FEWEST_SAMPLES = 256  # a shorter stream has too uncertain a scatter to be judged
_FEWEST_PEERS = 3  # for a median that one bad stream does not move
_MANY_PEERS = 6  # for a spread that is good enough for the finer tests
_OUTLYING = 5  # times the spread among the peers, so that an uneven array keeps its detectors
_MAD_TO_RMS = 1.48  # for a Gaussian

# The scatter, as a factor above or below the median of the peers.
_OUTLIER = 10.0  # working detectors of one array differ by less
_NOISY_WITHOUT_MODEL = 20.0  # more is allowed, since the noise estimate lowers such a weight
_QUIET = 5.0  # a detector this quiet would get 25 times the weight, so it must show the sky
_OFF_MODEL = 3  # a noise model that is wrong by less still accounts for its detector
_PROBED_FREQUENCY = 0.35  # of the sample rate, about where second differences have their power
_NO_SCATTER = 1e-200  # stands for zero in logarithms
_LARGEST_LOG = 200  # of a ratio of scatters, which keeps the ratio finite

# The gain, where 1 is that of the others.
_SURE_SIGMAS = 5  # standard errors, which chance does not reach in thousands of streams
_ALONE_SIGMAS = 10  # without peers, whose spread would reveal errors that are too small
_RESPONSE_SIGMAS = 3  # a gain this far above zero shows a response, however weak
_CROSSTALK = 0.05  # a blind detector may pick up this much from its neighbours
_BLIND_LIMIT = 0.7  # the upper limit of a blind detector's gain must exclude a working one
_WORKING_GAIN = 0.5  # above this, a quiet detector is not merely a dead one with crosstalk
_REVERSED = 0.2  # a gain that is less negative than this counts as blind
_REVERSED_ALONE = 0.7  # without peers, it must be close to -1


@dataclass(frozen=True)
class _Peers:
    """For each stream, a robust summary of some quantity over its chunk."""

    count: Array
    median: Array
    spread: Array

    @classmethod
    def of(cls, streams: Sequence[Stream], values: Array, comm: Communicator) -> "_Peers":
        """Summarise the finite `values` on all ranks. Collective."""
        rows = chunk_rows(streams)
        finite = {chunk: values[own][np.isfinite(values[own])] for chunk, own in rows.items()}
        groups, pooled = ChunkGroups(list(rows), comm), defaultdict[int, list[float]](list)
        for chunk, part in comm.post((groups.ranks[c][0], (c, finite[c])) for c in rows):
            pooled[chunk].extend(part)
        summaries = {}
        for chunk, every in pooled.items():
            if every:
                spread = _MAD_TO_RMS * np.median(np.abs(np.subtract(every, np.median(every))))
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
    streams: Sequence[Stream], summaries: Sequence[StreamSummary], comm: Communicator
) -> dict[int, str]:
    """The reason for each stream that is to be left out, by its position. Collective."""
    causes = {
        s: "without pointing"
        for s, summary in enumerate(summaries)
        if summary.usable and summary.intensity is None
    }
    weights = np.array(
        [s.intensity if s.usable >= _FEWEST_SAMPLES else None for s in summaries], float
    )
    scatter = np.array([summary.scatter for summary in summaries])
    # Streams of polarisation alone lack the atmosphere, so they are compared only with each other.
    kinds = [
        _scatter_against_peers(streams, np.where(kind, scatter, math.nan), comm)
        for kind in (np.abs(weights) > 0, weights == 0)
    ]
    ratio, outlier, quiet = (np.where(weights == 0, b, a) for a, b in zip(*kinds, strict=True))

    # A stream that is far too noisy would swamp the gains of all the others.
    compared = (np.abs(weights) > 0) & ~(outlier & (ratio > 1))
    contrasts = [np.empty((relative_gains.CONTRAST_ROWS, 0)) for _ in streams]
    for s in np.flatnonzero(compared).tolist():
        contrasts[s] = np.hstack([contrasts[s], *summaries[s].contrasts])
        contrasts[s][relative_gains.VALUE] /= weights[s]
    relative_gains.clip_contrasts(contrasts, comm)
    sky = relative_gains.on_the_sky(contrasts, comm)
    shared = relative_gains.in_time(streams, contrasts, comm)

    # A quiet detector that is shown to see the sky is simply a good one.
    sees_sky = sky.values > np.fmax(_SURE_SIGMAS * sky.errors, _WORKING_GAIN)
    for s in np.flatnonzero(np.where(quiet, ~sees_sky, outlier)).tolist():
        causes[s] = _describe(scatter[s], ratio[s])
    # The shared signal may be pickup that a good detector lacks. So it does not count against a
    # detector that responds to the sky, or one whose noise model states its couplings.
    has_modes = np.array([bool(s.noise and s.noise.modes) for s in streams], bool)
    exempt = (sky.values > _RESPONSE_SIGMAS * sky.errors) | has_modes
    in_time = _blind_or_reversed(streams, shared, comm, on_sky=False)
    in_time = {s: cause for s, cause in in_time.items() if not exempt[s]}
    return in_time | _blind_or_reversed(streams, sky, comm, on_sky=True) | causes


def _scatter_against_peers(
    streams: Sequence[Stream], scatter: Array, comm: Communicator
) -> tuple[Array, Array, Array]:
    """Each stream's scatter over its chunk's median, whether that is an outlier, and whether it
    is suspiciously quiet. Collective."""
    stated = np.array(list(map(_stated_scatter, streams)))
    logs = np.log(np.maximum(scatter, _NO_SCATTER))
    peers, misfit = _Peers.of(streams, logs, comm), logs - np.log(stated)
    log_ratio = np.clip(logs - peers.median, -_LARGEST_LOG, _LARGEST_LOG)
    # Detectors may differ as much as they like if their noise models say so.
    off_model = _Peers.of(streams, misfit, comm).far_from(misfit, math.log(_OFF_MODEL))
    off_model &= misfit * log_ratio > 0
    # If most of a chunk is constant, the others have nothing to be compared with.
    judged = (peers.median > math.log(_NO_SCATTER) + 1) & (np.isnan(stated) | off_model)

    def beyond(factor: float) -> Array:
        least = math.log(factor)
        return judged & np.where(off_model, np.abs(log_ratio) > least, peers.far_from(logs, least))

    outlier = np.where((log_ratio > 0) & ~off_model, beyond(_NOISY_WITHOUT_MODEL), beyond(_OUTLIER))
    quiet = (log_ratio < 0) & beyond(_QUIET) & (off_model | (peers.count >= _MANY_PEERS))
    return np.exp(log_ratio), outlier, quiet


def _stated_scatter(stream: Stream) -> float:
    """The scatter that the stream's noise model predicts; NaN without a model."""
    if stream.noise is None:
        return math.nan
    excess = stream.noise.excess(np.array([_PROBED_FREQUENCY * stream.chunk.sample_rate]))[0]
    return math.sqrt(stream.noise.sigma**2 + excess)


def _describe(scatter: float, ratio: float) -> str:
    if not scatter:
        return "constant"
    state = "too noisy" if ratio > 1 else "dead"
    return f"{state}, with a scatter of {scatter:.2g} where others have {scatter / ratio:.2g},"


def _blind_or_reversed(
    streams: Sequence[Stream], gains: relative_gains.Gains, comm: Communicator, on_sky: bool
) -> dict[int, str]:
    """The streams whose gain is zero or negative, on the sky or on the shared signal."""
    values, errors = gains.values, gains.errors
    # A bad stream raises the gains of the others on the sky, which must not widen their spread.
    peers = _Peers.of(streams, np.minimum(values, 1.0) if on_sky else values, comm)
    has_peers = peers.count >= (_FEWEST_PEERS if on_sky else _MANY_PEERS)
    usual = np.where(has_peers, np.minimum(peers.median, 1.0), 1.0)
    outlier = has_peers & peers.far_from(values, 0.0) & (usual > 0)
    # Among very few streams, a reversed one cancels the signal on which the others' gains would be
    # measured. It then has no peers, and is judged alone on stronger evidence.
    alone = ~has_peers & on_sky
    negative = (outlier & (values < -_REVERSED * usual)) | (alone & (values < -_REVERSED_ALONE))
    is_reversed = negative & (values < -_SURE_SIGMAS * errors)
    upper_limit = np.maximum(values, 0) + np.where(outlier, _SURE_SIGMAS, _ALONE_SIGMAS) * errors
    no_response = values < np.fmax(_RESPONSE_SIGMAS * errors, _CROSSTALK)
    blind = (outlier | alone) & no_response & (upper_limit < _BLIND_LIMIT * usual)
    signal = "sky" if on_sky else "signal that the others share"
    return {
        s: f"{'reversed' if is_reversed[s] else 'blind'}, with a gain of "
        f"{values[s] / usual[s]:.2f} +- {errors[s] / usual[s]:.2f} on the {signal},"
        for s in np.flatnonzero(is_reversed | blind).tolist()
    }
