"""Cleaning a data set: find its faults, mend them in a stage, and account for what was done."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mpmap.errors import InputError
from mpmap.parallel.context import Context
from mpmap.pipeline import cleaning_record, memory
from mpmap.pipeline.options import MapOptions
from mpmap.pixels.protocol import Pixelisation
from mpmap.tod.dataset import Dataset
from mpmap.tod.faults.copies import repeated_samples
from mpmap.tod.faults.detectors import bad_streams
from mpmap.tod.faults.survey import Notes, Suspect, survey
from mpmap.tod.faults.witnesses import not_sky
from mpmap.tod.preprocess.mended import Mended, Repairs
from mpmap.tod.preprocess.pairs import PairSource
from mpmap.tod.selection import LeftOut
from mpmap.tod.streams import Stream

_MANY_SAMPLES = 1 << 23


def clean(
    dataset: Dataset, options: MapOptions, context: Context
) -> tuple[Dataset, dict[str, Any] | None]:
    """`dataset` without its bad streams and with the rest mended, and the record. Collective."""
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
        notes = _survey(distinct, dataset.grid, context)
        _warn_of_degrees(distinct, notes, context)
        bad = bad_streams(distinct, notes, comm)
        if options.pair_difference:
            bad |= _with_bad_members(distinct, dataset.grid, context)
        causes |= {positions[s]: cause for s, cause in bad.items()}
        good = [s for s in range(len(distinct)) if s not in bad]
        kept, notes = [distinct[s] for s in good], [notes[s] for s in good]
        if not comm.total(len(kept)):
            cause = next(c for found in comm.allgather(list(causes.values())[:1]) for c in found)
            raise InputError(f"nothing is left to map: every detector is {cause.rstrip(',')}")
        faults = not_sky(kept, [note.suspects for note in notes], dataset.grid, context)
        counts = [repeats.get(positions[s], (0,))[0] for s in good]
        repairs = list(map(_repairs, kept, notes, faults, counts))
        left_out = [LeftOut.of(streams[s], causes[s]) for s in sorted(causes)]
        about = cleaning_record.describe(kept, repairs, left_out, comm)
    cleaning_record.announce(about, context.progress)
    if any(len(one.cuts) for one in repairs):
        kept = Mended.wrap(kept, repairs)
    return replace(dataset, streams=kept, left_out=[*dataset.left_out, *left_out]), about


def mended(streams: Sequence[Stream], grid: Pixelisation, context: Context) -> list[Stream]:
    """All the `streams`, without their glitches and steps. Nothing is recorded. Collective."""
    notes = _survey(streams, grid, context)
    faults = not_sky(streams, [note.suspects for note in notes], grid, context)
    return Mended.wrap(streams, list(map(_repairs, streams, notes, faults, itertools.repeat(0))))


def _survey(streams: Sequence[Stream], grid: Pixelisation, context: Context) -> list[Notes]:
    parts = context.threads.divide([stream.chunk.samples for stream in streams])
    # Among this many samples the sky itself reaches the limit now and then, and each one counts
    # for little.
    lenient = context.comm.total(sum(stream.chunk.samples for stream in streams)) > _MANY_SAMPLES
    with context.comm.together():
        found = context.threads.map(lambda part: survey(streams, part, grid, lenient), parts)
    return list(itertools.chain(*found))


def _with_bad_members(
    pairs: Sequence[Stream], grid: Pixelisation, context: Context
) -> dict[int, str]:
    """A difference holds no intensity, so it takes its two detectors to see that one is blind."""
    members = []
    for pair in pairs:
        assert isinstance(pair.source, PairSource)
        source = pair.source.source
        rows = pair.source.members(pair.row)
        members += [Stream(source, row, pair.chunk, source.header.noise[row]) for row in rows]
    bad = bad_streams(members, _survey(members, grid, context), context.comm)
    return {m // 2: f"its detector {members[m].detector} is {cause}" for m, cause in bad.items()}


def _warn_of_degrees(streams: Sequence[Stream], notes: Sequence[Notes], context: Context) -> None:
    found: dict[str, str] = {}
    for stream, note in zip(streams, notes, strict=True):
        for name in note.in_degrees:
            found.setdefault(name, stream.source.header.origin)
    everywhere = context.comm.combine(found, lambda earlier, later: later | earlier)
    for name, origin in sorted(everywhere.items()):
        context.progress.warn(f"{origin}: {name} seems to be in degrees, but is read as radians")


def _repairs(stream: Stream, notes: Notes, faults: Sequence[Suspect], repeated: int) -> Repairs:
    cuts = [(0, repeated, "repeat")]
    cuts += [(*span, "fill value") for span in notes.fill + notes.flat * (notes.scatter > 0)]
    steps, reached, piece = [], 0, 0
    for fault in sorted(faults, key=lambda fault: (fault.event.start, fault.event.stop)):
        event = fault.event
        cuts.append((event.start, event.stop, event.cause))
        # Neighbouring pieces overlap, and may both have found a step.
        if event.step and not (event.start < reached and fault.piece != piece):
            steps.append((event.stop, event.step))
            reached, piece = event.stop, fault.piece
    return Repairs.of(cuts, steps, stream.chunk.samples)
