"""A data set: this rank's streams, and the little that every rank knows about all of them."""

import os
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from mpmap.errors import InputError
from mpmap.options import MapOptions
from mpmap.parallel.communicator import Communicator
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.protocol import Pixelisation
from mpmap.tod import dealing
from mpmap.tod.array_source import ArraySource
from mpmap.tod.observation import Observation
from mpmap.tod.selection import Entry, LeftOut, Selection, named_patterns
from mpmap.tod.source import Source
from mpmap.tod.streams import Chunk, Stream
from mpmap.tod.units import common_unit

_PART_BITS = 32  # a source's number is that of its file, followed by its place in the file


@dataclass(frozen=True)
class Dataset:
    streams: list[Stream]
    """This rank's, in order of their chunks."""
    left_out: list[LeftOut]
    """Each is listed on one rank only."""
    chunks: dict[Chunk, int]
    """Of all ranks, with the number of streams in each."""
    unit: str
    frame: str | None
    """Of the map."""
    stokes: str
    origins: Sequence[str]
    """Every file, or other source, that holds some of it."""
    sources: Mapping[int, Source] = field(default_factory=dict)
    """This rank's, before any stage, each under its place in what the caller gave."""
    given: int = 0
    """The number of those places: this rank's observations, or the files of all ranks."""
    streams_a_hit: int = 1
    """The demodulated streams of one sample, which count as one hit."""
    pixelisation: Pixelisation | None = None
    """Unless it is HEALPix, the pipeline has yet to choose it."""

    @property
    def grid(self) -> Pixelisation:
        """Of the map."""
        assert self.pixelisation is not None
        return self.pixelisation

    @property
    def samples(self) -> int:
        """Of all ranks."""
        return sum(chunk.samples * count for chunk, count in self.chunks.items())


def from_observations(
    observations: Iterable[Observation] | Observation, options: MapOptions, comm: Communicator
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
            ArraySource(observation, f"observation {i}{where}", options.nside, options.nest)
            for i, observation in enumerate(listed)
        ]
    return from_held(sources, options, comm)


def from_held(
    sources: Sequence[Source], options: MapOptions, comm: Communicator, distinct: bool = False
) -> Dataset:
    """The data set in which each rank keeps the sources that it holds. Collective.

    If they must be `distinct`, a detector that two parts of one observation hold is refused.
    """
    with comm.together():
        selections = [Selection(source, options) for source in sources]
    gathered = comm.allgather([selection.entry for selection in selections])
    entries = [entry for group in gathered for entry in group]
    held = dict(enumerate(selections, sum(map(len, gathered[: comm.rank]))))
    if distinct:
        _refuse_copies(dict(enumerate(entries)), held, comm)
    portions = _cut(entries, options)
    streams = [s for p in portions if p.source in held for s in _streams(held[p.source], p)]
    left_out = [item for selection in selections for item in selection.left_out]
    dataset = _describe(streams, left_out, entries, portions, options)
    return replace(dataset, sources=dict(enumerate(sources)), given=len(sources))


def from_sources(
    openers: Sequence[Callable[[], Sequence[Source]]], options: MapOptions, comm: Communicator
) -> Dataset | None:
    """The data set of sources that any rank can open, dealt evenly. Collective.

    An opener returns the sources of one file, which may be none. If all do, this returns None.
    """
    opened: dict[int, Selection] = {}
    sources: dict[int, Source] = {}
    found, left_out = {}, []
    with comm.together():
        for file in range(comm.rank, len(openers), comm.size):
            for number, source in _numbered(openers, file):
                sources[number] = source
                opened[number] = selection = Selection(source, options)
                found[number] = selection.entry
                left_out += selection.left_out
    found = dict(sorted(item for group in comm.allgather(found) for item in group.items()))
    numbers, entries = list(found), list(found.values())
    if not entries:
        return None
    _refuse_copies(found, opened, comm)
    portions = _cut(entries, options)
    streams = []
    with comm.together():
        for rank, portion in dealing.deal(portions, comm.size):
            if rank == comm.rank:
                number = numbers[portion.source]
                if number not in opened:
                    sources |= _numbered(openers, number >> _PART_BITS)
                    if number not in sources:
                        raise InputError(f"{found[number].header.origin} changed while it was read")
                    opened[number] = Selection(sources[number], options)
                streams += _streams(opened[number], portion)
    places = {place: sources[n] for place, n in enumerate(numbers) if n in sources}
    dataset = _describe(streams, left_out, entries, portions, options)
    return replace(dataset, sources=places, given=len(numbers))


def _numbered(
    openers: Sequence[Callable[[], Sequence[Source]]], file: int
) -> Iterable[tuple[int, Source]]:
    return enumerate(openers[file](), file << _PART_BITS)


def _streams(selection: Selection, portion: dealing.Portion) -> list[Stream]:
    source, rows = selection.source, [selection.rows[i] for i in portion.detectors]
    return [Stream(source, row, portion.chunk, source.header.noise[row]) for row in rows]


def _refuse_copies(
    entries: Mapping[int, Entry], opened: Mapping[int, Selection], comm: Communicator
) -> None:
    """Refuse a detector that two sources of one observation hold. Collective.

    Only the names of such sources travel, each to the rank that its hash picks, so a rank handles
    about as many as it has opened.
    """
    keys = {n: (e.header.name, e.header.start_time) for n, e in entries.items() if e.count}
    parts = Counter(keys.values())
    shared = {number for number, key in keys.items() if parts[key] > 1}
    if not shared:
        return
    parcels: list[list[tuple[int, str]]] = [[] for _ in range(comm.size)]
    for number in shared.intersection(opened):
        for name in opened[number].names:
            checker = zlib.crc32(ascii((keys[number][0], name)).encode()) % comm.size
            parcels[checker].append((number, name))
    received = sorted(item for parcel in comm.alltoall(parcels) for item in parcel)
    holders: dict[tuple[tuple[str, float], str], int] = {}
    with comm.together():
        for number, name in received:
            if (first := holders.setdefault((keys[number], name), number)) != number:
                header = entries[number].header
                raise InputError(
                    f"{entries[first].header.origin} and {header.origin} both hold detector {name} "
                    f"of observation {header.name}, which would be counted twice"
                )


def _cut(entries: Sequence[Entry], options: MapOptions) -> list[dealing.Portion]:
    if not entries:
        raise InputError("no rank has passed any observation")
    matched = {pattern for entry in entries for pattern in entry.matched}
    for pattern in named_patterns(options):
        if pattern not in matched:
            raise InputError(f"no detector is named '{pattern}'; mpmap info lists their names")
    headers, counts = [e.header for e in entries], [e.count for e in entries]
    if not any(counts):
        if options.pair_difference:
            raise InputError("no two detectors of one file look the same way at right angles")
        raise InputError("no detector is left: each is excluded, or flagged as a whole")
    portions = dealing.cut(headers, counts, options)
    if not portions:
        first = min(header.start_time for header in headers)
        last = max(h.start_time + h.samples / h.sample_rate for h in headers)
        raise InputError(f"no samples are selected; the data span {first:.3f} to {last:.3f} s")
    return portions


def _describe(
    streams: list[Stream],
    left_out: list[LeftOut],
    entries: Sequence[Entry],
    portions: Sequence[dealing.Portion],
    options: MapOptions,
) -> Dataset:
    used = [entries[source] for source in sorted({portion.source for portion in portions})]
    chunks: dict[Chunk, int] = {}
    for portion in portions:
        chunks[portion.chunk] = chunks.get(portion.chunk, 0) + len(portion.detectors)
    unit = common_unit({entry.header.unit: entry.header.origin for entry in used})
    polarised = any(entry.header.polarised for entry in used)
    stokes = options.stokes or ("QU" if options.pair_difference else "IQU" if polarised else "I")
    frame = _frame(used, options.coord)
    for entry in used:
        if problem := _unusable(entry, options, frame, stokes):
            raise InputError(f"{entry.header.origin}: {problem}")
    origins = list(dict.fromkeys(entry.header.origin for entry in used))
    per_hit = min(entry.header.streams_per_detector for entry in used)
    dataset = Dataset(
        streams, left_out, chunks, unit, frame, stokes, origins, streams_a_hit=per_hit
    )
    return replace(dataset, pixelisation=Healpix(options.nside, frame) if options.nside else None)


def _frame(entries: Sequence[Entry], wanted: str | None) -> str | None:
    origins = {entry.header.frame: entry.header.origin for entry in entries}
    if wanted is None and len(origins) > 1:
        found = "; ".join(f"{frame or 'none'} in {origin}" for frame, origin in origins.items())
        raise InputError(f"the data are in different frames ({found}); choose one with coord")
    return wanted or next(iter(origins))


def _unusable(entry: Entry, options: MapOptions, frame: str | None, stokes: str) -> str | None:
    header = entry.header
    if header.nside is not None and options.nside is None:
        return "its pointing is HEALPix pixel numbers, which cannot make a CAR map"
    finest = max(options.nside or 0, options.destripe_nside or 0)
    if header.nside is not None and header.nside < finest:
        return f"its pixels at nside {header.nside} cannot be used at nside {finest}"
    if header.nside is not None and header.frame not in (None, frame):
        return f"its pixel numbers in frame {header.frame} cannot be rotated to {frame}"
    if header.nside is None and header.frame is None and frame:
        return f"its frame is not recorded, so it cannot be rotated to {frame}"
    if stokes != "I" and not header.polarised:
        return "it has no polarisation angles, so only stokes 'I' can be mapped"
    if options.ground_bins and not header.has_azimuth:
        return "it holds no azimuth, which ground_bins needs"
    if options.airmass and not header.has_elevation:
        return "it holds no elevation, which airmass needs"
    if options.hwp_harmonics and not header.has_hwp:
        return "it holds no half-wave plate angle, which hwp_harmonics needs"
    return None
