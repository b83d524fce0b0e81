"""Cleaning a data set: find the cuts, apply them in a stage, and record what was done."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mpmap.errors import InputError
from mpmap.parallel.context import Context
from mpmap.pipeline import cleaning_record, memory
from mpmap.pipeline.options import MapOptions
from mpmap.pixels.protocol import Pixelisation
from mpmap.tod.bands import by_band
from mpmap.tod.cuts.detectors import bad_streams
from mpmap.tod.cuts.duplicates import repeated_samples
from mpmap.tod.cuts.inspection import Candidate, StreamSummary, inspect_streams
from mpmap.tod.cuts.source_veto import confirmed_faults
from mpmap.tod.dataset import Dataset
from mpmap.tod.preprocess.apply_cuts import ApplyCuts, StreamCuts
from mpmap.tod.preprocess.pairs import PairSource
from mpmap.tod.selection import LeftOut
from mpmap.tod.streams import Stream

# In a run of more samples, the sky itself passes the threshold now and then. A marginal glitch
# hardly changes so deep a map, and is not worth the source veto's reading of all the pointing.
_MANY_SAMPLES = 1 << 23


def clean(
    dataset: Dataset, options: MapOptions, context: Context
) -> tuple[Dataset, dict[str, Any] | None]:
    """`dataset` with its cuts applied, and the record of them for run.json. Collective."""
    if not options.clean:
        return dataset, None
    comm, streams = context.comm, dataset.streams
    with comm.together():  # before the first pass over data that could not be mapped anyway
        memory.check_fits((stream.chunk for stream in streams), options)
    with context.progress.stage("cleaning", whole=True):
        repeats = repeated_samples(streams, dataset.overlaps, comm)
        causes = {
            s: f"a copy of that of {name}"
            for s, (count, name) in repeats.items()
            if count == streams[s].chunk.samples
        }
        positions = [s for s in range(len(streams)) if s not in causes]
        distinct = [streams[s] for s in positions]
        summaries = _inspect(distinct, dataset.grid, context)
        _warn_of_degrees(distinct, summaries, context)
        bad = _bad_streams(distinct, summaries, context)
        if options.pair_difference:
            bad |= _bad_pairs(distinct, dataset.grid, context)
        causes |= {positions[s]: cause for s, cause in bad.items()}
        good = [s for s in range(len(distinct)) if s not in bad]
        kept, summaries = [distinct[s] for s in good], [summaries[s] for s in good]
        if not comm.total(len(kept)):
            cause = next(c for found in comm.allgather(list(causes.values())[:1]) for c in found)
            raise InputError(f"nothing is left to map: every detector is {cause.rstrip(',')}")
        faults = _faults(kept, summaries, dataset.grid, context)
        counts = [repeats.get(positions[s], (0,))[0] for s in good]
        cuts = list(map(_stream_cuts, kept, summaries, faults, counts))
        left_out = [LeftOut.of(streams[s], causes[s]) for s in sorted(causes)]
        about = cleaning_record.describe(kept, cuts, left_out, comm)
    cleaning_record.announce(about, context.progress)
    if any(len(one.ranges) for one in cuts):
        kept = ApplyCuts.wrap(kept, cuts)
    return replace(dataset, streams=kept, left_out=[*dataset.left_out, *left_out]), about


def mended(streams: Sequence[Stream], grid: Pixelisation, context: Context) -> list[Stream]:
    """All the `streams`, without their glitches and steps. Nothing is recorded. Collective."""
    summaries = _inspect(streams, grid, context)
    faults = _faults(streams, summaries, grid, context)
    cuts = map(_stream_cuts, streams, summaries, faults, itertools.repeat(0))
    return ApplyCuts.wrap(streams, list(cuts))


def _inspect(
    streams: Sequence[Stream], grid: Pixelisation, context: Context
) -> list[StreamSummary]:
    parts = context.threads.divide([stream.chunk.samples for stream in streams])
    lenient = context.comm.total(sum(stream.chunk.samples for stream in streams)) > _MANY_SAMPLES
    with context.comm.together():
        found = context.threads.map(
            lambda part: inspect_streams(streams, part, grid, lenient, context.comm.poll), parts
        )
    return list(itertools.chain(*found))


def _bad_streams(
    streams: Sequence[Stream], summaries: Sequence[StreamSummary], context: Context
) -> dict[int, str]:
    """Why each bad stream is bad, by position. Detectors are compared only within their band."""
    causes: dict[int, str] = {}
    for own in by_band(streams, context.comm).values():
        bad = bad_streams([streams[s] for s in own], [summaries[s] for s in own], context.comm)
        causes |= {own[s]: cause for s, cause in bad.items()}
    return causes


def _faults(
    streams: Sequence[Stream],
    summaries: Sequence[StreamSummary],
    grid: Pixelisation,
    context: Context,
) -> list[list[Candidate]]:
    """Each stream's glitches and steps. Sources are vetoed by band, as their brightness differs."""
    faults: dict[int, list[Candidate]] = {}
    for own in by_band(streams, context.comm).values():
        candidates = [summaries[s].candidates for s in own]
        found = confirmed_faults([streams[s] for s in own], candidates, grid, context)
        faults |= zip(own, found, strict=True)
    return [faults[s] for s in range(len(streams))]


def _bad_pairs(pairs: Sequence[Stream], grid: Pixelisation, context: Context) -> dict[int, str]:
    """The pairs that have a bad detector. A difference has no intensity to show a blind one."""
    members = []
    for pair in pairs:
        assert isinstance(pair.source, PairSource)
        source = pair.source.source
        rows = pair.source.members(pair.row)
        members += [Stream(source, row, pair.chunk, source.header.noise[row]) for row in rows]
    bad = _bad_streams(members, _inspect(members, grid, context), context)
    return {m // 2: f"its detector {members[m].detector} is {cause}" for m, cause in bad.items()}


def _warn_of_degrees(
    streams: Sequence[Stream], summaries: Sequence[StreamSummary], context: Context
) -> None:
    found: dict[str, str] = {}
    for stream, summary in zip(streams, summaries, strict=True):
        for name in summary.in_degrees:
            found.setdefault(name, stream.source.header.origin)
    everywhere = context.comm.combine(found, lambda earlier, later: later | earlier)
    for name, origin in sorted(everywhere.items()):
        context.progress.warn(f"{origin}: {name} seems to be in degrees, but is read as radians")


def _stream_cuts(
    stream: Stream, summary: StreamSummary, faults: Sequence[Candidate], repeated: int
) -> StreamCuts:
    """`repeated` counts the stream's first samples that an earlier observation holds too."""
    cuts = [(0, repeated, "repeat")]
    cuts += [(*span, "fill value") for span in summary.fill]
    if summary.scatter > 0:  # a constant piece of a stream that varies elsewhere is a held reading
        cuts += [(*span, "fill value") for span in summary.flat]
    jumps, reached, piece = [], 0, 0
    for fault in sorted(faults, key=lambda fault: (fault.event.start, fault.event.stop)):
        event = fault.event
        cuts.append((event.start, event.stop, event.cause))
        # Neighbouring pieces overlap, and may both have found the same jump.
        if event.jump and not (event.start < reached and fault.piece != piece):
            jumps.append((event.stop, event.jump))
            reached, piece = event.stop, fault.piece
    return StreamCuts.of(cuts, jumps, stream.chunk.samples)
