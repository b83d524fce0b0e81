"""The account of cleaning: counts by cause, the streams that lost most, and the line that tells."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpmap._core.arrays import Array
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.progress import Progress
from mpmap.tod.preprocess.apply_cuts import CAUSES, Mended, Repairs
from mpmap.tod.preprocess.gaps import Bridged
from mpmap.tod.preprocess.stage import Stage
from mpmap.tod.selection import LeftOut
from mpmap.tod.streams import Stream, read_blocks

_MOST_STREAMS, _MOST_EVENTS = 100, 20
_DRAWN, _COLUMNS = 4, 200
_PLURALS = {"glitch": "glitches"}


def describe(
    streams: Sequence[Stream],
    repairs: Sequence[Repairs],
    left_out: Sequence[LeftOut],
    comm: Communicator,
) -> dict[str, Any]:
    """The entry "cleaning" of run.json, the same on every rank. Collective."""
    with comm.together():
        counts = list(map(_counts, streams, repairs))
    totals = sum(counts, np.zeros((len(CAUSES), 2), np.int64))
    times = sum(map(_in_times, streams), np.zeros(2, np.int64))
    rest = [*times, len(left_out), sum(stream.chunk.samples for stream in streams)]
    totals, (bridged, dropped, lost, samples) = comm.sum(totals), comm.sum(np.array(rest)).tolist()
    totals[CAUSES.index("repeat"), 1] += dropped
    changed = (s for s, count in enumerate(counts) if count.any())
    ranked = ((*_rank(streams[s], counts[s]), comm.rank, s) for s in changed)
    worst = comm.lowest(ranked, _MOST_STREAMS)
    entries = {}
    with comm.together():
        for place, (*_, rank, s) in enumerate(worst):
            if rank == comm.rank:
                entries[place] = _entry(streams[s], repairs[s], counts[s], drawn=place < _DRAWN)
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
            parts.append(_some(samples, {"repeat": "repeated sample"}.get(cause, cause)))
        else:
            parts.append(f"{_some(events, cause)} ({_some(samples, 'sample')})")
    if lost := about["streams_left_out"]:
        parts.append(_some(lost, "whole stream"))
    line = ["took out " + ", ".join(parts)] * bool(parts)
    if bridged := about["bridged_samples"]:
        line.append(f"bridged gaps in time with {_some(bridged, 'flagged sample')}")
    return "cleaning " + ", and ".join(line) if line else ""


def announce(about: dict[str, Any], progress: Progress) -> None:
    """Gaps in time are ordinary, so they alone draw no warning."""
    if about["causes"] or about["streams_left_out"]:
        progress.warn(summary(about))
    elif about["bridged_samples"]:
        progress.say(summary(about))


def _some(count: int, noun: str) -> str:
    return f"{count:,} {noun if count == 1 else _PLURALS.get(noun, noun + 's')}"


def _counts(stream: Stream, repairs: Repairs) -> Array:
    """(causes, 2): the events, and the samples that were usable until they were cut."""
    starts, stops, causes = repairs.cuts.T
    lost = stops - starts
    for block in read_blocks([stream]) if len(lost) else ():
        unusable = np.flatnonzero(block.flags | ~np.isfinite(block.samples.signal)) + block.start
        lost -= np.searchsorted(unusable, stops) - np.searchsorted(unusable, starts)
    events = np.bincount(causes, lost > 0, len(CAUSES))
    events[CAUSES.index("step")] = len(repairs.steps)
    return np.array([events, np.bincount(causes, lost, len(CAUSES))], np.int64).T


def _by_cause(counts: Array) -> dict[str, dict[str, int]]:
    rows = zip(CAUSES, counts.tolist(), strict=True)
    return {cause: {"events": events, "samples": n} for cause, (events, n) in rows if events or n}


def _in_times(stream: Stream) -> Array:
    """The samples that were put into gaps, and those that a file repeated."""
    source, span = stream.source, (stream.chunk.span.start, stream.chunk.span.stop)
    while isinstance(source, Stage) and not isinstance(source, Bridged):
        # Margins belong to the neighbouring chunks.
        span = span if source.margin else source.needs(span)
        source = source.source
    found = (source.added(span), source.dropped(span)) if isinstance(source, Bridged) else (0, 0)
    return np.array(found)


def _rank(stream: Stream, counts: Array) -> tuple[float, int, str]:
    """Streams that lost most come first; a step counts as a hundredth of its stream."""
    lost = counts[:, 1].sum() / stream.chunk.samples + counts[CAUSES.index("step"), 0] / 100
    return -float(lost), stream.chunk.index, stream.detector


def _entry(stream: Stream, repairs: Repairs, counts: Array, drawn: bool) -> dict[str, Any]:
    chunk = stream.chunk
    longest = np.sort(
        np.argsort(repairs.cuts[:, 0] - repairs.cuts[:, 1], kind="stable")[:_MOST_EVENTS]
    )
    steps = zip(repairs.steps.tolist(), np.diff(repairs.levels).tolist(), strict=True)
    entry = {
        "observation": chunk.observation,
        "detector": stream.detector,
        "chunk": chunk.index,
        "start_time": chunk.start_time,
        "sample_rate": chunk.sample_rate,
        "samples": chunk.samples,
        "causes": _by_cause(counts),
        "cuts": [[start, stop, CAUSES[c]] for start, stop, c in repairs.cuts[longest].tolist()],
        "steps": [list(step) for step in steps][:_MOST_EVENTS],
    }
    if drawn:
        entry |= {"before": _outline(stream), "after": _outline(*Mended.wrap([stream], [repairs]))}
    return entry


def _outline(stream: Stream) -> list[list[float] | None]:
    """The least and the greatest usable value in each of equal stretches."""
    columns = min(_COLUMNS, stream.chunk.samples)
    low, high = np.full(columns, np.inf), np.full(columns, -np.inf)
    for block in read_blocks([stream]):
        usable = np.flatnonzero(np.isfinite(block.samples.signal) & ~block.flags)
        column = (usable + block.start) * columns // stream.chunk.samples
        np.minimum.at(low, column, values := block.samples.signal[usable].astype(float))
        np.maximum.at(high, column, values)
    return [[a, b] if a <= b else None for a, b in zip(low.tolist(), high.tolist(), strict=True)]
