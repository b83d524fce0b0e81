"""A data set: this rank's streams, and the little that every rank knows about all of them."""

import operator
import os
import sys
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.parallel.communicator import Communicator
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.protocol import Pixelisation
from mpmap.tod import distribution
from mpmap.tod.array_source import ArraySource
from mpmap.tod.observation import Observation
from mpmap.tod.patterns import unmatched
from mpmap.tod.selection import Entry, LeftOut, Selection, SelectionSpec, named_patterns
from mpmap.tod.source import Source
from mpmap.tod.streams import Chunk, Stream
from mpmap.tod.units import common_unit

T = TypeVar("T")
Opened = Mapping[tuple[int, int], Selection]
"""The sources that a rank describes to the others, each under its `Portion.home`."""


@dataclass(frozen=True, kw_only=True)
class DatasetSpec:
    """Which streams make up a data set, and the map that their pointing must be able to make."""

    selection: SelectionSpec = field(default_factory=SelectionSpec)
    chunks: distribution.ChunkSpec = field(default_factory=distribution.ChunkSpec)
    nside: int | None = None
    """The map's nside, or None for CAR. It and `nest` also describe any `Observation.pixels`."""
    nest: bool = True
    destripe_nside: int | None = None
    stokes: str | None = None
    """By default all that the data can give."""
    coord: str | None = None
    """The map's frame; by default the data's."""


class Totals(NamedTuple):
    """Counts over all ranks."""

    files: int
    chunks: int
    streams: int
    samples: int


@dataclass(frozen=True)
class Dataset:
    streams: list[Stream]
    """This rank's, in order of their chunks."""
    left_out: list[LeftOut]
    """Each is listed on one rank only."""
    chunks: dict[Chunk, int]
    """This rank's part of the index of chunks, with each chunk's number of streams on all ranks.

    Chunks that start together are listed on one rank, which need not hold any of their streams.
    """
    totals: Totals
    overlaps: Array
    """Ascending: the times at which a source's chunk starts within another's."""
    nameless: Mapping[str, str]
    """For each file that records no observation name: the name used instead, and its real path."""
    unit: str
    frame: str | None
    """The map's coordinate frame."""
    stokes: str
    origins: Sequence[str]
    """On rank 0 alone: every file, or other source, that holds some of it."""
    sources: Mapping[int, Source] = field(default_factory=dict)
    """This rank's sources before preprocessing, by their position among the caller's inputs."""
    given: int = 0
    """The number of those inputs: this rank's observations, or the files of all ranks."""
    streams_a_hit: int = 1
    """How many demodulated streams come from one detector, and together count as one hit."""
    pixelisation: Pixelisation | None = None
    """None for a CAR map, until the pipeline has chosen its geometry."""

    @property
    def grid(self) -> Pixelisation:
        """The map's pixelisation."""
        assert self.pixelisation is not None
        return self.pixelisation

    @property
    def samples(self) -> int:
        """The number of samples on all ranks."""
        return self.totals.samples

    def for_streams(self, values: Mapping[Chunk, T], comm: Communicator) -> dict[Chunk, T]:
        """Send values that are keyed by `chunks` to the ranks that map each chunk. Collective."""
        table = dict(comm.post((item[0].index % comm.size, item) for item in values.items()))
        wanted = {stream.chunk for stream in self.streams}
        asked = comm.post((chunk.index % comm.size, (comm.rank, chunk)) for chunk in wanted)
        return dict(comm.post((rank, (chunk, table[chunk])) for rank, chunk in asked))


def from_observations(
    observations: Iterable[Observation] | Observation, spec: DatasetSpec, comm: Communicator
) -> Dataset:
    """The data set in which each rank keeps the observations that it holds. Collective."""
    with comm.together():
        listed = [observations] if isinstance(observations, Observation) else observations
        if isinstance(listed, str | os.PathLike):
            raise InputError(f"expected Observations; read files with mpmap.read({str(listed)!r})")
        if not isinstance(listed, Iterable):
            raise InputError(f"expected a list of Observations, not {type(listed).__name__}")
        where = f" of rank {comm.rank}" if comm.size > 1 else ""
        sources = [
            ArraySource(one, f"observation {i}{where}", spec.nside, spec.nest).inspected(
                one.start_time
            )
            for i, one in enumerate(listed)
        ]
    return from_local_sources(sources, spec, comm)


def from_local_sources(
    sources: Sequence[Source],
    spec: DatasetSpec,
    comm: Communicator,
    distinct: bool = False,
) -> Dataset:
    """The data set in which each rank keeps the sources that it holds. Collective.

    If they must be `distinct`, a detector that two parts of one observation hold is refused.
    """
    with comm.together():
        selections = [Selection(source, spec.selection) for source in sources]
    if not comm.total(len(sources)):
        raise InputError("no rank has passed any observation")
    held = {(comm.rank, place): selection for place, selection in enumerate(selections)}
    first = comm.before(len(held), operator.add, 0)
    if distinct:
        _refuse_copies(held, comm)
    dataset, portions = _index(held, first, spec, comm)
    mine = comm.post((portion.home[0], portion) for portion in portions)
    streams = [stream for portion in mine for stream in _streams(held[portion.home], portion)]
    return replace(dataset, streams=streams, sources=dict(enumerate(sources)), given=len(sources))


def from_sources(
    openers: Sequence[Callable[[], Sequence[Source]]], spec: DatasetSpec, comm: Communicator
) -> Dataset | None:
    """The data set of sources that any rank can open, distributed evenly. Collective.

    An opener returns the sources of one file, which may be none. If all do, this returns None.
    """
    files = range(*(len(openers) * rank // comm.size for rank in (comm.rank, comm.rank + 1)))
    with comm.together():
        sources = {(f, part): one for f in files for part, one in enumerate(openers[f]())}
        opened = {home: Selection(source, spec.selection) for home, source in sources.items()}
    if not (count := round(comm.total(len(opened)))):
        return None
    first = comm.before(len(opened), operator.add, 0)
    places = dict(enumerate(sources.values(), first))
    _refuse_copies(opened, comm)
    dataset, portions = _index(opened, first, spec, comm)
    before = comm.before(sum(portion.samples for portion in portions), operator.add, 0)
    mine = comm.post(distribution.distribute(portions, comm.size, before, dataset.samples))
    streams: list[Stream] = []
    with comm.together():
        for portion in mine:
            if portion.home not in opened:
                file, part = portion.home
                if portion.source not in places:
                    if part >= len(found := openers[file]()):
                        raise InputError(f"{portion.chunk.observation} changed while it was read")
                    places |= enumerate(found, portion.source - part)
                opened[portion.home] = Selection(places[portion.source], spec.selection)
            streams += _streams(opened[portion.home], portion)
    return replace(dataset, streams=streams, sources=dict(sorted(places.items())), given=count)


def _streams(selection: Selection, portion: distribution.Portion) -> list[Stream]:
    source, rows = selection.source, [selection.rows[i] for i in portion.detectors]
    return [Stream(source, row, portion.chunk, source.header.noise[row]) for row in rows]


def _refuse_copies(opened: Opened, comm: Communicator) -> None:
    """Refuse a detector that two sources of one observation hold. Collective.

    Detector names are exchanged only for observations that have several sources. Each name goes to
    the rank that its hash selects, so duplicates meet and no rank has to hold all names.
    """

    def checker(*key: object) -> int:
        return zlib.crc32(ascii(key).encode()) % comm.size

    headers = {home: one.entry.header for home, one in opened.items() if one.entry.count}
    parts = defaultdict(list)
    named = ((checker(h.name), (h.name, h.start_time, comm.rank, at)) for at, h in headers.items())
    for name, start, rank, home in comm.post(named):
        parts[name, start].append((rank, home))
    shared = comm.post((rank, at) for some in parts.values() if len(some) > 1 for rank, at in some)
    detectors = (
        (checker(header.name, name), (home, name, header.name, header.start_time, header.origin))
        for home in shared
        for header in [headers[home]]
        for name in opened[home].names
    )
    received, seen = sorted(comm.post(detectors)), dict[tuple[str, str, float], str]()
    with comm.together():
        for _, name, observation, start, origin in received:
            if (key := (name, observation, start)) in seen:
                raise InputError(
                    f"{seen[key]} and {origin} both hold detector {name} of observation "
                    f"{observation}, which would be counted twice"
                )
            seen[key] = origin


def _index(
    opened: Opened, first: int, spec: DatasetSpec, comm: Communicator
) -> tuple[Dataset, list[distribution.Portion]]:
    """A data set with no streams yet, and this rank's stretch of all portions in order.

    Among the sources of all ranks, those `opened` here have the places from `first` on.
    """
    portions = _cut(opened, first, spec, comm)
    used = [opened[home].entry for home in dict.fromkeys(portion.home for portion in portions)]
    headers = [entry.header for entry in used]
    unit = common_unit(comm.combine({h.unit: h.origin for h in headers}, operator.or_))
    polarised = comm.total(any(header.polarised for header in headers))
    stokes = spec.stokes or (
        "QU" if spec.selection.pair_difference else "IQU" if polarised else "I"
    )
    frame = _frame(comm.combine({h.frame: h.origin for h in headers}, operator.or_), spec.coord)
    with comm.together():
        for entry in used:
            if problem := _unusable(entry, spec, frame, stokes):
                raise InputError(f"{entry.header.origin}: {problem}")
    origins = comm.collect(dict.fromkeys(header.origin for header in headers), operator.or_)
    origins = origins if comm.rank == 0 else {}
    portions, chunks = distribution.in_order(portions, comm), Counter[Chunk]()
    for portion in portions:
        chunks[portion.chunk] += len(portion.detectors)
    counts = [len(origins), len(chunks), chunks.total(), sum(p.samples for p in portions)]
    per_hit = min((header.streams_per_detector for header in headers), default=sys.maxsize)
    dataset = Dataset(
        streams=[],
        left_out=[item for selection in opened.values() for item in selection.left_out],
        chunks=chunks,
        totals=Totals(*comm.sum(np.array(counts, np.int64)).tolist()),
        overlaps=distribution.overlaps(portions, comm),
        nameless=comm.combine({h.name: h.place for h in headers if h.place}, operator.or_),
        unit=unit,
        frame=frame,
        stokes=stokes,
        origins=list(origins),
        streams_a_hit=comm.combine(per_hit, min),
        pixelisation=Healpix(spec.nside, frame) if spec.nside else None,
    )
    return dataset, portions


def _cut(
    opened: Opened, first: int, spec: DatasetSpec, comm: Communicator
) -> list[distribution.Portion]:
    entries = [selection.entry for selection in opened.values()]
    matched = comm.combine({pattern for e in entries for pattern in e.matched}, operator.or_)
    for pattern in named_patterns(spec.selection):
        if pattern not in matched:
            with comm.together():  # any one source gives the hint, and a rank may have none
                for selection in opened.values():
                    raise InputError(unmatched(pattern, selection.stored))
    if not comm.total(any(entry.count for entry in entries)):
        if spec.selection.pair_difference:
            raise InputError(
                "no two detectors of one file and band look the same way at right angles"
            )
        raise InputError("no detector is left: each is excluded, or flagged as a whole")
    portions = []
    with comm.together():
        for place, (home, entry) in enumerate(zip(opened, entries, strict=True), first):
            portions += distribution.cut(entry.header, entry.count, spec.chunks, place, home)
    if not comm.total(len(portions)):
        starts = [entry.header.start_time for entry in entries]
        stops = [e.header.start_time + e.header.samples / e.header.sample_rate for e in entries]
        start = comm.combine(min(starts, default=np.inf), min)
        stop = comm.combine(max(stops, default=-np.inf), max)
        raise InputError(f"no samples are selected; the data span {start:.3f} to {stop:.3f} s")
    return portions


def _frame(origins: Mapping[str | None, str], wanted: str | None) -> str | None:
    if wanted is None and len(origins) > 1:
        found = "; ".join(f"{frame or 'none'} in {origin}" for frame, origin in origins.items())
        raise InputError(f"the data are in different frames ({found}); choose one with coord")
    return wanted or next(iter(origins))


def _unusable(entry: Entry, spec: DatasetSpec, frame: str | None, stokes: str) -> str | None:
    header = entry.header
    if header.nside is not None and spec.nside is None:
        return "its pointing is HEALPix pixel numbers, which cannot make a CAR map"
    finest = max(spec.nside or 0, spec.destripe_nside or 0)
    if header.nside is not None and header.nside < finest:
        return f"its pixels at nside {header.nside} cannot be used at nside {finest}"
    if header.nside is not None and header.frame not in (None, frame):
        return f"its pixel numbers in frame {header.frame} cannot be rotated to {frame}"
    if header.nside is None and header.frame is None and frame:
        return f"its frame is not recorded, so it cannot be rotated to {frame}"
    if stokes != "I" and not header.polarised:
        return "it has no polarisation angles, so only stokes 'I' can be mapped"
    return None
