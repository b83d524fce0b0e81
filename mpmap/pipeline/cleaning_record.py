"""The record of cleaning: counts by cause, the streams that lost most, and the warning."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpmap._core.arrays import Array
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.progress import Progress
from mpmap.tod.preprocess.apply_cuts import CAUSES, ApplyCuts, StreamCuts
from mpmap.tod.preprocess.gaps import Bridged
from mpmap.tod.preprocess.stage import Stage
from mpmap.tod.selection import LeftOut
from mpmap.tod.streams import Stream, read_blocks

_MOST_STREAMS = 100  # are listed, so that run.json stays small for any number of detectors
_MOST_EVENTS = 20  # cuts, and as many jumps, are listed for each; flags.h5 has all the cuts
_DRAWN = 4  # streams get an outline, which the report draws before and after cleaning
_COLUMNS = 200  # of an outline, about as many as its plot can show
_JUMPS_PER_STREAM = 100  # so many jumps rank as high as the loss of a whole stream
_PLURALS = {"glitch": "glitches"}


def describe(
    streams: Sequence[Stream],
    cuts: Sequence[StreamCuts],
    left_out: Sequence[LeftOut],
    comm: Communicator,
) -> dict[str, Any]:
    """The entry "cleaning" of run.json, the same on every rank. Collective."""
    with comm.together():
        counts = list(map(_counts, streams, cuts))
    totals = sum(counts, np.zeros((len(CAUSES), 2), np.int64))
    times = sum(map(_bridged_and_dropped, streams), np.zeros(2, np.int64))
    rest = [*times, len(left_out), sum(stream.chunk.samples for stream in streams)]
    totals, (bridged, dropped, lost, samples) = comm.sum(totals), comm.sum(np.array(rest)).tolist()
    totals[CAUSES.index("repeat"), 1] += dropped
    changed = (s for s, count in enumerate(counts) if count.any())
    ranked = ((*_severity(streams[s], counts[s]), comm.rank, s) for s in changed)
    worst = comm.lowest(ranked, _MOST_STREAMS)
    entries = {}
    with comm.together():
        for place, (*_, rank, s) in enumerate(worst):
            if rank == comm.rank:
                entries[place] = _entry(streams[s], cuts[s], counts[s], drawn=place < _DRAWN)
    entries = comm.combine(entries, lambda some, others: some | others)
    return {
        "samples": samples,
        "causes": _by_cause(totals),
        "bridged_samples": bridged,
        "streams_left_out": lost,
        "streams": [entries[place] for place in sorted(entries)],
    }


def summary(about: dict[str, Any]) -> str:
    """One line; empty if nothing was cut or changed."""
    parts = []
    for cause, count in about["causes"].items():
        events, samples = count["events"], count["samples"]
        if cause in ("fill value", "repeat"):
            parts.append(_counted(samples, {"repeat": "repeated sample"}.get(cause, cause)))
        else:
            parts.append(f"{_counted(events, cause)} ({_counted(samples, 'sample')})")
    if lost := about["streams_left_out"]:
        parts.append(_counted(lost, "whole stream"))
    line = ["took out " + ", ".join(parts)] * bool(parts)
    if bridged := about["bridged_samples"]:
        line.append(f"bridged gaps in time with {_counted(bridged, 'flagged sample')}")
    return "cleaning " + ", and ".join(line) if line else ""


def announce(about: dict[str, Any], progress: Progress) -> None:
    """Warn of any cuts. Bridged gaps in time are ordinary, and are only mentioned."""
    if about["causes"] or about["streams_left_out"]:
        progress.warn(summary(about))
    elif about["bridged_samples"]:
        progress.say(summary(about))


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun if count == 1 else _PLURALS.get(noun, noun + 's')}"


def _counts(stream: Stream, cuts: StreamCuts) -> Array:
    """(causes, 2): the events, and the samples that were usable until they were cut."""
    starts, stops, causes = cuts.ranges.T
    lost = stops - starts
    for block in read_blocks([stream]) if len(lost) else ():
        unusable = np.flatnonzero(block.flags | ~np.isfinite(block.samples.signal)) + block.start
        lost -= np.searchsorted(unusable, stops) - np.searchsorted(unusable, starts)
    events = np.bincount(causes, lost > 0, len(CAUSES))
    events[CAUSES.index("step")] = len(cuts.jumps)
    return np.array([events, np.bincount(causes, lost, len(CAUSES))], np.int64).T


def _by_cause(counts: Array) -> dict[str, dict[str, int]]:
    rows = zip(CAUSES, counts.tolist(), strict=True)
    return {cause: {"events": events, "samples": n} for cause, (events, n) in rows if events or n}


def _bridged_and_dropped(stream: Stream) -> Array:
    """The samples that were put into gaps, and those that a file repeated."""
    source, span = stream.source, (stream.chunk.span.start, stream.chunk.span.stop)
    while isinstance(source, Stage) and not isinstance(source, Bridged):
        # Margins belong to the neighbouring chunks.
        span = span if source.margin else source.needs(span)
        source = source.source
    found = (source.added(span), source.dropped(span)) if isinstance(source, Bridged) else (0, 0)
    return np.array(found)


def _severity(stream: Stream, counts: Array) -> tuple[float, int, str]:
    """A sort key that puts the streams that changed most first."""
    jumps = counts[CAUSES.index("step"), 0]
    lost = counts[:, 1].sum() / stream.chunk.samples + jumps / _JUMPS_PER_STREAM
    return -float(lost), stream.chunk.index, stream.detector


def _entry(stream: Stream, cuts: StreamCuts, counts: Array, drawn: bool) -> dict[str, Any]:
    chunk = stream.chunk
    by_length = np.argsort(cuts.ranges[:, 0] - cuts.ranges[:, 1], kind="stable")
    longest = np.sort(by_length[:_MOST_EVENTS])
    steps = zip(cuts.jumps.tolist(), np.diff(cuts.levels).tolist(), strict=True)
    entry = {
        "observation": chunk.observation,
        "detector": stream.detector,
        "chunk": chunk.index,
        "start_time": chunk.start_time,
        "sample_rate": chunk.sample_rate,
        "samples": chunk.samples,
        "causes": _by_cause(counts),
        "cuts": [[start, stop, CAUSES[c]] for start, stop, c in cuts.ranges[longest].tolist()],
        "steps": [list(step) for step in steps][:_MOST_EVENTS],
    }
    if drawn:
        entry |= {"before": _outline(stream), "after": _outline(*ApplyCuts.wrap([stream], [cuts]))}
    return entry


def _outline(stream: Stream) -> list[list[float] | None]:
    """The least and the greatest usable value in each of up to `_COLUMNS` equal stretches."""
    columns = min(_COLUMNS, stream.chunk.samples)
    low, high = np.full(columns, np.inf), np.full(columns, -np.inf)
    for block in read_blocks([stream]):
        usable = np.flatnonzero(np.isfinite(block.samples.signal) & ~block.flags)
        column = (usable + block.start) * columns // stream.chunk.samples
        np.minimum.at(low, column, values := block.samples.signal[usable].astype(float))
        np.maximum.at(high, column, values)
    return [[a, b] if a <= b else None for a, b in zip(low.tolist(), high.tolist(), strict=True)]
